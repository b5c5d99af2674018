"""Which columns of a table are signals, and whether they really are."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from fconn.errors import InputError, listing

MIN_CHECKED = 8  # volumes; in fewer, a signal can look like a counter by chance
_CHOOSE = "Choose the regions with columns (--columns), or give their atlas."
_NUISANCE = re.compile(
    r"(trans|rot)_[xyz]\w*|fd|framewise_?displacement|(std_?)?dvars|global_?signal|"
    r"([at]_?comp_?cor|cosine|motion_outlier|non_steady_state_outlier)_?\d+",
    re.IGNORECASE,
)
_STATISTIC = re.compile(r"((?:NZ)?(?:Mean|Med|Median|Mode|Sigma|Min|Max|Sum|count))_(.+)", re.I)


def chosen_columns(
    choice: str | Sequence[str | int], names: list[str] | None, count: int
) -> list[int]:
    """Positions from names, patterns such as `atlas.*`, spans such as "1-116", or indices."""
    items = [choice] if isinstance(choice, str | int) else list(choice)
    positions: list[int] = []
    for item in items:
        if isinstance(item, int | np.integer):
            found = [int(item) % count] if -count <= item < count else []
        elif not isinstance(item, str):
            raise InputError(f"columns takes names, spans and positions; got {item!r}.")
        elif re.fullmatch(r"\d+(-\d+)?(,\d+(-\d+)?)*", item):
            spans = [list(map(int, span.split("-"))) for span in item.split(",")]
            is_inside = all(1 <= span[0] <= span[-1] <= count for span in spans)
            found = [i for span in spans if is_inside for i in range(span[0] - 1, span[-1])]
            if names and item in names and not found:
                found = [names.index(item)]
            if names and item in names and found != [names.index(item)]:
                raise InputError(
                    f"{item} could be a column's name or its position. Write the position as "
                    f"{item}-{item}, or the name as [{item[0]}]{item[1:]}."
                )
        else:
            found = [i for i, name in enumerate(names or ()) if name == item]
            found = found or [i for i, name in enumerate(names or ()) if fnmatchcase(name, item)]
        if not found:
            raise InputError(
                f"it has no column {item!r}. Its {count} columns of signals are "
                f"{listing(names, 5) if names else f'unnamed, and count from 1 to {count}'}."
            )
        positions += found
    if len(positions := list(dict.fromkeys(positions))) < 2:
        raise InputError("columns must choose at least two regions.")
    return positions


def one_statistic(values: np.ndarray, names: list[str]) -> list[int] | None:
    """The columns of means, where AFNI's 3dROIstats lists several statistics of each region."""
    kinds: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        if not (match := _STATISTIC.fullmatch(name)):
            return None
        kinds.setdefault(match[1], []).append(column)
    if len(kinds) < 2 or len({name.partition("_")[2] for name in names}) == len(names):
        return None
    averages = [kind for kind in kinds if re.search("mean|med", kind, re.IGNORECASE)]
    tables = [values[:, kinds[kind]] for kind in averages]
    if not tables or not all(np.array_equal(tables[0], other, True) for other in tables):
        raise InputError(
            f"it lists several statistics of each region ({listing(kinds)}). Choose one with "
            f'columns (--columns "{[*kinds, *averages][-1]}_*").'
        )
    return kinds[averages[0]]


def check_signals(values: np.ndarray, names: Sequence[str]) -> None:
    """Refuse a region that is a clock, a counter or a code, unless most regions look like that."""
    seen = values[~np.isnan(values).all(axis=1)]
    if len(seen) < MIN_CHECKED:
        return
    steps = np.diff(seen[:: 1 + len(seen) // 40], axis=0)  # A sample rules out nearly every signal.
    head = seen[:MIN_CHECKED]
    suspects = np.flatnonzero((steps >= 0).all(axis=0) | (head == head.round()).all(axis=0))
    varying = suspects[np.ptp(seen[:, suspects], axis=0) > 0]
    if 2 * len(varying) > values.shape[1]:
        return
    for column in varying:
        curve = seen[:, column].astype(float)
        is_whole, rises = np.all(curve == curve.round()), np.all(np.diff(curve) >= 0)
        is_clock = rises and np.corrcoef(curve, np.arange(len(curve)))[0, 1] > 0.999
        if is_clock or (is_whole and (rises or len(set(curve)) <= min(4, len(curve) / 4))):
            raise InputError(
                f"its region {names[column]} ({listing((f'{x:g}' for x in curve[:4]), 4)}, ...) is "
                f"a clock, a counter or a code, and not a signal. {_CHOOSE}"
            )


def check_no_confounds(names: Sequence[str]) -> None:
    if nuisance := list(filter(_NUISANCE.fullmatch, names)):
        raise InputError(
            f"its columns {listing(nuisance, 4)} are confounds, not regions. {_CHOOSE}"
        )


def copied_regions(values: np.ndarray, names: Sequence[str]) -> list[str]:
    """A note on regions that repeat another, which would look perfectly connected to it."""
    filled = np.where(np.isnan(values), 0, values)
    sums = np.square(filled, dtype=float).sum(axis=0)  # Plain sums of demeaned curves are alike.
    first: dict[bytes, int] = {}
    if len(np.unique(sums)) == len(sums):
        return []
    varying = np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0)
    pairs = [
        f"{names[original]} and {names[column]}"
        for column in np.flatnonzero(varying).tolist()
        if (original := first.setdefault(filled[:, column].tobytes(), column)) != column
    ]
    return [f"These regions are copies of each other: {listing(pairs, 3)}"] if pairs else []
