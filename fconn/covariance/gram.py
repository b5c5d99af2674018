"""Inner products of covariance blocks from the subjects' Gram matrices, with no T x T surface.

With G_j[a, b] the inner product of subjects a and b in region j, G_j[a, b] G_k[a, b] is the inner
product of their two outer products x_j(u) x_k(v).
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fconn.covariance.sample import Split, Summary
from fconn.covariance.work_split import batches, in_waves
from fconn.curves.arrays import Centring
from fconn.errors import InputError
from fconn.resources import check_memory, chunks

CHUNK_CELLS = 4_000_000
CHUNK_SUBJECTS = 32
MIN_BATCH = 16  # subjects on each side of a task's Gram matrices

_Batch = tuple[np.ndarray, Centring]  # subjects, and the centring of the set that they are from


def gram_summaries(
    values: np.ndarray, weights: np.ndarray, splits: Sequence[Split], n_jobs: int | None
) -> list[Summary]:
    """The Hilbert-Schmidt summaries of complete (n, T, p) curves, but for the adaptive statistic.

    A task reads two batches of subjects, and gives their part of every pair's inner product.
    """
    n, _, p = values.shape
    sets = [np.arange(n), *itertools.chain(*splits)]
    cut_sets = []
    for subjects in sets:
        centring = Centring.of(values, subjects)
        parts = batches(subjects, values[0].size // 2, MIN_BATCH)
        cut_sets.append([(some, centring) for some in parts])
    trains = range(1, len(sets), 2)
    wanted = [*((a, a) for a in range(len(sets))), *((a + 1, a) for a in trains)]
    jobs = [
        ((a, b), (left, right))
        for a, b in wanted
        for index, left in enumerate(cut_sets[a])
        for right in cut_sets[b][index * (a == b) :]
    ]
    tasks = range(len(jobs))

    def cut(curves: np.ndarray, task: int) -> list[_Batch]:
        left, right = jobs[task][1]
        return [(curves[some], mean) for some, mean in ([left] if left is right else [left, right])]

    work = partial(_inner_products, weights)
    results = in_waves(work, values, tasks, 8 * p * p, n_jobs=n_jobs, label="Norms", cut=cut)
    totals: dict[tuple[int, int], Any] = dict.fromkeys(wanted, 0.0)
    for ((a, b), (left, right)), part in zip(jobs, results, strict=True):
        # Within one set, a pair of different batches stands for both of its orders.
        part *= (1 + (a == b and left is not right)) / ((len(sets[a]) - 1) * (len(sets[b]) - 1))
        totals[a, b] += part.sum() if a == b and a and a not in trains else part
    zeros = np.zeros((p, p))
    held_out = [(zeros, zeros.sum()), *((totals[a + 1, a], totals[a + 1, a + 1]) for a in trains)]
    squares = (np.maximum(totals[a, a], 0, out=totals[a, a]) for a in (0, *trains))
    return [Summary(zeros, np.sqrt(s), s, *h) for s, h in zip(squares, held_out, strict=True)]


def _inner_products(weights: np.ndarray, piece: list[_Batch], _: object) -> np.ndarray:
    """The sum of G_j[a, b] G_k[a, b] over a in the first batch and b in the last."""
    sides = []
    for curves, centring in piece:
        # What `centring(curves)` does for complete curves, without its extra copy of the batch.
        side = np.subtract(curves.mT, np.ascontiguousarray(centring.mean.T), order="C")
        side *= np.ascontiguousarray(centring.varies.T * np.sqrt(weights))
        sides.append(side.swapaxes(0, 1))
    (p, n, _), total = sides[0].shape, 0.0
    step = min(CHUNK_SUBJECTS, max(1, CHUNK_CELLS // (p * sides[-1].shape[1])))
    for start in range(0, n, step):
        grams = sides[0][:, start : start + step] @ sides[-1][:, start * (len(sides) == 1) :].mT
        if len(sides) == 1:  # G is symmetric: what lies right of the diagonal counts twice.
            grams[:, :, step:] *= 2**0.5
        flat = grams.reshape(p, -1)
        total = total + flat @ flat.T
    return np.asarray(total)


class PairResiduals:
    """Takes a linear model's part out of n x n matrices without reading their diagonals.

    A subject's inner product with itself is mostly noise power. Centring in the usual way leaks
    it into every other entry, unevenly between groups. Here the diagonal (and any other entries
    in `unknown`) is first replaced by the values that make its residuals vanish. With only an
    intercept this is the U-centring of the unbiased distance covariance.
    """

    def __init__(self, design: np.ndarray, unknown: np.ndarray | None = None) -> None:
        n = len(design)
        self.basis = orthonormal_basis(design)
        self.maker = np.eye(n) - self.basis @ self.basis.T
        self.rows, self.columns = np.nonzero(np.eye(n) if unknown is None else unknown)
        system = self.maker[np.ix_(self.rows, self.rows)]
        system = system * self.maker[np.ix_(self.columns, self.columns)]
        self.solver = np.linalg.pinv(system, rtol=1e-9, hermitian=True)

    def complete(self, matrix: np.ndarray) -> np.ndarray:
        """A copy of symmetric (..., n, n) matrices, with the unknown entries as predicted."""
        filled = matrix.copy()
        filled[..., self.rows, self.columns] = 0
        filled[..., self.rows, self.columns] = self.predicted(self._projected(filled))
        return filled

    def residuals(self, completed: np.ndarray) -> np.ndarray:
        fitted = self.fitted(self._projected(completed))
        basis = np.broadcast_to(self.basis.astype(fitted.dtype), fitted.shape)
        left, right = np.concatenate([basis, fitted], -1), np.concatenate([fitted, basis], -1)
        result = completed - left @ right.mT
        result[..., self.rows, self.columns] = 0
        return result

    def predicted(self, projected: np.ndarray) -> np.ndarray:
        """The unknown entries, from the product with `basis` of matrices in which they are 0."""
        basis, fitted = self.basis.astype(projected.dtype), self.fitted(projected)
        leak = np.einsum("mr,...mr->...m", basis[self.rows], fitted[..., self.columns, :])
        leak += np.einsum("mr,...mr->...m", basis[self.columns], fitted[..., self.rows, :])
        return leak @ self.solver.T

    def fitted(self, projected: np.ndarray) -> np.ndarray:
        """From a matrix times `basis` B, the F such that the model's part of it is B F' + F B'."""
        basis = self.basis.astype(projected.dtype)
        return projected - basis @ (basis.T @ projected / 2)

    def _projected(self, matrix: np.ndarray) -> np.ndarray:
        return matrix @ self.basis.astype(matrix.dtype)

    def retained(self) -> np.ndarray:
        """The share of each entry's variance that is left in its residual, to order 1/n^2."""
        leverage = np.diag(self.maker)
        share = np.outer(leverage, leverage)
        if len(self.rows) == len(leverage):
            share -= 3 * np.square(self.maker)
        return np.maximum(share, 0.05)


