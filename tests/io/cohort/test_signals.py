import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import fconn
from fconn import FconnWarning, InputError, read_curves
from fconn.extraction.cleaning import Cleaning
from fconn.extraction.confounds import load_nuisance
from fconn.io.formats.tables import read_table, write_table
from fconn.io.formats.text import parse_numbers
from fconn.io.sources.subjects import subject_ids
from tests.builders import FORMS, LABELS, REGIONS, label_image, resave, write_atlas, write_tables

legacy_code_page = pytest.mark.filterwarnings("ignore:.*read as cp1252")


@pytest.fixture
def signals(rng):
    return rng.normal(size=(3, 12, 4)).round(5)


@pytest.fixture
def atlas(tmp_path):
    return fconn.load_atlas(write_atlas(tmp_path))


@legacy_code_page
@pytest.mark.parametrize("form", FORMS)
def test_every_kind_of_table_survives_resaving(tmp_path, signals, form):
    def saved(name, rows):
        (tmp_path / name).write_bytes(resave([list(map(str, row)) for row in rows], form))
        return tmp_path / name

    names = ["Précuneus", "b", "c", "d"]
    curves = read_curves(saved("s1.csv", [names, *signals[0]]))
    assert curves.regions == tuple(names)
    assert_array_equal(curves.values[0], signals[0])

    rows = [["id", "Âge", "dx"], ["01", 7.5, "a"], ["02", "n/a", "b"], ["03", 9.25, "é"]]
    people = fconn.read_participants(saved("people.csv", rows))
    assert_array_equal(people["Âge"], [7.5, np.nan, 9.25])
    assert people["dx"].to_dict() == {"01": "a", "02": "b", "03": "é"}

    confounds = saved("confounds.csv", [names, *signals[1]])
    assert_array_equal(load_nuisance(confounds, True, 12, Cleaning()).regressors, signals[1])

    rows = [["index", "name", "module"], *zip(LABELS, names, "AABB", strict=True)]
    atlas = fconn.load_atlas(label_image(), saved("labels.csv", rows))
    assert (atlas.regions, atlas.modules) == (tuple(names), tuple("AABB"))


def write_afni(path, values, codes):
    lines = ["File\tSub-brick\t" + "\t".join(f"Mean_{code}  " for code in codes), "# a note"]
    lines += [f"x.nii\t{t}[?]\t" + "\t".join(map(str, row)) for t, row in enumerate(values)]
    path.write_text("\n".join(lines))


