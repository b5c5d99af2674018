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
    """`columns` is (n, r), and `blocks` holds n codes from 0.

    For weighted least squares, give the `roots` of the weights, and scale the values by them.
    """

    def __init__(
        self, columns: np.ndarray, blocks: np.ndarray, roots: np.ndarray | None = None
    ) -> None:
        n = len(blocks)
        self._roots, roots = roots, np.ones(n) if roots is None else roots
        self.blocks, self.sizes = blocks, np.bincount(blocks, np.square(roots))
        self.members = sparse.csr_array((roots.astype(np.float32), (blocks, np.arange(n))))
        self.basis = span(self._within(columns * roots[:, None]))
        self.rank = len(self.sizes) + self.basis.shape[1]
        self.leverage = np.square(roots) / self.sizes[blocks] + np.square(self.basis).sum(axis=1)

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
        blocks = np.eye(len(self.sizes))[self.blocks] / np.sqrt(self.sizes)
        if self._roots is not None:
            blocks *= self._roots[:, None]
        return np.hstack([blocks, self.basis])

    def _within(self, values: np.ndarray) -> np.ndarray:
        means = self.members @ values / self.sizes[:, None].astype(values.dtype)
        if self._roots is not None:
            return values - self.members.T @ means
        return values - (means if len(means) == 1 else means[self.blocks])

    @cached_property
    def inflation(self) -> np.ndarray:
        """1 / (1 - leverage), which makes a squared residual unbiased (HC2); 0 at leverage 1."""
        left = 1 - self.leverage
        return np.divide(1, left, out=np.zeros_like(left), where=left > 1e-9)


def span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of columns of about unit spread; those that are 0 add nothing."""
    if not columns.size:
        return columns
    axes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return axes[:, sizes > 1e-6 * np.sqrt(len(columns))]


def column_products(basis: np.ndarray) -> np.ndarray:
    """(n, r^2): the product of each pair of columns."""
    return (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
