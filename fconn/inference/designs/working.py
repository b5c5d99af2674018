"""A working covariance of the scans' values, for generalized least squares."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse


@dataclass(frozen=True)
class Working:
    """It buys power only: the tests' variances stay right if it is wrong."""

    weights: np.ndarray  # (n,), of mean 1
    relatives: float  # the correlation between different people of one unit
    own: float  # and between one person's scans
    root: sparse.csr_array  # L, with L'L the inverse of the covariance

    @classmethod
    def make(
        cls,
        weights: np.ndarray,
        units: np.ndarray,
        relatives: float,
        people: np.ndarray,
        own: float,
    ) -> Self:
        weights, own = weights / weights.mean(), max(own, relatives)
        root = sparse.diags_array(np.sqrt(weights), format="csr")
        if own:
            order, blocks = np.argsort(units, kind="stable"), []
            for members in np.split(people[order], np.cumsum(np.bincount(units))[:-1]):
                correlation = np.where(members[:, None] == members, own, relatives)
                np.fill_diagonal(correlation, 1)
                sizes, axes = np.linalg.eigh(correlation)
                blocks.append(axes / np.sqrt(sizes) @ axes.T)
            back = np.argsort(order)
            root = sparse.csr_array(sparse.block_diag(blocks))[back][:, back] @ root
        return cls(weights, relatives, own, root)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        kind = np.result_type(values, np.float32)
        if not self.own:  # This way keeps the values' layout in memory.
            return values * np.sqrt(self.weights, dtype=kind).reshape(-1, *[1] * (values.ndim - 1))
        return (self.root.astype(kind) @ values.reshape(len(values), -1)).reshape(values.shape)
