"""Power, error rates and intervals of the coupling test, on the noise of real resting scans."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import fconn
from fconn.coupling.measures import MEASURES
from fconn.coupling.tiles import Tile
from fconn.inference import edge_scores
from fconn.inference.corrections import p_values
from fconn.inference.coupling_tests import coupling_values
from fconn.inference.data import TestData
from fconn.inference.designs import make_design
from fconn.inference.permutations import Permutations
from tests.validation import scenarios
from tests.validation.harness import (
    DATA,
    SEED,
    bound,
    heading,
    nyu,
    nyu_noise,
    nyu_z_scores,
    repeat,
    row,
)
from tests.validation.scenarios import censor, labels

TIMES = 2.0 * np.arange(172)
SOURCES, TARGETS = np.arange(5), np.arange(5, 10)  # five planted edges that share no region
GROUPS = labels(40, 40)
UPPER = np.triu_indices(116, 1)
KINDS = [measure.name for measure in MEASURES]


def blocks(seconds):
    return np.where(TIMES // seconds % 2, 1.0, -1.0)


def episode(start, seconds):
    return 1.0 * ((start <= TIMES) & (start + seconds > TIMES))


# Each is a kind, the gain over time, and a delay in volumes.
SHAPES = {
    "Steady, higher": ("steady", 1, 0),
    "Steady, lower": ("steady", -1, 0),
    "Delayed by 2 s": ("delayed", 1, 1),
    "Delayed by 4 s": ("delayed", 1, 2),
    "Delayed by 6 s": ("delayed", 1, 3),
    "Drifting in a line": ("changing", np.linspace(-1, 1, 172), 0),
    "Rising, then falling": ("changing", -np.cos(2 * np.pi * TIMES / 344), 0),
    "Blocks of 60 s, up and down": ("changing", blocks(60), 0),
    "Blocks of 30 s, up and down": ("changing", blocks(30), 0),
    "Blocks of 20 s, up and down": ("changing", blocks(20), 0),
    "Blocks of 30 s, on and off": ("changing", blocks(30) > 0, 0),
    "An episode of 30 s": ("changing", episode(200, 30), 0),
    "An episode of 60 s": ("changing", episode(120, 60), 0),
    "An episode of 120 s": ("changing", episode(40, 120), 0),
}
# At these, the best single kind finds about 90% of the edges.
_GAINS = 0.27, 0.26, 0.31, 0.23, 0.24, 0.40, 0.31, 0.28, 0.30, 0.26, 0.58, 1.55, 0.84, 0.54
GAINS = dict(zip(SHAPES, _GAINS, strict=True))


def planted(x, shape, size):
    """Each target region takes up a multiple of its source."""
    _, gain, delay = SHAPES[shape]
    x, source = x.copy(), np.pad(x[:, :, SOURCES], [(0, 0), (delay, 0), (0, 0)])[:, :172]
    x[:, :, TARGETS] += size * np.reshape(gain, (-1, 1)) * source
    return x


def compare(x, rng, groups=GROUPS, estimator="coupling", n_permutations=199):
    options = {"n_permutations": n_permutations, "random_state": rng, "n_jobs": 1}
    return fconn.compare_groups(fconn.Curves(x, t_r=2), groups, estimator=estimator, **options)


def planted_study(shape, size, rng):
    x = nyu_noise(rng)
    return np.r_[x[:40], planted(x[40:], shape, size)]


def finds(shape, size, rng):
    """Per planted edge: each kind alone, the joint test, Pearson, and the right name."""
    x = planted_study(shape, size, rng)
    joint, pearson = compare(x, rng, n_permutations=499), compare(x, rng, GROUPS, "pearson", 499)
    tests = [*joint.parts.values(), joint, pearson]
    found = [test.p_fwe[SOURCES, TARGETS] <= 0.05 for test in tests]
    return [*found, found[3] & (joint.kind[SOURCES, TARGETS] == SHAPES[shape][0])]


def coupling_power(runs):
    heading("planted", "gain", *(f"{kind} alone" for kind in KINDS), "joint", "Pearson", "named")
    for shape in SHAPES if DATA else ():
        size = GAINS[shape]
        *powers, named = repeat(partial(finds, shape, size), max(runs // 3, 1)).mean(axis=(0, 2))
        row(shape, f"{size:.2f}", *(f"{share:.2f}" for share in (*powers, named / powers[3])))


def age_and_sex():
    curves = nyu()[0]
    table = Path(DATA) / "adhd200-nyu/NYU_phenotypic.csv"
    people = fconn.read_participants(table, curves.subjects)
    return curves, people["Age"], people[["Gender"]]


def nyu_age():
    curves, years, sex = age_and_sex()
    return curves, years.to_numpy(float), sex.to_numpy(float), None


def abide_autism(step=1):
    """Everyone without a flat region, adjusted for age, sex, motion and site."""
    folder = Path(DATA) / "abide"
    table = pd.read_csv(folder / "participants.tsv", sep="\t", index_col=0)[::step]
    paths = [folder / f"{name}_task-rest_timeseries.npy" for name in table.index]
    with warnings.catch_warnings(action="ignore"):
        curves = fconn.read_curves(paths, t_r=list(table.t_r), lengths="pad").drop_missing()
    table = table.loc[[f"sub-{name}" for name in curves.subjects]]
    covariates = np.c_[table.age, table.sex == "M", table.mean_fd]
    return curves, 1.0 * (table.diagnosis == "autism").to_numpy(), covariates, table.site.to_numpy()


def real_edges(runs):
    """Beside a t-test on the Fisher z of each scan's own volumes."""
    heading("effect", "test", "edges by FDR", "by FWE", *KINDS, "delayed, unseen by t")
    studies = {
        "Age in NYU": nyu_age,
        "Autism in ABIDE": partial(abide_autism, 1 if runs > 9 else 8),
    }
    for name, study in studies.items() if DATA else ():
        curves, effect, covariates, sites = study()
        z = np.empty((len(curves), len(UPPER[0])))
        for rows, own in curves.by_rate():
            z[rows] = np.arctanh(fconn.pearson(own)[:, *UPPER])
        means = pd.get_dummies(np.zeros(len(z)) if sites is None else sites, dtype=float)
        columns = np.c_[effect, covariates, means]
        slopes, squares = np.linalg.lstsq(columns, z)[:2]
        freedom = len(z) - columns.shape[1]
        t = slopes[0] / np.sqrt(squares / freedom * np.linalg.inv(columns.T @ columns)[0, 0])
        p = 2 * stats.t.sf(np.abs(t), freedom)
        seen = stats.false_discovery_control(p) <= 0.05
        row(name, "t-test", seen.sum(), f"{np.sum(p <= 0.05 / len(p))} (Bonferroni)", *[""] * 4)
        for estimator in ("coupling", "pearson"):
            options = {
                "n_permutations": 25 * runs // 2,
                "random_state": SEED,
                "estimator": estimator,
            }
            test, kinds = (
                fconn.compare_groups(curves, effect, covariates, sites, **options),
                [""] * 4,
            )
            if estimator == "coupling":
                named = np.where(test.q_edges <= 0.05, test.kind, "")[UPPER]
                kinds = [
                    *(np.sum(named == kind) for kind in KINDS),
                    np.sum(named[~seen] == "delayed"),
                ]
            row(name, estimator, test.count("q_edges"), test.count("p_fwe"), *kinds)


