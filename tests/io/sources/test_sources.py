"""Every source answers the same questions, for tables and images alike."""

import bz2
import gzip

import h5py
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import uniform_filter1d

import fconn
from fconn import FconnWarning, InputError, extract_curves, read_curves
from fconn.extraction.cleaning import Cleaning
from fconn.extraction.confounds import load_nuisance
from fconn.extraction.extract import Extraction
from fconn.extraction.settings import ExtractionSettings
from fconn.io.cohort.runs import Problems
from fconn.io.sources.discovery import find_scans
from fconn.io.sources.registry import SOURCES
from fconn.io.sources.scan import ReadRequest
from fconn.io.sources.subjects import match_ids
from tests import pipelines
from tests.builders import AFFINE, LABELS, REGIONS, bold, label_image, paint, write_atlas
from tests.pipelines import EVENTS, N_VOLUMES, cells, frame, put


@pytest.fixture(scope="module")
def atlas_path(tmp_path_factory):
    return write_atlas(tmp_path_factory.mktemp("atlas"))


@pytest.fixture(scope="module")
def atlas(atlas_path):
    return fconn.load_atlas(atlas_path)


@pytest.fixture
def cohort(rng):
    return 10 + rng.normal(size=(2, N_VOLUMES, 4))


def runs_in(folder, atlas, **options):
    request, problems = ReadRequest(atlas), Problems(skip_bad=False)
    settings, found = (
        ExtractionSettings(atlas, request=request, **options),
        find_scans(folder, request),
    )
    return Extraction(found.scans, found.near, settings, problems, 1).load()


def assert_as_expected(runs, expected, cohort):
    cohort = np.where(np.isin(range(N_VOLUMES), expected.censored)[:, None], np.nan, cohort)
    assert tuple(run.scan.subject for run in runs) == expected.subjects
    assert_allclose([run.values for run in runs], cohort, atol=1e-3)
    for run in runs:
        assert (run.regions, run.t_r) == (tuple(REGIONS), expected.t_r)
        assert (run.facts["Source"], "Mask" in run.facts) == (expected.source, expected.has_mask)
        assert_allclose(run.motion, expected.motion)
        assert [path and path.read_text() for path in run.events] == [
            EVENTS if expected.has_events else None
        ]
        assert not run.timing.lost


@pytest.mark.parametrize("write", pipelines.LAYOUTS)
def test_contract(tmp_path, atlas, cohort, write):
    folder = tmp_path / "derivatives" / "output"
    expected = write(folder, cohort)
    assert_as_expected(runs_in(folder, atlas, **expected.options), expected, cohort)


def test_contract_of_extracted_tables(cli, tmp_path, atlas, atlas_path, cohort):
    expected = pipelines.xcpd_images(tmp_path / "study/derivatives/xcpd", cohort)
    cli("extract", tmp_path / "study", "-o", tmp_path / "out", "--atlas", atlas_path)
    expected.source = "fconn extract"
    assert_as_expected(runs_in(tmp_path / "out", atlas), expected, cohort)


def test_the_contract_covers_every_source(tmp_path, cohort):
    names = {write(tmp_path / write.__name__ / "a/b", cohort).source for write in pipelines.LAYOUTS}
    assert set(SOURCES) - names == {"fconn extract", "FSL", "DCAN"}  # Their files are plain ones.


def test_xcpd_runs_are_not_counted_twice(tmp_path, cohort):
    for run, signals in (("_run-1", cohort[0]), ("_run-2", cohort[1]), ("", np.vstack(cohort))):
        put(tmp_path / f"sub-1_task-rest{run}_stat-mean_timeseries.tsv", frame(signals))
    curves = read_curves(tmp_path, combine_runs=True, t_r=2)
    assert (len(curves.times), curves.run_starts) == (2 * N_VOLUMES, ((0, 2 * N_VOLUMES),))
    with pytest.raises(InputError, match="count those twice"):
        read_curves(tmp_path / "*.tsv", combine_runs=True)


