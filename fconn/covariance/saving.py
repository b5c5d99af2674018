"""A fit as plain numbers, texts and arrays, and back again. The archive writes them to disk."""

import math
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from fconn.covariance import estimators
from fconn.covariance.base import SELECTION_RESULTS, ThresholdedCovariance
from fconn.covariance.dense import DenseSample
from fconn.covariance.precision import PrecisionSample
from fconn.covariance.profiles import LagSample
from fconn.covariance.sample import Summary
from fconn.covariance.shrunk import ShrunkSample
from fconn.covariance.smoothed.sample import SmoothedSample
from fconn.covariance.work_split import mirror

UNSAVED_RULE = "a callable that was not saved"
FITS: dict[str, tuple[Any, Any]] = {
    "SparseCovariance": (estimators.SparseCovariance, DenseSample),
    "SmoothedSparseCovariance": (estimators.SmoothedSparseCovariance, SmoothedSample),
    "LagSparseCovariance": (estimators.LagSparseCovariance, LagSample),
    "ShrunkSparseCovariance": (estimators.ShrunkSparseCovariance, ShrunkSample),
    "SparsePrecision": (estimators.SparsePrecision, PrecisionSample),
}
_LABELS = ("subjects_", "regions_", "modules_", "coords_", "t_r_")
_OPTIONAL = (*SELECTION_RESULTS, "bandwidth_", "n_components_")


def fit_content(fit: ThresholdedCovariance) -> dict[str, Any]:
    """All that `restore_fit` needs. A callable rule is kept as its result, a splitter as splits."""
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
        "summaries": [_pack_summary(summary) for summary in fit._summaries],
        "has_adaptive": fit._has_adaptive,
        "threshold": fit.threshold_,
        "factors": _triangle(fit.covariance_._factors),
    }


def restore_fit(kind: str, content: dict[str, Any]) -> ThresholdedCovariance:
    """The fit of class `kind`, a key of `FITS`, from its content in any format so far."""
    estimator, sample = FITS[kind]
    fit = estimator(**content["parameters"])
    vars(fit).update({name: content["attributes"][name] for name in _LABELS})
    vars(fit).update({n: v for n, v in content["attributes"].items() if n in _OPTIONAL})
    fit._sample, fit._splits = sample(**content["sample"]), content["splits"]
    fit._summaries = [_unpack_summary(summary) for summary in content["summaries"]]
    fit._has_adaptive, fit._remembered = content["has_adaptive"], {}
    return fit._set_estimate(content["threshold"], _square(content["factors"]))


def _pack_summary(summary: Summary) -> dict[str, Any]:
    """Half of each symmetric matrix, and none that is all zeros or follows from another."""
    matrices = summary._asdict()
    total = float(np.sum(matrices.pop("test_squares")))
    if np.array_equal(summary.universal, np.sqrt(summary.squares)):
        del matrices["universal"]
    packed = {name: _triangle(m) for name, m in matrices.items() if name == "squares" or m.any()}
    return {**packed, "test_squares": total}


def _unpack_summary(packed: dict[str, Any]) -> Summary:
    matrices = {name: _square(value) for name, value in packed.items() if name != "test_squares"}
    zeros = np.zeros_like(matrices["squares"])
    implied = {"adaptive": zeros, "inner": zeros, "universal": np.sqrt(matrices["squares"])}
    return Summary(**(implied | matrices), test_squares=np.sum(packed["test_squares"]))


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return matrix[~np.tri(len(matrix), k=-1, dtype=bool)]


def _square(stored: np.ndarray) -> np.ndarray:
    if stored.ndim == 2:  # Format 1 kept whole matrices.
        return stored
    size = math.isqrt(2 * len(stored))
    matrix = np.zeros((size, size))
    matrix[~np.tri(size, k=-1, dtype=bool)] = stored
    return mirror(matrix)
