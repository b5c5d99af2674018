"""The names that get a page each."""

import inspect
from functools import cache

import fconn

# The classes that functions return, whether or not they are exported.
RETURNED = (
    "fconn.Results",
    "fconn.CouplingComparison",
    "fconn.simulation.Simulation",
    "fconn.inference.result.Comparison",
    "fconn.inference.pattern.result.PatternComparison",
    "fconn.inference.regions.result.RegionComparison",
    "fconn.coupling.intersubject.Intersubject",
    "fconn.covariance.function.CovarianceFunction",
    "fconn.decomposition.PrincipalComponents",
    "fconn.decomposition.FactorModel",
    "fconn.decomposition.Segmentation",
)


@cache
def sections():
    """Each heading of the reference, with its names in full."""
    modules = [name for name in fconn.__all__ if inspect.ismodule(getattr(fconn, name))]
    found = {"fconn": [f"fconn.{name}" for name in fconn.__all__ if name not in modules]}
    for module in modules:
        names = getattr(fconn, module).__all__
        found[f"fconn.{module}"] = [f"fconn.{module}.{name}" for name in names]
    public = {name for names in found.values() for name in names}
    return found | {"Other results": [name for name in RETURNED if name not in public]}


@cache
def full_names():
    return {name.rpartition(".")[2]: name for names in sections().values() for name in names}