WRITERS = {
    "afni.1D": lambda path, x: write_afni(path, x[:, ::-1], LABELS[::-1]),
    "names.tsv": lambda path, x: pd.DataFrame(x, columns=REGIONS).iloc[:, ::-1].to_csv(path),
    "numbered.tsv": lambda path, x: pd.DataFrame(x).to_csv(path, sep="\t", index=False),
    "commented.1D": lambda path, x: np.savetxt(path, x[:, ::-1], header="#40 #11 #10 #3"),
    "bare.csv": lambda path, x: np.savetxt(path, x, delimiter=","),
    "bare.txt": np.savetxt,
    "counter.txt": lambda path, x: np.savetxt(path, np.c_[1:13, x]),
    "rows.txt": lambda path, x: np.savetxt(path, x.T),
    "named_rows.csv": lambda path, x: pd.DataFrame(x.T, REGIONS).iloc[::-1].to_csv(path),
    "array.npy": np.save,
    "matlab.mat": lambda path, x: savemat(path, {"ts": x, "tr": 2}),
    "book.xlsx": lambda path, x: pd.DataFrame(x, columns=REGIONS).to_excel(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_joins_the_atlas(tmp_path, signals, atlas, name):
    WRITERS[name](tmp_path / name, signals[0])
    curves = read_curves(tmp_path / name, atlas, t_r=2)
    assert curves.regions == tuple(REGIONS)
    assert_allclose(curves.values[0], signals[0])
    assert_array_equal(curves.times, 2 * np.arange(12))


def test_aal_columns_join_by_code(tmp_path, rng):
    atlas, values = fconn.load_atlas("aal116"), rng.normal(size=(9, 116))
    order = rng.permutation(116)
    write_afni(tmp_path / "s.1D", values[:, order], np.array(atlas.codes)[order])
    assert_array_equal(read_curves(tmp_path / "s.1D", "aal116").values[0], values)
    cerebellum = read_curves(tmp_path / "s.1D", atlas.select("Cerebellum"))
    assert_array_equal(cerebellum.values[0], values[:, 90:])


def test_foreign_columns_are_never_joined_by_position(tmp_path, signals, atlas):
    with pytest.raises(InputError, match="not the names, codes or label values"):
        read_curves(write_tables(tmp_path / "t", signals, list("wxyz")), atlas)


def test_layout_from_the_constant_axis_or_else_asked_for(tmp_path, signals, atlas):
    np.save(tmp_path / "a1.npy", signals[0].T)
    np.save(tmp_path / "a2.npy", signals[1, :11].T)
    assert read_curves(tmp_path / "a?.npy", lengths="pad").values.shape == (2, 12, 4)
    np.save(tmp_path / "square.npy", signals[0, :4])
    for path, regions in (("a1.npy", None), ("square.npy", atlas)):
        with pytest.raises(InputError, match="--layout"):
            read_curves(tmp_path / path, regions)
    chosen = read_curves(tmp_path / "square.npy", atlas, layout="regions-in-rows")
    assert_array_equal(chosen.values[0], signals[0, :4].T)


def test_giga_connectome_sidecar_gives_the_rate(tmp_path, signals):
    name = "sub-{}_task-rest_seg-mine_desc-denoiseSimple_timeseries.tsv"
    write_tables(tmp_path, signals[:1], range(4), name)
    sidecar = tmp_path / "sub-1_task-rest_desc-denoiseSimple_timeseries.json"
    sidecar.write_text(json.dumps({"SamplingFrequency": 0.8}))
    assert read_curves(tmp_path).t_r == 1.25


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        (["d/0010001/sfn0010001_session_1_rest_1_aal.1D"], ["0010001"]),
        (["sub-01/func/sub-01_bold.nii", "sub-x/ts.csv"], ["01", "x"]),
        (["s01_run1_ts.csv", "s01_run2_ts.csv", "s02_run1_ts.csv"], ["s01", "s01", "s02"]),
        (
            ["h/100307/LR.csv", "h/100307/RL.csv", "h/2/LR.csv", "h/2/RL.csv"],
            ["100307"] * 2 + ["2"] * 2,
        ),
        (["Pitt_0050003_rois.1D", "NYU_0050952_rois.1D"], ["0050003", "0050952"]),
        (["ts_0050003.1D", "ts_0050952.1D"], ["0050003", "0050952"]),
        (["s1_pre.csv", "s1_post.csv", "s2_pre.csv"], ["s1", "s1", "s2"]),
        (["a1_01_ts.csv", "a1_02_ts.csv"], ["a1_01", "a1_02"]),
        (["patients/p1.csv", "controls/c1.csv"], ["p1", "c1"]),
    ],
)
def test_subject_ids(tmp_path, paths, expected):
    assert subject_ids([tmp_path / path for path in paths]) == expected


def test_runs_are_never_counted_as_subjects(tmp_path, signals):
    write_tables(tmp_path, signals, name="sub-{}_run-2_timeseries.tsv")
    write_tables(tmp_path, signals + 100, name="sub-{}_run-10_timeseries.tsv")
    with pytest.raises(InputError, match="(?s)several runs.*run: 10, 2.*--combine-runs"):
        read_curves(tmp_path)
    assert_array_equal(read_curves(tmp_path, filters={"run": "02"}).values, signals)
    demeaned = signals - signals.mean(axis=1, keepdims=True)
    joined = read_curves(tmp_path, combine_runs=True)
    assert_allclose(joined.values, np.tile(demeaned, (1, 2, 1)), atol=1e-12)


def test_all_bad_files_are_listed_or_left_out(tmp_path, signals):
    write_tables(tmp_path, np.tile(signals, (2, 1, 1)))
    stub, cut, wordy, empty = (tmp_path / f"sub-0{i}_timeseries.tsv" for i in range(1, 5))
    stub.write_text("\t".join(REGIONS) + "\n")
    cut.write_text(cut.read_text()[:-20])
    wordy.write_text(wordy.read_text().replace(str(signals[2, 4, 1]), "oops"))
    empty.write_bytes(b"")
    causes = "(?s)01.*no rows.*02.*line 13.*truncated.*03.*line 6, column Right A.*04.*--skip-bad"
    with pytest.raises(InputError, match=causes):
        read_curves(tmp_path)
    with pytest.warns(FconnWarning, match="Left out"):
        curves = read_curves(tmp_path, skip_bad=True)
    assert (curves.subjects, list(curves.excluded)) == (("05", "06"), ["01", "02", "03", "04"])


@pytest.mark.parametrize(("cell", "rows"), [("#DIV/0!", [2]), ("0.5 mm", range(12))])
def test_damaged_first_column_is_reported_not_skipped(tmp_path, signals, cell, rows):
    cells = signals[0].astype(object)
    cells[rows, 0] = cell
    with pytest.raises(InputError, match=f"column Left A: '{cell}' is not a number"):
        read_curves(write_tables(tmp_path, [cells]))


def test_index_keeps_dropped_first_volumes_in_place(tmp_path, signals):
    for name, first in (("s1.csv", 0), ("s2.csv", 2)):
        pd.DataFrame(signals[0], columns=REGIONS)[first:].to_csv(tmp_path / name)
    with pytest.warns(FconnWarning, match="skips rows"):
        values = read_curves(tmp_path).values
    assert_array_equal(values[1, 2:], signals[0, 2:])


