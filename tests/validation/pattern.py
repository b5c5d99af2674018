"""The pattern test and the overall p-value: real effects, false positives, and held-out scores."""

import warnings
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.metrics import roc_auc_score

import fconn
from fconn.inference.overall import overall_test
from fconn.inference.pattern.held_out import targets
from tests.validation import coupling, designs, large_effects, scenarios, tasks
from tests.validation.harness import DATA, bound, heading, nyu, repeat, row
from tests.validation.scenarios import censor

TESTS = ("pattern", "regions", "coupling")
COLUMNS = ["diagnosis", "age", "sex", "mean_fd"]
# The first four are the aim. The others show whether the gain carries over.
EFFECTS = {
    "ABIDE, autism": ("abide", "diagnosis", 120),
    "ABIDE, age": ("abide", "age", 100),
    "Film, sex": ("movie", "sex", 60),
    "Film, age": ("movie", "age", 60),
    "ABIDE, sex": ("abide", "sex", 160),
    "NYU, age": ("nyu", "age", 40),
}


@cache
def cohort(name):
    """Curves without flat regions, and a row of the participants' table for each."""
    if name == "nyu":
        curves, age, sex = coupling.age_and_sex()
        return curves, pd.DataFrame({"age": age, "sex": sex.iloc[:, 0]})
    folder = Path(DATA) / name
    table = pd.read_csv(folder / "participants.tsv", sep="\t", index_col=0)
    table.index = table.index.str.removeprefix("sub-")
    with warnings.catch_warnings(action="ignore", category=fconn.FconnWarning):
        t_r = table["t_r"].to_dict() if "t_r" in table else None
        curves = fconn.read_curves(
            folder / "*.npy", t_r=t_r, lengths="pad", layout="regions-in-columns"
        ).drop_missing()
    table = table.loc[list(curves.subjects)].dropna()
    return curves[table.index], table


def study_of(name, column, rows=slice(None)):
    """Adjusted for the site and for all the other columns."""
    curves, table = cohort(name)
    table = table.iloc[rows]
    return {
        "curves": curves[table.index],
        "groups": table[column],
        "covariates": table[[c for c in COLUMNS if c in table and c != column]],
        "blocks": table.get("site"),
    }


def subsample(name, column, n, rng):
    """From as few random sites as hold n people."""
    table = cohort(name)[1]
    sites = pd.factorize(table.get("site", np.zeros(len(table))))[0]
    places = rng.permutation(sites.max() + 1)[sites]
    return study_of(
        name, column, rng.permutation(np.flatnonzero(places <= np.sort(places)[n - 1]))[:n]
    )


def run(study, rng, names=TESTS):
    """Each test, on the same permutations."""
    options = {"n_permutations": 199, "random_state": int(rng.integers(2**31)), "n_jobs": 1}
    compare = fconn.compare if "model" in study else fconn.compare_groups
    with warnings.catch_warnings(action="ignore", category=fconn.FconnWarning):
        return [compare(**study, **options, estimator=name) for name in names]


def p_values(study, rng, names=TESTS):
    """Results without held-out scores, which take most of the time and bear on no p-value."""

    def blank(values, design, folds, n_jobs):
        return 0 * targets(design)

    with mock.patch("fconn.inference.pattern.run._predicted", blank):
        return run(study, rng, names)


def found(effect, rng):
    pattern, pearson = p_values(subsample(*effect, rng), rng, ["pattern", "pearson"])
    return np.array([pattern.p_global, pearson.p_global, pearson.p_nbs.min()]) <= 0.05


def found_overall(effect, rng):
    tests = p_values(subsample(*effect, rng), rng)
    return np.array([overall_test(*tests)["p"], *(test.p_global for test in tests)]) <= 0.05


def _effects_table(work, names, count, *tests):
    heading("real effect", "n", "subsamples", *tests)
    shares = []
    for name in names if DATA else ():
        shares.append(repeat(partial(work, EFFECTS[name]), count).mean(axis=0))
        row(name, EFFECTS[name][2], count, *(f"{share:.2f}" for share in shares[-1]))
        if len(shares) == 4:
            row("Mean of these four", "", "", *(f"{s:.2f}" for s in np.mean(shares, axis=0)))


