"""Large effects, unequal groups, skewed scores, and what could be mistaken for a finding."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fconn
from fconn import Curves, FconnWarning, InputError
from fconn.coupling.task_design import regressors
from tests.inference.test_coupling import compare, linked
from tests.validation.large_effects import shifted
from tests.validation.scenarios import coupled, labels, noise

SKEWED = np.random.default_rng(0).lognormal(size=60)
DESIGNS = {
    "unequal": (labels(60, 6), None, np.repeat([0, 1], [60, 6])),
    "skewed": (SKEWED, None, SKEWED / SKEWED.max()),
    "pairs": (labels(10, 10), np.tile(range(10), 2), np.repeat([0, 1], 10)),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_evidence_grows_with_the_effect(rng, name):
    groups, blocks, dose = DESIGNS[name]
    sources, sizes = 2 * np.arange(4), [0.4, 0.8, 1.6, 3.2]
    x = shifted(noise(rng, len(dose), 200, 20), sources, sources + 1, np.outer(dose, sizes))
    test = compare(x, groups, None, blocks)
    assert (np.diff(test.statistic[sources, sources + 1]) > 0).all()
    assert (test.p_fwe[sources, sources + 1][2:] <= 0.02).all()


def test_evidence_for_one_cosine_of_nineteen_has_no_ceiling(rng):
    wave = np.cos(np.pi * 9 * (np.arange(600) + 0.5) / 600)
    x = noise(rng, 9, 600, 6)
    for edge, size in enumerate([0.2, 0.45, 0.9]):
        linked(x, 2 * edge, 2 * edge + 1, size * wave)
    found = fconn.coupling_over_time(x, n_permutations=199).statistic[[0, 2, 4], [1, 3, 5]]
    assert (np.diff(found) > 1).all()


def test_too_few_pairs_are_said_to_be_too_few(rng):
    with pytest.warns(FconnWarning, match="no corrected p-value can fall below 0.1"):
        test = compare(noise(rng, 8), labels(4, 4), None, np.tile(range(4), 2), count=999)
    assert test.smallest_p == pytest.approx(1 / 8, abs=0.03)
    assert test.detectable == np.inf


def test_weights_ignore_the_outcome_and_can_be_turned_off(rng):
    x = noise(rng, 40, 120, 32)
    x[:8] += noise(rng, 8, 120, 1)  # These are strongly affected, on every edge.
    x[-8:, 60:] = np.nan
    test, z = compare(x, labels(20, 20), count=19), np.arctanh(fconn.pearson(x)[:, 0, 1])
    affected, usual, short = (part.mean() for part in np.split(test.weights, [8, 32]))
    assert_allclose([affected / usual, short / usual], [1, 0.5], atol=0.07)
    means = [np.average(z[some], weights=test.weights[some]) for some in np.split(np.arange(40), 2)]
    assert test.parts["steady"].effect[0, 1] == pytest.approx(means[1] - means[0], abs=1e-5)
    plain = compare(x, labels(20, 20), count=19, weights=False)
    assert_array_equal(plain.weights, 1)
    assert plain.parts["steady"].effect[0, 1] == pytest.approx(
        z[20:].mean() - z[:20].mean(), abs=1e-5
    )


def following(rng, lags, sizes):
    """Region 1 follows region 0, by each group's own lag in volumes and with its own strength."""
    x = noise(rng, 80, 150, 4)
    for group, lag, r in zip(np.split(x, 2), lags, sizes, strict=True):
        group[..., 1] = r * np.roll(group[..., 0], lag, axis=1) + np.sqrt(1 - r**2) * group[..., 1]
    return compare(Curves(x, t_r=2), labels(40, 40))


@pytest.mark.parametrize("lag", [1, -1, 3])
def test_a_weaker_lagged_coupling_is_not_called_delayed(rng, lag):
    test = following(rng, (lag, lag), (0.55, 0.3))
    assert test.p_fwe[0, 1] <= 0.01
    assert test.kind[0, 1] == "steady"
    assert test.parts["delayed"].p_fwe[0, 1] > 0.5
    assert test.ci_high[0, 1] < 0


def test_a_coupling_that_r_hardly_shows_is_read_at_its_lag(rng):
    x = rng.normal(size=(60, 150, 4))
    x[:, 2:, 0] += np.repeat([0.75, 0.3], 30)[:, None] * x[:, :-2, 1]
    test = compare(Curves(x, t_r=2), labels(30, 30))
    assert (test.kind[0, 1], test.peak_lag[0, 1], test.peak_lag[1, 0]) == ("steady", -4, 4)
    assert_allclose(test.strengths[:, 0, 1], [0.6, 0.29], atol=0.04)


@pytest.mark.parametrize("lags", [(1, 2), (0, 1), (-1, 1)])
def test_a_different_lag_is_called_delayed(rng, lags):
    test = following(rng, lags, (0.5, 0.5))
    assert (test.kind[0, 1], test.p_fwe[0, 1] <= 0.01) == ("delayed", True)


