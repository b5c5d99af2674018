import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.ndimage import gaussian_filter1d
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fconn
from fconn import Coupling, Curves, InputError
from fconn.inference.intervals import critical_value
from tests.validation import scenarios
from tests.validation.scenarios import censor, coupled, labels, noise


def compare(curves, groups, *design, count=199, **options):
    return fconn.compare_groups(
        curves, groups, *design, n_permutations=count, estimator="coupling", n_jobs=1, **options
    )


def linked(x, j, k, r):
    """Region k comes to correlate with j by `r`, a number or one per volume."""
    x[..., k] = r * x[..., j] + np.sqrt(1 - np.square(r)) * x[..., k]


def z_scored(x):
    return (x - np.nanmean(x, axis=-2, keepdims=True)) / np.nanstd(x, axis=-2, keepdims=True)


def literal_asymmetry(x, y, lag):
    def at(h):
        return np.nanmean([x[t] * y[t + h] for t in range(len(x)) if 0 <= t + h < len(x)])

    return at(lag) - at(-lag)


def test_steady_and_delayed_values_equal_their_formulas(rng):
    x = censor(rng, 5 + 3 * coupled(rng, 4, p=4), 0.2)
    x[0, 40:] = np.nan
    coupling = Coupling(("steady", "delayed"), t_r=2).set_output(transform="pandas")
    features = coupling.fit_transform(x)
    for i, scan in enumerate(z_scored(x)):
        for j, k in zip(*np.triu_indices(4, 1), strict=True):
            r = pd.Series(scan[:, j]).corr(pd.Series(scan[:, k]))
            assert features[f"steady:{j}--{k}"][i] == pytest.approx(np.arctanh(r), abs=1e-5)
            for lag in (1, 2, 3):
                expected = literal_asymmetry(scan[:, j], scan[:, k], lag)
                found = features[f"delayed_{2 * lag}s:{j}--{k}"][i]
                assert found == pytest.approx(expected, abs=1e-5)


def test_changing_values_equal_their_formula(rng):
    x = z_scored(coupled(rng, 30, p=4))
    residuals = z_scored(x - x.mean(axis=0))
    width = 200 / (2 * np.sqrt(np.pi) * 30)
    variance = gaussian_filter1d(np.mean(residuals**2, axis=0), width, axis=0, mode="constant")
    variance /= gaussian_filter1d(np.ones((60, 1)), width, axis=0, mode="constant")
    a, b = z_scored(residuals / np.sqrt(variance))[:, :, :2].T
    r = np.mean(a * b, axis=0)
    course = (a * b - r * (a**2 + b**2) / 2) / (1 - r**2)
    features = Coupling("changing").set_output(transform="pandas").fit_transform(x)
    for order in range(1, 20):
        wave = np.sqrt(2) * np.cos(np.pi * order * (np.arange(60) + 0.5) / 60)
        assert_allclose(features[f"changing_{order}:0--1"], wave @ course / 60, atol=1e-5)


def test_lags_are_in_seconds_whatever_the_repetition_time(rng):
    waves = rng.uniform(0.01, 0.08, 40), rng.uniform(0, 7, 40)

    def lead(t_r):
        times = np.arange(0, 3000, t_r)[:, None, None] - np.array([0, 3])[:, None]
        scan = np.sin(2 * np.pi * waves[0] * times + waves[1]).sum(axis=2)
        return Coupling("delayed", t_r=t_r).fit_transform([scan])[0]

    assert lead(2).min() > 0.5
    assert_allclose([lead(0.72), lead(2.5)], [lead(2)] * 2, atol=0.02)


