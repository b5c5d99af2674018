"""From the flags of `fconn run` to the cohort that it analyses; `extract`; and the dry run."""

import nibabel
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fconn
from fconn import FconnWarning, InputError
from fconn.cli.parser import make_parser
from fconn.io.cohort.events import read_events
from fconn.study.dry_run import dry_run
from fconn.study.options import StudyOptions
from fconn.study.read_cohort import gather
from tests import builders, pipelines
from tests.builders import bold, label_image, paint, write_atlas, write_tables
from tests.pipelines import EVENTS, frame, put

pytestmark = pytest.mark.filterwarnings("ignore::fconn.FconnWarning")


@pytest.fixture
def options(tmp_path):
    def parse(*words):
        words = ["run", *map(str, words), "-o", str(tmp_path / "out"), "--sparsity", "0.5"]
        return StudyOptions.from_flags(vars(make_parser().parse_args(words)))

    return parse


@pytest.fixture
def images(tmp_path, rng):
    for index in range(1, 7):
        put(tmp_path / f"img/sub-{index}_bold.nii", bold(paint(rng.normal(size=(12, 4)))))
    return tmp_path / "img"


def test_whole_keeps_every_volume_of_everyone(tmp_path, rng, options):
    scans = [rng.normal(size=(length, 4)) for length in (40, 38, 40, 12, 40, 40, 13)]
    scans[6][:, 1] = 0
    folder = write_tables(tmp_path / "in", scans)
    for index, signals in enumerate(scans, 1):
        table = frame(np.full(len(signals), index / 10), ["framewise_displacement"])
        put(folder / f"sub-0{index}_desc-confounds_timeseries.tsv", table)
    people = pd.DataFrame({"participant_id": range(1, 8), "score": rng.normal(size=7)})
    put(folder / "participants.tsv", people)
    flags = ["--t-r", 2, "--scale", "none", "--score", "score", "--covariates", "motion"]
    with pytest.warns(FconnWarning, match="Only the coupling tests use every volume"):
        cohort = gather(options(folder, *flags))
    assert_array_equal(cohort.curves.values, [scans[i][:38] for i in (0, 1, 2, 4, 5)])
    for values, signals in zip(cohort.whole.values, scans[:6], strict=True):
        assert_array_equal(values[~np.isnan(values[:, 0])], signals)
    assert "kept for the coupling tests" in cohort.curves.excluded["04"]
    assert (
        cohort.curves.excluded["07"]
        == cohort.whole.excluded["07"]
        == "flat, n/a or poorly covered: Right A"
    )
    assert list(cohort.whole.excluded) == ["07"]
    assert cohort.acquisition["04"] == {"t_r": 2, "n_volumes": 12}
    assert cohort.roster.covariates.loc["04", "motion"] == pytest.approx(0.4)
    assert cohort.as_read.select(["01", "04"]).observed.sum(axis=1).tolist() == [38, 12]


def test_ready_curves_give_what_their_files_do(tmp_path, options):
    builders.write_study(tmp_path / "in")
    flags = [tmp_path / "in", "--group-by", "dx"]
    read = gather(options(*flags, "--t-r", 2))
    assert read.whole is read.curves
    assert read.reading["Repetition time"] == "2 s, from --t-r"
    curves = fconn.read_curves(tmp_path / "in", t_r=2)
    before = curves.values.copy()
    assert_array_equal(gather(options(*flags), curves).curves.values, read.curves.values)
    assert_array_equal(curves.values, before)
    with pytest.raises(InputError, match="already read: detrend"):
        gather(options(*flags, "--detrend"), curves)