def test_each_subjects_own_response_is_removed(rng):
    x, events = noise(rng, 60, 150, 6), []
    for scan, size in zip(x, np.repeat([0.5, 3], 30), strict=True):
        onsets = np.sort(rng.choice(np.arange(0, 280, 20), 6, replace=False))
        events.append(pd.DataFrame({"onset": onsets, "duration": 15, "trial_type": "go"}))
        scan[:, :2] += size * regressors(events[-1], ["go"], 2.0 * np.arange(150), ())[:, 0, :1]
    assert compare(Curves(x, t_r=2), labels(30, 30)).p_fwe[0, 1] <= 0.01
    test = compare(Curves(x, t_r=2), labels(30, 30), events=events)
    assert test.p_fwe.min() > 0.05
    assert test.response_removed
    assert (test.response["events"], test.response["shared"]) == (True, False)
    with pytest.raises(InputError, match="cannot remove events"):
        fconn.compare_groups(Curves(x, t_r=2), labels(30, 30), events=events, estimator="pearson")
    with pytest.raises(InputError, match="cannot remove events"):
        fconn.compare(x, {"g": labels(30, 30)}, "g", events=events, estimator="pearson")


def test_a_response_in_one_small_group_counts(rng):
    x = noise(rng, 170, 150, 6)
    x[:20, :, :3] += 0.55 * np.sin(np.arange(150) / 4)[:, None]
    test = compare(x, labels(20, 150))
    assert test.response["shared"]
    assert test.p_fwe.min() > 0.05


def test_mixed_repetition_times_are_read_from_each_scans_own_samples(rng, tmp_path):
    rates, scans = [1.0, 3.0] * 6, [coupled(rng, 1, n_times=n, p=3)[0] for n in [180, 60] * 6]
    for index, scan in enumerate(scans):
        np.save(tmp_path / f"sub-{index:02d}.npy", scan)
    with pytest.warns(FconnWarning, match="Repetition times"):
        curves = fconn.read_curves(tmp_path, t_r=rates, lengths="pad")
    test, own = compare(curves, labels(6, 6), count=9), fconn.pearson(scans)[:, 0, 1]
    assert_allclose(test.subject_values(0, 1, "steady"), own, atol=1e-5)
    leads = [
        fconn.Coupling("delayed", t_r=r).fit_transform([s])[0, ::3].mean()
        for s, r in zip(scans, rates, strict=True)
    ]
    assert_allclose(test.subject_values(0, 1, "delayed"), leads, atol=1e-5)
    pearson = fconn.compare_groups(curves, labels(6, 6), None, None, 9, estimator="pearson")
    assert pearson.effect[0, 1] == pytest.approx(
        np.diff(np.arctanh(own).reshape(2, 6).mean(1))[0], abs=1e-5
    )


@pytest.mark.parametrize("name", ["{:03d}", "sub-{:02d}"])
def test_numbers_that_look_like_ids_are_never_matched_by_position(values, name):
    curves = Curves(values, subjects=[name.format(number) for number in range(11, 35)])
    groups = pd.Series(labels(12, 12), [*range(11, 34), 43])[::-1]
    with pytest.raises(InputError, match="no row for subjects .*34"):
        compare(curves, groups)


def test_covariates_may_be_a_mapping_by_subject(values, rng):
    curves, age = Curves(values, subjects=list("abcdefghijklmnopqrstuvwx")), rng.normal(size=24)
    by_name = dict(reversed(list(zip(curves.subjects, age, strict=True))))
    forms = age, by_name, {name: {"age": own} for name, own in by_name.items()}, {"age": age}
    first, *others = (compare(curves, labels(12, 12), form, count=9).statistic for form in forms)
    assert_allclose(others, [first] * 3)


def test_one_long_block_does_not_turn_people_into_sites(rng):
    people = np.repeat(range(12), [10] + [9] * 11)
    with pytest.warns(FconnWarning, match="taken for people"):
        test = fconn.coupling_over_time(noise(rng, 109, p=3), None, people, 19)
    assert test.details["freedom"] == pytest.approx(11, abs=0.2)


def test_blocks_that_bear_on_nothing_are_named(rng):
    age = np.r_[np.repeat(rng.normal(size=6), 2), rng.normal(size=24)]
    with pytest.warns(FconnWarning, match="12 of the 36 subjects are compared with nobody"):
        compare(noise(rng, 36, p=3), age, None, np.arange(36) // 2, count=9)


def short_scans(rng):
    x = coupled(rng, 36, n_times=40, p=3)
    x[:8, 15:] = np.nan
    return x, labels(8, 28)


def skewed_score(rng):
    return coupled(rng, 30, n_times=30, p=3), rng.lognormal(size=30)


@pytest.mark.parametrize("scenario", [short_scans, skewed_score])
def test_the_error_rate_is_nowhere_near_three_times_its_level(scenario):
    """A true rate of 5% passes 99.6% of the time, and one of 15% fails 99%."""
    runs, limit, rejected = 240, 21, 0
    assert stats.binom.cdf(limit, runs, 0.15) < 0.01 < 0.99 < stats.binom.cdf(limit, runs, 0.05)
    for run in range(runs):
        rng = np.random.default_rng([4, run])
        test = compare(*scenario(rng), count=39, random_state=rng)
        rejected += np.array([test.p_global, test.p_fwe.min(), test.q_edges.min()]) <= 0.05
    assert rejected.max() <= limit
