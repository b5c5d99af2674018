import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold

import fconn
from tests import builders
from tests.validation.scenarios import labels

FORMAT_1, FORMAT_2, FORMAT_3 = (Path(__file__).parents[2] / f"format-{n}" for n in (1, 2, 3))


@pytest.mark.parametrize(
    "estimator",
    [
        fconn.SparseCovariance(cv=KFold(3), n_grid=6),
        fconn.SparseCovariance(threshold="fdr"),
        fconn.SparseCovariance(rule=lambda z, level: 1 - level / z),
        fconn.SmoothedSparseCovariance(bandwidth={"marginal": 4, "cross": 5}, n_grid=6),
        fconn.LagSparseCovariance(max_lag=2, sparsity=0.6),
    ],
)
def test_fits_survive_the_round_trip(tmp_path, values, estimator):
    values[0, 2] = np.nan
    fit = estimator.fit(fconn.Curves(values, regions=["=a", "é", "array", "1", "<b>"], t_r=2))
    fconn.save(fit, tmp_path / "fit")
    loaded = fconn.load(tmp_path / "fit")
    assert type(loaded) is type(fit)
    assert (loaded.threshold_, loaded.regions_) == (fit.threshold_, fit.regions_)
    assert_array_equal(loaded.covariance_.block("=a", "é"), fit.covariance_.block(0, 1))
    assert_allclose(loaded.strength(debiased=True), fit.strength(debiased=True))
    again = {"rule": "scad", "threshold": "cv"}
    assert_array_equal(loaded.rethreshold(**again).cv_errors_, fit.rethreshold(**again).cv_errors_)


def test_curves_and_comparisons_survive_it_too(tmp_path, values):
    curves = fconn.Curves(values, modules=list("aabbb"), excluded={"tuple": "why"})
    test = fconn.compare_groups(curves, labels(12, 12), n_permutations=19)
    for original in (curves, test):
        fconn.save(original, tmp_path / "x.npz")
        np.testing.assert_equal(vars(fconn.load(tmp_path / "x.npz")), vars(original))


