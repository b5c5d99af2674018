import gzip
import shutil

import nibabel
import numpy as np
import pandas as pd
import pytest
from nilearn import maskers
from nilearn.interfaces.fmriprep import load_confounds_strategy
from numpy.testing import assert_allclose, assert_array_equal

import fconn
from fconn import FconnWarning, InputError, extract_curves
from fconn.extraction.cleaning import Cleaning
from fconn.extraction.confounds import load_nuisance
from tests.builders import (
    AFFINE,
    REGIONS,
    bold,
    confound_table,
    label_image,
    paint,
    write_atlas,
    write_fmriprep_run,
)

BAND = {"high_pass": 0.01, "low_pass": 0.08}


@pytest.fixture
def atlas(tmp_path):
    return fconn.load_atlas(write_atlas(tmp_path))


@pytest.fixture
def signals(rng):
    return 100 + rng.normal(size=(120, 4))


def saved(image, path):
    image.to_filename(path)
    return path


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("options", [{}, {"detrend": True}, {"detrend": True, **BAND}, BAND])
@pytest.mark.parametrize("with_confounds", [False, True])
def test_equals_nilearn_on_another_grid(rng, atlas, options, with_confounds):
    affine = nibabel.affines.from_matvec(np.diag([-1.3, 1.5, 1.5]), [15.1, -1, -1])
    image = bold(rng.normal(100, 5, size=(14, 9, 9, 60)), affine=affine)
    confounds = rng.normal(size=(60, 3)) if with_confounds else None
    masker = maskers.NiftiLabelsMasker(label_image(), standardize=None, t_r=2, **options)
    ours = extract_curves(image, atlas, confounds=confounds, **options)
    assert_allclose(ours.values[0], masker.fit_transform(image, confounds=confounds), atol=1e-8)


@pytest.mark.parametrize(
    "form", ["nan", "flicker", "zeros", "slope", "big_endian", "turned", "plain"]
)
def test_means_are_right_and_undiluted(tmp_path, atlas, signals, form):
    data = paint(signals)
    if form in ("nan", "zeros", "slope"):
        data[:, 1] = np.nan if form == "nan" else 0
    if form == "flicker":
        data[:, 1] += 500
        data[:, 1, :, 7] = np.nan
    image = bold(data)
    if form == "slope":
        data[0, 0, 0] = -37.3  # Forces an intercept, which moves the background off zero.
        image.set_data_dtype(np.int16)
    elif form == "big_endian":
        image = nibabel.Nifti1Image(data, AFFINE, image.header.as_byteswapped(">"))
    elif form == "turned":
        image = image.as_reoriented([[2, -1], [0, 1], [1, -1]])
    curves = extract_curves(saved(image, tmp_path / f"s.nii{'.gz' * (form != 'plain')}"), atlas)
    assert_allclose(curves.values[0], signals, atol=2e-3 if form == "slope" else 1e-9)
    assert_allclose(curves.coverage, 0.75 if form in ("nan", "flicker", "zeros", "slope") else 1)


def test_lost_regions_keep_their_columns(atlas, signals):
    whole = bold(paint(signals))
    mask = np.ones((8, 6, 6), np.uint8)
    mask[:2, :4] = 0
    masks = [None, nibabel.Nifti1Image(mask, AFFINE), None]
    with pytest.warns(FconnWarning, match="Left A, Right B"):
        curves = extract_curves([whole, whole, whole.slicer[:5]], atlas, mask=masks)
    assert curves.regions == tuple(REGIONS)
    assert_allclose(curves.coverage, [[1, 1, 1, 1], [0.25, 1, 1, 1], [1, 1, 0.5, 0]])
    assert_array_equal(np.isnan(curves.values).all(axis=1), curves.coverage < 0.5)


@pytest.mark.parametrize("censored", [[30, 89], [0, 1, 50, 119]])
@pytest.mark.parametrize("spike", [1e6, np.nan])
def test_changing_a_censored_volume_changes_no_output(rng, atlas, signals, censored, spike):
    table = confound_table(rng, 120, censored)
    options = {"fd_threshold": 0.5, "detrend": True, "denoise": "motion", **BAND}
    options["dummy_scans"] = int(censored[0] == 0)
    data = paint(signals)
    data[0, 1, 1] = 0
    before = extract_curves(bold(data.copy()), atlas, confounds=table, **options)
    data[:3, :, :, censored] = spike
    after = extract_curves(bold(data), atlas, confounds=table, **options)
    assert_array_equal(before.values, after.values)
    assert_array_equal(before.coverage, after.coverage)
    assert np.flatnonzero(~after.observed[0]).tolist() == censored


