"""The statistic of the coupling tests: how much a set of per-subject values follows the effect.

Let e_ic be subject i's residual under the null hypothesis in value c, with each value scaled to
unit size, h_i the subject's leverage, and x_1 ... x_q the effect's orthonormal columns, all from
weighted least squares (see `precision_roots`). Then

    T = sum_lc (sum_i x_il e_ic)^2 / sum_lc sum_i x_il^2 e_ic^2 / (1 - h_i).

The denominator is made anew for each permutation, so T has a mean near 1 under the null even when
groups differ in size and variance (Chung and Romano 2013, Annals of Statistics 41). With v residual
degrees of freedom, qT / v is near Beta(fq / 2, f(v - q) / 2), where f is the effective number of
values (Huynh and Feldt 1976, Journal of Educational Statistics 1). The evidence is -log of that
law's upper tail. The law only puts sets and edges on one scale: p-values come from permutations.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy import special

from fconn.coupling.measures import Measure
from fconn.coupling.tiles import chunks
from fconn.inference.designs import Design
from fconn.inference.linear_model import column_products

FEW_SUBJECTS = 24
KNOTS = 256
STEPS_PER_E_FOLD = 50  # f is rounded to 2%, so that edges share tables
MIN_PROBED_EDGES, LARGEST_WEIGHT = 20, 3
FLAT = 2e-5  # Values that vary by less than this vary by rounding.


@dataclass(frozen=True)
class Shuffles:
    """A design's permuted effects, with what T needs of them."""

    design: Design
    effects: np.ndarray  # (q, n, 1 + permutations)
    weights: np.ndarray  # (n, 1 + permutations): of squared residuals in the denominator
    centred_weights: np.ndarray  # the same, for values from which a mean curve was removed

    @classmethod
    def make(cls, design: Design, effects: np.ndarray) -> Self:
        """Subjects whose mean curve was estimated together are slightly dependent.

        Their products have covariances M_ab^2, with M the residual maker of the mean's model. That
        adds up where the contrast follows the groups, as the observed one does, and cancels in
        most shuffles; so each permutation's denominator is widened by its own amount.
        """
        squares = np.square(effects).sum(axis=0)
        columns = design.response_columns().astype(np.float32)
        leverage, products = np.square(columns).sum(axis=1), column_products(columns).T
        shared = sum(np.square(products @ effect).sum(axis=0) for effect in effects)
        own = np.maximum(np.square(1 - leverage) @ squares, 1e-9)
        widening = 1 + (shared - np.square(leverage) @ squares) / own
        if not design.one_group:
            squares *= design.nuisance.inflation[:, None].astype(np.float32)
        return cls(design, effects, squares, squares * widening)

    @property
    def count(self) -> int:
        return self.effects.shape[2]

    def evidence(self, values: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
        """From (n, rows, edges): (edges, 1 + permutations), and whether each edge varies at all."""
        residuals = _of_unit_size(self.design.null_residuals(values))
        rows = np.ascontiguousarray(residuals.transpose(2, 1, 0))
        statistic = self._numerator(rows)
        own = np.einsum("eci,eci->ei", rows, rows)
        spread = own @ (self.centred_weights if centred else self.weights)
        statistic /= np.maximum(spread, 1e-9, out=spread)
        freedom = self.design.null_freedom
        levels = np.rint(STEPS_PER_E_FOLD * np.log(_effective_count(rows, freedom))).astype(int)
        return _looked_up(statistic, levels, len(self.effects), freedom), own.any(axis=1)

    def _numerator(self, rows: np.ndarray) -> np.ndarray:
        n_edges, count, n = rows.shape
        if n <= min(FEW_SUBJECTS, 4 * count):  # Pairs of subjects are then the shorter way.
            first, second, products = self._pair_products
            return (rows.mT @ rows)[:, first, second] @ products
        statistic = np.zeros((n_edges, self.effects.shape[2]), dtype=np.float32)
        for some in chunks(n_edges, count * statistic.shape[1], max(500_000, 300 * n)):
            for effect in self.effects:
                sums = (rows[some].reshape(-1, n) @ effect).reshape(-1, count, effect.shape[1])
                statistic[some] += np.einsum("ecb,ecb->eb", sums, sums)
        return statistic

    @cached_property
    def _pair_products(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first, second = np.triu_indices(self.effects.shape[1])
        products = np.einsum("qab,qab->ab", self.effects[:, first], self.effects[:, second])
        products[first != second] *= 2
        return first, second, products


def precision_roots(design: Design, parts: list[tuple[Measure, np.ndarray]]) -> np.ndarray:
    """The root of each subject's weight, from their (n, rows, edges) values on a sample of edges.

    A short, noisy or unusual scan lies far from the others on most edges, and weighing it by the
    inverse of its mean squared residual makes the test more powerful. The groups play no part, so
    the permutations stay valid. Differences that chance explains are shrunk away.
    """
    squares = np.zeros(parts[0][1].shape[::2])
    for measure, values in parts:
        residuals = _of_unit_size(design.null_residuals(values[:, measure.tested[-1]]))
        squares += measure.share * np.square(residuals).mean(axis=1)
    if not design.one_group:
        squares *= design.nuisance.inflation[:, None]
    squares = squares[:, squares.any(axis=0)]
    if squares.shape[1] < MIN_PROBED_EDGES:
        return np.ones(len(squares))
    squares /= squares.mean()
    own = squares.mean(axis=1)
    chance = squares.var(axis=1).mean() / squares.shape[1]
    trust = max(1 - chance / max(own.var(), 1e-12), 0)
    return np.maximum(1 + trust * (own - 1), 1 / LARGEST_WEIGHT) ** -0.5


def _of_unit_size(residuals: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.einsum("ice,ice->ce", residuals, residuals) / len(residuals))
    residuals *= np.divide(1, size, out=np.zeros_like(size), where=size > FLAT)
    return residuals


def _effective_count(rows: np.ndarray, freedom: int) -> np.ndarray:
    scatter = (rows @ rows.mT).astype(float)
    total, squares = np.einsum("ecc->e", scatter) ** 2, np.einsum("ecd,ecd->e", scatter, scatter)
    count = ((freedom + 1) * total - 2 * squares) / np.maximum(freedom * squares - total, 1e-9)
    return np.clip(count, 1, rows.shape[1])


def _looked_up(statistic: np.ndarray, levels: np.ndarray, q: int, freedom: int) -> np.ndarray:
    """The evidence, interpolated between knots and extended in a straight line past the last."""
    distinct, which = np.unique(levels, return_inverse=True)
    tables = [_table(int(level), q, freedom) for level in distinct]
    scales, intercepts, slopes = (np.array(part, np.float32) for part in zip(*tables, strict=True))
    for some in chunks(len(statistic), statistic.shape[1], 50_000):
        position = statistic[some]
        position *= scales[which[some], None]
        knot = np.clip(position, 0, KNOTS - 1).astype(np.intp)
        knot += KNOTS * which[some, None]
        position *= slopes.take(knot)
        position += intercepts.take(knot)
    return statistic


@lru_cache(maxsize=4096)
def _table(level: int, q: int, freedom: int) -> tuple[float, np.ndarray, np.ndarray]:
    count = np.exp(level / STEPS_PER_E_FOLD)
    shape = count * q / 2, count * (freedom - q) / 2
    top = min(special.betainccinv(*shape, 1e-12), 0.95)
    evidence = -np.log(special.betaincc(*shape, np.linspace(0, top, KNOTS + 1)))
    slopes = np.diff(evidence)
    return KNOTS * q / (freedom * top), evidence[:-1] - slopes * np.arange(KNOTS), slopes
