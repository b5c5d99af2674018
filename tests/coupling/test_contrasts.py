import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import compute_regressor
from numpy.testing import assert_allclose
from scipy import stats

import fconn
from fconn import Curves, FconnWarning, InputError
from fconn.coupling.contrast_values import condition_values
from fconn.coupling.scans import Scans
from fconn.coupling.task_design import parse_contrast, regressors
from fconn.coupling.tiles import Tile
from tests.inference.test_coupling import linked
from tests.validation.scenarios import coupled, labels, noise

TIMES = 2.0 * np.arange(120)


def design(order="ABAB"):
    return pd.DataFrame({"onset": [10, 70, 130, 190], "duration": 36, "trial_type": list(order)})


def response(events, name, delay=0):
    own = events[events.trial_type == name]
    timing = own.onset + delay, own.duration, np.ones(len(own))
    return compute_regressor(timing, "spm", TIMES, oversampling=50)[0][:, 0]


def contrast(x, events, text="A - B", *design, count=199):
    return fconn.compare_conditions(
        Curves(x, t_r=2), events, text, *design, n_permutations=count, n_jobs=1
    )


def test_the_expected_response_is_nilearns():
    found = regressors(design(), ["A", "B"], TIMES, ())[:, :, 0]
    assert_allclose(found.T, [response(design(), name) for name in "AB"], atol=0.025)
    assert not regressors(design(), ["A", "B"], TIMES, (0, 48))[24:65, 0].any()


def test_values_equal_a_literal_regression(rng):
    x = coupled(rng, 12, n_times=120, p=4)
    x[:, 50:55] = np.nan
    waves = regressors(design(), ["A", "B"], TIMES, ())
    mean = np.full((12, 1), 12**-0.5)
    scans, everyone = Scans.from_curves(Curves(x, t_r=2)), slice(None)
    designs = np.array([waves] * 12, "f4")
    measure = condition_values(scans, designs, parse_contrast("A - B", ["A", "B"]), mean, mean)
    remover = measure.remover
    values = measure.values(Tile(np.array([[0, 1], [2, 3]])))
    cleaned = remover.levelled(remover.residuals(scans, everyone), scans.observed, everyone)
    seen = scans.observed[0, remover.response.window]
    columns = np.c_[np.ones(120), waves[:, :, 0]][remover.response.window][seen]
    for (a, b), found in zip(cleaned[:, :2][..., seen], values[:, :, 0], strict=True):
        r = np.corrcoef(a, b)[0, 1]
        level, first, second = np.linalg.lstsq(columns, a * b - r * (a**2 + b**2) / 2)[0]
        expected = [(first - second) / (1 - r**2), first - second, r + level + first]
        assert_allclose(found, [*expected, r + level + second], atol=1e-4)


@pytest.fixture(scope="module")
def counterbalanced():
    """Regions 0-1 correlate by 0.6 in A; regions 2-3 do so too, but only in the second group."""
    rng = np.random.default_rng(0)
    x, events = noise(rng, 40, 120, 6), [design(order) for order in ("ABAB", "BABA") * 20]
    for i, own in enumerate(events):
        wave = np.clip(response(own, "A"), 0, 1)
        linked(x[i], 0, 1, 0.6 * wave)
        linked(x[i], 2, 3, 0.6 * wave * (i >= 20))
        x[i, :, 4:] += rng.uniform(1, 4) * response(own, "A", rng.uniform(-1, 2))[:, None]
    return x, events


def test_a_contrast_in_one_group(counterbalanced):
    test = contrast(*counterbalanced)
    top = test.table().query("p_fwe <= 0.05")
    assert top[["region_1", "region_2", "higher_in"]].to_numpy().tolist() == [
        ["0", "1", "A"],
        ["2", "3", "A"],
    ]
    assert_allclose(top[["value_A", "value_B"]], [[0.6, 0], [0.3, 0]], atol=0.08)
    assert_allclose(top.estimate, top.value_A - top.value_B, atol=1e-5)
    known = stats.ttest_1samp(test.subject_values(0, 1), 0).confidence_interval()
    assert_allclose([top.ci_low[0], top.ci_high[0]], known, atol=1e-4)
    reverse = contrast(*counterbalanced, "baseline - A", count=9)
    assert reverse.estimate[0, 1] == pytest.approx(-0.6, abs=0.12)


