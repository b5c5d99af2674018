"""The paper's estimator, for curves on a common grid."""

from typing import Any, Self

import numpy as np

from fconn.covariance.base import ThresholdedCovariance
from fconn.covariance.dense import MIN_CELL_SUBJECTS, DenseSample
from fconn.covariance.regrid import regrid
from fconn.covariance.rules import Rule
from fconn.curves import as_curves, check_whole_volumes, locate
from fconn.errors import InputError, warn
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
        self._keep_parameters(locals())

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
