import json
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fconn
from tests import builders
from tests.builders import QUICK, REGIONS
from tests.validation.scenarios import censor, coupled

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def study(tmp_path):
    builders.write_study(tmp_path / "study")
    return tmp_path / "study"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def matrix(folder, name="statistic", group="all"):
    path = folder / f"group-{group}" / f"{name}.tsv"
    return pd.read_csv(path, sep="\t", index_col=0)


def test_run_equals_the_python_interface(cli, study, out):
    options = ["--covariates", "age", "--blocks", "site", "--permutations", 99, "--stability", 3]
    printed = cli("run", study, "-o", out, "--t-r", 2, "--group-by", "dx", *options)
    curves = fconn.read_curves(study, t_r=2).scale()
    people = fconn.read_participants(study / "participants.tsv", curves.subjects)
    fit = fconn.SparseCovariance(cv=4).fit(curves[people["dx"] == 1])
    test = fconn.compare_groups(curves, people["dx"], people["age"], people["site"], 99)
    summary = summary_of(out)
    assert summary["groups"]["1"]["threshold"] == fit.threshold_
    assert summary["tests"]["comparison"]["p_global"] == test.p_global
    assert [row["bandwidth"] for row in summary["smoothing_sensitivity"]] == [0, 4]
    assert_array_equal(matrix(out, "support", "1"), fit.support_)
    assert_allclose(matrix(out, "strength", "1"), fit.strength(debiased=True))
    assert_allclose(matrix(out, "strength_paper", "1"), fit.strength())
    assert nx.read_graphml(out / "group-1/network.graphml").size() == np.triu(fit.support_, 1).sum()
    assert "1: 8 subjects" in printed


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ([], "censored volumes counted as absent"),
        (["--estimator", "smoothed"], "local linear surface smoother"),
        (["--estimator", "lag", "--threshold", "fdr"], "pairs of uncensored volumes"),
        (["--estimator", "shrunk"], "shrunk cell by cell"),
        (["--estimator", "precision"], "direct connections"),
        (["--smooth", "auto", "--sparsity", 0.625], "pre-smoothed"),
        (["--smooth", 3, "--score", "age", "--permutations", 19], "Association with age"),
    ],
)
def test_estimators_take_censored_volumes_and_say_so(cli, rng, study, out, options, phrase):
    builders.write_tables(study, censor(rng, coupled(rng, 16, 2.0, n_times=30, p=4), 0.1))
    cli("run", study, "-o", out, "--t-r", 2, "--permutations", 0, *options)
    assert phrase in (out / "report.html").read_text()
    assert matrix(out, "support").iloc[0, 1] == matrix(out, "sign").iloc[0, 1] == 1


def test_paired_sessions(cli, rng, tmp_path, out):
    for session, coupling, n in (("pre", 0, 11), ("post", 2, 10)):
        name = f"sub-{{}}_ses-{session}_timeseries.tsv"
        builders.write_tables(tmp_path / "t", coupled(rng, n, coupling, p=4), name=name)
    cli(
        "run",
        tmp_path / "t",
        "-o",
        out,
        "--paired",
        "session",
        "--estimator",
        "lag",
        "--permutations",
        199,
    )
    summary = summary_of(out)
    assert [entry["subject"] for entry in summary["excluded"]] == ["11_ses-pre"]
    assert summary["tests"]["comparison"]["p_global"] <= 0.02
    assert fconn.load(out / "comparison/test.npz").paired


def test_everything_left_out_is_on_record(cli, rng, study, out):
    values = coupled(rng, 17, n_times=24, p=4)
    values[:5, :, 2] = 1
    values[1] *= 1000
    builders.write_tables(study, values)
    (study / "sub-03_timeseries.tsv").write_text("")
    (study / "sub-04_timeseries.tsv").unlink()
    people = study / "participants.tsv"
    people.write_text(people.read_text().replace("sub-05\t0", "sub-05\tn/a"))
    printed = cli(
        "run", study, "-o", out, "--where", "dx != 7", "--skip-bad", "--scale", "none", *QUICK
    )
    summary = summary_of(out)
    reasons = {entry["subject"]: entry["reason"] for entry in summary["excluded"]}
    assert set(reasons) == {"03", "sub-04", "05", "17"}
    assert reasons["05"] == "missing value in dx"
    assert summary["excluded_regions"][0]["region"] == "Left B"
    assert list(matrix(out).columns) == REGIONS
    assert matrix(out).isna().sum().tolist() == [1, 1, 4, 1]
    assert "scales differ" in printed
    assert any("scales differ" in warning for warning in summary["warnings"])


