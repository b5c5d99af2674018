"""What every estimator needs from its data, and the tiled way to get it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from fconn.covariance.work_split import Patch, Rectangle, from_patches, patch_size, upper_patches
from fconn.parallel import run_tasks

MIN_SUBJECTS = 3
Split = tuple[np.ndarray, np.ndarray]


class Summary(NamedTuple):
    """The p x p matrices to which a training sample and its held-out subjects reduce."""

    adaptive: np.ndarray  # norm of covariance / sqrt(variance factor); zeros unless asked for
    universal: np.ndarray  # norm of the covariance
    squares: np.ndarray  # squared Hilbert-Schmidt norm of the covariance
    inner: np.ndarray  # its inner product with the held-out covariance
    test_squares: np.ndarray  # squared norm of the held-out covariance; only its sum is needed

    def statistic(self, method: str) -> np.ndarray:
        return self.adaptive if method == "adaptive" else self.universal


class Sample(ABC):
    """A group's data, able to make the unthresholded covariance of any tile of region pairs."""

    values: np.ndarray  # (n_subjects, n_times, n_regions)
    grid: np.ndarray  # the times, or lags, at which blocks are evaluated
    weights: tuple[np.ndarray, np.ndarray]  # of the integrals over a block's two axes
    scales: np.ndarray  # per region: the unit in which `surfaces` reports
    tile_size: int  # regions along each side of a tile
    has_null_scale = False  # whether the adaptive statistic counts standard deviations of noise

    @property
    def n_subjects(self) -> int:
        return self.values.shape[0]

    @property
    def n_regions(self) -> int:
        return self.values.shape[2]

    def state(self) -> dict[str, Any]:
        """The constructor's arguments, for saving."""
        return {"values": self.values, "grid": self.grid}

    def subset(self, subjects: np.ndarray) -> Self:
        """The same kind of sample, with the same grid and scales, for some of the subjects."""
        return type(self)(**{**self.state(), "values": self.values[subjects]})

    @abstractmethod
    def surfaces(self, rows: slice, columns: slice, variance: bool) -> list[np.ndarray]:
        """[covariance] or [covariance, variance factor], each (rows, u, columns, v)."""

    @abstractmethod
    def summarise(
        self, splits: Sequence[Split], adaptive: bool, norm: str, n_jobs: int | None
    ) -> list[Summary]:
        """One summary of the whole sample, then one per split."""

    @abstractmethod
    def signs(self, n_jobs: int | None) -> np.ndarray:
        """For each pair: 1 if the regions move together, -1 if oppositely."""

    @abstractmethod
    def unbiased_squares(self, n_jobs: int | None) -> np.ndarray:
        """Estimates of the squared norms of the true blocks, free of the noise floor."""

    @abstractmethod
    def p_values(self, n_jobs: int | None) -> np.ndarray:
        """For each pair: is the cross-covariance function zero?"""

    def block(self, j: int, k: int) -> np.ndarray:
        surface = self.surfaces(slice(j, j + 1), slice(k, k + 1), False)[0][0, :, 0]
        return surface.astype(float) * (self.scales[j] * self.scales[k])

    def integrate(self, tile: np.ndarray) -> np.ndarray:
        return integrate_tile(tile, *self.weights)


class TiledSample(Sample):
    """A sample whose blocks depend on their own two regions alone, and are reduced tile by tile."""

    @abstractmethod
    def take(self, regions: np.ndarray) -> Self:
        """The same kind of sample for some of the regions: all that a task is sent."""

    def map_tiles(
        self, function: Callable[[Self, Rectangle], list[np.ndarray]], n_jobs: int | None
    ) -> np.ndarray:
        """Stack the symmetric p x p matrices of which `function` gives one tile at a time."""
        patches = self._patches()
        work = partial(_map_patch, function)
        return from_patches(
            patches, run_tasks(work, self, patches, n_jobs=n_jobs, label="Tiles", cut=_cut)
        )

    def signs(self, n_jobs: int | None) -> np.ndarray:
        return np.sign(self.map_tiles(_equal_time_means, n_jobs)[0])

    def summarise(
        self, splits: Sequence[Split], adaptive: bool, norm: str, n_jobs: int | None
    ) -> list[Summary]:
        patches, units = self._patches(), np.outer(self.scales, self.scales)
        summaries = []
        for split in [None, *splits]:
            work = partial(_summarise_patch, split=split, adaptive=adaptive, norm=norm)
            parts = run_tasks(work, self, patches, n_jobs=n_jobs, label="Tiles", cut=_cut)
            summaries.append(in_units(from_patches(patches, parts), units))
        return summaries

    def _patches(self) -> list[Patch]:
        size = patch_size(self.n_regions, self.tile_size, self.values[:, :, 0].size)
        return upper_patches(self.n_regions, size)


