import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles

import fconn
from fconn import SparseCovariance
from fconn.decomposition import factor_model, functional_pca, segment
from tests.validation import scenarios


def dense(fit):
    p = len(fit.regions_)
    blocks = np.array([[fit.covariance_.block(j, k) for k in range(p)] for j in range(p)])
    size = blocks.shape[-1]
    return blocks, np.trapezoid(np.eye(size), np.linspace(0, 1, size))


@pytest.fixture(params=["complete", "censored", "smoothed"])
def fit(request, values):
    if request.param != "complete":
        values = values.cumsum(axis=1)
        values[:4, 3] = np.nan
    estimator = fconn.SmoothedSparseCovariance if request.param == "smoothed" else SparseCovariance
    return estimator(sparsity=0.4, rule="hard", n_grid=9).fit(fconn.Curves(values))


def test_pca_equals_a_dense_eigendecomposition(fit, rng):
    blocks, weights = dense(fit)
    root = np.sqrt(np.tile(weights, 5))
    eigenvalues, vectors = np.linalg.eigh(
        blocks.transpose(0, 2, 1, 3).reshape(45, 45) * np.outer(root, root)
    )
    pca = functional_pca(fit, 3)
    assert_allclose(pca.eigenvalues, eigenvalues[:-4:-1])
    assert_allclose(pca.explained_share, eigenvalues[:-4:-1] / eigenvalues.sum())
    assert pca.min_eigenvalue == pytest.approx(eigenvalues[0], rel=1e-3)
    assert pca.min_eigenvalue < 0
    ours = pca.eigenfunctions.transpose(0, 2, 1).reshape(3, 45) * root
    assert_allclose(np.abs(ours @ vectors[:, :-4:-1]), np.eye(3), atol=1e-6)
    scores = rng.normal(size=(4, 3))
    assert_allclose(pca.scores(pca.mean + np.tensordot(scores, pca.eigenfunctions, 1)), scores)


def test_moments_equal_dense_integrals(fit):
    blocks, w = dense(fit)
    moments = {
        "squared": np.einsum("jkuv,lkuv,u,v->jl", blocks, blocks, w, w),
        "diagonal": np.einsum("jkuu,u->jk", blocks, w),
    }
    for moment, matrix in moments.items():
        eigenvalues, vectors = np.linalg.eigh(matrix)
        model = factor_model(fit, 2, moment=moment)
        assert_allclose(model.eigenvalues, eigenvalues[::-1])
        assert_allclose(np.abs(model.loadings), np.abs(vectors[:, :-3:-1]), atol=1e-8)
        assert_allclose(
            np.abs(segment(fit, moment=moment).rotation), np.abs(vectors[:, ::-1]), atol=1e-8
        )


def test_sample_covariance_is_positive_semidefinite(values):
    pca = functional_pca(SparseCovariance(threshold=0).fit(values))
    assert pca.min_eigenvalue == pytest.approx(0, abs=1e-6 * pca.eigenvalues[0])
    assert_allclose(pca.scores(values).var(axis=0, ddof=1), pca.eigenvalues)


def test_planted_factors_in_demeaned_curves(rng):
    x, loadings = scenarios.sparse_factors(rng, p=40)
    model = factor_model(SparseCovariance(rule="hard").fit(x))
    assert model.n_factors == 2
    assert subspace_angles(model.loadings, loadings).max() < 0.2
    assert_allclose(model.factor_curves(x), x @ model.loadings)


def test_planted_groups(rng):
    x, mixing = scenarios.mixed_pairs(rng, p=8)
    assert scenarios.segmentation_agreement(SparseCovariance(rule="hard").fit(x), mixing) == 1


def test_thresholding_beats_the_sample_covariance_at_large_p(rng):
    for thresholded, sample in scenarios.application_errors(rng).values():
        assert thresholded < sample


def test_lag_fits_are_refused(values):
    with pytest.raises(fconn.InputError, match="lag estimator"):
        functional_pca(fconn.LagSparseCovariance().fit(values))