def test_filter_keeps_true_times_around_gaps(rng, atlas):
    wave = np.sin(2 * np.pi * 0.03 * 2 * np.arange(200))[:, None] * [1, 2, 3, 4]
    table = confound_table(rng, 200, [100, 199])[["framewise_displacement"]].fillna(0.1)
    curves = extract_curves(
        bold(paint(100 + wave)), atlas, confounds=table, fd_threshold=1, dummy_scans=3, **BAND
    )
    assert np.nanmax(np.abs(curves.values[0] - wave)[40:160] / [1, 2, 3, 4]) < 0.15


def test_flat_region_stays_flat_through_a_filter(atlas, signals):
    signals[:, 2] = 100.1
    with pytest.warns(FconnWarning, match="Left B"):
        assert np.ptp(extract_curves(bold(paint(signals)), atlas, **BAND).values[0, :, 2]) == 0


def test_repetition_time(tmp_path, atlas, signals):
    data, path = paint(signals), tmp_path / "s.nii"
    assert extract_curves(bold(data, 720, unit="msec"), atlas).t_r == pytest.approx(0.72)
    with pytest.raises(InputError, match="2000.*not plausible"):
        extract_curves(bold(data, 2000), atlas)
    with pytest.warns(FconnWarning, match="may be a default"):
        extract_curves(bold(data, 1), atlas)
    with pytest.warns(FconnWarning, match="unknown"):
        assert extract_curves(nibabel.Nifti1Image(data, AFFINE), atlas).t_r is None
    with pytest.raises(InputError, match="filtering needs the repetition time"):
        extract_curves(nibabel.Nifti1Image(data, AFFINE), atlas, **BAND)
    saved(bold(data, 3), path).with_suffix(".json").write_text('{"RepetitionTime": 2.5}')
    with pytest.warns(FconnWarning, match="2.5 s by the sidecar but 3 s by the header"):
        assert extract_curves(path, atlas).t_r == 2.5
    with pytest.warns(FconnWarning, match="using 2 s"):
        assert extract_curves(path, atlas, t_r=2).t_r == 2


def test_headers_are_all_checked_before_any_voxel(tmp_path, atlas, signals, monkeypatch):
    folder = tmp_path / "scans"
    folder.mkdir()
    good = saved(bold(paint(signals)), folder / "a.nii")
    saved(label_image(), folder / "b.nii")
    (folder / "c.nii").write_bytes(good.read_bytes()[:5000])
    header = nibabel.load(good).header
    header.set_data_shape((30000, 30000, 30000, 10))
    (folder / "d.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    (folder / "e.nii").write_text("not an image")
    monkeypatch.setattr("fconn.extraction.extract.region_means", None)
    causes = "(?s)4 of the files.*b.nii.*3D.*c.nii.*truncated.*d.nii.gz.*GB.*e.nii"
    with pytest.raises(InputError, match=causes):
        extract_curves(folder, atlas)


@pytest.mark.parametrize("damage", [lambda b: b[:-300], lambda b: b[:-8] + bytes(8)])
def test_damaged_gzip_is_noticed(tmp_path, atlas, signals, damage):
    path = saved(bold(paint(signals)), tmp_path / "s.nii.gz")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match="s.nii.gz: not a readable image, or truncated"):
        extract_curves(path, atlas)


def test_native_space_is_refused(tmp_path, signals):
    for name in ("sub-1_space-T1w_bold.nii", "small.nii"):
        with pytest.raises(InputError, match="native space"):
            extract_curves(saved(bold(paint(signals)), tmp_path / name), "aal116")


def test_real_native_scans_are_refused(data):
    with pytest.raises(InputError, match="(?s)4 of the files(.*native space){4}"):
        extract_curves(data / "small-images", "aal116", t_r=2, id_pattern=r"(\w+)\.nii")


