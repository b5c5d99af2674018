"""Signs that a network does not mean what it seems to. Each gives a note, or an empty text."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

NEARLY_ALL = 0.9  # of the pairs of regions
SHIFT_RATIO = 10  # how many times more pairs the whole sample must lose than its folds do
FLAT_TOLERANCE = 0.01  # of what the best threshold gains over a network without edges
FLAT_SPAN = 0.25  # of the pairs of regions
NULL_SKEW = 1  # typical of the excess of an unconnected pair, a weighted sum of chi-squares


def nearly_complete(support: np.ndarray) -> str:
    kept = _pairs(support)
    if kept.mean() < NEARLY_ALL:
        return ""
    return (
        f"Nearly every edge is kept ({kept.sum():,} of {kept.size:,}), so degree, clustering and "
        "other graph measures say little. Read the strengths, or give a sparsity to keep only the "
        "strongest edges."
    )


def shifted_threshold(whole: np.ndarray, folds: Sequence[np.ndarray], threshold: float) -> str:
    """Fewer subjects raise the statistic's floor, so a fold can clear what the whole cannot."""
    cut = np.mean(_pairs(whole) <= threshold)
    cut_in_folds = np.mean([np.mean(_pairs(fold) <= threshold) for fold in folds])
    if cut <= SHIFT_RATIO * cut_in_folds:
        return ""
    return (
        f"The threshold removes {cut:.1%} of the pairs of regions, but it removed "
        f"{cut_in_folds:.1%} in the cross-validation folds that chose it, where fewer subjects "
        "make the statistics larger. These zeros come from that shift, and are no evidence that "
        "the regions are unconnected."
    )


def flat_curve(whole: np.ndarray, thresholds: np.ndarray, errors: np.ndarray) -> str:
    """The last threshold is above every statistic, so its error is that of an empty network."""
    gain = errors[-1] - errors.min()
    as_good = thresholds[errors <= errors.min() + FLAT_TOLERANCE * gain]
    statistics = _pairs(whole)
    fewest, most = (int(np.sum(statistics > level)) for level in (as_good.max(), as_good.min()))
    if most - fewest < max(FLAT_SPAN * statistics.size, 2):
        return ""
    return (
        f"The cross-validation curve is flat: networks of {fewest:,} to {most:,} edges predict "
        "held-out subjects about equally well, so the data do not settle the number of edges."
    )


def low_threshold(support: np.ndarray, threshold: float) -> str:
    """For statistics log(1 + e^t) of a standardized t: could noise pass half as many pairs?"""
    kept = _pairs(support)
    level = np.log(np.expm1(np.clip(threshold, 1e-9, 100)))
    if not 0 < kept.mean() <= 2 * stats.pearson3.sf(level, NULL_SKEW):
        return ""
    return (
        "The threshold is low enough for unconnected regions to pass it by chance, so a weak edge "
        "is no evidence of a connection. Thresholding by false discovery rate tests each edge."
    )


def _pairs(matrix: np.ndarray) -> np.ndarray:
    return matrix[~np.tri(len(matrix), dtype=bool)]
