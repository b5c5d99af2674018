"""A region's connections taken together: the evidence that they differ, and by how much."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import stats

from fconn.coupling.tiles import Tile, chunks
from fconn.coupling.values import EdgeValues
from fconn.coupling.wording import Wording
from fconn.inference.intervals import ALPHA, Intervals
from fconn.inference.statistic import Shuffles
from fconn.parallel import run_tasks

CONNECTIONS = Wording(
    "connections",
    "connections",
    "root mean square of Fisher z",
    methods="the Fisher-transformed correlations of all its edges, taken together",
    unsigned="the connections",
    plural=True,
)
HELD_VALUES = 40_000_000  # of scans and edges at a time


class Tested(NamedTuple):
    """One measure in every region. Regions that cannot be tested have an estimate of NaN."""

    evidence: np.ndarray  # (p, 1 + permutations)
    estimates: np.ndarray  # (p, 3): with the ends of its interval
    between: np.ndarray  # (p, 2): the level that is subtracted, and the other

    @classmethod
    def empty(cls, p: int, n_scores: int) -> "Tested":
        return cls(np.zeros((p, n_scores), "f"), np.full((p, 3), np.nan), np.zeros((p, 2), np.int8))


class Judge(NamedTuple):
    shuffles: Shuffles
    intervals: Intervals
    centred: bool  # A mean curve was removed from the scans.


def connections(source: EdgeValues, edges: np.ndarray, judge: Judge, n_jobs: int | None) -> Tested:
    """Row j of the mask `edges` marks region j's."""
    n, p = len(judge.intervals.weights), len(edges)
    result, regions = Tested.empty(p, judge.shuffles.count), np.flatnonzero(edges.any(axis=1))
    for some in chunks(len(regions), n * p, HELD_VALUES):
        block = regions[some]
        rows, others = np.nonzero(edges[block])
        tile = Tile(np.column_stack([block[rows], others]))
        values = (source if len(tile.regions) == p else source.of(tile.regions)).values(tile)[:, 0]
        ends = np.searchsorted(rows, np.arange(len(block) + 1))
        tasks = [values[:, start:end] for start, end in pairwise(ends)]
        found = run_tasks(_of_region, judge, tasks, n_jobs=n_jobs, label="Testing regions")
        for whole, parts in zip(result, zip(*found, strict=True), strict=True):
            whole[block] = parts
    return result


def _of_region(judge: Judge, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    evidence, varies = judge.shuffles.evidence(values[:, :, None], judge.centred)
    intervals = judge.intervals
    means = intervals.weights.T @ values
    pair = max(
        intervals.pairs or [(0, 0)], key=lambda ab: np.linalg.norm(means[ab[1]] - means[ab[0]])
    )
    contrast = np.eye(len(means))[pair[1]] - np.eye(len(means))[pair[0]] * bool(intervals.pairs)
    weights = intervals.whitened @ contrast[:, None]
    terms = intervals.terms(values[:, :, None], weights, intervals.full)[:, :, 0]
    size = _size(contrast @ means, terms.astype(float), intervals.freedom)
    return evidence[0], size if varies[0] else np.full(3, np.nan), np.array(pair)


def _size(differences: np.ndarray, terms: np.ndarray, freedom: float) -> np.ndarray:
    """The root mean square of the true differences b, and its interval.

    With V = terms' terms the covariance of their estimates d, Q = d'd - tr V has the mean b'b and
    the variance 4 u b'b + 2 tr V^2, where u is the variance along b. The interval holds each b'b
    that lies within t of its own standard deviations from Q.
    """
    own = np.square(terms).sum(axis=1)
    excess = differences @ differences - own.sum()
    gram = terms.T @ terms if len(terms) > terms.shape[1] else terms @ terms.T
    noise = max(np.sum(np.square(gram)) - own @ own, 0)  # A unit's product with itself is no guide.
    along = np.sum(np.square(terms @ differences)) / max(differences @ differences, 1e-300)
    t = stats.t.isf(ALPHA / 2, freedom)
    middle = max(excess, 0) + 2 * t**2 * along
    reach = np.sqrt(middle**2 - max(excess, 0) ** 2 + 2 * t**2 * noise)
    return np.sqrt(np.maximum([excess, middle - reach, middle + reach], 0) / len(differences))
