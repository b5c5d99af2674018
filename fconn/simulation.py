"""The paper's simulation models, and its measures of an estimate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fconn.covariance.base import ThresholdedCovariance
from fconn.covariance.precision import PrecisionSample
from fconn.covariance.profiles import LagSample
from fconn.covariance.work_split import upper_patches
from fconn.errors import InputError, check_choice, check_count, check_number

__all__ = ["Simulation", "losses", "roc_curve", "simulate", "support_rates"]

_N_BASIS = 50


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Simulated curves, with the truth behind them.

    The covariance of regions j and k is ``omega[j, k]`` times one kernel, the sum over 50 Fourier
    functions of ``s_m(u) s_m(v) / m^2``.

    Attributes
    ----------
    values : ndarray of shape (n_subjects, n_times, n_regions)
        The curves.
    times : ndarray
        Of shape (n_times,) if fully observed, else (n_subjects, n_times) or that of `values`.
    omega : ndarray of shape (n_regions, n_regions)
        The covariance between regions.
    """

    values: np.ndarray
    times: np.ndarray
    omega: np.ndarray

    def __repr__(self) -> str:
        return "<Simulation: {} subjects, {} time points, {} regions>".format(*self.values.shape)

    @property
    def support(self) -> np.ndarray:
        """p x p: True where two regions truly covary."""
        return self.omega != 0

    def block(self, j: int, k: int, grid: np.ndarray) -> np.ndarray:
        """Give the true covariance surface of two regions.

        Parameters
        ----------
        j, k : int
            The regions' positions.
        grid : ndarray
            Times from 0 to 1.

        Returns
        -------
        ndarray of shape (len(grid), len(grid))
        """
        return self.omega[j, k] * _kernel(grid)


def simulate(
    model: int | str = 1,
    *,
    n_subjects: int = 100,
    n_regions: int = 50,
    n_grid: int = 21,
    n_observed: int | None = None,
    own_times: bool = False,
    noise: float = 0.5,
    omega: np.ndarray | None = None,
    random_state: int | Sequence[int] | np.random.Generator | None = 0,
) -> Simulation:
    """Draw Gaussian curves from one of the paper's models.

    Parameters
    ----------
    model : {1, 2, "banded"}, default 1
        In models 1 (banded) and 2 (random links) the first half of the regions is linked and the
        rest are independent, with variance 4. "banded" is model 1's first half alone.
    n_subjects, n_regions : int, default 100 and 50
        The size of the study.
    n_grid : int, default 21
        The even time points at which curves are given exactly, unless `n_observed` is set.
    n_observed : int, optional
        Give each subject this many uniformly random times instead, with measurement errors.
    own_times : bool, default False
        With `n_observed`, give each curve its own times.
    noise : float, default 0.5
        With `n_observed`, the standard deviation of the errors.
    omega : ndarray of shape (p, p), optional
        Your own covariance between regions, or one draw of model 2 to keep over many runs.
    random_state : int, sequence of int, Generator or None, default 0
        The seed.

    Returns
    -------
    Simulation
    """
    rng = np.random.default_rng(random_state)
    n = check_count("n_subjects", n_subjects, 1)
    if omega is None:
        omega = _omega(model, check_count("n_regions", n_regions, 2), rng)
    if np.ndim(omega) != 2 or len(set(np.shape(omega))) != 1 or not np.isfinite(omega).all():
        raise InputError("omega must be a square matrix of finite numbers.")
    variances, axes = np.linalg.eigh(omega)
    if not np.allclose(omega, np.transpose(omega)) or variances[0] < -1e-9 * variances[-1]:
        raise InputError("omega must be symmetric and positive semidefinite.")
    p = len(omega)
    root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    scores = rng.standard_normal((n, _N_BASIS, p)) @ root
    if n_observed is None:
        grid = np.linspace(0, 1, check_count("n_grid", n_grid, 2))
        return Simulation(_basis(grid) @ scores, grid, np.asarray(omega))
    shape = (n, check_count("n_observed", n_observed, 1), *([p] if own_times else []))
    times = np.sort(rng.uniform(size=shape), axis=1)
    if own_times:
        values = np.stack(
            [np.einsum("ljm,mj->lj", _basis(at), s) for at, s in zip(times, scores, strict=True)]
        )
    else:
        values = _basis(times) @ scores
    values += rng.normal(0, check_number("noise", noise, 0), values.shape)
    return Simulation(values, times, np.asarray(omega))


