import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

import fconn
from fconn import SmoothedSparseCovariance, simulation, smooth_curves
from tests import reference

GRID = np.linspace(0, 1, 5)
EXACT = {"n_grid": 5, "assume_centered": True, "domain": (0, 1)}


def ragged(own_times, n=14, p=3):
    """values[i][j] and times[i][j], of unequal lengths."""
    rng = np.random.default_rng(1)
    values, times = [], []
    for _ in range(n):
        stamps = [rng.uniform(size=rng.integers(6, 11)) for _ in range(p)]
        times.append(stamps if own_times else stamps[:1] * p)
        level = rng.normal()
        values.append([level * np.cos(at) + rng.normal(size=len(at)) for at in times[-1]])
    return values, times


def literal(values, times, j, k, h, kernel="gaussian", binned=False):
    pairs = reference.raw_pairs(values, times, j, k)
    if binned:
        pairs = reference.binned_pairs(values, times, j, k, GRID)
    counts = [[len(subject[r]) for subject in times] for r in (j, k)]
    return reference.smoothed_moments(pairs, *counts, GRID, h, kernel)


@pytest.mark.parametrize("binned", [False, True])
@pytest.mark.parametrize(("kernel", "h"), [("gaussian", 0.2), ("epanechnikov", 0.45)])
@pytest.mark.parametrize("own_times", [False, True])
def test_smoother_and_psi_equal_the_formulas(own_times, kernel, h, binned):
    values, times = ragged(own_times)
    fit = SmoothedSparseCovariance(threshold=0, bandwidth=h, kernel=kernel, binned=binned, **EXACT)
    fit.fit(values, times=times)
    psi = fit._sample.surfaces(slice(0, 3), slice(0, 3), True)[1]
    for j, k in np.ndindex(3, 3):
        expected = literal(values, times, j, k, h, kernel, binned)
        assert_allclose(fit.covariance_.block(j, k), expected[0], atol=1e-9)
        assert_allclose(psi[j, :, k], expected[1], rtol=1e-7)
        assert_allclose(fit.statistic_[j, k], reference.hs_norm(reference.standardized(*expected)))
        if not binned:
            pairs = reference.raw_pairs(values, times, j, k)
            direct = reference.least_squares_surface(pairs, GRID, h, kernel)
            assert_allclose(fit.covariance_.block(j, k), direct, atol=1e-9)


@pytest.mark.parametrize(("method", "rule"), [("adaptive", "scad"), ("universal", "soft")])
def test_cross_validation_equals_the_formula(method, rule):
    values, times = ragged(True)
    splits = list(KFold(2).split(values))
    fit = SmoothedSparseCovariance(method=method, rule=rule, bandwidth=0.3, cv=splits, **EXACT)
    fit.fit(values, times=times)

    def moments(some, j, k):
        return literal([values[i] for i in some], [times[i] for i in some], j, k, 0.3)

    expected = reference.cv_errors(moments, 3, splits, fit.cv_thresholds_[::10], rule, method)
    assert_allclose(fit.cv_errors_[::10], expected)


@pytest.mark.parametrize(
    "bandwidth",
    [
        {"marginal": [0.2, 0.3, 0.25], "cross": 0.35},
        [[0.2, 0.3, 0.4], [0.3, 0.25, 0.22], [0.4, 0.22, 0.5]],
    ],
)
def test_bandwidth_per_region_and_pair(bandwidth):
    values, times = ragged(False)
    fit = SmoothedSparseCovariance(threshold=0, bandwidth=bandwidth, **EXACT)
    fit.fit(values, times=times)
    assert len(np.unique(fit.bandwidth_)) > 3
    for j, k in np.ndindex(3, 3):
        expected = literal(values, times, j, k, fit.bandwidth_[j, k])
        assert_allclose(fit.covariance_.block(j, k), expected[0], atol=1e-9)
        assert_allclose(fit.statistic_[j, k], reference.hs_norm(reference.standardized(*expected)))


def test_every_form_of_input_gives_one_result(values, rng):
    values[rng.uniform(size=values.shape[:2]) < 0.2] = np.nan
    seconds, seen = 2.0 * np.arange(9), ~np.isnan(values[:, :, 0])
    rows = [(i, j, seconds[t], v) for (i, t, j), v in np.ndenumerate(values) if not np.isnan(v)]
    forms = [
        (values, None),
        (values, seconds),
        (fconn.Curves(values, t_r=2), None),
        ([x[m] for x, m in zip(values, seen, strict=True)], [seconds[m] for m in seen]),
        (pd.DataFrame(rows, columns=["subject", "region", "time", "value"]), None),
    ]
    first, *rest = (SmoothedSparseCovariance(n_grid=7).fit(x, times=t) for x, t in forms)
    for fit in rest:
        assert_allclose(fit.statistic_, first.statistic_, rtol=1e-6)