def in_units(matrices: np.ndarray, units: np.ndarray) -> Summary:
    """A summary from its five matrices, which were computed for curves divided by their scales."""
    adaptive, universal, *squared = matrices
    squares, inner, test_squares = (matrix * units**2 for matrix in squared)
    return Summary(adaptive.copy(), universal * units, squares, inner, test_squares.sum())


def less_own_variance(sample: Sample, covariance: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A tile's squared norms less the estimate's variance; the mean cost two degrees of freedom."""
    n = sample.n_subjects
    return sample.integrate(np.square(covariance) - variance * n / (n - 2))


def _equal_time_means(sample: Sample, tile: Rectangle) -> list[np.ndarray]:
    return [np.einsum("jtkt,t->jk", sample.surfaces(*tile, False)[0], sample.weights[0])]


def _cut(sample: TiledSample, patch: Patch) -> TiledSample:
    return sample.take(patch.regions)


def _map_patch(function: Callable[..., Any], piece: TiledSample, patch: Patch) -> np.ndarray:
    return patch.fill(lambda *tile: function(piece, tile), piece.tile_size)


def _summarise_patch(
    piece: TiledSample, patch: Patch, split: Split | None, adaptive: bool, norm: str
) -> np.ndarray:
    train, test = (piece, None) if split is None else map(piece.subset, split)
    assert train is not None

    def measure(squared: np.ndarray) -> np.ndarray:
        return np.sqrt(squared.max(axis=(1, 3)) if norm == "sup" else piece.integrate(squared))

    def reduce(rows: slice, columns: slice) -> np.ndarray:
        covariance, *variance = train.surfaces(rows, columns, adaptive)
        squared = np.square(covariance)
        numbers = np.zeros((len(Summary._fields), *squared.shape[::2]))
        numbers[1], numbers[2] = measure(squared), piece.integrate(squared)
        if adaptive:
            variance[0][variance[0] <= 0] = np.inf  # There the ratio counts as 0.
            numbers[0] = measure(np.divide(squared, variance[0], out=squared))
        if test is not None:
            (held_out,) = test.surfaces(rows, columns, False)
            numbers[3] = piece.integrate(covariance * held_out)
            numbers[4] = piece.integrate(np.square(held_out))
        return numbers

    return patch.fill(reduce, piece.tile_size)


def integrate_tile(tile: np.ndarray, over_u: np.ndarray, over_v: np.ndarray) -> np.ndarray:
    """(rows, u, columns, v) to (rows, columns)."""
    rows, n_u, columns, n_v = tile.shape
    by_v = over_u.astype(tile.dtype, copy=False) @ tile.reshape(rows, n_u, -1)
    return (by_v.reshape(-1, n_v) @ over_v).reshape(rows, columns)


def outer_sums(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Sum over subjects of outer products: (n, a, u) and (n, b, v) to (a, u, b, v)."""
    n = len(left)
    return (left.reshape(n, -1).T @ right.reshape(n, -1)).reshape(left.shape[1:] + right.shape[1:])


def trapezoid_weights(grid: np.ndarray) -> np.ndarray:
    """Weights of the trapezoid rule once the grid is rescaled to [0, 1]."""
    if len(grid) == 1:
        return np.ones(1)
    return np.convolve(np.diff(grid) / (grid[-1] - grid[0]), [0.5, 0.5])


def own_copy(values: np.ndarray) -> np.ndarray:
    """What a fit keeps of its input: a copy, unless nothing can write to the array."""
    owner = values if values.base is None else values.base
    frozen = isinstance(owner, np.ndarray) and not (values.flags.writeable or owner.flags.writeable)
    return values if frozen else values.copy()
