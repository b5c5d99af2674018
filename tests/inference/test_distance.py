import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fconn
from fconn import InputError, compare_groups
from fconn.covariance.gram import PairResiduals
from fconn.inference.designs import make_design
from fconn.simulation import simulate
from tests import reference
from tests.validation import scenarios
from tests.validation.scenarios import labels


def literal_residuals(matrix, columns):
    """Least-squares residuals of the off-diagonal entries on every form D a' + a D'."""
    n = len(matrix)
    off = ~np.eye(n, dtype=bool)
    forms = [np.outer(column, unit) for column in columns.T for unit in np.eye(n)]
    regressors = np.transpose([(form + form.T)[off] for form in forms])
    result = np.zeros((n, n))
    result[off] = matrix[off] - regressors @ np.linalg.lstsq(regressors, matrix[off])[0]
    return result


@pytest.mark.parametrize("estimator", ["surface", "lag", "pearson"])
def test_every_p_value_equals_a_literal_permutation_test(values, rng, estimator):
    groups, age = labels(7, 8, 9), rng.normal(size=24)
    modules = list("aabbb")
    test = compare_groups(
        fconn.Curves(values, modules=modules),
        groups,
        age,
        None,
        99,
        estimator=estimator,
        max_lag=2,
        nbs_threshold=0.3,
    )
    effects = (
        make_design(tuple(map(str, range(24))), groups, age, None, None)
        .permuted(99, 0)
        .T.astype(float)
    )
    nuisance = np.c_[np.ones(24), age]
    full = np.c_[nuisance, groups == "B", groups == "C"]
    assert_allclose(effects.transpose(0, 2, 1) @ nuisance, 0, atol=1e-5)
    maker = np.eye(24) - full @ np.linalg.pinv(full)
    retained = np.outer(np.diag(maker), np.diag(maker)) - 3 * maker**2
    dependence = np.where(np.eye(24), 1, maker**2 / np.maximum(retained, 0.05))
    grams = [literal_residuals(reference.gram(values, j), full) for j in range(5)]
    pairs, scores = list(zip(*np.triu_indices(5, 1), strict=True)), []
    for j, k in pairs:
        if estimator == "surface":
            inner = grams[j] * grams[k] / retained
        elif estimator == "lag":
            profiles = reference.lag_profiles(values, j, k, 2)
            inner = np.trapezoid(profiles[:, None] * profiles)
        else:
            z = np.arctanh([np.corrcoef(x[:, j], x[:, k])[0, 1] for x in values])
            inner = np.outer(z, z)
        cleared = literal_residuals(inner, nuisance)
        spread = np.sum(cleared**2, axis=1)
        variances = np.outer(spread, spread) / spread.sum()
        scores.append([])
        for x in effects:
            widening = (
                np.linalg.norm(x.T @ dependence @ x) / 2**0.5 if estimator == "surface" else 1
            )
            hat = x @ x.T
            scores[-1].append(
                np.sum(hat * cleared) / np.sqrt(2 * np.sum(hat**2 * variances)) / widening
            )
    scores, upper = np.array(scores), np.triu_indices(5, 1)
    assert_allclose(test.statistic[upper], scores[:, 0], atol=1e-4)
    assert_allclose(test.p_edges[upper], np.mean(scores >= scores[:, :1], axis=1))
    assert_allclose(test.q_edges[upper], stats.false_discovery_control(test.p_edges[upper]))
    assert_allclose(test.p_fwe[upper], np.mean(scores.max(axis=0) >= scores[:, :1], axis=1))
    totals = scores.sum(axis=0)
    assert test.p_global == np.mean(totals >= totals[0])
    between = scores[[modules[j] != modules[k] for j, k in pairs]].sum(axis=0)
    assert test.p_modules[0, 1] == np.mean(between >= between[0])

    selected = stats.rankdata(-scores, "max", axis=1) <= 30
    graphs = [
        nx.Graph([pair for pair, on in zip(pairs, column, strict=True) if on])
        for column in selected.T
    ]
    components = [[g.subgraph(nodes) for nodes in nx.connected_components(g)] for g in graphs]
    largest = np.array([max((c.size() for c in found), default=0) for found in components])
    expected = np.ones((5, 5))
    for component in components[0]:
        for j, k in component.edges:
            expected[j, k] = expected[k, j] = np.mean(largest >= component.size())
    assert_allclose(test.p_nbs, expected)