def tails(runs):
    """The pooled p-values of 499 permutations, against each edge's own from a million."""
    if not DATA:
        return
    curves, years, sex = age_and_sex()
    test = fconn.compare_groups(curves, years, sex, None, 499, estimator="coupling")
    design = make_design(curves.subjects, years, sex, None, None)
    measure = coupling_values(TestData(curves), design, MEASURES)
    results = test.parts
    chosen = {}
    for name, result in results.items():
        pairs = np.argwhere(np.triu((result.p_edges > 1e-5) & (result.p_edges < 3e-3)))
        order = np.argsort(result.p_edges[tuple(pairs.T)])
        chosen[name] = pairs[order[np.unique(np.geomspace(1, len(order), 25).astype(int) - 1)]]
    values = {name: measure.of(np.unique(p)).values(Tile(p)) for name, p in chosen.items()}
    exact, rounds = dict.fromkeys(results, 0.0), max(runs // 20, 1)
    for seed in range(rounds):
        job = edge_scores.EdgeJob.make(measure, design, Permutations(125 * runs, seed, 0, 1), 25)
        for name in results:
            exact[name] += p_values(job.scores(values[name])[name].scores) / rounds
    heading(
        "p from 0.00001 to 0.003", "edges", "ratio to the long run: median", "lowest", "highest"
    )
    for name, result in results.items():
        counted = exact[name] - 1 / (125 * runs + 1)  # Each run counted the observed data once.
        ratios = result.p_edges[tuple(chosen[name].T)] / np.maximum(counted, 1e-6)
        row(name, len(ratios), *(f"{r:.2f}" for r in np.quantile(ratios, [0.5, 0, 1])))


def real(x, sizes=(40, 40)):
    return {"curves": fconn.Curves(x, t_r=2), "groups": labels(*sizes)}


def random_halves(rng):
    return real(nyu_noise(rng))


def unequal_real_groups(rng):
    return real(nyu_noise(rng, 150), (30, 120))


def amplitude_over_time(rng):
    """In one group, half of the regions are twice as large in every other block of 40 s."""
    x = nyu_noise(rng)
    x[40:, :, :10] *= np.where(blocks(40) > 0, 2, 1)[:, None]
    return real(x)


def mean_response(rng):
    """One group follows a block design in half of the regions, each person in their own way."""
    x = nyu_noise(rng)
    waves = np.sin(2 * np.pi * (TIMES - rng.normal(0, 1, (40, 1))) / 60)
    x[40:, :, :10] += (rng.uniform(0.3, 1.3, (40, 1)) * waves)[..., None] * rng.uniform(0.5, 1, 10)
    return real(x)


def scan_length(rng):
    x = nyu_noise(rng)
    x[:30, 100:] = np.nan
    return real(x, (30, 50))


def censoring_of_a_shared_change(rng):
    """Coupling changes alike in both groups, but 3% and 30% of their volumes are censored."""
    x = planted(nyu_noise(rng), "Blocks of 60 s, up and down", 0.5)
    return real(censor(rng, x, np.repeat([0.03, 0.3], 40)))


REAL_NULLS = [
    random_halves,
    unequal_real_groups,
    amplitude_over_time,
    mean_response,
    scan_length,
    censoring_of_a_shared_change,
]


def rejections(scenario, rng):
    options = {"n_permutations": 199, "random_state": rng, "n_jobs": 1}
    test = fconn.compare_groups(**scenario(rng), **options, estimator="coupling")
    whole, fwe, nbs = scenarios.rejections(test)
    return [whole, fwe, test.count("q_edges") > 0, nbs, len(test.intervals()) > 0]


def coupling_false_positives(runs):
    heading("null data", "data sets", "bound", "global", "FWE", "FDR", "network", "intervals")
    for name, scenario, count in null_cases(runs):
        row(name, count, bound(count), *repeat(partial(rejections, scenario), count).mean(axis=0))


def null_cases(runs):
    from tests.validation.validate import real_null_cases

    made = scenarios.NULLS + (REAL_NULLS if DATA else [])
    counts = dict.fromkeys(made, runs) | {scenarios.small_groups: 4 * runs}  # They are quick.
    cases = [(s.__name__.replace("_", " "), s, n) for s, n in counts.items()]
    return cases + real_null_cases(runs)


def timing(size, rng):
    """Whether any interval is false, and the share of found episodes that get a true one."""
    test = compare(planted_study("An episode of 60 s", size, rng), rng)
    table = test.intervals()
    touched = table.region_1.astype(int).isin(TARGETS) | table.region_2.astype(int).isin(TARGETS)
    reach = table.smoothing / 2
    inside = (table.start > 120 - reach - 10) & (table.end < 180 + reach + 10)
    true = table[touched & (table.start < 180) & (table.end > 120)]
    timed = set(zip(true.region_1.astype(int), true.region_2.astype(int), strict=True))
    found = [edge for edge in zip(SOURCES, TARGETS, strict=True) if test.p_fwe[edge] <= 0.05]
    return [not (touched & inside).all(), len(timed.intersection(found)), len(found)]


def covered(shape, size, rng):
    """Whether each planted edge's interval holds the effect of planting in all 177 subjects."""
    everyone, kind = nyu_z_scores()[:, :, rng.permutation(116)[:20]], SHAPES[shape][0]
    x = everyone[rng.permutation(177)[:80]]
    part = compare(np.r_[x[:40], planted(x[40:], shape, size)], rng, n_permutations=19).parts[kind]
    both = np.r_[everyone, planted(everyone, shape, size)][:, :, :10]
    whole = compare(both, rng, labels(177, 177), n_permutations=1).parts[kind]
    truth = whole.estimate[SOURCES, TARGETS]
    if kind == "changing":
        truth = [_at_peak(part, whole, edge) for edge in zip(SOURCES, TARGETS, strict=True)]
    hit = (part.ci_low[SOURCES, TARGETS] <= truth) & (truth <= part.ci_high[SOURCES, TARGETS])
    untouched = (part.ci_low <= 0) & (part.ci_high >= 0)
    return hit.mean(), untouched[10:, 10:][np.triu_indices(10, 1)].mean()


def _at_peak(part, whole, edge):
    own, true = (np.flatnonzero((t.details["pairs"] == edge).all(1))[0] for t in (part, whole))
    return whole.details["difference"][true, np.abs(part.details["t"][own]).argmax()]


def intervals(runs):
    if not DATA:
        return
    heading("95% intervals", "gain", "cover on planted edges", "on untouched edges")
    cases = ("Steady, higher", 0.2), ("Delayed by 4 s", 0.2), ("An episode of 60 s", 0.6)
    for shape, size in (*cases, ("Drifting in a line", 0.35)):
        row(shape, size, *repeat(partial(covered, shape, size), runs // 2).mean(axis=0))
    heading("an episode of 60 s: gain", "studies", "with a false interval", "found edges timed")
    for size in (0.5, 0.8):
        false, timed, found = repeat(partial(timing, size), runs // 2).mean(axis=0)
        row(size, runs // 2, false, timed / found)


SECTIONS = [coupling_power, real_edges, tails, coupling_false_positives, intervals]