def test_confound_limits(rng, atlas, signals):
    image, confounds = bold(paint(signals)), rng.normal(size=(120, 3))
    confounds[0] = confounds[1]
    filled = extract_curves(image, atlas, confounds=confounds).values
    confounds[0] = np.nan
    assert_array_equal(extract_curves(image, atlas, confounds=confounds).values, filled)
    for table, cause in [
        (np.roll(confounds, 5, 0), "missing at volume 6"),
        (confounds[1:], "119 rows"),
        (rng.normal(size=(120, 130)), "130 confounds for 120 volumes"),
    ]:
        with pytest.raises(InputError, match=cause):
            extract_curves(image, atlas, confounds=table)
    tables = [confound_table(rng, 120, spikes) for spikes in ([], range(4, 118), range(30, 60))]
    with pytest.warns(FconnWarning, match="Left out"):
        curves = extract_curves(
            [image] * 3, atlas, confounds=tables, denoise="scrubbing", min_retained=200
        )
    assert "only 0 of 120 volumes" in curves.excluded["1"]
    assert "only 90 of 120 volumes" in curves.excluded["2"]


@pytest.mark.parametrize(
    ("name", "order"), [("rp_run.txt", range(6)), ("swrrun_mcf.par", [3, 4, 5, 0, 1, 2])]
)
def test_spm_and_fsl_motion_files(tmp_path, rng, atlas, signals, name, order):
    motion = rng.normal(0, [0.02] * 3 + [0.0002] * 3, (120, 6))
    motion[50:, 4] += 0.02  # 1 mm at the surface of the head
    np.savetxt(tmp_path / name, motion[:, order])
    path = saved(bold(paint(signals + 90 * motion[:, :1])), tmp_path / "swrrun.nii")
    curves = extract_curves(path, atlas, denoise="motion", fd_threshold=0.5)
    assert np.flatnonzero(~curves.observed[0]).tolist() == [50]
    assert (
        abs(
            np.corrcoef(curves.values[0, :, 0][curves.observed[0]], np.delete(motion[:, 0], 50))[
                0, 1
            ]
        )
        < 1e-8
    )


def test_fmriprep_files_are_found_by_entity(tmp_path, rng, atlas, signals):
    root = tmp_path / "fmriprep"
    for entities, spikes in (
        ("task-rest_run-1", [20]),
        ("task-rest_run-2", [40]),
        ("task-x", [60]),
    ):
        path = write_fmriprep_run(
            root, "a", bold(paint(signals)), confound_table(rng, 120, spikes), None, entities
        )
        for decoy in (
            f"{entities}_space-T1w_desc-preproc_bold",
            f"{entities}_desc-preproc_bold",
            f"{entities}_boldref",
        ):
            (path.parent / f"sub-a_{decoy}.nii.gz").touch()
    curves = extract_curves(root, atlas, denoise="scrubbing", filters={"task": "rest", "run": 2})
    assert np.flatnonzero(~curves.observed[0]).tolist() == [40]
    with pytest.warns(FconnWarning, match="No confounds were removed"):
        extract_curves(root, atlas, filters={"task": "x"})


@pytest.mark.parametrize(
    "name", ["test_desc-confounds_regressors", "test-v21_desc-confounds_timeseries"]
)
@pytest.mark.parametrize("strategy", ["simple", "scrubbing", "compcor"])
@pytest.mark.filterwarnings("ignore:All volumes were marked")
def test_strategies_choose_what_nilearn_does(data, tmp_path, name, strategy):
    source = data / "fmriprep/confounds" / name
    table = pd.concat([pd.read_csv(source.with_suffix(".tsv"), sep="\t")] * 8).fillna(0)
    path = tmp_path / "sub-1_desc-confounds_timeseries.tsv"
    table.to_csv(path, sep="\t", index=False)
    shutil.copy(source.with_suffix(".json"), path.with_suffix(".json"))
    image = str(tmp_path / "sub-1_desc-preproc_bold.nii.gz")
    expected, kept = load_confounds_strategy(image, strategy, demean=False)
    ours = load_nuisance(path, False, 240, Cleaning(strategy))
    assert_allclose(ours.regressors, expected)
    assert_array_equal(np.flatnonzero(ours.kept), kept)


def test_aroma_components_are_regressors(data, tmp_path):
    table = pd.read_csv(data / "fmriprep/confounds/test_desc-confounds_regressors.tsv", sep="\t")
    table = pd.concat([table] * 4).fillna(0)
    regressors = load_nuisance(table, True, 120, Cleaning("ica_aroma")).regressors
    assert_allclose(
        regressors, table.filter(regex="^(aroma_|cosine|csf$|white_matter$)").sort_index(axis=1)
    )


