"""The surface test's edges: the product x_j(u) x_k(v) of curves without their modelled mean.

With G_j the subjects' Gram matrix in region j, K is the elementwise product of G_j and G_k. It has
no small factor, so this is the one test whose cost grows with the square of the subjects.
"""

from copy import copy
from typing import Self

import numpy as np

from fconn.coupling.tiles import Tile, chunks
from fconn.covariance.gram import PairResiduals, centred_grams
from fconn.covariance.sample import trapezoid_weights
from fconn.curves import Curves, centre
from fconn.inference.designs import Design
from fconn.inference.distance_scores import Forms, quadratic_forms


def surface_bytes(shape: tuple[int, ...], n_workers: int) -> float:
    """The memory that the surface test needs for curves of this shape."""
    n, n_times, p = shape
    return (4.0 * (p + 55) + 50 * n_workers) * n * n + 32.0 * n * n_times * p


class SurfaceEdges:
    def __init__(self, curves: Curves, design: Design) -> None:
        n, n_times, p = curves.values.shape
        blocks, sites = (np.eye(c.max() + 1)[c] for c in (design.blocks, design.sites))
        columns = np.hstack([design.effect, design.covariates, sites])
        same_person = (design.blocks[:, None] == design.blocks) & design.related
        self.nuisance = PairResiduals(np.hstack([design.covariates, blocks]))
        self.full = PairResiduals(columns, same_person + np.eye(n))
        self.level_weights = design.level_weights(design.sites)
        observed = curves.observed
        residuals = centre(curves.values, axis=0)
        patterns, which = np.unique(observed, axis=1, return_inverse=True)
        for index, seen in enumerate(patterns.T):
            cells = np.ix_(seen, which.ravel() == index)
            part = residuals[cells]
            flat = part.reshape(len(part), part.shape[1] * p)
            flat -= columns[seen] @ (np.linalg.pinv(columns[seen], rtol=1e-9) @ flat)
            residuals[cells] = flat.reshape(part.shape)
        size = np.sqrt(np.einsum("itj,itj->j", residuals, residuals) / (n * n_times))
        residuals /= np.where(size > 0, size, 1)
        weights = trapezoid_weights(curves.times)
        self.grams = centred_grams(residuals.transpose(0, 2, 1), observed, weights, self.full)

    def of(self, regions: np.ndarray) -> Self:
        piece = copy(self)
        piece.grams = self.grams[regions]
        return piece

    def forms(self, tile: Tile, effects: np.ndarray) -> Forms:
        n = effects.shape[1]
        upper = np.flatnonzero(~np.tri(n, dtype=bool))
        triangles = np.empty((len(tile), len(upper)), dtype=np.float32)
        spreads, levels = np.empty((len(tile), n), dtype=np.float32), []
        for some in chunks(len(tile), n * n, 100_000):
            grams = self.grams[tile.first[some]] * self.grams[tile.second[some]]
            levels.append(self._level_products(grams))
            cleared = self.nuisance.residuals(self.nuisance.complete(grams))
            spread = np.einsum("eab,eab->ea", cleared, cleared)
            rounding = (100 * np.finfo(grams.dtype).eps) ** 2 * np.einsum(
                "eab,eab->e", grams, grams
            )
            spreads[some] = spread * (spread.sum(axis=1) > rounding)[:, None]
            triangles[some] = cleared.reshape(len(grams), -1).take(upper, axis=1)
        return Forms(quadratic_forms(triangles, effects), spreads, np.concatenate(levels))

    def own_levels(self) -> np.ndarray:
        """`Forms.levels` of each region with itself."""
        return np.concatenate([self._level_products(np.square(g)[None]) for g in self.grams])

    def _level_products(self, grams: np.ndarray) -> np.ndarray:
        """Unbiased inner products between the levels' adjusted covariance functions."""
        return self.level_weights.T @ self.full.complete(grams) @ self.level_weights

    def inflation(self, effects: np.ndarray) -> np.ndarray:
        """By how much estimating the mean curves widens each permutation's statistic.

        Subjects centred together are slightly dependent. That adds up where the tested contrast
        follows the groups, as the observed one does, and cancels in most shuffles. Left alone, it
        would make the test liberal for small groups.
        """
        dependence = np.square(self.full.maker) / self.full.retained()
        np.fill_diagonal(dependence, 1)
        overlap = np.einsum("aib,cib->acb", effects, dependence.astype(np.float32) @ effects)
        return np.sqrt(np.square(overlap).sum(axis=(0, 1)) / len(effects))
