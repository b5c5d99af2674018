"""How well the shrunk and the precision estimators recover networks: docs/networks.md.

    python -m tests.validation.networks [CASE ...] [--runs N]

The cases on real data need FCONN_TEST_DATA. Entries are a mean and (its standard error).
"""

import argparse
import os
import resource
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy import linalg
from sklearn.metrics import roc_auc_score

import fconn
from fconn import simulation
from fconn.covariance.sample import trapezoid_weights
from tests.validation import scenarios

PAPER, SHRUNK, PRECISION = (
    fconn.SparseCovariance,
    fconn.ShrunkSparseCovariance,
    fconn.SparsePrecision,
)
# The best ROC areas among the stored runs of github.com/PercyZhai/FGM_Neighborhood, by p.
PUBLISHED = {
    "A": {50: 0.984, 100: 0.985},
    "B": {50: 0.969, 100: 0.976},
    "D": {50: 0.967, 100: 0.929},
}


def heading(*titles):
    print("\n| " + " | ".join(titles) + " |\n" + "|---" * len(titles) + "|")


def row(labels, runs, digits):
    runs = np.array(runs, dtype=float)
    errors = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    entries = zip(runs.mean(axis=0), errors, digits, strict=True)
    cells = [*map(str, labels), *(f"{mean:.{d}f} ({error:.{d}f})" for mean, error, d in entries)]
    print("| " + " | ".join(cells) + " |", flush=True)


def recovery(fit, support):
    """The ROC area, and the true and false positive rates at the fit's own threshold."""
    upper = np.triu_indices(len(support), 1)
    real, kept = support[upper], fit.support_[upper]
    return roc_auc_score(real, fit.statistic_[upper]), kept[real].mean(), kept[~real].mean()


