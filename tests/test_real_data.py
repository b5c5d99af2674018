"""Real data, which is not part of the repository."""

import json
import shutil
from dataclasses import replace

import nibabel
import numpy as np
import pandas as pd
import pytest
from nilearn.image import resample_img
from numpy.testing import assert_allclose

import fconn
from tests import builders
from tests.validation.scenarios import censor, labels, load_nyu


@pytest.fixture(scope="module")
def nyu(data):
    return load_nyu(data)[0]


def test_the_papers_cohort_gives_the_known_answers(cli, data, tmp_path, no_figures):
    folder = data / "adhd200-nyu"
    cli(
        *["run", folder / "*/sfnwmrda*_rest_1_*.1D", "-o", tmp_path / "out", "--atlas", "aal116"],
        *["--t-r", 2, "--participants", folder / "NYU_phenotypic.csv", "--id-column", "ScanDir ID"],
        *["--where", "QC_Rest_1 == 1", "--group", "ADHD", "DX != 0", "--group", "TDC", "DX == 0"],
        *["--scale", "none", "--n-grid", "full", *builders.QUICK],
    )
    adhd, controls = (fconn.load(tmp_path / f"out/group-{g}/fit.npz") for g in ("ADHD", "TDC"))
    assert (len(adhd.subjects_), len(controls.subjects_)) == (90, 87)
    pairs = [0, 0, 42], [1, 115, 43]
    norms = adhd.rethreshold(threshold=0).covariance_.norms
    assert_allclose(norms[pairs], [0.001193492965, 0.002297079694, 0.004109415066], rtol=1e-8)
    assert_allclose(adhd.statistic_[pairs], [0.1266915183, 0.1136931868, 0.1431148609], rtol=1e-6)
    for fit, paper in ((adhd, 0.9894), (controls, 0.9885)):
        assert fit.rethreshold(method="universal").sparsity_ == pytest.approx(paper, abs=5e-4)


def test_whole_release_folder_is_not_counted_twice(data):
    with pytest.raises(fconn.InputError, match="3 subjects have several runs or variants"):
        fconn.read_curves(data / "adhd200-nyu", "aal116")


def test_censoring_keeps_the_statistic_and_fakes_no_difference(nyu, rng):
    some = nyu.select(regions=slice(0, 116, 3))
    fits = [
        fconn.SparseCovariance(threshold=0).fit(fconn.Curves(values).scale())
        for values in (some.values[:90], censor(rng, some.values[:90], 0.15))
    ]
    upper = np.triu_indices(39, 1)
    assert np.corrcoef([fit.statistic_[upper] for fit in fits])[0, 1] >= 0.95
    groups = rng.permutation(labels(90, 87))
    uneven = fconn.Curves(censor(rng, some.values, np.where(groups == "A", 0.03, 0.3))).scale()
    assert fconn.compare_groups(uneven, groups, n_permutations=199).p_global > 0.05


def test_fmriprep_tree_gives_back_the_painted_network(cli, data, nyu, rng, tmp_path, no_figures):
    n, n_times, root = 30, 172, tmp_path / "fmriprep"
    curves = nyu[:n].scale()
    affine = nibabel.affines.from_matvec(7 * np.eye(3), [-77, -112, -63])
    grid = resample_img(
        fconn.load_atlas("aal116").image(), affine, (23, 28, 23), interpolation="nearest"
    )
    source = data / "fmriprep"
    sidecar = next((source / "ds000228/sub-pixar001/func").glob("*preproc_bold.json")).read_text()
    columns = pd.read_csv(
        source / "confounds/test-v21_desc-confounds_timeseries.tsv", sep="\t"
    ).columns
    for index, signals in enumerate(curves.values):
        table = pd.DataFrame(rng.normal(size=(n_times, len(columns))), columns=columns)
        table[[name for name in columns if "outlier" in name]] = 0
        table[["framewise_displacement", "std_dvars"]] = 0.1
        table.loc[0, "non_steady_state_outlier00"] = table.loc[
            40 + 3 * index, "framewise_displacement"
        ] = 1
        nuisance = table[["csf", "trans_x", "white_matter"]].to_numpy() @ rng.normal(0, 3, (3, 116))
        painted = (500 + signals + nuisance).astype(np.float32)
        painted[[0, 40 + 3 * index]] += 300
        image = builders.bold(
            builders.paint(painted, np.asarray(grid.dataobj), range(1, 117)), affine=affine
        )
        builders.write_fmriprep_run(
            root, f"pixar{index + 1:03d}", image, table, sidecar, "task-pixar"
        )
    shutil.copy(source / "ds000228/participants.tsv", root)
    options = [
        "--atlas",
        "aal116",
        "--where",
        "Child_Adult == child",
        "--sparsity",
        0.9,
        *builders.QUICK,
    ]

    def agreement(name, *cleaning):
        cli("run", root, "-o", tmp_path / name, *options, *cleaning)
        fit = fconn.load(tmp_path / name / "group-all/fit.npz")
        truth = fconn.SparseCovariance(sparsity=0.9).fit(
            curves.select(regions=fit.regions_).scale()
        )
        upper = np.triu_indices(len(fit.regions_), 1)
        shared = np.mean(fit.support_[upper][truth.support_[upper]])
        return np.corrcoef(fit.statistic_[upper], truth.statistic_[upper])[0, 1], shared

    correlation, shared = agreement("clean", "--denoise", "scrubbing")
    assert correlation > 0.9
    assert shared > 0.75
    assert agreement("dirty")[0] < 0.3
    assert json.loads((tmp_path / "clean/summary.json").read_text())["t_r"] == 2


def test_coupling_changes_over_the_film_unless_scans_are_shifted(data, rng):
    files = data / "movie/sub-*_timeseries.npy"
    with pytest.warns(fconn.FconnWarning, match="lack these regions"):
        film = fconn.read_curves(files, t_r=0.8, layout="regions-in-columns")
    film = film.select(regions=slice(1, None, 4))  # This misses the region that one scan lacks.
    mean = film.values.mean(axis=0)
    turned = [mean + np.roll(scan - mean, rng.integers(len(scan)), axis=0) for scan in film.values]
    real, shifted = (
        fconn.coupling_over_time(curves, n_permutations=99).p_global
        for curves in (film, replace(film, values=turned))
    )
    assert real < 0.05 < shifted


def test_shifted_scans_of_the_film_are_rejected_at_the_usual_rate(data):
    """Any one shift is significant one time in twenty, so this counts over many."""
    paths = sorted(data.glob("movie/sub-*.npy"))[:60]
    film, rejected = np.array([np.load(path) for path in paths], dtype=float), 0
    events = data / "movie/task-movie_events.tsv"
    for run in range(20):
        rng, x = np.random.default_rng([5, run]), film[:, :, run:240:20]
        mean = x.mean(axis=0)
        shifted = fconn.Curves([mean + np.roll(s - mean, rng.integers(380), 0) for s in x], t_r=0.8)
        over_time = fconn.coupling_over_time(shifted, n_permutations=99)
        contrast = fconn.compare_conditions(shifted, events, "mental - pain", n_permutations=99)
        rejected += np.array([over_time.p_fwe.min(), contrast.p_fwe.min()]) <= 0.05
    assert rejected.max() <= 3  # which a true rate of 5% keeps to 98% of the time
