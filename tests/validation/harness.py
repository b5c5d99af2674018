"""What the validation scripts share: the real data, seeded repeats, and Markdown tables."""

import os
from functools import cache

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

from tests.validation import scenarios

DATA = os.environ.get("FCONN_TEST_DATA")
JOBS = int(os.environ.get("FCONN_TEST_JOBS", -1))
SEED = int(os.environ.get("FCONN_TEST_SEED", 7))  # Constants are settled on another than this.


@cache
def nyu():
    return scenarios.load_nyu(DATA)


@cache
def nyu_z_scores():
    return nyu()[0].scale("zscore").values


def nyu_noise(rng, n=80, p=20):
    """Random subjects and regions, z-scored."""
    return nyu_z_scores()[rng.permutation(177)[:n]][:, :, rng.permutation(116)[:p]]


def repeat(work, runs, seed=SEED):
    """`work(rng)` for each of `runs` seeds, and for one at least."""
    seeds = (np.random.default_rng([seed, run]) for run in range(max(runs, 1)))
    return np.array(Parallel(JOBS)(map(delayed(work), seeds)))


def size_for_power(power_at, wanted, start, steps=40):
    """The effect at which `power_at(size, rng)` averages `wanted`, by a shrinking staircase."""
    size = start
    for step in range(steps):
        size *= np.exp((wanted - power_at(size, np.random.default_rng([3, step]))) / (1 + step / 3))
    return size


def bound(runs):
    """A true rate of 0.05 stays at or below this 97.5% of the time."""
    return stats.binom.ppf(0.975, runs, 0.05) / runs


def heading(*cells):
    print("\n| " + " | ".join(cells) + " |\n" + "|---" * len(cells) + "|")


def row(*cells):
    texts = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)
