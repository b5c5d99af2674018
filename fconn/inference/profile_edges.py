"""The lag and Pearson tests' edges: a few numbers per subject.

With F those numbers, K = FF'. Clearing K without reading its diagonal gives C = EE' + MDM, where M
makes residuals, E = MF, and the diagonal matrix D is such that C has a zero diagonal. Everything
that the statistic needs follows from E and D, so no subjects-by-subjects matrix is formed.
"""

from copy import copy
from functools import partial
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from fconn.coupling.tiles import Tile
from fconn.covariance.sample import trapezoid_weights
from fconn.curves import Curves
from fconn.curves.arrays import centre
from fconn.curves.lags import observed_pairs
from fconn.inference.designs import Design
from fconn.inference.distance_scores import Forms
from fconn.inference.pair_model import PairModel
from fconn.resources import chunks


class ProfileEdges:
    """A subject's lag profile; or with `fisher`, the Fisher z of their Pearson correlation."""

    def __init__(self, curves: Curves, design: Design, max_lag: int, fisher: bool) -> None:
        n, n_times, p = curves.values.shape
        self.lags, self.counts = observed_pairs(curves, max_lag)
        self.values, self.fisher = curves.values, fisher
        self.nuisance = PairModel(design.covariates, design.blocks)
        self.level_weights = design.level_weights(design.sites)
        if not fisher:
            self.products = _LevelProducts(design, self.level_weights)
            parts = (centre(self.values[some], axis=1) for some in chunks(n, n_times * p))
            squares = sum(np.einsum("itj,itj->j", part, part, dtype=float) for part in parts)
            self.size = np.sqrt(np.where(squares > 0, squares / (n * n_times), 1))

    def of(self, regions: np.ndarray) -> Self:
        piece = copy(self)
        if len(regions) < self.values.shape[2]:
            piece.values = self.values.take(regions, axis=2)
        if not self.fisher:
            piece.size = self.size[regions]
        return piece

    def features(self, tile: Tile) -> np.ndarray:
        """(n, lags, edges), with each edge's values together in memory."""
        n = len(self.values)
        result = np.empty((n, len(self.lags), len(tile)), order="F")
        for some in chunks(n, self.values[0].size, 200_000):
            curves = centre(self.values[some].mT.copy(), axis=2)
            if self.fisher:
                size = np.sqrt(np.einsum("ijt,ijt->ij", curves, curves) / self.counts[some])
                size = np.where(size > 0, size, 1)
            else:
                size = self.size[None]
            sums = tile.lagged_sums(curves, self.lags) / self.counts[some, :, None]
            result[some] = sums / (size[:, tile.first] * size[:, tile.second])[:, None]
        if self.fisher:
            return np.arctanh(np.clip(result, -1 + 1e-7, 1 - 1e-7, out=result), out=result)
        result *= np.sqrt(trapezoid_weights(1.0 * self.lags))[:, None]
        return result

    def forms(self, tile: Tile, effects: np.ndarray) -> Forms:
        features = self.features(tile)
        n, n_lags, n_edges = features.shape
        left = np.empty((n_lags, n_edges, n), dtype=np.float32)
        diagonals, spreads = np.empty((2, n_edges, n), dtype=np.float32)
        levels = []
        for some in chunks(n_edges, n * n_lags, 100_000):
            part = features[:, :, some]
            residuals = self.nuisance.residuals(part)
            own = np.einsum("ile,ile->ie", residuals, residuals)
            diagonal = self.nuisance.diagonal_for(-own)
            by_edge = residuals.T
            spread = np.einsum("eli,eli->ie", by_edge @ by_edge.mT @ by_edge, by_edge)
            crossed = self.nuisance.residuals(np.multiply(residuals, diagonal[:, None], order="F"))
            spread += 2 * np.einsum("ile,ile->ie", residuals, crossed)
            spread += self.nuisance.row_squares(diagonal)
            rounding = 1e-12 * np.square(own.sum(axis=0) + 2e-8 * np.square(part).sum(axis=(0, 1)))
            spreads[some] = (np.maximum(spread, 0) * (spread.sum(axis=0) > rounding)).T
            left[:, some], diagonals[some] = residuals.transpose(1, 2, 0), diagonal.T
            levels.append(part[:, 0].T @ self.level_weights if self.fisher else self.products(part))
        quadratic = diagonals @ np.square(effects).sum(axis=0)
        for rows in left:
            for effect in effects:
                projected = rows @ effect
                quadratic += np.square(projected, out=projected)
        return Forms(quadratic, spreads, np.concatenate(levels))

    def own_levels(self) -> np.ndarray:
        """`Forms.levels` of each region with itself."""
        regions = np.arange(self.values.shape[2])
        tiles = (Tile(np.column_stack([regions[some]] * 2)) for some in chunks(len(regions), 1, 8))
        return np.concatenate([self.products(self.of(t.regions).features(t)) for t in tiles])


class _LevelProducts:
    """Unbiased inner products between the levels' adjusted mean profiles.

    w_a'K w_b is biased by the entries of K that pair a person with themselves. The full model's
    predictions replace those, which is linear in K, so one solve serves every edge.
    """

    def __init__(self, design: Design, weights: np.ndarray) -> None:
        n, n_levels = weights.shape
        self.model = PairModel(np.hstack([design.effect, design.covariates]), design.sites)
        people = design.nuisance.members[:, design.related]
        placed = sparse.eye_array(n, format="csr")[design.related]
        same = placed.T @ (people.T @ people) @ placed + sparse.eye_array(n)
        self.rows, self.columns = same.nonzero()
        size, self.weights = len(self.rows), weights
        after = partial(self.model.entries_after, self.rows, self.columns)
        system = LinearOperator((size, size), after, after, dtype=float)
        self.on_residuals, self.on_features = np.empty((2, n_levels, n_levels, size))
        for a, b in combinations_with_replacement(range(n_levels), 2):
            first, second = weights[self.rows], weights[self.columns]
            wanted = (first[:, a] * second[:, b] + first[:, b] * second[:, a]) / 2
            solution = lsqr(system, wanted, atol=1e-12, btol=1e-12, iter_lim=10 * size)[0]
            self.on_residuals[a, b] = self.on_residuals[b, a] = solution
            self.on_features[a, b] = self.on_features[b, a] = after(solution) - wanted

    def __call__(self, features: np.ndarray) -> np.ndarray:
        def own(values: np.ndarray) -> np.ndarray:
            if len(self.rows) == len(values):  # Nobody is related, so these are the diagonal.
                return np.einsum("ule,ule->ue", values, values)
            return np.einsum("ule,ule->ue", values[self.rows], values[self.columns])

        means = (features.T @ self.weights).T
        products = np.einsum("ale,ble->abe", means, means) + self.on_features @ own(features)
        return np.moveaxis(products - self.on_residuals @ own(self.model.residuals(features)), 2, 0)
