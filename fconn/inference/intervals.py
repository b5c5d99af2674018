"""Signed estimates with 95% intervals, from per-subject readings.

An estimate is a weighted sum w'y of the subjects' readings. Its variance is the sum of
w_i^2 e_i^2 / (1 - h_i), with e the full model's residuals and h its leverages (HC2; MacKinnon and
White 1985, Journal of Econometrics 29), so groups may differ in variance.
"""

from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import stats

from fconn.coupling.measures.base import Readings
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
    """A design's weights and degrees of freedom."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.weights = design.level_weights(design.blocks).astype(np.float32)
        self.pairs = list(combinations(range(len(design.levels)), 2))
        contrasts = [self.weights[:, b] - self.weights[:, a] for a, b in self.pairs]
        n, q = design.effect.shape
        # Satterthwaite's rule, for a variance that rests mostly on the smaller group.
        share = min(
            np.square(w @ w) / np.sum(w**4) / n
            for w in np.array(contrasts or self.weights.T, float)
        )
        self.freedom = max(float(share * (design.null_freedom - q)), 2.0)
        self.across_people = LinearModel(
            np.hstack([design.effect, design.covariates]), design.sites
        )

    def field(self, readings: Readings) -> Field:
        """Of more than two levels, the two furthest apart are compared."""
        levels = self._means(readings)
        edges = np.arange(levels.shape[2])
        widest = levels[:, np.ptp(levels, axis=0).argmax(axis=0), edges]
        order = np.argsort(widest, axis=0, kind="stable")
        earlier, later = np.sort(order[[0, -1]], axis=0)
        weights, difference = self.weights[:, later], levels[later, :, edges].T
        if not self.design.one_group:
            weights = weights - self.weights[:, earlier]
            difference = difference - levels[earlier, :, edges].T
        covariance = self._covariance(readings.terms, weights[:, None], self.design.full)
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
            self._covariance(terms, w[:, None, None], self.across_people) for w in self.weights.T
        ]
        errors = np.sqrt(np.einsum("aelc,lc->ale", looks @ np.array(covariances), looks).clip(0))
        counts = np.square(np.square(self.weights).sum(axis=0)) / (self.weights**4).sum(axis=0)
        freedom = np.clip(counts - 1, 2, self.freedom if self.design.one_group else None)
        margins = errors * stats.t.isf(ALPHA / 2, freedom)[:, None, None]
        means = self._means(readings)
        return means.transpose(2, 0, 1), margins.astype(np.float32).transpose(2, 0, 1)

    def _means(self, readings: Readings) -> np.ndarray:
        """(levels, looks, edges)."""
        return readings.looks @ (np.ascontiguousarray(readings.terms.T) @ self.weights).T

    def _covariance(
        self, values: np.ndarray, weights: np.ndarray, model: LinearModel
    ) -> np.ndarray:
        """(edges, terms, terms): of the weighted sums of (n, terms, edges) values."""
        parts = self._terms(np.asfortranarray(values), weights, model).T
        parts = np.ascontiguousarray(parts)
        return (parts @ parts.mT).astype(float)

    def _terms(self, readings: np.ndarray, weights: np.ndarray, model: LinearModel) -> np.ndarray:
        """Independent terms whose squares add up to the variance."""
        design = self.design
        if design.one_group:
            terms = design.null_residuals(readings - readings.mean(axis=0)) * weights
            if design.related.any():
                terms = design.nuisance.members @ terms.reshape(len(terms), -1)
            scale = np.float32(np.sqrt(len(terms) / (design.null_freedom - 1)))
            return terms.reshape(-1, *readings.shape[1:]) * scale
        terms = model.residuals(readings)
        scale = np.sqrt(model.inflation, dtype=np.float32)[:, None, None]
        terms *= np.multiply(weights, scale, order="F")
        return terms

    def estimates(self, readings: Readings, fisher: bool) -> Estimates:
        """The interval's end nearer to 0 allows for the choice of the look and of the levels."""
        field, edges = self.field(readings), np.arange(readings.terms.shape[2])
        look = np.abs(field.t).argmax(axis=0)
        effect, error = field.difference[look, edges], field.error[look, edges]
        near = critical_value(ALPHA / max(len(self.pairs), 1), field.length, self.freedom)
        far = critical_value(ALPHA, np.zeros(1), self.freedom)
        low = effect - error * np.where(effect > 0, near, far)
        high = effect + error * np.where(effect > 0, far, near)
        levels, shown = field.levels[:, look, edges], [effect, low, high]
        if fisher:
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