def losses(fit: ThresholdedCovariance, truth: Simulation) -> tuple[float, float]:
    """Measure an estimate's distance from the truth, on the fit's own grid.

    Parameters
    ----------
    fit : fitted estimator
        Fitted to the simulation's curves.
    truth : Simulation
        As made by `simulate`.

    Returns
    -------
    frobenius : float
        The root of the summed squared Hilbert-Schmidt norms of all blocks' errors.
    l1 : float
        The largest sum of those norms, unsquared, over one region's blocks.
    """
    sample, factors = fit.covariance_._sample, fit.covariance_._factors
    if isinstance(sample, LagSample | PrecisionSample) or factors.shape != truth.omega.shape:
        raise InputError("losses needs covariance surfaces of the simulation's own regions.")
    if sample.grid[0] < 0 or sample.grid[-1] > 1:
        raise InputError("losses needs a fit on the simulation's own times, from 0 to 1.")
    kernel, weights = _kernel(sample.grid), sample.weights[0]
    units = factors * np.outer(sample.scales, sample.scales)
    squares = truth.omega**2 * (weights @ kernel**2 @ weights)
    for rows, columns in upper_patches(sample.n_regions, sample.tile_size):
        if factors[rows, columns].any():
            error = sample.surfaces(rows, columns, False)[0] * units[rows, None, columns, None]
            error -= truth.omega[rows, None, columns, None] * kernel[:, None]
            squares[rows, columns] = sample.integrate(np.square(error))
            squares[columns, rows] = squares[rows, columns].T
    return float(np.sqrt(squares.sum())), float(np.sqrt(squares).sum(axis=0).max())


def support_rates(fit: ThresholdedCovariance, truth: Simulation) -> tuple[float, float]:
    """Compare a fit's edges with the true ones.

    Parameters
    ----------
    fit : fitted estimator
        Fitted to the simulation's curves.
    truth : Simulation
        As made by `simulate`.

    Returns
    -------
    tpr, fpr : float
        The shares of true edges and of unconnected pairs that are kept; NaN if there are none.
    """
    upper = _pairs(fit, truth)
    found, real = fit.support_[upper], truth.support[upper]
    tpr, fpr = (float(found[kind].mean()) if kind.any() else np.nan for kind in (real, ~real))
    return tpr, fpr


def roc_curve(fit: ThresholdedCovariance, truth: Simulation) -> tuple[np.ndarray, np.ndarray]:
    """Trace how well a fit's statistic separates true edges from the other pairs.

    Parameters
    ----------
    fit : fitted estimator
        Fitted to the simulation's curves.
    truth : Simulation
        As made by `simulate`.

    Returns
    -------
    fpr, tpr : ndarray
        The false and true positive rates over every threshold.
    """
    from sklearn import metrics

    upper = _pairs(fit, truth)
    return metrics.roc_curve(truth.support[upper], fit.statistic_[upper])[:2]


def _pairs(fit: ThresholdedCovariance, truth: Simulation) -> tuple[np.ndarray, ...]:
    if (fitted := len(fit.support_)) != len(truth.omega):
        raise InputError(f"The fit has {fitted} regions, and the simulation {len(truth.omega)}.")
    return np.triu_indices(fitted, 1)


def _omega(model: int | str, p: int, rng: np.random.Generator) -> np.ndarray:
    check_choice("model", model, (1, 2, "banded"))
    linked = p if model == "banded" else p // 2
    omega = 4.0 * np.eye(p)
    if model == 2:
        shape = (linked, linked)
        links = np.triu(rng.uniform(0.3, 0.8, shape) * (rng.uniform(size=shape) < 0.2))
        links += np.triu(links, 1).T
        shift = max(-np.linalg.eigvalsh(links)[0], 0) + 0.01
        omega[:linked, :linked] = links + shift * np.eye(linked)
    else:
        distance = np.abs(np.subtract.outer(np.arange(linked), np.arange(linked)))
        omega[:linked, :linked] = np.maximum(1 - distance / 10, 0)
    return omega


def _basis(times: np.ndarray) -> np.ndarray:
    """1, sqrt(2) sin 2 pi u, sqrt(2) cos 2 pi u, sqrt(2) sin 4 pi u, ..., the m-th divided by m."""
    order = np.arange(1, _N_BASIS + 1)
    angle = 2 * np.pi * (order // 2) * np.asarray(times)[..., None]
    return np.cos(angle - np.pi / 2 * (order % 2 == 0)) * np.where(order > 1, 2**0.5, 1) / order


def _kernel(grid: np.ndarray) -> np.ndarray:
    return _basis(grid) @ _basis(grid).T
