"""What every estimator needs from its data, and the tiled way to get it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from fconn.parallel import run_tasks

MIN_SUBJECTS = 3
BANDS_PER_SPLIT = 8
Split = tuple[np.ndarray, np.ndarray]
Tile = tuple[slice, slice]


class Summary(NamedTuple):
    """The p x p matrices to which a training sample and its held-out subjects reduce."""

    adaptive: np.ndarray  # norm of covariance / sqrt(variance factor); zeros unless asked for
    universal: np.ndarray  # norm of the covariance
    squares: np.ndarray  # squared Hilbert-Schmidt norm of the covariance
    inner: np.ndarray  # its inner product with the held-out covariance
    test_squares: np.ndarray  # squared norm of the held-out covariance

    def statistic(self, method: str) -> np.ndarray:
        return self.adaptive if method == "adaptive" else self.universal


class Sample(ABC):
    """A group's data, able to make the unthresholded covariance of any tile of region pairs."""

    values: np.ndarray  # (n_subjects, n_times, n_regions)
    grid: np.ndarray  # the times, or lags, at which blocks are evaluated
    weights: tuple[np.ndarray, np.ndarray]  # of the integrals over a block's two axes
    scales: np.ndarray  # per region: the unit in which `surfaces` reports
    tile_size: int  # regions along each side of a tile

    @property
    def n_subjects(self) -> int:
        return self.values.shape[0]

    @property
    def n_regions(self) -> int:
        return self.values.shape[2]

    @abstractmethod
    def subset(self, subjects: np.ndarray) -> Self:
        """The same kind of sample, with the same grid and scales, for some of the subjects."""

    @abstractmethod
    def surfaces(self, rows: slice, columns: slice, variance: bool) -> list[np.ndarray]:
        """[covariance] or [covariance, variance factor], each (rows, u, columns, v)."""

    @abstractmethod
    def unbiased_squares(self, n_jobs: int | None) -> np.ndarray:
        """Estimates of the squared norms of the true blocks, free of the noise floor."""

    @abstractmethod
    def p_values(self, n_jobs: int | None) -> np.ndarray:
        """For each pair: is the cross-covariance function zero?"""

    @abstractmethod
    def state(self) -> dict[str, np.ndarray]:
        """The constructor's arguments, for saving."""

    def block(self, j: int, k: int) -> np.ndarray:
        surface = self.surfaces(slice(j, j + 1), slice(k, k + 1), False)[0][0, :, 0]
        return surface.astype(float) * (self.scales[j] * self.scales[k])

    def signs(self, n_jobs: int | None) -> np.ndarray:
        """The sign of each block's mean along its diagonal, where both times are the same."""
        return np.sign(self.map_tiles(_equal_time_means, n_jobs)[0])

    def integrate(self, tile: np.ndarray) -> np.ndarray:
        return integrate_tile(tile, *self.weights)

    def tiles(self) -> list[Tile]:
        return list(upper_tiles(self.n_regions, self.tile_size))

    def map_tiles(
        self, function: Callable[[Self, Tile], list[np.ndarray]], n_jobs: int | None
    ) -> np.ndarray:
        """Stack the symmetric p x p matrices of which `function` gives one tile at a time."""
        tiles = self.tiles()
        results = run_tasks(function, self, tiles, n_jobs=n_jobs, label="Tiles")
        matrices = np.zeros((len(results[0]), self.n_regions, self.n_regions))
        for (rows, columns), numbers in zip(tiles, results, strict=True):
            matrices[:, rows, columns] = numbers
        return mirror(matrices)

    def summarise(
        self, splits: Sequence[Split], adaptive: bool, norm: str, n_jobs: int | None
    ) -> list[Summary]:
        """One summary of the whole sample, then one per split."""
        tiles = self.tiles()
        bands = [tiles[start::BANDS_PER_SPLIT] for start in range(BANDS_PER_SPLIT)]
        if len(tiles) < 8 * BANDS_PER_SPLIT:
            bands = [tiles]
        every_split = [None, *splits]
        tasks = [(split, band) for split in every_split for band in bands]
        parts = iter(
            run_tasks(_summarise_band, (self, adaptive, norm), tasks, n_jobs=n_jobs, label="Tiles")
        )
        units = np.outer(self.scales, self.scales)
        summaries = []
        for _ in every_split:
            matrices = np.zeros((len(Summary._fields), self.n_regions, self.n_regions))
            for band in bands:
                for (rows, columns), numbers in zip(band, next(parts), strict=True):
                    matrices[:, rows, columns] = numbers
            matrices[1] *= units
            matrices[2:] *= units**2
            summaries.append(Summary(*mirror(matrices)))
        return summaries


