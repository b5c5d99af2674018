"""Former home of these names."""

# ruff: noqa: F401
from fconn.inference.phrases import (
    about_edge,
    capital,
    curve_name,
    decimals,
    estimate_text,
    filled,
    level_names,
    p_text,
    unit,
)
from fconn.inference.question import SCORE
from fconn.inference.significance import (
    detectable,
    doubtful_codes,
    leading,
    looks,
    name_of,
    passes,
    significant,
)
