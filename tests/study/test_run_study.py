import inspect
import json
import shutil

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fconn
from fconn.cli.parser import make_parser
from fconn.study.options import StudyOptions
from tests import builders

pytestmark = [
    pytest.mark.usefixtures("no_figures"),
    pytest.mark.filterwarnings("ignore::fconn.FconnWarning"),
]
QUICK = {"permutations": 0, "sensitivity": False}


@pytest.fixture
def study(tmp_path):
    builders.write_study(tmp_path / "study")
    return tmp_path / "study"


def test_python_and_the_command_line_write_the_same(cli, study, tmp_path, monkeypatch):
    words = ["--t-r", 2, "--group", "a", "dx == 0", "--group", "b", "dx == 1", "--stability", 3]
    words += ["--covariates", "age", "--blocks", "site", "--permutations", 19, "--no-sensitivity"]
    printed = cli("run", study, "-o", tmp_path / "out", *words)
    first = shutil.move(tmp_path / "out", tmp_path / "first")
    monkeypatch.setattr(matplotlib, "use", lambda *_: pytest.fail("the backend was switched"))
    results = fconn.run_study(
        study,
        tmp_path / "out",
        t_r=2,
        group={"a": "dx == 0", "b": "dx == 1"},
        stability=3,
        covariates="age",
        blocks="site",
        permutations=19,
        no_sensitivity=True,
    )
    for table in first.rglob("*.tsv"):
        assert table.read_text() == (results.folder / table.relative_to(first)).read_text()
    loaded = fconn.load(first)
    assert loaded.summary | {"command": ""} == results.summary | {"command": ""}
    assert_array_equal(loaded.stability["a"], results.stability["a"])
    assert_array_equal(loaded.fits["b"].support_, results.fits["b"].support_)
    assert "fits['a']" in repr(results)
    assert "surface network of 8 subjects" in loaded._repr_html_()
    assert "What was read" in printed


def test_editors_see_every_flag():
    flags = set(vars(make_parser().parse_args(["run", "in", "-o", "out"]))) - {"action"}
    for described in (StudyOptions, fconn.run_study):
        assert set(inspect.signature(described).parameters) == flags | {"verbose"}
    assert inspect.signature(fconn.run_study).parameters["permutations"].default == 5000


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"groupby": "dx"}, "no option 'groupby'. Did you mean 'group_by'"),
        ({"estimator": "lagged"}, "estimator must be one of"),
        ({"permutations": 10.5}, "whole number"),
        ({"threshold": "big"}, "cv, fdr or a number"),
        ({"detrend": "no"}, "detrend must be one of True, False"),
        ({"group_by": [0, 1]}, "group_by cannot be a list"),
        ({"group": ["a", "dx == 0"]}, "maps names to conditions"),
        ({"sensitivity": True, "no_sensitivity": True}, "one option"),
        ({"tests": []}, "tests is empty"),
        ({"sparsity": 85}, "from 0 to 1"),
        ({"smooth": 2000, "t_r": 2}, "the scans last 48 s"),
    ],
)
def test_bad_keywords_are_explained(study, tmp_path, flags, message):
    with pytest.raises(fconn.InputError, match=message):
        fconn.run_study(study, tmp_path / "out", **flags)
    assert not (tmp_path / "out").exists()


def test_doubtful_options_are_on_record(study, tmp_path):
    flags = {"alpha": 0.95, "covariates": "age", "smooth": 20, "max_lag": 3, "sparsity": 0.15}
    said = fconn.run_study(study, tmp_path / "a", t_r=2, **flags, **QUICK).summary["warnings"]
    for name in flags:
        assert any(text.startswith("--" + name.replace("_", "-")) for text in said), name
    few = fconn.run_study(study, tmp_path / "b", group_by="dx", permutations=10, sensitivity=False)
    assert "below 0.091" in few.summary["warnings"][0]


