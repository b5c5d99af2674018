"""The smoothed mean and the default bandwidth, both chosen by holding subjects out."""

from contextlib import suppress

import numpy as np

from fconn.covariance.smoothed.local_linear import (
    REACH,
    BandwidthError,
    bin_shares,
    distinct_pair_sums,
    kernel_moments,
    plane_weights,
)
from fconn.curves.arrays import is_constant
from fconn.errors import InputError

N_FOLDS = 5
MEAN_NODES = 257
MAX_LATTICE = 1500
PROBE_REGIONS = 12


def remove_mean(
    values: np.ndarray, times: np.ndarray, grid: np.ndarray, kernel: str
) -> tuple[np.ndarray, np.ndarray]:
    """Residuals from each region's pooled local linear mean, and that mean on `grid`.

    The mean has a bandwidth of its own: a task response can be much sharper than the covariance.
    """
    n, _, p = values.shape
    nodes = np.unique(times[~np.isnan(times)])
    if len(nodes) > MAX_LATTICE:
        nodes = np.linspace(0, 1, MEAN_NODES)
    if len(nodes) > MEAN_NODES and not np.allclose(np.diff(nodes), nodes[1] - nodes[0]):
        nodes = np.linspace(0, 1, MEAN_NODES)
    stamps = np.broadcast_to(times, values.shape)
    offset = np.nanmean(values, axis=(0, 1))
    residuals = (values - offset) * ~is_constant(values.reshape(-1, p), axis=0)
    folds = np.arange(n) % N_FOLDS
    counts, sums = np.zeros((2, N_FOLDS, len(nodes), p))
    for fold in range(min(n, N_FOLDS)):
        for j in range(p):
            seen = (folds == fold)[:, None] & ~np.isnan(values[:, :, j])
            at = np.interp(stamps[seen, j], nodes, np.arange(len(nodes)))
            counts[fold, :, j] = _bin(at, 1.0, len(nodes))
            sums[fold, :, j] = _bin(at, residuals[seen, j], len(nodes))
    best = np.full(p, np.inf)
    mean = np.zeros((len(nodes), p))
    all_counts, all_sums = counts.sum(axis=0), sums.sum(axis=0)
    for bandwidth in REACH[kernel] * np.geomspace(0.5 / len(nodes), 0.5, 10):
        moments = kernel_moments(nodes, nodes, bandwidth, kernel)
        fits = _fit_means(moments, all_counts - counts, all_sums - sums)
        error = np.sum(counts * fits**2 - 2 * sums * fits, axis=(0, 1))
        better = error < best  # False for NaN, which marks a bandwidth that is too small.
        best[better] = error[better]
        mean[:, better] = _fit_means(moments, all_counts, all_sums)[:, better]
    if not np.isfinite(best).all():
        raise InputError(
            f"The region at position {np.argmax(best)} is observed too rarely to estimate its mean."
        )
    for j in range(p):
        residuals[:, :, j] -= np.interp(stamps[:, :, j], nodes, mean[:, j])
    return residuals, offset + np.stack([np.interp(grid, nodes, m) for m in mean.T], axis=1)


def _bin(positions: np.ndarray, values: np.ndarray | float, size: int) -> np.ndarray:
    lower = np.minimum(positions.astype(int), size - 2)
    share = positions - lower
    below = np.bincount(lower, values * (1 - share), size)
    return below + np.bincount(lower + 1, values * share, size)


def _fit_means(moments: np.ndarray, counts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    s0, s1, s2 = (moment.T @ counts for moment in moments)
    determinant = s0 * s2 - s1**2
    usable = (determinant > 1e-6 * s0 * s2) & (s0 > 0.5)
    fit = s2 * (moments[0].T @ sums) - s1 * (moments[1].T @ sums)
    return fit / np.where(usable, determinant, np.nan)


def choose_bandwidth(
    residuals: np.ndarray, times: np.ndarray, size: int, kernel: str, binned: bool
) -> float:
    """The bandwidth whose marginal covariances best predict held-out subjects' raw products.

    Marginal ones, because most cross-covariances are zero and would vote for smoothing the rest
    away. Regions count equally whatever their scale.
    """
    n, n_points, p = residuals.shape
    grid = np.linspace(0, 1, size)
    probes = np.unique(np.linspace(0, p - 1, PROBE_REGIONS).astype(int))
    unit = np.nan_to_num(residuals[:, :, probes])
    unit /= np.maximum(np.sqrt(np.mean(unit**2, axis=(0, 1))), 1e-300)
    common = times.shape[2] == 1
    designs = (
        [(times[:, :, 0], unit)]
        if common
        else [(times[:, :, j], unit[:, :, [index]]) for index, j in enumerate(probes)]
    )
    smallest = max(0.4 / (size - 1), 0.25 / n_points)
    errors = {}
    for bandwidth in REACH[kernel] * np.geomspace(min(smallest, 0.1), 0.3, 12):
        with suppress(BandwidthError):
            errors[bandwidth] = sum(
                _held_out_error(kernel_moments(at, grid, bandwidth, kernel, binned), at, curves)
                for at, curves in designs
            )
    if not errors:
        raise InputError(
            f"No bandwidth can smooth this design: {n} subjects with at most {n_points} "
            "time points each leave too much of the surface without pairs of observations."
        )
    return float(min(errors, key=errors.__getitem__))


def _held_out_error(moments: np.ndarray, times: np.ndarray, curves: np.ndarray) -> float:
    """Squared error, less a constant, in predicting the products of distinct observations."""
    n = len(times)
    folds = np.arange(n) % N_FOLDS
    training = 1.0 * (folds != np.arange(N_FOLDS)[:, None])

    def train_sums(values: np.ndarray | None) -> np.ndarray:
        sums = distinct_pair_sums(moments, values)
        return (training @ sums.reshape(len(sums), n, -1)).reshape(len(sums), -1, *sums.shape[2:])

    weights = np.array(plane_weights(train_sums(None)))
    shares = bin_shares(times, moments.shape[-1])
    overlap = shares.transpose(0, 2, 1) @ shares
    error = 0.0
    for values in curves.transpose(2, 0, 1):
        surface = np.sum(weights * train_sums(values), axis=0)[folds]
        binned = values[:, None] @ shares
        spread = surface @ overlap
        own = np.einsum("ilr,ilr->il", shares @ surface, shares)
        error += np.sum(spread * spread.transpose(0, 2, 1)) - np.sum(own**2)
        error -= 2 * (np.sum(binned @ surface * binned) - np.sum(own * values**2))
    return error
