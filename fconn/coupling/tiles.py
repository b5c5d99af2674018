"""Edges in batches that each read few regions."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, product

import numpy as np
import pandas as pd

from fconn.curves.lags import lagged_products


def module_codes(modules: Sequence[str] | None, n_regions: int) -> np.ndarray:
    return pd.factorize(np.array(modules or [""] * n_regions))[0]


def edge_tiles(modules: np.ndarray, side: int) -> list[np.ndarray]:
    """Every edge once, in (edges, 2) batches of at most `side` by `side` regions.

    A batch lies within one pair of modules, and its first column holds the earlier module.
    """
    members = [np.flatnonzero(modules == code) for code in range(modules.max() + 1)]
    pieces = [np.array_split(regions, -(-len(regions) // side)) for regions in members]
    tiles = []
    for first, second in combinations_with_replacement(range(len(pieces)), 2):
        for rows, columns in product(pieces[first], pieces[second]):
            pairs = np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1).reshape(-1, 2)
            tiles.append(pairs[pairs[:, 0] < pairs[:, 1]] if first == second else pairs)
    return [pairs for pairs in tiles if len(pairs)]


class Tile:
    """Some edges as cells of a grid, over only the regions that they touch."""

    def __init__(self, pairs: np.ndarray) -> None:
        self.regions, local = np.unique(pairs, return_inverse=True)
        self.first, self.second = local.reshape(-1, 2).T
        self.rows, self._row = np.unique(self.first, return_inverse=True)
        self.columns, self._column = np.unique(self.second, return_inverse=True)

    def __len__(self) -> int:
        return len(self.first)

    def weighted_sums(self, curves: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(n, m, edges): the sum over t of w(t) x_j(t) x_k(t), for (n, regions, T) curves.

        `weights` is (m, T), or (n, m, T).
        """
        n, _, n_times = curves.shape
        left = (curves[:, None, self.rows] * weights[..., None, :]).reshape(n, -1, n_times)
        return self._cells(left @ curves[:, self.columns].mT)

    def lagged_sums(self, curves: np.ndarray, lags: Sequence[int] | np.ndarray) -> np.ndarray:
        """(n, lags, edges): the sum over t of x_j(t) x_k(t + lag)."""
        return self._cells(lagged_products(curves[:, self.rows], curves[:, self.columns], lags))

    def _cells(self, grids: np.ndarray) -> np.ndarray:
        flat = grids.reshape(len(grids), -1, len(self.rows) * len(self.columns))
        return flat.take(self._row * len(self.columns) + self._column, axis=2)


def as_matrix(
    n_regions: int,
    pairs: np.ndarray,
    values: np.ndarray,
    elsewhere: object,
    reverse: np.ndarray | None = None,
) -> np.ndarray:
    """(p, p, ...) from one value per edge; `reverse` holds those from k to j, if they differ."""
    matrix = np.empty((n_regions, n_regions, *values.shape[1:]), dtype=values.dtype)
    matrix[...] = elsewhere
    matrix[pairs[:, 1], pairs[:, 0]] = values if reverse is None else reverse
    matrix[pairs[:, 0], pairs[:, 1]] = values
    return matrix
