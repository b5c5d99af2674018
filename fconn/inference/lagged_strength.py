"""Whether an edge's lead differs only because a lagged coupling is stronger or weaker.

A lead grows with the strength of the coupling. The timing counts as the same, and the edge is not
called delayed, where both levels have a lead of one sign, the whole profile grows or shrinks with
it, and the levels' profiles differ by a single peak. A shift in time makes a peak and a dip.
"""

import numpy as np
from scipy import stats

from fconn.coupling.measures.base import Readings
from fconn.inference.intervals import Intervals

CLEAR_LEVEL = 0.001  # one-sided, for the weaker level's own lead
LARGEST_DIP, LEAST_EXPLAINED = 0.6, 0.25


def follows_strength(intervals: Intervals, profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (n, lags, edges) correlations at lags symmetric about 0: a mask, and the peak's row."""
    design, middle = intervals.design, profiles.shape[1] // 2

    def leads_of(profile: np.ndarray) -> np.ndarray:
        return profile[..., middle + 1 :, :] - profile[..., middle - 1 :: -1, :]

    leads = leads_of(profiles)
    field = intervals.field(Readings(leads, np.eye(middle, dtype=np.float32)))
    ends = np.array([intervals.whitened[:, level] for level in (field.earlier, field.later)])
    if design.relative:  # The levels are changes, so set their difference about the grand mean.
        ends = intervals.grand[:, None] + np.multiply.outer([-0.5, 0.5], ends[1] - ends[0])
    means = np.einsum("aie,ile->ale", ends, design.whiten(profiles))
    common, change = means.mean(axis=0), means[1] - means[0]
    gain = np.sum(change * common, axis=0) / np.maximum(np.square(common).sum(axis=0), 1e-12)

    def lead(profile: np.ndarray) -> np.ndarray:
        """Along the direction in which the levels' leads differ."""
        return np.sum(leads_of(profile) * field.difference, axis=0)

    dip, peak = np.sort([change.max(axis=0), -change.min(axis=0)], axis=0)
    is_explained = dip < LARGEST_DIP * peak
    is_explained &= gain * lead(common) > LEAST_EXPLAINED * lead(change)
    along = np.einsum("ile,le->ie", leads, field.difference * np.sign(lead(common)))[:, None]
    bar = stats.t.isf(CLEAR_LEVEL, intervals.freedom)
    for mean, weights in zip(means, ends, strict=True):
        error = np.linalg.norm(
            intervals.terms(along, weights, intervals.across_people), axis=(0, 1)
        )
        is_explained &= lead(mean) * np.sign(lead(common)) > bar * error
    return is_explained, np.abs(change).argmax(axis=0)
