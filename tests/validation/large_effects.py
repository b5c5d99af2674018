"""The coupling test's power as an effect grows, beside least squares with the maximum t."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import fconn
from tests.validation.harness import DATA, bound, heading, nyu_noise, nyu_z_scores, repeat, row
from tests.validation.scenarios import labels

PERMUTATIONS = 199
GAINS = 0.07 * 1.5 ** np.arange(9)  # so that "half as large again" is the next column
EDGES_EACH = 5
REGIONS = 32  # enough for the weights to read more than a scan's length


def groups(small, large, rng):
    x = nyu_z_scores()[rng.permutation(177)[: small + large]]
    return x, np.repeat([0.0, 1.0], [large, small]), {"groups": labels(large, small)}


def pairs(count, rng):
    """The two halves of each person's scan, in either order."""
    x = nyu_z_scores()[rng.permutation(177)[:count]].reshape(count, 2, 86, 116)
    first = rng.integers(2, size=count)
    x = np.r_[x[np.arange(count), first], x[np.arange(count), 1 - first]]
    design = {"groups": labels(count, count), "blocks": np.tile(np.arange(count), 2)}
    return x, np.repeat([0.0, 1.0], count), design


def score(law, rng):
    values = getattr(rng, law)(size=100)
    x = nyu_z_scores()[rng.permutation(177)[:100]]
    return x, (values - values.mean()) / values.std() / 3, {"groups": values}


DESIGNS = {
    "10 against 100": partial(groups, 10, 100),
    "15 against 150": partial(groups, 15, 150),
    "12 against 12": partial(groups, 12, 12),
    "12 pairs": partial(pairs, 12),
    "An exponential score, n = 100": partial(score, "exponential"),
    "A lognormal score, n = 100": partial(score, "lognormal"),
}


def least_squares(x, dose, rng, paired=False):
    """p x p family-wise p-values of the t-test on Fisher's z, by the maximum over edges."""
    p = x.shape[2]
    z = np.arctanh(fconn.pearson(x)[:, *np.triu_indices(p, 1)])
    if paired:
        z = np.subtract(*np.split(z, 2))
        columns = np.r_[np.ones((1, len(z))), rng.choice([-1, 1], (PERMUTATIONS, len(z)))]
    else:
        z, dose = z - z.mean(axis=0), dose - dose.mean()
        columns = np.array([dose, *(rng.permutation(dose) for _ in range(PERMUTATIONS))])
    sizes = np.abs(columns @ (z / np.linalg.norm(z, axis=0)))  # They rise with |t|.
    result = np.ones((p, p))
    result[np.triu_indices(p, 1)] = np.mean(sizes.max(axis=1)[:, None] >= sizes[0] - 1e-9, axis=0)
    return result


def shifted(x, sources, targets, shifts):
    """Raise each scan's Fisher z on each edge by its own (n, edges) shift."""
    a, b = (
        (c - c.mean(1, keepdims=True)) / c.std(1, keepdims=True)
        for c in (x[..., sources], x[..., targets])
    )
    r = np.mean(a * b, axis=1, keepdims=True)
    wanted = np.tanh(np.arctanh(r) + shifts[:, None])
    x[..., targets] = wanted * a + np.sqrt((1 - wanted**2) / (1 - r**2)) * (b - r * a)
    return x


def coupling(x, design, rng):
    options = {"n_permutations": PERMUTATIONS, "random_state": rng, "n_jobs": 1}
    return fconn.compare_groups(fconn.Curves(x, t_r=2), **design, **options, estimator="coupling")


def found(name, rng):
    """Five edges of each size, in one study; no two share a region."""
    x, dose, design = DESIGNS[name](rng)
    sources = 2 * np.arange(EDGES_EACH * len(GAINS))
    shifts = np.outer(dose, np.repeat(GAINS, EDGES_EACH))
    x = shifted(x[..., rng.permutation(116)], sources, sources + 1, shifts)
    tests = coupling(x, design, rng).p_fwe, least_squares(x, dose, rng, "blocks" in design)
    return [(p[sources, sources + 1] <= 0.05).reshape(len(GAINS), -1).mean(axis=1) for p in tests]