def orthonormal_basis(design: np.ndarray) -> np.ndarray:
    left, sizes, _ = np.linalg.svd(design, full_matrices=False)
    return left[:, sizes > 1e-9 * sizes.max()]


def centred_grams(
    curves: np.ndarray, observed: np.ndarray, weights: np.ndarray, model: PairResiduals
) -> np.ndarray:
    """(p, n, n) such that G_j[a, b] G_k[a, b] estimates <Sigma_jk of a, Sigma_jk of b>.

    `curves` is (n, p, T), roughly centred, and 0 where the (n, T) mask `observed` is False.
    """
    n, p, _ = curves.shape
    overlap = np.ones((n, n))
    rescale = 1 / np.sqrt(model.retained())
    if not observed.all():
        overlap = (observed * weights) @ observed.T
        if not overlap.all():
            a, b = np.argwhere(overlap == 0)[0]
            raise InputError(
                f"The subjects at positions {a} and {b} share no observed time point. "
                "Leave out heavily censored subjects, or use the lag estimator."
            )
        rescale *= overlap / np.sqrt(_signal_in_overlap(curves, observed, weights, overlap))
    grams = np.empty((p, n, n), dtype=np.float32)
    for j in range(p):
        gram = (curves[:, j] * weights) @ curves[:, j].T / overlap
        grams[j] = model.residuals(model.complete(gram)) * rescale
    return grams


def u_centred_grams(curves: np.ndarray, observed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`centred_grams` for one group, whose model is its mean."""
    n, p, _ = curves.shape
    if n < 4:
        raise InputError(f"Debiasing and edge tests need at least 4 subjects; got {n}.")
    check_memory(8 * p * n**2, f"Pairing {n} subjects", "Use fewer regions.")
    return centred_grams(curves, observed, weights, PairResiduals(np.ones((n, 1))))


def _signal_in_overlap(
    curves: np.ndarray, observed: np.ndarray, weights: np.ndarray, overlap: np.ndarray
) -> np.ndarray:
    """The share of the squared covariance that lies at times where both subjects are observed.

    It is near `overlap` if covariance fades within a gap's length, and near its square if not.
    So measure where the squared covariance lies, pooled over all pairs of regions.
    """
    n, _, n_times = curves.shape
    by_time = np.ascontiguousarray(curves.transpose(2, 0, 1), dtype=np.float32)
    mask = observed.astype(np.float32)
    counts = mask.T.astype(float) @ mask
    energy = np.zeros((n_times, n_times))
    for some in chunks(n, n * n_times, CHUNK_CELLS):
        products = by_time[:, some] @ by_time.transpose(0, 2, 1)
        own = np.arange(products.shape[1])
        products[:, own, some.start + own] = 0
        flat = products.reshape(n_times, -1)
        energy += flat @ flat.T
    energy *= np.outer(weights, weights) / np.maximum(counts * (counts - 1), 1)
    if energy.sum() <= 0:
        return overlap
    energy = (energy / energy.sum()).astype(np.float32)
    share = np.stack([np.sum((row * mask) @ energy * (row * mask), axis=1) for row in mask])
    return np.clip((share + share.T) / 2, overlap**2 / 4, 1)
