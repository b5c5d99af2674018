"""Which edges a comparison found, as its figures, tables and sentences all count them."""

import numpy as np

from fconn.inference.registry import TESTS
from fconn.inference.result import Comparison


def name_of(test: Comparison) -> str:
    return TESTS[test.estimator].label if test.estimator in TESTS else f"{test.estimator} test"


def passes(test: Comparison, alpha: float) -> np.ndarray:
    """p x p: significant by the false discovery rate or by family-wise error."""
    return (test.q_edges <= alpha) | (test.p_fwe <= alpha)


def significant(test: Comparison, alpha: float, components: bool = False) -> np.ndarray:
    """(edges, 2), clearest first: the significant ones, or those of significant components."""
    pairs = np.argwhere(np.triu(test.p_nbs <= alpha if components else passes(test, alpha), 1))
    return pairs[np.argsort(-test.statistic[tuple(pairs.T)], kind="stable")]


def leading(test: Comparison, alpha: float, count: int) -> np.ndarray:
    """(count, 2): the significant edges, and then the others, each by their evidence."""
    j, k = test.pairs().T
    order = np.lexsort((-test.statistic[j, k], ~passes(test, alpha)[j, k]))[:count]
    return np.column_stack([j[order], k[order]])


def looks(test: Comparison, pairs: np.ndarray) -> np.ndarray:
    """Twice each edge's measure code, plus 1 if it is lower. Which end leads makes no new look."""
    ends = tuple(pairs.T)
    codes = test.measure_codes[ends].astype(int)
    directed = np.array([measure.directed for measure in test.measures])[codes]
    return 2 * codes + ((test.estimates[ends] < 0) & ~directed)


def doubtful_codes(test: Comparison, alpha: float) -> list[int]:
    """Measures with no more edges than FDR lets through falsely, none firm in their own test."""
    pairs = significant(test, alpha)
    found = test.measure_codes[tuple(pairs.T)]
    return [
        code
        for code, part in enumerate(test.by_measure)
        if 0 < np.sum(found == code) <= alpha * len(found)
        and part.p_fwe[tuple(pairs[found == code].T)].min() > alpha
    ]


def detectable(test: Comparison) -> float:
    """The effect that a typical edge needs for 80% power, or 0 if that is not known."""
    size = getattr(test, "detectable", 0.0)
    return size if np.isfinite(size) else 0.0
