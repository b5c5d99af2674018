"""The variables of NumPy, MATLAB and HDF5 files."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fconn.errors import InputError, listing
from fconn.io.formats.foreign import foreign_format
from fconn.io.formats.text import check_system_error, missing_file
from fconn.resources import check_memory

ARRAY_EXTENSIONS = (".npy", ".npz", ".mat", ".h5", ".hdf5")
_NOT_SIGNALS = re.compile(r"coords?|coordinates|xyz|coverage|confounds?|motion", re.IGNORECASE)
_IDS = re.compile(r"(sub|subj|subject|participant)s?_?(ids?|list|names)?|ids?", re.IGNORECASE)
_REGIONS = re.compile(r"(region|roi|parcel)s?_?(names|labels)?|labels|names", re.IGNORECASE)
_Variables = Iterator[tuple[str, Any]]


def read_arrays(path: Path) -> dict[str, Any]:
    """Arrays, texts, and lists of those for cell arrays, by name. A struct's field is `a.b`."""
    if not path.is_file():
        raise missing_file(path)
    with path.open("rb") as file:
        start = file.read(400)
    is_gzipped = start.startswith(b"\x1f\x8b")
    try:
        if start.startswith((b"\x93NUMPY", b"PK")):
            return _from_numpy(path)
        if start.startswith((b"\x89HDF", b"MATLAB 7.3")) or path.suffix.lower() in (".h5", ".hdf5"):
            return _from_hdf5(path)
        if path.suffix.lower() == ".mat" and b"\0" in start and not is_gzipped:
            from scipy.io import loadmat

            return dict(_flattened(loadmat(path, simplify_cells=True)))
    except InputError:
        raise
    except Exception as error:  # These parsers fail in many ways on a damaged file.
        check_system_error(path, error)
        if re.search("pickle|Python objects", str(error)):
            raise InputError(
                f"{path}: it holds pickled Python objects, which could run code and are not read. "
                "Save plain arrays, one per subject if they differ in length: numpy.savez."
            ) from None
        cause = foreign_format(path, start) if b"\0" not in start else None
        raise InputError(
            f"{path}: {cause or f'not a readable array, or truncated ({error}).'}"
        ) from None
    cause = foreign_format(path, start) if start else "the file is empty."
    raise InputError(
        f"{path}: "
        + (cause or "this is not a NumPy, MATLAB or HDF5 file. If it is text, name it .txt.")
    )


