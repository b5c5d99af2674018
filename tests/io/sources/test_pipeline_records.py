"""What each pipeline drops or adds, and the files in which it says so."""

import errno

import h5py
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fconn
from fconn import FconnWarning, InputError, extract_curves, read_curves
from fconn.extraction.cleaning import Cleaning
from tests import pipelines
from tests.builders import AFFINE, LABELS, REGIONS, bold, paint, write_atlas
from tests.io.sources.test_sources import runs_in
from tests.pipelines import N_VOLUMES, cells, frame, put

pytestmark = pytest.mark.filterwarnings("error::fconn.FconnWarning", "ignore:Some subjects lack")


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    return fconn.load_atlas(write_atlas(tmp_path_factory.mktemp("atlas")))


@pytest.fixture
def cohort(rng):
    return 10 + rng.normal(size=(2, N_VOLUMES, 4))


def censored(values, volumes):
    return np.where(np.isin(range(len(values)), volumes)[:, None], np.nan, values)


@pytest.mark.parametrize("record", [{"DummyScans": 3}, {"DummyScans": "3"}, {"ScanStart": 6.0}])
@pytest.mark.parametrize("name", ["feature-a_atlas-m_timeseries.tsv", "setting-a_bold.nii"])
def test_halfpipes_dummy_scans_are_put_back(tmp_path, atlas, cohort, record, name):
    path = tmp_path / f"sub-1/func/task-x/sub-1_task-x_{name}"
    put(path, bold(paint(cohort[0, 3:])) if "bold" in name else cohort[0, 3:])
    put(path.with_suffix(".json"), {"Setting": {}, "RepetitionTime": 2, **record})
    assert_allclose(extract_curves(tmp_path, atlas).values[0], censored(cohort[0], range(3)))
    path.with_suffix(".json").unlink()
    with pytest.warns(FconnWarning, match="may not line up.*DummyScans"):
        extract_curves(tmp_path, atlas)


def test_halfpipes_spike_regression_is_told(tmp_path, cohort):
    path = put(tmp_path / "sub-1_task-rest_feature-a_atlas-m_timeseries.tsv", frame(cohort[0]))
    setting = {"ConfoundsRemoval": ["(trans|rot)_[xyz]", "motion_outlier[0-9]+"]}
    put(path.with_suffix(".json"), {"Setting": setting, "DummyScans": 0, "FDMean": 0.3})
    with pytest.warns(FconnWarning, match="regressed out.*not censored"):
        assert read_curves(path).motion == [0.3]


def test_halfpipes_cleaned_displacement_is_not_trusted(tmp_path, atlas, cohort):
    run = "sub-1_task-rest_setting-a_"
    put(tmp_path / f"{run}bold.nii", bold(paint(cohort[0])))
    table = frame(np.full(N_VOLUMES, 0.2), ["framewise_displacement"])
    put(tmp_path / f"{run}desc-confounds_regressors.tsv", table)
    assert_allclose(extract_curves(tmp_path, atlas).motion, [0.2])
    with pytest.warns(FconnWarning, match="HALFpipe cleans its table of confounds"):
        extract_curves(tmp_path, atlas, fd_threshold=0.5)


def test_halfpipes_converted_tables_have_lost_no_scrubbed_volumes(tmp_path, cohort):
    path = put(tmp_path / "sub-1_task-x_seg-m_desc-a_timeseries.tsv", frame(cohort[0, 3:]))
    converted = {"SamplingFrequency": 0.5, "NumberOfVolumesDiscardedByMotionScrubbing": 4}
    put(path.with_suffix(".json"), {"Setting": {}, "DummyScans": 3, **converted})
    curves = read_curves(path)
    assert curves.t_r == 2
    assert_array_equal(curves.values[0], censored(cohort[0], range(3)))


