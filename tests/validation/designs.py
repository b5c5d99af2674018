"""Models with visits, families and sites, on real noise.

The parts of one NYU scan stand for a person's visits, or for relatives. Effects are planted on four
pairs of regions, as exact shifts in Fisher z, so that two main effects hold no interaction.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import fconn
from tests.validation.harness import DATA, bound, heading, nyu_noise, repeat, row

N_REGIONS, SOURCES, TARGETS = 16, np.arange(0, 8, 2), np.arange(1, 8, 2)
EDGES = np.triu_indices(N_REGIONS, 1)
N_PERMUTATIONS, MAIN_EFFECT = 199, 0.3
TRIAL = {"model": "arm * visit", "effect": "arm:visit", "people": "person"}


def parts_of_scans(rng, n, count=2):
    """(n * count, volumes, regions), and a table of each part's person and number.

    The four pairs are cut loose from the other regions, by a turn in time and a random sign and
    order. Planting in a pair then shifts the mean of no other edge.
    """
    length = 172 // count
    scans = nyu_noise(rng, n, N_REGIONS)[:, : count * length].reshape(n, count, length, -1)
    for own in scans:
        own[:] = own[rng.permutation(count)]
        for place, pair in enumerate(zip(SOURCES, TARGETS, strict=True)):
            turned = np.roll(own[..., rng.permutation(pair)], (1 + place) * length // 5, axis=1)
            own[..., pair] = rng.choice([-1, 1]) * turned
    table = pd.DataFrame({"person": np.repeat(range(n), count), "part": np.tile(range(count), n)})
    return scans.reshape(n * count, length, -1), table


def shifted(x, shifts):
    """Add `shifts`, one for each scan, to the Fisher z of the four pairs."""
    x = (x - np.nanmean(x, axis=1, keepdims=True)) / np.nanstd(x, axis=1, keepdims=True)
    source, target = x[..., SOURCES], x[..., TARGETS]
    r = np.nanmean(source * target, axis=1, keepdims=True)
    wanted = np.tanh(np.arctanh(r) + np.asarray(shifts, float)[:, None, None])
    x[..., TARGETS] = wanted * source + (target - r * source) * np.sqrt(
        (1 - wanted**2) / (1 - r**2)
    )
    return x


def trial(rng, sizes=(20, 20), lost=(0, 0), main=(1, 1), interaction=0.0, noisy=None, **options):
    """`lost` is the share of each arm's scans that are missing; nobody loses both."""
    x, table = parts_of_scans(rng, sum(sizes))
    drug, post = (table.person >= sizes[0]).to_numpy(), table.part.to_numpy()
    table["arm"], table["visit"] = np.where(drug, "drug", "placebo"), np.where(post, "post", "pre")
    shifts = MAIN_EFFECT * (main[0] * drug + main[1] * post) + interaction * drug * post
    if noisy:  # half the volumes, and people who respond differently
        own = (table.arm == noisy).to_numpy()
        x[own, 43:], shifts = np.nan, shifts + own * post * rng.normal(0, 0.3, len(x))
    kept = np.ones(len(x), dtype=bool)
    for start, size, share in zip((0, sizes[0]), sizes, lost, strict=True):
        people = start + rng.permutation(size)[: round(2 * share * size)]
        kept[2 * people + (rng.random(len(people)) < 0.8)] = False  # mostly the second visit
    return shifted(x, shifts)[kept], table[kept], TRIAL | options


def families(rng, sizes=(25, 25), shares=(0.5,), **options):
    """A quarter have one member. `shares` is of patients, at sites that differ in connectivity."""
    x, table = parts_of_scans(rng, n := sum(sizes))
    table = table.rename(columns={"person": "kin"})
    table["site"] = table.kin % len(shares)
    order = np.argsort(np.argsort(rng.random(n) / np.resize(shares, n)))
    table["group"] = np.where(order[table.kin] < sizes[1], "patient", "control")
    kept = (table.part == 0).to_numpy() | (rng.random(len(x)) < 0.75)
    design = {"model": "group", "families": "kin", "sites": "site"} | options
    return shifted(x, MAIN_EFFECT * table.site)[kept], table[kept], design


def discordant(rng):
    x, table, design = families(rng)
    return x, table.assign(group=rng.choice(["patient", "control"], len(x))), design


def trend(rng):
    x, table = parts_of_scans(rng, 40, 3)
    table["arm"], table["month"] = table.person % 2, np.array([0, 3, 12])[table.part]
    kept = (table.part == 0).to_numpy() | (rng.random(len(x)) > 0.3)
    design = {"model": "arm * trend(month)", "people": "person"}
    return shifted(x, MAIN_EFFECT * (table.arm + table.month / 12))[kept], table[kept], design


def change_against_change(rng):
    """A skewed score falls between visits, and people with higher scores are more coupled."""
    x, table, _ = trial(rng, lost=(0.1, 0.1), main=(0, 1))
    usual = rng.exponential(size=40)[table.person]
    table = table.assign(score=usual - table.part * rng.exponential(size=len(x)) * 0.5)
    mean = table.groupby("person").score.transform("mean")
    design = {"model": "visit + change(score)", "effect": "score", "people": "person"}
    return shifted(x, 0.2 * mean), table, design


def planned(rng):
    x, table = parts_of_scans(rng, 60, 1)
    table["group"] = np.repeat(["a", "b", "c"], [15, 30, 15])
    design = {"model": "group", "effect": "group[a - b]"}
    return shifted(x, 2 * MAIN_EFFECT * (table.group == "c")), table, design


