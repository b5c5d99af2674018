"""Saving fits, curves and comparisons: a zip of NumPy arrays and one JSON text. No pickle."""

import io
import json
import os
import zipfile
import zlib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

import fconn
from fconn.covariance import estimators
from fconn.covariance.base import ThresholdedCovariance
from fconn.covariance.lag import LagSample
from fconn.covariance.sample import Summary
from fconn.covariance.smoothed.sample import SmoothedSample
from fconn.covariance.surface import DenseSample
from fconn.curves import Curves
from fconn.errors import InputError, MissingFileError
from fconn.inference.result import Comparison
from fconn.io.store.folder import write_atomically

FORMAT_VERSION = 1
UNSAVED_RULE = "a callable that was not saved"
_RECORDS = {"Curves": Curves, "Comparison": Comparison}
_FITS: dict[str, tuple[Any, Any]] = {
    "SparseCovariance": (estimators.SparseCovariance, DenseSample),
    "SmoothedSparseCovariance": (estimators.SmoothedSparseCovariance, SmoothedSample),
    "LagSparseCovariance": (estimators.LagSparseCovariance, LagSample),
}
_LABELS = ("subjects_", "regions_", "modules_", "coords_", "t_r_")
_OPTIONAL = ("cv_thresholds_", "cv_errors_", "p_values_", "q_values_", "bandwidth_")


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a fit, Curves or a Comparison to exactly `path`, whole or not at all.

    A fit holds its subjects' curves, so share the file only as you would the data. A callable rule
    is saved as its result, and a splitter as its splits.
    """
    kind = next((c.__name__ for c in type(result).__mro__ if c.__name__ in {*_RECORDS, *_FITS}), "")
    if not kind:
        raise InputError(f"save takes a fit, Curves or a Comparison; got {type(result)}.")
    if kind in _RECORDS:
        content = {field.name: getattr(result, field.name) for field in fields(result)}
    else:
        content = _fit_content(result)
    arrays: dict[str, Any] = {}
    header = {"format_version": FORMAT_VERSION, "fconn": fconn.__version__, "kind": kind}
    text = json.dumps({**header, "content": _pack(content, arrays)})
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    write_atomically({Path(path): buffer.getvalue()})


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
            content = _unpack(header["content"], arrays)
        if header["kind"] in _RECORDS:
            return _RECORDS[header["kind"]](**content)
        return _restore_fit(header["kind"], content)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is not a file written by fconn.save, or it is damaged.") from None


def _fit_content(fit: ThresholdedCovariance) -> dict[str, Any]:
    check_is_fitted(fit)
    parameters = fit.get_params(deep=False)
    if callable(fit.rule):
        parameters["rule"] = UNSAVED_RULE
    if not isinstance(fit.cv, int | np.integer | str):
        parameters["cv"] = fit._splits or 5
    if not isinstance(fit.random_state, int | np.integer):
        parameters["random_state"] = None
    return {
        "parameters": parameters,
        "attributes": {n: getattr(fit, n) for n in (*_LABELS, *_OPTIONAL) if hasattr(fit, n)},
        "sample": fit._sample.state(),
        "splits": fit._splits,
        "summaries": [summary._asdict() for summary in fit._summaries],
        "has_adaptive": fit._has_adaptive,
        "threshold": fit.threshold_,
        "factors": fit.covariance_._factors,
    }


def _restore_fit(kind: str, content: dict[str, Any]) -> ThresholdedCovariance:
    estimator, sample = _FITS[kind]
    fit = estimator(**content["parameters"])
    vars(fit).update({name: content["attributes"][name] for name in _LABELS})
    vars(fit).update({n: v for n, v in content["attributes"].items() if n in _OPTIONAL})
    fit._sample, fit._splits = sample(**content["sample"]), content["splits"]
    fit._summaries = [Summary(**summary) for summary in content["summaries"]]
    fit._has_adaptive, fit._remembered = content["has_adaptive"], {}
    return fit._set_estimate(content["threshold"], content["factors"])


def _pack(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON with containers tagged, so that no user's text can be mistaken for a tag."""
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "__array__"):
        name = f"a{len(arrays)}"
        arrays[name] = np.asarray(value)
        return {"array": name}
    if isinstance(value, dict):
        return {"dict": {key: _pack(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return {"tuple" if isinstance(value, tuple) else "list": [_pack(v, arrays) for v in value]}
    return value


def _unpack(value: Any, arrays: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return arrays[content]
    if tag == "dict":
        return {key: _unpack(item, arrays) for key, item in content.items()}
    return (tuple if tag == "tuple" else list)(_unpack(item, arrays) for item in content)
