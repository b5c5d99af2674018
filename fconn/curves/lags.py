"""Products of curves that are shifted in time, and how many observed volumes each one pairs."""

from collections.abc import Sequence

import numpy as np

from fconn.curves import Curves
from fconn.curves.gaps import check_evenly_spaced
from fconn.errors import InputError, check_count

Lags = Sequence[int] | np.ndarray


def lagged_products(left: np.ndarray, right: np.ndarray, lags: Lags) -> np.ndarray:
    """(n, lags, j, k): the sum over t of left_j(t) right_k(t + lag), for (n, regions, T) curves."""
    n, height, n_times = left.shape
    sums = np.empty((n, len(lags), height, right.shape[1]), np.result_type(left, right))
    done: dict[int, int] = {}
    for place, lag in reversed(list(enumerate(lags))):
        if left is right and -lag in done:
            sums[:, place] = sums[:, done[-lag]].mT
            continue
        leading = left[:, :, max(0, -lag) : n_times - max(0, lag)]
        following = right[:, :, max(0, lag) : n_times - max(0, -lag)]
        np.matmul(leading, following.mT, out=sums[:, place])
        done[lag] = place
    return sums


def pair_counts(observed: np.ndarray, lags: Lags) -> np.ndarray:
    """(n, lags): how many pairs of observed volumes each subject has at each lag."""
    n_times = observed.shape[1]
    return np.transpose(
        [np.sum(observed[:, abs(lag) :] & observed[:, : n_times - abs(lag)], 1) for lag in lags]
    )


def observed_pairs(curves: Curves, max_lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The lags, and each subject's (n, lags) pairs of observed volumes, of which there are some."""
    max_lag = check_count("max_lag", max_lag, 0, len(curves.times) - 2)
    check_evenly_spaced(curves, "The lag estimator")
    lags = np.arange(-max_lag, max_lag + 1)
    if not (counts := pair_counts(curves.observed, lags)).all():
        raise InputError(
            f"Subject {curves.subjects[counts.min(axis=1).argmin()]} has no pair of observed "
            f"volumes at some lag up to {max_lag}. Lower max_lag or leave the subject out."
        )
    return lags, counts
