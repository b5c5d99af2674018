"""How long a study's steps take on one core. This is rough: machines differ severalfold."""

import math

from fconn.curves import Curves
from fconn.inference.data import TestData
from fconn.inference.registry import Test
from fconn.resources import FLOPS_PER_CORE
from fconn.study.options import StudyOptions

VALUE_SECONDS = 1e-7  # to make and summarise one value of one subject and edge
USUAL_GRID = 300  # Longer scans are oversampled, and their surfaces are estimated on fewer points.


def of_test(test: Test, data: TestData, permutations: int) -> float:
    n, _, p = data.curves.values.shape
    n_edges = (p * (p - 1) if data.edges is None else int(data.edges.sum())) / 2
    values = test.cost.values_per_edge
    products = n * n if values is None else 2 * n * values
    each = test.cost.edge_seconds + products / FLOPS_PER_CORE
    return n_edges * (each * permutations + n * (values or 0) * VALUE_SECONDS)


def of_fits(curves: Curves, options: StudyOptions) -> float:
    """One fit of every group."""
    n, n_times, p = curves.values.shape
    cells = 2 * options.max_lag + 1 if options.estimator == "lag" else min(n_times, USUAL_GRID)
    return 10.0 * n * p * p * n_times * cells / FLOPS_PER_CORE


def of_refits(curves: Curves, options: StudyOptions) -> float:
    """Smoothed surfaces need fewer points."""
    return of_fits(curves, options) * (3 if options.estimator == "lag" else 0.5)


def duration(seconds: float) -> str:
    if seconds < 60:
        return f"{10 * math.ceil(seconds / 10)} seconds"
    hours = seconds / 3600
    return f"{math.ceil(seconds / 60)} minutes" if hours < 2 else f"{hours:,.0f} hours"
