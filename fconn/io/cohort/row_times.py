"""What a table's index column and empty rows say about the times of its volumes."""

import re

import numpy as np

from fconn.errors import InputError
from fconn.io.formats.matrices import Matrix
from fconn.io.sources.scan import Run
from fconn.resources import MAX_VOLUMES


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
