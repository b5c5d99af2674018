"""A basis of functions of time that all regions share, and the curves' scores on it."""

from collections.abc import Iterator

import numpy as np

from fconn.covariance.work_split import batches
from fconn.curves.arrays import Centring

MIN_RIDGE = 1e-6  # of the largest eigenvalue, when predicting censored volumes


class Components:
    """The leading eigenfunctions of the covariance over time, pooled over regions of unit size.

    `size` is their number, or the share of the variance that they must hold. Only `subjects` are
    read, so a training fold learns nothing from those it holds out.

    A censored volume is replaced by its best linear prediction from the subject's other volumes.
    Predictions vary less than data, so `gains` gives each component its observed variance back.
    """

    def __init__(
        self, values: np.ndarray, subjects: np.ndarray, weights: np.ndarray, size: int | float
    ) -> None:
        self.roots = np.sqrt(weights)
        self._inverse: np.ndarray | None = None
        seen = ~np.isnan(values[subjects, :, 0])
        centring = Centring.of(values, subjects)
        parts = (centring(values[some]) for some in batches(subjects, values[0].size))
        squares = sum(weights @ np.einsum("itj,itj->tj", part, part) for part in parts)
        self.scales = np.where(squares > 0, np.sqrt(squares / (len(subjects) - 1)), 1)
        pooled = observed = self._pooled(values, subjects, centring)
        if not seen.all():
            both = seen.T.astype(float) @ seen
            observed = pooled * len(subjects) / np.maximum(both, 1)
        if np.isnan(values[:, :, 0]).any():  # Held-out subjects may have gaps where these do not.
            variances, axes = np.linalg.eigh(observed)
            # Negative eigenvalues show how much noise pairing by availability has brought in.
            ridge = max(-variances[0], MIN_RIDGE * variances[-1]) or 1
            self._inverse = axes / (np.maximum(variances, 0) + ridge) @ axes.T
            pooled = self._pooled(values, subjects, centring)
        variances, axes = np.linalg.eigh(pooled)
        variances, axes = variances[::-1], axes[:, ::-1]
        if isinstance(size, float):
            size = int(np.searchsorted(np.cumsum(variances), size * variances.sum())) + 1
        size = max(1, min(size, int(np.sum(variances > 1e-12 * variances[0]))))
        self.axes = np.ascontiguousarray(axes[:, :size])
        as_observed = np.sum(observed @ self.axes * self.axes, axis=0)
        ratios = as_observed / np.fmax(variances[:size], 1e-300)
        self.gains = np.sqrt(np.clip(ratios, 1, 1 / seen.mean()))

    @property
    def functions(self) -> np.ndarray:
        """(T, M), orthonormal over time rescaled to [0, 1]."""
        return self.axes / self.roots[:, None]

    def scores(self, values: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        """(subjects, p, M) in float32 and in units of `scales`, centred among `subjects`."""
        scores = np.empty((len(subjects), values.shape[2], len(self.gains)), dtype=np.float32)
        start = 0
        for curves in self._curves(values, subjects, Centring.of(values, subjects)):
            scores[start : start + len(curves)] = curves.mT @ (self.axes * self.gains)
            start += len(curves)
        scores -= scores.mean(axis=0, dtype=float).astype(np.float32)
        return scores

    def _pooled(self, values: np.ndarray, subjects: np.ndarray, centring: Centring) -> np.ndarray:
        total = np.zeros((len(self.roots),) * 2)
        for curves in self._curves(values, subjects, centring):
            by_time = curves.transpose(1, 0, 2).reshape(len(total), -1)
            total += by_time @ by_time.T
        return total

    def _curves(
        self, values: np.ndarray, subjects: np.ndarray, centring: Centring
    ) -> Iterator[np.ndarray]:
        """Batches of (subjects, T, p) in which inner products over time are plain sums."""
        units = self.roots[:, None] / self.scales
        for some in batches(subjects, values[0].size):
            curves = centring(values[some])
            curves *= units
            for subject, gaps in zip(curves, np.isnan(values[some, :, 0]), strict=True):
                if self._inverse is not None and gaps.any():
                    rows = self._inverse[gaps]
                    subject[gaps] = -np.linalg.solve(rows[:, gaps], rows @ subject)
            yield curves
