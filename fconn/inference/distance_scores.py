"""The statistic of the surface, lag and Pearson tests, for a batch of edges.

Each subject contributes a function to an edge, and K[a, b] is the inner product of two subjects'
functions. Let C be K cleared of the nuisance model without reading its diagonal, which for an
intercept alone is the U-centring of Szekely and Rizzo (2014, Annals of Statistics 42). With x_1 ...
x_q the effect's orthonormal columns and s_a = sum_b C[a, b]^2, the statistic is

    sum_l x_l' C x_l / sqrt(2 sum_lm (sum_a s_a x_la x_ma)^2 / sum_a s_a).

The numerator estimates the squared effect without bias. The denominator estimates its standard
deviation anew for each permutation, which keeps the test valid when groups differ in size and in
variance (Chung and Romano 2013, Annals of Statistics 41), and puts all edges on one scale.
"""

from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np

PAIRS_AT_ONCE = 2048
PERMUTATIONS_AT_ONCE = 1024


class Forms(NamedTuple):
    """What a test gives for a batch of edges."""

    quadratic: np.ndarray  # (edges, 1 + permutations): the numerator
    spreads: np.ndarray  # (edges, n): s, or 0 where it is all rounding
    levels: np.ndarray  # (edges, levels, levels) inner products, or (edges, levels) means


def studentize(forms: Forms, effects: np.ndarray, inflation: np.ndarray | None) -> np.ndarray:
    """The statistic, written over the numerators."""
    total = forms.spreads.sum(axis=1, keepdims=True)
    spreads = (forms.spreads / np.sqrt(np.where(total > 0, total, 1))).astype(np.float32)
    if len(effects) == 1:
        deviation = (spreads * np.float32(2**0.5)) @ np.square(effects[0])
    else:
        deviation = np.zeros_like(forms.quadratic)
        for a, b in combinations_with_replacement(range(len(effects)), 2):
            deviation += (2 if a == b else 4) * np.square(spreads @ (effects[a] * effects[b]))
        np.sqrt(deviation, out=deviation)
    if inflation is not None:
        deviation *= inflation
    if not deviation.all():
        deviation[deviation == 0] = np.inf
    return np.divide(forms.quadratic, deviation, out=deviation)


def add_quadratic_forms(
    scores: np.ndarray, triangles: np.ndarray, effects: np.ndarray, n_rows: int
) -> None:
    """Add to x'Cx the terms of C's first rows: their part above the diagonal times 2 x_a x_b."""
    n, n_permutations = effects.shape[1:]
    starts = np.r_[0, np.cumsum(np.arange(n - 1, 0, -1))][: n_rows + 1]
    tops = np.searchsorted(starts, range(0, starts[-1], PAIRS_AT_ONCE))
    for first in range(0, n_permutations, PERMUTATIONS_AT_ONCE):
        some = slice(first, first + PERMUTATIONS_AT_ONCE)
        x = np.ascontiguousarray(effects[:, :, some])
        doubled = 2 * x[:, :n_rows]
        products = np.empty((PAIRS_AT_ONCE + n, x.shape[2]), dtype=np.float32)
        for top, bottom in pairwise(np.unique(np.r_[tops, n_rows])):
            for a in range(top, bottom):
                rows = products[starts[a] - starts[top] : starts[a + 1] - starts[top]]
                np.multiply(doubled[0, a], x[0, a + 1 :], out=rows)
                for twice, column in zip(doubled[1:], x[1:], strict=True):
                    rows += twice[a] * column[a + 1 :]
            part = triangles[:, starts[top] : starts[bottom]]
            scores[:, some] += part @ products[: part.shape[1]]
