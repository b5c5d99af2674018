"""Least squares over subjects, at a cost linear in their number.

The model has one mean per block and a slope per column. Its hat matrix is H = P + QQ', where P
averages within blocks and Q is an orthonormal basis of the columns after that average is taken
out; M = I - H makes residuals. Neither H nor M is ever formed.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

FEW_BLOCKS = 32


class LinearModel:
    """`columns` is (n, r), and `blocks` holds n codes from 0, or is None for a model without means.

    For whitened columns and values, give as `loadings` what a column of ones has become.
    """

    def __init__(
        self, columns: np.ndarray, blocks: np.ndarray | None, loadings: np.ndarray | None = None
    ) -> None:
        n = len(columns)
        self._plain = loadings is None and blocks is not None
        self.blocks = np.zeros(n, dtype=int) if blocks is None else blocks
        self.loadings = (np.ones(n) if loadings is None else loadings) * (blocks is not None)
        self.sizes = np.maximum(np.bincount(self.blocks, np.square(self.loadings)), 1e-30)
        self.members = sparse.csr_array((self.loadings.astype("f"), (self.blocks, np.arange(n))))
        self.basis = span(self._within(columns))
        self.rank = len(self.sizes) * (blocks is not None) + self.basis.shape[1]
        self.leverage = np.square(self.local_basis).sum(axis=1)

    @property
    def local_basis(self) -> np.ndarray:
        """(n, 1 + r): within any one block, H is this times its transpose."""
        return np.column_stack([self.loadings / np.sqrt(self.sizes[self.blocks]), self.basis])

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """M times an array whose first axis is the subjects."""
        if len(self.sizes) <= FEW_BLOCKS:  # Two matrix products then beat the sparse ones.
            order: Any = "F" if values.flags.f_contiguous else "C"
            flat = values.reshape(len(values), -1, order=order)
            whole = self._whole_basis.astype(np.result_type(flat, np.float32), copy=False)
            fitted = np.matmul(whole, whole.T @ flat, out=np.empty(flat.shape, whole.dtype, order))
            return np.subtract(flat, fitted, out=fitted).reshape(values.shape, order=order)
        flat = self._within(values.reshape(len(values), -1))
        if self.basis.size:
            basis = self.basis.astype(flat.dtype)
            flat -= basis @ (basis.T @ flat)
        return flat.reshape(values.shape)

    @cached_property
    def _whole_basis(self) -> np.ndarray:
        """An orthonormal basis of the blocks and the columns together."""
        blocks = np.eye(len(self.sizes))[self.blocks] * self.local_basis[:, :1]
        return np.hstack([blocks, self.basis])

    def _within(self, values: np.ndarray) -> np.ndarray:
        means = self.members @ values / self.sizes[:, None].astype(values.dtype)
        if not self._plain:
            return values - self.members.T @ means
        return values - (means if len(means) == 1 else means[self.blocks])


def span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of columns of about unit spread; those that are 0 add nothing."""
    if not columns.size:
        return columns
    axes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return axes[:, sizes > 1e-6 * np.sqrt(len(columns))]


def same_code(codes: np.ndarray) -> sparse.csr_array:
    """(n, n): 1 for each pair of scans with one code, a scan and itself included."""
    members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    return members.T @ members


def column_products(basis: np.ndarray) -> np.ndarray:
    """(n, r^2): the product of each pair of columns."""
    return (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
