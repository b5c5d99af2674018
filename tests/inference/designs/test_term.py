import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fconn
from fconn import FconnWarning, InputError, compare
from fconn.inference.designs import make_design
from fconn.inference.designs.term import term_design
from tests.validation.scenarios import coupled

QUICK = {"n_permutations": 99, "n_jobs": 1}


def trial(n=24, visits=("pre", "post")):
    rng, count = np.random.default_rng(1), len(visits)
    people = pd.DataFrame(
        {
            "who": range(n),
            "arm": np.where(np.arange(n) % 12 < 5, "drug", "placebo"),
            "dose": np.resize(["low", "placebo", "high"], n),
            "age": rng.normal(40, 9, n),
            "site": np.resize(["x", "y"], n),
        }
    )
    table = people.loc[people.index.repeat(count)].reset_index(drop=True)
    return table.assign(visit=np.tile(visits, n), score=rng.normal(size=n * count))


def design_of(table, model, effect=None, **options):
    names = tuple(map(str, range(len(table))))
    return term_design(names, table, model, effect, **{"people": "who"} | options)


def fisher_z(x):
    return np.arctanh([np.corrcoef(scan[:, :2].T)[0, 1] for scan in x])


@pytest.mark.parametrize("estimator", ["coupling", "pearson"])
@pytest.mark.parametrize("column", ["letter", "three", "score"])
def test_a_plain_column_gives_the_results_of_compare_groups(rng, column, estimator):
    table = trial(18).assign(letter=list("AAB" * 12), three=list("ABC" * 12)).drop(columns="who")
    x, options = coupled(rng, 36, p=5), QUICK | {"estimator": estimator}
    new = compare(x, table, f"{column} + age + arm", column, sites="site", **options)
    old = fconn.compare_groups(x, table[column], table[["age", "arm"]], table.site, **options)
    assert (new.levels, new.continuous, new.p_global) == (old.levels, old.continuous, old.p_global)
    assert_array_equal(new.p_fwe, old.p_fwe)
    pd.testing.assert_frame_equal(new.table(), old.table(), atol=1e-3)


ARM, VISIT = "C(arm, Treatment('placebo'))", "C(visit, Treatment('pre'))"
SUMS = "C(arm, Sum) * C(visit, Sum)"


@pytest.mark.parametrize(
    ("model", "effect", "theirs", "weights"),
    [
        (
            "arm * visit + age",
            "arm:visit",
            f"{ARM} * {VISIT} + age",
            {f"{ARM}[T.drug]:{VISIT}[T.post]": 1},
        ),
        ("arm * visit + age", "visit", f"{SUMS} + age", {"C(visit, Sum)[S.post]": 2}),
        ("arm * visit", "arm", SUMS, {"C(arm, Sum)[S.drug]": 2}),
        (
            "dose + age",
            "dose[low + high - placebo]",
            "dose + age",
            {"dose[T.low]": 0.5, "dose[T.placebo]": -1},
        ),
        (
            "dose * visit",
            "dose[low - high]:visit",
            f"dose * {VISIT}",
            {f"dose[T.low]:{VISIT}[T.post]": 1},
        ),
        ("arm * age", "arm:age", f"{ARM} * scale(age)", {f"{ARM}[T.drug]:scale(age)": 1}),
    ],
)
def test_estimates_equal_statsmodels(rng, model, effect, theirs, weights):
    """With lost visits and unequal arms; the scans count as independent."""
    table = trial().drop(index=[1, 3, 10, 17, 29])
    x = coupled(rng, len(table), p=3)
    fit = smf.ols(f"z ~ {theirs} + site", table.assign(z=fisher_z(x))).fit()
    test = compare(x, table, model, effect, sites="site", weights=False, **QUICK)
    expected = sum(weight * fit.params[name] for name, weight in weights.items())
    assert test.parts["steady"].effect[0, 1] == pytest.approx(expected, abs=1e-5)


def test_with_missed_visits_estimates_equal_statsmodels_gls(rng):
    table = trial().drop(index=[1, 3, 10, 17, 29])
    x = coupled(rng, len(table), p=8) @ rng.normal(size=(24, 8, 8))[table.who]
    test = compare(x, table, "arm * visit + age", "arm:visit", people="who", weights=False, **QUICK)
    alike = test.response["within_unit"]
    assert alike > 0.3
    sigma = alike * np.equal.outer(*[table.who.to_numpy()] * 2) + (1 - alike) * np.eye(len(table))
    fit = smf.gls(f"z ~ {ARM} * {VISIT} + age", table.assign(z=fisher_z(x)), sigma=sigma).fit()
    expected = fit.params[f"{ARM}[T.drug]:{VISIT}[T.post]"]
    assert test.parts["steady"].effect[0, 1] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("estimator", ["coupling", "pearson"])
