import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import KFold

import fconn
from fconn import LagSparseCovariance
from tests import reference


def test_fit_equals_the_formulas_on_unequal_censored_scans(rng):
    scans = [rng.normal(5, size=(rng.integers(15, 25), 3)) for _ in range(10)]
    scans[2][4:7] = np.nan
    splits = list(KFold(2).split(scans))
    fit = LagSparseCovariance(max_lag=2, cv=splits).fit(scans)

    def moments(some, j, k):
        profiles = reference.lag_profiles([scans[i] for i in some], j, k, 2)
        return profiles.mean(axis=0), profiles.var(axis=0)

    for j, k in np.ndindex(3, 3):
        mean, variance = moments(range(10), j, k)
        assert_allclose(fit.covariance_.block(j, k, thresholded=False), mean)
        assert_allclose(fit.statistic_[j, k], reference.hs_norm(mean / np.sqrt(variance)))
    expected = reference.cv_errors(moments, 3, splits, fit.cv_thresholds_[::9], "soft", "adaptive")
    assert_allclose(fit.cv_errors_[::9], expected)


def test_sign_and_peak_lag(rng):
    x = rng.normal(size=(20, 100, 4))
    x[:, 2:, 1] -= x[:, :-2, 0]
    fit = LagSparseCovariance(threshold="fdr", alpha=0.01).fit(
        fconn.Curves(x, t_r=2).scale("zscore")
    )
    assert np.argwhere(np.triu(fit.support_, 1)).tolist() == [[0, 1]]
    assert (fit.peak_lag_[0, 1], fit.peak_lag_[1, 0], fit.sign_[1, 0]) == (2, -2, -1)
    assert fit.covariance_.grid[np.abs(fit.covariance_.block(0, 1)).argmax()] == 4
    assert fit.statistic_.max() < 100


def test_closed_up_gaps_are_refused(rng):
    curves = fconn.Curves(rng.normal(size=(10, 5, 2)), [0, 1, 2, 5, 6])
    with pytest.raises(fconn.InputError, match="evenly spaced"):
        LagSparseCovariance(max_lag=1).fit(curves)


def test_pearson_is_plain_correlation(values):
    values[3, :2] = np.nan
    assert_allclose(fconn.pearson(values)[3], np.corrcoef(values[3, 2:].T))