@pytest.mark.parametrize("scenario", scenarios.NULLS)
def test_false_positives_stay_near_the_level(scenario):
    runs = 80
    tests = (
        compare_groups(
            **scenario(np.random.default_rng([1, run])),
            n_permutations=99,
            random_state=run,
            n_jobs=1,
        )
        for run in range(runs)
    )
    rejected = np.sum([scenarios.rejections(test) for test in tests], axis=0)
    assert rejected.max() <= stats.binom.ppf(0.999, runs, 0.05)


@pytest.mark.parametrize(
    ("scenario", "finders"),
    [
        (scenarios.steady_coupling, {"surface", "lag", "pearson"}),
        (scenarios.lagged_coupling, {"surface", "lag"}),
        (scenarios.flipping_coupling, {"surface"}),
    ],
)
def test_planted_differences_are_found_with_their_direction(rng, scenario, finders):
    study = scenario(rng, 70)
    for estimator in ("surface", "lag", "pearson"):
        test = compare_groups(**study, n_permutations=199, estimator=estimator)
        assert (test.p_fwe[0, 1] <= 0.05) == (estimator in finders)
        assert test.p_edges.min() >= 1 / 200
        if estimator in finders:
            top = test.table().iloc[0]
            assert (top.region_1, top.region_2, top.larger_in) == ("0", "1", "B")
            assert top.effect > 0.3
            assert test.strengths[1, 0, 1] == pytest.approx(0.6, abs=0.15)


def test_score_and_pairs_have_power(rng):
    score = rng.uniform(0, 1.5, 60)
    test = compare_groups(scenarios.coupled(rng, 60, score), score, n_permutations=199)
    assert (test.continuous, test.p_global <= 0.01, test.effect[0, 1] > 0) == (True, True, True)
    person = scenarios.coupled(rng, 20, rng.uniform(0, 3, 20))
    x = np.r_[person + scenarios.coupled(rng, 20, 1.5), person + scenarios.noise(rng, 20)]
    test = compare_groups(x, labels(20, 20), blocks=np.tile(range(20), 2), estimator="lag")
    assert (test.paired, test.p_global <= 0.01, test.effect[0, 1] < 0) == (True, True, True)


@pytest.mark.parametrize("estimator", ["surface", "lag", "pearson"])
def test_identical_conditions_and_flat_regions_find_nothing(values, estimator):
    values[:, :, 4] = 3
    test = compare_groups(
        np.r_[values, values], labels(24, 24), None, np.tile(range(24), 2), 99, estimator=estimator
    )
    assert test.p_global == test.p_edges.min() == 1


@pytest.mark.parametrize("kind", [str, int])
def test_tables_are_matched_by_name(values, rng, kind):
    curves = fconn.Curves(values, subjects=[f"00{100 + i}" for i in range(24)])
    table = pd.DataFrame(
        {"g": labels(12, 12), "sex": rng.choice(["F", "M"], 24)}, list(map(kind, curves.subjects))
    )
    tests = [
        compare_groups(curves, t["g"], t[["sex"]], n_permutations=49) for t in (table, table[::-1])
    ]
    assert_array_equal(tests[0].statistic, tests[1].statistic)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((labels(22, 2),), "A: 22, B: 2"),
        ((labels(12, 11),), "one entry per subject"),
        ((labels(12, 12), np.arange(24) < 12), "fully determine"),
        ((labels(12, 12), None, labels(12, 12)), "fully determine"),
        ((labels(12, 12), np.r_[np.nan, 1:24]), "missing for subjects 0"),
    ],
)
def test_bad_designs(values, arguments, message):
    with pytest.raises(InputError, match=message):
        compare_groups(values, *arguments)


