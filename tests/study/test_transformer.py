import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import fconn
from fconn import Coupling, Curves
from tests.inference.test_pattern import blocks_of, literal_parts
from tests.validation.scenarios import coupled, labels, noise


def test_whitened_features_are_those_of_the_formulas_and_are_learnt_in_fit(rng):
    x = coupled(rng, 12, p=5)
    coupling = Coupling(("steady", "delayed"), t_r=2, whiten=True).fit(x[:8])
    literal = literal_parts(x, np.arange(12) < 8)
    assert_allclose(
        coupling.transform(x[8:]), np.c_[literal["steady"], literal["delayed"]][8:], atol=1e-4
    )
    names = coupling.get_feature_names_out()[[0, 10]]
    assert names.tolist() == ["whitened_steady:0--1", "whitened_delayed:0--1"]
    everything = Coupling(whiten=True).fit(x)
    assert everything.transform(x).shape[1] == len(everything.get_feature_names_out())


def test_tested_values_are_what_the_coupling_test_keeps(rng):
    x, groups = coupled(rng, 24, np.repeat([0.2, 1.5], 12), n_times=160, p=4), labels(12, 12)
    x[12:] += noise(rng, 1, 160, 4)
    curves, events = Curves(x, t_r=2), [blocks_of(rng)[0] for _ in groups]
    options = {"events": events, "estimator": "coupling", "n_permutations": 99, "n_jobs": 1}
    test = fconn.compare_groups(curves, groups, **options)
    tested = Coupling().tested_values(curves, groups, events=events)
    kept = test.parts["steady"].subject_values(0, 1)
    assert_allclose(np.tanh(tested["steady:0--1"]), kept, atol=1e-5)
    assert (
        np.abs(Coupling("steady").fit_transform(curves)[:, 0] - tested["steady:0--1"]).max() > 0.05
    )


@pytest.mark.filterwarnings("ignore::fconn.FconnWarning")
@pytest.mark.parametrize("whiten", [False, True])
def test_mixed_repetition_times_use_each_scans_own_samples(rng, tmp_path, whiten):
    scans = [rng.normal(size=(length, 4)) for length in (60, 120, 60, 120)]
    for i, scan in enumerate(scans):
        np.save(tmp_path / f"sub-{i}_timeseries.npy", scan)
    curves = fconn.read_curves(tmp_path, t_r=[2, 1, 2, 1])
    coupling = Coupling(("steady", "delayed"), whiten=whiten).fit(curves)
    alone = coupling.transform(Curves(scans[1][None], t_r=1))
    assert_allclose(coupling.transform(curves)[[1]], alone, atol=1e-4)
    assert_allclose(coupling.transform(list(curves)), coupling.transform(curves), atol=1e-5)


def test_a_pickle_from_before_whitening_still_transforms(rng):
    x = coupled(rng, 6)
    coupling = Coupling().fit(x)
    expected = coupling.transform(x)
    del coupling.whiten, coupling._whitening
    old = pickle.dumps(coupling, 0).replace(
        b"fconn.study.transformer", b"fconn.coupling.transformer"
    )
    assert_allclose(pickle.loads(old).transform(x), expected)
    assert clone(pickle.loads(old)).whiten is False
