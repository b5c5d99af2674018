"""What each subject contributes to an edge, in the form that the permutation test reads.

The test needs only K[a, b], the inner product of two subjects' contributions.
"""

from collections.abc import Iterator

import numpy as np

from fconn.covariance.gram import centred_grams
from fconn.covariance.lag import LagSample
from fconn.covariance.sample import trapezoid_weights
from fconn.curves import Curves, centre
from fconn.inference.design import Design
from fconn.resources import check_memory

Edge = tuple[np.ndarray, np.ndarray | None]  # K, and F such that K = F F' if there is a small one


class SurfaceEdges:
    """The product x_j(u) x_k(v) of curves from which the modelled mean is taken out."""

    def __init__(self, curves: Curves, design: Design) -> None:
        n, n_times, p = curves.values.shape
        check_memory(
            4.0 * n * n * (p + 40) + 32.0 * curves.values.size,
            f"Comparing the surfaces of {n} subjects",
            "Use the lag estimator, or fewer regions.",
        )
        observed = curves.observed
        residuals = centre(curves.values, axis=0)
        patterns, which = np.unique(observed, axis=1, return_inverse=True)
        for index, seen in enumerate(patterns.T):
            cells = np.ix_(seen, which.ravel() == index)
            part, columns = residuals[cells], design.columns[seen]
            flat = part.reshape(len(part), part.shape[1] * p)
            flat -= columns @ (np.linalg.pinv(columns, rtol=1e-9) @ flat)
            residuals[cells] = flat.reshape(part.shape)
        size = np.sqrt(np.einsum("itj,itj->j", residuals, residuals) / (n * n_times))
        residuals /= np.where(size > 0, size, 1)
        weights = trapezoid_weights(curves.times)
        self.grams = centred_grams(residuals.transpose(0, 2, 1), observed, weights, design.full)

    def __call__(self, pairs: np.ndarray) -> Iterator[Edge]:
        for j, k in pairs:
            yield self.grams[j] * self.grams[k], None


def centring_inflation(design: Design, effects: np.ndarray) -> np.ndarray:
    """By how much estimating the mean curves widens each permutation's statistic.

    Subjects centred together are slightly dependent. That adds up where the tested contrast follows
    the groups, as the observed one does, and cancels in most shuffles. Left alone, it would make
    the test liberal for small groups.
    """
    dependence = np.square(design.full.maker) / design.full.retained()
    np.fill_diagonal(dependence, 1)
    overlap = np.einsum("aib,cib->acb", effects, dependence.astype(np.float32) @ effects)
    return np.sqrt(np.square(overlap).sum(axis=(0, 1)) / len(effects))


class ProfileEdges:
    """A subject's lag profile; or with `fisher`, the Fisher z of their Pearson correlation."""

    def __init__(self, curves: Curves, max_lag: int, fisher: bool) -> None:
        if fisher:
            curves, max_lag = curves.scale("zscore"), 0
        self.sample = LagSample.from_curves(curves, max_lag)
        size = np.sqrt(np.mean(np.square(self.sample.centred), axis=(0, 1)))
        self.size, self.fisher = np.where(size > 0, size, 1), fisher

    def __call__(self, pairs: np.ndarray) -> Iterator[Edge]:
        for j in dict.fromkeys(pairs[:, 0]):
            partners = pairs[pairs[:, 0] == j, 1]
            profiles = self.sample.profiles(slice(j, j + 1), partners)[:, 0].swapaxes(0, 1)
            for k, profile in zip(partners, profiles, strict=True):
                if self.fisher:
                    features = np.arctanh(np.clip(profile, -1 + 1e-7, 1 - 1e-7))
                else:
                    weights = np.sqrt(self.sample.weights[1])
                    features = profile * weights / (self.size[j] * self.size[k])
                yield np.dot(features, features.T), features
