import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import roc_auc_score

import fconn
from fconn import Curves, FconnWarning, InputError
from fconn.coupling.scans import Scans
from fconn.coupling.task_design import regressors
from fconn.inference.data import TestData
from fconn.inference.designs import make_design
from fconn.inference.designs.term import term_design
from fconn.inference.overall import overall_test, surprise
from fconn.inference.pattern import held_out
from fconn.inference.pattern.accuracy import accuracy
from fconn.inference.pattern.run import pattern_test
from fconn.inference.pattern.statistic import between_units, scores
from fconn.inference.pattern.values import PatternValues
from fconn.inference.permutations import Permutations
from fconn.inference.weighting import independent_volumes
from tests.validation.scenarios import censor, coupled, labels, noise

OPTIONS = {"estimator": "pattern", "n_permutations": 199, "n_jobs": 1}


def compare(x, groups, *more, **options):
    return fconn.compare_groups(Curves(x, t_r=2), groups, *more, **OPTIONS | options)


def names(n):
    return tuple(map(str, range(n)))


def literal_parts(x, precisions):
    """The formulas of docs/whole-network.md, scan by scan, at a repetition time of 2 s."""
    p = x.shape[2]
    edges, sizes = np.triu_indices(p, 1), np.nanstd(x, axis=1)
    z = (x - np.nanmean(x, axis=1, keepdims=True)) / sizes[:, None]

    def c(y, lag):
        return np.nanmean(y[: len(y) - lag, :, None] * y[lag:, None], axis=0)

    mean = np.average([c(y, 0) for y in z], axis=0, weights=precisions)
    values, axes = np.linalg.eigh(mean + 0.5 * np.eye(p))
    root = axes @ np.diag(values**-0.5) @ axes.T
    usual = root @ mean @ root
    usual = np.abs(usual / np.sqrt(np.outer(np.diag(usual), np.diag(usual))))[edges]
    emphasis = np.sqrt(1 + usual / np.sqrt(np.mean(usual**2)))
    white = z @ root
    white_sizes = np.nanstd(white, axis=1)
    white /= white_sizes[:, None]
    own = np.array([np.diag(c(y, 1)) for y in z])
    regional = [
        own - own.mean(axis=1, keepdims=True),
        np.log(sizes) - np.median(np.log(sizes), axis=1, keepdims=True),
        np.log(white_sizes) - np.log(white_sizes).mean(axis=1, keepdims=True),
    ]
    steady = np.array([emphasis * c(y, 0)[edges] for y in white])
    if p >= 30:
        inverses = [np.linalg.inv(c(y, 0) + 8 * np.eye(p)) for y in white]
        partial = [-q / np.sqrt(np.outer(np.diag(q), np.diag(q))) for q in inverses]
        steady = np.array([emphasis * own[edges] for own in partial])
        along = precisions @ steady
        steady -= np.outer(steady @ along, along) / (along @ along)
    return {
        "steady": steady,
        "delayed": np.array([emphasis * (c(y, 1) - c(y, 1).T)[edges] for y in white]),
        "regional": np.hstack([v / np.median(v.std(axis=0)) for v in regional]),
        "plain": np.arctanh([c(y, 0)[edges] for y in z]),
    }


def literal_scores(values, nuisance, units, effects):
    """`values` and `nuisance` are already weighted."""
    n = len(values)
    maker = np.eye(n) - nuisance @ np.linalg.pinv(nuisance)
    same = (units[:, None] == units).ravel()
    products = np.where(same, 0, (values @ values.T).ravel())
    both = np.kron(maker, maker)
    products[same] = np.linalg.lstsq(both[same][:, same], -both[same] @ products, rcond=1e-9)[0]
    residual = (both @ products).reshape(n, n)
    members = [units == unit for unit in np.unique(units)]
    apart = ~np.eye(len(members), dtype=bool)
    result = []
    for x in effects.T.astype(float):
        terms = residual * (x @ x.T)
        u = np.array([[terms[a][:, b].sum() for a in members] for b in members])[apart]
        sizes = np.array([np.sum(x[a] ** 2) for a in members])
        e = np.outer(sizes, sizes)[apart]
        result.append(u.sum() / np.sqrt(2 * np.sum((u - e * (e @ u) / (e @ e)) ** 2)))
    return np.array(result)


