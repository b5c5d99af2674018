"""Smoothing each curve on its own, before any estimate (LLS-P and BinLLS-P)."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fconn.covariance.smoothed.local_linear import (
    KERNELS,
    REACH,
    BandwidthError,
    kernel_moments,
    line_weights,
)
from fconn.covariance.smoothed.observations import Observations, Observed, Times, as_observations
from fconn.curves import Curves
from fconn.errors import InputError, check_choice, check_count, check_number

DEFAULT_GRID = 21
GCV_DESIGNS = 60


def smooth_curves(
    curves: Observed,
    bandwidth: float | str = "auto",
    *,
    times: Times = None,
    n_grid: int | None = None,
    kernel: str = "gaussian",
    binned: bool = False,
    domain: tuple[float, float] | None = None,
) -> Curves:
    """Replace each curve by its local linear fit: the paper's pre-smoothing.

    Parameters
    ----------
    curves : Curves, array, list or pandas.DataFrame
        In any form that `SmoothedSparseCovariance.fit` takes.
    bandwidth : float or "auto", default "auto"
        In the units of the times, so seconds for fMRI. "auto" takes one for all curves, by
        generalized cross-validation.
    times : array or list, optional
        When each value was observed, unless `curves` says so.
    n_grid : int, optional
        Evaluate the fit on this many even points. By default, curves that share a time axis stay
        on it, with NaN where unobserved, and other curves get 21 points.
    kernel : {"gaussian", "epanechnikov"}, default "gaussian"
        The smoother's weight function.
    binned : bool, default False
        Bin the observations linearly onto the grid first.
    domain : (float, float), optional
        The start and end. By default the range of the times, or 0 to 1 if they about fill that.

    Returns
    -------
    Curves
    """
    check_choice("kernel", kernel, KERNELS)
    seen = as_observations(curves, times, domain)
    if isinstance(bandwidth, str):
        check_choice("bandwidth (unless a number)", bandwidth, ["auto"])
        bandwidth = gcv_bandwidth(seen, kernel)
    scaled = check_number("bandwidth", bandwidth, 1e-300) / seen.span
    in_place = n_grid is None and seen.shared_times is not None
    if in_place:
        grid: Any = seen.shared_times
    else:
        size = check_count("n_grid", DEFAULT_GRID if n_grid is None else n_grid, 2)
        grid = np.linspace(*seen.domain, size)
    unit_grid = (grid - seen.domain[0]) / seen.span
    if binned and not np.allclose(unit_grid, np.linspace(0, 1, len(grid))):
        raise InputError("binned=True needs an even grid over the whole domain: give n_grid.")
    values = seen.curves.values
    smoothed = np.full((len(values), len(grid), values.shape[2]), np.nan)
    for points, at, members in _designs(seen):
        targets = points if in_place else slice(None)
        moments = kernel_moments(at, unit_grid, scaled, kernel, binned)[:, :, targets]
        try:
            weights = line_weights(moments)
        except BandwidthError as error:
            raise InputError(
                f"A bandwidth of {bandwidth:g} is too small for subject "
                f"{seen.curves.subjects[members[0][0]]}: {error}. The times run from "
                f"{seen.domain[0]:g} to {seen.domain[1]:g}; give a larger one, or 'auto'."
            ) from None
        for subject, regions in members:
            smoothed[subject, targets, regions] = weights.T @ values[subject, points, regions]
    spacing = seen.curves.t_r and float(grid[1] - grid[0])
    return replace(
        seen.curves, values=smoothed, times=grid, t_r=seen.curves.t_r if in_place else spacing
    )


def gcv_bandwidth(seen: Observations, kernel: str = "gaussian") -> float:
    """One bandwidth for all curves, so that smoothing cannot differ between groups."""
    designs = list(_designs(seen))
    typical_count = np.median([len(at) for _, at, _ in designs])
    grid = np.linspace(0, 1, DEFAULT_GRID)
    errors = {}
    for bandwidth in REACH[kernel] * np.geomspace(min(0.4 / typical_count, 0.2), 0.4, 16):
        with suppress(BandwidthError):
            errors[bandwidth] = sum(
                _gcv(seen, design, bandwidth, kernel)
                for design in designs[:: -(-len(designs) // GCV_DESIGNS)]
            )
    for bandwidth in sorted(errors, key=errors.__getitem__):
        with suppress(BandwidthError):
            for _, at, _ in designs:
                targets = at if seen.shared_times is not None else grid
                line_weights(kernel_moments(at, targets, bandwidth, kernel))
            return float(bandwidth * seen.span)
    raise InputError("Some curves have too few points to smooth: use SmoothedSparseCovariance.")


_Design = tuple[np.ndarray, np.ndarray, list[tuple[int, slice]]]


def _gcv(seen: Observations, design: _Design, bandwidth: float, kernel: str) -> float:
    points, at, members = design
    hat = line_weights(kernel_moments(at, at, bandwidth, kernel)).T
    freedom = max(1 - np.trace(hat) / len(at), 1e-9)
    total = 0.0
    for subject, regions in members[:: -(-len(members) // GCV_DESIGNS)]:
        curves = seen.curves.values[subject, points, regions]
        size = np.mean(np.var(curves, axis=0))
        if size > 0:
            total += np.mean(np.square(curves - hat @ curves)) / freedom**2 / size
    return total


def _designs(seen: Observations) -> Iterator[_Design]:
    """Each distinct set of time points: their slots, their times, and the curves that have it."""
    n, _, n_designs = seen.times.shape
    groups: dict[bytes, list[tuple[int, slice]]] = {}
    for subject, j in np.ndindex(n, n_designs):
        regions = slice(None) if n_designs == 1 else slice(j, j + 1)
        groups.setdefault(seen.times[subject, :, j].tobytes(), []).append((subject, regions))
    for key, members in groups.items():
        stamps = np.frombuffer(key)
        if len(points := np.flatnonzero(~np.isnan(stamps))):
            yield points, stamps[points], members