def _from_numpy(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".npy" or not zipfile.is_zipfile(path):
        return {"array": _tidied(np.load(path, mmap_mode="r", allow_pickle=False))}
    with np.load(path, allow_pickle=False) as archive:
        _check_size(path, sum(entry.file_size for entry in archive.zip.infolist()))
        return {name: _tidied(archive[name]) for name in archive.files}


def _tidied(array: Any) -> Any:
    if not isinstance(array, np.ndarray):
        return array
    if array.dtype.kind == "S":
        return np.char.decode(array, errors="replace")
    return np.squeeze(array) if array.ndim > 2 else array


def _flattened(variables: dict[str, Any], prefix: str = "") -> _Variables:
    for name, value in variables.items():
        if name.startswith("__"):
            continue
        if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
            value = list(value)
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            for key in value[0]:  # a struct array
                yield f"{prefix}{name}.{key}", [item.get(key) for item in value]
        else:
            yield prefix + name, value


def _from_hdf5(path: Path) -> dict[str, Any]:
    import h5py

    with h5py.File(path, "r") as file:
        datasets: dict[str, Any] = {}

        def collect(name: str, item: Any) -> None:
            # A dataset that is kept in other files could name any file on the machine.
            is_own = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
            if is_own and item.shape is not None:
                datasets[name] = item

        file.visititems(collect)
        _check_size(path, sum(dataset.nbytes for dataset in datasets.values()))
        separator = "." if path.suffix.lower() == ".mat" else "/"
        variables = {
            name.replace("/", separator): _from_dataset(dataset, path.suffix.lower() == ".mat")
            for name, dataset in datasets.items()
            if not name.startswith("#")
        }
    return dict(_flattened(variables))


def _from_dataset(dataset: Any, is_matlab: bool) -> Any:
    import h5py

    if dataset.external or dataset.is_virtual or dataset.attrs.get("MATLAB_empty"):
        return np.empty(0)
    layers = dataset.id.get_create_plist()
    for code, *_, name in map(layers.get_filter, range(layers.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{dataset.file.filename}: it is compressed with a plugin that is not installed "
                f"({name.decode(errors='replace') or code}). Save it with gzip, or uncompressed."
            )
    if h5py.check_string_dtype(dataset.dtype):
        return np.array(dataset.asstr(errors="replace")[()], dtype=str)
    values, kind = np.asarray(dataset[()]), dataset.attrs.get("MATLAB_class")
    if h5py.check_ref_dtype(dataset.dtype):
        cells = np.empty(values.shape[::-1], dtype=object)
        for place, reference in np.ndenumerate(values.T):
            cells[place] = _from_cell(dataset.file[reference])
        return cells if cells.squeeze().ndim > 1 else list(cells.ravel())
    if not is_matlab and kind is None:
        return _tidied(values)
    values = values.T  # MATLAB lists its axes in the other order.
    if kind in (b"char", "char"):
        texts = ["".join(map(chr, row)) for row in np.atleast_2d(values)]
        return texts[0] if len(texts) == 1 else texts
    return values.item() if values.size == 1 else np.squeeze(values)


def _from_cell(item: Any) -> Any:
    """A dataset's content; or for a struct, that of each field."""
    if hasattr(item, "dtype"):
        return _from_dataset(item, True)
    return {
        name: _from_dataset(part, True) for name, part in item.items() if hasattr(part, "dtype")
    }


def _check_size(path: Path, n_bytes: int) -> None:
    check_memory(1.5 * n_bytes, f"Reading {path}", "Save one file per subject.")


def is_matrix(value: Any, ndim: int = 2) -> bool:
    is_real = isinstance(value, np.ndarray) and value.dtype.kind in "fiu"
    return is_real and value.ndim == ndim and min(value.shape) > 1


def is_grid(value: Any) -> bool:
    """Whether it is a cell array with several rows and several columns."""
    return isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 2


def is_filled(cell: Any) -> bool:
    return not (isinstance(cell, np.ndarray) and cell.size == 0)


def is_connectivity(values: np.ndarray) -> bool:
    """Square, and symmetric or triangular: a matrix of correlations or covariances."""
    if values.shape[0] != values.shape[1] or len(values) < 3:
        return False
    upper = np.triu_indices(len(values), 1)
    above, below = (np.nan_to_num(half[upper]) for half in (values, values.T))
    return bool(above.any() != below.any() or (above.any() and np.allclose(above, below, atol=0)))


def signal_variables(arrays: dict[str, Any], variable: str | None, path: Path) -> list[str]:
    """The variables that could hold signals: a matrix, a 3D array or a list of matrices."""

    def slices(value: Any) -> list[np.ndarray]:
        if is_matrix(value, 3):
            return [value[0], value[:, :, 0]]
        members = list(np.ravel(value)) if is_grid(value) else value
        members = list(filter(is_filled, members)) if isinstance(members, list) else [members]
        return members[:1] if all(map(is_matrix, members)) else []

    found = [name for name, value in arrays.items() if slices(value)]
    if variable is not None and path.suffix.lower() != ".npy":
        found = [name for name in found if name == variable.strip("/")]
    if not found and variable is not None and variable not in arrays:
        raise InputError(
            f"{path}: it holds no numeric matrix named {variable!r}; found {describe(arrays)}."
        )
    if not found:
        meant = arrays if variable is None else {variable: arrays[variable]}
        raise InputError(
            f"{path}: it holds no numeric matrix of signals; found {describe(meant)}. A matrix, a "
            "3D array and a cell array of matrices are read."
        )
    likely = [
        name
        for name in found
        if not _NOT_SIGNALS.fullmatch(name) and not any(map(is_connectivity, slices(arrays[name])))
    ]
    return likely or found


def region_lists(arrays: dict[str, Any]) -> list[list[str]]:
    """The texts of each variable that is named like a list of regions."""
    return [list(map(str.strip, items)) for items in _lists(arrays, _REGIONS) if _are_texts(items)]


def subject_list(arrays: dict[str, Any], count: int) -> list[str] | None:
    """The IDs, as texts or whole numbers, if just one variable that is so named has `count`."""
    found = []
    for items in _lists(arrays, _IDS):
        if _are_texts(items):
            found.append(list(map(str.strip, items)))
        elif all(isinstance(item, int | float) and float(item).is_integer() for item in items):
            found.append([str(int(item)) for item in items])
    found = [ids for ids in found if len(ids) == count]
    return found[0] if len(found) == 1 else None


def _lists(arrays: dict[str, Any], pattern: re.Pattern[str]) -> Iterator[list[Any]]:
    for name, content in arrays.items():
        if pattern.fullmatch(re.split(r"[./]", name)[-1]) and not np.isscalar(content):
            yield content if isinstance(content, list) else np.ravel(content).tolist()


def _are_texts(items: list[Any]) -> bool:
    return all(isinstance(item, str) for item in items)


def describe(arrays: dict[str, Any]) -> str:
    def shape(value: Any) -> object:
        if isinstance(value, list):
            return f"({len(value)} cells)"
        if type(value).__name__ == "MatlabOpaque":
            return "(a MATLAB table or other object: save it through table2array)"
        if hasattr(value, "nnz"):
            return "(a sparse matrix: save it through full)"
        if np.iscomplexobj(value):
            return "(complex numbers)"
        return "({} x {} cells)".format(*value.shape) if is_grid(value) else np.shape(value)

    return listing(f"{name} {shape(value)}" for name, value in arrays.items()) or "nothing"
