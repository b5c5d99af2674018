"""A participants table's columns: their types, and what is doubtful in those that are used."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fconn.atlas import find_name
from fconn.errors import InputError, listing, warn
from fconn.io.formats.text import (
    NUMBER,
    NotANumberError,
    is_missing,
    parse_numbers,
    spelled_alike,
    tidy,
)

FEW_LEVELS = 5
_SENTINEL = re.compile(r"-(9{1,5}|888+)|9{3,5}")
_MAYBE_A_VALUE = ("-", "null", "na", "pending")  # missing, or negative, a genotype, a place...
_UNKNOWN = re.compile(
    r"unk(nown)?|missing|not .+|no data|n[./ ]?[adk]\.?|tbd|refused|declined|\?+|-+|x{2,}", re.I
)
_NO_VALUE = re.compile(r"[\"\u201c\u201d\u3003]|''|ditto|#[A-Z/0]+[!?]|#{3,}|Err:\d+")
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[a-z]{3,9})[-/. ]\d{2,4}"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4})([ T].*)?|\d\d?:\d\d(:\d\d)?( ?[ap]m)?",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"[<>~\u2264\u2265$]? ?-?\d+([.,]\d+)?( ?([^\W\d]|[%+;])[\w %./]*)?")
_GROUPED = re.compile(r"-?[1-9]\d{0,2}([ \u202f']\d{3})+([.,]\d+)?")
_CODED = re.compile(r"site|scanner|cent(er|re)|race|ethnic|cohort|batch|country", re.IGNORECASE)


def loose(heading: object) -> str:
    return " ".join(tidy(str(heading)).casefold().split())


def as_name(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def typed_table(cells: pd.DataFrame, absent: Sequence[str]) -> tuple[pd.DataFrame, dict[str, str]]:
    """Columns of numbers or of text; and by heading, any doubt about what counts as missing."""
    columns, doubts = zip(*(_typed(c.tolist(), absent) for _, c in cells.items()), strict=True)
    table = pd.concat(columns, axis=1).set_axis(cells.columns, axis=1).set_axis(cells.index)
    return table, {name: doubt for name, doubt in zip(table.columns, doubts, strict=True) if doubt}


def _typed(cells: list[str], absent: Sequence[str]) -> tuple[pd.Series, str]:
    distinct = set(cells)
    missing = {cell for cell in distinct if is_missing(cell)}
    if any(re.fullmatch(r"\++", cell) for cell in distinct):
        missing.discard("-")  # the opposite of +
    missing |= set(absent)
    present = ["" if cell in missing else cell for cell in cells]
    try:
        numbers = parse_numbers([_ungrouped(cell) or "nan" for cell in present])
    except NotANumberError:
        doubts = [
            f"{word!r} counts as missing for {cells.count(word)} of {len(cells)} rows. "
            "If it is a value, give it another name"
            for word in sorted((missing - set(absent)) & distinct)
            if word.lower() in _MAYBE_A_VALUE and 4 * cells.count(word) >= len(cells) > 7
        ]
        return pd.Series([cell or np.nan for cell in present], dtype=object), "; ".join(doubts)
    numeric = [value for value in absent if NUMBER.fullmatch(value)]
    return pd.Series(numbers).mask(np.isin(numbers, parse_numbers(numeric))), ""


def _ungrouped(cell: str) -> str:
    """1 200,5 and 1'200.5 without the marks between their thousands."""
    return re.sub("[ \u202f']", "", cell) if len(cell) > 4 and _GROUPED.fullmatch(cell) else cell


def find_column(table: pd.DataFrame, name: str, source: str) -> pd.Series:
    names = tuple(map(str, table.columns))
    found = [i for i, n in enumerate(names) if n == name]
    found = found or [i for i, n in enumerate(names) if loose(n) == loose(name)]
    if len(found) > 1:
        raise InputError(f"{source}: {len(found)} columns are named {name!r}.")
    try:
        return table.iloc[:, found[0] if found else find_name("column", names, name)]
    except InputError as error:
        raise InputError(f"{source}: {error} The columns are {listing(names, 30)}.") from None


