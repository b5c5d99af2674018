"""From permuted scores to corrected p-values.

Scores have the permutations along their last axis, with the observed data first. The observed data
count as one of them, so no p-value is 0.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

TIE = 1e-4  # A permutation that reproduces the observed groups must count, despite rounding.
POOLED_BINS_PER_UNIT, POOLED_BINS = 200, 8000
SHARING_LEVEL, PRIOR_EDGES = 0.05, 30


def untied(observed: np.ndarray) -> np.ndarray:
    return observed - TIE * np.maximum(np.abs(observed), 1)


def p_values(scores: np.ndarray) -> np.ndarray:
    """The share of the last axis at or above its first entry."""
    return np.count_nonzero(scores >= untied(scores[..., :1]), axis=-1) / scores.shape[-1]


def share_above(null: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The share of `null` at or above each observed score.

    With the largest score of each permutation as `null`, this is the family-wise p-value of
    Westfall and Young (1993).
    """
    return (len(null) - np.searchsorted(np.sort(null), untied(observed))) / len(null)


def smallest_p(statistics: Sequence[np.ndarray], weights: Sequence[float]) -> float:
    """One p-value for several statistics: the smallest p / weight, set against its permutations."""
    ranked = [share_above(s, s) / weight for s, weight in zip(statistics, weights, strict=True)]
    smallest = np.min(ranked, axis=0)
    return float(np.mean(smallest <= smallest[0] * (1 + 1e-9)))


def pooled_counts(scores: np.ndarray) -> np.ndarray:
    """A fine histogram of scores of at least 0, to be added up over edges."""
    return np.bincount(_bins(scores).ravel(), minlength=POOLED_BINS)


def pooled_p_values(counts: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The share of all edges' permuted scores at or above each observed one.

    Its floor is 1 / (edges x permutations), low enough for a lone edge to pass FDR.
    """
    above = np.cumsum(counts[::-1])[::-1]
    return np.maximum(above[_bins(np.maximum(untied(observed), 0))], 1) / max(above[0], 1)


def _bins(scores: np.ndarray) -> np.ndarray:
    return np.minimum(scores * POOLED_BINS_PER_UNIT, POOLED_BINS - 1).astype(np.intp)


def across_measures(p: np.ndarray, shares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """One p-value for each edge, from its (measures, edges) p-values against nulls of some `sizes`.

    It is the chance that some measure's p over its share is as small as the smallest here. The
    shares move towards the measures that find many edges alone, so that looking for other kinds
    of difference costs a widespread one little. Where none finds any, they stay as given.
    """
    shares = shares / shares.sum()
    found = np.array(
        [np.sum(fdr(own) <= SHARING_LEVEL * s) for own, s in zip(p, shares, strict=True)]
    )
    shares = ((PRIOR_EDGES * shares + found) / (PRIOR_EDGES + found.sum()))[:, None]
    reached = np.floor(shares * (p / shares).min(axis=0) * sizes[:, None] + 1e-6) / sizes[:, None]
    return 1 - np.prod(1 - np.minimum(reached, 1), axis=0)


def fdr(p: np.ndarray) -> np.ndarray:
    """The q-values of Benjamini and Hochberg (1995)."""
    return stats.false_discovery_control(p)


def component_p_values(
    n_regions: int, n_scores: int, batches: Sequence[np.ndarray], selected: Sequence[np.ndarray]
) -> np.ndarray:
    """p x p: the network-based statistic (Zalesky, Fornito and Bullmore 2010, NeuroImage 53).

    A component's p-value is the share of permutations with one of as many edges or more.
    `selected` holds flat positions in each batch's (edges, n_scores) array of scores. Every
    permutation becomes one part of a single large graph.
    """
    n_nodes = n_regions * n_scores
    kind: Any = np.int32 if n_nodes < 2**31 else np.int64
    parts = []
    for pairs, positions in zip(batches, selected, strict=True):
        edge, permutation = np.divmod(positions, n_scores)
        parts.append(pairs.T.astype(kind)[:, edge] + n_regions * permutation.astype(kind))
    ends = np.concatenate(parts, axis=1)
    graph = sparse.coo_array((np.ones(ends.shape[1], dtype=bool), ends), shape=(n_nodes, n_nodes))
    count, component = connected_components(graph, directed=False)
    sizes = np.bincount(component[ends[0]], minlength=count)[component].reshape(-1, n_regions)
    per_region = np.mean(sizes.max(axis=1) >= sizes[0][:, None], axis=1)
    j, k = ends[:, ends[0] < n_regions]
    matrix = np.ones((n_regions, n_regions))
    matrix[j, k] = matrix[k, j] = per_region[j]
    return matrix
