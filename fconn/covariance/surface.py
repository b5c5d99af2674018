"""The paper's estimator of covariance surfaces, for curves on a common grid."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fconn.covariance.base import ThresholdedCovariance
from fconn.covariance.dense import MIN_CELL_SUBJECTS, DenseSample
from fconn.covariance.regrid import grid_size, regrid
from fconn.covariance.rules import Rule
from fconn.covariance.sample import Sample, own_copy
from fconn.covariance.thresholds import Folds, Seed
from fconn.curves import Curves, as_curves
from fconn.curves.gaps import check_whole_volumes, locate
from fconn.errors import InputError, warn
from fconn.resources import check_memory


class GridEstimator(ThresholdedCovariance):
    """The checks and the regridding of every estimator that needs one time axis for all."""

    n_grid: int | str | None

    def fit(
        self, X: Curves | ArrayLike, y: ArrayLike | None = None, *, groups: ArrayLike | None = None
    ) -> Self:
        """Estimate one group's network.

        Parameters
        ----------
        X : Curves, array of shape (n_subjects, n_times, n_regions), or list of arrays
            Only `Curves` may hold censored volumes, as NaN. The fit keeps a copy, unless the
            array is read-only.
        y, groups : array of shape (n_subjects,), optional
            Passed to the splitter in `cv`, for example to keep families in one fold.

        Returns
        -------
        self
        """
        curves = as_curves(X)
        if curves is not X and np.isnan(curves.values).any():
            raise InputError(
                f"There is a NaN at {locate(curves, np.isnan(curves.values))}. If NaN marks "
                "censored volumes, pass fconn.Curves(values) or use SmoothedSparseCovariance."
            )
        self.check_curves(curves)
        values, times = curves.values, curves.times
        if not (anyone := curves.observed.any(axis=0)).all():
            values, times = values[:, anyone], times[anyone]
        values, times = regrid(values, times, self.n_grid)
        _check_block(len(times))
        sample = self._make_sample(own_copy(values) if values is curves.values else values, times)
        return self._fit_sample(sample, curves, y, groups)

    def check_curves(self, curves: Curves) -> None:
        self._check_size(curves, copies=3)
        check_whole_volumes(curves)
        if self.n_grid != "auto":  # Only the fit can tell how few points will do.
            _check_block(grid_size(self.n_grid, int(curves.observed.any(axis=0).sum())))

    def _make_sample(self, values: np.ndarray, times: np.ndarray) -> Sample:
        raise NotImplementedError


def _check_block(n_times: int) -> None:
    check_memory(80.0 * n_times**2, f"A block of {n_times} time points", "Set n_grid.")


class SparseCovariance(GridEstimator):
    """Functional thresholding of the sample covariance function. It neither scales nor smooths.

    Block (j, k) of the estimate is ``c(z_jk, threshold) Sigma_jk(u, v)``: the sample covariance of
    region j at time u with region k at time v, times a factor that is 0 unless the statistic
    ``z_jk`` passes the threshold. Blocks of a region with itself stay whole.

    Parameters
    ----------
    method : {"adaptive", "universal"}, default "adaptive"
        The statistic is the norm of ``Sigma_jk / sqrt(Theta_jk)``, where Theta is the variance of
        the products behind Sigma; or the norm of ``Sigma_jk`` itself, which favours large signals.
    rule : {"soft", "hard", "scad", "adaptive_lasso"} or callable, default "soft"
        How kept blocks are scaled. ``rule(norms, threshold)`` gives the factors c, from 0 to 1,
        for statistics above the threshold.
    threshold : "cv", "fdr" or float, default "cv"
        Cross-validate the threshold; or keep, unscaled, the edges found non-zero at false
        discovery rate `alpha`; or use this number.
    sparsity : float, optional
        The share of zeros among all p x p entries, in place of `threshold`.
    alpha : float, default 0.05
        The false discovery rate, under ``threshold="fdr"``.
    norm : {"hs", "sup"}, default "hs"
        A block's size is its root mean square (Hilbert-Schmidt norm), or its largest value.
    cv : int, "random", splitter or list of (train, test) indices, default 5
        The number of folds, the paper's five random splits, or splits of your own.
    n_grid : int, "auto", "full" or None, default None
        The time points to use. None and "full" keep all; "auto" uses fewer if the spectrum allows.
    random_state : int, Generator or None, default 0
        The seed of the splits.
    n_jobs : int, optional
        The number of threads; by default, every core. An active Dask client takes the work instead.

    Attributes
    ----------
    threshold_ : float
        The threshold; under "fdr", the cutoff for p-values.
    sparsity_ : float
        The share of zeros.
    statistic_ : ndarray of shape (p, p)
        What was compared with the threshold.
    support_ : ndarray of shape (p, p)
        True at the edges that are kept, and on the diagonal.
    covariance_ : CovarianceFunction
        The estimate, with ``block(j, k)``, ``norms`` and ``grid``.
    cv_thresholds_, cv_errors_ : ndarray
        The cross-validation curve, under "cv".
    p_values_, q_values_ : ndarray of shape (p, p)
        Under "fdr".
    subjects_, regions_, modules_, coords_, t_r_
        As in the curves.

    References
    ----------
    Fang, Guo and Qiao, "Adaptive Functional Thresholding for Sparse Covariance Function Estimation
    in High Dimensions", https://doi.org/10.1080/01621459.2023.2200522.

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
        cv: Folds = 5,
        n_grid: int | str | None = None,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        self._keep_parameters(locals())

    def _make_sample(self, values: np.ndarray, times: np.ndarray) -> Sample:
        sample = DenseSample(values, times)
        if not sample.observed.all() and (thin := sample.thin_share()) > 0.05:
            warn(
                f"At {thin:.0%} of pairs of times fewer than {MIN_CELL_SUBJECTS} subjects are "
                "observed; the statistic counts 0 there. The lag estimator has no such gaps."
            )
        return sample
