"""Permutation tests."""

from itertools import product

import numpy as np
import pandas as pd

import fconn
from tests.benchmarks.sections.measuring import (
    alone,
    best_time,
    nyu,
    product_rate,
    real_data,
    row,
    size,
)
from tests.validation import scenarios

PERMUTATIONS = size(5000, 19)
SIZES = size((200, 2000), (60, 80))
DESIGN = "40 regions, 2 covariates, 5,000 permutations"


def cohort(n):
    rng = np.random.default_rng(0)
    curves = fconn.Curves(scenarios.noise(rng, n, 172, size(40, 4)), t_r=2)
    return curves, np.arange(n) % 2, rng.normal(size=(n, 2))


def time_test(name, n, in_blocks=False):
    curves, groups, covariates = cohort(n)
    design = {"covariates": covariates, "n_permutations": PERMUTATIONS}
    design["blocks"] = np.arange(n) // 2 % 5 if in_blocks else None
    onsets = np.arange(10, 320, 40)
    events = pd.DataFrame({"onset": onsets, "duration": 30, "trial_type": ["a", "b"] * 4})

    def work():
        if name == "conditions":
            return fconn.compare_conditions(curves, events, "a - b", groups=groups, **design)
        return fconn.compare_groups(curves, groups, estimator=name, **design)

    return best_time(lambda: work().p_global, 1 if name == "surface" else 2)


def time_nilearn(n, n_jobs, dtype):
    """From the same curves: Fisher z by NumPy, then the two-sided family-wise test."""
    from nilearn.mass_univariate import permuted_ols

    curves, groups, covariates = cohort(n)

    def work():
        unit = curves.values - curves.values.mean(axis=1, keepdims=True)
        unit /= np.linalg.norm(unit, axis=1, keepdims=True)
        rows, columns = np.triu_indices(unit.shape[2], 1)
        z = np.arctanh((unit.transpose(0, 2, 1) @ unit)[:, rows, columns])
        arrays = (array.astype(dtype) for array in (groups[:, None], z, covariates))
        return permuted_ols(*arrays, n_perm=PERMUTATIONS, random_state=0, n_jobs=n_jobs)["t"].max()

    try:
        return best_time(work, 2)
    finally:
        from joblib.externals.loky import get_reusable_executor

        get_reusable_executor().shutdown()  # Its idle workers would hold this process open.


def pearson_peer(settings):
    """The Pearson test beside nilearn's permuted_ols at its best."""
    for n in SIZES:
        ours, _, peak = alone(time_test, "pearson", n)
        ways = product(size((1, 2), [1]), ("float64", "float32"))
        theirs, (n_jobs, dtype) = min((alone(time_nilearn, n, *way)[0], way) for way in ways)
        row(
            f"Pearson test, n = {n:,}, {DESIGN}",
            f"{ours:.2f} s, {peak:.0f} MB",
            f"`permuted_ols`, best with n_jobs={n_jobs} and {dtype}: {theirs:.2f} s",
            f"{theirs / ours:.1f}x faster",
            "2x",
        )


def tenfold(settings):
    """Each per-subject test at 200 and at 2,000 subjects."""
    for name in ("pearson", "lag", "coupling", "conditions"):
        (few, *_), (many, _, peak) = (alone(time_test, name, n, True) for n in SIZES)
        row(
            f"{name.capitalize()} test, n = {SIZES[1]:,} in 5 blocks, {DESIGN}",
            f"{many:.1f} s, {peak:.0f} MB",
            f"n = {SIZES[0]}: {few:.2f} s",
            f"{many / few:.1f}x",
            "at most 12x",
        )


def large_surface_test(settings):
    """The surface test, whose cost grows with the square of the subjects."""
    seconds, _, peak = alone(time_test, "surface", SIZES[1])
    row(f"Surface test, n = {SIZES[1]:,}, {DESIGN}", f"{seconds:.0f} s, {peak:.0f} MB")


def time_nyu(name):
    curves, groups = nyu()
    curves, choices = curves.scale(), {"estimator": name, "n_permutations": PERMUTATIONS}
    return best_time(lambda: fconn.compare_groups(curves, groups, **choices).p_global, 1)


def wider_tests(settings):
    """The pattern and regional tests together, beside the coupling test."""
    cases = {f"n = {n:,} in 5 blocks, {DESIGN}": (time_test, n, True) for n in SIZES}
    for title, (timed, *more) in (cases | {"NYU": (time_nyu,)}).items():
        if timed is time_nyu:
            real_data()
        pattern, regions, coupling = (
            alone(timed, name, *more)[0] for name in ("pattern", "regions", "coupling")
        )
        row(
            f"Pattern and regional tests, {title}",
            f"{pattern:.1f} s and {regions:.1f} s",
            f"the coupling test: {coupling:.1f} s",
            f"{(pattern + regions) / coupling:.2f}x",
            "at most 1x",
        )


def time_surface(n, n_times, p):
    curves = fconn.Curves(scenarios.noise(np.random.default_rng(0), n, n_times, p), t_r=2)
    design = np.arange(n) % 2, np.random.default_rng(0).normal(size=(n, 3)), np.arange(n) // 50
    return best_time(lambda: fconn.compare_groups(curves, *design, PERMUTATIONS).p_global, 1)


def surface_products(settings):
    """The surface test beside a matrix product of as many operations as its permutations need."""
    for n, n_times, p in size([(177, 172, 116), (986, 64, 64)], [(20, 12, 4)]):
        rate, (seconds, _, peak) = product_rate(), alone(time_surface, n, n_times, p)
        rate = (rate + product_rate()) / 2
        floor = n * (n - 1) * (1 + PERMUTATIONS) * p * (p - 1) / 2 / rate
        row(
            f"Surface test, n = {n}, p = {p}, T = {n_times}, sites of 50, 5,000 permutations",
            f"{seconds:.1f} s, {peak:.0f} MB",
            f"n² flops per edge and permutation at {rate / 1e9:.0f} GFLOP/s: {floor:.1f} s",
            f"{seconds / floor:.2f}x",
            "at most 1.3x",
        )


def nyu_tests(settings):
    """Each test of the NYU groups."""
    real_data()
    for name in ("coupling", "surface", "lag", "pearson"):
        seconds, _, peak = alone(time_nyu, name)
        row(
            f"NYU, n = 177, 6,670 edges, 5,000 permutations, {name}",
            f"{seconds:.1f} s, {peak:.0f} MB",
            target=f"{20 if name == 'coupling' else 15} s; 1.5 GB",
        )
