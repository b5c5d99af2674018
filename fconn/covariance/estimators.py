"""The estimators: each turns its kind of input into a sample, and shares the rest."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from fconn.covariance.base import ThresholdedCovariance
from fconn.covariance.lag import LagSample
from fconn.covariance.regrid import regrid
from fconn.covariance.rules import Rule
from fconn.covariance.smoothed.bandwidth import choose_bandwidth, remove_mean
from fconn.covariance.smoothed.local_linear import KERNELS, BandwidthError
from fconn.covariance.smoothed.observations import as_observations
from fconn.covariance.smoothed.sample import SmoothedSample
from fconn.covariance.surface import MIN_CELL_SUBJECTS, DenseSample
from fconn.curves import as_curves, check_whole_volumes, locate
from fconn.errors import InputError, check_choice, check_count, warn
from fconn.resources import check_memory


class SparseCovariance(ThresholdedCovariance):
    """Functional thresholding of the sample covariance function. It neither scales nor smooths.

    Block (j, k) of the estimate is c(z_jk, threshold) Sigma_jk(u, v), where z_jk is the norm of
    Sigma_jk / sqrt(Theta_jk) ("adaptive") or of Sigma_jk ("universal"). Diagonal blocks stay whole.

    Parameters
    ----------
    method : "adaptive" or "universal"
    rule : "soft", "hard", "scad", "adaptive_lasso", or a callable
        `rule(norms, threshold)` gives the factors c, from 0 to 1, for norms above the threshold.
    threshold : "cv", "fdr" or a number
        "fdr" keeps, unshrunk, the edges found non-zero at false discovery rate `alpha`.
    sparsity : a share of zeros among all p^2 entries, in place of `threshold`
    norm : "hs" (Hilbert-Schmidt) or "sup"
    cv : a number of folds, "random" (the paper's splits), a splitter, or (train, test) indices
    n_grid : None or "full", "auto" (fewer time points if the spectrum allows), or a number
    n_jobs : threads; None uses every core. An active Dask client takes the work instead.

    Attributes
    ----------
    threshold_ : the threshold; under "fdr", the cutoff for p-values
    sparsity_ : the share of zeros
    statistic_, support_ : p x p
    covariance_ : `.block(j, k)`, `.norms` and `.grid`
    cv_thresholds_, cv_errors_ : the cross-validation curve, under "cv"
    p_values_, q_values_ : p x p, under "fdr"
    subjects_, regions_, modules_, coords_, t_r_ : as in the curves

    Examples
    --------
    >>> from fconn.simulation import simulate
    >>> fit = SparseCovariance(sparsity=0.8).fit(simulate(n_regions=10).values)
    >>> fit.sparsity_, fit.covariance_.block(0, 1).shape
    (0.8, (21, 21))
    """

    def __init__(
        self,
        *,
        method: str = "adaptive",
        rule: str | Rule = "soft",
        threshold: float | str = "cv",
        sparsity: float | None = None,
        alpha: float = 0.05,
        norm: str = "hs",
        cv: Any = 5,
        n_grid: int | str | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        _keep_parameters(self, locals())

    n_grid: int | str | None

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Fit Curves, an (n_subjects, n_times, n_regions) array or a list of arrays.

        Only Curves may hold censored volumes. `y` and `groups` go to the `cv` splitter.
        """
        curves = as_curves(X)
        if curves is not X and np.isnan(curves.values).any():
            raise InputError(
                f"There is a NaN at {locate(curves, np.isnan(curves.values))}. If NaN marks "
                "censored volumes, pass fconn.Curves(values) or use SmoothedSparseCovariance."
            )
        self._check_curves(curves)
        check_whole_volumes(curves)
        values, times = curves.values, curves.times
        if not (anyone := curves.observed.any(axis=0)).all():
            values, times = values[:, anyone], times[anyone]
        values, times = regrid(values, times, self.n_grid)
        check_memory(80.0 * len(times) ** 2, f"A block of {len(times)} time points", "Set n_grid.")
        sample = DenseSample(values.copy() if values is curves.values else values, times)
        if not sample.observed.all() and (thin := sample.thin_share()) > 0.05:
            warn(
                f"At {thin:.0%} of pairs of times fewer than {MIN_CELL_SUBJECTS} subjects are "
                "observed; the statistic counts 0 there. The lag estimator has no such gaps."
            )
        return self._fit_sample(sample, curves, y, groups)


class SmoothedSparseCovariance(ThresholdedCovariance):
    """Functional thresholding for partially observed, noisy curves.

    A local linear surface smoother takes the place of the sample covariance, and its variance
    surrogate Psi that of Theta. Other parameters and attributes are those of `SparseCovariance`.

    Parameters
    ----------
    bandwidth : "auto", a number, {"marginal": h, "cross": h}, or a symmetric p x p matrix
        In the units of the times. "marginal" may be one number per region, "cross" a matrix.
        The p x p values in use are kept in `bandwidth_`.
    kernel : "gaussian" or "epanechnikov"
    binned : bin the observations linearly onto the grid first (BinLLS)
    n_grid : points along each side of a block
    domain : (start, end). Default: the range of the times, or [0, 1] if they about fill that.
    assume_centered : skip the removal of a smoothed mean
    """

    def __init__(
        self,
        *,
        method: str = "adaptive",
        rule: str | Rule = "soft",
        threshold: float | str = "cv",
        sparsity: float | None = None,
        alpha: float = 0.05,
        bandwidth: Any = "auto",
        kernel: str = "gaussian",
        binned: bool = False,
        n_grid: int = 21,
        domain: tuple[float, float] | None = None,
        assume_centered: bool = False,
        norm: str = "hs",
        cv: Any = 5,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        _keep_parameters(self, locals())

    bandwidth: Any
    kernel: str
    binned: bool
    n_grid: int
    domain: tuple[float, float] | None
    assume_centered: bool

    def fit(self, X: Any, y: Any = None, *, times: Any = None, groups: Any = None) -> Self:
        """Fit any of these:

        - Curves, or an (n_subjects, n_times, n_regions) array, with NaN where unobserved;
        - one (n_times, n_regions) array per subject, with `times` one vector per subject;
        - `X[subject][region]` and `times[subject][region]` as lists of vectors;
        - a data frame with the columns subject, region, time and value.
        """
        if y is not None and times is None and not np.isscalar(next(iter(y))):
            raise InputError("Pass the times by name: fit(values, times=times).")
        seen = as_observations(X, times, self.domain)
        self._check_curves(seen.curves)
        check_choice("kernel", self.kernel, KERNELS)
        size = check_count("n_grid", self.n_grid, 2)
        values = seen.curves.values
        n, n_points, p = values.shape
        check_memory(
            8.0 * n * size * (20 * size + 10 * n_points + 10 * p),
            f"Smoothing {n} subjects onto {size} grid points",
            "Lower n_grid.",
        )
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


class LagSparseCovariance(ThresholdedCovariance):
    """Functional thresholding over lags, for scans that are not time-locked, such as rest.

    A block is the group mean of each subject's cross-covariance at lags of -`max_lag` to
    `max_lag` volumes, and its variance across subjects takes the place of Theta. Scans may differ
    in length and hold censored volumes. Otherwise as `SparseCovariance`, plus:

    Attributes
    ----------
    peak_lag_ : p x p, the lag (in volumes) of the largest absolute value; positive if j leads k
    sign_ : p x p, the sign at that lag
    """

    def __init__(
        self,
        *,
        max_lag: int = 5,
        method: str = "adaptive",
        rule: str | Rule = "soft",
        threshold: float | str = "cv",
        sparsity: float | None = None,
        alpha: float = 0.05,
        norm: str = "hs",
        cv: Any = 5,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        _keep_parameters(self, locals())

    max_lag: int

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Fit Curves, an array, or a list of (n_times, n_regions) arrays of any lengths."""
        curves = as_curves(X, pad=True)
        self._check_curves(curves)
        return self._fit_sample(LagSample.from_curves(curves, self.max_lag), curves, y, groups)

    @property
    def peak_lag_(self) -> np.ndarray:
        check_is_fitted(self)
        return self._remember("peaks")[0].astype(int)

    @property
    def sign_(self) -> np.ndarray:
        check_is_fitted(self)
        return self._remember("peaks")[1].astype(int)


def _keep_parameters(estimator: ThresholdedCovariance, arguments: dict[str, Any]) -> None:
    """Store a constructor's arguments untouched, as scikit-learn requires."""
    estimator.__dict__.update({name: value for name, value in arguments.items() if name != "self"})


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