def test_a_contrast_between_groups_and_with_a_score(counterbalanced):
    test = contrast(*counterbalanced, "A - B", labels(20, 20))
    (top,) = test.table().query("p_fwe <= 0.05").itertuples()
    assert (top.region_1, top.region_2, top.higher_in) == ("2", "3", "B")
    assert_allclose(
        [top.estimate, top.correlation_A_B, top.correlation_B_B], [0.6, 0.6, 0], atol=0.12
    )
    test = contrast(*counterbalanced, "A - B", np.arange(40.0))
    assert (test.continuous, test.p_fwe[2, 3] <= 0.05, test.estimate[2, 3] > 0) == (True,) * 3


def test_a_persons_scans_count_once(counterbalanced):
    x, events = counterbalanced[0][:12], counterbalanced[1][:12]
    once = contrast(x, events, count=9)
    twice = contrast(np.r_[x, x], events * 2, "A - B", None, None, np.tile(range(12), 2), count=9)
    widths = [np.nanmean(test.ci_high - test.ci_low) for test in (once, twice)]
    assert widths[1] == pytest.approx(widths[0], rel=0.1)


@pytest.mark.parametrize("fault", ["coactivation", "amplitude", "censoring"])
def test_what_only_looks_like_a_contrast_is_not_found(fault):
    runs, rejected = 20, 0
    waves = np.array([response(design(), "A", delay) for delay in (-1, 0, 1, 2)])
    for run in range(runs):
        rng = np.random.default_rng([4, run])
        x = coupled(rng, 30, 1.0, n_times=120, p=6)
        if fault == "coactivation":
            x[:, :, :4] += (rng.uniform(0, 4, (30, 1)) * waves[rng.integers(4, size=30)])[..., None]
        elif fault == "amplitude":
            x[:, :, :2] *= 1 + waves[1, :, None]
        else:
            x[rng.random((30, 120)) < 0.5 * waves[1]] = np.nan
        rejected += contrast(x, design(), count=59).p_global <= 0.05
    assert rejected <= stats.binom.ppf(0.999, runs, 0.05)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("go-left - go", ("go-left", "go")),
        ("go-left-baseline", ("go-left", "baseline")),
        (" 2 back \N{MINUS SIGN} go ", ("2 back", "go")),
        (("go", "left"), ("go", "left")),
    ],
)
def test_conditions_stay_text(text, names):
    assert parse_contrast(text, ["go", "left", "go-left", "2 back"]).names == names


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a - x", "no condition 'x'. The events have 'a', 'a-b'"),
        ("a", "two conditions"),
        ("a - a", "with itself"),
        ("a-b-c", "two ways"),
    ],
)
def test_bad_contrasts(text, message):
    with pytest.raises(InputError, match=message):
        parse_contrast(text, ["a", "a-b", "b-c", "c"])


def test_too_few_volumes(counterbalanced):
    x, events = counterbalanced[0].copy(), counterbalanced[1]
    brief = pd.concat([design(), pd.DataFrame({"onset": [54], "duration": 1, "trial_type": "C"})])
    with pytest.raises(InputError, match="condition 'C' has too few volumes: [1-4] are observed"):
        contrast(x, brief, "C - A")
    with pytest.raises(InputError, match="time outside all events"):
        contrast(x, design().assign(onset=[0, 60, 120, 180], duration=60), "A - baseline")
    x[3, response(events[3], "B") > 0.1] = np.nan
    with pytest.warns(FconnWarning, match="subjects 3: condition 'B' has too few volumes"):
        test = contrast(x, events, "A - B", labels(20, 20), count=9)
    assert (len(test.subjects), test.subject_levels.sum()) == (39, 20)