def test_demographics_by_group_and_site(study, tmp_path):
    people = pd.read_csv(study / "participants.tsv", sep="\t").assign(Sex=[1, 1, 2, 1] * 4)
    people.loc[0, "age"] = np.nan
    flags = {"participants": people, "group_by": "dx", "blocks": "site"}
    summary = fconn.run_study(study, tmp_path / "o", **flags, **QUICK).summary
    assert summary["sites"] == {"x": {"0": 4, "1": 4}, "y": {"0": 4, "1": 4}}
    ages = people.query("dx == 0 and site == 'x'")["age"]
    table = pd.read_csv(tmp_path / "o/demographics.tsv", sep="\t").set_index(["group", "site"])
    assert table.loc[(0, "x"), "age"] == f"{ages.mean():.1f} ({ages.std():.1f}); 1 unknown"
    assert table.loc[(0, "all sites"), ["n", "Sex"]].tolist() == [8, "1: 4, 2: 4"]


def test_what_is_too_large_is_skipped_on_record(study, tmp_path, monkeypatch):
    monkeypatch.setattr("fconn.study.costs.FLOPS_PER_CORE", 1e-3)
    flags = {"group_by": "dx", "permutations": 19}
    slow = fconn.run_study(study, tmp_path / "o", **flags)
    assert [entry["test"] for entry in slow.summary["skipped_tests"]] == ["surface", "sensitivity"]
    assert "comparison" not in slow.tests
    assert "comparison-pearson" in slow.tests
    assert "comparison" in fconn.run_study(study, tmp_path / "o", tests="surface", **flags).tests
    monkeypatch.setattr("fconn.study.plan.memory_limit", lambda: 1000)
    large = fconn.run_study(study, tmp_path / "o", tests=["surface", "lag"], **flags)
    assert list(large.tests) == ["comparison-lag"]
    assert "GB of memory" in large.summary["skipped_tests"][0]["reason"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda summary: summary.pop("groups"), "groups is missing"),
        (lambda summary: summary["options"].update(alpha="x"), "options.alpha is missing or wrong"),
        (lambda summary: summary["subjects"].insert(1, 7), r"subjects\[1\]"),
        (lambda summary: summary["groups"]["0"].update(folder="../x"), "folders"),
    ],
)
def test_a_damaged_summary_gets_a_message(tmp_path, request, damage, message):
    summary = json.loads((request.path.parents[1] / "format-1/results/summary.json").read_text())
    damage(summary)
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(fconn.InputError, match=f"summary.json is damaged: .*{message}"):
        fconn.load(tmp_path)


def test_redrawing_gives_the_measures_at_the_new_sparsity(cli, study, tmp_path):
    out = fconn.run_study(study, tmp_path / "o", threshold=0, **QUICK).folder
    assert "redrawn" in cli("report", out, "--sparsity", 0.625)
    tables = (out / "graph_measures.tsv", out / "redrawn/graph_measures.tsv")
    assert [pd.read_csv(table, sep="\t")["edges"][0] for table in tables] == [6, 1]
    cli("report", out)
    assert not (out / "redrawn").exists()


def task_curves(rng, onsets):
    """Regions 0 and 1 are coupled in condition a, and region 2 responds to it."""
    values, times = rng.normal(size=(len(onsets), 120, 4)), np.arange(120) * 2
    for subject, first in zip(values, onsets, strict=True):
        active = (times - first - 5) % 80 < 40
        subject[active, :2] = 0.5 * subject[active, :2] + rng.normal(size=(active.sum(), 1))
        subject[active, 2] += 2
    events = [
        pd.DataFrame({"onset": np.arange(first, 240, 80), "duration": 40, "trial_type": "a"})
        for first in onsets
    ]
    return fconn.Curves(values, t_r=2, modules=list("xxyy")), events


