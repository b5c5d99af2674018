"""A row for each test: all that a study needs to choose it, run it and file it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple

from fconn.errors import check_choice
from fconn.inference.contrast import contrast_test
from fconn.inference.coupling_tests import coupling_test, over_time_test
from fconn.inference.data import TestData
from fconn.inference.designs import Design
from fconn.inference.distance import lag_test, pearson_test, surface_test
from fconn.inference.findings import CouplingComparison
from fconn.inference.pattern.result import PatternComparison
from fconn.inference.pattern.run import pattern_test
from fconn.inference.permutations import Permutations
from fconn.inference.regions.result import RegionComparison
from fconn.inference.regions.run import regional_test
from fconn.inference.result import Comparison


class Cost(NamedTuple):
    edge_seconds: float  # of one core, for one permutation of one edge, beside the products
    values_per_edge: int | None  # for each scan; None is one for every other scan


@dataclass(frozen=True)
class Test:
    name: str
    label: str
    run: Callable[[TestData, Design, Permutations], Any]
    cost: Cost
    result: type = Comparison
    asks: Literal["comparison", "contrast", "course"] = "comparison"  # which needs a label or score
    whole_scans: bool = True  # It reads every volume, unsmoothed, and not the networks' curves.
    same_length: bool = False  # of all scans
    removes_events: bool = False

    __test__: ClassVar[bool] = False

    @property
    def folder(self) -> str:
        """In a study's results, unless the test is of the networks' own kind."""
        return f"comparison-{self.name}"


_Edges = partial(Test, result=CouplingComparison, removes_events=True)
_Wider = partial(Test, removes_events=True)
_OfNetworks = partial(Test, whole_scans=False)

# In order of precedence: the first test of edges that a study runs is its primary test.
_ROWS = [
    _Edges("conditions", "condition contrast", contrast_test, Cost(30e-9, 1), asks="contrast"),
    _Edges("coupling", "coupling test", coupling_test, Cost(70e-9, 32)),
    _Wider("pattern", "pattern test", pattern_test, Cost(1e-9, 1), PatternComparison),
    _Wider("regions", "regional test", regional_test, Cost(8e-9, 2), RegionComparison),
    _OfNetworks("lag", "lag test", lag_test, Cost(20e-9, 11)),
    _OfNetworks("surface", "surface test", surface_test, Cost(20e-9, None), same_length=True),
    Test("pearson", "Pearson test", pearson_test, Cost(10e-9, 1)),
    _Edges("time", "test of change over time", over_time_test, Cost(40e-9, 22), asks="course"),
]
TESTS = {test.name: test for test in _ROWS}


def comparison(estimator: object) -> Test:
    """The test that a user names to compare groups."""
    check_choice("estimator", estimator, [t.name for t in TESTS.values() if t.asks == "comparison"])
    return TESTS[str(estimator)]
