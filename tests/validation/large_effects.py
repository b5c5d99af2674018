"""The coupling test's power as an effect grows, beside least squares with the maximum t."""

from functools import partial

import numpy as np

import fconn
from tests.validation.harness import DATA, heading, nyu_z_scores, repeat, row
from tests.validation.scenarios import labels

PERMUTATIONS = 199
GAINS = 0.07 * 1.5 ** np.arange(10)  # so that "half as large again" is the next column
EDGES_EACH = 5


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


SECTIONS = [power_curves, detectable]