def test_onsets_stay_true_through_removed_volumes_and_joined_runs(tmp_path, rng, options):
    """Region 0 is 50 higher in the one volume that each run's event begins at."""
    for subject in range(1, 5):
        for run, (length, dummies, onset) in enumerate([(30, subject, 20), (26, 2, 14)], 1):
            name = f"sub-{subject}/func/sub-{subject}_task-x_run-{run}_"
            signals, cut = rng.normal(size=(length, 4)), np.arange(dummies, length) == 5
            signals[onset // 2, 0] += 50
            put(tmp_path / f"{name}events.tsv", f"onset\tduration\ttrial_type\n{onset}\t2\ta\n")
            stem = f"{tmp_path}/derivatives/xcpd/{name}"
            put(tmp_path / f"{stem}stat-mean_timeseries.tsv", frame(signals[dummies:][~cut]))
            put(
                tmp_path / f"{stem}outliers.tsv", frame(cut.astype(int), ["framewise_displacement"])
            )
            put(
                tmp_path / f"{stem}desc-linc_qc.tsv",
                frame([[0.1, dummies]], ["fd", "num_dummy_volumes"]),
            )
    flags = ["--combine-runs", "--t-r", 2, "--dummy-scans", 1]
    cohort = gather(options(tmp_path / "derivatives/xcpd", *flags))
    whole = cohort.whole
    assert whole.run_starts == ((0, 60),) * 4
    assert [(t.doubt, t.delay, t.lost) for t in cohort.timings.values()] == [("", 0, False)] * 4
    tables = read_events([cohort.event_files[subject] for subject in whole.subjects], whole)
    for values, events in zip(whole.values, tables, strict=True):
        assert whole.times[values[:, 0] > 3].tolist() == events["onset"].tolist() == [20, 74]


def test_events_are_refused_where_the_clock_is_lost(tmp_path, rng, options):
    for subject in range(1, 5):
        name = f"in/sub-{subject}_task-x_desc-denoiseScrubbing_timeseries"
        put(tmp_path / f"{name}.tsv", frame(rng.normal(size=(24, 4))))
        sidecar = {
            "SamplingFrequency": 0.5,
            "NumberOfVolumesDiscardedByMotionScrubbing": subject // 4,
        }
        put(tmp_path / f"{name}.json", sidecar)
    put(tmp_path / "in/task-x_events.tsv", EVENTS)
    with pytest.raises(InputError, match="cannot be placed in subjects 4: giga_connectome"):
        gather(options(tmp_path / "in")).check_clock()
    assert not dry_run(options(tmp_path / "in", "--contrast", "a - b"))[1]


def test_repetition_times_from_a_column(tmp_path, options):
    rates = [2, 2, 1, 1]
    waves = [
        np.sin(np.arange(0, 61, t_r)[:, None] / [5, 6, 7, 8]) + i + 2 for i, t_r in enumerate(rates)
    ]
    folder = write_tables(tmp_path / "in", waves)
    put(
        folder / "participants.tsv",
        pd.DataFrame({"participant_id": [4, 3, 2, 1], "TR": rates[::-1]}),
    )
    cohort = gather(options(folder, "--t-r", "TR"))
    assert_allclose(cohort.curves.values, cohort.curves.values[[0] * 4], atol=1e-9)
    assert cohort.acquisition["03"] == {"t_r": 1, "n_volumes": 61}
    assert (
        "1 s, from column TR (2 scans); all resampled every 2 s"
        in cohort.reading["Repetition time"]
    )


def test_a_very_large_cohort_is_held_in_single_precision(tmp_path, options, monkeypatch):
    builders.write_study(tmp_path / "in")
    flags = [tmp_path / "in", "--detrend"]
    exact = gather(options(*flags)).curves
    monkeypatch.setattr("fconn.curves.arrays.COMPACT_VALUES", 100)
    compact = gather(options(*flags)).curves
    assert (exact.values.dtype, compact.values.dtype) == (np.float64, np.float32)
    assert_allclose(compact.values, exact.values, atol=1e-5)


def test_tables_read_in_processes_keep_their_order_faults_and_warnings(tmp_path, rng, monkeypatch):
    names = ["Précuneus", "b", "c", "d"]
    values = rng.normal(size=(4, 12, 4))
    folder = write_tables(tmp_path / "in", values, names)
    (folder / "sub-02_timeseries.tsv").write_text("")
    last = folder / "sub-04_timeseries.tsv"
    last.write_bytes(last.read_text("utf-8").encode("cp1252"))
    monkeypatch.setattr("fconn.io.cohort.parsing.WORTH_PROCESSES", 0)
    with pytest.warns(FconnWarning, match="sub-04.*cp1252"):
        curves = fconn.extract_curves(folder, skip_bad=True, n_jobs=2)
    assert list(curves.excluded) == ["02"]
    assert_array_equal(curves.values, values[[0, 2, 3]])


def test_a_scan_under_two_names_is_told_on_every_way_in(tmp_path, rng, options):
    folder = write_tables(tmp_path / "in", rng.normal(size=(4, 12, 4))[[0, 1, 2, 3, 1]])
    told = "very same values: 02 and 05"
    for read in (
        lambda: gather(options(folder)),
        lambda: fconn.read_curves(folder),
        lambda: fconn.extract_curves(folder),
    ):
        with pytest.warns(FconnWarning, match=told):
            read()
    assert told in dry_run(options(folder))[0]
    curves = fconn.read_curves(folder)
    with pytest.warns(FconnWarning, match=told):
        gather(StudyOptions([], tmp_path / "out", sparsity=0.5), curves)


def test_unread_images_are_not_called_copies(tmp_path, images, options):
    text, can_run = dry_run(options(images, "--atlas", put(tmp_path / "a.nii", label_image())))
    assert can_run
    assert "very same" not in text


def test_old_tables_never_stand_in_for_the_images(cli, tmp_path, images, options):
    first = put(tmp_path / "a/atlas.nii", label_image())
    flipped = np.asarray(label_image().dataobj)[::-1]
    second = put(tmp_path / "b/atlas.nii", type(label_image())(flipped, builders.AFFINE))
    cli("extract", images, "-o", images / "ts", "--atlas", first)
    tables = gather(options(images / "ts", "--atlas", first)).curves.values
    assert_allclose(gather(options(images, "--atlas", second)).curves.values, tables[:, :, ::-1])
    with pytest.raises(InputError, match="extracted with another label image"):
        gather(options(images / "ts", "--atlas", second))


def test_tables_of_lost_scans_are_left_out_on_record(cli, tmp_path, images, options):
    words = [
        "extract",
        images,
        "-o",
        tmp_path / "ts",
        "--atlas",
        write_atlas(tmp_path),
        "--skip-bad",
    ]
    cli(*words)
    intact = (images / "sub-1_bold.nii").read_bytes()
    (images / "sub-1_bold.nii").write_bytes(intact[:900])
    (images / "sub-2_bold.nii").unlink()
    cli(*words)
    for inputs in (tmp_path / "ts", tmp_path / "ts/*/func/*.tsv"):
        excluded = gather(options(inputs)).curves.excluded
        assert list(excluded) == ["1", "2"]
        assert "truncated" in excluded["1"]
        assert "is gone" in excluded["2"]
    (images / "sub-1_bold.nii").write_bytes(intact)
    cli(*words)
    assert list(gather(options(tmp_path / "ts")).curves.excluded) == ["2"]


def test_the_dry_run_reads_no_voxel_and_writes_nothing(tmp_path, images, options, monkeypatch):
    monkeypatch.setattr("fconn.extraction.extract.region_means", None)
    flags = [images, "--atlas", write_atlas(tmp_path), "--dummy-scans", 2]
    before = set(tmp_path.rglob("*"))
    text, is_well = dry_run(options(*flags))
    assert is_well
    for fact in ("6 scans of 6 subjects", "2 s, from the header", "12 of 72 volumes", "GB"):
        assert fact in text
    assert "6 subjects (all: 6), 10 time points and 4 regions" in text
    assert set(tmp_path.rglob("*")) == before
    put(images / "sub-1_bold.nii", label_image())
    put(images / "sub-2_bold.nii", pipelines.decoy(np.ones((1, 4))))
    text, is_well = dry_run(options(*flags, "--group-by", "dx"))
    assert not is_well
    for fact in ("4 scans", "--participants", "sub-1_bold.nii", "sub-2_bold.nii"):
        assert fact in text


def test_halfpipes_saved_curves_keep_the_place_of_its_dummy_volumes(tmp_path, rng, no_figures):
    for subject in range(4):
        name = f"in/sub-{subject}_task-go_feature-a_atlas-m_timeseries"
        put(tmp_path / f"{name}.tsv", rng.normal(size=(30, 4)))
        put(tmp_path / f"{name}.json", {"Setting": {}, "RepetitionTime": 2, "DummyScans": 3})
    options = {"layout": "regions-in-columns", "sparsity": 0.5, "sensitivity": False}
    fconn.run_study(tmp_path / "in", tmp_path / "out", **options)
    saved, loaded = fconn.load(tmp_path / "out/curves.npz"), fconn.load(tmp_path / "out").curves
    assert_array_equal(saved.observed[0], np.arange(33) >= 3)
    assert_array_equal(saved.values[:, 3:], loaded.values)
    assert (saved.times[0], loaded.times[0]) == (0, 6)


def test_a_changed_header_beside_its_image_is_read_again(tmp_path, rng, options):
    signals = 10 + rng.normal(size=(4, 12, 4))
    for index, own in enumerate(signals):
        put(tmp_path / f"in/sub-{index}_bold.img", nibabel.Nifti1Pair(paint(own), builders.AFFINE))
    flags = [tmp_path / "in", "--atlas", write_atlas(tmp_path), "--t-r", 2, "--scale", "none"]
    assert_allclose(gather(options(*flags)).curves.values, signals)
    flipped = nibabel.affines.from_matvec(np.diag([-2, 2, 2]), [14, 0, 0])
    put(tmp_path / "reoriented.img", nibabel.Nifti1Pair(paint(signals[0]), flipped))
    (tmp_path / "reoriented.hdr").replace(tmp_path / "in/sub-0_bold.hdr")
    assert_allclose(gather(options(*flags)).curves.values[0], signals[0, :, ::-1])


def test_kept_extractions_are_described_as_new_ones_are(tmp_path, rng, options):
    for subject in range(4):
        name = f"in/sub-{subject}_task-go_setting-a_bold"
        put(tmp_path / f"{name}.nii", bold(paint(rng.normal(size=(12, 4)))))
        put(tmp_path / f"{name}.json", {"Setting": {}, "DummyScans": 3})
    flags = [tmp_path / "in", "--atlas", write_atlas(tmp_path)]
    first, second = (gather(options(*flags)).reading for _ in range(2))
    assert first == second
    assert first["Censoring"].endswith("the dummy volumes that the pipeline removed")


def test_one_unknown_motion_does_not_hide_a_difference_between_groups(tmp_path, options):
    builders.write_study(tmp_path / "in")
    for index in range(2, 17):
        table = frame(np.full(24, 0.1 + index % 2 + index / 100), ["framewise_displacement"])
        put(tmp_path / f"in/sub-{index:02d}_desc-confounds_timeseries.tsv", table)
    with pytest.warns(FconnWarning, match="groups differ in head motion"):
        gather(options(tmp_path / "in", "--group-by", "dx"))


def test_a_list_of_repetition_times_counts_those_who_are_left_out(tmp_path, rng):
    folder, rates = write_tables(tmp_path / "in", rng.normal(size=(13, 20, 4))), [2] * 11 + [1.9]
    put(folder / "participants.tsv", pd.DataFrame({"id": range(2, 14), "dx": list("ab" * 6)}))
    cohort = gather(StudyOptions([str(folder)], tmp_path, t_r=[3, *rates], group_by="dx"))
    assert [own["t_r"] for own in cohort.acquisition.values()] == rates
    assert cohort.reading["Repetition time"] == (
        "2 s, from --t-r (11 scans); 1.9 s, from --t-r (1 scan); all resampled every 2 s"
    )


def test_an_atlas_names_and_orders_ready_curves(tmp_path, rng):
    values, atlas = rng.normal(size=(4, 20, 4)), write_atlas(tmp_path)

    def named(regions):
        study = StudyOptions([], tmp_path, atlas=atlas, scale="none", sparsity=0.5)
        return gather(study, fconn.Curves(values, regions=regions)).curves

    assert (named(()).regions, named(()).modules) == (tuple(builders.REGIONS), tuple("AABB"))
    assert_array_equal(named(builders.REGIONS[::-1]).values, values[:, :, ::-1])
    with pytest.raises(InputError, match="not those of atlas"):
        named(list("wxyz"))
