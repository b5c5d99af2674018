"""The surface test's edges: the product x_j(u) x_k(v) of curves without their modelled mean.

With G_j the subjects' Gram matrix in region j, K is the elementwise product of G_j and G_k. It has
no small factor, so this is the one test whose cost grows with the square of the subjects.
"""

from copy import copy
from typing import Self

import numpy as np

from fconn.coupling.tiles import Tile
from fconn.covariance.gram import PairResiduals, centred_grams
from fconn.covariance.sample import trapezoid_weights
from fconn.curves import Curves
from fconn.curves.arrays import centre
from fconn.inference.designs import Design
from fconn.inference.distance_scores import Forms, add_quadratic_forms
from fconn.resources import chunks

ROWS_AT_ONCE = 32
CACHED_CELLS = 100_000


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

    @property
    def bytes_per_edge(self) -> int:
        n, rank = self.nuisance.basis.shape
        return 4 * n * (2 * ROWS_AT_ONCE + rank + self.full.basis.shape[1])

    def forms(self, tile: Tile, effects: np.ndarray) -> Forms:
        """K is cleared a few rows at a time, so that a tile's many edges share each product."""
        _, n, count = effects.shape
        fitted, levels = self._model(tile.first, tile.second)
        basis = self.nuisance.basis.astype(np.float32)
        quadratic, spreads = (np.zeros((len(tile), size), np.float32) for size in (count, n))
        for top in range(0, n - 1, ROWS_AT_ONCE):
            height = min(ROWS_AT_ONCE, n - 1 - top)
            rows, above = slice(top, top + height), ~np.tri(height, n - top, dtype=bool)
            grams, places = self.grams[:, rows, top:], np.flatnonzero(above)
            triangles = np.empty((len(tile), len(places)), dtype=np.float32)
            for some in chunks(len(tile), above.size, CACHED_CELLS):
                cleared = grams[tile.first[some]] * grams[tile.second[some]]
                cleared -= basis[rows] @ fitted[some, top:].mT
                cleared -= fitted[some, rows] @ basis[top:].T
                cleared[:, :, :height] *= above[:, :height]
                spreads[some, rows] += np.einsum("eab,eab->ea", cleared, cleared)
                spreads[some, top:] += np.einsum("eab,eab->eb", cleared, cleared)
                triangles[some] = cleared.reshape(len(cleared), -1).take(places, axis=1)
            add_quadratic_forms(quadratic, triangles, effects[:, top:], height)
        rounding = (200 * np.finfo(np.float32).eps) ** 2 * np.einsum("ear,ear->e", fitted, fitted)
        return Forms(quadratic, spreads * (spreads.sum(axis=1) > rounding)[:, None], levels)

    def own_levels(self) -> np.ndarray:
        """`Forms.levels` of each region with itself."""
        regions = np.arange(len(self.grams))
        return self._model(regions, regions)[1]

    def _model(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's `PairResiduals.fitted`, and the unbiased inner products between the levels'
        adjusted covariance functions. K is 0 wherever either model takes it as unknown.
        """
        nuisance, full, weights = self.nuisance, self.full, self.level_weights
        columns = np.hstack([nuisance.basis, full.basis, weights]).astype(np.float32)
        (n, rank), n_levels = nuisance.basis.shape, weights.shape[1]
        fitted, levels = np.empty((len(first), n, rank), np.float32), []
        for batch in chunks(len(first), columns.size, 10 * CACHED_CELLS):
            ends = first[batch], second[batch]
            projected = np.concatenate(
                [
                    (self.grams[ends[0][some]] * self.grams[ends[1][some]]) @ columns
                    for some in chunks(len(ends[0]), n * n, CACHED_CELLS)
                ]
            )
            own, whole, by_level = np.split(projected, [rank, -n_levels], axis=2)
            diagonal = nuisance.predicted(own).astype(np.float32)
            fitted[batch] = nuisance.fitted(own + diagonal[:, :, None] * columns[:, :rank])
            unknown = weights[full.rows].T * full.predicted(whole)[:, None]
            levels.append(weights.T @ by_level + unknown @ weights[full.columns])
        return fitted, np.concatenate(levels)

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
