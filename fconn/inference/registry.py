"""A row for each test: all that a study needs to choose it, refuse it, run it and file it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

from fconn.errors import InputError, check_choice
from fconn.inference.contrast import check_contrast, contrast_test
from fconn.inference.coupling_tests import coupling_test, over_time_test
from fconn.inference.data import TestData
from fconn.inference.designs import Design
from fconn.inference.distance import check_lag, check_surface, lag_test, pearson_test, surface_test
from fconn.inference.findings import CouplingComparison
from fconn.inference.pattern.result import PatternComparison
from fconn.inference.pattern.run import check_pattern, pattern_test
from fconn.inference.permutations import Permutations
from fconn.inference.regions.result import RegionComparison
from fconn.inference.regions.run import regional_test
from fconn.inference.result import Comparison
from fconn.inference.surface_edges import surface_bytes


class Cost(NamedTuple):
    edge_seconds: float  # of one core, for one permutation of one edge, beside the products
    values_per_edge: int | None  # for each scan; None is one for every other scan
    n_bytes: Callable[[tuple[int, ...], int], float] | None = None  # from the shape and the workers


@dataclass(frozen=True)
class Test:
    name: str
    label: str
    run: Callable[[TestData, Design, Permutations], Any]
    cost: Cost
    result: type = CouplingComparison
    check: Callable[[TestData, Design], object] | None = None  # `run`'s refusals, without its work
    asks: Literal["comparison", "contrast", "course"] = "comparison"  # which needs a label or score
    networks: tuple[str, ...] = ()  # the estimators whose own test it is; it reads their curves
    same_length: bool = False  # of all scans
    removes_events: bool = True
    for_contrasts: str = ""  # the test that asks the same of a contrast, if any does
    is_doubted: bool = False  # The checks of motion, sites and size can judge what it finds.

    __test__: ClassVar[bool] = False

    @property
    def folder(self) -> str:
        """In a study's results, unless the test is of the networks' own kind."""
        return f"comparison-{self.name}"

    @property
    def is_of_edges(self) -> bool:
        return issubclass(self.result, Comparison)

    @property
    def is_followed(self) -> bool:
        """Whether the tests of regions and of the whole network ask its question too."""
        return self.is_of_edges and bool(self.for_contrasts)

    @property
    def whole_scans(self) -> bool:
        """Whether it reads every volume, unsmoothed."""
        return not self.networks


# In order of precedence: the first test of edges that a study runs is its primary test.
_ROWS = [
    Test(
        "conditions",
        "condition contrast",
        contrast_test,
        Cost(30e-9, 1),
        check=check_contrast,
        asks="contrast",
        for_contrasts="conditions",
        is_doubted=True,
    ),
    Test(
        "coupling",
        "coupling test",
        coupling_test,
        Cost(70e-9, 32),
        for_contrasts="conditions",
        is_doubted=True,
    ),
    Test(
        "pattern",
        "pattern test",
        pattern_test,
        Cost(1e-9, 1),
        PatternComparison,
        check_pattern,
        for_contrasts="pattern",
    ),
    Test(
        "regions",
        "regional test",
        regional_test,
        Cost(8e-9, 2),
        RegionComparison,
        for_contrasts="regions",
    ),
    Test(
        "lag",
        "lag test",
        lag_test,
        Cost(20e-9, 11),
        Comparison,
        check_lag,
        networks=("lag",),
        removes_events=False,
    ),
    Test(
        "surface",
        "surface test",
        surface_test,
        Cost(20e-9, None, surface_bytes),
        Comparison,
        check_surface,
        networks=("surface", "smoothed", "shrunk", "precision"),
        same_length=True,
        removes_events=False,
    ),
    Test("pearson", "Pearson test", pearson_test, Cost(10e-9, 1), Comparison, removes_events=False),
    Test(
        "time",
        "test of change over time",
        over_time_test,
        Cost(40e-9, 22),
        asks="course",
        is_doubted=True,
    ),
]
TESTS = {test.name: test for test in _ROWS}


def comparison(estimator: object, has_events: bool, of_model: bool = False) -> Test:
    """The test that a user names to compare groups, or to test a term of a model."""
    tests = [test for test in TESTS.values() if test.asks == "comparison"]
    check_choice("estimator", estimator, [t.name for t in tests if t.whole_scans or not of_model])
    test = TESTS[str(estimator)]
    if has_events and not test.removes_events:
        raise InputError(f'The {test.label} cannot remove events: use estimator="coupling".')
    return test