def test_with_complete_visits_an_interaction_is_a_test_of_change_scores(rng, estimator):
    table, options = trial(), QUICK | {"estimator": estimator, "weights": False}
    x = coupled(rng, 48, rng.uniform(0, 2, 24)[table.who], p=4)
    test = compare(x, table, "arm * visit", people="who", **options)
    z, drug = fisher_z(x), (table.arm == "drug")[::2]
    welch = stats.ttest_ind(np.diff(z)[::2][drug], np.diff(z)[::2][~drug], equal_var=False)
    interval = np.array(welch.confidence_interval())
    if estimator == "coupling":
        test, slope = test.parts["steady"], 1 - np.tanh(z.mean()) ** 2
        assert_allclose([test.ci_low[0, 1], test.ci_high[0, 1]], slope * interval, atol=0.003)
    assert test.effect[0, 1] == pytest.approx(interval.mean(), abs=1e-5)


def test_levels_are_each_arms_change_and_cells_are_its_means(rng):
    table, values = trial(), rng.normal(size=48)
    design = design_of(table, "visit * arm")
    means = pd.Series(values).groupby([table.arm, table.visit]).mean().unstack().iloc[::-1, ::-1]
    question = design.question()
    assert design.levels == question.series == ("placebo", "drug")
    assert question.ticks == ("pre", "post")
    assert_allclose(np.tensordot(values, question.cell_weights, 1), means)
    assert_allclose(values @ design.weights_at(design.level_points), means.post - means.pre)
    assert question.claim("coupling") == (
        "the change in coupling from pre to post differs between placebo and drug"
    )
    assert "The baseline of visit is pre." in question.model


@pytest.mark.parametrize(
    ("model", "unit"),
    [
        ("C(dose) * visit", "Difference in change in r (post − pre), later − earlier group"),
        ("age * visit", "Slope in change in r (post − pre) per SD of age"),
        ("arm * age", "Difference in slope of r per SD of age, drug − placebo"),
        ("trend(day) * age", "Slope in change in r (day 9 − day 2) per SD of age"),
        ("trend(day)", "Change in r along a line, from day 2 to day 9"),
        ("arm * site * visit", "Difference in site-by-visit interaction in r, drug − placebo"),
    ],
)
def test_the_unit_of_an_estimate(model, unit):
    design = design_of(trial().assign(day=[2, 9] * 24), model)
    assert design.question().unit_of("r") == unit


def test_a_score_of_some_scans_is_per_their_own_standard_deviation():
    scores = np.arange(12.0) ** 2
    part = make_design(tuple("abcdefghijkl"), scores).select(np.arange(8))
    assert_allclose(part.effect[:, 0], stats.zscore(scores[:8]))


def estimate(design, values):
    first, last = values @ design.weights_at(design.level_points)
    return last - first


def test_change_against_change_is_a_regression_of_differences(rng):
    table, values = trial(), rng.normal(size=48)
    changes = np.diff(table.score)[::2]
    slope = np.polyfit(changes, np.diff(values)[::2], 1)[0]
    design = design_of(table, "visit + change(score)", "score")
    assert estimate(design, values) == pytest.approx(slope * np.sqrt(np.mean(changes**2)) / 2)
    with pytest.warns(FconnWarning, match=r"mixes the two. Write change\(score\)"):
        design_of(table, "visit + score", "score")


def test_a_trend_runs_from_the_first_visit_to_the_last(rng):
    table, values = trial(visits=("m12", "m0", "m3")), rng.normal(size=72)
    design = design_of(table, "trend(visit)")
    slope = np.polyfit(np.tile([12, 0, 3], 24), values, 1)[0]
    assert design.levels == ("m0", "m12")
    assert estimate(design, values) == pytest.approx(12 * slope)


@pytest.mark.parametrize(
    ("visits", "reference", "levels"),
    [
        (("post", "mid", "Pre-treatment", "follow-up"), None, "Pre-treatment mid post follow-up"),
        (("v10", "v9", "v1"), None, "v1 v9 v10"),
        (("autism", "healthy_control"), None, "healthy_control autism"),
        (("pre", "post"), "post", "post pre"),
        ((1.0, 2.0, 3.0), 2, "2 1 3"),
    ],
)
def test_baselines(visits, reference, levels):
    design = design_of(trial(8, visits), "visit", reference={"visit": reference})
    assert design.levels == tuple(levels.split())


def test_numbers_that_may_be_codes_are_not_guessed_in_silence():
    with pytest.warns(FconnWarning, match="1, 2, 3, and is read as categories"):
        assert design_of(trial(8, (1, 2, 3)), "visit").effect.shape[1] == 2
    with pytest.warns(FconnWarning, match="read as a quantity"):
        design_of(trial().assign(centre=lambda t: t.who % 7), "arm + centre", "arm")
    assert design_of(trial(8, (1, 2, 3)), "number(visit)").effect.shape[1] == 1


@pytest.mark.parametrize("effect", ["arm", "arm:visit", "visit"])
def test_whole_people_are_relabelled(rng, effect):
    table = trial()
    design = design_of(table, "arm * visit", effect, sites="site")
    shuffled = design.shuffled(rng.random((20, 48)))[:, :, 0]
    pre, post = shuffled[::2], shuffled[1::2]
    assert_allclose(post, pre if effect == "arm" else -pre)
    assert len(np.unique(pre.round(9), axis=1).T) == 20
    if effect != "visit":  # Each site keeps its own mix of arms.
        assert np.ptp(np.sort(pre[::2], axis=0), axis=1).max() < 1e-9