def test_oldest_confound_names(data):
    path = next((data / "fmriprep/ds000031").glob("*.tsv"))
    nuisance = load_nuisance(path, False, 40, Cleaning("motion", global_signal=True))
    assert nuisance.regressors.shape == (40, 25)
    with pytest.raises(InputError, match="lacks what the 'simple' strategy needs.*csf"):
        load_nuisance(path, False, 40, Cleaning("simple"))


@pytest.mark.filterwarnings("ignore:.*lack these regions", "ignore::UserWarning:nilearn")
def test_any_masker_stands_in(signals):
    image = bold(paint(signals))
    spheres = maskers.NiftiSpheresMasker([(0, 4, 4), (14, 4, 4)], standardize=None)
    assert_allclose(extract_curves(image, spheres).values[0], signals[:, [0, 3]])
    maps = maskers.NiftiMapsMasker(nibabel.Nifti1Image(paint(np.eye(4)), AFFINE), standardize=None)
    assert_allclose(extract_curves(image, maps).values[0], signals)
    labels = maskers.NiftiLabelsMasker(label_image(), standardize=None)
    with pytest.warns(UserWarning):
        curves = extract_curves([image.slicer[2:], image], labels)
    assert_allclose(curves.values[:, :, 1:], [signals[:, 1:]] * 2)
    assert np.isnan(curves.values[0, :, 0]).all()


def test_cifti_is_joined_by_vertex(tmp_path, signals):
    axes = nibabel.cifti2
    everything = axes.BrainModelAxis.from_surface(np.arange(12), 12, "CortexLeft")
    names = {0: ("???", (0,) * 4), **{i + 1: (name, (1,) * 4) for i, name in enumerate(REGIONS)}}
    labels = np.repeat([1, 2, 3, 4], 3)
    dlabel = axes.Cifti2Image(
        labels[None].astype("f4"), (axes.LabelAxis(["m"], [names]), everything)
    )
    dense = axes.Cifti2Image(
        signals[:, labels[1:] - 1], (axes.SeriesAxis(0, 0.72, 120), everything[1:])
    )
    atlas = saved(dlabel, tmp_path / "a.dlabel.nii")
    curves = extract_curves(saved(dense, tmp_path / "s.dtseries.nii"), atlas)
    assert (curves.regions, curves.t_r) == (tuple(REGIONS), 0.72)
    assert_allclose(curves.values[0], signals)
    assert_allclose(curves.coverage, [[2 / 3, 1, 1, 1]])
    with pytest.raises(InputError, match="needs a dlabel atlas"):
        extract_curves(tmp_path / "s.dtseries.nii", "aal116")


@pytest.mark.filterwarnings("ignore::fconn.FconnWarning")
def test_real_cifti_equals_workbenchs_parcel_means(data):
    stem = str(data / "cifti/Conte69.MyelinAndCorrThickness.32k_fs_LR")
    atlas = data / "cifti/Conte69.parcellations_VGD11b.32k_fs_LR.dlabel.nii"
    parcels = fconn.read_curves(stem + ".ptseries.nii", atlas)
    dense = extract_curves(stem + ".dtseries.nii", atlas)
    full = dense.coverage[0] == 1
    assert full.sum() > 40
    assert_allclose(dense.values[:, :, full], parcels.values[:, :, full], rtol=1e-5)


def test_auditory_regions_follow_the_blocks(data):
    curves = extract_curves(data / "auditory", "aal116", detrend=True)
    listening = np.roll(np.arange(84) // 6 % 2, 1)
    fit = np.nan_to_num([np.corrcoef(curve, listening)[0, 1] for curve in curves.values[0].T])
    best = {curves.regions[j][:-2] for j in np.argsort(fit)[-3:]}
    assert best == {"Temporal_Sup", "Heschl"}


def test_a_mapping_finds_subjects_as_the_participants_table_does(tmp_path, atlas, signals, rng):
    for subject in ("01", "02"):
        saved(bold(paint(signals)), tmp_path / f"sub-{subject}_bold.nii")
    first, second = rng.normal(size=(2, len(signals), 2))
    listed = extract_curves(tmp_path / "sub-*", atlas, confounds=[first, second])
    mapped = extract_curves(tmp_path / "sub-*", atlas, confounds={2: second, "sub-01": first})
    assert_array_equal(mapped.values, listed.values)
    with pytest.raises(InputError, match="confounds has no entry for subjects 02"):
        extract_curves(tmp_path / "sub-*", atlas, confounds={"01": first})
