"""One file of region signals as a matrix, with whatever names its rows and columns carry."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fconn.errors import InputError, listing
from fconn.io.formats.arrays import (
    ARRAY_EXTENSIONS,
    describe,
    is_connectivity,
    is_matrix,
    read_arrays,
    region_lists,
    signal_variables,
)
from fconn.io.formats.nifti import open_image, reading_image
from fconn.io.formats.tables import Table, read_table
from fconn.io.formats.text import unprotect
from fconn.resources import MAX_REGIONS, MAX_VOLUMES

_KEY_NAME = re.compile(
    r"(sub|subj|subject|participant)[ _]?(id)?|id|ses|session|run", re.IGNORECASE
)
_FAILED = re.compile(r"[-+]?inf(inity)?|#.+[!?]|None", re.IGNORECASE)
_INDEX_NAME = re.compile(
    r"|unnamed.*|index|times?( ?\(?s(ec\w*)?\)?|_s\w*|.?points?)?|"
    r"t|tr|volumes?|vol|frames?|scan|sub-brick",
    re.IGNORECASE,
)


@dataclass
class Matrix:
    values: np.ndarray
    columns: list[str] | None = None
    rows: list[str] | None = None
    name_lists: list[list[str]] = field(default_factory=list)  # variables that may name regions
    t_r: float | None = None
    index: np.ndarray | None = None  # a counter or time column
    index_name: str = ""
    empty_rows: list[int] = field(default_factory=list)
    part: str | None = None  # the variable or sheet that it came from
    regions_in: str | None = None  # "rows" or "columns", where the format or pipeline fixes it
    layout_origin: str = ""  # how that is known
    is_oriented: bool = False  # the layout option has been applied already
    starts: tuple[int, ...] = ()  # the volumes at which runs begin, if it holds several
    censoring: str = ""  # why its reader has put NaN for some volumes
    lost: str = ""  # why its volumes cannot be placed among events


def read_matrix(path: Path, variable: str | None = None, sheet: str | None = None) -> Matrix:
    if path.name.lower().endswith(".ptseries.nii"):
        matrix = _from_ptseries(path)
    elif path.suffix.lower() in ARRAY_EXTENSIONS:
        matrix = _from_array_file(path, variable)
    else:
        matrix = _from_table(read_table(path, sheet=sheet))
    return checked(matrix, path)


def checked(matrix: Matrix, path: Path) -> Matrix:
    """The matrix, unless it cannot be time series whichever axis is time."""
    shape = matrix.values.shape
    if min(shape) < 2:
        raise InputError(f"{path}: shape {shape} is too small to be region signals.")
    if max(shape) > MAX_VOLUMES + 1 or min(shape) > MAX_REGIONS + 1:  # One more may be labels.
        raise too_large(path, shape)
    if is_connectivity(matrix.values):
        raise InputError(
            f"{path}: it is square and symmetric or triangular, so it holds correlations or "
            "covariances, and not time series. Give the signals that they were computed from."
        )
    if np.isinf(matrix.values).any():
        row, column = np.argwhere(np.isinf(matrix.values))[0] + 1
        raise InputError(f"{path}: there is an infinite value in row {row}, column {column}.")
    return matrix


def too_large(path: Path, shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"{path}: its shape {shape} is over the limit of {MAX_VOLUMES:,} volumes by "
        f"{MAX_REGIONS:,} regions."
    )


def _from_table(table: Table) -> Matrix:
    _check_one_scan(table)
    text = [index for index in range(table.width) if _holds_labels(table, index)]
    numeric = [index for index in range(table.width) if index not in text]
    names = [list(map(unprotect, table.column(index))) for index in text[:2]]
    values = table.numbers(numeric)
    columns = table.header and [table.header[index] for index in numeric]
    distinct = [column for column in names if len(set(column)) == len(column) and 0 in text]
    matrix = Matrix(values, columns, distinct[0] if distinct else None, empty_rows=table.empty_rows)
    matrix.part = table.sheet
    if matrix.rows and all(re.fullmatch(r"\d+\[.*\]", name) for name in matrix.rows):
        matrix.rows = None  # volumes, as in 12[?]
    while matrix.values.shape[1] > 2 and (place := _index_column(matrix)) is not None:
        matrix.index = matrix.values[:, place].copy()
        matrix.values = np.delete(matrix.values, place, axis=1)
        matrix.index_name = matrix.columns.pop(place) if matrix.columns else ""
    return matrix


def _holds_labels(table: Table, index: int) -> bool:
    """Text, but for a damaged signal such as "0.5 mm", which must be reported."""
    if not table.is_text(index):
        return False
    cells = table.column(index)
    # Without a header, passing over a region that failed would renumber those after it.
    has_failed = table.header is None and all(map(_FAILED.fullmatch, cells))
    return not has_failed and not any(re.match(r"\W?\d+[.,]\d", cell) for cell in cells)


def _check_one_scan(table: Table) -> None:
    names = [name.lower() for name in table.header or ()]
    if {"onset", "duration"} <= set(names):
        raise InputError(f"{table.path}: this is a table of events, and not of region signals.")
    for index, name in enumerate(names):
        if _KEY_NAME.fullmatch(name):
            labels = dict.fromkeys(cells := table.column(index))
            if 1 < len(labels) <= len(cells) / 2:
                raise InputError(
                    f"{table.path}: its column {name} holds {listing(labels, 3)}, so it has "
                    "several scans, one below another. Save one file for each."
                )


def _index_column(matrix: Matrix) -> int | None:
    """The place of a column that counts volumes or seconds: the first, or one named as such."""
    if _starts_with_index(matrix):
        return 0
    named = (
        i for i, name in enumerate(matrix.columns or ()) if name and _INDEX_NAME.fullmatch(name)
    )
    return next((i for i in named if np.all(np.diff(matrix.values[:, i]) > 0)), None)


def _starts_with_index(matrix: Matrix) -> bool:
    column = matrix.values[:, 0]
    steps = np.diff(column)
    if matrix.columns and _INDEX_NAME.fullmatch(matrix.columns[0]):
        return bool(np.all(steps > 0)) or matrix.columns[0] == ""
    if len(steps) < 4 or not np.all(steps > 0) or np.all(np.diff(matrix.values[:, 1]) > 0):
        return False
    return bool(np.allclose(steps, steps[0], rtol=1e-3) and column[0] in (0, 1, steps[0]))


def _from_array_file(path: Path, variable: str | None) -> Matrix:
    arrays = read_arrays(path)
    found = {name: arrays[name] for name in signal_variables(arrays, variable, path)}
    if len(found) > 1:
        raise InputError(
            f"{path}: several variables could be the signals: {describe(found)}. Name one with "
            "variable (--variable)."
        )
    ((name, values),) = found.items()
    if not is_matrix(values):
        raise InputError(
            f"{path}: {describe(found)} holds several matrices, in a file that seems to be one "
            "subject's. Save one file per run; or, if it is a cohort's, give it on its own "
            "and under a name without an ID."
        )
    if max(values.shape) > MAX_VOLUMES + 1:
        raise too_large(path, values.shape)
    part = None if path.suffix == ".npy" else name
    return Matrix(np.array(values, dtype=float), name_lists=region_lists(arrays), part=part)


def _from_ptseries(path: Path) -> Matrix:
    image = open_image(path)
    with reading_image(path):
        series, parcels = (image.header.get_axis(axis) for axis in (0, 1))
        if not (hasattr(series, "step") and hasattr(parcels, "vertices")):
            raise InputError(f"{path}: not a CIFTI time series of parcels.")
        if len(series) > MAX_VOLUMES or len(parcels) > MAX_REGIONS:
            raise too_large(path, image.shape)
        values = np.asarray(image.dataobj).astype(float)
    matrix = Matrix(values, list(map(str, parcels.name)), t_r=float(series.step))
    matrix.regions_in, matrix.layout_origin = "columns", "as CIFTI has them"
    return matrix
