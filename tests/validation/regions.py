"""Error rates, power and intervals of the regional test, on the noise of real resting scans."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import fconn
from tests.validation import coupling, scenarios
from tests.validation.coupling import real
from tests.validation.harness import DATA, bound, heading, nyu, repeat, row
from tests.validation.scenarios import censor

MEASURES = ("connections", "amplitude", "timescale", "latency")


def unscaled(rng, n=80, p=20):
    """Random subjects and regions, with their own amplitudes."""
    return nyu()[0].values[np.ix_(rng.permutation(177)[:n], range(172), rng.permutation(116)[:p])]


def delayed(curves, seconds, t_r=2):
    """Along the last axis. The curves are mirrored first, so that no end wraps round."""
    mirrored = np.concatenate([curves, curves[..., ::-1]], axis=-1)
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(mirrored.shape[-1], t_r) * seconds)
    return np.fft.irfft(np.fft.rfft(mirrored) * turn)[..., : curves.shape[-1]]


def split(sizes, rng, short=None, censored=None, p=20):
    """`short` is the group whose scans have 86 volumes, at a random place in the 172."""
    x, groups = unscaled(rng, sum(sizes), p), np.repeat([0, 1], sizes)
    for i in np.flatnonzero(groups == short):
        x[i] = np.roll(x[i], -rng.integers(87), axis=0)
        x[i, 86:] = np.nan
    return real(x if censored is None else censor(rng, x, np.repeat(censored, sizes)), sizes)


def skewed_score_and_length(rng):
    x, scores = unscaled(rng, 100), rng.lognormal(size=100)
    lengths = np.interp(np.argsort(np.argsort(scores)), [0, 99], [172, 70])
    x[np.arange(172) >= lengths[:, None]] = np.nan
    return {"curves": fconn.Curves(x, t_r=2), "groups": scores}


def response(first, rng, p=20):
    """From scan `first` on, half of the regions follow a block design, in each person's own way."""
    x = unscaled(rng, p=p)
    own = x[first:, :, : p // 2]
    waves = np.sin(2 * np.pi * (coupling.TIMES - rng.normal(0, 1, (len(own), 1))) / 60)
    own += rng.uniform(0.3, 1.3, (len(own), 1, 1)) * own.std(axis=1)[:, None] * waves[..., None]
    return real(x)


NULLS = {
    "40 and 40": partial(split, (40, 40)),
    "40 and 40, all 116 regions": partial(split, (40, 40), p=116),
    "8 and 8": partial(split, (8, 8)),
    "15 and 150": partial(split, (15, 150)),
    "80 and 80; one group's scans are half as long": partial(split, (80, 80), short=0),
    "The same, all 116 regions": partial(split, (80, 80), short=0, p=116),
    "20 and 120; the small group's are": partial(split, (20, 120), short=0),
    "20 and 120; the large group's are": partial(split, (20, 120), short=1),
    "80 and 80; 3% and 30% censored": partial(split, (80, 80), censored=(0.03, 0.3)),
    "A lognormal score that goes with scan length": skewed_score_and_length,
    "One group responds to a task": partial(response, 40),
    "Both groups do, all 116 regions": partial(response, 0, p=116),
}


def regional(study, rng):
    options = {"n_permutations": 199, "random_state": rng, "n_jobs": 1}
    with warnings.catch_warnings(action="ignore", category=fconn.FconnWarning):
        return fconn.compare_groups(**study, **options, estimator="regions").table()


def errors(scenario, rng):
    table = regional(scenario(rng), rng)
    covered = ((table.ci_low <= 0) & (table.ci_high >= 0)).groupby(table.measure).mean()
    return table.p_fwe.min() <= 0.05, table.q.min() <= 0.05, *covered.reindex(MEASURES)


def regional_false_positives(runs):
    cases = {f"Synthetic: {one.__name__.replace('_', ' ')}": one for one in scenarios.NULLS}
    heading("null data", "studies", "bound", "FWE", "FDR", *(f"{m} covered" for m in MEASURES))
    for name, scenario in ((NULLS if DATA else {}) | cases).items():
        count = max(runs // 2, 1) if "116" in name else runs
        rates = pd.DataFrame(repeat(partial(errors, scenario), count)).mean()
        row(name, count, bound(count), *(rate if np.isfinite(rate) else "-" for rate in rates))


def later(x, seconds, rng):
    return delayed(x, seconds)


def larger(x, log_ratio, rng):
    return np.exp(log_ratio) * x


def noisier(x, share, rng):
    """Another person's curve is mixed in, which weakens every correlation and changes no more."""
    other = np.roll(x, 1, axis=0)
    other = other * x.std(axis=1, keepdims=True) / other.std(axis=1, keepdims=True)
    return np.sqrt(1 - share) * x + np.sqrt(share) * other


def smoother(x, share, rng):
    """Each volume takes `share` from each of its neighbours."""
    padded = np.pad(x, [(0, 0), (1, 1)], "edge")
    return (1 - 2 * share) * x + share * (padded[:, :-2] + padded[:, 2:])


PLANTED = {
    "1 s later": ("latency", later, 1.0),
    "0.5 s later": ("latency", later, 0.5),
    "3 s later": ("latency", later, 3.0),
    "28% larger": ("amplitude", larger, 0.25),
    "Smoothed in time": ("timescale", smoother, 0.3),
    "Half of its variance is noise": ("connections", noisier, 0.5),
}


def finds(name, rng):
    """The estimate's target is what was planted; for the last two, it is not known."""
    (measure, change, size), x = PLANTED[name], unscaled(rng, 80, 116)
    x[40:, :, 0] = change(x[40:, :, 0], size, rng)
    table = regional(real(x), rng)
    own = table[table.region == "0"].set_index("measure")
    found, others = own.loc[measure], table[table.region != "0"]
    options = {"n_permutations": 199, "random_state": rng, "n_jobs": 1}
    pearson = fconn.compare_groups(**real(x), **options, estimator="pearson")
    return (
        found.p_fwe <= 0.05,
        pearson.p_fwe[0].min() <= 0.05,
        pearson.p_nbs[0].min() <= 0.05,
        others.p_fwe.min() <= 0.05,
        found.estimate,
        abs(found.estimate - size),
        found.ci_low <= size <= found.ci_high,
    )


def regional_power(runs):
    if not DATA:
        return
    found = "studies", "found", "Pearson: any of its edges", "NBS", "another region blamed"
    heading("one region of 116, 40 against 40", *found, "mean estimate", "mean error", "covered")
    for name, (measure, _, _) in PLANTED.items():
        count = runs if name == "1 s later" else max(runs // 3, 1)
        means = repeat(partial(finds, name), count).mean(axis=0)
        known = len(means) if measure in ("latency", "amplitude") else -2
        row(name, count, *(f"{mean:.2f}" for mean in means[:known]), *"-" * (2 * (known < 0)))


SECTIONS = [regional_false_positives, regional_power]
