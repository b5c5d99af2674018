"""Error rates, power and reliability: the tables of docs/validation.md.

    FCONN_TEST_DATA=... python -m tests.validation.validate [SECTION ...] [--runs 400]

Rows on the ADHD-200 NYU cohort need FCONN_TEST_DATA, and are skipped without it.
"""

import argparse
from functools import partial

import numpy as np
from scipy import stats

import fconn
from fconn.simulation import simulate
from tests.validation import (
    checks,
    coupling,
    designs,
    large_effects,
    pattern,
    regions,
    scenarios,
    tasks,
)
from tests.validation.harness import DATA, bound, heading, nyu, repeat, row
from tests.validation.scenarios import censor, labels

ESTIMATORS = ("surface", "lag", "pearson")
# An evoked response is part of each subject's own covariance, so for lag and Pearson these differ.
MEANS_DIFFER = (scenarios.different_means, scenarios.paired, scenarios.score)
UPPER = np.triu_indices(116, 1)


def nyu_split(rng, sizes=(90, 87), scale="subject", step=3, censored=None):
    values = nyu()[0].values[rng.permutation(177)[: sum(sizes)], :, ::step]
    if censored:
        values = censor(rng, values, np.repeat(censored, sizes))
    return {"curves": fconn.Curves(values).scale(scale), "groups": labels(*sizes)}


def run_tests(scenario, estimators, outcome, rng):
    study, options = scenario(rng), {"n_permutations": 199, "random_state": rng, "n_jobs": 1}
    return [
        outcome(fconn.compare_groups(**study, **options, estimator=name)) for name in estimators
    ]