def test_a_resting_scan_keeps_the_length_that_xcpd_gave_it(tmp_path, cohort):
    put(tmp_path / "sub-1_task-rest_stat-mean_timeseries.tsv", frame(cohort[0]))
    put(
        tmp_path / "sub-1_task-rest_desc-linc_qc.tsv",
        frame([[0.1, 3]], ["mean_fd", "num_dummy_volumes"]),
    )
    assert_array_equal(read_curves(tmp_path).values[0], cohort[0])


def test_a_clock_in_doubt_is_told(tmp_path, cohort):
    pipelines.xcpd(tmp_path / "a/derivatives/x", cohort)
    next(tmp_path.rglob("*linc_qc.tsv")).unlink()
    with pytest.warns(FconnWarning) as caught:
        read_curves(tmp_path / "a/derivatives/x")
    assert any("Events may not line up" in str(warning.message) for warning in caught)
    pipelines.giga(tmp_path / "g", cohort, scrubbed=2)
    with pytest.warns(FconnWarning, match="scrubbed volumes out.*wrong times"):
        read_curves(tmp_path / "g")


def test_events_follow_the_inheritance_rule(tmp_path, atlas, cohort):
    raw, folder = tmp_path, tmp_path / "derivatives/tables"
    for run in (1, 2, 3):
        name = f"sub-a/ses-1/func/sub-a_ses-1_task-x_run-{run}_timeseries.tsv"
        put(folder / name, frame(cohort[0]))
    tables = [
        put(raw / "task-x_events.tsv", EVENTS),
        put(raw / "sub-a/ses-1/func/sub-a_ses-1_task-x_run-02_events.tsv", EVENTS),
        put(folder / "sub-a/ses-1/func/sub-a_ses-1_task-x_run-3_events.tsv", EVENTS),
    ]
    for other in ("task-y", "sub-b_task-x", "task-x_acq-fast"):
        put(raw / f"{other}_events.tsv", EVENTS)
    for inputs in (folder, folder / "**/*.tsv"):
        assert [run.events[0] for run in runs_in(inputs, atlas)] == tables
    with pytest.raises(InputError, match="table of events"):
        read_curves(put(tmp_path / "s1.tsv", EVENTS))


def test_confounds_are_never_another_scans(tmp_path, rng, atlas, cohort):
    pipelines.fmriprep(tmp_path / "a/b/c", cohort)
    for path in tmp_path.rglob("sub-02*space*"):
        path.rename(path.with_name(path.name.replace("task-x", "task-x_acq-mb")))
    with pytest.raises(InputError, match="(?s)1 of the files.*sub-02.*no confounds table"):
        extract_curves(tmp_path, atlas, fd_threshold=0.5)
    tables = sorted(tmp_path.rglob("*confounds*"))
    with pytest.raises(InputError, match="of sub-02, and would be used for.*sub-01"):
        extract_curves(tmp_path, atlas, confounds=tables[::-1])
    for run in (1, 2):
        put(tmp_path / f"t/s1_run{run}.csv", frame(cohort[run - 1]))
        put(tmp_path / f"n/s1_run{run}_{run}.npy", rng.normal(size=(N_VOLUMES, 2)))
    options = {"combine_runs": True, "id_pattern": r"(s1)_run"}
    with pytest.raises(InputError, match="its own confounds"):
        extract_curves(tmp_path / "t", confounds=tmp_path / "n/{subject}_run1_1.npy", **options)
    curves = extract_curves(
        tmp_path / "t", confounds=tmp_path / "n/{subject}_run{run}_{run}.npy", **options
    )
    second = np.load(tmp_path / "n/s1_run2_2.npy")
    assert_allclose(second.T @ curves.values[0, N_VOLUMES:], 0, atol=1e-9)


