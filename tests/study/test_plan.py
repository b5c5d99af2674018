"""Which tests a study gets, and that --check refuses what a run would."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fconn
from fconn.inference.registry import TESTS
from fconn.study.flags import flags_of
from fconn.study.options import StudyOptions
from fconn.study.plan import make_plan
from fconn.study.read_cohort import gather
from tests import builders
from tests.validation.scenarios import coupled

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore::fconn.FconnWarning"),
]
EVENTS = pd.DataFrame({"onset": [0, 30, 60, 90], "duration": 20, "trial_type": ["go", "stop"] * 2})
QUICK = {"t_r": 2, "permutations": 19, "sensitivity": False, "n_grid": 8}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    builders.write_study(folder, n_times=64)
    return folder


def planned(study, on_one_clock=False, **flags):
    options = StudyOptions(study, "unused", t_r=2, **flags)
    cohort = gather(options)
    return make_plan(cohort, cohort.curves, [EVENTS] * 16, on_one_clock, options).steps


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"events": EVENTS, "contrast": ["go - stop", "og - stop"]}, "'og'"),
        ({"score": "site"}, "number"),
        ({"group_by": "site", "blocks": "site"}, "determine"),
        ({"tests": "coupling"}, "needs two groups or a score"),
        ({"model": "dx + site", "effect": "site", "blocks": "site"}, "site"),
        ({"model": "dx * age", "tests": "surface"}, "takes no interaction"),
        ({"group_by": "dx", "edges_of": "Left C"}, "Left C"),
        ({"events": EVENTS[:2].assign(onset=[0, 124]), "contrast": "go - stop"}, "too few volumes"),
        ({"group_by": "dx", "tests": "lag", "max_lag": 63}, "max_lag"),
        ({"estimator": "lag", "max_lag": 63}, "max_lag"),
        ({"group_by": "site", "where": "dx == 0", "sparsity": 0.5, "stability": 20}, "half of"),
    ],
)
def test_a_check_and_a_run_refuse_alike(study, tmp_path, check, flags, message):
    with pytest.raises(fconn.InputError, match=message):
        fconn.run_study(study, tmp_path / "o", check=check, **QUICK, **flags)


@pytest.mark.parametrize("check", [True, False])
@pytest.mark.parametrize(
    ("other", "flags"),
    [(4, {}), (4, {"estimator": "shrunk"}), (3, {"estimator": "lag", "tests": "surface"})],
)
def test_scans_that_never_overlap_are_named_early(rng, tmp_path, check, other, flags):
    values = rng.normal(size=(16, 64, 4))
    values[2, :32] = values[other, 32:] = np.nan
    folder = builders.write_tables(tmp_path / "in", values)
    people = pd.DataFrame({"subject": [f"{i:02d}" for i in range(1, 17)], "dx": [0, 1] * 8})
    flags = flags | {"participants": people, "group_by": "dx", "check": check}
    with pytest.raises(fconn.InputError, match=f"03 and 0{other + 1} share no observed"):
        fconn.run_study(folder, tmp_path / "o", **QUICK, **flags)


def test_a_check_refuses_permutations_that_would_not_fit(study, tmp_path, monkeypatch):
    monkeypatch.setattr("fconn.resources.memory_limit", lambda: 10**8)
    with pytest.raises(fconn.InputError, match="Use fewer permutations"):
        fconn.run_study(study, tmp_path, check=True, group_by="dx", permutations=10**6)


def test_the_help_names_every_test_that_can_be_asked_for():
    """It is written out, since --help must not wait for the registry's imports."""
    named = {name for name, test in TESTS.items() if test.asks != "contrast"}
    assert named <= set(re.findall(r"\w+", flags_of(StudyOptions)["tests"].text))


def test_a_check_gives_each_doubt_once(cli, study, tmp_path):
    assert cli("run", study, "-o", tmp_path, "--alpha", 0.95, "--check").count("error rate") == 1


@pytest.mark.parametrize(
    ("flags", "folders"),
    [
        ({}, []),
        ({"on_one_clock": True}, ["-time"]),
        ({"group_by": "dx"}, ["-coupling", "", "-pearson"]),
        ({"model": "dx * age"}, ["-coupling", "-pearson"]),
        ({"score": "age", "tests": ["lag", "surface"]}, ["", "-lag"]),
        ({"score": "age", "tests": ["surface", "lag"], "estimator": "lag"}, ["", "-surface"]),
        ({"contrast": ["go - stop", "go - baseline"]}, ["-conditions", "-conditions-2"]),
    ],
)
def test_tests_of_edges_come_in_order_of_precedence(study, flags, folders):
    steps = [step for step in planned(study, **flags) if step.test.is_of_edges]
    assert [step.folder.removeprefix("comparison") for step in steps] == folders


def test_options_reach_the_tests(study):
    (step,) = planned(study, group_by="dx", tests="coupling", edges_of="Left A", weights=False)
    assert not step.data.weights
    assert len(step.data.events) == 16
    assert np.argwhere(np.triu(step.data.edges)).tolist() == [[0, 1], [0, 2], [0, 3]]


def test_auto_follows_the_scans_and_says_why(rng, tmp_path):
    values = rng.normal(size=(12, 64, 4))
    flags = QUICK | {"permutations": 0, "estimator": "auto"}
    for expected, film in (("lag", 0), ("shrunk", rng.normal(size=(64, 4)))):
        scans = [*(values + film)[:-1], (values + film)[-1, :60]]
        folder = builders.write_tables(tmp_path / expected, scans)
        summary = fconn.run_study(folder, tmp_path / "o", **flags).summary
        assert summary["estimator"]["name"] == expected
        assert summary["n_times"] == (64 if expected == "lag" else 60)
        assert "the scans" in summary["estimator"]["chosen_because"]


