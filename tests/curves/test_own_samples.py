"""Scans of mixed repetition times keep their own samples, and never out of date."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

import fconn
from fconn.curves.gaps import from_time_zero, with_whole_volumes, without_empty_ends

pytestmark = pytest.mark.filterwarnings("ignore:Repetition times", "ignore:.*differ in length")
RATES = {"a": 1.0, "b": 2.0, "c": 0.8, "d": 1.0}


@pytest.fixture
def scans():
    rng = np.random.default_rng(0)
    lengths = {"a": 80, "b": 40, "c": 110, "d": 90}
    scans = {name: 100 + rng.normal(size=(length, 4)) for name, length in lengths.items()}
    scans["a"][11] = np.nan
    for name, values in scans.items():
        values[: int(2 / RATES[name])] = np.nan
    return scans


def read(scans, folder, **options):
    for name, values in scans.items():
        np.save(folder / f"sub-{name}.npy", values)
    return fconn.read_curves(folder, t_r=RATES, layout="regions-in-columns", **options)


@pytest.fixture
def mixed(scans, tmp_path):
    return read(scans, tmp_path, lengths="pad")


def assert_holds(curves, scans):
    """Every observed volume of each scan is there, at its true time, and nothing else."""
    groups = curves.by_rate()
    assert sorted(np.concatenate([rows for rows, _ in groups])) == list(range(len(scans)))
    for rows, part in groups:
        assert part.subjects == tuple(curves.subjects[row] for row in rows)
        for name, values, seen in zip(part.subjects, part.values, part.observed, strict=True):
            volumes = np.flatnonzero(~np.isnan(scans[name]).all(axis=1))
            assert part.t_r == RATES[name]
            assert_allclose(part.times[seen], volumes * RATES[name])
            assert_allclose(values[seen], scans[name][volumes], atol=2e-5)


def test_each_rate_has_its_scans_own_samples(mixed, scans):
    assert [rows.tolist() for rows, _ in mixed.by_rate()] == [[2], [0, 3], [1]]
    assert_holds(mixed, scans)
    assert_holds(trimmed := without_empty_ends(mixed), scans)
    assert_holds(restored := from_time_zero(trimmed), scans)
    assert (trimmed.times[0], len(restored.times)) == (2, len(mixed.times))
    assert_array_equal(restored.values, mixed.values)
    assert [own and own.values.dtype for own in mixed.own_samples[:2]] == [np.float32, None]


@pytest.mark.parametrize("length", [60, 600])
def test_the_copy_is_a_cubic_spline_that_leaves_flat_regions_flat(rng, length):
    values = np.c_[rng.normal(size=(length, 2)), np.full(length, 0.1)]
    fast = fconn.Curves([values], subjects=["a"], t_r=0.8)
    with pytest.warns(fconn.FconnWarning, match="lack these regions"):
        joined = fconn.join_curves([fast, fconn.Curves([values], subjects=["b"], t_r=3)])
    assert_allclose(joined.values[0], CubicSpline(fast.times, values)(joined.times), atol=1e-12)


def test_one_rate_gives_the_curves_themselves(mixed):
    slow = mixed["b"]
    assert slow.by_rate()[0][1] is slow


def test_cropping_keeps_the_same_duration(scans, tmp_path):
    cropped = {name: values[: round(80 / RATES[name])] for name, values in scans.items()}
    assert_holds(read(scans, tmp_path), cropped)


def test_they_follow_selection_and_scaling(mixed, scans):
    part = mixed.select(["d", "b", "a"], [3, 0]).scale("zscore")
    chosen = {name: scans[name][:, [3, 0]] for name in "dba"}
    assert_holds(part, {k: (v - np.nanmean(v, 0)) / np.nanstd(v, 0) for k, v in chosen.items()})


@pytest.mark.filterwarnings("ignore:Some subjects lack")
def test_they_follow_the_rules_for_missing_values(scans, tmp_path):
    scans["c"][:, 2], scans["d"][21, 0] = np.nan, np.nan
    curves = read(scans, tmp_path, lengths="pad")
    scans["d"][21] = np.nan
    assert_holds(with_whole_volumes(curves[["d", "b"]]), {k: scans[k] for k in "db"})
    assert_holds(curves.drop_missing(copy=False), {k: v[:, [0, 1, 3]] for k, v in scans.items()})


def test_they_are_saved_and_pickled(mixed, scans, tmp_path):
    fconn.save(mixed, tmp_path / "saved")
    assert_holds(fconn.load(tmp_path / "saved"), scans)
    assert_holds(pickle.loads(pickle.dumps(mixed)), scans)
    del vars(mixed)["own_samples"], vars(mixed)["displacement"]  # as earlier releases pickled it
    assert len(pickle.loads(pickle.dumps(mixed)).scale().by_rate()) == 1


def test_cohorts_that_are_joined_twice_keep_the_first_samples(scans):
    names = {"a": "wxyz", "b": "wxyz", "c": "zyxw", "d": "wxyz"}
    one = {
        k: fconn.Curves([v], subjects=[k], regions=list(names[k]), t_r=RATES[k])
        for k, v in scans.items()
    }
    fast = fconn.join_curves([one["c"], one["d"]], lengths="pad")
    joined = fconn.join_curves([one["a"], one["b"], fast], lengths="pad")
    assert_holds(joined, scans | {"c": scans["c"][:, ::-1]})


def edit_in_place(curves):
    curves.values[:, 7, 1] += 1e-3
    return curves


@pytest.mark.parametrize(
    "edit",
    [
        edit_in_place,
        lambda c: replace(c, values=-c.values),
        lambda c: replace(c, values=c.values[:, :30], times=c.times[:30]),
        lambda c: replace(c, times=c.times + 1),
        lambda c: replace(c, values=c.values[:2], subjects=c.subjects[:2], motion=None),
    ],
)
def test_edited_curves_never_give_the_old_samples(mixed, edit):
    edited = edit(mixed)
    for curves in (edited, edited.select(regions=[0, 1]).scale(), fconn.join_curves([edited])):
        with pytest.warns(fconn.FconnWarning, match="changed after they were resampled"):
            assert [part for _, part in curves.by_rate()] == [curves]


def test_a_faint_signal_on_a_large_baseline_is_not_rounded_away(scans, tmp_path):
    raised = {name: values + 1e9 for name, values in scans.items()}
    ((_, part),) = read(raised, tmp_path, lengths="pad")["c"].by_rate()
    assert_array_equal(part.values[0], raised["c"][2:])


def test_joined_runs_keep_their_own_starts(tmp_path):
    rng = np.random.default_rng(1)
    runs = {(s, r): rng.normal(size=(n, 3)) for s, n in (("a", 41), ("b", 21)) for r in (1, 2)}
    for (subject, run), values in runs.items():
        np.save(tmp_path / f"sub-{subject}_run-{run}.npy", values)
    options = {"t_r": RATES, "combine_runs": True, "layout": "regions-in-columns"}
    (_, fast), (_, slow) = fconn.read_curves(tmp_path, **options).by_rate()
    assert (fast.run_starts, slow.run_starts) == (((0, 41),), ((0, 42),))
    literal = np.vstack([runs["a", run] - runs["a", run].mean(axis=0) for run in (1, 2)])
    assert_allclose(fast.values[0], literal, atol=1e-6)


def test_displacement_keeps_its_times():
    rng = np.random.default_rng(2)
    moves = {1.0: np.where(np.arange(40) == 9, 3.0, 0), 3.0: np.ones(14)}
    cohorts = [
        fconn.Curves(rng.normal(size=(1, len(m), 2)), subjects=[t], t_r=t, displacement=[m])
        for t, m in moves.items()
    ]
    joined = fconn.join_curves(cohorts)
    assert_array_equal(joined.displacement[0], np.arange(14) == 3)
    for _, part in joined.by_rate():
        assert_array_equal(part.displacement[0], moves[part.t_r])
    assert replace(joined, values=joined.values[:, :5], times=None).displacement is None
