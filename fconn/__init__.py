"""Brain connectivity from sparse covariance functions."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `fconn --help` does not wait for NumPy and nilearn.
_HOMES = {
    "Atlas": "atlas",
    "Curves": "curves",
    "FconnWarning": "errors",
    "InputError": "errors",
    "LagSparseCovariance": "covariance.estimators",
    "SmoothedSparseCovariance": "covariance.estimators",
    "SparseCovariance": "covariance.estimators",
    "assign_groups": "io.cohort.participants",
    "compare_groups": "inference.compare",
    "edge_stability": "inference.stability",
    "extract_curves": "extraction.extract",
    "load": "io.store.archive",
    "load_atlas": "io.atlas.loading",
    "pearson": "covariance.lag",
    "read_curves": "io.cohort.signals",
    "read_participants": "io.cohort.participants",
    "save": "io.store.archive",
    "smooth_curves": "covariance.smoothed.presmoothing",
}
_MODULES = ("decomposition", "network", "plotting", "simulation")
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"fconn.{name}")
    if name in _HOMES:
        return getattr(import_module(f"fconn.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'fconn' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
