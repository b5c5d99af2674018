"""Least squares over subjects, at a cost linear in their number.

The model has one mean per block and a slope per column. Its hat matrix is H = P + QQ', where P
averages within blocks and Q is an orthonormal basis of the columns after that average is taken
out; M = I - H makes residuals. Neither H nor M is ever formed.
"""

from functools import cached_property

import numpy as np
from scipy import sparse


class LinearModel:
    """`columns` is (n, r), and `blocks` holds n codes from 0."""

    def __init__(self, columns: np.ndarray, blocks: np.ndarray) -> None:
        n = len(blocks)
        self.blocks, self.sizes = blocks, np.bincount(blocks)
        self.members = sparse.csr_array((np.ones(n, dtype=np.float32), (blocks, np.arange(n))))
        self.basis = np.empty((n, 0))
        if columns.shape[1]:
            axes, sizes, _ = np.linalg.svd(self._within(columns), full_matrices=False)
            self.basis = axes[:, sizes > 1e-9 * np.sqrt(n)]
        self.rank = len(self.sizes) + self.basis.shape[1]
        self.leverage = 1 / self.sizes[blocks] + np.square(self.basis).sum(axis=1)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """M times an array whose first axis is the subjects."""
        flat = self._within(values.reshape(len(values), -1))
        if self.basis.size:
            basis = self.basis.astype(flat.dtype)
            flat -= basis @ (basis.T @ flat)
        return flat.reshape(values.shape)

    def _within(self, values: np.ndarray) -> np.ndarray:
        means = self.members @ values / self.sizes[:, None].astype(values.dtype)
        return values - (means if len(means) == 1 else means[self.blocks])

    @cached_property
    def inflation(self) -> np.ndarray:
        """1 / (1 - leverage), which makes a squared residual unbiased (HC2); 0 at leverage 1."""
        left = 1 - self.leverage
        return np.divide(1, left, out=np.zeros_like(left), where=left > 1e-9)

    def diagonal_after(self, diagonals: np.ndarray) -> np.ndarray:
        """The diagonal of M D M, for each column of `diagonals` as the diagonal matrix D."""
        by_block, by_pair = self._squared_hat
        return (
            (1 - 2 * self.leverage)[:, None] * diagonals
            + by_block @ (by_block.T @ diagonals)
            + by_pair @ (by_pair.T @ diagonals)
        )

    def diagonal_for(self, wanted: np.ndarray) -> np.ndarray:
        """Invert `diagonal_after`, by conjugate gradients on all columns at once."""
        solution, gap = np.zeros_like(wanted), wanted.copy()
        direction, size = gap.copy(), np.einsum("ie,ie->e", gap, gap)
        enough = 1e-20 * size
        for _ in range(2 * len(wanted) + 10):
            if not (open_ := size > enough).any():
                break
            image = self.diagonal_after(direction)
            curvature = np.einsum("ie,ie->e", direction, image)
            step = np.divide(size, curvature, out=0 * size, where=open_ & (curvature > 0))
            solution += step * direction
            gap -= step * image
            size, previous = np.einsum("ie,ie->e", gap, gap) * (step > 0), size
            direction = gap + direction * (size / np.where(open_, previous, 1))
        return solution

    def row_squares(self, diagonals: np.ndarray) -> np.ndarray:
        """The sum of squares along each row of M D M, which is the diagonal of MDDM - MDHDM."""
        basis, roots = self.basis, np.sqrt(self.sizes)[:, None]
        result = self.diagonal_after(np.square(diagonals))
        own = self._within(diagonals) / roots[self.blocks]
        result -= np.square(own)
        if basis.size:
            weighted = basis[:, :, None] * diagonals[:, None]
            result -= np.square(self.residuals(weighted)).sum(axis=1)
            sums = self.members @ weighted.reshape(len(basis), -1) / roots
            sums = sums.reshape(-1, *weighted.shape[1:])
            result += 2 * own * np.einsum("ir,ire->ie", basis, sums[self.blocks])
            scatter = np.einsum("bre,bse->rse", sums, sums)
            result -= self._squared_hat[1] @ scatter.reshape(-1, diagonals.shape[1])
        return result

    def entries_after(self, rows: np.ndarray, columns: np.ndarray, given: np.ndarray) -> np.ndarray:
        """M S M at the entries of a sparse symmetric S, none of which joins two blocks."""
        n = len(self.blocks)
        local = np.column_stack([self.sizes[self.blocks] ** -0.5, self.basis])
        product = sparse.csr_array((given, (rows, columns)), shape=(n, n)) @ local
        cores = self.members @ (local[:, :, None] * product[:, None]).reshape(n, -1)
        cores = cores.reshape(-1, local.shape[1], local.shape[1])
        cores[:, 1:, 1:] = cores[:, 1:, 1:].sum(axis=0)
        through = np.einsum("ir,irs->is", local, cores[self.blocks]) - product
        return given + np.sum(through[rows] * local[columns] - local[rows] * product[columns], 1)

    @cached_property
    def _squared_hat(self) -> tuple[sparse.csr_array, np.ndarray]:
        """A and B such that the entries of AA' + BB' are the squares of those of H."""
        size = self.sizes[self.blocks][:, None]
        local = np.hstack([1 / size, self.basis * np.sqrt(2 / size)])
        rows, offsets = np.indices(local.shape)
        places = self.blocks[:, None] * local.shape[1] + offsets
        by_block = sparse.csr_array((local.ravel(), (rows.ravel(), places.ravel())))
        return by_block, column_products(self.basis)


def column_products(basis: np.ndarray) -> np.ndarray:
    """(n, r^2): the product of each pair of columns."""
    return (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