@pytest.mark.parametrize("estimator", [fconn.SparseCovariance, fconn.LagSparseCovariance])
def test_edge_p_values_are_calibrated_for_subjects_of_unequal_scale(rng, estimator):
    x = scenarios.noise(rng, 60, p=50) * rng.lognormal(0, 0.4, (60, 1, 1))
    fit = estimator(threshold="fdr").fit(x)
    assert 0.02 < np.mean(fit.p_values_[np.triu_indices(50, 1)] < 0.05) < 0.07
    assert np.triu(fit.support_, 1).sum() <= 1


def test_false_discovery_rate_on_model_1():
    shares = []
    for seed in range(15):
        draw = simulate(n_regions=30, random_state=seed)
        found = np.triu(fconn.SparseCovariance(threshold="fdr").fit(draw.values).support_, 1)
        assert found.sum() > 50
        shares.append(np.mean(~draw.support[found]))
    assert np.mean(shares) <= 0.05


@pytest.mark.parametrize("options", [{"sparsity": 0.7}, {"threshold": "fdr"}])
def test_stability_separates_real_edges_from_chance(rng, options):
    fit = fconn.SparseCovariance(**options).fit(scenarios.coupled(rng, 120, 1.5, n_times=20))
    stability = fconn.edge_stability(fit, 10)
    assert stability[:5, :5].min() > 0.8
    assert stability[:5, 5:].mean() < 0.1


def test_memory_estimate_counts_the_workers(rng, monkeypatch):
    monkeypatch.setattr("fconn.resources.memory_limit", lambda: 10**8)
    x, groups = rng.normal(size=(300, 8, 3)), np.arange(300) % 2
    options = {"n_permutations": 19}
    assert fconn.compare_groups(x, groups, n_jobs=1, **options).p_global > 0
    with pytest.raises(fconn.InputError, match="surfaces of 300 subjects needs about 0.3 GB"):
        fconn.compare_groups(x, groups, n_jobs=64, **options)


def test_lag_test_without_pair_matrices_equals_the_one_with_them(rng):
    """With people, sites, a lone subject, and a covariate that singles one out."""
    blocks = np.r_[np.repeat(range(5), 2), np.repeat([5, 6], [9, 10]), 7]
    covariates = np.c_[rng.normal(size=30), np.arange(30) == 12]
    x, groups = scenarios.coupled(rng, 30, p=4), np.arange(30) % 2
    test = compare_groups(x, groups, covariates, blocks, 9, estimator="lag", max_lag=1)
    profiles = reference.lag_profiles(x, 0, 1, 1)
    nuisance = np.c_[covariates, np.eye(8)[blocks]]
    model = PairResiduals(nuisance)
    cleared = model.residuals(model.complete(np.trapezoid(profiles[:, None] * profiles)))
    effect, spread = model.maker @ groups, np.sum(cleared**2, axis=1)
    expected = effect @ cleared @ effect / (spread @ effect**2) * np.sqrt(spread.sum() / 2)
    assert test.statistic[0, 1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("estimator", ["surface", "lag", "pearson"])
def test_larger_in_follows_the_columns_beside_it(rng, estimator):
    x = scenarios.coupled(rng, 40, 1.0)
    x[20:] *= 2  # so that the larger covariance is not the larger strength
    table = compare_groups(x, labels(20, 20), n_permutations=9, estimator=estimator).table()
    a, b = table.filter(regex="_[AB]$").to_numpy().T
    assert_array_equal(table.larger_in[a != b], np.where(a > b, "A", "B")[a != b])
    assert (table.effect * (b - a) >= 0).all()
    assert ("without sign" in table.larger_means[0]) == (estimator != "pearson")


def test_arrays_go_by_position_even_when_subjects_are_named_by_number(values, rng):
    curves, groups = fconn.Curves(values)[rng.permutation(24)], labels(12, 12)
    tests = [compare_groups(x, groups, n_permutations=9) for x in (curves, curves.values)]
    assert_array_equal(tests[0].statistic, tests[1].statistic)


@pytest.mark.parametrize("texts", [["M", "m ", "F"], [f"{age}y" for age in range(8, 14)]])
def test_doubtful_text_covariates_are_named(values, texts):
    covariates = pd.DataFrame({"x": np.resize(texts, 24)})
    with pytest.warns(fconn.FconnWarning, match="Covariate 'x' is text"):
        compare_groups(values, labels(12, 12), covariates, n_permutations=9)