def test_xcpds_hashes_reference_time_and_denoising_column(tmp_path, atlas, cohort):
    def hashed(columns):
        return frame(dict(columns), list(columns)).add_suffix("_hash-0a1b+2c3d")

    run, cut = "sub-1_hash-0a1b+2c3d_task-x_", np.isin(range(2, N_VOLUMES), [8, 9]).astype(int)
    signals = dict(zip(REGIONS, cohort[0, 2:][cut == 0].T, strict=True))
    files = {
        "stat-mean_timeseries.tsv": hashed(signals),
        "stat-mean_timeseries.json": {"RepetitionTime": 2},
        "outliers.tsv": hashed({"framewise_displacement": cut * np.roll(cut, 1), "denoising": cut}),
        "motion.tsv": hashed({"framewise_displacement": 0.1 + cut}),
        "desc-linc_qc.tsv": hashed({"mean_fd": [0.1], "num_dummy_volumes": [2]}),
        "desc-denoised_bold.json": {"RepetitionTime": 2, "StartTime": 0.96},
    }
    for name, content in files.items():
        put(tmp_path / (run + name), content)
    (found,) = runs_in(tmp_path, atlas)
    assert_array_equal(found.values, censored(cohort[0], [0, 1, 8, 9]))
    assert_allclose(found.displacement, [np.nan, np.nan, *(0.1 + cut)])
    assert (found.timing.delay, found.timing.doubt) == (0.96, "")


def test_displacement_survives_extraction(cli, tmp_path, cohort):
    pipelines.xcpd(tmp_path / "a/derivatives/x", cohort)
    cli("extract", tmp_path / "a/derivatives/x", "-o", tmp_path / "out")
    assert_allclose(read_curves(tmp_path / "out").displacement, [[np.nan] * 2 + [0.2] * 22] * 2)


def write_conn(folder, signals, weights, sessions=None):
    variables = pipelines.conn_variables(signals)
    variables = {key: cells(variables[key]) for key in ("names", "data")}
    if sessions is not None:
        put(folder / "ROI_Subject001_Condition000.mat", variables | {"data_sessions": sessions})
    variables |= {"conditionname": "after", "conditionweights": cells([weights, weights + 1])}
    return put(folder / "ROI_Subject001_Condition002.mat", variables)


def test_a_conn_condition_has_only_its_own_volumes(tmp_path, cohort):
    volumes, sessions = np.arange(N_VOLUMES), np.repeat([1, 2, 3], 8)
    weights = np.where((sessions != 2) & (volumes != 16), 0.5, -0.01)
    curves = read_curves(write_conn(tmp_path, cohort[0], weights, sessions), t_r=2)
    assert_array_equal(curves.values[0], censored(cohort[0], [16])[sessions != 2])
    assert curves.run_starts == ((0, 16),)
    alone = write_conn(tmp_path / "alone", cohort[0], 1.0 * (volumes >= 12))
    assert_array_equal(read_curves(alone).values[0], cohort[0, 12:])
    assert runs_in(alone, None)[0].timing.lost
    with pytest.raises(InputError, match="give condition after none of its 24 volumes"):
        read_curves(write_conn(tmp_path, cohort[0], 0.0 * volumes))


def test_dpabis_nuisance_signals_are_no_regions(tmp_path, cohort):
    expected = pipelines.dpabi(tmp_path, cohort)
    for subject, signals in zip(expected.subjects, cohort, strict=True):
        put(tmp_path / f"FunImgARCovs/ROISignals_{subject}.mat", {"ROISignals": signals[:, :2]})
    for inputs in (tmp_path, tmp_path / "**/ROISignals_*.mat"):
        assert_array_equal(read_curves(inputs).values, cohort)
    with pytest.warns(FconnWarning, match="nuisance signals"):
        read_curves(tmp_path / "FunImgARCovs/*.mat")


def test_dpabis_folders_are_sessions_and_variants_and_never_people(tmp_path, cohort):
    for folder, order in (("Results/", 1), ("S2_Results/S2_", -1)):
        for subject, signals in zip(("Ann", "Bo"), cohort[:, ::order], strict=True):
            put(tmp_path / f"{folder}ROISignals_FunImgARW/ROISignals_{subject}.txt", signals)
    second = read_curves(tmp_path, filters={"session": 2})
    assert second.subjects == ("Ann", "Bo")
    assert_array_equal(second.values, cohort[:, ::-1])
    assert read_curves(tmp_path, combine_runs=True).run_starts == ((0, N_VOLUMES),) * 2
    put(tmp_path / "Results/ROISignals_FunImgARglobalCW/ROISignals_Bo.txt", cohort[0])
    with pytest.raises(InputError, match="(?s)Bo: .*differ in desc"):
        read_curves(tmp_path, combine_runs=True)