def test_all_twelve_of_hcps_motion_columns_are_confounds(tmp_path, rng):
    numbers = rng.normal(size=(30, 12))
    path = put(tmp_path / "Movement_Regressors.txt", numbers)
    regressors = load_nuisance(path, True, 30, Cleaning()).regressors
    assert_allclose(regressors, numbers * np.tile(np.repeat([1, np.pi / 180], 3), 2))


def test_whoever_lacks_the_chosen_variant_is_on_record(tmp_path, atlas, cohort):
    pipelines.spm(tmp_path, cohort)
    next(tmp_path.rglob("s6wrsub-02*")).unlink()
    with pytest.warns(FconnWarning, match="02: has .* but no scan like s6wrsub-01"):
        assert extract_curves(tmp_path, atlas).subjects == ("01",)
    with pytest.warns(FconnWarning, match=r"differ in prefix \(s6wr, wr\)"):
        extract_curves(tmp_path / "sub-*", atlas)
    unsmoothed = extract_curves(tmp_path, atlas, filters={"prefix": "wr"})
    assert_allclose(unsmoothed.values, cohort[:, ::-1] + 1)


def test_a_series_must_be_whole_and_on_one_grid(tmp_path, atlas, cohort):
    pipelines.spm_series(tmp_path, cohort)
    (tmp_path / "Ann/wf7-9.nii").unlink()
    put(tmp_path / "Bo/wf7-9.nii", nibabel.Nifti1Image(np.ones((8, 6, 6)), AFFINE * [1.1, 1, 1, 1]))
    with pytest.raises(InputError, match="(?s)wf7-10.nii follows wf7-8.nii.*not on the grid"):
        extract_curves(tmp_path / "*/wf*.nii", atlas, t_r=2)


def test_dpabis_key_shows_which_region_is_lacking(tmp_path, atlas, cohort):
    put(tmp_path / "ROISignals_a.txt", cohort[0][:, [0, 2, 3]])
    key = {"Order": [1, 2, 3], "Label in Mask": [3, 11, 40], "ROI Definition": "mine.nii"}
    put(tmp_path / "ROI_OrderKey_a.tsv", frame(key, list(key)))
    with pytest.warns(FconnWarning, match="lack these regions.*Right A"):
        assert_array_equal(read_curves(tmp_path, atlas).values[0], cohort[0] * [1, np.nan, 1, 1])


def test_conn_sets_and_sessions(tmp_path, cohort):
    variables = pipelines.conn_variables(cohort[0])
    variables["names"] += ["networks.A", "networks.B"]
    variables["data"] += [cohort[1, :, :1], cohort[1, :, 1:2]]
    variables["data_sessions"][10:] = 2
    path = pipelines.write_mat73(tmp_path / "ROI_Subject001_Condition000.mat", variables)
    with pytest.raises(InputError, match=r'several sets.*--columns "atlas\.\*"'):
        read_curves(path)
    curves = read_curves(path, t_r=2, columns="networks.*")
    assert (curves.regions, curves.run_starts) == (("networks.A", "networks.B"), ((0, 20),))
    assert_array_equal(curves.values[0], cohort[1, :, :2])


def write_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


IDS = ["a7", "b8", "c9"]
STACKS = {
    "all.npy": (np.save, ("1", "2", "3")),
    "all.npz": (lambda path, x: np.savez(path, ts=x, subjects=IDS, tr=2), IDS),
    "keys.npz": (
        lambda path, x: np.savez(path, **{f"sub-{i}": v for i, v in zip(IDS, x, strict=True)}),
        IDS,
    ),
    "all.mat": (lambda path, x: put(path, {"study": {"ts": x, "ids": cells(IDS)}}), IDS),
    "cells.mat": (lambda path, x: put(path, {"ts": cells(list(x))}), ("1", "2", "3")),
    "new.mat": (lambda path, x: pipelines.write_mat73(path, {"ts": x, "subjects": IDS}), IDS),
    "newcells.mat": (lambda path, x: pipelines.write_mat73(path, {"ts": list(x)}), ("1", "2", "3")),
    "all.h5": (lambda path, x: write_hdf5(path, {"a/ts": x, "a/subject_id": IDS}), IDS),
}