def test_foreign_damaged_and_newer_files_are_refused(tmp_path, values):
    fconn.save(fconn.Curves(values), tmp_path / "cut.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "cut.npz").read_bytes()[:500])
    np.savez(tmp_path / "pickled.npz", header=np.array([{}]))
    for name in ("cut.npz", "pickled.npz"):
        with pytest.raises(fconn.InputError, match=f"{name} is not a file written by fconn"):
            fconn.load(tmp_path / name)
    header = json.dumps({"format_version": 99, "fconn": "9.0"}).encode()
    np.savez(tmp_path / "newer.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(fconn.InputError, match="upgrade"):
        fconn.load(tmp_path / "newer.npz")


@pytest.mark.parametrize("name", ["smoothed", "lag"])
def test_format_1_fits_open(name):
    fit = fconn.load(FORMAT_1 / f"{name}.npz")
    expected = json.loads((FORMAT_1 / "expected.json").read_text())[name]
    assert fit.threshold_ == expected["threshold"]
    assert_array_equal(fit.support_, expected["support"])
    assert_allclose(fit.covariance_.block("Left A", "Right A"), expected["block"], rtol=1e-4)


def test_format_1_results_open_and_redraw(cli, tmp_path, no_figures):
    out = shutil.copytree(FORMAT_1 / "results", tmp_path / "results")
    fit, curves = fconn.load(out / "group-1/fit.npz"), fconn.load(out / "curves.npz")
    strength = pd.read_csv(out / "group-1/strength.tsv", sep="\t", index_col=0)
    assert_allclose(fit.strength(debiased=True), strength, rtol=1e-4)
    refit = fconn.SparseCovariance(threshold=0).fit(curves[fit.subjects_])
    assert_allclose(fit.statistic_, refit.statistic_, rtol=1e-5)
    assert fconn.load(out / "comparison/test.npz").p_global == 0.45
    cli("report", out)
    assert "1: 6 subjects, 4 edges, 25.0% zeros" in (out / "report.html").read_text()


def test_format_1_time_series_open():
    with pytest.warns(fconn.FconnWarning, match="No confounds"):
        curves = fconn.read_curves(FORMAT_1 / "extracted")
    assert (curves.subjects, curves.regions) == (("01", "02"), tuple(builders.REGIONS))
    assert (curves.t_r, curves.modules) == (2, tuple("AABB"))
    assert np.argwhere(~curves.observed).tolist() == [[0, 6], [1, 6]]
    assert_array_equal(curves.coverage, 1)


def test_format_2_objects_open():
    expected = json.loads((FORMAT_2 / "expected.json").read_text())
    fit, test, shared = (fconn.load(FORMAT_2 / f"{name}.npz") for name in expected)
    assert fit.threshold_ == expected["precision"]["threshold"]
    assert_array_equal(fit.support_, expected["precision"]["support"])
    assert_allclose(fit.statistic_, expected["precision"]["statistic"], rtol=1e-4)
    assert_allclose(test.module_table()["estimate"], expected["modules"])
    assert_allclose(shared.isfc.iloc[40], expected["symmetric"])


def test_format_2_results_open_and_redraw(cli, tmp_path, no_figures):
    out = shutil.copytree(FORMAT_2 / "results", tmp_path / "results")
    study = fconn.load(out)
    read = partial(pd.read_csv, sep="\t")
    assert len(study.tests) == 5
    for name, test in study.tests.items():
        written = read(out / name / "edges.tsv").select_dtypes(float)
        assert_allclose(test.table()[written.columns].astype(float), written, rtol=1e-6)
    timed = study.tests["comparison-time"].intervals()
    assert_allclose(timed["start"], read(out / "comparison-time/intervals.tsv")["start"])
    strength = read(out / "group-0/strength.tsv", index_col=0)
    assert_allclose(study.fits["0"].strength(debiased=True), strength, rtol=1e-4)
    assert_allclose(study.intersubject["1"].isc, read(out / "group-1/isc.tsv")["isc"], rtol=1e-6)
    cli("report", out)
    assert "0: 6 subjects, 5 edges, 12.5% zeros" in (out / "report.html").read_text()


def test_format_3_results_open_and_redraw(cli, tmp_path, no_figures):
    out = shutil.copytree(FORMAT_3 / "results", tmp_path / "results")
    study = fconn.load(out)
    tables = {
        f"{folder}/{stem}": table
        for folder, test in (study.tests | study.wider).items()
        for stem, table in test.tables().items()
    }
    tables |= {f"checks/{name}": check.table() for name, check in study.checks.items()}
    assert {"comparison-pattern/subjects", "comparison-regions/regions"} < set(tables)
    for name, table in tables.items():
        written = pd.read_csv(out / f"{name}.tsv", sep="\t").select_dtypes(float)
        assert_allclose(table[written.columns].astype(float), written, rtol=1e-6, err_msg=name)
    assert [part.t_r for _, part in study.curves.by_rate()] == [2, 2.5]
    cli("report", out)
    assert "46 scans of 24 people" in (out / "report.html").read_text()


def test_format_3_keeps_its_optional_fields():
    for name in ("pattern", "regions"):
        assert "Scans were weighted" in fconn.load(FORMAT_3 / f"{name}.npz").methods()
        without = fconn.load(FORMAT_3 / f"results/comparison-{name}/test.npz")
        assert "Scans were weighted" not in without.methods()
    assert fconn.load(FORMAT_3 / "coupling.npz").measures[0].quantity == "correlation"


@pytest.mark.parametrize(("mark", "offset"), [(b"\1\2", 8), (b"\1\2", 10), (b"\5\6", 18)])
def test_damage_to_the_zip_s_directory_is_named(tmp_path, values, mark, offset):
    fconn.save(fconn.Curves(values), tmp_path / "x")
    content = bytearray((tmp_path / "x").read_bytes())
    content[content.rindex(b"PK" + mark) + offset] ^= 1
    (tmp_path / "x").write_bytes(content)
    with pytest.raises(fconn.InputError, match="damaged"):
        fconn.load(tmp_path / "x")


def test_stability_whose_rows_were_sorted_is_refused(tmp_path):
    out = shutil.copytree(FORMAT_1 / "results", tmp_path / "results")
    table = pd.read_csv(out / "group-1/strength.tsv", sep="\t", index_col=0)
    table.to_csv(out / "group-1/stability.tsv", sep="\t")
    assert_allclose(fconn.load(out).stability["1"], table)
    table[::-1].to_csv(out / "group-1/stability.tsv", sep="\t")
    with pytest.raises(fconn.InputError, match="stability.tsv is no longer the matrix"):
        fconn.load(out)
