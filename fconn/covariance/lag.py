"""The estimator for resting scans, over lags, and its special case: Pearson correlation."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from fconn.covariance.base import ThresholdedCovariance
from fconn.covariance.profiles import LagSample
from fconn.covariance.rules import Rule
from fconn.covariance.thresholds import Folds, Seed
from fconn.curves import Curves, as_curves
from fconn.curves.arrays import centre, subject_batches
from fconn.curves.gaps import check_whole_volumes
from fconn.curves.lags import observed_pairs


class LagSparseCovariance(ThresholdedCovariance):
    """Functional thresholding over lags, for scans that are not time-locked, such as rest.

    A subject's profile for regions j and k is the mean of ``x_j(t) x_k(t + h)`` over the observed
    pairs of volumes, at each lag h. A block is the group's mean profile, and the profiles' variance
    across subjects takes the place of Theta. Scans may differ in length and hold censored volumes.

    Parameters
    ----------
    max_lag : int, default 5
        Lags run from ``-max_lag`` to ``max_lag`` volumes.
    method, rule, threshold, sparsity, alpha, norm, cv, random_state, n_jobs
        As in `SparseCovariance`.

    Attributes
    ----------
    threshold_, sparsity_, statistic_, support_, covariance_
        These and the other attributes of `SparseCovariance`. Here ``sign_`` is the sign of the
        profile at ``peak_lag_``, and ``covariance_.block(j, k)`` is a vector over the lags.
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
        cv: Folds = 5,
        random_state: Seed = 0,
        n_jobs: int | None = None,
    ) -> None:
        self._keep_parameters(locals())

    max_lag: int

    def fit(
        self, X: Curves | ArrayLike, y: ArrayLike | None = None, *, groups: ArrayLike | None = None
    ) -> Self:
        """Estimate one group's network.

        Parameters
        ----------
        X : Curves, array of shape (n_subjects, n_times, n_regions), or list of arrays
            A list holds one (n_times, n_regions) array per subject, of any length. NaN marks a
            censored volume. The fit keeps a copy, unless the array is read-only.
        y, groups : array of shape (n_subjects,), optional
            Passed to the splitter in `cv`.

        Returns
        -------
        self
        """
        curves = as_curves(X, pad=True)
        self.check_curves(curves)
        return self._fit_sample(LagSample.from_curves(curves, self.max_lag), curves, y, groups)

    def check_curves(self, curves: Curves) -> None:
        self._check_size(curves, copies=2 if curves.values.flags.writeable else 1)
        check_whole_volumes(curves)
        observed_pairs(curves, self.max_lag)

    @property
    def peak_lag_(self) -> np.ndarray:
        """p x p: the lag in volumes of the largest absolute value; positive if j leads k."""
        check_is_fitted(self)
        return self._remember("peak_lags").astype(int)


def pearson(curves: Curves | ArrayLike) -> np.ndarray:
    """Compute each subject's plain correlation matrix, over their observed volumes.

    Parameters
    ----------
    curves : Curves, array of shape (n_subjects, n_times, n_regions), or list of arrays
        Scans may differ in length and hold censored volumes, as NaN.

    Returns
    -------
    ndarray of shape (n_subjects, n_regions, n_regions)
        Nothing is shrunk. A flat region correlates 0 with everything.
    """
    curves = as_curves(curves, pad=True)
    check_whole_volumes(curves)
    n, _, p = curves.values.shape
    correlations = np.empty((n, p, p))
    for batch in subject_batches(curves.values):
        unit = centre(curves.values[batch].astype(float, copy=False), axis=1)
        size = np.sqrt(np.einsum("itj,itj->ij", unit, unit))[:, None]
        unit /= np.where(size > 0, size, 1)
        np.matmul(unit.mT, unit, out=correlations[batch])
    return np.clip(correlations, -1, 1, out=correlations)
