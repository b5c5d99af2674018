"""Whether an edge's lead differs only because a lagged coupling is stronger or weaker.

A lead grows with the strength of the coupling. So where both levels have a lead in one direction,
each scan's gain on their common profile is taken out. If that removes over half of the difference
in lead, the timing is the same, and the edge is not called delayed.
"""

import numpy as np
from scipy import stats

from fconn.coupling.measures.base import Readings
from fconn.inference.intervals import Intervals

CLEAR_LEVEL = 0.01  # one-sided, for the weaker level's own lead
LEFT_OVER = 0.5


def follows_strength(intervals: Intervals, profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (n, lags, edges) correlations at lags symmetric about 0: a mask, and the peak's row."""
    design, middle = intervals.design, profiles.shape[1] // 2
    leads = profiles[:, middle + 1 :] - profiles[:, middle - 1 :: -1]
    field = intervals.field(Readings(leads, np.eye(middle, dtype=np.float32)))
    ends = np.array([intervals.whitened[:, level] for level in (field.earlier, field.later)])
    if design.relative:  # The levels are changes, so set their difference about the grand mean.
        ends = intervals.grand[:, None] + np.multiply.outer([-0.5, 0.5], ends[1] - ends[0])
    means = np.einsum("aie,ile->ale", ends, design.whiten(profiles))
    common, change = means.mean(axis=0), means[1] - means[0]
    gain = np.sum(change * common, axis=0) / np.maximum(np.square(common).sum(axis=0), 1e-12)

    def lead(profile: np.ndarray) -> np.ndarray:
        return np.sum(
            (profile[middle + 1 :] - profile[middle - 1 :: -1]) * field.difference, axis=0
        )

    is_explained = np.abs(lead(change - gain * common)) < LEFT_OVER * np.abs(lead(change))
    along = np.einsum("ile,le->ie", leads, field.difference * np.sign(lead(common)))[:, None]
    bar = stats.t.isf(CLEAR_LEVEL, intervals.freedom)
    for mean, weights in zip(means, ends, strict=True):
        error = np.linalg.norm(
            intervals.terms(along, weights, intervals.across_people), axis=(0, 1)
        )
        is_explained &= lead(mean) * np.sign(lead(common)) > bar * error
    return is_explained, np.abs(common).argmax(axis=0)
