"""What a linear model does to matrices over pairs of subjects, without forming one.

The notation is that of `linear_model`, with equal weights.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from fconn.inference.linear_model import LinearModel, column_products


class PairModel(LinearModel):
    def __init__(self, columns: np.ndarray, blocks: np.ndarray) -> None:
        super().__init__(columns, blocks)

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
