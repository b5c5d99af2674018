import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fconn import Curves, InputError, SparseCovariance
from fconn.simulation import losses, roc_curve, simulate, support_rates
from tests import reference


def test_curves_have_the_stated_covariance():
    draw = simulate(n_subjects=20_000, n_regions=4, n_grid=7)
    basis = [np.ones(7)]
    for frequency in range(1, 26):
        angle = 2 * np.pi * frequency * draw.times
        basis += [2**0.5 * np.sin(angle), 2**0.5 * np.cos(angle)]
    kernel = sum(np.outer(s, s) / (m + 1) ** 2 for m, s in enumerate(basis[:50]))
    assert_allclose(draw.block(0, 1, draw.times), 0.9 * kernel)
    assert_allclose(reference.sample_moments(draw.values, 0, 1)[0], 0.9 * kernel, atol=0.06)
    assert_array_equal(draw.omega[2:], [[0, 0, 4, 0], [0, 0, 0, 4]])


def test_model_2_follows_its_recipe():
    linked = simulate(2, n_regions=100, n_subjects=1).omega[:50, :50]
    links = linked[np.triu_indices(50, 1)]
    assert np.linalg.eigvalsh(linked)[0] == pytest.approx(0.01)
    assert np.mean(links > 0) == pytest.approx(0.2, abs=0.04)
    assert 0.3 <= links[links > 0].min() < links.max() <= 0.8


def test_seed_decides_everything():
    first, again, other = (simulate(2, n_observed=5, random_state=s) for s in (1, 1, 2))
    assert_array_equal(first.values, again.values)
    assert not np.array_equal(first.values, other.values)


def test_measures_equal_their_definitions():
    draw = simulate(n_regions=20, n_subjects=40)
    fit = SparseCovariance().fit(draw.values)
    errors = np.zeros((20, 20))
    for j, k in np.ndindex(20, 20):
        errors[j, k] = reference.hs_norm(fit.covariance_.block(j, k) - draw.block(j, k, draw.times))
    assert_allclose(losses(fit, draw), [np.linalg.norm(errors), errors.sum(axis=0).max()], 1e-5)
    edges = draw.support & ~np.eye(20, dtype=bool)
    tpr, fpr = fit.support_[edges].mean(), fit.support_[~draw.support].mean()
    assert support_rates(fit, draw) == (tpr, fpr)
    assert np.trapezoid(*roc_curve(fit, draw)[::-1]) > 0.85


def test_measures_refuse_a_fit_that_the_truth_does_not_describe():
    draw = simulate(n_regions=6, n_subjects=10)
    fit = SparseCovariance(threshold=0).fit(Curves(draw.values, t_r=2))
    with pytest.raises(InputError, match="own times"):
        losses(fit, draw)
    for measure in (support_rates, roc_curve):
        with pytest.raises(InputError, match="6 regions, and the simulation 4"):
            measure(fit, simulate(n_regions=4))
    with pytest.raises(InputError, match="square"):
        simulate(omega=np.ones((2, 3)))
