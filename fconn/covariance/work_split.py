"""Cutting work into pieces, so that no task holds or is sent more of the curves than it reads."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fconn.parallel import run_tasks
from fconn.resources import chunks, slices

PIECE_VALUES = 1_000_000  # numbers in one run of regions or of subjects
WAVE_BYTES = 64_000_000  # of results held at once
MIN_RUNS = 4  # along each side of the p x p matrix, so that there are tasks to share out

Rectangle = tuple[slice, slice]


class Patch(NamedTuple):
    """Pairs of regions on or above the diagonal: one task's share of a p x p matrix."""

    rows: slice
    columns: slice

    @property
    def regions(self) -> np.ndarray:
        """The regions that the task reads, in the order in which its piece holds them."""
        return np.r_[self.rows] if self.rows == self.columns else np.r_[self.rows, self.columns]

    @property
    def local(self) -> Rectangle:
        """Where the rows and the columns lie within `regions`."""
        height, total = self.rows.stop - self.rows.start, len(self.regions)
        return slice(0, height), slice(0 if self.rows == self.columns else height, total)

    def tiles(self, size: int) -> Iterator[Rectangle]:
        """The local tiles on or above the diagonal."""
        rows, columns = self.local
        for top in slices(rows.start, rows.stop, size):
            for side in slices(max(top.start, columns.start), columns.stop, size):
                yield top, side

    def fill(self, function: Callable[[slice, slice], Any], tile_size: int) -> np.ndarray:
        """(k, rows, columns) from the k matrices that `function` gives for each local tile."""
        rows, columns = self.local
        result = np.empty(0)
        for top, side in self.tiles(tile_size):
            numbers = function(top, side)
            if not result.size:
                result = np.zeros((len(numbers), rows.stop, columns.stop))
            result[:, top, side] = numbers
        return result[:, :, columns].copy()


def upper_patches(n_regions: int, size: int) -> list[Patch]:
    sides = slices(0, n_regions, size)
    return [Patch(rows, columns) for index, rows in enumerate(sides) for columns in sides[index:]]


def patch_size(n_regions: int, tile_size: int, values_per_region: int) -> int:
    """Regions along a patch's side: whole tiles, as many as make a piece of modest size."""
    n_tiles = -(-n_regions // tile_size)
    affordable = PIECE_VALUES // (values_per_region * tile_size)
    return tile_size * max(1, min(affordable, -(-n_tiles // MIN_RUNS)))


def from_patches(patches: Sequence[Patch], results: Sequence[np.ndarray]) -> np.ndarray:
    """(k, p, p) symmetric matrices from each patch's (k, rows, columns)."""
    size = patches[-1].columns.stop
    matrices = np.empty((len(results[0]), size, size))
    for (rows, columns), numbers in zip(patches, results, strict=True):
        matrices[:, rows, columns] = mirror(numbers) if rows == columns else numbers
        if rows != columns:
            matrices[:, columns, rows] = numbers.mT
    return matrices


def mirror(matrices: np.ndarray) -> np.ndarray:
    """Copy the upper triangle of the last two axes over the lower."""
    return np.where(np.tri(matrices.shape[-1], dtype=bool), matrices.mT, matrices)


def in_waves(
    function: Callable[[Any, Any], Any],
    shared: Any,
    tasks: Sequence[Any],
    result_bytes: int,
    **options: Any,
) -> Iterator[Any]:
    """The results of `run_tasks` in order, for callers that add them up: never all at once."""
    for wave in chunks(len(tasks), result_bytes, WAVE_BYTES, least=8):
        yield from run_tasks(function, shared, tasks[wave], **options)


def batches(subjects: np.ndarray, values_per_subject: int, least: int = 1) -> list[np.ndarray]:
    parts = chunks(len(subjects), values_per_subject, PIECE_VALUES, least)
    return [subjects[part] for part in parts]