def real_null_cases(runs):
    real = {
        "NYU, 90 and 87": {},
        "NYU, 90 and 87, unscaled": {"scale": "none"},
        "NYU, 30 and 120": {"sizes": (30, 120)},
        "NYU, 3% and 30% censored": {"censored": (0.03, 0.3)},
    }
    cases = [(name, partial(nyu_split, **options), runs // 2) for name, options in real.items()]
    whole = "NYU, 90 and 87, all 116 regions", partial(nyu_split, step=1)
    return [*cases, (*whole, 5 * runs // 2)] if DATA else []


def false_positives(runs):
    cases = [
        (s.__name__.replace("_", " "), s, runs, 1 if s in MEANS_DIFFER else 3)
        for s in scenarios.NULLS
    ]
    cases += [(*case, 1 if "116" in case[0] else 3) for case in real_null_cases(runs)]
    heading("null data", "data sets", "95% bound", *ESTIMATORS)
    for name, scenario, count, n_estimators in cases:
        rates = repeat(
            partial(run_tests, scenario, ESTIMATORS[:n_estimators], scenarios.rejections), count
        )
        cells = [" / ".join(f"{rate:.3f}" for rate in three) for three in rates.mean(axis=0)]
        row(
            name,
            count,
            bound(count),
            *cells,
            *["-"] * (3 - n_estimators),
        )


def power(runs):
    heading("planted on one edge", *ESTIMATORS)
    for scenario in scenarios.PLANTED:
        found = repeat(
            partial(run_tests, scenario, ESTIMATORS, lambda t: t.p_fwe[0, 1] <= 0.05), runs // 2
        )
        row(scenario.__name__.replace("_", " "), *found.mean(axis=0))


def edge_fdr(runs):
    def on_model_1(n_observed, rng):
        draw = simulate(n_observed=n_observed, random_state=rng)
        if n_observed:
            fit = fconn.SmoothedSparseCovariance(threshold="fdr", n_jobs=1).fit(
                draw.values, times=draw.times
            )
        else:
            fit = fconn.SparseCovariance(threshold="fdr", n_jobs=1).fit(draw.values)
        found = np.triu(fit.support_, 1)
        return np.mean(~draw.support[found]), found[np.triu(draw.support, 1)].mean()

    heading("Model 1, p = 50, level 0.05", "runs", "realised FDR", "standard error", "TPR")
    for name, points, count in (("fully observed", None, runs), ("21 noisy points", 21, runs // 4)):
        results = repeat(partial(on_model_1, points), count)
        row(name, count, results[:, 0].mean(), stats.sem(results[:, 0]), results[:, 1].mean())

    def on_shuffled(scale, rng):
        values = nyu()[0].scale(scale).values[:90]
        shuffled = np.stack([rng.permutation(values[:, :, j]) for j in range(116)], axis=2)
        options = {"threshold": "fdr", "method": "universal", "n_jobs": 1}
        kinds = fconn.SparseCovariance, fconn.LagSparseCovariance
        return [kind(**options).fit(shuffled).support_[UPPER].sum() for kind in kinds]

    if DATA:
        heading(
            "NYU regions shuffled across subjects",
            "surface: mean, most edges",
            "lag: mean, most edges",
        )
        for scale in ("subject", "none"):
            counts = repeat(partial(on_shuffled, scale), runs // 10)
            row(
                f"scale {scale}, {len(counts)} shuffles",
                *(f"{c.mean():.2f}, {c.max()}" for c in counts.T),
            )


def statistics(curves, smoothed=True):
    """Each estimator's statistic, per edge."""
    options = {"threshold": 0, "n_jobs": 1}
    fits = {
        "surface": fconn.SparseCovariance(**options),
        "lag": fconn.LagSparseCovariance(**options),
    }
    if smoothed:  # as `fconn run --estimator smoothed` sets it for these data
        fits["smoothed"] = fconn.SmoothedSparseCovariance(n_grid=60, bandwidth=342 / 59, **options)
    upper = np.triu_indices(len(curves.regions), 1)
    result = {name: fit.fit(curves).statistic_[upper] for name, fit in fits.items()}
    return result | {"pearson": fconn.pearson(curves).mean(axis=0)[upper]}


def sized_nyu(runs):
    """All regions, but for a trial of the script itself."""
    return nyu()[0].select(regions=slice(None, None, 1 if runs > 9 else 20))


def agreement(first, second):
    return [np.corrcoef(first[name], second[name])[0, 1] for name in first]


def split_half(runs):
    def one(scale, rng):
        curves, order = sized_nyu(runs).scale(scale), rng.permutation(177)
        return agreement(statistics(curves[order[:88]]), statistics(curves[order[88:]]))

    heading("scale", "surface", "lag", "smoothed", "pearson")
    for scale in ("none", "subject", "zscore") if DATA else ():
        row(scale, *repeat(partial(one, scale), 6).mean(axis=0))


def censoring(runs):
    def one(group, rng):
        whole = sized_nyu(runs)[nyu()[1] == group]
        holed = fconn.Curves(censor(rng, whole.values, 0.15), t_r=2)
        return agreement(statistics(whole.scale()), statistics(holed.scale()))

    heading("15% censored", "surface", "lag", "smoothed", "pearson")
    for group in ("ADHD", "TDC") if DATA else ():
        row(group, *repeat(partial(one, group), 4).min(axis=0))


def noise_floor(runs):
    def one(n, censored, shuffled, rng):
        values = nyu()[0].values[rng.permutation(177)[:n]]
        if shuffled:
            values = np.stack([rng.permutation(values[:, :, j]) for j in range(116)], axis=2)
        curves = fconn.Curves(censor(rng, values, censored)).scale()
        fit = fconn.SparseCovariance(method="universal", threshold=0, n_jobs=1).fit(curves)
        return [np.median(fit.strength(debiased)[UPPER]) for debiased in (False, True)]

    heading("NYU, median strength before thresholding", "paper's form", "debiased")
    cases = [(20, 0, 0), (87, 0, 0), (177, 0, 0), (87, 0.3, 0), (20, 0, 1), (87, 0, 1)]
    for n, censored, shuffled in cases if DATA else ():
        name = f"n = {n}" + ", 30% censored" * bool(censored) + ", regions shuffled" * shuffled
        row(name, *repeat(partial(one, n, censored, shuffled), 6).mean(axis=0))


def applications(runs):
    results = repeat(scenarios.application_errors, runs // 20)
    heading(f"p = 200, mean of {len(results)} runs", "thresholded", "sample covariance")
    for name in results[0]:
        row(name, *np.mean([result[name] for result in results], axis=0))


OWN = [censoring, split_half, noise_floor, edge_fdr, power, applications, false_positives]
PARTS = coupling, large_effects, pattern, regions, designs, checks, tasks
SECTIONS = {f.__name__: f for f in [*(f for part in PARTS for f in part.SECTIONS), *OWN]}

if __name__ == "__main__":
    from tests.validation import validate  # So that workers import these functions, cache and all.

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--runs", type=int, default=400)
    args = parser.parse_args()
    for section in args.sections or SECTIONS:
        validate.SECTIONS[section](args.runs)