def real_effects(runs):
    tests = "pattern", "Pearson", "network-based statistic"
    _effects_table(found, EFFECTS, max(runs // 8, 1), *tests)


def real_effects_overall(runs):
    _effects_table(found_overall, list(EFFECTS)[:4], max(runs // 25, 1), "overall", *TESTS)


def nyu_groups(rng, sizes, p=116, lengths=(172, 172), censored=(0, 0)):
    """With the regions' own amplitudes, and in their real number."""
    x = nyu()[0].values[rng.permutation(177)[: sum(sizes)]][:, :, rng.permutation(116)[:p]]
    x = censor(rng, x, np.repeat(censored, sizes))
    x[np.arange(172) >= np.repeat(lengths, sizes)[:, None]] = np.nan
    return coupling.real(x, sizes)


def of_hard_null(name, rng):
    x, groups, more = large_effects.NULLS[name](rng)
    return {"curves": fconn.Curves(x, t_r=2), "groups": groups, **more}


def pairs(rng):
    x, _, design = large_effects.pairs(12, rng)
    return {"curves": fconn.Curves(x, t_r=2), **design}


def contrast(effect, rng):
    events = [tasks.block_design(rng) for _ in range(30)]
    x = nyu_groups(rng, (30,), 20, (172,), (0,))["curves"].scale("zscore").values
    x = np.array([effect(rng, *own) for own in zip(x, events, strict=True)])
    return {
        "curves": fconn.Curves(x, t_r=2),
        "table": pd.DataFrame(index=range(30)),
        "model": "1",
        "events": [own.table() for own in events],
        "contrast": "A - B",
    }


def of_model(name, rng):
    x, table, design = designs.NULLS[name](rng)
    return {"curves": fconn.Curves(x, t_r=2), "table": table, **design}


# The scenario with more amplitude in one group is left out: for these tests it is a true effect.
SHARED = [s for s in scenarios.NULLS + coupling.REAL_NULLS if s is not coupling.amplitude_over_time]
MODELS = "5% against 35% of visits missing", "Families within three sites"
NULLS = {
    **{s.__name__.replace("_", " ").capitalize(): s for s in SHARED},
    **{name: partial(of_hard_null, name) for name in large_effects.NULLS},
    **{name: partial(of_model, name) for name in MODELS},
    "A contrast that only activation follows": partial(contrast, tasks.coactivation),
}
ALL_REGIONS = {
    "110 against 172 volumes": partial(nyu_groups, sizes=(40, 40), lengths=(110, 172)),
    "3% against 30% censored": partial(nyu_groups, sizes=(40, 40), censored=(0.03, 0.3)),
    "10 against 100": partial(nyu_groups, sizes=(10, 100)),
    "15 with half censored, against 100": partial(nyu_groups, sizes=(15, 100), censored=(0.5, 0)),
    "15 against 100 with half censored": partial(nyu_groups, sizes=(15, 100), censored=(0, 0.5)),
    "12 pairs": pairs,
}


def pattern_rejects(scenario, rng):
    return p_values(scenario(rng), rng, ["pattern"])[0].p_global <= 0.05


def overall_rejects(scenario, rng):
    return overall_test(*p_values(scenario(rng), rng))["p"] <= 0.05


def _nulls_table(work, nulls, count, title):
    heading(title, "studies", "bound", "false positives")
    for name, scenario in nulls.items() if DATA else ():
        row(name, count, bound(count), repeat(partial(work, scenario), count).mean())


def pattern_false_positives(runs):
    _nulls_table(pattern_rejects, ALL_REGIONS, max(runs // 2, 1), "pattern test, 116 regions")
    _nulls_table(pattern_rejects, NULLS, max(runs // 2, 1), "pattern test, 10 to 20 regions")


def overall_false_positives(runs):
    _nulls_table(overall_rejects, NULLS, max(runs // 5, 1), "overall test, 10 to 20 regions")


def shuffled(effect, rng):
    """The labels are shuffled within sites."""
    study = subsample(*effect, rng)
    return study | {"groups": study["groups"].groupby(study["blocks"]).transform(rng.permutation)}


def at_chance(scenario, rng):
    (test,) = run(scenario(rng), rng, ["pattern"])
    low, high = test.accuracy_interval
    return test.chance, test.accuracy, low <= test.chance <= high


def shuffled_labels(runs):
    cases = {f"{n}, shuffled": partial(shuffled, EFFECTS[n]) for n in list(EFFECTS)[:2]}
    cases |= {n: NULLS[n] for n in ("Random halves", "Small groups", "Paired", "Unequal sites")}
    heading("null data", "studies", "chance", "mean accuracy", "interval covers chance")
    count = max(runs // 4, 1)
    for name, scenario in (cases | {n: NULLS[n] for n in MODELS}).items() if DATA else ():
        row(name, count, *repeat(partial(at_chance, scenario), count).mean(axis=0))


def tangent_scores(study, folds):
    """Tangent space and ridge, with and without clearing covariates and sites in each fold."""
    from nilearn.connectome import ConnectivityMeasure

    scans = [None] * len(folds)
    for rows, curves in study["curves"].by_rate():
        for place, x in zip(rows, curves.scale("zscore").values, strict=True):
            scans[place] = x[~np.isnan(x[:, 0])]
    columns = pd.get_dummies(study["covariates"].join(study["blocks"])).to_numpy(float)
    labels, result = pd.Categorical(study["groups"]).codes, np.empty((2, len(folds)))
    # Its reference is learnt once from all scans, without labels: ten times would take minutes.
    measure = ConnectivityMeasure(kind="tangent", vectorize=True, discard_diagonal=True)
    values = measure.fit_transform(scans)
    for test in (folds == fold for fold in np.unique(folds)):
        cleared = values - columns @ np.linalg.lstsq(columns[~test], values[~test])[0]
        for scores, x in zip(result, (cleared, values), strict=True):
            model = RidgeCV(np.logspace(-1, 4, 11)).fit(x[~test], labels[~test])
            scores[test] = model.predict(x[test])
    return [roc_auc_score(labels, scores) for scores in result]


def autism_accuracy(runs):
    if not DATA:
        return
    study = study_of("abide", "diagnosis", slice(None if runs > 2 else 40))
    (test,) = run(study, np.random.default_rng(0), ["pattern"])
    heading(f"autism in ABIDE, n = {len(test.folds)}", "held-out ROC area", "95% CI")
    row("Pattern test", test.accuracy, "{:.3f} to {:.3f}".format(*test.accuracy_interval))
    if test.site_accuracy:
        row(
            "At left-out sites",
            test.site_accuracy,
            "{:.3f} to {:.3f}".format(*test.site_accuracy_interval),
        )
    adjusted, unadjusted = tangent_scores(study, test.folds)
    row("Tangent space with ridge, the same folds", adjusted, "")
    row("The same, with covariates and sites left in", unadjusted, "")


SECTIONS = [
    real_effects,
    real_effects_overall,
    pattern_false_positives,
    overall_false_positives,
    shuffled_labels,
    autism_accuracy,
]
