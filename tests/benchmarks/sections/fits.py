"""Estimating networks."""

import numpy as np
from scipy import signal

import fconn
from fconn.simulation import simulate
from tests import reference
from tests.benchmarks.sections.measuring import (
    alone,
    best_time,
    nyu,
    product_rate,
    real_data,
    row,
    size,
)

USUAL = size((90, 172, 116), (10, 12, 20))


def time_fit(shape, repeats=3, n_grid=None, band_passed=False):
    x = np.random.default_rng(0).normal(size=shape)
    x[:, :, 1::2] += x[:, :, : shape[2] // 2 * 2 : 2]
    if band_passed:
        band = signal.butter(5, [0.01, 0.08], "band", fs=1 / 0.72, output="sos")
        for subject in x:
            subject[:] = signal.sosfiltfilt(band, subject, axis=0)
    estimator = fconn.SparseCovariance(n_grid=n_grid)
    seconds, fit = best_time(lambda: estimator.fit(x), repeats)
    return seconds, fit.statistic_, len(fit.covariance_.grid)


def kernel(settings):
    """The paper's fit beside a matrix product of as many operations, and its accuracy."""
    n, n_times, p = USUAL
    # By turns, so that both meet the same spells of a shared machine; the best of each counts.
    turns = [(product_rate(), alone(time_fit, USUAL, 2)) for _ in range(3)]
    rate = max(rate for rate, _ in turns)
    seconds, statistic, _, peak = min((fit for _, fit in turns), key=lambda fit: fit[0])
    floor = 10 * n * (p * n_times) ** 2 / rate
    measured = f"{seconds:.2f} s, {peak:.0f} MB"
    baseline = f"10 n (pT)² flops at {rate / 1e9:.0f} GFLOP/s: {floor:.2f} s"
    row(
        "Fivefold fit, n = 90, p = 116, T = 172",
        measured,
        baseline,
        f"{seconds / floor:.2f}x",
        "toward 0.8x",
    )

    x = np.random.default_rng(0).normal(size=USUAL)
    x[:, :, 1::2] += x[:, :, ::2]
    folds = np.array_split(np.arange(n), 5)

    def literal_pair(j, k):
        for test in folds:
            sigma, theta = reference.sample_moments(np.delete(x[:, :, [j, k]], test, axis=0), 0, 1)
            held_out = reference.sample_moments(x[:, :, [j, k]][test], 0, 1)[0]
            reference.hs_norm(reference.estimate(sigma, theta, 0.1, "soft", "adaptive") - held_out)
        return reference.hs_norm(reference.standardized(*reference.sample_moments(x, j, k)))

    sampled, exact = best_time(lambda: [literal_pair(0, k) for k in range(20)])
    literal = sampled / 20 * p * (p + 1) / 2
    error = np.abs(statistic[0, :20] / exact - 1).max()
    baseline = f"literal NumPy, from 20 pairs: {literal:.0f} s"
    row(
        "The same",
        f"statistic within {error:.0e}",
        baseline,
        f"{literal / seconds:.0f}x faster",
        "80x; 1e-5",
    )


def grid(settings):
    """Long scans on a reduced grid."""
    shape = size((85, 1200, 83), (10, 400, 2))
    quick, ours, points, small = alone(time_fit, shape, 2, "auto", True)
    slow, exact, _, large = alone(time_fit, shape, 1, None, True)
    row(
        f'HCP shape, band-passed, `n_grid="auto"` ({points} points)',
        f"{quick:.1f} s, {small:.0f} MB; within {np.abs(ours / exact - 1).max():.1e}",
        f"full grid: {slow:.1f} s, {large:.0f} MB",
        f"{slow / quick:.1f}x faster",
        "10x; 1e-3; under 1 GB",
    )


def fit_at_size(n, n_times, p):
    seconds, *_, peak = alone(time_fit, (n, n_times, p), 1)
    held = 8e-6 * n * p * n_times
    row(
        f"Fivefold fit, n = {n}, p = {p}, T = {n_times}",
        f"{seconds:.1f} s, {peak:.0f} MB",
        f"its input: {held:.0f} MB",
        f"{(peak - 300) / held:.1f}x the input, plus 300 MB",
        "at most 3x",
    )


def fit_memory(settings):
    """A fit's memory beside its input's, with many subjects."""
    fit_at_size(*size((900, 172, 116), USUAL))


def large_fit(settings):
    """The same with many regions."""
    fit_at_size(*size((200, 300, 400), USUAL))


def time_nyu(name):
    curves, groups = nyu()
    estimator = getattr(fconn, name)()
    members = [curves[groups == group].scale("zscore") for group in ("ADHD", "TDC")]
    return best_time(lambda: [estimator.fit(part).sparsity_ for part in members], 2)


def nyu_fits(settings):
    """Each estimator on both NYU groups."""
    real_data()
    paper, _, peak = alone(time_nyu, "SparseCovariance")
    row("Both NYU groups, `SparseCovariance`", f"{paper:.1f} s, {peak:.0f} MB", target="15 s; 1 GB")
    for name in ("ShrunkSparseCovariance", "SparsePrecision", "LagSparseCovariance"):
        seconds, _, peak = alone(time_nyu, name)
        row(
            f"The same, `{name}`",
            f"{seconds:.1f} s, {peak:.0f} MB",
            f"`SparseCovariance`: {paper:.1f} s",
            f"{seconds / paper:.2f}x",
            "at most 1x" if name.startswith("Shrunk") else "",
        )


def smoother(settings):
    """The surface smoother beside its literal formula."""
    for points in size((51, 101), [11]):
        draw = simulate("banded", n_regions=6, n_observed=points)
        estimator = fconn.SmoothedSparseCovariance(threshold=0, bandwidth=0.08)
        seconds = best_time(lambda e=estimator, d=draw: e.fit(d.values, times=d.times))[0]
        pairs = reference.raw_pairs(
            draw.values.transpose(0, 2, 1), np.stack([draw.times] * 6, 1), 0, 1
        )
        arguments = (pairs, [points] * 100, [points] * 100, np.linspace(0, 1, 21), 0.08, "gaussian")
        literal = 21 * best_time(lambda a=arguments: reference.smoothed_moments(*a), 1)[0]
        row(
            f"Exact LLS with Ψ, p = 6, n = 100, L = {points}",
            f"{seconds:.3f} s",
            f"literal double sum, from 1 of 21 pairs: {literal:.0f} s",
            f"{literal / seconds:.0f}x faster",
            "100x",
        )
