import doctest

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import KFold

import fconn
from fconn import ShrunkSparseCovariance, SparsePrecision, decomposition, network
from fconn.covariance import cells, precision, shrunk, surface, work_split
from tests import reference

BOTH = pytest.mark.parametrize("estimator", [ShrunkSparseCovariance, SparsePrecision])
LITERAL = {ShrunkSparseCovariance: reference.shrunk, SparsePrecision: reference.precision}


def chain(rng, n, n_times, p):
    """Each region follows the one before it, oppositely; so only neighbours connect directly."""
    x = rng.normal(size=(n, n_times, p))
    for j in range(1, p):
        x[:, :, j] -= 0.7 * x[:, :, j - 1]
    return x


@BOTH
@pytest.mark.parametrize("censored", [False, True])
def test_fit_equals_the_formulas(estimator, censored, values, rng, monkeypatch):
    monkeypatch.setattr(cells, "TILE_WIDTH", 20)
    monkeypatch.setattr(work_split, "PIECE_VALUES", 500)
    values = values.cumsum(axis=1) + 3 * values
    values[censored * (rng.uniform(size=values.shape[:2]) < 0.15)] = np.nan
    everyone, splits = np.arange(24), list(KFold(3).split(values))
    fit = estimator(cv=splits, n_jobs=1).fit(fconn.Curves(values))
    pairs, levels = ~np.eye(5, dtype=bool), fit.cv_thresholds_[::15]

    def soft(statistic, blocks, level):
        return blocks * np.where(pairs, np.maximum(1 - level / statistic, 0), 1)[:, :, None, None]

    errors = np.zeros(len(levels))
    for split in splits:
        statistic, blocks, held_out = LITERAL[estimator](values, *split)
        for index, level in enumerate(levels):
            differences = (soft(statistic, blocks, level) - held_out).reshape(25, 9, 9)
            errors[index] += sum(reference.hs_norm(block) ** 2 for block in differences) / 3
    assert_allclose(fit.cv_errors_[::15], errors, rtol=1e-4)
    statistic, blocks, _ = LITERAL[estimator](values, everyone, everyone)
    assert_allclose(fit.statistic_[pairs], statistic[pairs], rtol=1e-4)
    expected = soft(statistic, blocks, fit.threshold_)
    for j, k in np.ndindex(5, 5):
        assert_allclose(fit.covariance_.block(j, k), expected[j, k], atol=1e-4 * blocks.std())
        assert_allclose(fit.covariance_.norms[j, k], reference.hs_norm(expected[j, k]), rtol=1e-3)


@BOTH
@pytest.mark.parametrize("n", [10, 160])
def test_unconnected_regions_have_one_scale_at_any_size(estimator, n, rng):
    fit = estimator(threshold=4).fit(rng.normal(size=(n, 8, 20)))
    assert 0.4 < np.median(fit.statistic_[np.triu_indices(20, 1)]) < 1.1
    assert fit.support_[np.triu_indices(20, 1)].mean() < 0.05


def test_precision_finds_a_chain_in_more_regions_than_subjects(rng):
    x = chain(rng, 12, 40, 30)
    fit, distance = SparsePrecision().fit(x), np.abs(np.subtract.outer(range(30), range(30)))
    assert fit.support_[distance == 1].all()
    assert fit.support_[distance > 1].mean() < 0.05
    assert (fit.sign_[distance == 1] == -1).all()
    assert_allclose(np.median(fit.strength(True)[distance == 1]), 0.7 / 1.49, atol=0.05)
    assert ShrunkSparseCovariance().fit(x).support_[distance == 2].all()
    assert "approximate" in fit.rethreshold(threshold="fdr").notes_[0]