def test_estimates_are_those_of_welch_and_of_the_paired_t_test(rng):
    x, groups = coupled(rng, 40, p=4), labels(20, 20)
    z = np.arctanh(fconn.pearson(x)[:, 0, 1])
    for blocks, known in (
        (None, stats.ttest_ind(z[20:], z[:20], equal_var=False)),
        (np.tile(range(20), 2), stats.ttest_rel(z[20:], z[:20])),
    ):
        steady = compare(x, groups, None, blocks, count=9).parts["steady"]
        means = np.array([z[:20].mean(), z[20:].mean()])
        assert_allclose(steady.strengths[:, 0, 1], np.tanh(means), atol=1e-5)
        assert steady.estimate[0, 1] == pytest.approx(np.diff(np.tanh(means))[0], abs=1e-5)
        half = np.array(known.confidence_interval()) / 2
        expected = np.tanh(z.mean() + half) - np.tanh(z.mean() - half)
        assert_allclose([steady.ci_low[0, 1], steady.ci_high[0, 1]], expected, atol=2e-4)
        assert_allclose(steady.subject_values(0, 1), np.tanh(z), atol=1e-5)


def test_a_score_is_adjusted_for_covariates_and_sites(rng):
    x, (score, age), sites = coupled(rng, 40, p=4), rng.normal(size=(2, 40)), np.arange(40) % 3
    score += age + sites
    z = np.arctanh(fconn.pearson(x)[:, 0, 1])
    slope = np.linalg.lstsq(np.c_[score / score.std(), age, np.eye(3)[sites]], z)[0][0]
    test = compare(x, score, age, sites, count=9)
    assert test.parts["steady"].effect[0, 1] == pytest.approx(slope, abs=1e-5)
    assert_allclose(test.subject_table()["score"], score)