def test_mean_curves_are_removed():
    draw = simulation.simulate(n_regions=4, n_observed=20)
    estimator = SmoothedSparseCovariance(threshold=0, bandwidth=0.1)
    plain = estimator.fit(draw.values, times=draw.times).covariance_.norms
    shifted = draw.values + 500 + 6 * np.sin(9 * draw.times)[:, :, None]
    assert_allclose(estimator.fit(shifted, times=draw.times).covariance_.norms, plain, atol=0.05)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
@pytest.mark.parametrize("binned", [False, True])
def test_small_bandwidth_is_an_error_and_auto_is_not(kernel, binned):
    draw = simulation.simulate(n_subjects=30, n_regions=4, n_observed=5, own_times=True)
    estimator = SmoothedSparseCovariance(kernel=kernel, binned=binned)
    assert np.isfinite(estimator.fit(draw.values, times=draw.times).statistic_).all()
    with pytest.raises(fconn.InputError, match="bandwidth of 0.002 is too small"):
        estimator.set_params(bandwidth=0.002).fit(draw.values, times=draw.times)


def test_adaptive_beats_universal_on_partial_data():
    draw = simulation.simulate(n_regions=20, n_observed=11)
    fit = SmoothedSparseCovariance(binned=True).fit(draw.values, times=draw.times)
    universal = fit.rethreshold(method="universal")
    assert simulation.losses(fit, draw)[0] < 0.8 * simulation.losses(universal, draw)[0]
    tpr, fpr = simulation.support_rates(fit.rethreshold(threshold="fdr"), draw)
    assert tpr > 0.6
    assert fpr < 0.05
    debiased = fit.rethreshold(threshold=0).strength(debiased=True)
    assert np.median(debiased[~draw.support]) < 0.03
    assert debiased[0, 1] == pytest.approx(0.9, abs=0.1)


@pytest.mark.parametrize("binned", [False, True])
def test_presmoothing_equals_a_weighted_line(binned):
    values, times = ragged(True)
    smoothed = smooth_curves(values, 0.3, times=times, n_grid=5, binned=binned, domain=(0, 1))
    for i, r, j in np.ndindex(smoothed.values.shape):
        at, z, counts = times[i][j], values[i][j], 1
        if binned:
            shares = np.maximum(1 - 4 * np.abs(at[:, None] - GRID), 0)
            at, counts = GRID, shares.sum(axis=0)
            z = z @ shares / np.maximum(counts, 1e-300)
        weights = np.sqrt(counts * reference.kernel(at - GRID[r], 0.3, "gaussian"))
        assert_allclose(smoothed.values[i, r, j], np.polyfit(at - GRID[r], z, 1, w=weights)[1])


def test_gcv_denoises_and_censored_volumes_stay_unobserved(rng):
    truth = np.sin(np.arange(80) / 8)[:, None] * rng.normal(size=(6, 1, 3))
    noisy = truth + rng.normal(0, 0.3, truth.shape)
    noisy[0, 10:14] = np.nan
    smoothed = smooth_curves(fconn.Curves(noisy, t_r=2))
    assert_array_equal(np.isnan(smoothed.values), np.isnan(noisy))
    assert np.nanstd(smoothed.values - truth) < 0.15
    with pytest.raises(fconn.InputError, match="too small for subject"):
        smooth_curves(fconn.Curves(noisy, t_r=2), 0.05)


def test_three_subjects_are_too_few_for_edge_tests(values):
    with pytest.raises(fconn.InputError, match="at least 4 subjects"):
        SmoothedSparseCovariance(threshold="fdr", bandwidth=0.3).fit(values[:3])


LONG = pd.DataFrame({"subject": 1, "region": ["a", "b"], "time": [0, 1], "value": 2})


@pytest.mark.parametrize(
    ("data", "times", "cause"),
    [
        (LONG, GRID, "carry their own times"),
        (LONG.drop(columns="time"), None, "it lacks time"),
        (LONG.assign(region=["a", None]), None, "each with a subject and a region"),
        (LONG.assign(region="a", time=0), None, "two rows at time 0"),
        (LONG.assign(value="high"), None, "must hold numbers"),
        (LONG.assign(time=[0, np.nan]), None, "needs a finite time"),
        (LONG.assign(value=[1, np.nan]), None, "Regions b have no observation"),
        (LONG.assign(time=3), None, "times that vary"),
        ([np.ones((5, 2))] * 3, [GRID] * 2, "3 subjects but times for 2"),
        ([np.ones((4, 2))], [GRID], "times of shape"),
        ([np.ones((5, 2)), np.ones((5, 3))], [GRID] * 2, "Subject 1 has 3 regions"),
        ([[GRID, GRID]], [[GRID, GRID[1:]]], "differ in length"),
    ],
)
def test_observations_that_do_not_add_up_are_refused(data, times, cause):
    with pytest.raises(fconn.InputError, match=cause):
        SmoothedSparseCovariance().fit(data, times=times)
