"""Curves on a common grid: the sample covariance and its variance factor Theta."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from fconn.covariance.adaptive_norms import adaptive_statistics
from fconn.covariance.gram import gram_summaries, u_centred_grams
from fconn.covariance.p_values import gram_p_values
from fconn.covariance.sample import (
    Split,
    Summary,
    TiledSample,
    less_own_variance,
    outer_sums,
    trapezoid_weights,
)
from fconn.covariance.work_split import batches
from fconn.curves.arrays import Centring, centre, observed_mean
from fconn.resources import slices

TILE_WIDTH = 350
MAX_GRAM_SUBJECTS = 1000  # Above it, n x n matrices are dear and a plug-in correction is as good.
MIN_CELL_SUBJECTS = 4  # With fewer products their variance is too erratic to divide by.


class DenseSample(TiledSample):
    """Censored volumes are allowed: each (u, v) then uses the subjects observed at both."""

    def __init__(self, values: np.ndarray, grid: np.ndarray, scales: Any = None) -> None:
        self.values, self.grid = values, grid
        self.weights = (trapezoid_weights(grid),) * 2
        self.observed = ~np.isnan(values[:, :, 0])
        self.tile_size = max(1, TILE_WIDTH // len(grid))
        if scales is None:
            squares = sum(np.einsum("itj,itj->j", part, part) for part in self._centred_batches())
            scales = np.where(squares > 0, np.sqrt(squares / self.observed.sum()), 1)
        self.scales = scales

    def __getstate__(self) -> dict[str, Any]:
        cached = ("_single", "_cells")
        return {name: value for name, value in vars(self).items() if name not in cached}

    def subset(self, subjects: np.ndarray) -> Self:
        return type(self)(self.values[subjects], self.grid, self.scales)

    def take(self, regions: np.ndarray) -> Self:
        return type(self)(self.values.take(regions, axis=2), self.grid, self.scales[regions])

    def centred(self, regions: slice | list[int] = slice(None)) -> np.ndarray:
        """A new (n, regions, T) array in float64, 0 where censored."""
        values = np.array(self.values[:, :, regions].transpose(0, 2, 1), dtype=float, order="C")
        return centre(values, axis=0)

    def _centred_batches(self) -> Iterator[np.ndarray]:
        everyone = np.arange(self.n_subjects)
        centring = Centring.of(self.values, everyone)
        return (centring(self.values[some]) for some in batches(everyone, self.values[0].size))

    @property
    def mean(self) -> np.ndarray:
        return observed_mean(self.values, axis=0)[0]

    @cached_property
    def _single(self) -> np.ndarray:
        return (self.centred() / self.scales[:, None]).astype(np.float32)

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Per (u, v): the subjects observed at both, and 1 / the unbiased divisor."""
        mask = self.observed.astype(float)
        both = mask.T @ mask
        each = 1 / np.maximum(np.diag(both), 1)
        divisor = both * (1 - each - each[:, None] + both * each * each[:, None])
        return both, np.divide(1, divisor, out=np.zeros_like(both), where=divisor > 1e-9)

    def thin_share(self) -> float:
        """The share of the surface that too few subjects were observed at."""
        return float(np.mean(self._cells[0] < MIN_CELL_SUBJECTS))

    def block(self, j: int, k: int) -> np.ndarray:
        pair = self.centred([j, k])
        return pair[:, 0].T @ pair[:, 1] * self._cells[1]

    def signs(self, n_jobs: int | None) -> np.ndarray:
        roots = np.sqrt(self.weights[0] / np.maximum(self.observed.sum(axis=0) - 1, 1))[:, None]
        volumes = ((part * roots).reshape(-1, self.n_regions) for part in self._centred_batches())
        return np.sign(sum(rows.T @ rows for rows in volumes))

    def surfaces(self, rows: slice, columns: slice, variance: bool) -> list[np.ndarray]:
        left, right = self._single[:, rows], self._single[:, columns]
        both, inverse = (cells[:, None].astype(np.float32) for cells in self._cells)
        sums = outer_sums(left, right)
        if not variance:
            return [np.multiply(sums, inverse, out=sums)]
        # The mean of (product - covariance)^2 is Q / N - S^2 (2 / (N d) - 1 / d^2).
        share = (both >= MIN_CELL_SUBJECTS) / np.maximum(both, 1)
        theta = outer_sums(np.square(left), np.square(right))
        theta *= share
        theta -= np.square(sums) * np.where(share > 0, inverse * (2 * share - inverse), 0)
        return [np.multiply(sums, inverse, out=sums), theta]

    def summarise(
        self, splits: Sequence[Split], adaptive: bool, norm: str, n_jobs: int | None
    ) -> list[Summary]:
        if not self.observed.all():
            return super().summarise(splits, adaptive, norm, n_jobs)
        if norm == "sup" or self.n_subjects > len(self.grid) ** 2 / 4:
            summaries = super().summarise(splits, False, norm, n_jobs)
        else:
            summaries = gram_summaries(self.values, self.weights[0], splits, n_jobs)
        if not adaptive:
            return summaries
        trains = [train for train, _ in splits]
        curves = self.values.transpose(0, 2, 1)
        statistics = adaptive_statistics(curves, self.weights[0], trains, norm, n_jobs)
        return [s._replace(adaptive=z) for s, z in zip(summaries, statistics, strict=True)]

    def _grams(self) -> np.ndarray:
        curves = self.centred()
        curves /= self.scales[:, None]
        return u_centred_grams(curves, self.observed, self.weights[0])

    def unbiased_squares(self, n_jobs: int | None) -> np.ndarray:
        n = self.n_subjects
        if n > MAX_GRAM_SUBJECTS:
            squares = self.map_tiles(_debias, n_jobs)[0]
        else:
            flat = self._grams().reshape(self.n_regions, -1)
            parts = (flat[:, run].astype(float) for run in slices(0, n * n, 1024))
            squares = sum(part @ part.T for part in parts) / (n * (n - 1))
        return squares * np.outer(self.scales, self.scales) ** 2

    def p_values(self, n_jobs: int | None) -> np.ndarray:
        return gram_p_values(self._grams())


def _debias(sample: DenseSample, tile: tuple[slice, slice]) -> list[np.ndarray]:
    covariance, theta = sample.surfaces(*tile, True)
    counts = np.maximum(sample._cells[0], 1)[:, None]
    return [less_own_variance(sample, covariance, theta / counts)]