def test_a_task_study_from_curves_and_data_frames(rng, tmp_path):
    curves, events = task_curves(rng, [0] * 12)
    before, flags = curves.values.copy(), {"permutations": 99, "sensitivity": False, "n_grid": 12}
    fconn.run_study(curves, tmp_path, events=events[0], contrast="a - baseline", **flags)
    loaded = fconn.load(tmp_path)
    assert_array_equal(curves.values, before)
    assert list(loaded.tests) == ["comparison-conditions", "comparison-time"]
    assert loaded.summary["primary_test"] == "comparison-conditions"
    assert loaded.summary["events"] == events[0].to_dict("records")
    assert "look time-locked: 1 of 4" in loaded.summary["time_locking"]["text"]
    direct = fconn.compare_conditions(curves.scale(), events, "a - baseline", n_permutations=99)
    pd.testing.assert_frame_equal(loaded.tests["comparison-conditions"].table(), direct.table())
    values = pd.read_csv(tmp_path / "comparison-conditions/subjects.tsv", sep="\t")
    assert_allclose(values["condition:0--1"], direct.subject_values(0, 1), rtol=1e-6)
    isc = pd.read_csv(tmp_path / "group-all/isc.tsv", sep="\t")["isc"]
    assert_allclose(isc, fconn.intersubject(curves).isc, atol=1e-6)
    assert_allclose(isc, loaded.intersubject["all"].isc)


def test_counterbalanced_events_are_not_tested_by_the_clock(rng, tmp_path):
    curves, events = task_curves(rng, [0] * 11 + [40])
    flags = {"permutations": 19, "sensitivity": False, "n_grid": 12}
    results = fconn.run_study(curves, tmp_path, events=events, **flags)
    assert results.summary["time_locking"]["time_locked"]
    assert "mix conditions" in results.summary["time_locking"]["text"]
    assert (results.tests, results.summary["events"]) == ({}, [])


def test_events_stop_a_study_only_if_asked_for(rng, tmp_path):
    name = "sub-{:02d}_task-x_timeseries.tsv"
    folder = builders.write_tables(tmp_path / "t", rng.normal(size=(6, 20, 4)), name=name)
    (folder / "task-x_events.tsv").write_text("onset\tduration\ttrial_type\n9000\t5\ta\n")
    said = fconn.run_study(folder, tmp_path / "o", t_r=2, **QUICK).summary["warnings"]
    assert any(text.startswith("The events beside the scans are not used") for text in said)
    with pytest.raises(fconn.InputError, match="milliseconds"):
        fconn.run_study(folder, tmp_path / "o", t_r=2, contrast="a - baseline")


def test_coupling_is_primary_and_reads_every_volume_unsmoothed(rng, study, tmp_path):
    builders.write_tables(study, [rng.normal(size=(n, 4)) for n in [10, 38, *[40] * 14]])
    flags = {"t_r": 2, "group_by": "dx", "smooth": 4, "permutations": 19, "sensitivity": False}
    results = fconn.run_study(study, tmp_path / "o", **flags)
    whole = fconn.read_curves(study, t_r=2, lengths="pad")
    direct = fconn.compare_groups(whole, [0, 1] * 8, n_permutations=19, estimator="coupling")
    assert list(results.tests) == ["comparison", "comparison-pearson", "comparison-coupling"]
    assert_allclose(results.tests[results.summary["primary_test"]].estimate, direct.estimate, 1e-3)
    assert results.curves.values.shape == (15, 38, 4)
    assert [row["subject"] for row in results.summary["uncropped_subjects"]] == ["01"]


def test_a_check_writes_nothing(cli, study, tmp_path, capsys):
    assert fconn.run_study(study, tmp_path / "o", group_by="dx", check=True) is None
    assert "Would analyse 16 subjects" in capsys.readouterr().out
    assert "'dz'" in cli("run", study, "-o", tmp_path / "o", "--group-by", "dz", "--check", code=2)
    assert not (tmp_path / "o").exists()


def test_a_very_large_cohort_is_held_in_single_precision_on_record(study, tmp_path, monkeypatch):
    flags = {"group_by": "dx", "estimator": "lag", "permutations": 19, "t_r": 2}
    double = fconn.run_study(study, tmp_path / "o", **flags)
    monkeypatch.setattr("fconn.curves.arrays.COMPACT_VALUES", 100)
    fconn.run_study(study, tmp_path / "o", **flags)
    single = fconn.load(tmp_path / "o")
    assert (double.summary["storage"], single.summary["storage"]) == ("float64", "float32")
    assert single.curves.values.dtype == np.float32
    assert_allclose(single.fits["0"].statistic_, double.fits["0"].statistic_, rtol=1e-4)
    for name, test in double.tests.items():
        assert_allclose(single.tests[name].statistic, test.statistic, atol=1e-3)
