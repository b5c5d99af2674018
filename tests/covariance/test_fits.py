"""What every fit shares: signs, notes, printing, pickles, and how its work is cut up."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import fconn
from fconn.covariance import adaptive_norms, cells, dense, gram, notes, profiles, sample, work_split
from fconn.covariance.rules import RULES
from fconn.covariance.smoothed import sample as smoothed
from fconn.parallel import run_tasks

HERE = Path(__file__).parents[1]
EVERY = pytest.mark.parametrize(
    "estimator",
    [
        fconn.SparseCovariance(cv=2, n_jobs=1),
        fconn.SmoothedSparseCovariance(bandwidth=0.25, n_grid=5, cv=2, n_jobs=1),
        fconn.LagSparseCovariance(max_lag=1, cv=2, n_jobs=1),
        fconn.ShrunkSparseCovariance(cv=2, n_jobs=1),
        fconn.SparsePrecision(cv=2, n_jobs=1),
    ],
    ids=lambda estimator: type(estimator).__name__,
)


@pytest.mark.parametrize("index", range(3))
def test_fits_pickled_by_release_0_1_work(index, tmp_path):
    fit, then = pickle.loads((HERE / "release-0.1/fits.pickle").read_bytes())[index]
    assert_allclose(fit.covariance_.block(0, 1), then["block"])
    assert_allclose(fit.strength(debiased=True), then["strength"], rtol=1e-5)
    assert_allclose(fit.rethreshold(rule="scad").cv_errors_, then["cv_errors"])
    assert_allclose(fit.rethreshold(threshold="fdr").p_values_, then["p_values"], rtol=1e-5)
    assert_array_equal(fconn.edge_stability(fit, 2, fraction=0.8), then["stability"])
    assert fit.sign_[0, 1] == -1
    fconn.save(fit, tmp_path / "fit")
    assert repr(fconn.load(tmp_path / "fit")) == repr(fit)


@pytest.mark.parametrize("name", ["smoothed.npz", "results/group-0/fit.npz"])
def test_format_1_fits_give_signs(name):
    fit = fconn.load(HERE / "format-1" / name)
    for j, k in np.ndindex(fit.sign_.shape):
        course = np.diag(fit.covariance_.block(j, k, thresholded=False))
        assert fit.sign_[j, k] == np.sign(np.trapezoid(course, fit.covariance_.grid))


@EVERY
@pytest.mark.parametrize("censored", [False, True])
def test_small_pieces_and_single_precision_change_nothing(estimator, censored, values, monkeypatch):
    values -= values.mean(axis=0)
    values[: 3 * censored, 4] = np.nan

    def results(curves):
        fit = clone(estimator).fit(curves).rethreshold(threshold=0)
        assert (fit.sign_[0, 1], fit.sign_[3, 2]) == (1, -1)
        p_values = fit.rethreshold(threshold="fdr").p_values_
        errors = fit.rethreshold(threshold="cv").cv_errors_
        return np.r_[fit.statistic_.flat, fit.strength(True).flat, p_values.flat, errors.min()]

    expected, sizes = results(fconn.Curves(values)), []

    def spy(function, shared, tasks, *, cut, **options):
        largest = max(len(pickle.dumps(cut(shared, task))) for task in tasks)
        sizes.append((largest, len(pickle.dumps(shared))))
        return run_tasks(function, shared, tasks, cut=cut, **options)

    for module in (adaptive_norms, cells, work_split, sample):
        monkeypatch.setattr(module, "run_tasks", spy)
    for module in (cells, dense, smoothed):
        monkeypatch.setattr(module, "TILE_WIDTH", 1)
    monkeypatch.setattr(adaptive_norms, "PANEL_WIDTH", 9)
    monkeypatch.setattr(adaptive_norms, "TASK_SIDE", 1)
    monkeypatch.setattr(work_split, "PIECE_VALUES", 50)
    monkeypatch.setattr(gram, "MIN_BATCH", 4)
    for name, value in {"PATCH_CELLS": 12, "STEP_CELLS": 40, "MIN_BATCH": 5}.items():
        monkeypatch.setattr(profiles, name, value)
    assert_allclose(results(fconn.Curves(values, compact=True)), expected, rtol=1e-3, atol=1e-6)
    assert sizes
    assert all(piece < 0.7 * whole for piece, whole in sizes)


@EVERY
def test_a_fit_copies_its_curves_unless_they_are_read_only(estimator, values):
    frozen_view = values[:]
    frozen_view.flags.writeable = False
    assert not np.shares_memory(clone(estimator).fit(frozen_view)._sample.values, values)
    values.flags.writeable = False
    shared = np.shares_memory(clone(estimator).fit(values)._sample.values, values)
    assert shared != isinstance(estimator, fconn.SmoothedSparseCovariance)


@pytest.mark.parametrize("rule", RULES)
def test_built_in_rules_cross_validate_as_callables_do(rule, values):
    fit = fconn.SparseCovariance(method="universal", rule=rule).fit(values)
    plain = fit.rethreshold(rule=lambda norms, level: RULES[rule](norms, level))
    assert_allclose(fit.cv_errors_, plain.cv_errors_, rtol=1e-12)


def test_notes_tell_a_shifted_threshold_from_a_real_one(rng, values):
    weakly_all = rng.normal(size=(40, 60, 12)) + 0.6 * rng.normal(size=(40, 60, 1))
    fit = fconn.SparseCovariance().fit(weakly_all)
    assert not np.triu(fit.support_, 1).any()
    assert "removes 100.0% of the pairs" in fit.notes_[0]
    assert fit.rethreshold(sparsity=0.5).notes_ == []
    assert "Nearly every edge is kept (66 of 66)" in fit.rethreshold(threshold=0).notes_[0]
    assert fconn.ShrunkSparseCovariance(rule="hard").fit(values).notes_ == []


def test_note_on_edges_that_noise_could_give(rng):
    fit = fconn.SparsePrecision(threshold=2).fit(rng.normal(size=(30, 8, 20)))
    assert fit.sparsity_ < 0.95
    assert "by chance" in fit.notes_[0]


def test_note_on_a_flat_curve():
    statistic, levels = np.add.outer(range(6), range(6)), np.array([0, 3, 6, 10])
    assert "of 4 to 15 edges" in notes.flat_curve(statistic, levels, np.array([5, 5, 5.001, 6]))
    assert not notes.flat_curve(statistic, levels, np.array([5.5, 5, 5.2, 6]))


def test_fits_print_their_result(values):
    estimator = fconn.SparseCovariance(threshold=0)
    assert repr(estimator) == "SparseCovariance(threshold=0)"
    assert "not fitted" in estimator._repr_html_()
    for text in estimator.fit(values)._repr_mimebundle_().values():
        for part in ("24 subjects", "10 of 10 pairs", "strength.tsv", "Nearly every edge"):
            assert part in text


@EVERY
def test_curves_are_checked_as_a_fit_checks_them(estimator, values, monkeypatch):
    curves = fconn.Curves(values)
    estimator.check_curves(curves)
    assert not hasattr(estimator, "support_")
    monkeypatch.setattr("fconn.resources.memory_limit", lambda: 1000)
    for method in (estimator.check_curves, clone(estimator).fit):
        with pytest.raises(fconn.InputError, match="Estimating 24 subjects .* GB"):
            method(curves)


def test_lags_and_grids_are_checked_without_a_fit(values, monkeypatch):
    values[5, ::2] = np.nan
    with pytest.raises(fconn.InputError, match="Subject 5 has no pair of observed volumes"):
        fconn.LagSparseCovariance(max_lag=1).check_curves(fconn.Curves(values))
    monkeypatch.setattr("fconn.resources.memory_limit", lambda: 10**7)
    long = fconn.Curves(np.ones((3, 500, 2)))
    fconn.SparseCovariance(n_grid=50).check_curves(long)
    with pytest.raises(fconn.InputError, match="A block of 500 time points"):
        fconn.SparseCovariance().check_curves(long)
