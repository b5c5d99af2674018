"""Dimension reduction on a thresholded estimate: principal components, factors, segmentation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from fconn.covariance.base import ThresholdedCovariance, standardize
from fconn.covariance.dense import DenseSample
from fconn.covariance.sample import Sample
from fconn.covariance.shrunk import ShrunkSample
from fconn.covariance.smoothed.sample import SmoothedSample
from fconn.curves import Curves, as_curves
from fconn.errors import InputError, check_choice, check_count, check_number
from fconn.resources import check_memory

__all__ = ["factor_model", "functional_pca", "segment"]


@dataclass(frozen=True, eq=False, repr=False)
class PrincipalComponents:
    """The result of `functional_pca`.

    Attributes
    ----------
    eigenvalues, explained_share : ndarray of shape (n_components,)
        Each component's variance, and its share of the total.
    eigenfunctions : ndarray of shape (n_components, n_grid, n_regions)
        Orthonormal over time rescaled to [0, 1].
    min_eigenvalue : float
        0 if the estimate is positive semidefinite, else negative. Judge it by ``eigenvalues[0]``.
    grid, mean : ndarray
        The times, and the mean curves at those times.
    """

    eigenvalues: np.ndarray
    eigenfunctions: np.ndarray
    explained_share: np.ndarray
    min_eigenvalue: float
    grid: np.ndarray
    mean: np.ndarray
    _fit: ThresholdedCovariance

    def scores(self, curves: Curves | ArrayLike) -> np.ndarray:
        """Project subjects, old or new, on the components.

        Parameters
        ----------
        curves : Curves or array
            Complete, and spanning the fit's times. An array is taken to be evenly spaced over them.

        Returns
        -------
        ndarray of shape (n_subjects, n_components)
        """
        checked = _matching(self._fit, curves)
        values, times = checked.values, checked.times
        if np.isnan(values).any():
            raise InputError("Scores need complete curves: see smooth_curves(..., n_grid=...).")
        if checked is not curves:
            times = np.linspace(self.grid[0], self.grid[-1], len(times))
        slack = 1e-6 * np.ptp(self.grid)
        if times[0] > self.grid[0] + slack or times[-1] < self.grid[-1] - slack:
            raise InputError(
                f"The curves must span the times {self.grid[0]:g} to {self.grid[-1]:g}."
            )
        centred = CubicSpline(times, values, axis=1)(self.grid) - self.mean
        weights = self._fit._sample.weights[0][:, None]
        return np.tensordot(centred, self.eigenfunctions * weights, axes=([1, 2], [1, 2]))


@dataclass(frozen=True, eq=False, repr=False)
class FactorModel:
    """The result of `factor_model`.

    Attributes
    ----------
    loadings : ndarray of shape (n_regions, n_factors)
        Orthonormal. Only the space that they span is identified.
    n_factors : int
        As given or as chosen.
    eigenvalues : ndarray of shape (n_regions,)
        Of the moment, in descending order.
    """

    loadings: np.ndarray
    n_factors: int
    eigenvalues: np.ndarray
    _fit: ThresholdedCovariance

    def factor_curves(self, curves: Curves | ArrayLike) -> np.ndarray:
        """Project each volume on the loadings.

        Parameters
        ----------
        curves : Curves or array
            Of the fit's regions.

        Returns
        -------
        ndarray of shape (n_subjects, n_times, n_factors)
        """
        return _matching(self._fit, curves).values @ self.loadings


@dataclass(frozen=True, eq=False, repr=False)
class Segmentation:
    """The result of `segment`.

    Attributes
    ----------
    rotation : ndarray of shape (n_regions, n_regions)
        ``values @ rotation`` gives the components.
    labels, eigenvalues : ndarray of shape (n_regions,)
        Each component's group and eigenvalue. Components of different groups are uncorrelated.
    """

    rotation: np.ndarray
    labels: np.ndarray
    eigenvalues: np.ndarray


def functional_pca(fit: ThresholdedCovariance, n_components: int = 5) -> PrincipalComponents:
    """Find the patterns over regions and time in which subjects differ most.

    Parameters
    ----------
    fit : fitted estimator
        Of covariance surfaces, so neither `LagSparseCovariance` nor `SparsePrecision`.
    n_components : int, default 5
        How many eigenfunctions of the thresholded estimate to find.

    Returns
    -------
    PrincipalComponents
    """
    sample = _surface_sample(fit)
    root, p = np.sqrt(sample.weights[0]), sample.n_regions
    size = p * len(root)
    check_count("n_components", n_components, 1, size - 2)
    apply = _operator(sample, fit.covariance_._factors)
    total = sum(np.diag(sample.block(j, j)) @ root**2 for j in range(p))
    unit = np.trace(fit.covariance_.norms)
    start = np.random.default_rng(0).normal(size=size)

    def leading(count: int, sign: int, shift: float, tol: float) -> tuple[np.ndarray, np.ndarray]:
        def product(vector: np.ndarray) -> np.ndarray:
            applied = apply(vector.reshape(p, -1) * root) * root
            return sign * applied.ravel() / unit + shift * vector.ravel()

        operator = LinearOperator((size, size), product, dtype=float)
        try:
            values, vectors = eigsh(
                operator, count, which="LA", v0=start, tol=tol, ncv=min(size, 2 * count + 60)
            )
        except ArpackNoConvergence:
            raise InputError(
                "The eigenvalues did not converge: ask for fewer components."
            ) from None
        return sign * (values[::-1] - shift) * unit, vectors[:, ::-1]

    eigenvalues, vectors = leading(n_components, 1, 0, 1e-10)
    # Shifted, because ARPACK's tolerance is relative and the lowest eigenvalue may be 0.
    lowest = leading(1, -1, abs(eigenvalues[0]) / unit, 1e-4)[0][0]
    functions = (_oriented(vectors).T.reshape(n_components, p, -1) / root).transpose(0, 2, 1)
    return PrincipalComponents(
        eigenvalues,
        functions,
        eigenvalues / (total if total > 0 else np.nan),
        min(lowest, 0.0),
        sample.grid,
        sample.mean,
        fit,
    )


def factor_model(
    fit: ThresholdedCovariance, n_factors: int | None = None, *, moment: str = "squared"
) -> FactorModel:
    """Fit X(t) = A f(t) + noise from the eigenvectors of a p x p moment of the estimate.

    Parameters
    ----------
    fit : fitted estimator
        Of covariance surfaces, so neither `LagSparseCovariance` nor `SparsePrecision`.
    n_factors : int, optional
        By default, where the ratio of successive eigenvalues peaks.
    moment : {"squared", "diagonal"}, default "squared"
        The double integral of Sigma Sigma', or the integral of Sigma(t, t). The double integral
        of Sigma itself vanishes for demeaned or band-passed curves.

    Returns
    -------
    FactorModel
    """
    eigenvalues, vectors = _moment_axes(fit, moment)
    if n_factors is None:
        floored = np.maximum(eigenvalues[: len(vectors) // 2 + 1], 1e-12 * eigenvalues[0])
        n_factors = int(np.argmax(floored[:-1] / floored[1:])) + 1
    check_count("n_factors", n_factors, 1, len(vectors))
    return FactorModel(vectors[:, :n_factors], n_factors, eigenvalues, fit)


def segment(
    fit: ThresholdedCovariance, alpha: float = 0.01, *, moment: str = "squared"
) -> Segmentation:
    """Rotate the regions into components that fall into mutually uncorrelated groups.

    The rotation is the eigenvectors of the moment, so groups that share an eigenvalue cannot be
    told apart. Errors in the rotation leave weak links that are real but meaningless, so only
    those above the largest relative drop in strength are kept.

    Parameters
    ----------
    fit : fitted estimator
        Of covariance surfaces, so neither `LagSparseCovariance` nor `SparsePrecision`.
    alpha : float, default 0.01
        The Bonferroni level at which two components must covary to be linked.
    moment : {"squared", "diagonal"}, default "squared"
        As in `factor_model`.

    Returns
    -------
    Segmentation
    """
    eigenvalues, rotation = _moment_axes(fit, moment)
    sample, p = _surface_sample(fit), len(rotation)
    if isinstance(sample, ShrunkSample):  # The links are tested, and tests need unshrunk blocks.
        sample = sample.raw
    if isinstance(sample, SmoothedSample) and sample.times.shape[2] > 1:
        raise InputError("Segmentation mixes regions, so they must share their time points.")
    rotated = type(sample)(**{**sample.state(), "values": sample.values @ rotation})
    pairs = np.triu_indices(p, 1)
    level = check_number("alpha", alpha, 0, 1) / len(pairs[0])
    found = rotated.p_values(fit.n_jobs)[pairs] <= level
    squares = rotated.summarise([], False, "hs", fit.n_jobs)[0].squares
    strengths = standardize(np.sqrt(squares))[pairs]
    noise = np.abs(squares - rotated.unbiased_squares(fit.n_jobs))
    np.fill_diagonal(noise, np.diag(squares))
    ranked = np.r_[np.sort(strengths[found])[::-1], np.median(standardize(np.sqrt(noise))[pairs])]
    linked = np.zeros((p, p), dtype=bool)
    if found.any():
        linked[pairs] = found & (strengths >= ranked[np.argmax(ranked[:-1] / ranked[1:])])
    return Segmentation(rotation, connected_components(linked, directed=False)[1], eigenvalues)


def _surface_sample(fit: ThresholdedCovariance) -> DenseSample | ShrunkSample | SmoothedSample:
    sample = fit.covariance_._sample
    if not isinstance(sample, DenseSample | ShrunkSample | SmoothedSample):
        raise InputError(
            "This needs covariance surfaces, which the lag estimator "
            "and SparsePrecision do not have."
        )
    if not fit.covariance_.norms.any():
        raise InputError("Every region is flat, so there is nothing to decompose.")
    return sample


def _matching(fit: ThresholdedCovariance, data: Curves | ArrayLike) -> Curves:
    curves = as_curves(data)
    if len(curves.regions) != len(fit.regions_) or (
        curves is data and curves.regions != fit.regions_
    ):
        raise InputError(
            f"The curves must hold the fit's {len(fit.regions_)} regions, in its order."
        )
    return curves


def _operator(sample: Sample, factors: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The map from (p, T) vectors v to the sum over k of Sigma_jk v_k."""
    if isinstance(sample, DenseSample) and sample.observed.all():
        curves = sample.centred()

        def through_subjects(vectors: np.ndarray) -> np.ndarray:
            loads = np.einsum("ikt,kt->ik", curves, vectors) @ factors
            return np.einsum("ijt,ij->jt", curves, loads) / (len(curves) - 1)

        return through_subjects
    # Censored and smoothed blocks do not factor over subjects, so the surviving ones are kept.
    pairs = np.argwhere(np.triu(factors))
    check_memory(8.0 * len(pairs) * len(sample.grid) ** 2, "This network", "Raise its sparsity.")
    blocks = [sample.block(j, k) * factors[j, k] / (1 + (j == k)) for j, k in pairs]

    def through_blocks(vectors: np.ndarray) -> np.ndarray:
        result = np.zeros_like(vectors)
        for (j, k), block in zip(pairs, blocks, strict=True):
            result[j] += block @ vectors[k]
            result[k] += vectors[j] @ block
        return result

    return through_blocks


def _moment_axes(fit: ThresholdedCovariance, moment: str) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, descending, and eigenvectors; built from one column of blocks at a time."""
    check_choice("moment", moment, ("squared", "diagonal"))
    sample, factors = _surface_sample(fit), fit.covariance_._factors
    weights = sample.weights[0]
    check_memory(24.0 * len(factors) * len(weights) ** 2, "One column of blocks", "Set n_grid.")
    root = np.sqrt(np.outer(weights, weights))
    matrix = np.zeros_like(factors)
    for k, column in enumerate(factors):
        kept = np.flatnonzero(column)
        blocks = np.stack([sample.block(j, k) * column[j] for j in kept.tolist()])
        if moment == "diagonal":
            matrix[kept, k] = np.einsum("jtt,t->j", blocks, weights)
        else:
            flat = (blocks * root).reshape(len(kept), -1)
            matrix[np.ix_(kept, kept)] += flat @ flat.T
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return eigenvalues[::-1], _oriented(vectors[:, ::-1])


def _oriented(vectors: np.ndarray) -> np.ndarray:
    """Fix each column's arbitrary sign: its largest entry is positive."""
    return vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), range(vectors.shape[1])])