@pytest.fixture(scope="module")
def three_kinds():
    """In B, 0-1 is lower, 5 leads 2, and 3-4 rises from 80 to 120 s."""
    rng = np.random.default_rng(1)
    x = noise(rng, 80, 100, 8)
    linked(x[40:], 0, 1, -0.25)
    x[40:, 2:, 2] += 0.4 * x[40:, :-2, 5]
    linked(x[40:], 3, 4, 0.7 * (np.arange(100) // 20 == 2))
    curves = Curves(censor(rng, x, 0.1), t_r=2, regions=list("abcdefgh"), modules=list("PQQRRPSS"))
    return curves, compare(curves, labels(40, 40), count=499)


def test_each_kind_is_found_named_and_signed(three_kinds):
    test = three_kinds[1]
    found = test.table().query("p_fwe <= 0.05").set_index(["region_1", "region_2"]).sort_index()
    assert found.index.tolist() == [("a", "b"), ("c", "f"), ("d", "e")]
    assert found.kind.tolist() == ["steady", "delayed", "changing"]
    assert found.higher_in.tolist() == found.larger_in.tolist() == ["A", "A", "B"]
    assert_allclose(found.estimate, found.value_B - found.value_A, atol=1e-6)
    assert_allclose(found.estimate.iloc[[0, 2]], [-0.25, 0.65], atol=0.12)
    assert ((found.ci_low < found.estimate) & (found.estimate < found.ci_high)).all()
    assert 80 < found.peak_time.iloc[2] < 120
    assert test.p_global == test.p_fwe.min() == 1 / 500
    assert test.q_edges.min() <= 1 / 500 + 1e-9  # far below what 499 permutations of an edge allow
    assert test.estimate[5, 2] == -test.estimate[2, 5]
    assert test.ci_low[5, 2] == -test.ci_high[2, 5]
    assert [part.count("p_fwe") for part in test.parts.values()][1:] == [1, 1]


def test_the_changing_edge_is_timed_and_drawn(three_kinds):
    test = three_kinds[1]
    (when,) = test.intervals().itertuples()
    assert (when.region_1, when.region_2) == ("d", "e")
    assert_allclose([when.start, when.end], [80, 120], atol=10)
    course = test.time_course("d", "e").query("level == 'B'").set_index("time")
    assert course.ci_low.loc[90:110].min() > 0.4
    assert course.correlation.loc[:60].abs().max() < 0.2
    for ends, peak in ((("f", "c"), 4), (("c", "f"), -4)):
        profile = test.lag_profile(*ends).query("level == 'B'").set_index("lag")
        assert profile.correlation.idxmax() == peak


def test_modules_are_means_over_their_edges(three_kinds):
    curves, test = three_kinds
    table, z = test.subject_table(), np.arctanh(fconn.pearson(curves) * (1 - 1e-9))
    expected = np.tanh(z[:, [0, 5]][:, :, [1, 2]].mean(axis=(1, 2)))
    assert_allclose(table["steady:module P--Q"], expected, atol=1e-5)
    assert {"group", "steady:a--b", "delayed:c--f", "changing:d--e"} < set(table)
    assert "delayed:module P--P" not in table
    assert test.parts["delayed"].by_module.estimate[0, 1] > 0  # f, of P, leads c, of Q.
    modules = test.module_table().set_index(["module_1", "module_2"])
    assert len(modules) == 10
    assert (modules.kind["R", "R"], modules.q["R", "R"] < 0.01) == ("changing", True)
    assert test.p_modules[2, 2] == modules.p["R", "R"]


def test_the_number_of_workers_changes_nothing(three_kinds):
    curves, test = three_kinds
    other = fconn.compare_groups(
        curves, labels(40, 40), None, None, 499, estimator="coupling", n_jobs=2
    )
    pd.testing.assert_frame_equal(other.table(), test.table())


def test_no_scan_is_cropped_for_steady_coupling(rng):
    scans = [noise(rng, 1, length, 3)[0] for length in [30, 200] * 10]
    for scan in scans[11::2]:
        linked(scan[40:], 0, 1, 0.9)
    test = compare(scans, labels(10, 10), count=9)
    assert_allclose(test.subject_values(0, 1, "steady"), fconn.pearson(scans)[:, 0, 1], atol=1e-5)
    assert not test.response_removed


def amplitude(rng):
    x = coupled(rng, 50, 1.0, p=6)
    x[25:, 20:40, :2] *= 3
    return {"curves": x, "groups": labels(25, 25)}


def mean_response(rng):
    x = coupled(rng, 50, p=6)
    x[25:] += rng.uniform(0.5, 2, (25, 1, 1)) * np.sin(np.arange(60) / 4)[:, None]
    return {"curves": x, "groups": labels(25, 25)}


def gap_in_a_shared_change(rng):
    x = noise(rng, 60, p=6)
    linked(x, 0, 1, np.repeat([0.8, -0.8, 0.8], 20))
    x[:20, 5:10] = x[:20, 25:35] = np.nan
    return {"curves": x, "groups": labels(30, 30)}


@pytest.mark.parametrize(
    "scenario",
    [amplitude, mean_response, gap_in_a_shared_change, scenarios.score, scenarios.small_groups],
)
def test_what_only_looks_like_coupling_is_not_found(scenario):
    runs, rejected = 25, 0
    for run in range(runs):
        test = compare(*scenario(np.random.default_rng([2, run])).values(), count=59)
        test = test.parts["changing"] if scenario is gap_in_a_shared_change else test
        rejected += np.array([*scenarios.rejections(test), test.count() > 0])
    assert rejected.max() <= stats.binom.ppf(0.999, runs, 0.05)


@pytest.mark.parametrize("n_times", [2, 5, 9])
def test_flat_and_copied_regions_and_short_scans_find_nothing(values, n_times):
    values[:, :, 4], values[:, :, 3] = 3, values[:, :, 2]
    twice = np.r_[values, values][:, :n_times]
    test = compare(twice, labels(24, 24), None, np.tile(range(24), 2), count=19)
    assert test.p_global == test.p_edges.min() == 1
    test = compare(values[:, :n_times], labels(12, 12), count=19)
    assert test.p_edges[2, 3] == test.p_edges[4].min() == 1
    assert test.table().drop(columns="peak_time").notna().all(axis=None)


def test_the_critical_value_bounds_a_smooth_field(rng):
    angles = np.linspace(0, 6, 60)
    path = np.c_[np.cos(angles), np.sin(angles), np.cos(2 * angles), np.sin(2 * angles)] / 2**0.5
    length = np.arccos(np.sum(path[1:] * path[:-1], axis=1)).sum()
    largest = np.abs(rng.normal(size=(20_000, 4)) @ path.T).max(axis=1)
    assert 0.035 < np.mean(largest > critical_value(0.05, length, 1e6)) < 0.055


def test_one_group_changes_over_time_apart_from_amplitude_and_transients(rng):
    x = coupled(rng, 60, 0.8, n_times=100, p=6)
    x[:, 30:60, :2] *= 3
    x[:, :3] *= 0.1
    x += rng.uniform(1, 2, (60, 1, 1)) * np.sin(np.arange(100) / 5)[:, None]
    quiet = noise(rng, 60, 100, 2)
    linked(quiet, 0, 1, np.linspace(-0.3, 0.3, 100))
    x[:, :, 4:] = quiet
    test = fconn.coupling_over_time(Curves(x, t_r=1), n_permutations=199)
    assert np.argwhere(np.triu(test.p_fwe <= 0.05)).tolist() == [[4, 5]]
    assert np.sign(test.intervals().difference).tolist() == [-1, 1]
    course = test.time_course(4, 5)
    assert course.time.min() >= 3
    assert_allclose(course.correlation, np.interp(course.time, [0, 99], [-0.3, 0.3]), atol=0.12)
    assert np.ptp(test.time_course(0, 1).correlation) < 0.2


def test_inter_subject_measures_equal_a_literal_leave_one_out(rng):
    x = censor(rng, noise(rng, 12, p=4) + noise(rng, 1, p=4) * [1, 1, 0, 0], 0.1)
    z = np.zeros((12, 4, 4))
    for i, own in enumerate(z_scored(x)):
        others = pd.concat(map(pd.DataFrame, np.delete(z_scored(x), i, 0))).groupby(level=0).mean()
        z[i] = np.arctanh([[pd.Series(a).corr(others[k]) for k in range(4)] for a in own.T])
    shared = fconn.intersubject(x)
    assert_allclose(shared.isfc, np.tanh((z + z.mT).mean(axis=0) / 2), atol=1e-5)
    assert_array_equal(shared.isc, np.diag(shared.isfc))
    assert shared.locked.tolist() == [True, True, False, False]
    assert "look time-locked: 2 of 4" in shared.describe()
    assert "use the lag estimator" in fconn.intersubject(noise(rng, 12)).describe()


def test_coupling_predicts_in_a_pipeline(three_kinds):
    curves, groups = three_kinds[0], labels(40, 40)
    model = make_pipeline(Coupling("steady"), StandardScaler(), LogisticRegression())
    on_curves = cross_val_score(model, curves, groups, cv=3)
    assert on_curves.mean() > 0.75
    assert_array_equal(on_curves, cross_val_score(model, curves.values, groups, cv=3))
    search = GridSearchCV(model, {"coupling__kinds": ["changing", ("steady", "delayed")]}, cv=2)
    names = search.fit(curves, groups).best_estimator_[0].get_feature_names_out()
    assert names[[0, 28]].tolist() == ["steady:a--b", "delayed_2s:a--b"]


def test_a_subjects_features_do_not_depend_on_who_comes_along(three_kinds):
    curves = three_kinds[0]
    coupling = Coupling().fit(curves[:60])
    assert_allclose(
        coupling.transform(curves[70]), coupling.transform(curves[60:])[[10]], atol=1e-5
    )
    with pytest.raises(InputError, match="regions that were fitted"):
        coupling.transform(curves.select(regions=slice(None, None, -1)))
    with pytest.raises(InputError, match="fitted at a repetition time of 2"):
        coupling.transform(Curves(curves.values, t_r=1))
    with pytest.raises(InputError, match="A kind must be one of"):
        Coupling("stedy").fit(curves)
