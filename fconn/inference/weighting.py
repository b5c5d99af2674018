"""How much each scan counts, and how alike related scans are. Neither reads the groups."""

from itertools import combinations

import numpy as np
from scipy import sparse

from fconn.coupling.scans import Scans
from fconn.coupling.tiles import Tile
from fconn.coupling.values import EdgeValues
from fconn.inference.designs import Design
from fconn.inference.statistic import of_unit_size

PROBED_REGIONS = 32
REACH_SECONDS, REACH_VOLUMES = 10.0, 5
LARGEST_WEIGHT = 2.0  # relative to the median scan's
CHANCE_MARGIN = 6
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
    weighted = design.weighted(precisions)
    if not design.clustered:
        return weighted
    first, values = source.split(probe(source) if probed is None else probed)[0]
    residuals = of_unit_size(weighted.null_residuals(values[:, first.tested[-1]]))
    same_unit, same_person = map(_pairs_within, (design.units, design.people))
    relatives = _correlation(residuals, same_unit - same_person)
    return design.weighted(precisions, relatives, _correlation(residuals, same_person))


def independent_volumes(scans: Scans) -> np.ndarray:
    """(n,): each scan's observed volumes over sum_h rho(h)^2, with rho its mean autocorrelation.

    That is one over the variance of a correlation (Bartlett 1935, Journal of the Royal Statistical
    Society 98). A scan's two halves tell how far the sum varies by chance, and so much of the
    differences between scans is shrunk away.
    """
    n, counts = len(scans.curves), scans.observed.sum(axis=1)
    reach = round(REACH_SECONDS / scans.step) if scans.in_seconds else REACH_VOLUMES
    lags = range(min(max(reach, 1), len(scans.times) - 1) + 1)
    early = np.cumsum(scans.observed, axis=1) <= counts[:, None] / 2
    halves = np.stack([early, ~early, np.ones_like(early)]) & scans.observed
    covariances = np.empty((len(lags), 3, n))
    for lag in lags:
        end = len(scans.times) - lag
        products = np.einsum("ijt,ijt->it", scans.curves[..., :end], scans.curves[..., lag:])
        pairs = halves[..., :end] & scans.observed[:, lag:]
        covariances[lag] = (products * pairs).sum(axis=2) / np.maximum(pairs.sum(axis=2), 1)
    squares = np.square(covariances[1:] / np.maximum(covariances[0], 1e-9)).sum(axis=0)
    first, second, whole = np.log1p(2 * squares)
    chance = np.mean(np.square(first - second)) / 4 * (1 + CHANCE_MARGIN / np.sqrt(n))
    trust = max(1 - chance / max(whole.var(), 1e-12), 0)
    return counts / np.exp(whole.mean() + trust * (whole - whole.mean()))


def _pairs_within(codes: np.ndarray) -> sparse.csr_array:
    members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    return sparse.triu(members.T @ members, 1, "csr")


def _correlation(residuals: np.ndarray, pairs: sparse.csr_array) -> float:
    """The median over edges of the correlation within the pairs, for residuals of unit size."""
    flat = residuals.reshape(len(residuals), -1)
    sums = np.sum(flat * (pairs @ flat), axis=0).reshape(residuals.shape[1:]).sum(axis=0)
    if not (sums := sums[sums != 0]).size:
        return 0.0
    return float(np.clip(np.median(sums) / pairs.sum(), 0, LARGEST_CORRELATION))
