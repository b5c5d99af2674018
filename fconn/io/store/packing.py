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
SAMPLE_VALUES = (256, 4096)  # the fewest and the most, at each of four places
WORTH_DEFLATING = 0.35  # of the size. What shrinks less deflates slowly, too.


class Packer:
    """Makes JSON with containers tagged, so that no user's text can be mistaken for a tag.

    `records` names the dataclasses that may be met. Arrays gather in `arrays`, each only once.
    """

    def __init__(self, records: Mapping[str, type]) -> None:
        self.records = records
        self.arrays: dict[str, np.ndarray] = {}
        self._met: dict[int, tuple[np.ndarray, Any]] = {}  # Held, so that no id is used again.

    def pack(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if kind := record_name(value, self.records):
            return {"record": [kind, self.pack(field_values(value))]}
        if isinstance(value, pd.Series | pd.DataFrame):
            labels = [(axis.tolist(), axis.name) for axis in value.axes]
            name = value.name if isinstance(value, pd.Series) else None
            return {"labelled": self.pack([value.to_numpy(), labels, name])}
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            if id(array) not in self._met:
                self._met[id(array)] = array, self._add(array)
            return self._met[id(array)][1]
        if isinstance(value, dict):
            return {"dict": {key: self.pack(item) for key, item in value.items()}}
        if isinstance(value, list | tuple):
            return {"tuple" if isinstance(value, tuple) else "list": list(map(self.pack, value))}
        return value

    def _add(self, array: np.ndarray) -> dict[str, str]:
        name, halved = f"a{len(self.arrays)}", _is_symmetric(array)
        self.arrays[name] = array[..., np.tri(array.shape[-1], dtype=bool)] if halved else array
        return {"symmetric" if halved else "array": name}


class Unpacker:
    def __init__(self, records: Mapping[str, type], arrays: Mapping[str, np.ndarray]) -> None:
        self.records, self.arrays = records, arrays
        self._read: dict[str, np.ndarray] = {}

    def unpack(self, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        match tag:
            case "array" | "symmetric":
                if content not in self._read:
                    stored = self.arrays[content]
                    self._read[content] = stored if tag == "array" else _mirrored(stored)
                return self._read[content]
            case "record":
                return self.records[content[0]](**self.unpack(content[1]))
            case "labelled":
                values, labels, name = self.unpack(content)
                axes = [pd.Index(names, name=title) for names, title in labels]
                return (
                    pd.DataFrame(values, *axes) if axes[1:] else pd.Series(values, *axes, name=name)
                )
            case "dict":
                return {key: self.unpack(item) for key, item in content.items()}
        return {"tuple": tuple, "list": list}[tag](map(self.unpack, content))


def field_values(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def record_name(value: Any, kinds: Mapping[str, Any]) -> str:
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
    length = np.clip(array.size // 100, *SAMPLE_VALUES)
    sample = b"".join(array.flat[s : s + length].tobytes() for s in starts)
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
