"""Coupling between curves that are whitened across regions.

People differ in a few strong ways that move thousands of edges at once, and those swamp any sum
over edges. With M a cohort's mean correlation matrix, multiplying each z-scored scan by
W = (M + 0.5 I)^(-1/2) evens them out. The same products come from W C W, for each scan's matrix C.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from fconn.coupling.measures.delayed import interpolation
from fconn.coupling.scans import Scans
from fconn.curves.lags import pair_counts
from fconn.resources import chunks

RIDGE, OWN_RIDGE = 0.5, 8.0
TINY = 1e-6  # a variance: a flat curve's correlations are 0


class Whitened(NamedTuple):
    steady: np.ndarray  # (n, edges), in row order
    delayed: np.ndarray
    variances: np.ndarray  # (n, p)


@dataclass(frozen=True)
class Whitening:
    root: np.ndarray  # W
    emphasis: np.ndarray  # (edges,)

    @classmethod
    def learn(cls, matrices: np.ndarray, weights: np.ndarray) -> Self:
        """From the weighted mean of (n, p, p) `scan_matrices`.

        Edges that stay coupled after whitening are the direct connections, where real differences
        are larger. An edge with a mean of m gets the emphasis sqrt(1 + |m| / rms(m)).
        """
        mean = np.tensordot((weights / weights.sum()).astype(np.float32), matrices, 1).astype(float)
        sizes, axes = np.linalg.eigh((mean + mean.T) / 2)
        sizes = np.maximum(sizes, 0)
        whitened = axes * (sizes / (sizes + RIDGE)) @ axes.T
        spread = np.sqrt(np.diag(whitened) + TINY)
        usual = np.abs(upper(whitened / spread / spread[:, None]))
        emphasis = np.sqrt(1 + usual / np.sqrt(np.mean(np.square(usual)) + TINY**2))
        root = axes / np.sqrt(sizes + RIDGE) @ axes.T
        return cls(root.astype(np.float32), emphasis.astype(np.float32))

    def apply(self, matrices: np.ndarray, correlations: bool = True) -> Whitened:
        """With `correlations`, each scan's whitened curves are of unit variance."""
        n, p, _ = matrices.shape
        first, second = np.triu_indices(p, 1)
        result = Whitened(*(np.empty((n, size), "f") for size in (len(first), len(first), p)))
        for some in chunks(n, p * p, 100_000):
            whole = self.root @ (matrices[some].reshape(-1, p) @ self.root).reshape(-1, p, p)
            result.variances[some] = np.maximum(np.einsum("ijj->ij", whole), TINY)
            if correlations:
                scales = result.variances[some] ** -0.5
                whole *= scales[:, :, None] * scales[:, None]
            flat = whole.reshape(-1, p * p)
            above, below = flat.take(first * p + second, 1), flat.take(second * p + first, 1)
            np.multiply(above + below, self.emphasis / 2, out=result.steady[some])
            np.multiply(above - below, self.emphasis, out=result.delayed[some])
        return result

    def temper(self, steady: np.ndarray, weights: np.ndarray) -> None:
        """In place: damp each scan's own strongest modes too, by partial correlations with a ridge.

        A shorter scan's shrink more. That moves them along their weighted mean, which is removed.
        """
        p = len(self.root)
        edges, matrix = np.triu_indices(p, 1), np.eye(p, dtype="f") * (1 + OWN_RIDGE)
        for own in steady:
            matrix[edges] = own / self.emphasis
            inverse = lapack.spotri(lapack.spotrf(matrix)[0])[0]
            scales = inverse.diagonal() ** -0.5
            own[:] = -self.emphasis * (inverse * scales * scales[:, None])[edges]
        mean = weights.astype("f") @ steady
        mean /= max(np.linalg.norm(mean), TINY)
        for own in steady:
            own -= own @ mean * mean


def scan_matrices(scans: Scans, lag: float, some: slice) -> tuple[np.ndarray, np.ndarray]:
    """(m, p, p): c(0) + (c(lag) - c(-lag)) / 2; and (m, p): the autocorrelations at the lag.

    The symmetric part is steady coupling and the rest is delayed, so one whitening serves both.
    Between volumes, c is read from a cubic spline.
    """
    observed = scans.observed[some]
    end = np.flatnonzero(observed.any(axis=0))[-1] + 1
    curves, observed = scans.curves[some, :, :end], observed[:, :end]
    lags, (spline,) = interpolation((lag,), lag, scans.step, len(scans.times))
    later = np.zeros_like(curves)
    for step, weight in zip(lags.tolist(), spline, strict=True):
        if abs(step) < end:
            each = weight / np.maximum(pair_counts(observed, [step]), 1)
            shifted = curves[..., max(step, 0) : end + min(step, 0)]
            later[..., max(-step, 0) : end - max(step, 0)] += each[..., None].astype("f") * shifted
    lagged = curves @ later.mT
    steady = curves @ curves.mT / observed.sum(axis=1, dtype="f")[:, None, None]
    return steady + (lagged - lagged.mT) / 2, np.einsum("ijj->ij", lagged)


def upper(matrices: np.ndarray) -> np.ndarray:
    """The edges of (..., p, p) matrices, in row order."""
    p = matrices.shape[-1]
    cells = np.ravel_multi_index(np.triu_indices(p, 1), (p, p))
    return matrices.reshape(*matrices.shape[:-2], -1).take(cells, axis=-1)
