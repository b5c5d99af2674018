"""How much each scan counts, and how alike related scans are. Neither reads the groups."""

from itertools import combinations

import numpy as np
from scipy import sparse

from fconn.coupling.scans import Scans
from fconn.coupling.tiles import Tile
from fconn.coupling.values import EdgeValues
from fconn.curves.lags import pair_counts
from fconn.inference.designs import Design
from fconn.inference.linear_model import same_code
from fconn.inference.statistic import of_unit_size

PROBED_REGIONS = 32
REACH_SECONDS, REACH_VOLUMES = 10.0, 5
LARGEST_WEIGHT = 2.0  # relative to the median scan's
FEWEST_REGIONS, MOST_REGIONS = 30, 128
LARGEST_CORRELATION = 0.9


def probe(source: EdgeValues) -> np.ndarray:
    """(n, rows, edges): the values of all edges among some evenly spaced regions."""
    p = source.scans.curves.shape[1]
    regions = np.unique(np.linspace(0, p - 1, PROBED_REGIONS).round().astype(int))
    return source.of(regions).values(Tile(np.array(list(combinations(range(len(regions)), 2)))))


def weighted_design(
    design: Design, source: EdgeValues, weights: bool, probed: np.ndarray | None = None
) -> Design:
    """The design with the working covariance under which the source's values are tested."""
    precisions = np.ones(len(design.units))
    if weights:
        for rows, scans in source.by_rate:
            precisions[rows] = independent_volumes(scans)
        precisions = np.minimum(precisions / np.median(precisions), LARGEST_WEIGHT)
    if not design.clustered:
        return design.weighted(precisions)
    first, values = source.split(probe(source) if probed is None else probed)[0]
    return related_design(design, precisions, values[:, first.tested[-1]])


def related_design(design: Design, precisions: np.ndarray, values: np.ndarray) -> Design:
    """With the correlations within units that some (n, rows, edges) values show."""
    residuals = of_unit_size(design.weighted(precisions).null_residuals(values))
    same_unit, same_person = (
        sparse.triu(same_code(codes), 1, "csr") for codes in (design.units, design.people)
    )
    relatives = _correlation(residuals, same_unit - same_person)
    return design.weighted(precisions, relatives, _correlation(residuals, same_person))


def independent_volumes(scans: Scans) -> np.ndarray:
    """(n,): one over the variance of a correlation in each scan, N / (B K).

    N counts the observed volumes. B = sum_h rho(h)^2 allows for their autocorrelation (Bartlett
    1935, Journal of the Royal Statistical Society 98), and K for spikes: it is the kurtosis of the
    volumes' overall size, relative to that of Gaussian signals with the same correlations. Few
    regions would give B and K too roughly, and let one edge's difference set the weights.
    """
    counts, p = scans.observed.sum(axis=1).astype(float), scans.curves.shape[1]
    if p < FEWEST_REGIONS:
        return counts
    reach = round(REACH_SECONDS / scans.step) if scans.in_seconds else REACH_VOLUMES
    lags = np.arange(min(max(reach, 1), len(scans.times) - 1) + 1)
    pairs = np.maximum(pair_counts(scans.observed, lags), 1)
    for some in scans.batches():
        x = scans.curves[some, :: -(-p // MOST_REGIONS)]
        sums = [np.einsum("ijt,ijt->i", x[..., : x.shape[2] - lag], x[..., lag:]) for lag in lags]
        covariances = np.transpose(sums) / pairs[some]
        total = np.maximum(covariances[:, 0], 1)
        slowness = 1 + 2 * np.square(covariances[:, 1:]).sum(axis=1) / np.square(total)
        fourth = np.square(np.einsum("ijt,ijt->it", x, x)).sum(axis=1) / counts[some]
        gaussian = np.square(total) + 2 * np.square(x @ x.mT).sum(axis=(1, 2)) / counts[some] ** 2
        counts[some] /= slowness * np.maximum(fourth / gaussian, 0.5)
    return counts


def _correlation(residuals: np.ndarray, pairs: sparse.csr_array) -> float:
    """The median over edges of the correlation within the pairs, for residuals of unit size."""
    flat = residuals.reshape(len(residuals), -1)
    sums = np.sum(flat * (pairs @ flat), axis=0).reshape(residuals.shape[1:]).sum(axis=0)
    if not (sums := sums[sums != 0]).size:
        return 0.0
    return float(np.clip(np.median(sums) / pairs.sum(), 0, LARGEST_CORRELATION))
