"""Saving fits, curves and tests: a zip of NumPy arrays and one JSON text. No pickle."""

import json
import os
import zlib
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

import fconn
from fconn.coupling.intersubject import Intersubject
from fconn.coupling.wording import Wording
from fconn.covariance.saving import FITS, fit_content, restore_fit
from fconn.curves import Curves
from fconn.errors import InputError, MissingFileError
from fconn.inference.checks.result import Check
from fconn.inference.question import Question
from fconn.inference.registry import TESTS
from fconn.io.store.folder import atomic_file
from fconn.io.store.packing import Packer, Unpacker, field_values, record_name, write_zip

FORMAT_VERSION = 3
_PARTS = (Curves, Intersubject, Question, Wording, Check)
# What NumPy and zipfile raise for bytes that are out of place.
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError, BadZipFile, zlib.error)
RECORDS: dict[str, type] = {
    kind.__name__: kind for kind in (*_PARTS, *(test.result for test in TESTS.values()))
}


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a fit, curves or a test's result to a file, whole or not at all.

    A fit holds its subjects' curves, so share the file only as you would the data. A callable rule
    is saved as its result, and a splitter as its splits.

    Parameters
    ----------
    result : fitted estimator, Curves, or the result of a test or of `intersubject`
    path : str or path
        Used exactly as given. The content is that of a NumPy ``.npz`` file, without pickle.
    """
    kind = record_name(result, {**RECORDS, **FITS})
    if not kind:
        raise InputError(f"save takes a fit, Curves or a test's result; got {type(result)}.")
    content = fit_content(result) if kind in FITS else field_values(result)
    packer = Packer(RECORDS)
    header = {"format_version": FORMAT_VERSION, "fconn": fconn.__version__, "kind": kind}
    header["content"] = packer.pack(content)
    with atomic_file(Path(path)) as file:
        write_zip(file, header, packer.arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, in this or any earlier release."""
    if not Path(path).is_file():
        raise MissingFileError(f"{path}: no such file.")
    try:
        with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} was written by fconn {header['fconn']}: upgrade to read it."
                )
            content = Unpacker(RECORDS, arrays).unpack(header["content"])
        if header["kind"] in RECORDS:
            return RECORDS[header["kind"]](**content)
        return restore_fit(header["kind"], content)
    except (InputError, PermissionError):
        raise
    except _DAMAGE:
        raise InputError(f"{path} is not a file written by fconn.save, or it is damaged.") from None
