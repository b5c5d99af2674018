"""The paper's estimator for curves that are noisy or partly observed."""

from collections.abc import Iterable, Mapping
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from fconn.covariance.base import ThresholdedCovariance
from fconn.covariance.rules import Rule
from fconn.covariance.smoothed.bandwidth import choose_bandwidth, remove_mean
from fconn.covariance.smoothed.local_linear import KERNELS, BandwidthError
from fconn.covariance.smoothed.observations import Observed, Times, as_observations
from fconn.covariance.smoothed.sample import SmoothedSample
from fconn.covariance.thresholds import Folds, Seed
from fconn.curves import Curves
from fconn.errors import InputError, check_choice, check_count
from fconn.resources import check_memory


class SmoothedSparseCovariance(ThresholdedCovariance):
    """Functional thresholding for partially observed, noisy curves.

    A local linear surface smoother takes the place of the sample covariance, and its variance
    surrogate Psi that of Theta. Each subject, and each region, may have time points of their own.

    Parameters
    ----------
    bandwidth : "auto", float, dict or array of shape (p, p), default "auto"
        In the units of the times. A dict is ``{"marginal": h, "cross": h}``, where "marginal" may
        be one number per region and "cross" a symmetric matrix.
    kernel : {"gaussian", "epanechnikov"}, default "gaussian"
        The smoother's weight function.
    binned : bool, default False
        Bin the observations linearly onto the grid first (the paper's BinLLS).
    n_grid : int, default 21
        The points along each side of a block.
    domain : (float, float), optional
        The start and end. By default the range of the times, or 0 to 1 if they about fill that.
    assume_centered : bool, default False
        Skip the removal of a smoothed mean.
    method, rule, threshold, sparsity, alpha, norm, cv, random_state, n_jobs
        As in `SparseCovariance`.

    Attributes
    ----------
    bandwidth_ : ndarray of shape (p, p)
        The bandwidths in use.
    threshold_, sparsity_, statistic_, support_, covariance_
        These and the other attributes of `SparseCovariance`.
    """

    def __init__(
        self,
        *,
        method: str = "adaptive",
        rule: str | Rule = "soft",
        threshold: float | str = "cv",
        sparsity: float | None = None,
        alpha: float = 0.05,
        bandwidth: str | ArrayLike | Mapping[str, ArrayLike] = "auto",
        kernel: str = "gaussian",
        binned: bool = False,
        n_grid: int = 21,
        domain: tuple[float, float] | None = None,
        assume_centered: bool = False,
        norm: str = "hs",
        cv: Folds = 5,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        self._keep_parameters(locals())

    bandwidth: Any
    kernel: str
    binned: bool
    n_grid: int
    domain: tuple[float, float] | None
    assume_centered: bool

    def fit(
        self,
        X: Observed,
        y: ArrayLike | None = None,
        *,
        times: Times = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Estimate one group's network.

        Parameters
        ----------
        X : Curves, array, list or pandas.DataFrame
            Any of these:

            - `Curves`, or an (n_subjects, n_times, n_regions) array, with NaN where unobserved;
            - one (n_times, n_regions) array per subject, with `times` one vector per subject;
            - ``X[subject][region]`` and ``times[subject][region]`` as lists of vectors;
            - a data frame with the columns subject, region, time and value.
        y : array of shape (n_subjects,), optional
            Passed to the splitter in `cv`.
        times : array or list, optional
            When each value was observed. By default, evenly from 0 to 1.
        groups : array of shape (n_subjects,), optional
            Passed to the splitter in `cv`.

        Returns
        -------
        self
        """
        if y is not None and times is None and not np.isscalar(next(iter(cast(Iterable[Any], y)))):
            raise InputError("Pass the times by name: fit(values, times=times).")
        seen = as_observations(X, times, self.domain)
        self.check_curves(seen.curves)
        values, size, p = seen.curves.values, int(self.n_grid), len(seen.curves.regions)
        automatic = isinstance(self.bandwidth, str) and self.bandwidth == "auto"
        if not automatic:
            bandwidths = _bandwidth_matrix(self.bandwidth, p) / seen.span
        if self.assume_centered:
            values, mean = values.copy(), np.zeros((size, p))
        else:
            values, mean = remove_mean(values, seen.times, np.linspace(0, 1, size), self.kernel)
        if automatic:
            chosen = choose_bandwidth(values, seen.times, size, self.kernel, self.binned)
            bandwidths = np.full((p, p), chosen)
        grid = np.linspace(*seen.domain, size)
        while True:
            self.bandwidth_ = bandwidths * seen.span
            sample = SmoothedSample(
                values, seen.times, grid, bandwidths, mean, self.kernel, self.binned
            )
            try:
                return self._fit_sample(sample, seen.curves, y, groups)
            except BandwidthError as error:
                if not automatic or bandwidths.max() > 2:
                    raise InputError(
                        f"A bandwidth of {self.bandwidth_.min():.3g} is too small for this design "
                        f"(times from {grid[0]:g} to {grid[-1]:g}): {error}, in the whole sample "
                        "or in a cross-validation fold. Give a larger one, or more subjects."
                    ) from None
            bandwidths = bandwidths * 1.25  # A fold, or a region not probed, needs a longer reach.

    def check_curves(self, curves: Curves) -> None:
        self._check_size(curves, copies=14 if curves.compact else 7)  # It works in float64.
        check_choice("kernel", self.kernel, KERNELS)
        size = check_count("n_grid", self.n_grid, 2)
        n, n_points, p = curves.values.shape
        check_memory(
            8.0 * n * size * (20 * size + 10 * n_points + 10 * p),
            f"Smoothing {n} subjects onto {size} grid points",
            "Lower n_grid.",
        )


def _bandwidth_matrix(bandwidth: Any, p: int) -> np.ndarray:
    refusal = InputError(
        "bandwidth must be 'auto', a positive number, {'marginal': h, 'cross': h} "
        f"or a symmetric {p} x {p} matrix; got {bandwidth!r}."
    )
    try:
        if isinstance(bandwidth, Mapping) and set(bandwidth) == {"marginal", "cross"}:
            matrix = np.full((p, p), bandwidth["cross"], dtype=float)
            matrix[np.diag_indices(p)] = bandwidth["marginal"]
        elif np.ndim(bandwidth) in (0, 2):
            matrix = np.full((p, p), bandwidth, dtype=float)
        else:
            raise refusal
    except (TypeError, ValueError):
        raise refusal from None
    if not (np.isfinite(matrix).all() and matrix.min() > 0 and np.array_equal(matrix, matrix.T)):
        raise refusal
    return matrix
