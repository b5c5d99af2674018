"""Signed estimates with 95% intervals, from per-subject readings.

An estimate is a weighted sum w'y of the whitened readings. Its variance is the sum over independent
units g of k_g (w_g'r_g)^2, with r the full model's residuals and k_g such that it is unbiased. For
lone scans that is HC2 (MacKinnon and White 1985, Journal of Econometrics 29), so groups may differ
in variance. The test uses the same weights and the same variance.
"""

from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from fconn.coupling.measures.base import Readings, fisher_slope
from fconn.inference.designs import Design
from fconn.inference.linear_model import LinearModel

ALPHA = 0.05


class Field(NamedTuple):
    """The difference between two levels at every look; for one group, the mean."""

    levels: np.ndarray  # (levels, looks, edges)
    earlier: np.ndarray  # (edges,): the level that is subtracted
    later: np.ndarray
    difference: np.ndarray  # (looks, edges)
    error: np.ndarray  # (looks, edges)
    length: np.ndarray  # (edges,): the summed angles between neighbouring looks' residuals

    @property
    def t(self) -> np.ndarray:
        return self.difference / np.where(self.error > 0, self.error, np.inf)


class Estimates(NamedTuple):
    """One entry per edge, at the look with the strongest difference."""

    levels: np.ndarray  # (edges, levels)
    larger: np.ndarray
    smaller: np.ndarray
    effect: np.ndarray  # on the scale that is tested
    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    error: np.ndarray
    length: np.ndarray
    look: np.ndarray