@pytest.mark.parametrize("name", STACKS)
def test_a_whole_cohort_in_one_file(tmp_path, rng, name):
    (write, subjects), values = STACKS[name], rng.normal(size=(3, 30, 4))
    write(tmp_path / name, values)
    curves = read_curves(tmp_path)
    assert curves.subjects == tuple(subjects)
    assert_array_equal(curves.values, values)


@pytest.mark.parametrize("order", [(1, 2, 0), (0, 2, 1), (1, 0, 2), (2, 0, 1), (2, 1, 0)])
def test_other_orders_of_axes_are_asked_for(tmp_path, rng, order):
    values = rng.normal(size=(21, 40, 22)) + rng.normal(size=(21, 40, 1))
    values = uniform_filter1d(values, 3, axis=1)
    path = put(tmp_path / "all.npy", values.transpose(order))
    with pytest.raises(InputError, match="does not look like subjects,time,regions.*--layout"):
        read_curves(path)
    layout = ",".join(np.array(["subjects", "time", "regions"])[list(order)])
    assert_array_equal(read_curves(path, layout=layout).values, values)


def test_one_persons_runs_are_no_cohort(tmp_path, cohort):
    with pytest.raises(InputError, match="seems to be one subject's"):
        read_curves(put(tmp_path / "sub-01.npy", cohort))


def test_saved_curves_are_not_read_without_their_names(tmp_path, cohort):
    fconn.save(fconn.Curves(cohort, t_r=2), tmp_path / "curves.npz")
    with pytest.raises(InputError, match="fconn.load"):
        read_curves(tmp_path / "curves.npz")


@pytest.mark.parametrize("ending", [".NII.GZ", ".nii.bz2", ".mgz", ".img", ".HEAD"])
def test_image_formats(tmp_path, atlas, cohort, ending):
    data, path = paint(cohort[0]), tmp_path / f"s{ending}"
    if ending == ".mgz":
        image = nibabel.MGHImage(data.astype(np.float32), AFFINE)
        image.header["tr"] = 2000
        put(path, image)
    elif ending == ".img":
        put(path, nibabel.Nifti1Pair.from_image(bold(data)))
    elif ending == ".HEAD":
        brik = pipelines.write_brik(path, data, 2, 77002).with_suffix(".BRIK")
        brik.with_suffix(".BRIK.gz").write_bytes(gzip.compress(brik.read_bytes()))
        brik.unlink()
    else:
        path.write_bytes((bz2 if "bz2" in ending else gzip).compress(bold(data).to_bytes()))
    for inputs in (tmp_path, tmp_path / "s.*"):
        curves = extract_curves(inputs, atlas)
        assert curves.t_r == 2
        assert_allclose(curves.values[0], cohort[0], atol=1e-3)


def test_no_intact_file_is_called_damaged(tmp_path, atlas, cohort):
    surface = nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(np.ones(5, np.float32))])
    put(tmp_path / "a.func.gii", surface)
    (tmp_path / "b.nii").write_bytes(gzip.compress(bold(paint(cohort[0])).to_bytes()))
    (tmp_path / "c.nii.gz").symlink_to(tmp_path / ".git/annex/objects/c")
    put(tmp_path / "d.mat", {"fc": "none"})
    np.savetxt(tmp_path / "e.mat", cohort[0])
    np.save(tmp_path / "f.npy", cells([cohort[0], cohort[1, 1:]]))
    put(tmp_path / "g.nii.gz", "version https://git-lfs.github.com/spec/v1\n")
    with pytest.raises(InputError, match="7 of the files") as caught:
        extract_curves(tmp_path / "?.*", atlas)
    lines = sorted(str(caught.value).replace(str(tmp_path), "").splitlines()[1:8])
    causes = [
        "time points",
        "in .nii.gz",
        "is absent",
        "no numeric",
        "name it .txt",
        "pickled",
        "lfs",
    ]
    for line, cause in zip(lines, causes, strict=True):
        assert cause in line
        assert "damaged" not in line
        assert "truncated" not in line


