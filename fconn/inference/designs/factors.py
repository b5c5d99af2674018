"""One column of a model: whether it is a category or a number, its baseline, and its coding."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from fconn.coupling.contrast_text import read_contrast
from fconn.errors import InputError, check_names, listing, warn
from fconn.inference.designs.formula import CATEGORY, CHANGE, NUMBER, TREND
from fconn.inference.designs.groups import MAX_GROUPS
from fconn.inference.designs.relations import means_within
from fconn.inference.designs.rows import MAX_CODED_GROUPS, warn_if_miscoded
from fconn.inference.designs.score import LEVELS as SCORE_LEVELS

_BASELINE = re.compile(
    r"\b(pre(test|op|treatment)?|baseline|bl|before|controls?|ctrl|ctl|hc|healthy|tdc?|placebo|pbo"
    r"|sham|vehicle|saline|waitlist|untreated)\b"
)
_LATER = (re.compile(r"\b(post(test|op|treatment)?|after)\b"), re.compile(r"\b(follow ?up|fu)\b"))
_NUMERAL = re.compile(r"(\d+(?:\.\d+)?)")


@dataclass(frozen=True)
class Factor:
    """A category's columns add up to 0 over its levels, and a number's over the scans.

    So in a product, each factor's own term is its average over the others.
    """

    name: str
    reading: str
    columns: np.ndarray  # (n, k)
    levels: tuple[str, ...]  # as results name them, the baseline first
    at_levels: np.ndarray  # (levels, k)
    places: np.ndarray  # (n,): each scan's position among the levels (-1 in none), or its number
    note: str  # how it was read; none for a planned contrast, which says so itself
    planned: bool = False  # The first column is a planned contrast, and the others are the rest.

    @property
    def tested(self) -> np.ndarray:
        """Which columns a test of this factor reads."""
        return (np.arange(self.columns.shape[1]) == 0) | (not self.planned)


def read_factor(
    column: pd.Series, reading: str, reference: object, contrast: str | None, people: np.ndarray
) -> Factor:
    """`reading` is empty where the formula leaves it open."""
    name, as_category = str(column.name), reference is not None or contrast is not None
    if column.nunique() < 2:
        raise InputError(f"Every scan has the same {name}, so leave it out of the model.")
    if reading not in ("", CATEGORY) and as_category:
        raise InputError(f"{reading}({name}) is a number, so it takes no reference or contrast.")
    reading = reading or (CATEGORY if as_category else _likely_reading(column))
    if reading == CATEGORY:
        return _category(column, reference, contrast)
    numbers = _numbers(column, labelled=reading == TREND)
    values = numbers - means_within(numbers, people)[people, 0] if reading == CHANGE else numbers
    if values.std() <= 1e-9 * numbers.std():
        raise InputError(
            f"change({name}) needs people whose {name} differs between their scans, and there are "
            "none. Name the people, and give each scan its own value."
        )
    levels, ends, spread = SCORE_LEVELS, np.array([-0.5, 0.5]), values.std()
    if reading == TREND:
        first, last = numbers.argmin(), numbers.argmax()
        levels = (_text(column.iloc[first]), _text(column.iloc[last]))
        ends = (numbers[[first, last]] - numbers.mean()) / spread
        read_as = f"a straight line over {listing(map(_text, np.unique(numbers)))}"
    elif reading == CHANGE:
        read_as = f"a departure (SD {spread:.3g}) from each person's mean, which is a covariate"
    else:
        read_as = f"a number (SD {spread:.3g})"
    note = f"Column {name} is read as {read_as}."
    columns = (values[:, None] - values.mean()) / spread
    return Factor(name, reading, columns, levels, ends[:, None], values, note)


def _likely_reading(column: pd.Series) -> str:
    """As in `compare_groups`, but numbers that may be codes draw a warning."""
    if not pd.api.types.is_numeric_dtype(column):
        warn_if_miscoded(column)
        return CATEGORY
    values = np.unique(column.to_numpy(float))
    if len(values) == 2:
        return CATEGORY
    few, whole = len(values) <= MAX_CODED_GROUPS, not (values % 1).any()
    counting = values[0] in (0, 1) and np.ptp(values) + 1 == len(values) <= MAX_GROUPS
    if whole and (few or counting):
        name = column.name
        warn(
            f"{name} holds the numbers {listing(map(_text, values))}, and is read as "
            f"{'categories' if few else 'a quantity'}. Say which it is in the model: "
            f"category({name}), number({name}), or trend({name}) for a line over visits."
        )
    return CATEGORY if whole and few else NUMBER


def _numbers(column: pd.Series, labelled: bool) -> np.ndarray:
    """`labelled` allows the same text around each number, as in month3 and month12."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)
    if np.isfinite(numbers).all():
        return numbers
    parts = [_NUMERAL.split(str(value)) for value in column]
    if labelled and len({tuple(part[::2]) for part in parts}) == 1 and len(parts[0]) == 3:
        return np.array([float(part[1]) for part in parts])
    words = listing(map(repr, map(str, column[~np.isfinite(numbers)].unique())), 4)
    raise InputError(f"{column.name} must be numbers to be read so; it holds {words}.")


def _category(column: pd.Series, reference: object, contrast: str | None) -> Factor:
    name = str(column.name)
    levels, codes = _levels(column, reference)
    count, choices = len(levels), f"{name} has {listing(map(repr, levels), 20)}."
    if contrast is None:
        coding = null_space(np.ones((1, count))) * np.sqrt(count)
        note = f"The baseline of {name} is {levels[0]}."
        return Factor(name, CATEGORY, coding[codes], levels, coding, codes, note)
    sides = read_contrast(contrast, levels, "level", choices)[::-1]
    shares = np.array([[side.weights.get(level, 0) for level in levels] for side in sides])
    planned = (shares[1] - shares[0]) / np.linalg.norm(shares[1] - shares[0])
    coding = np.column_stack([planned, null_space([np.ones(count), planned])]) * np.sqrt(count)
    places = np.where(shares.any(axis=0), shares.argmax(axis=0), -1)[codes]
    labels = tuple(side.label for side in sides)
    return Factor(name, CATEGORY, coding[codes], labels, shares @ coding, places, "", True)


def _levels(column: pd.Series, reference: object) -> tuple[tuple[str, ...], np.ndarray]:
    """The baseline, and then the others in their natural order, or in a pandas category's own."""
    categories = pd.Categorical(column).remove_unused_categories()
    texts = check_names("Level", map(_text, categories.categories))
    levels = list(texts)
    in_own_order = categories.ordered or levels != sorted(levels)
    if not (in_own_order or pd.api.types.is_numeric_dtype(categories.categories)):
        levels.sort(key=_natural_order)
    if reference is not None:
        if _text(reference) not in levels:
            raise InputError(
                f"The reference {reference!r} is no level of {column.name}, which has "
                f"{listing(map(repr, levels), 20)}."
            )
        levels.insert(0, levels.pop(levels.index(_text(reference))))
    return tuple(levels), np.array([levels.index(text) for text in texts])[categories.codes]


def _natural_order(level: str) -> tuple[object, ...]:
    """Obvious baselines come first, post after mid, and visit 10 after visit 9."""
    words = re.sub("[^a-z]+", " ", level.casefold())
    stage = max((1 + i for i, later in enumerate(_LATER) if later.search(words)), default=0)
    parts = _NUMERAL.split(level)
    numbered = [float(part) if index % 2 else part for index, part in enumerate(parts)]
    return stage, not _BASELINE.search(words), numbered


def _text(value: object) -> str:
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(value).removesuffix(".0") if whole else str(value)
