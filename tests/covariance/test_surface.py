import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold

import fconn
from fconn import SparseCovariance
from fconn.covariance import adaptive_norms
from fconn.covariance.rules import RULES, shrinkage
from fconn.covariance.thresholds import make_splits
from tests import reference

METHODS = ["adaptive", "universal"]


def literal_statistic(values, moments=reference.sample_moments, norm=reference.hs_norm):
    p = values.shape[2]
    pairs = np.ndindex(p, p)
    return np.reshape([norm(reference.standardized(*moments(values, *jk))) for jk in pairs], (p, p))


@pytest.mark.parametrize("norm", ["hs", "sup"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rule", RULES)
def test_fit_equals_the_formulas(values, rule, method, norm):
    splits = list(KFold(3).split(values))
    fit = SparseCovariance(method=method, rule=rule, norm=norm, cv=splits).fit(values)
    measure = {"hs": reference.hs_norm, "sup": reference.sup_norm}[norm]
    levels = fit.cv_thresholds_[::9]
    errors = reference.cv_errors(
        lambda some, j, k: reference.sample_moments(values[some], j, k),
        *(5, splits, levels, rule, method, measure),
    )
    assert_allclose(fit.cv_errors_[::9], errors, rtol=1e-5)
    assert fit.cv_errors_[fit.cv_thresholds_ == fit.threshold_] == fit.cv_errors_.min()

    fit = fit.rethreshold(threshold=0.9 * np.median(fit.statistic_))
    norms = np.zeros((5, 5))
    for j, k in np.ndindex(5, 5):
        sigma, theta = reference.sample_moments(values, j, k)
        tested = reference.standardized(sigma, theta) if method == "adaptive" else sigma
        assert_allclose(fit.statistic_[j, k], measure(tested), rtol=1e-5)
        block = reference.estimate(sigma, theta, fit.threshold_, rule, method, measure)
        block = sigma if j == k else block
        assert_allclose(fit.covariance_.block(j, k), block, atol=1e-5 * np.abs(sigma).max())
        norms[j, k] = reference.hs_norm(block)
    assert 0 < fit.sparsity_ == np.mean(norms == 0)
    assert_array_equal(fit.support_, norms > 0)
    assert_allclose(fit.strength(), norms / np.sqrt(np.outer(*[np.diag(norms)] * 2)), atol=1e-5)


def test_a_cohort_that_is_held_in_parts_still_gives_tasks_to_share(monkeypatch, rng):
    counts, run_tasks = [], adaptive_norms.run_tasks

    def spy(function, shared, tasks, **options):
        counts.append(len(tasks))
        return run_tasks(function, shared, tasks, **options)

    monkeypatch.setattr(adaptive_norms, "run_tasks", spy)
    monkeypatch.setattr(adaptive_norms, "PANEL_WIDTH", 5)
    monkeypatch.setattr(adaptive_norms, "SPARE_BYTES", 6000)
    fconn.SparseCovariance().fit(rng.normal(size=(10, 5, 12)))
    assert len(counts) > 1
    assert min(counts) >= 6


@pytest.mark.parametrize("shape", [(12, 30, 4), (12, 5, 9), (3, 6, 3)])
@pytest.mark.parametrize("outlier", [1, 1e4])
def test_tiles_and_folds_agree_with_float64(monkeypatch, rng, shape, outlier):
    small = {"PANEL_WIDTH": 11, "SPARE_BYTES": 1e4, "MIN_ADDED_SUBJECTS": 0, "PASS_ROWS": 0}
    for name, value in small.items():
        monkeypatch.setattr(adaptive_norms, name, value)
    x = rng.normal(size=shape)
    x[0] *= outlier
    everyone = np.arange(len(x))
    folds = [np.delete(everyone, np.s_[i::5]) for i in range(5)]
    trains = [*folds, everyone[1:], everyone // 2] if len(x) > 3 else []
    weights = np.trapezoid(np.eye(shape[1]), np.linspace(0, 1, shape[1]))
    centred = (x - x.mean(axis=0)).transpose(0, 2, 1)
    statistics = adaptive_norms.adaptive_statistics(centred, weights, trains, "hs", 2)
    assert_allclose(statistics, [literal_statistic(x[t]) for t in [everyone, *trains]], rtol=1e-5)


def test_products_that_barely_vary_stay_exact():
    x = np.ones((400, 4, 2)) * np.tile([1, -1], 200)[:, None, None]
    assert_allclose(SparseCovariance(threshold=0).fit(x).statistic_, literal_statistic(x), 1e-5)


def test_censored_fit_equals_the_formulas(values, rng):
    values[rng.uniform(size=values.shape[:2]) < 0.2] = np.nan
    splits = list(KFold(2).split(values))
    fit = SparseCovariance(cv=splits).fit(fconn.Curves(values))
    assert_allclose(fit.statistic_, literal_statistic(values, reference.censored_moments), 1e-5)
    block = fit.covariance_.block(0, 3, thresholded=False)
    assert_allclose(block, reference.censored_moments(values, 0, 3)[0])
    errors = reference.cv_errors(
        lambda some, j, k: reference.censored_moments(values[some], j, k),
        *(5, splits, fit.cv_thresholds_[::20], "soft", "adaptive"),
    )
    assert_allclose(fit.cv_errors_[::20], errors, rtol=1e-5)


def test_uneven_times_weigh_the_integral(values):
    times = np.array([3, 4, 6, 7, 8, 12, 13, 20, 23.0])
    fit = SparseCovariance(threshold=0).fit(fconn.Curves(values, times))
    sigma = reference.sample_moments(values, 0, 1)[0]
    assert_allclose(fit.covariance_.norms[0, 1], reference.hs_norm(sigma, (times - 3) / 20), 1e-6)


@given(st.integers(0, 10**6), st.floats(0.01, 5), st.floats(0, 1), st.sampled_from(list(RULES)))
def test_rules_meet_the_three_conditions(seed, level, reach, rule):
    rng = np.random.default_rng(seed)
    block, step = rng.normal(size=(2, 6, 6)) * rng.uniform(0.01, 8)
    size = reference.hs_norm(block)
    shrunk = block * shrinkage(np.full((2, 2), size), level, RULES[rule])[0, 1]
    assert_allclose(shrunk, reference.threshold_block(block, level, rule), atol=1e-12)
    assert size > level or not shrunk.any()
    assert reference.hs_norm(shrunk - block) <= level + 1e-12
    if bound := {"soft": 1, "scad": 2, "adaptive_lasso": 4}.get(rule):
        for direction in (step, -block):
            near = block + direction * reach * level / reference.hs_norm(direction)
            assert reference.hs_norm(shrunk) <= bound * reference.hs_norm(near) + 1e-12


@pytest.mark.parametrize("factor", [1e-12, 1e12])
@pytest.mark.parametrize("censored", [False, True])
def test_adaptive_support_ignores_a_regions_scale(values, factor, censored):
    values[0, 3] = np.nan if censored else 0
    fit = SparseCovariance(threshold=0.25).fit(fconn.Curves(values))
    other = clone(fit).fit(fconn.Curves(values * [1, factor, 1, 1, 1]))
    assert 0 < fit.sparsity_ < 0.8
    assert_array_equal(fit.support_, other.support_)
    assert_allclose(fit.strength(debiased=True), other.strength(debiased=True), atol=1e-5)


def test_rethreshold_equals_a_refit_without_doing_one(values, monkeypatch):
    fit = SparseCovariance().fit(values)
    changes = [{"rule": "scad"}, {"sparsity": 0.64}, {"threshold": 0.2}, {"method": "universal"}]
    refits = [SparseCovariance(**change).fit(values) for change in changes]
    monkeypatch.setattr(type(fit._sample), "summarise", None)
    for change, refit in zip(changes, refits, strict=True):
        assert_allclose(fit.rethreshold(**change).covariance_.norms, refit.covariance_.norms, 1e-5)
    assert fit.rule == "soft"
    assert fit.rethreshold(sparsity=0.64).sparsity_ == 0.64


def test_rethreshold_computes_what_the_first_fit_skipped(values):
    fit = SparseCovariance(method="universal", threshold=1).fit(values)
    later = fit.rethreshold(method="adaptive", threshold="cv")
    assert later.threshold_ == SparseCovariance().fit(values).threshold_


def test_callable_rule(values):
    fit = SparseCovariance(rule=lambda z, level: 1 - level / z).fit(values)
    assert_allclose(fit.covariance_.norms, SparseCovariance().fit(values).covariance_.norms)
    with pytest.raises(fconn.InputError, match="factor from 0 to 1"):
        SparseCovariance(rule=lambda z, level: z + 2).fit(values)


def test_splitters(values):
    assert [len(test) for _, test in make_splits("random", 100, 0)] == [22] * 5
    families = np.arange(24) // 4
    fit = SparseCovariance(cv=GroupKFold(3)).fit(values, groups=families)
    assert all(not set(families[a]) & set(families[b]) for a, b in fit._splits)


def test_clone_pickle_and_names(values):
    fit = SparseCovariance(rule="hard").fit(fconn.Curves(values, regions=list("abcde")))
    assert clone(fit).get_params() == fit.get_params()
    block = fit.covariance_.block(0, 1)
    values[:] = 0  # A fit owns its data.
    assert_array_equal(pickle.loads(pickle.dumps(fit)).covariance_.block("a", "b"), block)
    with pytest.raises(fconn.InputError, match="no region named 'z'"):
        fit.covariance_.block("z", 0)


def test_flat_region_and_pinned_time_count_as_zero(values):
    values[:, :, 4] = 0.1
    values[:, 0] = 0.3
    with pytest.warns(fconn.FconnWarning, match="flat.*: 4"):
        fit = SparseCovariance().fit(values)
    assert not fit.statistic_[4].any()
    assert np.isfinite([fit.strength(), fit.strength(debiased=True)]).all()
    values[:, 0] = 0
    assert_allclose(fit.statistic_[:4, :4], literal_statistic(values[:, :, :4]), 1e-5)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({}, lambda x: np.where(x == x[2, 3, 1], np.nan, x), "NaN at subject 2, time point 3"),
        ({}, lambda x: np.where(x == x[2, 3, 1], np.inf, x), "infinite"),
        ({}, lambda x: x[:2], "Too few subjects"),
        ({}, lambda x: x[:7], r"Too few subjects \(7\) for cv=5"),
        ({}, lambda x: x[0], "n_subjects, n_times, n_regions"),
        ({}, lambda x: [x[0], x[1, :5]], "subject 1 has"),
        ({"rule": "firm"}, np.copy, "'soft'.*got 'firm'"),
        ({"method": "other"}, np.copy, "'adaptive', 'universal'"),
        ({"threshold": -1}, np.copy, "at least 0"),
        ({"sparsity": 85}, np.copy, "from 0 to 1"),
        ({"sparsity": 0.5, "threshold": 1}, np.copy, "not both"),
        ({"n_grid": "fine"}, np.copy, "n_grid"),
        ({"cv": "loo"}, np.copy, "cv must be"),
    ],
)
def test_bad_input_names_its_cause(values, options, change, message):
    with pytest.raises(fconn.InputError, match=message):
        SparseCovariance(**options).fit(change(values))


def test_job_beyond_memory_is_refused_with_an_estimate(values, monkeypatch):
    monkeypatch.setattr("fconn.resources.memory_limit", lambda: 1000)
    with pytest.raises(fconn.InputError, match="needs about .* GB"):
        SparseCovariance().fit(values)


def test_full_array_never_exists(rng):
    x = rng.normal(size=(10, 100, 60))
    tracemalloc.start()
    SparseCovariance(n_jobs=1).fit(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * (100 * 60) ** 2 / 8


def test_automatic_grid_follows_the_spectrum(rng):
    noise = rng.normal(size=(30, 800, 6))
    assert len(SparseCovariance(n_grid="auto").fit(noise).covariance_.grid) == 800
    band = signal.butter(5, [0.01, 0.08], "band", fs=1 / 0.72, output="sos")
    slow = signal.sosfiltfilt(band, noise, axis=1)
    quick, full = (SparseCovariance(n_grid=size).fit(slow) for size in ("auto", None))
    assert len(quick.covariance_.grid) < 400
    assert_allclose(quick.statistic_, full.statistic_, rtol=1e-3)
    slow[:, :, 2] = 1e-6 * noise[:, :, 2]
    assert len(SparseCovariance(n_grid="auto").fit(slow).covariance_.grid) == 800


def test_debiased_strength_is_the_u_statistic(values):
    centred = np.array([reference.u_centred(reference.gram(values, j)) for j in range(5)])
    squares = np.einsum("jab,kab->jk", centred, centred)
    expected = np.sqrt(np.maximum(squares, 0) / np.sqrt(np.outer(*[np.diag(squares)] * 2)))
    assert_allclose(SparseCovariance(threshold=0).fit(values).strength(True), expected, atol=1e-5)


@pytest.mark.parametrize("n", [15, 150])
def test_debiased_strength_has_no_floor(rng, n):
    fit = SparseCovariance(threshold=0).fit(rng.normal(size=(n, 20, 30)).cumsum(axis=1))
    upper = np.triu_indices(30, 1)
    assert np.median(fit.strength(debiased=True)[upper]) < 0.02
    assert np.median(fit.strength()[upper]) > 0.5 / np.sqrt(n)


def test_large_cohorts_are_debiased_alike_without_gram_matrices(rng, monkeypatch):
    x = rng.normal(size=(400, 30, 6))
    x[:, :, 1] += x[:, :, 0]
    x[rng.uniform(size=(400, 30)) < 0.1] = np.nan
    exact = SparseCovariance(threshold=0).fit(fconn.Curves(x)).strength(debiased=True)
    monkeypatch.setattr("fconn.covariance.dense.MAX_GRAM_SUBJECTS", 100)
    plug_in = SparseCovariance(threshold=0).fit(fconn.Curves(x)).strength(debiased=True)
    assert_allclose(plug_in**2, exact**2, atol=0.003)