def test_globs_and_links(tmp_path, cohort):
    folder = tmp_path / "study [v2]"
    put(folder / "sub-1_task-emotion.csv", frame(cohort[0]))
    put(folder / "sub-2_task-emotion.csv", frame(cohort[1]))
    put(folder / "participants.csv", "id,age\n1,20\n")
    (folder / "again").symlink_to(folder)
    for inputs in (folder, folder / "*.csv", folder / "sub-[12]*", tmp_path / "s* [v2]/*.csv"):
        assert_array_equal(read_curves(inputs).values, cohort)


def test_an_atlas_gets_the_images_of_its_own_space(tmp_path, cohort):
    path = put(tmp_path / "tpl-MNI152NLin2009cAsym_res-02_atlas-Mine_dseg.nii.gz", label_image())
    spaces = {"MNI152NLin2009cAsym": cohort[0], "MNI152NLin6Asym": cohort[1], "T1w": cohort[1]}
    for space, signals in spaces.items():
        put(tmp_path / f"in/sub-1_space-{space}_desc-preproc_bold.nii", bold(paint(signals)))
    assert_allclose(extract_curves(tmp_path / "in", path).values[0], cohort[0])
    with pytest.warns(FconnWarning, match="in space MNI152NLin6Asym, and atlas Mine in"):
        extract_curves(tmp_path / "in/*6Asym*", path)
    with pytest.raises(InputError, match="native space"):
        extract_curves(tmp_path / "in/*T1w*", path)


@pytest.mark.parametrize(
    ("name", "code", "doubt"),
    [
        ("space-UNCInfant", 4, "UNCInfant is not the adult"),
        ("space-dhcpVol", 2, "dhcpVol"),
        ("x", 3, "Talairach"),
    ],
)
def test_other_templates_draw_a_warning(tmp_path, cohort, name, code, doubt):
    built_in = fconn.Atlas("mni", tuple(REGIONS), tuple(LABELS), _images={"MNI": label_image()})
    image = bold(paint(cohort[0]))
    image.set_sform(AFFINE, code)
    with pytest.warns(FconnWarning, match=doubt):
        extract_curves(put(tmp_path / f"sub-1_{name}_bold.nii", image), built_in)


def test_volume_timing(tmp_path, cohort):
    path = put(tmp_path / "s.csv", frame(cohort[0]))
    put(tmp_path / "s.json", {"VolumeTiming": list(range(0, 3 * N_VOLUMES, 3))})
    assert read_curves(path).t_r == 3
    put(tmp_path / "s.json", {"VolumeTiming": [t + t // 4 * 6 for t in range(N_VOLUMES)]})
    with pytest.raises(InputError, match="VolumeTiming puts volumes 1 to 7 s apart"):
        read_curves(path)
    with pytest.warns(FconnWarning, match="taken to be evenly spaced"):
        read_curves(path, t_r=2)


def test_a_pass_band_too_narrow_for_the_scan(rng, atlas):
    with pytest.warns(FconnWarning, match="about 2 independent values of a 120 s scan"):
        extract_curves(bold(paint(rng.normal(size=(60, 4)))), atlas, low_pass=0.008)


@pytest.mark.parametrize(
    ("subjects", "ids", "rows"),
    [
        (["ts_A01", "ts_A02"], ["A02", "A01"], [1, 0]),
        (["swrs01", "swrs02"], ["s02", "s01"], [1, 0]),
        (["0050003", "0050952"], ["NYU_0050952", "Pitt_0050003"], [1, 0]),
        (["patient1", "patient2"], ["1", "2"], []),
    ],
)
def test_ids_match_without_what_all_names_share(subjects, ids, rows):
    assert list(match_ids(subjects, ids, "table").values()) == rows