class Intervals:
    """A design's weights and degrees of freedom. `whitened` and `grand` weigh whitened values."""

    def __init__(self, design: Design) -> None:
        self.design = design
        points = np.vstack([design.level_points, np.eye(1, design.level_points.shape[1])])
        whitened = design.weights_at(points, whitened=True)
        self.whitened, self.grand = whitened[:, :-1], whitened[:, -1]
        self.weights = design.weights_at(points[:-1]).astype(np.float32)
        self.pairs = list(combinations(range(len(design.levels)), 2))
        self.n_contrasts = max(len(self.pairs), 1)  # One group has only its mean.
        self.full, self.across_people = design.full(design.blocks), design.full(design.sites)
        contrasts = [self.whitened[:, b] - self.whitened[:, a] for a, b in self.pairs]
        tested = np.transpose(contrasts) if contrasts else self.whitened
        self.freedom = float(self._freedom(tested, self.full).min())
        self._level_freedom = self._freedom(self.whitened, self.across_people)

    def _factors(self, weights: np.ndarray, model: LinearModel) -> tuple[np.ndarray, np.ndarray]:
        """(units, m) twice: |w_g|^2, and k_g."""
        size = self.design.unit_sums(np.square(weights))
        return size, self.design.unbiasing(size, self.design.explained(weights, model))

    def _freedom(self, weights: np.ndarray, model: LinearModel) -> np.ndarray:
        """Satterthwaite's rule, for a variance that rests mostly on a few units."""
        size, factor = self._factors(weights, model)
        spread = np.maximum(np.sum(factor * np.square(size), axis=0), 1e-300)
        return np.clip(np.square(size.sum(axis=0)) / spread, 1, len(size))

    def field(self, readings: Readings) -> Field:
        """Of more than two levels, the two furthest apart are compared."""
        levels = self._means(readings)
        edges = np.arange(levels.shape[2])
        widest = levels[:, np.ptp(levels, axis=0).argmax(axis=0), edges]
        order = np.argsort(widest, axis=0, kind="stable")
        earlier, later = np.sort(order[[0, -1]], axis=0)
        chosen, which = np.unique([earlier, later], axis=1, return_inverse=True)
        weights, difference = self.whitened[:, chosen[1]], levels[later, :, edges].T
        if self.pairs:
            weights = weights - self.whitened[:, chosen[0]]
            difference = difference - levels[earlier, :, edges].T
        covariance = self._covariance(readings.terms, weights, self.full, which.ravel())
        mixed = readings.looks @ covariance
        error = np.sqrt(np.einsum("elc,lc->le", mixed, readings.looks).clip(0))
        alike = np.einsum("elc,lc->le", mixed[:, 1:], readings.looks[:-1])
        alike /= np.maximum(error[1:] * error[:-1], 1e-20)
        length = np.arccos(np.clip(alike, -1, 1)).sum(axis=0)
        return Field(levels, earlier, later, difference, error.astype("f"), length.astype("f"))

    def bands(self, readings: Readings) -> tuple[np.ndarray, np.ndarray]:
        """Each level's mean and its pointwise interval's half-width: (edges, levels, looks)."""
        terms, looks = readings
        covariances = [
            self._covariance(terms, w[:, None], self.across_people) for w in self.whitened.T
        ]
        errors = np.sqrt(np.einsum("aelc,lc->ale", looks @ np.array(covariances), looks).clip(0))
        margins = errors * stats.t.isf(ALPHA / 2, self._level_freedom)[:, None, None]
        means = self._means(readings)
        return means.transpose(2, 0, 1), margins.astype(np.float32).transpose(2, 0, 1)

    def _means(self, readings: Readings) -> np.ndarray:
        """(levels, looks, edges)."""
        return readings.looks @ (np.ascontiguousarray(readings.terms.T) @ self.weights).T

    def _covariance(
        self, values: np.ndarray, weights: np.ndarray, model: LinearModel, which: Any = slice(None)
    ) -> np.ndarray:
        """(edges, terms, terms): of the weighted sums of (n, terms, edges) values."""
        parts = np.ascontiguousarray(self.terms(np.asfortranarray(values), weights, model, which).T)
        return (parts @ parts.mT).astype(float)

    def terms(
        self, values: np.ndarray, weights: np.ndarray, model: LinearModel, which: Any = slice(None)
    ) -> np.ndarray:
        """(units, terms, edges): independent terms whose squares add up to the variance.

        The whitened `weights` are (n, 1) or (n, edges), or `which` names a column for each edge.
        """
        design = self.design
        scaled = weights * np.sqrt(self._factors(weights, model)[1])[design.units]
        terms = model.residuals(design.whiten(values))
        terms *= np.asfortranarray(scaled.astype(np.float32)[:, None, which])
        return design.unit_sums(terms)

    def estimates(self, readings: Readings, fisher: bool) -> Estimates:
        """The interval's end nearer to 0 allows for the choice of the look and of the levels."""
        field, edges = self.field(readings), np.arange(readings.terms.shape[2])
        look = np.abs(field.t).argmax(axis=0)
        effect, error = field.difference[look, edges], field.error[look, edges]
        near = critical_value(ALPHA / self.n_contrasts, field.length, self.freedom)
        far = critical_value(ALPHA, np.zeros(1), self.freedom)
        low = effect - error * np.where(effect > 0, near, far)
        high = effect + error * np.where(effect > 0, far, near)
        levels, shown = field.levels[:, look, edges], [effect, low, high]
        if fisher and self.design.relative:  # Changes in z become changes in r at the mean level.
            slope = fisher_slope(np.tanh(self.grand @ self.design.whiten(readings.terms[:, 0])))
            shown, levels = [slope * z for z in shown], (slope * levels).astype(np.float32)
        elif fisher:
            middle = (levels[field.earlier, edges] + levels[field.later, edges]) / 2
            shown = [np.tanh(middle + z / 2) - np.tanh(middle - z / 2) for z in shown]
            levels = np.tanh(levels)
        larger = np.where(effect > 0, field.later, field.earlier).astype(np.int8)
        smaller = np.where(effect > 0, field.earlier, field.later).astype(np.int8)
        estimate, low, high = np.array(shown, np.float32)
        return Estimates(
            levels.T, larger, smaller, effect, estimate, low, high, error, field.length, look
        )


def critical_value(alpha: float, length: np.ndarray, freedom: float) -> np.ndarray:
    """What the largest |t| along a path of this length exceeds with probability `alpha` at most.

    The bound is the tail at one point plus the expected number of crossings (Worsley 1982,
    Biometrika 69): 2 P(t > c) + length / pi * (1 + c^2 / v)^(-(v - 1) / 2).
    """
    return np.interp(length, *_critical_values(alpha, freedom))


@lru_cache(maxsize=64)
def _critical_values(alpha: float, freedom: float) -> tuple[np.ndarray, np.ndarray]:
    tails = alpha * np.logspace(0, -7, 150)
    values = stats.t.isf(tails / 2, freedom)
    crossings = (1 + np.square(values) / freedom) ** (-(freedom - 1) / 2) / np.pi
    return (alpha - tails) / crossings, values