@pytest.mark.parametrize(
    "name", ["Results/ROISignals_FunImgARWB/ROISignals_A.txt", "FunImgARWB/A/x.nii"]
)
@pytest.mark.parametrize("cut", [0, 2])
def test_dpabis_scrubbing_loses_the_clock_if_it_cuts(tmp_path, atlas, cohort, name, cut):
    put(tmp_path / name, cohort[0, cut:] if "txt" in name else bold(paint(cohort[0, cut:])))
    put(tmp_path / "RealignParameter/A/rp_a.txt", pipelines.motion())
    (run,) = runs_in(tmp_path, atlas)
    assert run.timing.lost == any("scrubbed" in note for note in run.notes) == bool(cut)


def test_dpabis_repetition_times_survive_a_spreadsheet(tmp_path, cohort):
    pipelines.dpabi(tmp_path, cohort)
    put(tmp_path / "TRInfo.tsv", "tr;subject id\n2,5;Sub_001\n2.5E+00;Sub_002\n")
    assert read_curves(tmp_path).t_r == 2.5


def test_a_motion_file_that_does_not_fit_is_told_of(tmp_path, cohort):
    put(tmp_path / "a.csv", frame(cohort[0]))
    put(tmp_path / "rp_a.txt", pipelines.motion()[1:])
    with pytest.warns(FconnWarning, match="Head motion is unknown, as rp_a.txt"):
        extract_curves(tmp_path)


def test_dpabis_symmetric_images_are_taken_only_when_asked_for(tmp_path, atlas, cohort):
    put(tmp_path / "FunImgARW/A/a.nii", bold(paint(cohort[0])))
    put(tmp_path / "FunImgARWsym/A/sym_a.nii", bold(paint(cohort[1])))
    assert_allclose(extract_curves(tmp_path, atlas).values[0], cohort[0])
    with pytest.warns(FconnWarning, match="symmetric template"):
        extract_curves(tmp_path, atlas, filters={"desc": "ARWsym"})


def write_netts(path, labels, signals, with_labels):
    put(path, np.c_[labels, signals.T] if with_labels else signals.T)
    values = " \t".join(f"{label:10d}" for label in labels)
    header = f"# {len(labels)}  # Number of network ROIs\n# 1  # Number of netcc matrices\n"
    names = "# WITH_ROI_LABELS\n" + " \t".join(["001"] * len(labels)) + "\n"
    put(path.with_suffix(".netcc"), f"{header}{names * with_labels}{values}\n# CC\n1.0\n")
    put(path.with_name(path.stem + "_INDIV") / "ROI_003.netts", signals.T[:1])


@pytest.mark.parametrize("with_labels", [False, True])
def test_netts_tables_join_by_the_labels_in_their_netcc(tmp_path, atlas, cohort, with_labels):
    for subject, rows in enumerate(([0, 2, 3], [0, 1, 2, 3])):
        path = tmp_path / f"s{subject}_000.netts"
        write_netts(path, np.take(LABELS, rows), cohort[subject][:, rows], with_labels)
    cohort[0, :, 1] = np.nan
    assert_array_equal(read_curves(tmp_path, atlas).values, cohort)
    curves = read_curves(tmp_path / "**/*.net*")
    assert curves.regions == tuple(map(str, LABELS))
    assert_array_equal(curves.values, cohort)
    put(path, cohort[1].T[:2])
    with pytest.raises(InputError, match="2 regions, but s1_000.netcc lists 4"):
        read_curves(tmp_path)


def test_numbered_and_unnamed_columns_are_not_matched(tmp_path, rng):
    signals = rng.normal(size=(3, 30, 8))
    put(tmp_path / "a.csv", frame(signals[0], range(1, 9)))
    put(tmp_path / "b.csv", frame(signals[1], range(1, 9)))
    put(tmp_path / "c.txt", signals[2])
    with pytest.raises(InputError, match="(?s)1 of the files.*c.txt: some files name"):
        read_curves(tmp_path, layout="regions-in-columns")