def of_a_contrast(rng):
    x, table, design = trial(rng, lost=(0.2, 0.2))
    events = pd.DataFrame({"onset": [8, 50, 92, 134], "duration": 30, "trial_type": list("ABBA")})
    return x, table, design | {"events": events, "contrast": "A - B"}


NULLS = {
    "Arm by visit, under both main effects": trial,
    "A fifth of visits missing": partial(trial, lost=(0.2, 0.2)),
    "5% against 35% of visits missing": partial(trial, lost=(0.05, 0.35)),
    "12 against 40; the small arm varies more": partial(trial, sizes=(40, 12), noisy="drug"),
    "12 against 40; the large arm varies more": partial(trial, sizes=(40, 12), noisy="placebo"),
    "10 people an arm": partial(trial, sizes=(10, 10)),
    "10 people an arm, a fifth of visits missing": partial(trial, sizes=(10, 10), lost=(0.2, 0.2)),
    "Groups by family": families,
    "Groups by family, 10 families each": partial(families, sizes=(10, 10)),
    "Families within three sites": partial(families, sizes=(30, 30), shares=(1, 2, 4)),
    "Groups that differ within families": discordant,
    "Visit, under an effect of arm": partial(trial, lost=(0.05, 0.35), main=(1, 0), effect="visit"),
    "Arm, under an effect of visit": partial(trial, lost=(0.05, 0.35), main=(0, 1), effect="arm"),
    "Arm by trend over three visits": trend,
    "Change against change": change_against_change,
    "Planned contrast, where a third group differs": planned,
    "Arm by visit in a task contrast, a fifth missing": of_a_contrast,
    "For comparison: groups by family, families ignored": partial(families, families=None),
}


def run(x, table, design, rng, estimator="coupling"):
    options = {"n_permutations": N_PERMUTATIONS, "random_state": rng, "n_jobs": 1}
    with warnings.catch_warnings(action="ignore", category=fconn.FconnWarning):
        curves = fconn.Curves(x, t_r=2)
        return fconn.compare(curves, table, **design, **options, estimator=estimator)


def errors(scenario, rng):
    test = run(*scenario(rng), rng)
    first = test.parts[test.kinds[0]]
    covered = (first.ci_low <= 0) & (first.ci_high >= 0)
    planted = covered[SOURCES, TARGETS].mean()
    return test.p_global <= 0.05, test.count("p_fwe") > 0, covered[EDGES].mean(), planted


def other_errors(scenario, rng):
    study = scenario(rng)
    whole = [run(*study, rng, name).p_global <= 0.05 for name in ("pattern", "regions")]
    if "contrast" in study[2]:
        return *whole, np.nan
    return *whole, run(*study, rng, "pearson").count("p_fwe") > 0


def model_errors(runs):
    rates = ("whole network", "any edge, FWE", "coverage", "coverage, planted edges")
    heading("null data", "studies", "bound", *rates)
    for name, scenario in NULLS.items() if DATA else ():
        row(name, runs, bound(runs), *repeat(partial(errors, scenario), runs).mean(axis=0))


def model_errors_of_other_tests(runs):
    heading("null data", "studies", "bound", "pattern", "regions", "Pearson, FWE")
    for name, scenario in NULLS.items() if DATA else ():
        row(name, runs, bound(runs), *repeat(partial(other_errors, scenario), runs).mean(axis=0))


def t_test_on_changes(x, table, rng):
    """Whether each planted edge passes max-T, for people who have both visits."""
    z = np.arctanh([np.corrcoef(scan.T)[EDGES] for scan in x])
    change, drug = z[1::2] - z[::2], (table.arm == "drug").to_numpy(float)[::2]
    change = (change - change.mean(axis=0)) / change.std(axis=0)
    labels = np.array([drug] + [rng.permutation(drug) for _ in range(N_PERMUTATIONS)])
    size = np.abs(labels @ change)  # This ranks as t does.
    passed = np.zeros((N_REGIONS, N_REGIONS))
    passed[EDGES] = np.mean(size.max(axis=1)[:, None] >= size[0], axis=0) <= 0.05
    return passed


def found(rng, **settings):
    x, table, design = trial(rng, **settings)
    both = table.person.duplicated(keep=False).to_numpy()
    test = run(x, table, design, rng)
    complete = test if both.all() else run(x[both], table[both], design, rng)
    tests = (test, test.parts["steady"], complete, complete.parts["steady"])
    passed = [own.p_fwe <= 0.05 for own in tests] + [t_test_on_changes(x[both], table[both], rng)]
    return np.array(passed)[:, SOURCES, TARGETS].mean(axis=1)


def model_power(runs):
    tests = [
        f"{test}, {who}" for who in ("all", "complete people") for test in ("coupling", "steady")
    ]
    heading("people an arm", "visits missing", "shift in z", *tests, "t-test on changes")
    cases = [(20, 0, 0.3), (20, 0, 0.45), (10, 0, 0.6), (20, 0.2, 0.45), (20, 0.2, 0.6)]
    for n, lost, size in cases if DATA else ():
        work = partial(found, sizes=(n, n), lost=(lost, lost), interaction=size)
        row(n, f"{lost:.0%}", f"{size:g}", *repeat(work, runs).mean(axis=0))


SECTIONS = [model_errors, model_errors_of_other_tests, model_power]
