"""A study's whole curves keep each scan's own samples, through every rule of the cohort."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fconn
from fconn.study.options import StudyOptions
from fconn.study.read_cohort import gather


@pytest.mark.filterwarnings("ignore:(?!The curves of subjects):fconn.FconnWarning")
@pytest.mark.parametrize("from_files", [True, False])
def test_the_cohorts_rules_reach_the_own_samples(tmp_path, rng, from_files):
    rates = {str(i): 1.0 + i % 2 for i in range(8)}
    scans = {s: rng.normal(size=(round(80 / t_r) + int(s), 4)) for s, t_r in rates.items()}
    scans["0"][:, 3] = scans["2"][41, 0] = np.nan
    for name, values in scans.items():
        values[: round(2 / rates[name])] = np.nan
        np.save(tmp_path / f"sub-{name}.npy", values)
    reading = {"t_r": rates, "layout": "regions-in-columns"}
    if from_files:
        cohort = gather(StudyOptions([str(tmp_path)], tmp_path / "out", **reading))
    else:
        curves = fconn.read_curves(tmp_path, lengths="pad", **reading)
        cohort = gather(StudyOptions([], tmp_path / "out"), curves)
    assert [part.t_r for _, part in cohort.whole.by_rate()] == [1, 2]
    assert cohort.acquisition["2"] == {"t_r": 1, "n_volumes": 82}
    for _, part in cohort.whole.by_rate():
        for name, values, seen in zip(part.subjects, part.values, part.observed, strict=True):
            volumes = np.flatnonzero(~np.isnan(scans[name][:, :3]).any(axis=1))
            own = scans[name][volumes, :3] - scans[name][volumes, :3].mean(axis=0)
            assert_allclose(part.times[seen], volumes * rates[name])
            assert_allclose(values[seen], own / own.std(), atol=1e-5)