@pytest.mark.parametrize("removed", [0, 2])
def test_afnis_review_gives_the_runs(tmp_path, atlas, cohort, removed):
    pipelines.afni(tmp_path, cohort)
    review = f"TRs removed (per run)     : {removed}\nnum TRs per run           : 10 14\n"
    put(tmp_path / "s01.results/out.ss_review.s01.txt", review + "num TRs per run (applied) : 9 14")
    first, second = runs_in(tmp_path, atlas)
    assert (first.starts, second.starts) == ((0, 10), (0,))
    assert bool(first.timing.doubt) == bool(removed)


def test_a_shift_between_afnis_runs_is_no_movement(cli, tmp_path, atlas, cohort):
    pipelines.afni(tmp_path / "in", cohort)
    put(tmp_path / "in/s01.results/out.ss_review.s01.txt", "num TRs per run : 12 12\n")
    joined, single = runs_in(tmp_path / "in", atlas, cleaning=Cleaning(fd_threshold=0.2))
    assert (joined.motion, np.isnan(joined.values[12]).any()) == (0, False)
    assert np.isnan(single.values[12]).all()
    cli("extract", tmp_path / "in", "-o", tmp_path / "out", "--atlas", atlas.files[0])
    extracted = runs_in(tmp_path / "out", atlas)[0]
    assert (extracted.starts, extracted.events) == ((0, 12), (None, None))


def test_cleaning_joined_runs_as_one_is_told_of(tmp_path, atlas, cohort):
    pipelines.afni(tmp_path, cohort)
    put(tmp_path / "s01.results/out.ss_review.s01.txt", "num TRs per run : 12 12\n")
    for cleaning in (Cleaning(dummy_scans=2), Cleaning(detrend=True), Cleaning()):
        told = [
            "as one run" in str(run.notes) for run in runs_in(tmp_path, atlas, cleaning=cleaning)
        ]
        assert told == [cleaning != Cleaning(), False]


def test_one_of_3droistats_statistics_is_read(tmp_path, atlas, cohort):
    def write(nonzero):
        kinds = {"Mean": cohort[0], "NZMean": nonzero, "NZcount": 0 * nonzero + 9}
        table = {f"{k}_{n}": v[:, j] for j, n in enumerate(LABELS) for k, v in kinds.items()}
        return put(tmp_path / "a.1D", frame(table, list(table)))

    assert_array_equal(read_curves(write(cohort[0]), atlas).values[0], cohort[0])
    with pytest.raises(InputError, match=r'several statistics.*--columns "NZMean_\*"'):
        read_curves(write(cohort[1]))
    assert_array_equal(read_curves(tmp_path, atlas, columns="NZMean_*").values[0], cohort[1])


def test_hcps_lettered_runs_are_joined_in_order(tmp_path, atlas, cohort):
    parts = dict(zip(("1a", "1b", "2"), np.split(cohort[0], 3), strict=True))
    for run, signals in parts.items():
        name = f"rfMRI_REST{run}_AP"
        put(tmp_path / f"A/MNINonLinear/Results/{name}/{name}_hp0_clean.nii", bold(paint(signals)))
    joined = np.vstack([part - part.mean(axis=0) for part in parts.values()])
    assert_allclose(extract_curves(tmp_path, atlas, combine_runs=True).values[0], joined, atol=1e-9)


@pytest.mark.parametrize(
    ("other", "cause"), [("task-x_run-2", "in task"), ("task-rest_run-2_atlas-b", "in atlas")]
)
def test_only_runs_of_one_scan_are_joined(tmp_path, cohort, other, cause):
    put(tmp_path / "sub-1_task-rest_run-1_timeseries.tsv", frame(cohort[0]))
    put(tmp_path / f"sub-1_{other}_timeseries.tsv", frame(cohort[1]))
    with pytest.raises(InputError, match=f"differ {cause}.*cannot be joined"):
        read_curves(tmp_path, combine_runs=True)


