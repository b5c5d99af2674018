"""The coupling test against a slow version of its formulas that shares no code with it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fconn
from fconn.inference.statistic import Calibration
from tests import literal_coupling as literal
from tests.validation.scenarios import censor, coupled, labels


def three_groups_at_two_sites(rng):
    x = censor(rng, coupled(rng, 27, p=4), rng.uniform(0, 0.3, 27))
    x[:7, :, 3] += 0.5 * x[:7, :, 2]
    groups = np.repeat([0, 1, 2], [7, 9, 11])
    return x, groups, np.eye(3)[groups, 1:], rng.normal(size=(27, 1)), np.arange(27) % 2


def a_skewed_score(rng):
    score, x = rng.lognormal(size=24), coupled(rng, 24, p=4)
    x[:, :2] *= 0.1  # A filter's transient.
    return x, score, score[:, None], np.empty((24, 0)), np.zeros(24, int)


def pairs_with_a_response(rng):
    x, groups = censor(rng, coupled(rng, 24, p=4), 0.1), np.repeat([0, 1], 12)
    x[12:, :, :2] += rng.uniform(0.5, 2, (12, 1, 1)) * np.sin(np.arange(60) / 3)[:, None]
    return x, groups, 1.0 * groups[:, None], np.empty((24, 0)), np.arange(24) % 12


@pytest.mark.parametrize(
    "study", [three_groups_at_two_sites, a_skewed_score, pairs_with_a_response]
)
def test_every_p_value_equals_the_literal_one(rng, study):
    x, groups, effect, covariates, blocks = study(rng)
    expected = literal.coupling_test(x, effect, covariates, blocks, 39, nbs_threshold=0.3)
    adjusters = covariates if covariates.size else None
    test = fconn.compare_groups(
        fconn.Curves(x, t_r=2),
        groups,
        adjusters,
        blocks,
        39,
        estimator="coupling",
        nbs_threshold=0.3,
    )
    assert test.response_removed == (study is pairs_with_a_response)
    assert test.p_global == expected.pop("p_global")
    table = test.table().sort_values(["region_1", "region_2"])
    assert_allclose(table.statistic, expected.pop("statistic"), atol=2e-3)
    assert_allclose(table.p_nbs, expected.pop("p_nbs"))
    assert_allclose(table.p_fwe, np.maximum(expected.pop("p_fwe"), table.p_edges))
    for name, values in expected.items():  # One of the 240 pooled scores may round across a step.
        assert_allclose(table[name], values, atol=1.01 / 240, err_msg=name)
    p = literal.combined({kind: table[f"p_{kind}"].to_numpy() for kind in literal.SHARES}, 240)
    assert_allclose([table.p_edges, table.q_edges], [p, stats.false_discovery_control(p)])


def test_the_weights_equal_the_literal_ones(rng):
    x = censor(rng, coupled(rng, 10, rng.uniform(0, 1, 10), p=30), rng.uniform(0, 0.4, 10))
    x[0, 20:23] *= 4
    test = fconn.compare_groups(
        fconn.Curves(x, t_r=2), labels(5, 5), None, None, 9, estimator="coupling"
    )
    expected = literal.weights(literal.z_scored(x))
    assert_allclose(test.weights, expected / expected.mean(), rtol=1e-4)


@pytest.mark.parametrize("scale", [0.7, 1.6, 5])
def test_the_calibration_equals_the_literal_one(rng, scale):
    scores = scale * rng.gamma(1.3, size=(100, 200))
    expected = literal.calibrated(scores, np.ones(200, bool))
    assert_allclose(Calibration.fit(scores).apply(scores), expected)