def test_unequal_lengths_are_cropped_and_a_short_run_left_out(tmp_path, rng):
    scans = [rng.normal(size=(length, 4)) for length in (40, 38, 40, 12)]
    with pytest.warns(FconnWarning) as caught:
        curves = read_curves(write_tables(tmp_path, scans))
    assert "cropped to the first 38" in str(caught[0].message)
    assert "short run" in curves.excluded["04"]
    assert_array_equal(curves.values, [scan[:38] for scan in scans[:3]])


def test_unequal_rates_meet_at_true_times(tmp_path):
    def wave(times):
        return np.sin(times[:, None] / [5, 6, 7, 8]) + 2

    write_tables(tmp_path, [wave(np.arange(31) * 2.0), wave(np.arange(41) * 1.5)])
    for subject, t_r in (("01", 2), ("02", 1.5)):
        (tmp_path / f"sub-{subject}_timeseries.json").write_text(f'{{"RepetitionTime": {t_r}}}')
    with pytest.warns(FconnWarning, match="resampled every 2 s"):
        curves = read_curves(tmp_path)
    assert_allclose(curves.values[1], wave(curves.times), atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*count as censored")
@pytest.mark.parametrize("form", ["n/a", "zeros", "empty", "dropped", "interpolated", "index"])
def test_censored_volumes_keep_their_times(tmp_path, signals, form):
    censored = np.isin(range(12), [3, 4, 9])
    frame, path = pd.DataFrame(signals[0], columns=REGIONS), tmp_path / "sub-1_timeseries.tsv"
    if form in ("dropped", "interpolated"):
        flags = pd.DataFrame({"framewise_displacement": censored.astype(int)})
        flags.to_csv(tmp_path / "sub-1_outliers.tsv", index=False)
    if form in ("dropped", "index"):
        frame = frame[~censored]
    elif form != "interpolated":
        frame[censored] = 0 if form == "zeros" else np.nan
    frame.to_csv(path, sep="\t", index=form == "index", na_rep="" if form == "empty" else "n/a")
    assert_array_equal(read_curves(path).values[0], np.where(censored[:, None], np.nan, signals[0]))


def test_one_rule_for_missing_regions(tmp_path, rng):
    values = rng.normal(size=(12, 20, 4))
    values[:2, :, 0], values[2, :, 0] = np.nan, 7
    values[5, :, 3] = 0
    values[6, 2, 1] = np.nan
    with pytest.warns(FconnWarning, match="lack these regions.*Left A, Right B"):
        curves = read_curves(write_tables(tmp_path, values)).drop_missing()
    assert curves.excluded_regions == {"Left A": "flat, n/a or poorly covered in 3 of 12 subjects"}
    assert list(curves.excluded) == ["06"]
    assert np.argwhere(~curves.observed).tolist() == [[5, 2]]


def test_scaling(signals):
    signals[0, 3] = np.nan
    curves = fconn.Curves(signals * [[[1]], [[1000]], [[5]]] + 50)
    demeaned = signals - np.nanmean(signals, axis=1, keepdims=True)
    for how, axes in (("subject", (1, 2)), ("zscore", 1)):
        size = np.sqrt(np.nanmean(demeaned**2, axis=axes, keepdims=True))
        assert_allclose(curves.scale(how).values, demeaned / size)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [(["1,5", "1,234"], [1.5, 1.234]), (["1.234,5", "2"], [1234.5, 2]), (["1,234.5"], [1234.5])],
)
def test_decimal_marks(cells, expected):
    assert_array_equal(parse_numbers(cells), expected)


@pytest.mark.parametrize("cells", [["1,234"], ["1,5", "2.5"], ["1.2.3"], ["inf"], ["1_0"]])
def test_doubtful_numbers_are_refused(cells):
    with pytest.raises(InputError):
        parse_numbers(cells)


@given(st.text("ab1 =+-@#'\",;<é", min_size=1, max_size=6).filter(lambda s: s == s.rstrip()))
def test_names_stay_text_and_read_back(tmp_path_factory, name):
    path = tmp_path_factory.mktemp("names") / "table.tsv"
    write_table(path, pd.DataFrame([[0.5, 1.5]] * 2, columns=[name, "other"]))
    assert path.read_text().lstrip('"')[0] not in "=+-@"
    assert read_table(path).header == [name, "other"]


@pytest.mark.parametrize("pattern", ["absent", "(x)?scan", "()scan"])
def test_an_id_pattern_that_finds_nothing_is_refused(pattern):
    with pytest.raises(InputError, match="does not match the ID pattern"):
        subject_ids([Path("scan.tsv")], pattern)
