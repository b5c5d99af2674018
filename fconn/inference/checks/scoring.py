"""A finding as one score per scan, from a pattern that was chosen on other people.

Edges that were chosen for differing between some subjects differ between those subjects by chance
too. So no check judges a pattern on the scans that chose it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from fconn.coupling.wording import Wording
from fconn.inference.designs import Design
from fconn.inference.linear_model import LinearModel, span
from fconn.resources import chunks

FOLDS, MIN_CHOSEN = 10, 3
ALPHA = 0.05


class Slope(NamedTuple):
    estimate: float
    error: float
    freedom: float

    @property
    def p(self) -> float:
        """For a slope above 0: half of the two-sided p-value."""
        return float(stats.t.sf(self.estimate / max(self.error, 1e-300), self.freedom))

    @property
    def holds(self) -> bool:
        return self.p <= ALPHA / 2

    def cells(self, suffix: str = "") -> dict[str, float]:
        margin = self.error * stats.t.isf(ALPHA / 2, self.freedom)
        ends = {"estimate": 0, "ci_low": -margin, "ci_high": margin}
        return {name + suffix: float(self.estimate + shift) for name, shift in ends.items()}


def slope(x: np.ndarray, y: np.ndarray, design: Design) -> Slope:
    """Of y on x, both cleared of the nuisance; scans with an x of 0 take no part.

    Its variance is summed over the independent units, each allowing for its own leverage.
    """
    squares, products = (np.bincount(design.units, x * other) for other in (x, y))
    total, count = squares.sum(), np.count_nonzero(squares)
    if count < 2 or squares.max() > total * (1 - 1e-6):
        return Slope(np.nan, np.nan, 1.0)
    estimate = products.sum() / total
    variance = np.sum(np.square(products - estimate * squares) / (1 - squares / total)) / total**2
    spent = (design.covariates.shape[1] + design.sites.max() + 1) / len(squares)
    freedom = max(total**2 / (squares @ squares) - 1, 1.0)
    return Slope(estimate, np.sqrt(variance / max(1 - spent, 0.25)), freedom)


def cleared(
    design: Design, values: np.ndarray, rows: np.ndarray, extra: np.ndarray | None = None
) -> np.ndarray:
    """`values` less their fit on the nuisance and `extra` in a mask of rows, and 0 elsewhere."""
    columns = np.empty((rows.sum(), 0)) if extra is None else extra[rows]
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0) / np.sqrt(len(columns)), 1e-300)
    result, own = np.zeros(values.shape), values[rows].astype(float)
    if design.one_group:
        basis = span(columns)
        result[rows] = own - basis @ (basis.T @ own)
    elif rows.any():
        blocks = pd.factorize(design.blocks[rows])[0]
        model = LinearModel(np.hstack([design.covariates[rows], columns]), blocks)
        result[rows] = model.residuals(own)
    return np.where(np.abs(result) > 1e-6 * np.abs(values).max(axis=0), result, 0)


def dealt(design: Design, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each scan's fold. Units stay whole, and folds are alike in their sites and effects."""
    sizes = np.bincount(design.units)
    keys = design.effect @ np.arange(1, 1 + design.effect.shape[1]), design.sites
    means = [(np.bincount(design.units, key) / sizes).round(9) for key in keys]
    order = np.lexsort([rng.random(len(sizes)), *means])
    hands = rng.random((-(-len(sizes) // count), count)).argsort(axis=1).ravel()
    return hands[np.argsort(order)][design.units]


class Choice(NamedTuple):
    """The pattern of the strongest edges or regions among some scans."""

    x: np.ndarray  # (n,): the effect, or the contrast of its levels that differs most
    columns: np.ndarray  # (m,): the strongest first
    shapes: np.ndarray  # (rows, m): each one's difference, of unit size
    weights: np.ndarray  # (m,), which add up to 1

    def readings(self, values: np.ndarray) -> np.ndarray:
        """(n, m): positive in the direction that was found."""
        return np.einsum("irm,rm->im", values[:, :, self.columns], self.shapes)


class HeldOut(NamedTuple):
    x: np.ndarray  # (n,): the effect; one unit of it is the difference that estimates report
    y: np.ndarray  # (n,): the score
    shape: np.ndarray  # (rows,): what the chosen columns' differences have in common


@dataclass(frozen=True)
class Finding:
    wording: Wording
    design: Design
    values: np.ndarray  # (n, rows, columns): of every edge or region, significant or not
    count: int  # of the columns that were significant
    seed: int
    noun: str = "edge"
    sets: tuple[int, ...] = ()  # how many of the first rows are tested together; by default all
    courses: np.ndarray | None = None  # (n or 1, rows, T): each row's weights over the volumes

    @cached_property
    def axes(self) -> np.ndarray:
        """(q, q): it makes the effect's cleared columns orthonormal."""
        effect = cleared(self.design, self.design.effect, np.ones(len(self.values), dtype=bool))
        return np.linalg.inv(np.linalg.cholesky(effect.T @ effect)).T

    def scores(self, contrasts: np.ndarray, masks: np.ndarray) -> np.ndarray:
        """(sets, q, rows, columns) z-scores, from (sets, n, q) contrasts on (sets, n) masks."""
        (count, n, q), flat = contrasts.shape, self.values.reshape(len(self.values), -1, order="F")
        sizes = np.maximum(np.linalg.norm(contrasts, axis=(1, 2), keepdims=True), 1e-300)
        weights = (contrasts * np.sqrt(q) / sizes).mT.reshape(-1, n).astype(np.float32)
        means = (masks / masks.sum(axis=1, keepdims=True)).astype(np.float32)
        result = np.empty((count, q, flat.shape[1]), np.float32)
        for some in chunks(flat.shape[1], n):
            part = flat[:, some]
            left = part if self.design.one_group else self.design.null_residuals(part)
            spread = np.sqrt(means @ np.square(left))[:, None]
            result[:, :, some] = (weights @ part).reshape(count, q, -1) / np.maximum(spread, 1e-4)
        return result.reshape(count, q, *self.values.shape[:0:-1]).mT

    def effects(self, masks: np.ndarray) -> np.ndarray:
        effect = self.design.effect @ self.axes
        return self.scores(np.stack([cleared(self.design, effect, rows) for rows in masks]), masks)

    def patterns(self, masks: np.ndarray, count: int) -> list[Choice]:
        """The `count` strongest columns among the scans of each mask."""
        return [self._pattern(scores, count) for scores in self.effects(masks)]

    def _pattern(self, scores: np.ndarray, count: int) -> Choice:
        sets = np.array(self.sets or scores.shape[1:2])[:, None]
        freedom, sums = len(scores) * sets, np.square(scores).sum(axis=0).cumsum(axis=0)
        # Wilson and Hilferty's cube root puts sums of few and of many squares on one scale.
        normal = np.cbrt(sums[sets[:, 0] - 1] / freedom) - 1 + 2 / (9 * freedom)
        normal *= np.sqrt(4.5 * freedom)
        strength = normal.max(axis=0)
        order = np.argsort(-strength, kind="stable")
        columns = order[:count]
        used = np.arange(scores.shape[1])[:, None] < sets[normal[:, columns].argmax(axis=0), 0]
        chosen = scores[:, :, columns] * used
        direction = _leading(chosen.reshape(len(chosen), -1))
        shapes = np.tensordot(direction, chosen, 1)
        shapes /= np.maximum(np.linalg.norm(shapes, axis=0), 1e-300)
        weights = strength[columns] - strength[order[min(count, len(order) - 1)]] + 1e-6
        combination = self.axes @ direction
        levels = self.design.level_points[:, 1 : 1 + len(combination)] @ combination
        reach = np.ptp(levels) or abs(combination[0])
        x = self.design.effect @ combination / reach
        return Choice(x, columns, shapes, weights / weights.sum())

    @cached_property
    def held_out(self) -> HeldOut:
        folds = dealt(self.design, FOLDS, np.random.default_rng(self.seed))
        masks, everyone = folds != np.unique(folds)[:, None], np.ones(len(folds), dtype=bool)
        patterns = self.patterns(masks, max(self.count, MIN_CHOSEN))
        both, first = np.empty((len(folds), 2)), None
        for training, pattern in zip(masks, patterns, strict=True):
            own = np.column_stack([pattern.x, pattern.readings(self.values) @ pattern.weights])
            own = cleared(self.design, own, everyone)
            first = own[:, 0] if first is None else first
            both[~training] = own[~training] * np.copysign(1, own[:, 0] @ first)
        shape = _leading(np.hstack([one.shapes * np.sqrt(one.weights) for one in patterns]))
        return HeldOut(both[:, 0], both[:, 1], shape)

    def halves(self, splits: int) -> np.ndarray:
        """(2 splits, n) masks: the second half of them are the complements of the first."""
        rng = np.random.default_rng(self.seed)
        first = np.array([dealt(self.design, 2, rng) == 0 for _ in range(splits)])
        return np.concatenate([first, ~first])


def _leading(columns: np.ndarray) -> np.ndarray:
    axis = np.linalg.eigh(columns @ columns.T)[1][:, -1]
    return axis * np.sign(axis[np.abs(axis).argmax()])