def test_precision_finds_delayed_and_reversing_edges(rng):
    x = rng.normal(size=(150, 12, 6))
    x[:, 1:, 1] += 0.7 * x[:, :-1, 0]
    x[:, :, 3] += np.linspace(-1, 1, 12) * x[:, :, 2]
    fit = SparsePrecision(threshold=5).fit(x)
    assert np.argwhere(np.triu(fit.support_, 1)).tolist() == [[0, 1], [2, 3]]


@pytest.mark.parametrize("smooth", [False, True])
def test_censoring_does_not_weaken_a_shrunk_block(rng, smooth):
    x = chain(rng, 300, 12, 3)
    x = x.cumsum(axis=1) if smooth else x
    whole = ShrunkSparseCovariance(threshold=0).fit(x).covariance_.block(0, 1)
    x[rng.uniform(size=x.shape[:2]) < 0.25] = np.nan
    scrubbed = ShrunkSparseCovariance(threshold=0).fit(fconn.Curves(x)).covariance_.block(0, 1)
    assert_allclose(np.trace(scrubbed), np.trace(whole), rtol=0.06)


@BOTH
def test_scale_and_flat_regions_change_nothing_else(estimator, values):
    fit = estimator(threshold=3).fit(values)
    wider = np.dstack([values * [1e-9, 1, 1, 1e9, 1], np.full((24, 9), 0.1)])
    with pytest.warns(fconn.FconnWarning, match="flat.*: 5"):
        other = clone(fit).fit(wider)
    assert_allclose(other.statistic_[:5, :5], fit.statistic_, rtol=1e-3)
    assert not other.rethreshold(threshold=0).support_[5, :5].any()
    assert_allclose(other.strength(True)[:5, :5], fit.strength(True), atol=1e-4)


@BOTH
@pytest.mark.parametrize("options", [{}, {"threshold": "fdr"}, {"norm": "sup", "n_grid": 6}])
def test_all_that_builds_on_a_fit(estimator, options, values, tmp_path):
    values[0, 2] = np.nan
    fit = estimator(**options).fit(fconn.Curves(values))
    fconn.save(fit, tmp_path / "fit")
    loaded = fconn.load(tmp_path / "fit")
    assert (type(loaded), repr(loaded)) == (estimator, repr(fit))
    assert_array_equal(loaded.covariance_.block(0, 1), fit.covariance_.block(0, 1))
    change = {"method": "universal", "rule": "scad", "threshold": "cv"}
    refit = estimator(**options | change).fit(fconn.Curves(values))
    assert_allclose(loaded.rethreshold(**change).cv_errors_, refit.cv_errors_)
    strongest = loaded.rethreshold(sparsity=0.64)
    edges = network.to_graph(strongest).edges(data="sign")
    assert list(edges) == [("0", "1", 1), ("2", "3", -1)]
    stability = fconn.edge_stability(strongest, 3, fraction=0.8)
    assert stability[0, 1] == 1 > stability[0, 4]


def test_shrunk_fits_decompose_and_precision_fits_do_not(values):
    fit = ShrunkSparseCovariance().fit(values)
    roots = np.tile(np.sqrt(np.r_[1, [2] * 7, 1] / 16), 5)
    whole = np.block([[fit.covariance_.block(j, k) for k in range(5)] for j in range(5)])
    expected = np.linalg.eigvalsh(whole * np.outer(roots, roots))[:-3:-1]
    assert_allclose(decomposition.functional_pca(fit, 2).eigenvalues, expected, rtol=1e-5)
    assert len(decomposition.segment(fit).labels) == 5
    with pytest.raises(fconn.InputError, match="SparsePrecision"):
        decomposition.functional_pca(SparsePrecision(threshold=1).fit(values))


def test_number_of_components(values):
    assert SparsePrecision(n_components=1).fit(values).n_components_ == 1
    with pytest.raises(fconn.InputError, match="n_components .* from 1 to 9"):
        SparsePrecision(n_components=10).fit(values)


@pytest.mark.parametrize("module", [surface, shrunk, precision])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert (result.failed, result.attempted > 0) == (0, True)
