"""Blocks as cells in a basis, each weighed by how much signal that cell holds over all edges.

With z the cell's estimate over its standard error, the signal r of a cell is the mean of z^2 - 1
over the edges, and its weight is W = r / (1 + r). An edge's excess is the sum of W (z^2 - 1) over
its cells. That gives its statistic, and its size a relative to the average edge; its cells are
then multiplied by a r / (1 + a r), which is the best linear filter for an edge of that size.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from fconn.covariance.dense import DenseSample
from fconn.covariance.sample import Sample, Split, Summary, in_units, outer_sums
from fconn.covariance.work_split import Patch, from_patches, in_waves, patch_size, upper_patches
from fconn.parallel import run_tasks

TILE_WIDTH = 400  # regions x components along each side of a tile
CHANCE = 0.05  # that any cell stands out from the others by noise alone
SMALLEST_EDGE = 3  # standard deviations of excess; weaker pairs are filtered as if this strong


@dataclass
class Scores:
    """Centred (n, p, M) scores. A block's cells are their M x M covariances, in one row."""

    values: np.ndarray

    @property
    def size(self) -> int:
        return self.values.shape[2]

    @property
    def tile_size(self) -> int:
        return max(1, TILE_WIDTH // self.size)

    @property
    def live(self) -> np.ndarray:
        """Per region: False if it is flat."""
        return np.any(self.values, axis=(0, 2))

    @property
    def kinds(self) -> np.ndarray:
        """Per cell: 1 between a component and itself, and 0 between two."""
        return np.eye(self.size, dtype=int).ravel()

    def take(self, regions: np.ndarray) -> Self:
        return replace(self, values=self.values[:, regions])

    def cells(self, rows: slice, columns: slice) -> np.ndarray:
        """(rows, columns, cells)."""
        left, right = self.values[:, rows], self.values[:, columns]
        return _by_pair(outer_sums(left / (len(left) - 1), right))

    def noise(self, rows: slice, columns: slice) -> np.ndarray:
        """Each cell's variance if the regions are unconnected. Then z^2 has mean 1 at any n."""
        left, right, n = self.values[:, rows], self.values[:, columns], len(self.values)
        return _by_pair(outer_sums(np.square(left) * (n / (n - 1) ** 3), np.square(right)))

    def shrink(self, cells: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return np.multiply(cells, factors, out=cells)

    def transposed(self, cells: np.ndarray) -> np.ndarray:
        """One block's cells, as the block with its regions swapped orders them."""
        square = self.size**2
        return np.r_[cells[:square].reshape(self.size, -1).T.ravel(), cells[square:]]

    def as_matrices(self, cells: np.ndarray) -> np.ndarray:
        return cells.reshape(*cells.shape[:2], self.size, self.size)

    def own_weights(self) -> np.ndarray:
        """W for the blocks of a region with itself, where the noise is Theta / (n - 1)."""
        n, total, noise = len(self.values), 0.0, 0.0
        for scores in (self.values[:, j].astype(float) for j in range(self.values.shape[1])):
            squares = np.square(scores.T @ scores / (n - 1))
            total += squares
            noise += (np.square(scores).T @ np.square(scores) - squares * (n - 2)) / (n * (n - 1))
        return np.clip(1 - noise / np.maximum(total, 1e-300), 0, 1).ravel().astype(np.float32)


class Filter(NamedTuple):
    signal: np.ndarray  # r, per cell
    own: np.ndarray  # the weights of diagonal blocks

    @classmethod
    def learn(cls, scores: Scores, n_jobs: int | None) -> "Filter":
        n_live = int(scores.live.sum())
        n_pairs = max(n_live * (n_live - 1) // 2, 1)
        patches = _patches(scores)
        options: dict[str, Any] = {"n_jobs": n_jobs, "label": "Cells", "cut": _cut}
        total: Any = sum(in_waves(_sum_patch, [scores], patches, 8 * len(scores.kinds), **options))
        measured = (total + scores.transposed(total)) / (2 * n_pairs) - 1
        # Swapping the regions gives a second look at each cell between two components.
        looks = n_pairs * np.where(scores.kinds == 0, 2, 1)
        ordinary = measured + 1 <= special.chdtri(looks, CHANCE / len(looks)) / looks
        signal = measured.copy()
        # Cells that do not stand out share their family's mean, or at least its standard error.
        families = np.unique(_families(scores)[ordinary], return_inverse=True)[1]
        counts = np.bincount(families)
        means = np.bincount(families, measured[ordinary]) / counts
        signal[ordinary] = np.maximum(means, np.sqrt(2 / n_pairs / counts))[families]
        signal[measured == -1] = 0  # Such cells are 0 in every block.
        return cls(signal.astype(np.float32), scores.own_weights())

    @property
    def weights(self) -> np.ndarray:
        return self.signal / (1 + self.signal)

    @property
    def spread(self) -> float:
        """The standard deviation of an unconnected pair's excess."""
        return float(np.sqrt(2 * self.weights @ self.weights)) or 1.0

    def apply(self, scores: Scores, rows: slice, columns: slice) -> list[np.ndarray]:
        """A tile's shrunk cells, their z^2, and each pair's excess in units of `spread`."""
        cells, ratios = _tested(scores, rows, columns)
        weights = self.weights
        excess = (ratios @ weights).astype(float) - weights.sum(dtype=float)
        sizes = np.maximum(excess, SMALLEST_EDGE * self.spread) / (weights @ self.signal or 1)
        factors = sizes.astype(np.float32)[..., None] * self.signal
        factors /= 1 + factors
        factors[offsets(rows, columns) == 0] = self.own
        return [scores.shrink(cells, factors), ratios, excess / self.spread]


class CellModel(NamedTuple):
    """All that is learned from a set of subjects."""

    scores: Scores
    project: Callable[[np.ndarray], Scores]  # other subjects, in the same coordinates
    functions: np.ndarray  # (T, M)
    scales: np.ndarray  # per region: the unit of its scores


class CellSample(Sample):
    """Curves on a common grid, whose blocks are shrunk cell by cell before any thresholding."""

    has_null_scale = True

    def __init__(self, values: np.ndarray, grid: np.ndarray) -> None:
        self.raw = DenseSample(values, grid)
        self.values, self.grid, self.weights = values, grid, self.raw.weights
        self.scales, self.tile_size = np.ones(self.n_regions), self.raw.tile_size
        self._whole: tuple[Scores, Filter, np.ndarray, np.ndarray] | None = None

    @abstractmethod
    def model(self, subjects: np.ndarray) -> CellModel:
        """Learn the coordinates from `subjects` alone."""

    def whole(self, n_jobs: int | None) -> tuple[Scores, Filter, np.ndarray, np.ndarray]:
        """The scores, filter, basis functions and scales of all subjects."""
        if self._whole is None:
            scores, _, functions, scales = self.model(np.arange(self.n_subjects))
            self._whole = scores, Filter.learn(scores, n_jobs), functions, scales
        return self._whole

    def surfaces(self, rows: slice, columns: slice, variance: bool) -> list[np.ndarray]:
        scores, shrinker, functions, scales = self.whole(None)
        matrices = scores.as_matrices(shrinker.apply(scores, rows, columns)[0])
        units = np.outer(scales[rows], scales[columns])[:, :, None, None]
        return [(functions @ (matrices * units) @ functions.T).transpose(0, 2, 1, 3)]

    def summarise(
        self, splits: Sequence[Split], adaptive: bool, norm: str, n_jobs: int | None
    ) -> list[Summary]:
        def summary(sets: list[Scores], shrinker: Filter, scales: np.ndarray) -> Summary:
            numbers = map_cells(partial(_summarise_tile, shrinker, norm), sets, n_jobs)
            numbers[0] *= np.outer(*[sets[0].live] * 2)
            return in_units(numbers, np.outer(scales, scales))

        def fold(train: np.ndarray, test: np.ndarray) -> Summary:
            scores, project, _, scales = self.model(train)
            return summary([scores, project(test)], Filter.learn(scores, n_jobs), scales)

        scores, shrinker, _, scales = self.whole(n_jobs)
        return [summary([scores], shrinker, scales), *(fold(*split) for split in splits)]


def map_cells(function: Callable[..., Any], sets: list[Scores], n_jobs: int | None) -> np.ndarray:
    """Stack the symmetric p x p matrices of which `function(sets, rows, columns)` gives a tile."""
    patches, work = _patches(sets[0]), partial(_map_patch, function)
    return from_patches(
        patches, run_tasks(work, sets, patches, n_jobs=n_jobs, label="Cells", cut=_cut)
    )


def _families(scores: Scores) -> np.ndarray:
    """Per cell, a label for its kind and its components' octaves: 1, 2 to 3, 4 to 7 and so on."""
    octaves = 2 ** np.log2(np.arange(1, scores.size + 1)).astype(int)
    labels = scores.kinds.copy()
    labels[: scores.size**2] += 3 * np.add.outer(octaves, octaves).ravel()
    return labels


def _patches(scores: Scores) -> list[Patch]:
    n, p, size = scores.values.shape
    return upper_patches(p, patch_size(p, scores.tile_size, n * size))


def _cut(sets: list[Scores], patch: Patch) -> list[Scores]:
    return [scores.take(patch.regions) for scores in sets]


def _map_patch(function: Callable[..., Any], sets: list[Scores], patch: Patch) -> np.ndarray:
    return patch.fill(partial(function, sets), sets[0].tile_size)


def _sum_patch(sets: list[Scores], patch: Patch) -> np.ndarray:
    """Each cell's z^2, summed over the pairs above the diagonal."""
    (scores,) = sets
    total = np.zeros(len(scores.kinds))
    for rows, columns in patch.tiles(scores.tile_size):
        above = (offsets(rows, columns) > 0).astype(np.float32)
        total += np.tensordot(above, _tested(scores, rows, columns)[1], 2)
    return total


def _summarise_tile(
    shrinker: Filter, norm: str, sets: list[Scores], rows: slice, columns: slice
) -> list[np.ndarray]:
    cells, ratios, excess = shrinker.apply(sets[0], rows, columns)
    squares = np.vecdot(cells, cells).astype(float)
    # log(1 + e^t) is t for an edge, and keeps the other pairs positive and in order.
    statistics = [np.logaddexp(0, excess), np.sqrt(squares)]
    if norm == "sup":
        shares = shrinker.weights / (shrinker.weights.max() or 1)
        statistics = [np.sqrt(np.max(ratios * shares, axis=-1)), np.abs(cells).max(axis=-1)]
    if len(sets) == 1:
        return [*statistics, squares, 0 * squares, 0 * squares]
    held_out = sets[1].cells(rows, columns)
    return [*statistics, squares, np.vecdot(cells, held_out), np.vecdot(held_out, held_out)]


def _tested(scores: Scores, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
    cells, noise = scores.cells(rows, columns), scores.noise(rows, columns)
    noise += 1e-30  # Makes 0/0 a plain 0.
    return cells, np.divide(np.square(cells), noise, out=noise)


def offsets(rows: slice, columns: slice) -> np.ndarray:
    """Per pair of a tile: how far above the diagonal it lies."""
    return np.r_[columns] - np.r_[rows][:, None]


def _by_pair(tile: np.ndarray) -> np.ndarray:
    return tile.transpose(0, 2, 1, 3).reshape(*tile.shape[::2], -1)
