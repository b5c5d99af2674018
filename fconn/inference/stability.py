"""How often each edge is found again in subsamples of the subjects."""

import numpy as np
from sklearn.utils.validation import check_is_fitted

from fconn.covariance.base import ThresholdedCovariance
from fconn.covariance.p_values import q_values
from fconn.covariance.sample import MIN_SUBJECTS
from fconn.covariance.thresholds import threshold_for_sparsity
from fconn.errors import InputError, check_count, check_number


def edge_stability(
    fit: ThresholdedCovariance,
    n_subsamples: int = 50,
    *,
    fraction: float = 0.5,
    random_state: int | np.random.Generator | None = 0,
) -> np.ndarray:
    """Count how often each edge is found again in random subsamples of the subjects.

    Each subsample keeps as many edges as `fit` has, because the statistic, and so any fixed
    threshold, moves with the number of subjects. An FDR fit keeps its level instead.

    Parameters
    ----------
    fit : fitted estimator
        The network to examine.
    n_subsamples : int, default 50
        How many subsamples to draw.
    fraction : float, default 0.5
        The share of the subjects in each.
    random_state : int, Generator or None, default 0
        The seed of the draws.

    Returns
    -------
    ndarray of shape (p, p)
        The share of subsamples that keep each edge.
    """
    check_is_fitted(fit)
    sample, rng = fit._sample, np.random.default_rng(random_state)
    size = round(check_number("fraction", fraction, 0, 1) * sample.n_subjects)
    if not MIN_SUBJECTS <= size < sample.n_subjects:
        raise InputError(
            f"fraction={fraction} gives subsamples of {size} out of {sample.n_subjects} subjects."
        )
    counts = np.zeros(fit.support_.shape)
    for _ in range(check_count("n_subsamples", n_subsamples, 1)):
        part = sample.subset(rng.choice(sample.n_subjects, size, replace=False))
        if fit._selection == "fdr":
            counts += q_values(part.p_values(fit.n_jobs)) <= fit.alpha
        else:
            (summary,) = part.summarise([], fit.method == "adaptive", fit.norm, fit.n_jobs)
            statistic = summary.statistic(fit.method)
            counts += statistic > threshold_for_sparsity(statistic, fit.sparsity_)
    np.fill_diagonal(counts, n_subsamples)
    return counts / n_subsamples