@pytest.mark.parametrize(
    ("changes", "model", "effect", "options", "message"),
    [
        ({"copy": lambda t: t.arm}, "arm + copy + age", "arm", {}, "arm .* told from copy\\."),
        ({"site": lambda t: t.arm}, "arm + age", "arm", {"sites": "site"}, "told from the sites"),
        ({"site": lambda t: t.arm}, "arm * visit", None, {"sites": "site"}, "different sites"),
        ({"wave": lambda t: t.visit}, "arm * visit + wave", "arm:visit", {}, "visit .* from wave"),
        (
            {"visit": lambda t: t.visit.mask(t.arm == "drug", "pre")},
            "arm * visit",
            None,
            {},
            "drug, post has 0",
        ),
        (
            {"kin": lambda t: t.arm},
            "arm",
            None,
            {"families": "kin"},
            "4 families, and placebo has 1",
        ),
        (
            {"kin": lambda t: t.visit},
            "arm",
            None,
            {"families": "kin"},
            "People must lie within families",
        ),
        ({"site": lambda t: t.visit}, "arm", None, {"sites": "site"}, "put the site in the model"),
        ({}, "visit + change(age)", "age", {}, "whose age differs"),
        ({"arm": lambda t: t.arm.mask(t.index == 5, "n/a")}, "arm", None, {}, "arm is missing"),
        ({}, "trend(visit)", None, {}, "must be numbers"),
        ({"age": 30}, "arm + age", "arm", {}, "Every scan has the same age"),
        ({}, "number(age)", None, {"reference": {"age": 30}}, "takes no reference"),
        ({}, "category(age)", None, {}, r"over 20 levels.*number\(age\)"),
        ({"x": lambda t: t.who.clip(2)}, "age + C(x)", "age", {}, "24 people are too few"),
        ({}, "arm", None, {"sites": ["x", "y"]}, "sites must be a column's name"),
        ({}, "arm", None, {"reference": "placebo"}, "must map columns to levels"),
        ({}, "arm + who", "arm", {}, "given as people"),
        ({}, "arm", "arm[drug - sham]", {}, "no level 'sham'"),
        ({}, "arm", None, {"reference": {"arm": "sham"}}, "no level of arm"),
        ({}, "arm", None, {"reference": {"visit": "pre"}}, "not in the model"),
        ({"age": lambda t: t.age.mask(t.index == 5)}, "age", None, {}, "age is missing for .* 5"),
    ],
)
def test_refusals(changes, model, effect, options, message):
    with pytest.raises(InputError, match=message):
        design_of(trial().assign(**changes), model, effect, **options)


def test_repeated_people_that_the_design_ignores_draw_a_warning():
    table = trial()
    with pytest.warns(FconnWarning, match="Column 'participant_id' shows people with several"):
        design_of(table.rename(columns={"who": "participant_id"}), "arm", people=None)
    names = tuple(f"{who}_ses-{visit}" for who, visit in zip(table.who, table.visit, strict=True))
    with pytest.warns(FconnWarning, match="names show people"):
        term_design(names, table, "arm")
    with pytest.warns(FconnWarning, match="names show people"):
        term_design(tuple(name.replace("_ses-", "_dir-") for name in names), table, "arm")


def test_a_person_who_alone_changes_arm_draws_a_warning():
    table = trial().assign(arm=lambda t: t.arm.mask(t.index == 5, "placebo"))
    with pytest.warns(FconnWarning, match="arm changes between scans only for 2"):
        design_of(table, "arm * visit")


def test_rows_are_matched_by_name_and_can_be_selected():
    names = tuple(f"s{row}" for row in range(48))
    table = trial().set_axis(names)
    design = term_design(names, table[::-1], "arm * visit", people="who")
    part = term_design(names[3:], table, "arm * visit", people="who")
    assert_allclose(design.select(np.arange(48) > 2).effect, part.effect)
    assert_array_equal(design.subject_levels, table.arm == "drug")


def test_rows_that_carry_the_default_names_are_matched_by_them():
    table = trial()
    design = design_of(table.rename(index=str)[::-1], "arm * visit")
    assert_array_equal(design.subject_levels, table.arm == "drug")


def test_edges_of_chosen_regions(rng):
    curves = fconn.Curves(coupled(rng, 48, p=5), regions=list("abcde"), modules=list("XXYYY"))
    test = compare(curves, trial(), "arm * visit", people="who", edges_of=["X"], **QUICK)
    assert len(test.table()) == 7
    assert set(test.table().region_1) == {"a", "b"}
    with pytest.raises(InputError, match="no region or module named 'Z'"):
        compare(curves, trial(), "arm", people="who", edges_of="Z")


def test_the_mean_counts_people_apart_from_families():
    design = design_of(trial().assign(kin=lambda t: t.who // 2), "age", "1", families="kin")
    question = design.select(np.arange(48) > 3).question()
    assert (design.one_group, len(set(question.people)), question.n_families) == (True, 22, 11)
