"""Tables that could be read in two ways are read in the right one, or refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fconn
from fconn import FconnWarning, InputError, read_curves
from tests.builders import LABELS, REGIONS
from tests.pipelines import frame, put, write_mat73

IN_COLUMNS = {"layout": "regions-in-columns"}


@pytest.fixture
def signals(rng):
    return rng.normal(size=(30, 4)).round(4)


def atlas_of(folder, names, labels=None):
    table = pd.DataFrame({"index": labels or range(1, len(names) + 1), "name": names})
    return fconn.load_atlas(put(folder / "atlas" / "atlas.tsv", table))


def write_shapes(folder, rng, shapes):
    for index, shape in enumerate(shapes):
        put(folder / f"s{index}.npy", rng.normal(size=shape))
    return folder


@pytest.mark.parametrize(
    ("usual", "odd"),
    [((40, 8), (40, 7)), ((8, 40), (7, 40)), ((30, 50), (30, 49)), ((40, 8), (40, 3))],
)
def test_a_lost_region_never_transposes_a_cohort(tmp_path, rng, usual, odd):
    write_shapes(tmp_path, rng, [usual, usual, odd, usual])
    with pytest.raises(InputError, match="lost either regions or volumes.*--layout"):
        read_curves(tmp_path)
    layout = "regions-in-columns" if usual[0] == odd[0] else "regions-in-rows"
    with pytest.raises(InputError, match="(?s)1 of the files.*s2.npy.*where most files have"):
        read_curves(tmp_path, layout=layout)


@pytest.mark.parametrize(
    "shapes", [[(40, 25), (40, 25), (39, 25)], [(30, 50), (40, 50)], [(50, 30), (50, 40)]]
)
def test_unequal_lengths_still_show_the_time_axis(tmp_path, rng, shapes):
    curves = read_curves(write_shapes(tmp_path, rng, shapes), lengths="pad")
    assert len(curves.times) == 40


@pytest.mark.parametrize("name", ["rows.txt", "rows.npy", "columns.txt", "columns.npy"])
def test_label_values_are_never_a_volume(tmp_path, signals, name):
    labelled = np.vstack([LABELS, signals])[:, ::-1]
    path = put(tmp_path / name, labelled.T if "rows" in name else labelled)
    assert_array_equal(read_curves(path, atlas_of(tmp_path, REGIONS, LABELS)).values[0], signals)


@pytest.mark.parametrize("form", [np.asarray, np.arctanh, np.triu, lambda r: 3 * r - np.eye(4)])
@pytest.mark.filterwarnings("ignore:divide by zero")
def test_connectivity_is_not_a_time_series(tmp_path, signals, form):
    with pytest.raises(InputError, match="correlations or covariances"):
        read_curves(put(tmp_path / "s.npy", form(np.corrcoef(signals.T))), **IN_COLUMNS)


def test_labelled_or_stacked_connectivity_is_refused_too(tmp_path, signals):
    matrix = np.corrcoef(signals.T)
    for content in (np.c_[LABELS, matrix], np.stack([matrix] * 3), np.dstack([matrix] * 3)):
        with pytest.raises(InputError, match="correlations or covariances"):
            read_curves(put(tmp_path / "all.npy", content), layout="regions-in-rows")


@pytest.mark.parametrize(
    "column",
    [10 + 0.72 * np.arange(30), np.arange(30) // 10, np.arange(30) // 5 % 2, np.r_[0:9, 12:33]],
)
@pytest.mark.parametrize("place", [0, 4])
def test_a_clock_or_a_code_is_not_a_region(tmp_path, signals, column, place):
    path = put(tmp_path / "s.txt", np.insert(signals, place, column, axis=1))
    with pytest.raises(InputError, match=f"region number {place + 1} .* a clock, a counter"):
        read_curves(path, **IN_COLUMNS)
    assert_array_equal(read_curves(path, columns="1-4" if place else "2-5").values[0], signals)


def test_named_columns_that_are_not_regions(tmp_path, rng, signals):
    table = frame(signals).assign(time=0.8 * np.arange(30))
    assert read_curves(put(tmp_path / "s.csv", table), t_r=0.8).regions == tuple(REGIONS)
    with pytest.warns(FconnWarning, match="goes up by 0.8, but the repetition time"):
        read_curves(tmp_path / "s.csv", t_r=2)
    with pytest.raises(InputError, match="framewise_displacement are confounds"):
        read_curves(put(tmp_path / "s.csv", table.assign(framewise_displacement=rng.random(30))))
    with pytest.raises(InputError, match="several scans, one below another"):
        read_curves(put(tmp_path / "s.csv", table.assign(subject=np.repeat(["a", "b"], 15))))
    with pytest.warns(FconnWarning, match="copies of each other: Left B and twin"):
        read_curves(put(tmp_path / "s.csv", table.assign(twin=signals[:, 2])))


@pytest.mark.parametrize("prefix", ["V", "", "ROI_"])
def test_counted_columns_cannot_say_which_region_is_lost(tmp_path, rng, prefix):
    atlas, values = atlas_of(tmp_path, list("ABCDEFGHIJKL")), rng.normal(size=(30, 11))
    with pytest.raises(InputError, match="only count to 11"):
        read_curves(
            put(tmp_path / "s.csv", frame(values, [f"{prefix}{i}" for i in range(1, 12)])), atlas
        )
    with pytest.warns(FconnWarning, match="lack these regions.*L"):
        read_curves(
            put(tmp_path / "s.csv", frame(values, [f"Mean_{i}" for i in range(1, 12)])), atlas
        )


def test_renumbered_parcels_are_in_doubt(tmp_path, signals):
    atlas = atlas_of(tmp_path, ["Vis_1", "Orb_1", "Lat_1", "Lat_2"])
    with pytest.raises(InputError, match="numbered differently"):
        read_curves(
            put(tmp_path / "s.csv", frame(signals, ["Vis_1", "Lat_1", "Lat_2", "Lat_3"])), atlas
        )


def test_a_column_for_every_label_value(tmp_path, signals):
    spread = np.zeros((30, 40))
    spread[:, np.subtract(LABELS, 1)] = signals
    atlas = atlas_of(tmp_path, REGIONS, LABELS)
    assert_array_equal(read_curves(put(tmp_path / "s.txt", spread), atlas).values[0], signals)
    spread[:, 5] = signals[:, 0]
    with pytest.raises(InputError, match="40 columns, but atlas atlas has 4 regions"):
        read_curves(put(tmp_path / "s.txt", spread), atlas)


@pytest.mark.parametrize("write", [put, write_mat73])
def test_the_variable_is_named_where_two_fit(tmp_path, signals, write):
    path = write(tmp_path / "s.mat", {"ts": signals, "fc": np.corrcoef(signals.T), "tr": 2.0})
    assert_array_equal(read_curves(path, **IN_COLUMNS).values[0], signals)
    write(path, {"raw": signals + 1, "clean": signals})
    with pytest.raises(InputError, match="several variables.*--variable"):
        read_curves(path, **IN_COLUMNS)
    assert_array_equal(read_curves(path, variable="clean", **IN_COLUMNS).values[0], signals)
    with pytest.raises(InputError, match="no numeric matrix named 'ts'; found.*clean"):
        read_curves(path, variable="ts")


def test_the_sheet_is_named_where_two_fit(tmp_path, signals):
    with pd.ExcelWriter(tmp_path / "s.xlsx") as book:
        frame(signals + 1).to_excel(book, sheet_name="raw", index=False)
        frame(signals).to_excel(book, sheet_name="clean", index=False)
    with pytest.raises(InputError, match="'raw', 'clean'.*sheet"):
        read_curves(tmp_path / "s.xlsx")
    assert_array_equal(read_curves(tmp_path / "s.xlsx", sheet="clean").values[0], signals)


@pytest.mark.parametrize("columns", ["Left*", ["Left A", "Left B"], "1,3", ["1", "3-3"], [0, -2]])
def test_columns_are_chosen_by_name_or_position(tmp_path, signals, columns):
    curves = read_curves(put(tmp_path / "s.csv", frame(signals)), columns=columns)
    assert curves.regions == ("Left A", "Left B")
    assert_array_equal(curves.values[0], signals[:, [0, 2]])


def test_columns_that_are_absent_or_ambiguous(tmp_path, signals):
    path = put(tmp_path / "s.csv", frame(signals, LABELS))
    for columns, cause in (("2-9", "no column '2-9'"), (["3", "10"], "name or its position")):
        with pytest.raises(InputError, match=cause):
            read_curves(path, columns=columns)
    assert read_curves(path, columns=["[3]", "10"]).regions == ("3", "10")


def test_a_units_row_is_no_volume(tmp_path, signals):
    lines = frame(signals).to_csv(index=False).splitlines()
    path = put(tmp_path / "s.csv", "\n".join([lines[0], "a.u.,a.u.,a.u.,a.u.", *lines[1:]]))
    assert_array_equal(read_curves(path).values[0], signals)


@pytest.mark.parametrize("name", ["s.npy", "s.csv"])
def test_too_many_volumes(tmp_path, name):
    content = np.full((100_001, 2), 0.5) if name == "s.npy" else "a,b\n" + "0.5,1\n" * 100_001
    with pytest.raises(InputError, match="100,000"):
        read_curves(put(tmp_path / name, content), **IN_COLUMNS)


def wave(t_r, n_volumes):
    return np.sin(t_r * np.arange(n_volumes)[:, None] / [5, 6, 7, 8]) + 2


@pytest.mark.parametrize(
    "t_r", [[2, 1.5], np.array([2, 1.5]), {"sub-2": 1.5, 1: 2}, pd.Series({"01": 2, "02": 1.5})]
)
def test_a_repetition_time_per_subject(tmp_path, t_r):
    put(tmp_path / "sub-01.csv", frame(wave(2, 31)))
    put(tmp_path / "sub-02.csv", frame(wave(1.5, 41)))
    with pytest.warns(FconnWarning, match="resampled every 2 s"):
        assert_allclose(read_curves(tmp_path, t_r=t_r).values, [wave(2, 31)] * 2, atol=1e-3)


@pytest.mark.parametrize(
    ("t_r", "cause"),
    [
        ([2, 2], "2 entries"),
        ({"9": 2}, "no entry"),
        ([2000], "not plausible"),
        ("TR", "not a number"),
    ],
)
def test_repetition_times_that_do_not_fit(tmp_path, signals, t_r, cause):
    with pytest.raises(InputError, match=cause):
        read_curves(put(tmp_path / "sub-1.csv", frame(signals)), t_r=t_r)


def test_sites_are_joined_by_region_and_true_time():
    slow = fconn.Curves(
        [wave(2, 31)], subjects=["a"], regions=REGIONS, t_r=2, excluded={"z": "why"}
    )
    late = 1.5 * np.arange(2, 61)
    fast = fconn.Curves([wave(1.5, 61)[2:, ::-1]], late, ["b"], REGIONS[::-1], t_r=1.5)
    with pytest.warns(FconnWarning, match="resampled|cropped to the first 31"):
        joined = fconn.join_curves([slow, fast])
    assert (joined.subjects, joined.t_r, joined.excluded) == (("a", "b"), 2, {"z": "why"})
    assert np.flatnonzero(~joined.observed[1]).tolist() == [0, 1]
    assert_allclose(joined.values[:, 2:], [wave(2, 31)[2:]] * 2, atol=1e-3)
    with pytest.warns(FconnWarning, match="resampled"):
        assert len(fconn.join_curves([slow, fast], lengths="pad").times) == 46
    with pytest.raises(InputError, match="a are in more than one cohort"):
        fconn.join_curves([slow, slow])
    with pytest.raises(InputError, match="known repetition time"):
        fconn.join_curves([slow, fconn.Curves([wave(2, 9)], regions=REGIONS)])
