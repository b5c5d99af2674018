"""Each subject's cross-covariance as a function of lag, reduced in one pass over the subjects.

Subjects who fall on the same side of every split are summed together. Each training and held-out
set is then a union of such groups, so the folds cost no further products.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from fconn.covariance.p_values import spectral_skew, tail_probability
from fconn.covariance.sample import Sample, Split, Summary, own_copy, trapezoid_weights
from fconn.covariance.work_split import Patch, batches, from_patches, in_waves, upper_patches
from fconn.curves import Curves
from fconn.curves.arrays import centre
from fconn.curves.lags import lagged_products, pair_counts
from fconn.resources import chunks

PATCH_CELLS = 150_000  # regions x regions x lags in one task
STEP_CELLS = 400_000  # the same times the subjects whose profiles are held at once
MIN_BATCH = 32  # subjects in one task, so that its result is smaller than its curves

_Task = tuple[Patch, np.ndarray]


class LagSample(Sample):
    """Block (j, k) at lag h is the mean of x_j(t) x_k(t + h): positive lags mean j leads."""

    _by_products: np.ndarray | None = None  # of the last pass: peak lags, signs, unbiased squares

    def __init__(self, values: np.ndarray, grid: np.ndarray) -> None:
        self.values, self.grid = values, grid
        self.weights = (np.ones(1), trapezoid_weights(grid))
        self.scales = np.ones(self.n_regions)
        self.tile_size = 1

    @classmethod
    def from_curves(cls, curves: Curves, max_lag: int) -> Self:
        unitless = curves.t_r is None and (curves.times[0], curves.times[-1]) == (0, 1)
        step = 1.0 if unitless else curves.times[1] - curves.times[0]
        return cls(own_copy(curves.values), np.arange(-max_lag, max_lag + 1) * step)

    def surfaces(self, rows: slice, columns: slice, variance: bool) -> list[np.ndarray]:
        sides = [self.values[:, :, side] for side in (rows, columns)]
        mean, scatter = _moments(len(self.grid) // 2, sides, None)
        moments = [mean, scatter / self.n_subjects][: 1 + variance]
        return [moment.transpose(1, 2, 0)[:, None] for moment in moments]

    def block(self, j: int, k: int) -> np.ndarray:
        return super().block(j, k)[0]

    def summarise(
        self, splits: Sequence[Split], adaptive: bool, norm: str, n_jobs: int | None
    ) -> list[Summary]:
        n, patches = self.n_subjects, self._patches(len(self.grid))
        sets = [np.arange(n), *itertools.chain(*splits)]
        memberships = np.stack([np.bincount(subjects, minlength=n) for subjects in sets])
        kinds = np.unique(memberships, axis=1, return_inverse=True)[1].ravel()
        groups = [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
        parts = [some for group in groups for some in self._batches(group, patches[0])]
        repeats = memberships[:, [some[0] for some in parts]]
        sizes = np.array([len(some) for some in parts])
        results = self._run(_moments, patches, parts, 2 * len(self.grid), n_jobs)
        numbers = [
            self._reduce(list(itertools.islice(results, len(parts))), repeats, sizes, norm)
            for _ in patches
        ]
        matrices = from_patches(patches, numbers)
        self._by_products = matrices[:3].copy()
        self._by_products[0] = np.triu(matrices[0], 1) - np.tril(matrices[0], -1)
        by_split = matrices[3:].reshape(-1, len(Summary._fields), *matrices.shape[1:])
        return [Summary(*fields) for fields in by_split]

    def _reduce(
        self, parts: list[np.ndarray], repeats: np.ndarray, sizes: np.ndarray, norm: str
    ) -> np.ndarray:
        """One patch's three by-products, then the fields of each summary."""
        weights, shares = self.weights[1], repeats * sizes / (repeats @ sizes)[:, None]
        means = np.tensordot(shares, [mean for mean, _ in parts], 1)
        # Z-scoring pins every subject's own lag-0 value at 1; what is left there is rounding.
        rounding = 1e-12 if self.values.dtype == np.float32 else 1e-24

        def integral(profiles: np.ndarray) -> np.ndarray:
            return np.tensordot(weights, profiles, 1)

        def measure(squared: np.ndarray) -> np.ndarray:
            return np.sqrt(squared.max(axis=0) if norm == "sup" else integral(squared))

        numbers = []
        for train in (0, *range(1, len(means), 2)):
            mean, variance = means[train], np.zeros_like(means[0])
            for index in np.flatnonzero(shares[train]):
                own_mean, scatter = parts[index]
                spread = np.square(own_mean - mean)
                spread += scatter / sizes[index]
                variance += np.multiply(spread, shares[train, index], out=spread)
            squared = np.square(mean)
            squares = integral(squared)
            held_out = [np.zeros_like(squares)] * 2
            if train:
                held_out = [integral(means[train + 1] * m) for m in (mean, means[train + 1])]
            else:
                peak = np.abs(mean).argmax(axis=0)
                signs = np.sign(np.take_along_axis(mean, peak[None], axis=0)[0])
                unbiased = squares - integral(variance) / (self.n_subjects - 1)
                numbers += [(peak - len(weights) // 2) * np.abs(signs), signs, unbiased]
            variance[variance <= rounding * squared] = np.inf  # There the ratio counts as 0.
            numbers += [measure(squared / variance), measure(squared), squares, *held_out]
        return np.array(numbers)

    def peak_lags(self, n_jobs: int | None) -> np.ndarray:
        """For each pair: the lag in volumes of the profile's largest absolute value."""
        return self._whole(n_jobs)[0]

    def signs(self, n_jobs: int | None) -> np.ndarray:
        return self._whole(n_jobs)[1]

    def unbiased_squares(self, n_jobs: int | None) -> np.ndarray:
        return self._whole(n_jobs)[2]

    def _whole(self, n_jobs: int | None) -> np.ndarray:
        if self._by_products is None:
            self.summarise([], True, "hs", n_jobs)
        assert self._by_products is not None
        return self._by_products

    def p_values(self, n_jobs: int | None) -> np.ndarray:
        """From the sum, null variance and skew of inner products between subjects' profiles."""
        depth = len(self.grid) ** 2
        patches = self._patches(depth)
        parts = self._batches(np.arange(self.n_subjects), patches[0])
        results = self._run(_pair_sums, patches, parts, depth, n_jobs)
        numbers = []
        for _ in patches:
            totals = next(results)
            for more in itertools.islice(results, len(parts) - 1):
                totals = list(map(np.add, totals, more))
            sums, scatter, own_squares = totals
            total = np.square(sums).sum(axis=-1) - np.einsum("jkll->jk", scatter)
            variance = 2 * (np.square(scatter).sum(axis=(-1, -2)) - own_squares)
            numbers.append(np.array([total, variance, spectral_skew(scatter)]))
        return tail_probability(*from_patches(patches, numbers))

    def _patches(self, depth: int) -> list[Patch]:
        n_runs = -(-self.n_regions // max(1, int((PATCH_CELLS / depth) ** 0.5)))
        return upper_patches(self.n_regions, -(-self.n_regions // n_runs))

    def _batches(self, subjects: np.ndarray, patch: Patch) -> list[np.ndarray]:
        return batches(subjects, self.values.shape[1] * max(patch.rows.stop, 32), MIN_BATCH)

    def _run(
        self,
        function: Any,
        patches: list[Patch],
        parts: list[np.ndarray],
        depth: int,
        n_jobs: int | None,
    ) -> Iterator[Any]:
        """Each patch's results for every batch of subjects, then the next patch's."""
        work = partial(function, len(self.grid) // 2)
        tasks = list(itertools.product(patches, parts))
        size = 8 * depth * patches[0].rows.stop ** 2
        return in_waves(work, self.values, tasks, size, n_jobs=n_jobs, label="Profiles", cut=_cut)


def _cut(values: np.ndarray, task: _Task) -> list[np.ndarray]:
    (rows, columns), subjects = task
    return [values[subjects, :, side] for side in ([rows] if rows == columns else [rows, columns])]


def _profiles(max_lag: int, sides: list[np.ndarray]) -> Iterator[np.ndarray]:
    """(a few subjects, lags, rows, columns) at a time. One side stands for both."""
    n, n_times, height = sides[0].shape
    lags = np.arange(-max_lag, max_lag + 1)
    counts = pair_counts(~np.isnan(sides[0][:, :, 0]), range(max_lag + 1))[:, np.abs(lags)]
    for some in chunks(n, height * max(len(lags) * sides[-1].shape[2], n_times), STEP_CELLS):
        centred = [centre(side[some].astype(float, copy=False), axis=1).mT for side in sides]
        sums = lagged_products(centred[0], centred[-1], lags.tolist())
        sums *= 1 / counts[some, :, None, None]
        yield sums


def _moments(max_lag: int, sides: list[np.ndarray], _: object) -> np.ndarray:
    """(2, lags, rows, columns): the profiles' mean, and their sum of squares about it."""
    origin, sums = None, np.empty(0)
    for profiles in _profiles(max_lag, sides):
        if origin is None:  # Measured from one of them, the squares cannot cancel.
            origin, sums = profiles[0].copy(), np.zeros((2, *profiles.shape[1:]))
        profiles -= origin
        sums[0] += profiles.sum(axis=0)
        sums[1] += np.einsum("i...,i...->...", profiles, profiles)
    sums[1] -= np.square(sums[0]) / len(sides[0])
    sums[0] = origin + sums[0] / len(sides[0])
    return sums


def _pair_sums(max_lag: int, sides: list[np.ndarray], _: object) -> list[np.ndarray]:
    """Per pair of regions, sums over subjects of f, f f' and (f' f)^2 for weighted profiles f."""
    roots = np.sqrt(trapezoid_weights(np.arange(2 * max_lag + 1)))
    profiles = np.concatenate(list(_profiles(max_lag, sides)))
    features = np.multiply(profiles.transpose(2, 3, 0, 1), roots, order="C")
    own = np.square(features).sum(axis=-1)
    return [features.sum(axis=2), features.mT @ features, np.square(own).sum(axis=-1)]