def literal_surprise(s):
    ordered = sorted(s)
    tail = ordered[-max(len(s) // 10, 5) : -1]
    lead = (ordered[-1] - ordered[-2]) / (np.mean(tail) - tail[0])
    return np.array([-np.log(np.mean(s >= own - 1e-4)) + lead * (own == max(s)) for own in s])


@pytest.mark.parametrize("p", [6, 30])
def test_a_literal_version_gives_the_same_p_values(rng, p):
    x = censor(rng, coupled(rng, 20, p=p), rng.uniform(0, 0.15, 20))
    x[:, -1] = rng.normal(size=(20, p))  # All scans end together.
    groups, age, sites = np.tile(labels(1, 1), 10), rng.normal(size=20), np.repeat([0, 1], 10)
    test = compare(x, groups, age, sites, n_permutations=39)

    volumes = independent_volumes(Scans.from_curves(Curves(x, t_r=2)))
    precisions = 1 / (1 + np.median(volumes) / volumes)
    effects = make_design(names(20), groups, age, sites).weighted(precisions).permuted(39, 0)
    roots = np.sqrt(precisions)[:, None]
    nuisance = roots * np.c_[age, sites, 1 - sites]
    parts = {
        name: literal_scores(roots * values, nuisance, np.arange(20), effects)
        for name, values in literal_parts(x, precisions).items()
    }
    assert test.parts == {name: np.mean(s >= s[0]) for name, s in parts.items()}
    together = np.array([1, 0.3, 0.15, 0.1]) @ list(parts.values())
    shares = (
        (together, 0.85),
        (parts["plain"], 0.1),
        (parts["delayed"], 0.025),
        (parts["regional"], 0.025),
    )
    null = np.max([literal_surprise(s) + np.log(share) for s, share in shares], axis=0)
    assert_allclose(test.null, null, atol=2e-3)
    assert test.p_global == np.mean(null >= null[0] - 1e-6)


def related_designs(rng):
    people = np.repeat(range(12), 2)
    table = pd.DataFrame({"person": people, "arm": np.array(list("abc"))[people % 3]})
    table = table.assign(age=rng.normal(size=24), visit=["pre", "post"] * 12)
    ones, age = np.ones((24, 1)), table[["age"]].to_numpy() - table["age"].mean()
    yield make_design(names(24), table["visit"], age, people), np.c_[np.eye(12)[people], age]
    yield make_design(names(24), None, age, people), age / age.std()
    term = term_design(names(23), table[:23], "arm + age", "arm", people="person")
    yield term, np.c_[ones, age][:23]


def test_related_scans_match_the_literal_version_and_their_products_are_never_read(rng):
    for plain, nuisance in related_designs(rng):
        n = len(nuisance)
        design = plain.weighted(rng.uniform(0.5, 2, n), own=0.4 * plain.clustered)
        values, effects = rng.normal(size=(n, 30)).astype("f"), design.permuted(5, 0)
        products = values @ values.T
        found = scores(between_units(products, design), effects, design)
        whitened = map(design.whiten, (values, nuisance))
        assert_allclose(found, literal_scores(*whitened, design.units, effects), atol=2e-3)
        products += 5 * (design.units[:, None] == design.units) * np.outer(*[values[:, 0]] * 2)
        assert_allclose(scores(between_units(products, design), effects, design), found, atol=2e-3)


@pytest.mark.parametrize("part", ["steady", "delayed", "regional"])
def test_a_large_effect_in_five_people_is_found_and_named(rng, part):
    x = noise(rng, 55, 200, 8)
    if part == "regional":
        x[:5, :, 0] *= 3
    else:
        shift = np.roll(x[:5, :, 0], 1, 1) - np.roll(x[:5, :, 0], -1, 1)
        source = x[:5, :, 0] if part == "steady" else shift / shift.std()
        x[:5, :, 1] = 0.8 * source + 0.6 * x[:5, :, 1]
    test = compare(x, labels(5, 50))
    assert (test.p_global, test.carried_by) == (1 / 200, part)
    assert test.accuracy > 0.9


def test_the_score_is_not_capped_by_the_size_of_a_small_group(rng):
    design, values = make_design(names(44), labels(4, 40)), rng.normal(size=(44, 50))
    shifted = (values + size * (np.arange(44) < 4)[:, None] for size in (1, 4, 16))
    found = [
        scores(between_units(v @ v.T, design), design.permuted(1, 0), design)[0] for v in shifted
    ]
    # Divided by the plain root of its squares, a sum over 12 pairs could not pass sqrt(6).
    assert found[2] > found[1] > found[0] > 3 * np.sqrt(6)
    assert found[2] > 100


def test_weights_do_not_follow_a_scans_coupling(rng):
    x = coupled(rng, 40, np.repeat([0, 3], 20), n_times=200)
    values = PatternValues.of_scans(
        TestData(Curves(x, t_r=2)), make_design(names(40), labels(20, 20))
    )
    assert_allclose(values.precisions[:20].mean(), values.precisions[20:].mean(), rtol=0.03)


def test_accuracy_is_that_of_the_held_out_scores_and_sites_are_left_out(rng):
    groups, sites = np.tile(labels(1, 1), 30), np.repeat([0, 1, 2], 20)
    x = coupled(rng, 60, np.where(groups == "B", 0.75, 0.4) + 0.2 * sites)
    test = compare(x, groups, None, sites)
    assert test.p_global < 0.05
    assert test.accuracy == pytest.approx(roc_auc_score(groups, test.held_out))
    assert test.site_accuracy == pytest.approx(roc_auc_score(groups, test.site_held_out))
    assert 0.5 < test.accuracy_interval[0] < test.accuracy < test.accuracy_interval[1] <= 1
    assert pd.crosstab(test.folds, [groups, sites]).to_numpy().tolist() == [[1] * 6] * 10
    assert list(test.tables()["subjects"]) == ["held_out", "fold", "site_held_out"]
    assert json.loads(json.dumps(test.summary()))["accuracy_name"] == "ROC area"


def test_nothing_of_other_held_out_scans_reaches_a_score(rng):
    x, score, age = coupled(rng, 30), rng.normal(size=30), rng.normal(size=30)
    test = np.arange(30) < 6

    def predicted():
        design = make_design(names(30), score, age, np.arange(30) % 2)
        values = PatternValues.of_scans(TestData(Curves(x, t_r=2)), design)
        return held_out.predict((values, design), test)[0] * score.std()

    before = predicted()
    x[1:6], score[:6], age[1:6] = coupled(rng, 5, 3), 5, 4
    assert_allclose(predicted(), before, rtol=0.02)


def test_twins_stay_in_one_fold_and_give_no_accuracy(rng):
    x = np.repeat(coupled(rng, 30), 2, axis=0) + 0.2 * noise(rng, 60)
    table = pd.DataFrame({"kin": np.repeat(range(30), 2), "group": labels(30, 30)})
    test = fconn.compare(Curves(x, t_r=2), table, "group", families="kin", **OPTIONS)
    assert_array_equal(test.folds[::2], test.folds[1::2])
    assert test.p_global > 0.05
    assert test.accuracy_interval[0] < 0.5 < test.accuracy_interval[1]


def test_a_score_three_groups_and_pairs_are_found(rng):
    score, person = rng.uniform(0, 1.5, 45), coupled(rng, 15, rng.uniform(0, 2, 15))
    along = compare(coupled(rng, 45, score), score)
    assert along.accuracy == pytest.approx(np.corrcoef(along.held_out, score)[0, 1])
    three = compare(coupled(rng, 45, np.repeat([0, 1.2, 0], 15)), labels(15, 15, 15))
    assert abs(roc_auc_score(labels(15, 15, 15) == "B", three.held_out) - 0.5) > 0.45
    both = np.r_[person + noise(rng, 15), person + coupled(rng, 15, 1.2)]
    paired = compare(both, labels(15, 15), None, np.tile(range(15), 2))
    assert_allclose(paired.held_out[:15], -paired.held_out[15:], atol=1e-6)
    for test in (along, three, paired):
        assert test.p_global <= 0.01
        assert test.accuracy_interval[0] > test.chance


def test_intervals_are_wider_than_for_independent_scores_and_never_a_point(rng):
    design = make_design(names(400), labels(200, 200))
    low, high = accuracy(rng.normal(size=(400, 2)), design).interval
    assert (high - low) / 2 == pytest.approx(1.96 * np.sqrt(2 / 100 / 12), rel=0.05)
    assert 0.95 < accuracy(held_out.targets(design), design).interval[0] < 0.99


def test_a_drift_is_no_difference_between_long_and_short_scans(rng):
    x = coupled(rng, 60, n_times=120)
    x[:, 60:, 5:] += noise(rng, 60, 60, 1)
    x[:30, 60:] = np.nan
    with pytest.warns(FconnWarning, match="30 of the 60 scans were cut short, which dropped 33%"):
        test = compare(x, labels(30, 30))
    assert_allclose(test.null, compare(x[:, :60], labels(30, 30)).null, atol=1e-3)
    assert "cut short" in test.methods()


def blocks_of(rng):
    onsets = 40.0 * np.sort(rng.permutation(8)[:4])
    on = np.isin(np.arange(160) // 20 * 40.0, onsets)
    return pd.DataFrame({"onset": onsets, "duration": 40.0, "trial_type": "task"}), on


def test_activation_is_not_coupling(rng):
    x, events = noise(rng, 40, 160), [blocks_of(rng)[0] for _ in range(40)]
    waves = np.array(
        [regressors(own, ["task"], 2.0 * np.arange(160), ())[:, :, 0] for own in events]
    )
    own, shared = x.copy(), x.copy()
    own[20:, :, :5] += 1.5 * waves[20:]
    shared[20:, :, :5] += 1.5 * waves[0]
    assert compare(own, labels(20, 20)).p_global <= 0.01
    assert compare(own, labels(20, 20), events=events).p_global > 0.05
    assert compare(shared, labels(20, 20)).p_global > 0.05


def test_a_contrast_in_one_group(rng):
    events, on = zip(*(blocks_of(rng) for _ in range(16)), strict=True)
    x = noise(rng, 16, 160)
    x[:, :, :5] += np.roll(on, 3, axis=1)[:, :, None] * noise(rng, 16, 160, 1)
    data = TestData(Curves(x, t_r=2), events, "task - baseline")
    design, permutations = make_design(names(16), None), Permutations(199, 0, 0.01, 1)
    test = pattern_test(data, design, permutations)
    assert (test.p_global, list(test.parts)) == (1 / 200, ["steady", "plain"])
    assert test.accuracy == np.mean(test.held_out > 0) > 0.9
    with pytest.raises(InputError, match="needs groups, a score"):
        pattern_test(TestData(data.curves), design, permutations)


def test_chosen_edges_see_nothing_of_the_others(rng):
    x, design = coupled(rng, 40, np.repeat([0.3, 1.5], 20)), make_design(names(40), labels(20, 20))
    found = []
    for region in (0, 9):
        edges = (np.arange(10) == region) ^ (np.arange(10) == region)[:, None]
        data = TestData(Curves(x, t_r=2), edges=edges)
        found.append(pattern_test(data, design, Permutations(199, 0, 0.01, 1)).p_global)
    assert found[0] <= 0.01 < 0.05 < found[1]


def test_flat_regions_z_scores_two_regions_and_saving(rng, tmp_path):
    x = coupled(rng, 16)
    x[3, :, 2] = 7
    assert np.isfinite(compare(x, labels(8, 8)).held_out).all()
    assert list(compare(x[:, :, :2], labels(8, 8)).parts) == ["steady", "delayed", "plain"]
    test = compare(Curves(x).scale("zscore").values, labels(8, 8))
    assert "amplitudes were left out" in test.notes[0]
    fconn.save(test, tmp_path / "test.npz")
    assert fconn.load(tmp_path / "test.npz").summary() == test.summary()


class Null:
    def __init__(self, null):
        self.null = null


def test_the_overall_test_is_exact_and_hears_a_small_share(rng):
    nulls = rng.normal(size=(3, 100))
    each = [overall_test(*map(Null, np.roll(nulls, i, axis=1)))["p"] for i in range(100)]
    assert all(np.mean(np.less_equal(each, level)) <= level for level in (0.01, 0.05, 0.2))
    assert np.mean(np.less_equal(each, 0.05)) >= 0.04
    nulls[2, 0] = 20
    found = overall_test(*map(Null, nulls))
    assert (found["p"], found["carried_by"]) == (0.01, "edges")
    assert overall_test(edges=Null(nulls[1]))["p"] == np.mean(nulls[1] >= nulls[1, 0])
    assert overall_test() is None
    assert not surprise(np.zeros(20)).any()
    with pytest.raises(InputError, match="the same permutations"):
        overall_test(Null(nulls[0]), Null(nulls[1, :50]))