def test_a_rerun_reuses_the_same_networks_and_no_others(study, tmp_path, monkeypatch):
    flags = QUICK | {"group_by": "dx", "permutations": 0, "sensitivity": True}
    first = fconn.run_study(study, tmp_path, **flags)
    monkeypatch.setattr(fconn.SparseCovariance, "fit", lambda *_: pytest.fail("It fits again."))
    again = fconn.run_study(study, tmp_path, covariates="age", **flags)
    for key in ("groups", "smoothing_sensitivity"):
        assert again.summary[key] == first.summary[key]
    assert_array_equal(again.fits["1"].strength(), first.fits["1"].strength())
    for change in ({"rule": "hard"}, {"scale": "zscore"}, {"group_by": "site"}, {"seed": 1}):
        with pytest.raises(pytest.fail.Exception):
            fconn.run_study(study, tmp_path, **flags | change)
    fconn.save(first.fits["0"].rethreshold(sparsity=0.5), tmp_path / "group-0/fit.npz")
    with pytest.raises(pytest.fail.Exception):
        fconn.run_study(study, tmp_path, **flags)


def test_pattern_and_regions_follow_each_question(study):
    steps = planned(study, group_by="dx", contrast=["go - stop", "go - baseline"])
    wider = {s.folder: (s.follows, s.data.contrast) for s in steps if s.test.name == "pattern"}
    assert wider == {
        "comparison-pattern": ("comparison-conditions", "go - stop"),
        "comparison-conditions-2-pattern": ("comparison-conditions-2", "go - baseline"),
        "comparison-coupling-pattern": ("comparison-coupling", None),
    }


def test_a_run_gives_the_overall_answer_and_its_checks(rng, tmp_path):
    groups = np.arange(32) % 2
    curves = fconn.Curves(coupled(rng, 32, 1.5 * groups, p=6), t_r=2)
    people = pd.DataFrame({"subject": curves.subjects, "dx": groups, "fd": rng.uniform(0, 1, 32)})
    flags = {"group_by": "dx", "motion": "fd", "permutations": 99, "estimator": "auto"}
    run = fconn.run_study(curves, tmp_path, participants=people, **flags)
    loaded = fconn.load(tmp_path)
    summary = loaded.summary
    assert list(summary["tests"]) == ["comparison-pearson", "comparison-coupling"]
    assert summary["primary_test"] == "comparison-coupling"
    assert summary["overall"]["p"] <= 0.02
    assert set(summary["overall"]["parts"]) == {"pattern", "regions", "edges"}
    direct = fconn.compare_groups(curves.scale(), groups, n_permutations=99, estimator="pattern")
    assert_allclose(loaded.pattern.held_out, direct.held_out, atol=1e-4)
    pd.testing.assert_frame_equal(loaded.regions.table(), run.regions.table())
    assert [summary["checks"][name]["passed"] for name in ("motion", "sites")] == [True, None]
    assert_allclose([subject["mean_fd"] for subject in summary["subjects"]], people["fd"])
    assert loaded.checks["motion"].text == summary["checks"]["motion"]["text"]
    for name in ("checks/motion", "comparison-regions/regions", "comparison-coupling/weights"):
        assert len(pd.read_csv(tmp_path / f"{name}.tsv", sep="\t"))


def test_a_finding_is_not_checked_under_another_question(rng, tmp_path):
    """The groups differ in a region's amplitude, and nothing changes over time."""
    groups, values = np.arange(32) % 2, rng.normal(size=(32, 64, 6)) * rng.uniform(1, 2, (32, 1, 6))
    values[groups == 1, :, 0] *= 3
    curves = fconn.Curves(values, t_r=2)
    people = pd.DataFrame({"subject": curves.subjects, "dx": groups})
    flags = {"group_by": "dx", "tests": ["time", "regions"], "estimator": "auto"}
    run = fconn.run_study(curves, tmp_path, participants=people, permutations=99, **flags)
    assert run.regions.p_global <= 0.05
    assert not run.checks["size"].made


def test_the_answer_comes_before_slow_steps_which_say_how_to_skip_them(
    cli, study, tmp_path, monkeypatch
):
    monkeypatch.setattr("fconn.study.progress.SLOW_SECONDS", 0)
    printed = cli("run", study, "-o", tmp_path, "--group-by", "dx", "--permutations", 19)
    early, _, later = printed.partition("Checking the finding")
    assert "p = " in early
    assert "surface test, for about 10 seconds... To do without it, give --tests" in later
    assert "give --no-sensitivity" in later


def test_too_few_subjects_for_significance_is_said(rng, tmp_path):
    curves = fconn.Curves(rng.normal(size=(4, 64, 3)), t_r=2)
    flags = {"events": EVENTS, "contrast": "go - stop", "tests": "time", "sparsity": 0.5}
    notes = fconn.run_study(curves, tmp_path, permutations=199, **flags).summary["notes"]
    assert [n["action"] for n in notes if "however large the effect" in n["text"]] == ["interpret"]


def test_a_study_goes_on_without_a_test_but_not_without_all(study, tmp_path, monkeypatch):
    def refuse(*_):
        raise fconn.InputError("The scans are too short.")

    def run_without(names):
        for name in names:
            monkeypatch.setitem(TESTS, name, replace(TESTS[name], run=refuse))
        return fconn.run_study(study, tmp_path, group_by="dx", **QUICK).summary

    summary = run_without(["coupling", "pattern", "regions"])
    assert (summary["primary_test"], summary["overall"]) == ("comparison", None)
    assert [row["test"] for row in summary["skipped_tests"]] == ["coupling", "pattern", "regions"]
    with pytest.raises(fconn.InputError, match="No test can be made"):
        run_without(["surface", "pearson"])
