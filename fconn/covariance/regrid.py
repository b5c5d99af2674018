"""Evaluating oversampled curves on fewer time points."""

from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from fconn.covariance.adaptive_norms import adaptive_statistics
from fconn.covariance.sample import trapezoid_weights
from fconn.errors import InputError, check_count

POWER_KEPT = 0.999
OVERSAMPLING = 1.75  # The statistic squares products of curves, which widens their band.
MIN_AUTO_GRID = 64
END_POINTS = 5
PROBE_REGIONS = 4
PROBE_TOLERANCE = 3e-4  # The worst of all pairs is a few times the worst of the probes.


def regrid(values: np.ndarray, times: np.ndarray, n_grid: Any) -> tuple[np.ndarray, np.ndarray]:
    """The curves and their times on `n_grid` points: a number, "auto", or None or "full"."""
    if n_grid == "auto":
        grid = _automatic_grid(values, times)
        return (values, times) if grid is None else _resample(values, times, grid)
    if (size := grid_size(n_grid, len(times))) == len(times):
        return values, times
    if np.isnan(values[:, :, 0]).any():  # A spline would reach across the gaps.
        kept = np.linspace(0, len(times) - 1, size).round().astype(int)
        return values[:, kept], times[kept]
    return _resample(values, times, np.linspace(times[0], times[-1], size))


def grid_size(n_grid: Any, n_times: int) -> int:
    """The number of points for any `n_grid` but "auto"."""
    if n_grid in (None, "full"):
        return n_times
    if isinstance(n_grid, str):
        raise InputError(f"n_grid must be None, 'full', 'auto' or a number; got {n_grid!r}.")
    return min(check_count("n_grid", n_grid, 2), n_times)


def _resample(
    values: np.ndarray, times: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if len(times) > values.shape[0] * values.shape[2]:
        return CubicSpline(times, values, axis=1)(grid), grid
    operator = CubicSpline(times, np.eye(len(times)))(grid)
    operator[np.abs(operator) < 1e-20] = 0  # Subnormal numbers slow the product tenfold.
    return operator @ values, grid


def _automatic_grid(values: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """The spectrum proposes a size, and a few pairs computed both ways must confirm it."""
    n_times, steps = len(times), np.diff(times)
    regular = np.allclose(steps, steps[0], rtol=1e-4) and not np.isnan(values[:, :, 0]).any()
    if n_times < 2 * MIN_AUTO_GRID or not regular:
        return None
    taper = np.hanning(n_times)[:, None]
    mean = values.mean(axis=0)
    power = np.zeros((n_times // 2 + 1, values.shape[2]))
    for subject in values:
        residual = subject - mean
        spectrum = np.fft.rfft((residual - residual.mean(axis=0)) * taper, axis=0)
        power += spectrum.real**2 + spectrum.imag**2
    cumulative = np.cumsum(power, axis=0)
    cycles = np.argmax(cumulative >= POWER_KEPT * cumulative[-1], axis=0)
    size = max(MIN_AUTO_GRID, int(2 * OVERSAMPLING * cycles.max()))
    if size > n_times / 2:
        return None
    probes = values[:, :, np.argsort(cycles, kind="stable")[-PROBE_REGIONS:]]
    exact = _statistic(probes, times)
    while size <= n_times / 2:
        grid = _graded_grid(times, size)
        if np.allclose(_statistic(*_resample(probes, times, grid)), exact, PROBE_TOLERANCE, 0):
            return grid
        size = int(size * 1.1)
    return None


def _graded_grid(times: np.ndarray, size: int) -> np.ndarray:
    """Even, but closing in on the original spacing at both ends, where filters leave transients."""
    from_end = np.minimum(np.arange(size - 1), np.arange(size - 1)[::-1])
    stretch = 1 - np.exp(-((from_end / END_POINTS) ** 2))
    steps = 1 + stretch * (len(times) - size) / stretch.sum()
    return np.interp(np.r_[0, np.cumsum(steps)], np.arange(len(times)), times)


def _statistic(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    curves = values.transpose(0, 2, 1)
    return adaptive_statistics(curves, trapezoid_weights(times), [], "hs", 1)[0]