def test_files_named_outright_are_meant(tmp_path, cohort):
    paths = [put(tmp_path / f"s{i}_confounds.csv", frame(cohort[i])) for i in (0, 1)]
    assert_array_equal(read_curves(paths).values, cohort)
    scan = put(tmp_path / "more/s2.csv", frame(cohort[0]))
    for other in (scan, scan.parent):
        assert read_curves([*paths, other]).subjects == ("s2",)


@pytest.mark.parametrize(
    "name", ["sub-1_task-rest_desc-filtered_motion_mask.mat", "motion_mask.mat"]
)
def test_dcans_motion_mask_is_applied_or_told_of(tmp_path, cohort, name):
    removed = {0.1: [0, 1, 5, 6], 0.2: [0, 1, 5], 0.3: [0, 1]}
    masks = [
        {"FD_threshold": level, "frame_removal": 1.0 * np.isin(range(N_VOLUMES), volumes)}
        for level, volumes in removed.items()
    ]
    put(tmp_path / name, {"motion_data": cells(masks)})
    put(tmp_path / "sub-1_task-rest_bold_atlas-G_desc-filtered_timeseries.tsv", frame(cohort[0]))
    curves = extract_curves(tmp_path, fd_threshold=0.2)
    assert_array_equal(curves.values[0], censored(cohort[0], removed[0.2]))
    for read in (read_curves, extract_curves):
        with pytest.warns(FconnWarning, match="motion mask.*--fd-threshold"):
            read(tmp_path)
    with pytest.raises(InputError, match="no mask for 0.9 mm.*0.1 to 0.3"):
        extract_curves(tmp_path, fd_threshold=0.9)


@pytest.mark.parametrize("write", [put, pipelines.write_mat73])
@pytest.mark.parametrize("transposed", [False, True])
def test_cells_of_subjects_by_sessions(tmp_path, rng, write, transposed):
    signals = rng.normal(size=(5, 2, 30, 4))
    grid = cells(list(signals.reshape(10, 30, 4))).reshape(5, 2)
    grid[3, 1] = np.empty((0, 0))
    path = write(tmp_path / "all.mat", {"x": grid.T if transposed else grid})
    curves = read_curves(path, variable="x", filters={"session": 2})
    assert curves.subjects == ("1", "2", "3", "5")
    assert_array_equal(curves.values, signals[[0, 1, 2, 4], 1])
    grid = np.hstack([grid, grid])
    with pytest.raises(InputError, match="5 x 4 cells of x, either axis"):
        read_curves(write(path, {"x": grid}))
    write(path, {"x": grid, "subjects": cells(list("abcde"))})
    assert read_curves(path, filters={"session": 3}).subjects == tuple("abcde")


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (MemoryError(), "too large for the memory"),
        (OSError(errno.ENOMEM, "no memory"), "too large for the memory"),
        (PermissionError(errno.EACCES, "denied"), "could not open it"),
    ],
)
def test_the_machines_limits_are_not_blamed_on_a_file(tmp_path, monkeypatch, cohort, error, cause):
    def fail(*_):
        raise error

    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = cohort[0]
    monkeypatch.setattr(h5py.Dataset, "__getitem__", fail)
    with pytest.raises(InputError, match=cause):
        read_curves(tmp_path)


def test_a_missing_compression_plugin_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (30, 4), float, compression=32015, allow_unknown_filter=True)
    with pytest.raises(InputError, match="plugin that is not installed"):
        read_curves(tmp_path)


def test_tables_from_spheres_are_not_described_by_another_radius(cli, tmp_path, cohort):
    put(tmp_path / "in/sub-1_bold.nii", bold(10 + paint(cohort[0])))
    places = nibabel.affines.apply_affine(AFFINE, [[2, 2, 2], [5, 3, 3]])
    seeds = put(tmp_path / "seeds.csv", frame(places, list("xyz")).assign(name=["A", "B"]))
    cli("extract", tmp_path / "in", "-o", tmp_path / "out", "--atlas", seeds, "--radius", 3)
    assert read_curves(tmp_path / "out", fconn.load_atlas(seeds, radius=3)).regions == ("A", "B")
    with pytest.raises(InputError, match="spheres of 3.0 mm"):
        read_curves(tmp_path / "out", fconn.load_atlas(seeds, radius=4))