def less_own_variance(sample: Sample, covariance: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A tile's squared norms less the estimate's variance; the mean cost two degrees of freedom."""
    n = sample.n_subjects
    return sample.integrate(np.square(covariance) - variance * n / (n - 2))


def _equal_time_means(sample: Sample, tile: Tile) -> list[np.ndarray]:
    return [np.einsum("jtkt,t->jk", sample.surfaces(*tile, False)[0], sample.weights[0])]


def _summarise_band(
    shared: tuple[Sample, bool, str], task: tuple[Split | None, list[Tile]]
) -> list[np.ndarray]:
    (sample, adaptive, norm), (split, tiles) = shared, task
    train, test = (sample, None) if split is None else map(sample.subset, split)
    assert train is not None

    def measure(squared: np.ndarray) -> np.ndarray:
        return np.sqrt(squared.max(axis=(1, 3)) if norm == "sup" else sample.integrate(squared))

    results = []
    for rows, columns in tiles:
        covariance, *variance = train.surfaces(rows, columns, adaptive)
        squared = np.square(covariance)
        numbers = np.zeros((len(Summary._fields), *squared.shape[::2]))
        numbers[1], numbers[2] = measure(squared), sample.integrate(squared)
        if adaptive:
            variance[0][variance[0] <= 0] = np.inf  # There the ratio counts as 0.
            numbers[0] = measure(np.divide(squared, variance[0], out=squared))
        if test is not None:
            (held_out,) = test.surfaces(rows, columns, False)
            numbers[3] = sample.integrate(covariance * held_out)
            numbers[4] = sample.integrate(np.square(held_out))
        results.append(numbers)
    return results


def upper_tiles(n_regions: int, size: int) -> Iterator[Tile]:
    for row in range(0, n_regions, size):
        for column in range(row, n_regions, size):
            yield slice(row, row + size), slice(column, column + size)


def integrate_tile(tile: np.ndarray, over_u: np.ndarray, over_v: np.ndarray) -> np.ndarray:
    """(rows, u, columns, v) to (rows, columns)."""
    rows, n_u, columns, n_v = tile.shape
    partial = over_u.astype(tile.dtype, copy=False) @ tile.reshape(rows, n_u, -1)
    return partial.reshape(rows, columns, n_v) @ over_v


def outer_sums(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Sum over subjects of outer products: (n, a, u) and (n, b, v) to (a, u, b, v)."""
    n = len(left)
    return (left.reshape(n, -1).T @ right.reshape(n, -1)).reshape(left.shape[1:] + right.shape[1:])


def mirror(matrices: np.ndarray) -> np.ndarray:
    """Copy the upper triangle of the last two axes over the lower."""
    return np.triu(matrices) + np.swapaxes(np.triu(matrices, 1), -1, -2)


def trapezoid_weights(grid: np.ndarray) -> np.ndarray:
    """Weights of the trapezoid rule once the grid is rescaled to [0, 1]."""
    if len(grid) == 1:
        return np.ones(1)
    return np.convolve(np.diff(grid) / (grid[-1] - grid[0]), [0.5, 0.5])