def power_curves(runs):
    heading("design", "test", *(f"{gain:.2f}" for gain in GAINS))
    for name in DESIGNS if DATA else ():
        shares = repeat(partial(found, name), max(runs // 10, 1)).mean(axis=0)
        for test, curve in zip(("coupling", "OLS"), shares, strict=True):
            row(name, test, *(f"{share:.2f}" for share in curve))


def found_at_detectable(name, rng):
    x, dose, design = DESIGNS[name](rng)
    x = x[..., rng.permutation(116)[:40]]
    size, sources = coupling(x, design, rng).detectable, 2 * np.arange(8)
    dose = dose / dose.std() if len(set(dose)) > 2 else dose
    x = shifted(x, sources, sources + 1, np.outer(dose, np.full(8, 2 * np.arctanh(size / 2))))
    return size, np.mean(coupling(x, design, rng).p_fwe[sources, sources + 1] <= 0.05)


def detectable(runs):
    heading("design, with 40 regions", "`detectable`", "edges of that size found")
    for name in DESIGNS if DATA else ():
        row(name, *repeat(partial(found_at_detectable, name), max(runs // 10, 1)).mean(axis=0))


def cropped(x, lengths):
    x[np.arange(x.shape[1]) >= np.reshape(lengths, (-1, 1))] = np.nan
    return x


def unequal(small_length, large_length, rng):
    lengths = np.repeat([large_length, small_length], [150, 15])
    return cropped(nyu_noise(rng, 165, REGIONS), lengths), np.repeat([0.0, 1.0], [150, 15]), {}


def skewed(with_length, rng):
    values = rng.lognormal(size=100)
    lengths = np.clip(172 - 30 * with_length * values, 60, None)
    return cropped(nyu_noise(rng, 100, REGIONS), lengths), values, {}


def skewed_patients(rng):
    """The patients' coupling has the controls' mean, and a long tail."""
    shifts = np.r_[np.zeros(60), 0.2 * (rng.exponential(size=60) - 1)]
    x, between = nyu_noise(rng, 120, 12), 1 - np.eye(12)
    for scan, shift in zip(x, shifts, strict=True):
        have = np.corrcoef(scan.T)
        # Halved about 0.45, so that every shifted matrix is still one of correlations.
        want = np.tanh(np.arctanh(have * between) / 2 + 0.45 + shift) * between + np.eye(12)
        scan[:] = scan @ _power(have, -0.5) @ _power(want, 0.5)
    return x, np.repeat([0.0, 1.0], 60), {}


def _power(matrix, exponent):
    sizes, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(sizes, 1e-6) ** exponent @ axes.T


def responses(orders, rng):
    """Only the size of the response differs. Its delay varies by person."""
    x, times, designs, events = nyu_noise(rng, 80, REGIONS), 2.0 * np.arange(172), [], []
    for _ in range(orders):
        onsets = 28.0 * np.sort(rng.choice(12, 6, replace=False))
        designs.append(pd.DataFrame({"onset": onsets, "duration": 20.0, "trial_type": "task"}))
    for index, (scan, size) in enumerate(zip(x, np.repeat([0.5, 1.5], 40), strict=True)):
        events.append(designs[index % orders])
        since = times[:, None] - events[-1].onset.to_numpy() - rng.normal(0, 0.7)
        wave = (stats.gamma.cdf(since, 6) - stats.gamma.cdf(since - 20, 6)).sum(axis=1)
        scan[:, :10] += size * rng.uniform(0.7, 1.3) * wave[:, None]
    return x, np.repeat([0.0, 1.0], 40), {"events": events}


def few_respond(rng):
    x = nyu_noise(rng, 170, REGIONS)
    x[150:, :, :10] += np.sqrt(2 * 0.15 / 0.85) * np.sin(np.arange(172) / 4.8)[:, None]
    return x, np.repeat([0.0, 1.0], [150, 20]), {}


NULLS = {
    "15 against 150": partial(unequal, 172, 172),
    "The 15 have 60 volumes": partial(unequal, 60, 172),
    "The 150 have 60 volumes": partial(unequal, 172, 60),
    "A lognormal score": partial(skewed, False),
    "A lognormal score that goes with shorter scans": partial(skewed, True),
    "Equal means, but patients' overall coupling is skewed": skewed_patients,
    "A larger response to a task, in 2 orders of blocks": partial(responses, 2),
    "The same in 4 orders": partial(responses, 4),
    "The same in 80 orders": partial(responses, 80),
    "A response of 15% of the variance in 20 of 170": few_respond,
}


def rejections(name, rng):
    x, dose, more = NULLS[name](rng)
    test = coupling(x, {"groups": dose, **more}, rng)
    least = test.p_global, test.p_fwe.min(), test.q_edges.min(), least_squares(x, dose, rng).min()
    return np.array(least) <= 0.05


def people_rejected(rng):
    """12 people with 9 scans each, but one has 10. Each has their own drift, of either sign."""
    people = np.repeat(range(12), [10] + [9] * 11)
    x, drift = nyu_noise(rng, len(people), 12), np.linspace(-1, 1, 172)[:, None]
    # Resting scans do change from start to end, so each is turned round by a random amount.
    x = np.array([np.roll(scan, rng.integers(172), axis=0) for scan in x])
    x[..., 6:] += rng.normal(0, 0.2, (12, 1, 6))[people] * drift * x[..., :6]
    with warnings.catch_warnings(action="ignore"):
        test = fconn.coupling_over_time(
            fconn.Curves(x, t_r=2), None, people, PERMUTATIONS, rng, n_jobs=1
        )
    return np.array([test.p_global, test.p_fwe.min(), test.q_edges.min()]) <= 0.05


def hard_nulls(runs):
    heading("null data", "studies", "bound", "global", "FWE", "FDR", "OLS, FWE")
    count = max(runs // 2, 1)
    for name in NULLS if DATA else ():
        row(name, count, bound(count), *repeat(partial(rejections, name), count).mean(axis=0))
    if DATA:
        rates = repeat(people_rejected, count).mean(axis=0)
        row("One sample: 12 people with 9 scans, one with 10", count, bound(count), *rates, "")


def subgroup_found(rng):
    x = nyu_noise(rng, 120, REGIONS)
    x[-12:] += nyu_noise(rng, 12, 1)
    return coupling(x, {"groups": labels(60, 60)}, rng).p_global <= 0.05


def named_delayed(lags, sizes, rng):
    x = nyu_noise(rng)
    for group, lag, r in zip(np.split(x, 2), lags, sizes, strict=True):
        source = np.roll(group[..., :5], lag, axis=1)
        group[..., 5:10] = r * source + np.sqrt(1 - r**2) * group[..., 5:10]
    test, edges = coupling(x, {"groups": labels(40, 40)}, rng), (range(5), range(5, 10))
    found = test.p_fwe[edges] <= 0.05
    return found.mean(), np.mean(found & (test.kind[edges] == "delayed"))


def false_share(rng):
    """Of the edges that pass FDR, where the first 12 regions share more in one group."""
    x = nyu_noise(rng, 80, REGIONS)
    x[40:, :, :12] += 0.45 * nyu_noise(rng, 40, 1)
    passing = np.triu(coupling(x, {"groups": labels(40, 40)}, rng).q_edges <= 0.05)
    return passing.sum(), passing[12:, 12:].sum() / max(passing.sum(), 1)


def names(runs):
    if not DATA:
        return
    count = max(runs // 4, 1)
    heading("five edges, 40 against 40", "found", "of those, called delayed")
    for name, lags, sizes in (
        ("The same 2 s lag; r = 0.55 against 0.30", (1, 1), (0.55, 0.3)),
        ("The same 4 s lag; r = 0.55 against 0.30", (2, 2), (0.55, 0.3)),
        ("No lag against 2 s; r = 0.4", (0, 1), (0.4, 0.4)),
        ("Lags of 2 s against 4 s; r = 0.4", (1, 2), (0.4, 0.4)),
        ("Lags of 2 s against 4 s; r = 0.55 against 0.30", (1, 2), (0.55, 0.3)),
    ):
        found, delayed = repeat(partial(named_delayed, lags, sizes), count).mean(axis=0)
        row(name, found, delayed / max(found, 1e-9))
    heading("12 of 60 patients affected: found", "a widespread effect: edges by FDR", "false share")
    row(repeat(subgroup_found, count).mean(), *repeat(false_share, count).mean(axis=0))


SECTIONS = [power_curves, detectable, hard_nulls, names]
