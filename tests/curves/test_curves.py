import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fconn
from fconn.covariance.smoothed.observations import as_observations
from fconn.curves.gaps import check_whole_volumes


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr("fconn.curves.arrays.BATCH_VALUES", 100)


@pytest.mark.parametrize("compact", [False, True])
def test_batches_give_the_literal_result(values, compact):
    values[3, 2] = values[20, 4:6] = values[7, 1, 0] = np.nan
    curves = fconn.Curves(values, compact=compact)
    assert_array_equal(curves.observed, ~np.isnan(values).all(axis=2))
    centred = values - np.nanmean(values, axis=1, keepdims=True)
    for how, axes in (("subject", (1, 2)), ("zscore", 1)):
        literal = centred / np.sqrt(np.nanmean(centred**2, axis=axes, keepdims=True))
        assert_allclose(curves.scale(how).values, literal, atol=1e-5 if compact else 1e-12)
    part = curves.select([str(i) for i in range(23, 9, -1)], [3, 1])
    assert_array_equal(part.values, curves.values[23:9:-1][:, :, [3, 1]])
    assert part.scale().drop_missing().values.dtype == (np.float32 if compact else float)
    assert fconn.Curves(values.astype(np.float32)).values.dtype == float


def test_methods_make_one_array_and_no_more(rng):
    curves = fconn.Curves(rng.normal(size=(60, 100, 100)), compact=True)
    curves.values[::2, 5] = np.nan
    for work, copies in (
        (curves.scale, 1),
        (curves.drop_missing, 1),
        (lambda: curves.select(range(60), range(100)), 1),
        (lambda: check_whole_volumes(curves), 0),
    ):
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < (copies + 0.2) * curves.values.nbytes


def test_names_stay_text_in_a_notebook(values):
    curves = fconn.Curves(values, regions=["<b>", *"bcde"], t_r=2)
    assert repr(curves) == "<Curves: 24 subjects, 9 time points, 5 regions, TR 2 s>"
    assert "5: &lt;b&gt;, b" in curves._repr_html_()


def test_working_in_place_gives_the_same(values):
    values[2, :, 1] = values[5:12, :, 3] = 1
    values[4, 3] = np.nan
    expected = fconn.Curves(values).drop_missing().scale()
    in_place = fconn.Curves(values).drop_missing(copy=False).scale(copy=False)
    assert expected.values.shape == (23, 9, 4)
    assert np.shares_memory(in_place.values, values)
    np.testing.assert_equal(vars(in_place), vars(expected))


def test_a_list_of_masked_arrays_keeps_its_masks(values):
    masked = list(np.ma.masked_greater(values, np.median(values, axis=(0, 1))))
    expected = np.where(values > np.median(values, axis=(0, 1)), np.nan, values)
    assert_array_equal(fconn.Curves(masked).values, expected)
    seen = as_observations(masked, [np.arange(9)] * 24)
    assert_array_equal(seen.curves.values, expected)


@pytest.mark.parametrize(
    "read", [fconn.Curves, fconn.pearson, partial(as_observations, times=[np.arange(9)] * 24)]
)
def test_lists_that_would_be_misread_are_refused(read, values):
    with pytest.raises(fconn.InputError, match="complex"):
        read(list(values * 1j))
    frames = [pd.DataFrame(subject, columns=list("abcde")) for subject in values]
    read(frames)
    frames[3] = frames[3][list("edcba")]
    with pytest.raises(fconn.InputError, match="Subject 3 has the same columns"):
        read(frames)


def test_subjects_keep_their_own_records(values):
    motion = pd.Series(np.arange(24.0), index=range(23, -1, -1))
    part = fconn.Curves(values, motion=motion, coverage=values[:, 0].tolist())[[2, 5]]
    assert part.motion.tolist() == [2, 5]
    assert_array_equal(part.coverage, values[[2, 5], 0])
    with pytest.raises(fconn.InputError, match="run_starts must have 24 entries"):
        fconn.Curves(values, run_starts=((0,),) * 25)
