"""Data sets with a known answer, for the validation script and its quick versions in the tests.

Those in NULLS and PLANTED take a random generator and return arguments for `compare_groups`.
"""

from pathlib import Path

import numpy as np
from scipy import signal
from scipy.linalg import block_diag, subspace_angles
from sklearn.metrics import adjusted_rand_score

import fconn
from fconn.decomposition import factor_model, functional_pca, segment
from fconn.simulation import simulate


def noise(rng, n, n_times=60, p=10):
    """Unit-variance curves that are smooth in time and independent between regions."""
    white = rng.normal(size=(n, n_times + 10, p))
    return signal.lfilter([0.8], [1, -0.6], white, axis=1)[:, 10:]


def coupled(rng, n, coupling=0.6, **shape):
    """The first half of the regions share a signal, by an amount that may vary by subject."""
    x = noise(rng, n, **shape)
    shared = noise(rng, n, x.shape[1], 1)
    x[:, :, : x.shape[2] // 2] += np.reshape(coupling, (-1, 1, 1)) * shared
    return x


def censor(rng, values, share):
    """Remove `share` (a number, or one per subject) of the volumes, in bursts of 2 to 8."""
    values = values.copy()
    for subject, wanted in zip(values, np.broadcast_to(share, len(values)), strict=True):
        while np.isnan(subject[:, 0]).mean() < wanted:
            start = rng.integers(-4, len(subject))
            subject[max(start, 0) : max(start + rng.integers(2, 9), 0)] = np.nan
    return values


def labels(*sizes):
    return np.repeat(list("ABC"[: len(sizes)]), sizes)


def unequal_groups(rng):
    return {"curves": coupled(rng, 150), "groups": labels(30, 120)}


def small_groups(rng):
    return {"curves": coupled(rng, 14), "groups": labels(6, 8)}


def three_groups(rng):
    return {"curves": coupled(rng, 75), "groups": labels(15, 25, 35)}


def different_means(rng):
    x = coupled(rng, 70)
    x[:30] += 2 * noise(rng, 1)
    return {"curves": x, "groups": labels(30, 40)}


def confounding_covariate(rng):
    groups = labels(35, 55)
    age = rng.normal(size=90) + (groups == "A")
    x = coupled(rng, 90, np.sqrt(np.maximum(0.8 + 0.25 * age, 0)))
    return {"curves": x, "groups": groups, "covariates": age}


def unequal_sites(rng):
    sites = np.repeat([0, 1], [50, 40])
    x = coupled(rng, 90) * np.where(sites, 3, 1)[:, None, None]
    return {"curves": x, "groups": np.r_[labels(38, 12), labels(10, 30)], "blocks": sites}


def paired(rng):
    person = coupled(rng, 25, rng.uniform(0, 1.5, 25))
    x = np.concatenate([person + coupled(rng, 25), person + coupled(rng, 25) + noise(rng, 1)])
    return {"curves": x, "groups": labels(25, 25), "blocks": np.tile(np.arange(25), 2)}


def score(rng):
    scores = rng.gamma(3, size=70)
    return {"curves": coupled(rng, 70) + scores[:, None, None] * noise(rng, 1), "groups": scores}


def unequal_censoring(rng):
    x = censor(rng, coupled(rng, 80, 1.0), np.repeat([0.03, 0.3], 40))
    return {"curves": fconn.Curves(x).scale(), "groups": labels(40, 40)}


NULLS = [
    unequal_groups,
    different_means,
    confounding_covariate,
    unequal_sites,
    small_groups,
    three_groups,
    paired,
    score,
    unequal_censoring,
]


def _planted(rng, n, link):
    """In group B only, region 1 takes up `link(region 0)`, and keeps its variance."""
    x = noise(rng, 2 * n)
    x[n:, :, 1] = 0.8 * x[n:, :, 1] + 0.6 * link(x[n:, :, 0])
    return {"curves": x, "groups": labels(n, n)}


def steady_coupling(rng, n=40):
    return _planted(rng, n, lambda x: x)


def lagged_coupling(rng, n=40):
    """Following three volumes later, with the part that shows at lag 0 taken away."""
    return _planted(rng, n, lambda x: (np.roll(x, 3, axis=1) - 0.6**3 * x) / np.sqrt(1 - 0.6**6))


def flipping_coupling(rng, n=40):
    return _planted(rng, n, lambda x: x * np.repeat([1, -1], x.shape[1] // 2))


PLANTED = [steady_coupling, lagged_coupling, flipping_coupling]


def rejections(test, level=0.05):
    """Whether the global, FWE and network-based tests reject."""
    return [test.p_global <= level, test.p_fwe.min() <= level, test.p_nbs.min() <= level]


def load_nyu(data):
    """The paper's 177 ADHD-200 subjects as read, and their groups."""
    folder = Path(data) / "adhd200-nyu"
    curves = fconn.read_curves(folder / "*/sfnwmrda*_rest_1_*.1D", "aal116", t_r=2)
    table = fconn.read_participants(folder / "NYU_phenotypic.csv", curves.subjects)
    groups = fconn.assign_groups(
        table, {"ADHD": "DX != 0", "TDC": "DX == 0"}, where="QC_Rest_1 == 1"
    )
    return curves[groups.index], groups


def sparse_factors(rng, p):
    """Two factors on ten regions each, in demeaned curves, whose double integral vanishes."""
    loadings = np.zeros((p, 2))
    loadings[:10, 0] = loadings[10:20, 1] = 1
    omega = loadings * [1.5, 1] @ loadings.T + np.eye(p)
    x = simulate(omega=omega, n_grid=11, random_state=rng).values
    return x - x.mean(axis=1, keepdims=True), loadings


def mixed_pairs(rng, p):
    """Pairs of components, mixed four at a time. One trails the other, so they cannot be parted."""
    sources = rng.normal(size=(200, 10, p // 2))
    trailing = sources[:, :-2] + 0.3 * rng.normal(size=(200, 8, p // 2))
    components = np.stack([sources[:, 2:], 1.6 * trailing], axis=-1).reshape(200, 8, p)
    mixing = block_diag(*np.linalg.qr(rng.normal(size=(p // 4, 4, 4)))[0])
    return components * np.tile([1, 1, 2.6, 2.6], p // 4) @ mixing.T, mixing


def segmentation_agreement(fit, mixing):
    result = segment(fit)
    return adjusted_rand_score(
        np.abs(mixing.T @ result.rotation).argmax(axis=0) // 2, result.labels
    )


def application_errors(rng, p=200):
    """Per application: its error from the hard-thresholded estimate, and from the sample's."""

    def both(x):
        fit = fconn.SparseCovariance(rule="hard").fit(x)
        return fit, fit.rethreshold(threshold=0)

    x, loadings = sparse_factors(rng, p)
    fits = both(x)
    mixed, mixing = mixed_pairs(rng, p)
    return {
        "PCA: share of the first eigenfunction outside the planted regions": [
            np.mean(np.sum(functional_pca(fit, 1).eigenfunctions[0, :, 20:] ** 2, axis=1))
            for fit in fits
        ],
        "Factor model: largest angle to the true loadings (radians)": [
            subspace_angles(factor_model(fit, 2).loadings, loadings).max() for fit in fits
        ],
        "Segmentation: 1 - adjusted Rand index": [
            1 - segmentation_agreement(fit, mixing) for fit in both(mixed)
        ],
    }
