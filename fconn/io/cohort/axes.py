"""Which axis of a table is time, and what its first row, index and empty rows say of the axes."""

import re
from collections import Counter

import numpy as np

from fconn.atlas import Atlas
from fconn.errors import InputError
from fconn.io.cohort.atlas_columns import fits_label_gaps, label_numbers
from fconn.io.formats.matrices import Matrix
from fconn.io.sources.scan import Run
from fconn.io.sources.stacks import MIN_VOLUMES
from fconn.resources import MAX_VOLUMES

_ASK = "Say which with layout (--layout regions-in-columns or regions-in-rows)."


def region_axis(
    matrix: Matrix, atlas: Atlas | None, shapes: Counter[tuple[int, ...]]
) -> tuple[str, str]:
    """Whether regions are in "rows" or "columns", and how that is known.

    Names decide, else the atlas's size, else the axis that the cohort's `shapes` agree on.
    """
    n_rows, n_columns = matrix.values.shape
    if _are_words(matrix.columns) or _are_words(matrix.rows):
        return "columns" if _are_words(matrix.columns) else "rows", "by their names"
    if atlas is not None:
        sizes = {len(atlas), len(atlas.whole)}
        numbers = label_numbers(matrix.columns) if matrix.columns else None
        if numbers and set(numbers) <= set(atlas.whole.codes or ()):
            return "columns", "by the atlas's codes"
        by_label = fits_label_gaps(matrix.values, atlas)
        if by_label or (n_rows not in sizes and (n_columns in sizes or matrix.columns)):
            return "columns", "by the atlas's size"
        if n_rows not in sizes:
            raise InputError(
                f"it has {n_rows} rows and {n_columns} columns, but atlas {atlas.name} has "
                f"{len(atlas)} regions. If only some columns are its regions, choose them with "
                f"columns (--columns 1-{len(atlas)})."
            )
        if n_columns not in sizes:
            return "rows", "by the atlas's size"
    return _by_shapes(shapes, matrix.values.shape), "as the other axis differs in length"


def _by_shapes(shapes: Counter[tuple[int, ...]], shape: tuple[int, ...]) -> str:
    rows, columns = (sorted(set(lengths)) for lengths in zip(*shapes, strict=True))
    if (len(rows) > 1) == (len(columns) > 1):
        raise InputError(
            f"in a {shape[0]} x {shape[1]} table either axis could be the regions. {_ASK}"
        )
    axis = int(len(columns) > 1)
    varying, (fixed,) = (columns, rows) if axis else (rows, columns)
    # A few files that fall a little short of the rest may have lost regions, and not volumes.
    fullest = max(shapes)
    is_slight = shapes[fullest] == max(shapes.values()) and varying[0] >= 0.8 * varying[-1]
    is_usual = varying[0] > fixed and (axis == 0 or fixed < MIN_VOLUMES)
    if (is_slight and not is_usual) or varying[-1] < min(fixed, MIN_VOLUMES):
        raise InputError(
            f"the tables have {varying[0]} to {varying[-1]} {'columns' if axis else 'rows'} and "
            f"{fixed} {'rows' if axis else 'columns'}, so some have lost either regions or "
            f"volumes, and either axis could be the regions. {_ASK}"
        )
    return "rows" if axis else "columns"


def _are_words(names: list[str] | None) -> bool:
    """As opposed to numbers, or the V1, V2, ... that software makes up for any axis."""
    made_up = re.compile(r"(v|x|var|col|column|t|tr|vol|time)?_?[\d.]+", re.IGNORECASE)
    return names is not None and not all(map(made_up.fullmatch, names))


def leading_labels(values: np.ndarray, atlas: Atlas | None) -> list[str] | None:
    """The first volume as names, if it is the atlas's labels, or whole numbers above fractions."""
    first, rest = values[0], np.nan_to_num(values[1:9])
    distinct = set(first.tolist())
    if len(rest) < 2 or len(distinct) < len(first) or not np.all((first % 1 == 0) & (first >= 0)):
        return None
    above_fractions = len(first) > 2 and 2 * np.count_nonzero(rest % 1) > np.count_nonzero(rest)
    are_labels = atlas is not None and distinct == set(atlas.whole.labels)
    return [f"{label:.0f}" for label in first] if above_fractions or are_labels else None


def check_index(matrix: Matrix, origin: float, run: Run) -> None:
    """A column of times must agree with the clock that the run is given."""
    if matrix.index is None or not (step := np.diff(matrix.index).min()) > 0:
        return
    if origin > 1.01 * step:
        run.timing.doubt = f"their index column starts at {origin:g}, which is taken for time 0"
    in_seconds = re.match(r"time(?!.?point)", matrix.index_name, re.IGNORECASE) and step != 1
    if in_seconds and run.t_r and not np.isclose([run.t_r, 1000 * run.t_r], step, rtol=0.05).any():
        run.notes.append(
            f"The column {matrix.index_name} goes up by {step:g}, but the repetition time (TR) is "
            f"taken to be {run.t_r:g} s"
        )


def at_true_times(
    matrix: Matrix, origin: float, plain_lengths: set[int], notes: list[str]
) -> np.ndarray:
    """Put back volumes that were written as empty cells, or that an index from `origin` skips."""
    values = matrix.values
    if matrix.index is not None and np.all((steps := np.diff(matrix.index)) > 0):
        step = steps.min()
        late = matrix.index[0] - origin < len(values) * step  # or it counts on from another file
        jumps = np.diff(matrix.index, prepend=(origin if late else matrix.index[0]) - step) / step
        if not np.allclose(jumps[1:], jumps[1:].round(), atol=0.1) or jumps.sum() > MAX_VOLUMES:
            raise InputError(
                "its time column is uneven: pass such data to SmoothedSparseCovariance."
            )
        skipped = np.repeat(np.arange(len(values)), jumps.round().astype(int) - 1)
        if len(skipped):
            notes.append("The index column skips rows; they count as censored volumes")
        return np.insert(values, skipped, np.nan, axis=0)
    # Spreadsheets leave rows of bare delimiters, and pandas writes a censored volume the same way.
    inner = [row for row in matrix.empty_rows if row < len(values)]
    if len(values) + len(matrix.empty_rows) in plain_lengths:
        inner = matrix.empty_rows
    elif len(values) in plain_lengths or len(inner) >= len(values) - 1:
        inner = []
    if inner:
        notes.append("Rows of empty cells count as censored volumes; delete them if they are not")
    return np.insert(values, inner, np.nan, axis=0) if inner else values