def test_names_stay_text(cli, tmp_path, out):
    regions = ["=1+1", "<b>&", "007", 'a "b"']
    builders.write_study(tmp_path / "study", regions=regions)
    groups = ["--group", "../x", "dx == 0", "--group", "../X", "dx == 1"]
    cli("run", tmp_path / "study", "-o", out, *groups, *QUICK)
    folders = [out / group["folder"] for group in summary_of(out)["groups"].values()]
    assert [folder.name for folder in folders] == ["group-%2E%2E%2Fx", "group-%2E%2E%2FX~2"]
    assert list(nx.read_graphml(folders[0] / "network.graphml")) == regions
    assert (folders[0] / "support.tsv").read_text().startswith("region\t'=1+1\t")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--rule", "firm"], "invalid choice"),
        (["--threshold", "big"], "cv, fdr or a number"),
        (["--sparsity", 85], "from 0 to 1"),
        (["--t-r", 2000], "not plausible"),
        (["--smooth", 4], "--t-r"),
        (["--atlas", "aal116"], "116 regions"),
        (["--participants", "absent.csv"], "absent.csv: no such file"),
        (["--group", "a", "dx == 0", "--group", "b", "dx == 5"], "a: 8, b: 0"),
        (["--group-by", "site", "--blocks", "site"], "fully determine"),
        (["--low-pass", 0.01, "--high-pass", 0.08], "must be below"),
        (["--task", "rest"], "No scan has task rest"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(cli, study, out, options, message):
    assert message in cli("run", study, "-o", out, *options, code=2)
    assert not out.exists()


def test_one_message_lists_faults_of_tables_and_scans(cli, study, out):
    (study / "sub-03_timeseries.tsv").write_text("a\tb\n1\tinf\n2\t3\n")
    printed = cli("run", study, "-o", out, "--group-by", "dz", code=2)
    assert "no column named 'dz'" in printed
    assert "sub-03_timeseries.tsv, line 2, column b: 'inf' is infinite" in printed


def test_extract_then_run_equals_run(cli, rng, tmp_path, out):
    root, atlas = tmp_path / "fmriprep", builders.write_atlas(tmp_path)
    for index, signals in enumerate(coupled(rng, 12, n_times=70, p=4)):
        spikes = range(70) if index == 0 else [20 + index]
        image = builders.bold(builders.paint(100 + signals))
        path = builders.write_fmriprep_run(
            root, index, image, builders.confound_table(rng, 70, spikes)
        )
    path.write_bytes(b"")
    options = ["--atlas", atlas, "--denoise", "scrubbing", "--dummy-scans", 2, "--skip-bad"]
    cli("run", root, "-o", out, *options, *QUICK)
    cli("extract", root, "-o", tmp_path / "tables", *options)
    cli("run", tmp_path / "tables", "-o", tmp_path / "again", *QUICK)
    assert_allclose(matrix(tmp_path / "again"), matrix(out), rtol=1e-12)
    first, second = summary_of(out), summary_of(tmp_path / "again")
    assert first["subjects"] == second["subjects"]
    assert sorted(map(str, first["excluded"])) == sorted(map(str, second["excluded"]))
    assert len(first["excluded"]) == 2
    assert fconn.load(tmp_path / "again/curves.npz").modules == tuple("AABB")


def test_help_imports_nothing_heavy():
    code = "import sys, fconn.cli.main; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_atlases_are_listed(cli):
    assert "finn83" in cli("atlases")


def test_unequal_censoring_draws_a_warning(cli, rng, study, out):
    values = censor(rng, coupled(rng, 16, n_times=40, p=4), np.arange(16) % 2 * 0.25)
    values[:, 20] = np.nan
    builders.write_tables(study, values)
    assert "differ in retained time" in cli(
        "run", study, "-o", out, "--group-by", "dx", "--permutations", 19
    )
