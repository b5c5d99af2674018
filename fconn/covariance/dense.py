"""Curves on a common grid: the sample covariance and its variance factor Theta."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from fconn.covariance.adaptive_norms import adaptive_statistics
from fconn.covariance.edge_tests import gram_p_values
from fconn.covariance.gram import PairResiduals, block_inner_products, centred_grams
from fconn.covariance.sample import (
    Sample,
    Split,
    Summary,
    less_own_variance,
    outer_sums,
    trapezoid_weights,
)
from fconn.curves import centre, observed_mean
from fconn.errors import InputError
from fconn.parallel import run_tasks
from fconn.resources import check_memory

TILE_WIDTH = 350
PIECE_VALUES = 2_000_000
MAX_GRAM_SUBJECTS = 1000  # Above it, n x n matrices are dear and a plug-in correction is as good.
MIN_CELL_SUBJECTS = 4  # With fewer products their variance is too erratic to divide by.


class DenseSample(Sample):
    """Censored volumes are allowed: each (u, v) then uses the subjects observed at both."""

    def __init__(self, values: np.ndarray, grid: np.ndarray, scales: Any = None) -> None:
        self.values, self.grid = values, grid
        self.weights = (trapezoid_weights(grid),) * 2
        self.observed = ~np.isnan(values[:, :, 0])
        self.tile_size = max(1, TILE_WIDTH // len(grid))
        if scales is None:
            sizes = np.sqrt(np.einsum("ijt,ijt->j", self.centred, self.centred))
            scales = np.where(sizes > 0, sizes / np.sqrt(self.observed.sum()), 1)
        self.scales = scales

    def __getstate__(self) -> dict[str, Any]:
        cached = ("centred", "_single", "_cells")
        return {name: value for name, value in vars(self).items() if name not in cached}

    def state(self) -> dict[str, np.ndarray]:
        return {"values": self.values, "grid": self.grid}

    def subset(self, subjects: np.ndarray) -> Self:
        return type(self)(self.values[subjects], self.grid, self.scales)

    @cached_property
    def centred(self) -> np.ndarray:
        """(n, p, T), 0 where censored."""
        return np.ascontiguousarray(centre(self.values, axis=0).transpose(0, 2, 1))

    @property
    def mean(self) -> np.ndarray:
        return observed_mean(self.values, axis=0)[0]

    @cached_property
    def _single(self) -> np.ndarray:
        return (self.centred / self.scales[:, None]).astype(np.float32)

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
        return self.centred[:, j].T @ self.centred[:, k] * self._cells[1]

    def signs(self, n_jobs: int | None) -> np.ndarray:
        weights = self.weights[0] / np.maximum(self.observed.sum(axis=0) - 1, 1)
        total = np.zeros((self.n_regions,) * 2)
        step = max(1, PIECE_VALUES // self.values[:, 0].size)
        for start in range(0, len(weights), step):
            times = slice(start, start + step)
            rows = centre(self.values[:, times].astype(float), axis=0)
            rows = (rows * np.sqrt(weights[times, None])).reshape(-1, self.n_regions)
            total += rows.T @ rows
        return np.sign(total)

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
            summaries = run_tasks(
                DenseSample._from_grams, self, [None, *splits], n_jobs=n_jobs, label="Norms"
            )
        if not adaptive:
            return summaries
        trains = [train for train, _ in splits]
        statistics = adaptive_statistics(self.centred, self.weights[0], trains, norm, n_jobs)
        return [s._replace(adaptive=z) for s, z in zip(summaries, statistics, strict=True)]

    def _from_grams(self, split: Split | None) -> Summary:
        zeros, weights = np.zeros((self.n_regions,) * 2), self.weights[0]
        train, inner, test_squares = self.centred, zeros, zeros
        if split is not None:
            train, test = (self.centred[part] for part in split)
            train -= train.mean(axis=0)
            test -= test.mean(axis=0)
            inner = block_inner_products(test, train, weights)
            test_squares = block_inner_products(test, test, weights)
        squares = block_inner_products(train, train, weights)
        squares = np.maximum(squares, 0)
        return Summary(zeros, np.sqrt(squares), squares, inner, test_squares)

    def _grams(self) -> np.ndarray:
        n = self.n_subjects
        if n < 4:
            raise InputError(f"Debiasing and edge tests need at least 4 subjects; got {n}.")
        check_memory(8 * self.n_regions * n**2, f"Pairing {n} subjects", "Use fewer regions.")
        model = PairResiduals(np.ones((n, 1)))
        return centred_grams(
            self.centred / self.scales[:, None], self.observed, self.weights[0], model
        )

    def unbiased_squares(self, n_jobs: int | None) -> np.ndarray:
        n = self.n_subjects
        if n > MAX_GRAM_SUBJECTS:
            squares = self.map_tiles(_debias, n_jobs)[0]
        else:
            by_subject = (rows.astype(float) for rows in self._grams().transpose(1, 0, 2))
            squares = sum(rows @ rows.T for rows in by_subject) / (n * (n - 1))
        return squares * np.outer(self.scales, self.scales) ** 2

    def p_values(self, n_jobs: int | None) -> np.ndarray:
        return gram_p_values(self._grams())


def _debias(sample: DenseSample, tile: tuple[slice, slice]) -> list[np.ndarray]:
    covariance, theta = sample.surfaces(*tile, True)
    counts = np.maximum(sample._cells[0], 1)[:, None]
    return [less_own_variance(sample, covariance, theta / counts)]