def column_in_use(table: pd.DataFrame, name: str) -> pd.Series:
    """A column on which the analysis depends, checked for missing values in disguise."""
    source = table.attrs.get("source", "The participants table")
    values = find_column(table, name, source)
    values.attrs = {}  # pandas would copy their long lists at every step.
    if conflict := table.attrs.get("conflicts", {}).get(values.name):
        raise InputError(f"Column {name!r}: {conflict}.")
    if doubt := table.attrs.get("doubts", {}).get(values.name):
        warn(f"Column {name!r}: {doubt}.", "interpret")
    present = values.dropna()
    if not pd.api.types.is_numeric_dtype(values):
        words = [str(value) for value in present if not NUMBER.fullmatch(str(value))]
        only_unknown = len(words) < len(present) and all(map(_UNKNOWN.fullmatch, words))
        if 2 * len(words) >= len(present) and not only_unknown:
            _check_categories(present.astype(str), name, source)
            return values.astype(object)
        try:
            cells = ["" if pd.isna(value) else str(value) for value in values]
            values = pd.Series(parse_numbers(cells), values.index, name=values.name)
        except NotANumberError as error:
            raise InputError(
                f"{source}: column {name!r} holds numbers, but for subject "
                f"{values.index[error.position]} {error}. Correct it, or list it in --na-values."
            ) from None
    for value in values.dropna().unique():
        if _SENTINEL.fullmatch(f"{value:g}"):
            warn(
                f"Column {name!r} holds {value:g}, which is used as a number. "
                f"If it means missing, say so with --na-values={value:g}.",
                "fix",
            )
    return values.astype(float)


def _check_categories(present: pd.Series, name: str, source: str) -> None:
    levels = list(present.unique())
    if marks := list(filter(_NO_VALUE.fullmatch, levels)):
        raise InputError(
            f"{source}: in column {name!r}, subject {(present == marks[0]).idxmax()} has "
            f"{marks[0]!r} in place of a value. Write the value, or list it in --na-values."
        )
    if alike := spelled_alike(levels):
        warn(
            f"Column {name!r} has values that differ only in case or spelling, and count apart: "
            f"{listing(alike)}.",
            "fix",
        )
    initials = {level.casefold(): level for level in levels if len(level) == 1 and level.isalpha()}
    words = [level for level in levels if len(level) > 1 and level[1:].isalpha()]
    pairs = [f"{initials[w[0].casefold()]} and {w}" for w in words if w[0].casefold() in initials]
    if pairs:
        warn(
            f"Column {name!r} has values that may mean the same, and count apart: "
            f"{listing(pairs)}.",
            "fix",
        )
    if unknown := [level for level in levels if level != "-" and _UNKNOWN.fullmatch(level)]:
        warn(
            f"Column {name!r} holds {listing(map(repr, unknown))}, which is used as a category. "
            "If it means missing, list it in --na-values.",
            "fix",
        )


def covariate_coding(values: pd.Series, name: str) -> str:
    """How a covariate enters the model, in words. A doubtful one is warned of or refused."""
    counts = values.value_counts().sort_index()
    if len(counts) < 2:
        warn(
            f"Covariate {name!r} is the same for every subject, so it adjusts for nothing.", "info"
        )
        return "constant, so not used"
    if values.dtype == float:
        if len(counts) > 2 and (values % 1 == 0).all() and _CODED.search(name):
            warn(
                f"Covariate {name!r} is used as a quantity. If its {len(counts)} numbers are "
                "codes, write them as words, or give the column to --blocks.",
                "fix",
            )
        return f"a number, from {values.min():g} to {values.max():g}"
    levels = list(map(str, counts.index))
    found = f"Covariate {name!r} holds {listing(map(repr, levels), 4)}"
    if len(levels) > 2 and 2 * sum(bool(_DATE.fullmatch(x)) for x in levels) > len(levels):
        raise InputError(
            f"{found}. Each date or time would be a category of its own: "
            "give a number instead, such as age in years or days since the first scan."
        )
    quantities = list(filter(_WITH_UNIT.fullmatch, levels))
    if len(quantities) > FEW_LEVELS:
        raise InputError(
            f"{found}. Each would be a category of its own: write bare numbers, without units, "
            "and list any words for missing in --na-values."
        )
    if len(levels) > 2 and len(quantities) > 1:
        warn(f"{found}, which are used as categories. For a quantity, write bare numbers.", "fix")
    elif 2 * len(levels) > len(values):
        warn(
            f"{found}: {len(levels)} categories for {len(values)} subjects leave little to test.",
            "interpret",
        )
    return "categories " + listing(f"{level} ({count})" for level, count in counts.items())
