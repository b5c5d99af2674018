"""One file of region signals as a matrix, with whatever names its rows and columns carry."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fconn.errors import InputError, listing
from fconn.io.formats.nifti import open_image, reading
from fconn.io.formats.tables import Table, read_table
from fconn.io.formats.text import check_file, unprotect
from fconn.resources import MAX_REGIONS, MAX_VOLUMES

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
    t_r: float | None = None
    index: np.ndarray | None = None  # a counter or time column
    empty_rows: list[int] = field(default_factory=list)


def read_matrix(path: Path) -> Matrix:
    check_file(path)
    if path.name.endswith(".ptseries.nii"):
        matrix = _from_ptseries(path)
    elif path.suffix.lower() in (".npy", ".mat"):
        matrix = Matrix(_from_array_file(path))
    else:
        matrix = _from_table(read_table(path))
    if min(matrix.values.shape) < 2:
        raise InputError(f"{path}: shape {matrix.values.shape} is too small to be region signals.")
    if np.isinf(matrix.values).any():
        row, column = np.argwhere(np.isinf(matrix.values))[0] + 1
        raise InputError(f"{path}: there is an infinite value in row {row}, column {column}.")
    return matrix


def _from_table(table: Table) -> Matrix:
    # "0.5 mm" makes a damaged signal, to be reported, and not a column of labels.
    text = [
        index
        for index in range(table.width)
        if table.is_text(index)
        and not any(re.match(r"\W?\d+[.,]\d", c) for c in table.column(index))
    ]
    numeric = [index for index in range(table.width) if index not in text]
    names = [list(map(unprotect, table.column(index))) for index in text[:2]]
    values = table.numbers(numeric)
    columns = table.header and [table.header[index] for index in numeric]
    distinct = [column for column in names if len(set(column)) == len(column) and 0 in text]
    matrix = Matrix(values, columns, distinct[0] if distinct else None, empty_rows=table.empty_rows)
    if matrix.rows and all(re.fullmatch(r"\d+\[.*\]", name) for name in matrix.rows):  # AFNI
        matrix.rows = None
    while matrix.values.shape[1] > 2 and _starts_with_index(matrix):
        matrix.index, matrix.values = matrix.values[:, 0], matrix.values[:, 1:]
        matrix.columns = matrix.columns and matrix.columns[1:]
    return matrix


def _starts_with_index(matrix: Matrix) -> bool:
    column = matrix.values[:, 0]
    steps = np.diff(column)
    if matrix.columns and _INDEX_NAME.fullmatch(matrix.columns[0]):
        return bool(np.all(steps > 0)) or matrix.columns[0] == ""
    if len(steps) < 4 or not np.all(steps > 0) or np.all(np.diff(matrix.values[:, 1]) > 0):
        return False
    return bool(np.allclose(steps, steps[0], rtol=1e-3) and column[0] in (0, 1, steps[0]))


def _from_array_file(path: Path) -> np.ndarray:
    from scipy.io import loadmat

    arrays: dict[str, Any]
    try:
        if path.suffix.lower() == ".npy":
            arrays = {"array": np.load(path, mmap_mode="r", allow_pickle=False)}
        else:
            arrays = {name: value for name, value in loadmat(path).items() if name[:2] != "__"}
    except NotImplementedError:
        raise InputError(f"{path}: MATLAB v7.3 files are not read. Save it with '-v7'.") from None
    except Exception as error:  # SciPy's parser fails in many ways on a damaged file.
        raise InputError(f"{path}: not a readable array, or truncated ({error}).") from None
    usable = [
        array
        for array in arrays.values()
        if isinstance(array, np.ndarray)
        and array.dtype.kind in "fiu"
        and array.ndim == 2
        and min(array.shape) > 1
    ]
    if len(usable) != 1:
        found = listing(f"{name} {np.shape(array)}" for name, array in arrays.items())
        raise InputError(f"{path}: expected one numeric matrix, for one subject; found {found}.")
    return np.array(usable[0], dtype=float)


def _from_ptseries(path: Path) -> Matrix:
    image = open_image(path)
    with reading(path):
        series, parcels = (image.header.get_axis(axis) for axis in (0, 1))
        if not (hasattr(series, "step") and hasattr(parcels, "vertices")):
            raise InputError(f"{path}: not a CIFTI time series of parcels.")
        if len(series) > MAX_VOLUMES or len(parcels) > MAX_REGIONS:
            raise InputError(f"{path}: its shape {image.shape} is over fconn's limits.")
        values = np.asarray(image.dataobj).astype(float)
    return Matrix(values, list(map(str, parcels.name)), t_r=float(series.step))
