"""Nested values as one JSON text and a set of arrays, in a zip that NumPy can read."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

HALVED_FROM = 64  # rows of a symmetric matrix
SAMPLE_VALUES = 16_384
WORTH_DEFLATING = 0.7


def pack(value: Any, arrays: dict[str, np.ndarray], records: Mapping[str, type]) -> Any:
    """JSON with containers tagged, so that no user's text can be mistaken for a tag.

    Arrays go into `arrays`, uncopied; `records` names the dataclasses that may be met.
    """

    def inner(item: Any) -> Any:
        return pack(item, arrays, records)

    if isinstance(value, np.generic):
        return value.item()
    if kind := kind_of(value, records):
        return {"record": [kind, inner({f.name: getattr(value, f.name) for f in fields(value)})]}
    if isinstance(value, pd.DataFrame):
        columns = {name: column.to_numpy() for name, column in value.items()}
        return {"frame": [inner(columns), inner(value.index.to_numpy()), value.index.name]}
    if hasattr(value, "__array__"):
        array, name = np.asarray(value), f"a{len(arrays)}"
        if array.dtype == object:
            return {"objects": inner(array.tolist())}
        if _is_symmetric(array):
            arrays[name] = array[..., np.tri(array.shape[-1], dtype=bool)]
            return {"symmetric": name}
        arrays[name] = array
        return {"array": name}
    if isinstance(value, dict):
        return {"dict": {key: inner(item) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return {"tuple" if isinstance(value, tuple) else "list": list(map(inner, value))}
    return value


def unpack(value: Any, arrays: Mapping[str, np.ndarray], records: Mapping[str, type]) -> Any:
    def inner(item: Any) -> Any:
        return unpack(item, arrays, records)

    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    match tag:
        case "array":
            return arrays[content]
        case "symmetric":
            return _mirrored(arrays[content])
        case "objects":
            return np.array(inner(content), dtype=object)
        case "record":
            return records[content[0]](**inner(content[1]))
        case "frame":
            return pd.DataFrame(inner(content[0]), pd.Index(inner(content[1]), name=content[2]))
        case "dict":
            return {key: inner(item) for key, item in content.items()}
    return {"tuple": tuple, "list": list}[tag](map(inner, content))


def kind_of(value: Any, kinds: Mapping[str, Any]) -> str:
    """The name of the nearest of the value's classes that is among `kinds`, or ""."""
    return next((c.__name__ for c in type(value).__mro__ if c.__name__ in kinds), "")


def write_zip(file: BinaryIO, header: Any, arrays: dict[str, np.ndarray]) -> None:
    """As `numpy.savez`, but deflating those arrays that repay it. Signals do not."""
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with zipfile.ZipFile(file, "w", compresslevel=1) as archive:
        for name, array in {"header": text, **arrays}.items():
            archive.compression = zipfile.ZIP_DEFLATED if _deflates(array) else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _deflates(array: np.ndarray) -> bool:
    starts = (array.size * eighth // 8 for eighth in (1, 3, 5, 7))
    sample = b"".join(array.flat[s : s + SAMPLE_VALUES // 4].tobytes() for s in starts)
    return len(zlib.compress(sample, 1)) < WORTH_DEFLATING * len(sample)


def _is_symmetric(array: np.ndarray) -> bool:
    if array.ndim < 2 or not array.shape[-1] == array.shape[-2] >= HALVED_FROM:
        return False
    floating = array.dtype.kind == "f"
    # The first row alone tells curves that happen to be square, with no full-size temporary.
    return np.array_equal(array[..., 0], array[..., 0, :], floating) and np.array_equal(
        array, array.swapaxes(-1, -2), floating
    )


def _mirrored(lower: np.ndarray) -> np.ndarray:
    size = int((2 * lower.shape[-1]) ** 0.5)
    matrix = np.empty((*lower.shape[:-1], size, size), lower.dtype)
    mask = np.tri(size, dtype=bool)
    matrix[..., mask] = matrix.swapaxes(-1, -2)[..., mask] = lower
    return matrix