def fourier(size, n_times):
    order = np.arange(1, size + 1)
    angles = 2 * np.pi * (order // 2) * np.linspace(0, 1, n_times)[:, None]
    return np.where(order % 2, np.cos(angles), np.sin(angles)) * np.where(order > 1, 2**0.5, 1)


def paper_model(model, p, seed):
    """Curves, the support, and a fit's Frobenius loss. Model 2 keeps one draw of its links."""
    omega = simulation.simulate(model, n_regions=p, n_subjects=1).omega
    truth = simulation.simulate(omega=omega, random_state=[p, seed])
    return truth.values, truth.support, lambda fit: simulation.losses(fit, truth)[0]


def own_shapes(model, p, seed):
    """A chain whose every block is drawn anew: a random rotation, or one product f(u) g(v)."""
    rng, order = np.random.default_rng(seed), np.arange(1, 11)
    blocks = np.zeros((p, 10, p, 10))
    for j in range(p - 1):
        shape = np.outer(*(rng.normal(size=(2, 10)) / order))
        if model == "rotations":
            shape = np.linalg.qr(rng.normal(size=(10, 10)))[0]
        blocks[j, :, j + 1] = 0.45 * shape / np.linalg.norm(shape, 2)
    blocks += blocks.transpose(2, 3, 0, 1) + np.eye(10 * p).reshape(blocks.shape)
    scores = rng.normal(size=(100, 10 * p)) @ linalg.cholesky(blocks.reshape(10 * p, -1))
    basis, weights = fourier(10, 21) / order, trapezoid_weights(np.arange(21))
    truth = np.einsum("ul,jlkm,vm->jukv", basis, blocks, basis, optimize=True)

    def loss(fit):
        errors = np.square(estimate(fit) - truth)
        return np.sqrt(np.einsum("jukv,u,v->", errors, weights, weights))

    return (scores.reshape(100, p, 10) @ basis.T).mT, blocks.any(axis=(1, 3)), loss


def estimate(fit, rows=slice(None)):
    """Some rows of the thresholded estimate, as (rows, u, p, v)."""
    sample, p = fit._sample, len(fit.regions_)
    units = fit.covariance_._factors * np.outer(sample.scales, sample.scales)
    rows = slice(*rows.indices(p)[:2])
    return sample.surfaces(rows, slice(0, p), False)[0] * units[rows, None, :, None]


def shrunk(runs=20):
    heading(
        "model", "p", "estimator", "loss, soft", "loss, adaptive lasso", "ROC area", "TPR", "FPR"
    )
    cells = [(paper_model, model, p) for model in (1, 2) for p in (50, 100, 150)]
    for draw, model, p in [*cells, (own_shapes, "rotations", 50), (own_shapes, "products", 50)]:
        results = defaultdict(list)
        for seed in range(runs * 5 if (model, p) == (1, 50) else runs):
            values, support, loss = draw(model, p, seed)
            for name, estimator in (("paper's", PAPER), ("shrunk", SHRUNK)):
                fit = estimator(n_jobs=1).fit(values)
                lasso = fit.rethreshold(rule="adaptive_lasso")
                results[name].append([loss(fit), loss(lasso), *recovery(fit, support)])
        for name, numbers in results.items():
            row((model, p, name), numbers, (2, 2, 3, 2, 3))


@cache
def graph_model(model, p, seed):
    """The Cholesky factor of the precision matrix of 15 coefficients per region, and its graph."""
    rng, eye, tridiagonal = (
        np.random.default_rng(seed),
        np.eye(15),
        linalg.toeplitz([1, 0.5, *[0] * 13]),
    )
    first, second = (np.eye(p, k=k) + np.eye(p, k=-k) for k in (1, 2))
    if model == "A":
        theta = np.kron(np.eye(p), linalg.toeplitz([1, *(0.5 / np.arange(1, 15))]))
        theta += np.kron(first, 0.4 * tridiagonal) + np.kron(second, 0.2 * eye)
        if (least := linalg.eigvalsh(theta, subset_by_index=(0, 0))[0]) < 0.05:
            theta += (abs(least) + 0.05) * np.eye(15 * p)
    elif model == "B":
        group = np.arange(p) // 10
        banded = (np.eye(p) + 0.4 * first + 0.2 * second) * (group[:, None] == group)
        theta = np.kron(banded * (group % 2 == 0), tridiagonal) + np.kron(np.diag(group % 2), eye)
    else:
        links = np.zeros((15, p, p))
        for j, k in np.argwhere(np.triu(rng.uniform(size=(p, p)) < 0.1, 1)):
            own = (rng.permutation(15) < 3) * rng.choice([-0.5, 0.5], 15)
            links[:, j, k] = links[:, k, j] = 0.5 if model == "D" else own
        diagonal = max(1, np.floor(1e-9 - 2 * np.linalg.eigvalsh(links).min()) / 2 + 0.5)
        theta = np.einsum("ljk,lm->jlkm", links, eye).reshape(15 * p, -1) + diagonal * np.eye(
            15 * p
        )
    return linalg.cholesky(theta), theta.reshape(p, 15, p, 15).any(axis=(1, 3))


def precision(runs=20):
    titles = ("ROC area", "TPR", "FPR", "TPR, fdr", "false share, fdr", "CPU seconds")
    heading("model", "p", "n", "published", *titles)
    cells = [(model, p, 100) for model in (*PUBLISHED, "non-separable") for p in (50, 100)]
    for model, p, n in [*cells, ("A", 100, 20)]:
        results = []
        for seed in range(runs):
            root, support = graph_model(model, p, 0 if model in "AB" else seed)
            rng = np.random.default_rng([p, seed])
            scores = linalg.solve_triangular(root, rng.normal(size=(15 * p, n))).T.reshape(n, p, 15)
            values = (scores @ fourier(15, 100).T).mT + rng.normal(0, 0.5, (n, 100, p))
            start = time.process_time()
            fit = PRECISION(n_jobs=1).fit(values)
            seconds, tested = time.process_time() - start, fit.rethreshold(threshold="fdr")
            found = np.triu(tested.support_, 1)
            false = np.sum(found & ~support) / max(found.sum(), 1)
            results.append([*recovery(fit, support), recovery(tested, support)[1], false, seconds])
        graph_model.cache_clear()
        published = PUBLISHED.get(model, {}).get(p, "") if n == 100 else ""
        row((model, p, n, published), results, (4, 3, 3, 3, 2, 2))


@cache
def cohort(name):
    """Z-scored curves. The movie keeps every third region, which leaves out the one flat curve."""
    data = Path(os.environ["FCONN_TEST_DATA"])
    if name == "NYU":
        return scenarios.load_nyu(data)[0].scale("zscore").values
    scans = [np.load(path)[:, ::3] for path in sorted(data.glob("movie/sub-*.npy"))]
    return fconn.Curves(scans).scale("zscore").values


def halves(values, seed):
    order = np.random.default_rng(seed).permutation(len(values))
    return values[order[::2]], values[order[1::2]]


def agreement(first, second):
    upper = np.triu_indices(len(first), 1)
    return np.corrcoef(first[upper], second[upper])[0, 1]


def held_out_error(fit, other):
    """Squared error off the diagonal, less the noise of the other half; no edges at all scores 1.

    ||B - Sigma||^2 = ||B||^2 - 2 <B, Sigma> + ||Sigma||^2, and the other half's sample estimates
    the last two terms without bias.
    """
    held_out, pairs = other._sample, ~np.eye(len(fit.regions_), dtype=bool)
    inner = np.zeros(pairs.shape)
    for j, k in np.argwhere(np.triu(fit.support_, 1)):
        tile = slice(j, j + 1), slice(k, k + 1)
        ours, theirs = (sample.surfaces(*tile, False)[0] for sample in (fit._sample, held_out))
        units = np.prod(fit._sample.scales[[j, k]] * held_out.scales[[j, k]])
        inner[j, k] = held_out.integrate(ours * theirs)[0, 0] * units
    change = np.square(fit.covariance_.norms) - 4 * fit.covariance_._factors * inner
    return 1 + change[pairs].sum() / held_out.unbiased_squares(1)[pairs].sum()


def shrunk_real(runs=4):
    titles = ("split-half agreement", "held-out error", "share of pairs kept", "CPU seconds")
    heading("data", "estimator", *titles)
    for data in ("NYU", "movie"):
        results = defaultdict(list)
        for seed in range(runs):
            first, second = halves(cohort(data), seed)
            others = {kind: kind(threshold=0, n_jobs=1).fit(second) for kind in (PAPER, SHRUNK)}
            for name, estimator in (("paper's", PAPER), ("shrunk", SHRUNK)):
                start = time.process_time()
                fit = estimator(n_jobs=1).fit(first)
                seconds = time.process_time() - start
                agreed = agreement(fit.statistic_, others[estimator].statistic_)
                kept = fit.support_[np.triu_indices(first.shape[2], 1)].mean()
                results[name].append([agreed, held_out_error(fit, others[PAPER]), kept, seconds])
        for name, numbers in results.items():
            row((data, name), numbers, (3, 3, 2, 1))


def precision_real(runs=4):
    from nilearn.connectome import ConnectivityMeasure
    from sklearn.covariance import LedoitWolf

    def overlap(first, second):
        upper = np.triu_indices(len(first), 1)
        tops = [np.argsort(-np.abs(m[upper]))[: len(upper[0]) // 10] for m in (first, second)]
        return len(np.intersect1d(*tops)) / len(tops[0])

    heading("data", "matrix", "split-half agreement", "strongest tenth shared")
    for data in ("NYU", "movie"):
        results = defaultdict(list)
        measure = ConnectivityMeasure(LedoitWolf(), kind="partial correlation")
        partials = measure.fit_transform(list(cohort(data)))
        for seed in range(runs):
            fits = [PRECISION(threshold=0, n_jobs=1).fit(x) for x in halves(cohort(data), seed)]
            means = [half.mean(axis=0) for half in halves(partials, seed)]
            matrices = {
                "statistic": [fit.statistic_ for fit in fits],
                "signed strength": [fit.sign_ * fit.strength(debiased=True) for fit in fits],
                "nilearn's mean partial correlation": means,
            }
            for name, pair in matrices.items():
                results[name].append([agreement(*pair), overlap(*pair)])
        for name, numbers in results.items():
            row((data, name), numbers, (3, 3))


def measure_fit(name, shape, compact):
    """CPU seconds for a fit with its signs and debiased strength; its input and peak in MB."""
    rng, values = np.random.default_rng(0), np.empty(shape, np.float32 if compact else float)
    smoother = fourier(shape[1] // 3, shape[1])  # A third of the band, as after filtering.
    for subject in values:
        subject[:] = smoother @ rng.normal(size=(shape[1] // 3, shape[2]))
        subject[:, 1::2] += subject[:, ::2]
    values.flags.writeable = not compact  # As `fconn run` hands over a large cohort.
    start = time.process_time()
    fit = getattr(fconn, name)(n_jobs=2).fit(fconn.Curves(values, compact=compact))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    fit.sign_ * fit.strength(debiased=True)
    return time.process_time() - start, values.nbytes / 1e6, peak


def cost(_runs=None):
    heading("estimator", "subjects x volumes x regions", "CPU seconds", "input, MB", "peak, MB")
    jobs = [(kind.__name__, (900, 172, 116), False) for kind in (PAPER, SHRUNK, PRECISION)]
    jobs += [("LagSparseCovariance", (n, 300, 200), n > 500) for n in (500, 5000)]
    for name, shape, compact in jobs:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            numbers = pool.submit(measure_fit, name, shape, compact).result()
        print(
            "| {} | {} x {} x {} | {:.0f} | {:.0f} | {:.0f} |".format(name, *shape, *numbers),
            flush=True,
        )


CASES = {case.__name__: case for case in (shrunk, precision, shrunk_real, precision_real, cost)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--runs", type=int, help="per row (default: 20, or 4 splits of real data)")
    arguments = parser.parse_args()
    for name in arguments.cases or CASES:
        CASES[name](*filter(None, [arguments.runs]))
