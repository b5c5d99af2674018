"""A region's connections taken together: by how much they differ."""

import numpy as np
from scipy import stats

from fconn.coupling.wording import Wording
from fconn.inference.intervals import ALPHA, Intervals

CONNECTIONS = Wording(
    "connections",
    "connections",
    "root mean square of Fisher z",
    methods="the Fisher-transformed correlations of all its edges, taken together",
    unsigned="the connections",
    plural=True,
)


def difference(values: np.ndarray, intervals: Intervals) -> tuple[np.ndarray, tuple[int, int]]:
    """From (n, edges) values: `_size`, and the two levels furthest apart, which it is between."""
    means, levels = intervals.weights.T @ values, np.eye(intervals.weights.shape[1])
    earlier, later = max(
        intervals.pairs or [(0, 0)], key=lambda ab: np.linalg.norm(means[ab[1]] - means[ab[0]])
    )
    contrast = levels[later] - levels[earlier] if intervals.pairs else levels[0]
    weights = intervals.whitened @ contrast[:, None]
    terms = intervals.terms(values[:, :, None], weights, intervals.full)[:, :, 0]
    # As for an edge, the lower end allows for the choice of the two levels.
    t = stats.t.isf(ALPHA / 2 / np.array([intervals.n_contrasts, 1]), intervals.freedom)
    return _size(contrast @ means, terms.astype(float), t), (earlier, later)


def _size(differences: np.ndarray, terms: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The root mean square of the true differences b, and its interval.

    With V = terms' terms the covariance of their estimates d, Q = d'd - tr V has the mean b'b and
    the variance 4 u b'b + 2 tr V^2, where u is the variance along b. The interval holds each b'b
    that lies within t of its own standard deviations from Q; `t` has a value for each end.
    """
    own = np.square(terms).sum(axis=1)
    excess = differences @ differences - own.sum()
    gram = terms.T @ terms if len(terms) > terms.shape[1] else terms @ terms.T
    noise = max(np.sum(np.square(gram)) - own @ own, 0)  # A unit's product with itself is no guide.
    along = np.sum(np.square(terms @ differences)) / max(differences @ differences, 1e-300)
    middle = max(excess, 0) + 2 * t**2 * along
    reach = np.sqrt(middle**2 - max(excess, 0) ** 2 + 2 * t**2 * noise)
    return np.sqrt(np.maximum([excess, *(middle + reach * [-1, 1])], 0) / len(differences))
