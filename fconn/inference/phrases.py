"""The words and numbers that figures, tables and sentences share."""

import re
from typing import Any

import numpy as np

from fconn.coupling.wording import Wording
from fconn.inference.result import Comparison


def level_names(test: Comparison) -> tuple[str, ...]:
    return test.asked.level_names or test.levels


def curve_name(test: Comparison) -> str:
    """What a level's lag profile or time course is."""
    return capital(f"{test.asked.noun} in r") if test.asked.relative else "Correlation (r)"


def unit(test: Comparison, measure: Wording | None = None) -> str:
    """What an estimate of this measure is; by default, of the first."""
    measure, per = measure or test.measures[0], test.asked.per
    if measure.is_size:
        return f"Effect per SD of {per}" if per else "Effect, in units of strength"
    return test.asked.unit_of(measure.unit)


def filled(phrase: str, **blanks: str) -> str:
    """A measure's phrase. Braces around anything else stay as they are."""
    return re.sub(r"\{(\w+)\}", lambda blank: blanks.get(blank[1], blank[0]), phrase)


def about_edge(phrase: str, test: Any, j: int, k: int, first: str) -> str:
    return filled(phrase, first=first, time=f"{test.peak_time[j, k]:.0f} {test.time_unit}")


def estimate_text(test: Comparison, j: int, k: int, interval: str = "") -> str:
    """Such as "+0.12 (0.05 to 0.19)", with `interval` at the start of the brackets."""
    value, ends = float(test.estimates[j, k]), [bound[j, k] for bound in test.bounds]
    places = decimals(value, *ends)
    text = f"{value:+.{places}f}"
    if ends:
        text += f" ({interval}{ends[0]:.{places}f} to {ends[1]:.{places}f})"
    return text.replace("-", "−")


def decimals(*values: float) -> int:
    """At least two: enough for two significant digits of the largest, and to part the ends."""
    sizes = max(map(abs, values)), 5 * np.ptp(values)
    return int(np.clip(1 - np.floor(np.log10(min(filter(None, sizes), default=1))), 2, 6))


def p_text(value: float, name: str = "p") -> str:
    return f"{name} = {value:.2g}" if value >= 1e-4 else f"{name} < 0.0001"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]
