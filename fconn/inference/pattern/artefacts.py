"""What a sum over thousands of edges would mistake for a difference, and how it is taken out."""

from dataclasses import replace

import numpy as np

from fconn.coupling.response import MAX_SHAPES, shared_variance
from fconn.coupling.scans import Scans, observed_bases, z_scored
from fconn.coupling.whitening import Whitening
from fconn.curves import Curves
from fconn.inference.designs import Design

# On real scans, each of these shifts the score by about 0.05 SD: by drift, and by tempering.
LENGTH_IMBALANCE, VOLUME_IMBALANCE = 0.6, 3.0
SHUFFLES, BEYOND_CHANCE = 7, 1.4
MIN_SCANS, PROBED_SCANS, VOLUMES_PER_COURSE = 8, 50, 5


def matched_durations(durations: np.ndarray, design: Design) -> np.ndarray:
    """Cap each site's durations at a quantile: the highest that frees them of the effect.

    Coupling drifts during a scan, so a short scan is no fair sample of a long one.
    """
    for share in np.linspace(1, 0, 21):
        sites = range(design.sites.max() + 1)
        caps = [np.quantile(durations[design.sites == s], share, method="lower") for s in sites]
        capped = np.minimum(durations, np.array(caps)[design.sites])
        if imbalance(capped, design) <= LENGTH_IMBALANCE:
            break
    return capped


def imbalance(lengths: np.ndarray, design: Design) -> float:
    """The sum of squares of the log lengths that the effect explains."""
    return float(np.square(np.log(lengths) @ design.exchanged).sum())


def cut(curves: Curves, durations: np.ndarray) -> Curves:
    late = curves.times - curves.times[0] >= durations[:, None] * (1 - 1e-6)
    late &= curves.observed.cumsum(axis=1) > 2
    if not (late & curves.observed).any():
        return curves
    return replace(curves, values=np.where(late[:, :, None], np.nan, curves.values))


def remove_shared_response(scans: Scans, effects: np.ndarray) -> bool:
    """In place, and alike from every scan. `effects` is (q, n, 1 + SHUFFLES), the observed first.

    Subtracting each group's own mean curves would leave the scans of a group correlated, which
    is enough to show in a sum over edges. So the time courses in which the mean curves follow the
    effect are regressed out of everyone, and then each region's mean curve, if it is a response.
    Returns whether there was either.
    """
    n, _, n_times = scans.curves.shape
    if n < MIN_SCANS:
        return False
    if len(courses := _courses_of_the_effect(scans, effects)):
        slopes = np.gradient(courses[:MAX_SHAPES], axis=1)  # for earlier and later responses
        columns = np.vstack([courses, slopes, np.full(n_times, 0.1)]).T
        for some in scans.batches():
            bases = observed_bases(columns, scans.observed[some], 1e-3)
            left = scans.curves[some] - scans.curves[some] @ bases @ bases.mT
            scans.curves[some] = z_scored(left, scans.observed[some])
    total = scans.curves.sum(axis=0)
    responds = shared_variance(scans, np.full((n, 1), n**-0.5), total[None] / n**0.5)[1].any()
    if responds:
        mean = total / np.maximum(scans.observed.sum(axis=0), 1).astype("f")
        for some in scans.batches():
            curves, observed = scans.curves[some], scans.observed[some]
            seen = z_scored(mean * observed[:, None], observed)
            gains = np.vecdot(curves, seen) / observed.sum(axis=1, keepdims=True, dtype="f")
            scans.curves[some] = z_scored(curves - gains[:, :, None] * seen, observed)
    return bool(responds or len(courses))


def _courses_of_the_effect(scans: Scans, effects: np.ndarray) -> np.ndarray:
    """(k, T): those that are larger than the largest that shuffled labels give, if one is clear."""
    n, _, n_times = scans.curves.shape
    probed = scans.curves[:: -(-n // PROBED_SCANS)]
    root = Whitening.learn(probed @ probed.mT / n_times, np.ones(len(probed))).root
    effects = effects.T - effects.T.mean(axis=1, keepdims=True)
    effects /= np.maximum(np.linalg.norm(effects, axis=1, keepdims=True), 1e-3)
    sums = (root @ np.tensordot(effects, scans.curves, (1, 0))).reshape(len(effects), -1, n_times)
    chance = np.median(np.linalg.norm(sums[1:], 2, axis=(1, 2)))
    _, sizes, axes = np.linalg.svd(sums[0], full_matrices=False)
    count = np.sum(sizes > chance) * (sizes[0] > BEYOND_CHANCE * chance + 1e-3)
    return axes[: min(count, n_times // VOLUMES_PER_COURSE)]
