"""Each subject's cross-covariance as a function of lag, and its Pearson special case."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from fconn.covariance.base import ThresholdedCovariance
from fconn.covariance.edge_tests import spectral_skew, tail_probability
from fconn.covariance.rules import Rule
from fconn.covariance.sample import Sample, trapezoid_weights
from fconn.curves import Curves, as_curves, centre, check_evenly_spaced, check_whole_volumes
from fconn.errors import InputError, check_count

TILE_CELLS = 1_000_000


class LagSparseCovariance(ThresholdedCovariance):
    """Functional thresholding over lags, for scans that are not time-locked, such as rest.

    A block is the group mean of each subject's cross-covariance at lags of -`max_lag` to
    `max_lag` volumes, and its variance across subjects takes the place of Theta. Scans may differ
    in length and hold censored volumes. Otherwise as `SparseCovariance`, plus:

    Attributes
    ----------
    peak_lag_ : p x p, the lag (in volumes) of the largest absolute value; positive if j leads k
    sign_ : p x p, the sign at that lag
    """

    def __init__(
        self,
        *,
        max_lag: int = 5,
        method: str = "adaptive",
        rule: str | Rule = "soft",
        threshold: float | str = "cv",
        sparsity: float | None = None,
        alpha: float = 0.05,
        norm: str = "hs",
        cv: Any = 5,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self._keep_parameters(locals())

    max_lag: int

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Fit Curves, an array, or a list of (n_times, n_regions) arrays of any lengths."""
        curves = as_curves(X, pad=True)
        self._check_curves(curves)
        return self._fit_sample(LagSample.from_curves(curves, self.max_lag), curves, y, groups)

    @property
    def peak_lag_(self) -> np.ndarray:
        check_is_fitted(self)
        return self._remember("peaks")[0].astype(int)


class LagSample(Sample):
    """Block (j, k) at lag h is the mean of x_j(t) x_k(t + h): positive lags mean j leads."""

    def __init__(self, values: np.ndarray, grid: np.ndarray) -> None:
        self.values, self.grid = values, grid
        self.weights = (np.ones(1), trapezoid_weights(grid))
        self.scales = np.ones(self.n_regions)
        self.tile_size = max(1, int((TILE_CELLS / (len(values) * len(grid))) ** 0.5))

    @classmethod
    def from_curves(cls, curves: Curves, max_lag: int) -> Self:
        check_whole_volumes(curves)
        check_evenly_spaced(curves, "The lag estimator")
        check_count("max_lag", max_lag, 0, len(curves.times) - 2)
        unitless = curves.t_r is None and (curves.times[0], curves.times[-1]) == (0, 1)
        step = 1.0 if unitless else curves.times[1] - curves.times[0]
        sample = cls(curves.values.copy(), np.arange(-max_lag, max_lag + 1) * step)
        if not sample.counts.all():
            subject = curves.subjects[sample.counts.min(axis=1).argmin()]
            raise InputError(
                f"Subject {subject} has no pair of observed volumes at some lag up to "
                f"{max_lag}. Lower max_lag or leave the subject out."
            )
        return sample

    def state(self) -> dict[str, np.ndarray]:
        return {"values": self.values, "grid": self.grid}

    def subset(self, subjects: np.ndarray) -> Self:
        return type(self)(self.values[subjects], self.grid)

    @cached_property
    def centred(self) -> np.ndarray:
        return centre(self.values, axis=1)

    @cached_property
    def counts(self) -> np.ndarray:
        """(n, lags): the pairs of observed volumes behind each subject's profile."""
        mask = 1.0 * ~np.isnan(self.values[:, :, :1])
        return self._lagged_sums(mask, mask)[:, 0, 0]

    def _lagged_sums(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        max_lag, n_times = len(self.grid) // 2, left.shape[1]
        sums = [
            left[:, max(0, -lag) : n_times - max(0, lag)].transpose(0, 2, 1)
            @ right[:, max(0, lag) : n_times - max(0, -lag)]
            for lag in range(-max_lag, max_lag + 1)
        ]
        return np.stack(sums, axis=-1)

    def profiles(self, rows: slice, columns: slice | np.ndarray) -> np.ndarray:
        """(n, rows, columns, lags)."""
        sums = self._lagged_sums(self.centred[:, :, rows], self.centred[:, :, columns])
        return sums / self.counts[:, None, None]

    def surfaces(self, rows: slice, columns: slice, variance: bool) -> list[np.ndarray]:
        profiles = self.profiles(rows, columns)
        mean = profiles.mean(axis=0)[:, None]
        if not variance:
            return [mean]
        spread = profiles.var(axis=0)[:, None]
        # Z-scoring pins every subject's own lag-0 value at 1; what is left there is rounding.
        return [mean, np.where(spread > 1e-24 * np.square(mean), spread, 0)]

    def block(self, j: int, k: int) -> np.ndarray:
        return super().block(j, k)[0]

    def peaks(self, n_jobs: int | None) -> np.ndarray:
        """(2, p, p): the lag in volumes of each profile's largest absolute value, and its sign."""
        lags, signs = self.map_tiles(_peaks, n_jobs)
        return np.stack([np.triu(lags, 1) - np.tril(lags, -1), signs])

    def signs(self, n_jobs: int | None) -> np.ndarray:
        return self.peaks(n_jobs)[1]

    def unbiased_squares(self, n_jobs: int | None) -> np.ndarray:
        return self.map_tiles(_pair_moments, n_jobs)[0] / (self.n_subjects * (self.n_subjects - 1))

    def p_values(self, n_jobs: int | None) -> np.ndarray:
        return tail_probability(*self.map_tiles(_pair_moments, n_jobs))


def _peaks(sample: LagSample, tile: tuple[slice, slice]) -> list[np.ndarray]:
    mean = sample.profiles(*tile).mean(axis=0)
    peak = np.abs(mean).argmax(axis=-1)
    signs = np.sign(np.take_along_axis(mean, peak[..., None], axis=-1)[..., 0])
    return [(peak - len(sample.grid) // 2) * np.abs(signs), signs]


def _pair_moments(sample: LagSample, tile: tuple[slice, slice]) -> list[np.ndarray]:
    """Sum, null variance and skew of the inner products between different subjects' profiles."""
    features = np.moveaxis(sample.profiles(*tile) * np.sqrt(sample.weights[1]), 0, 2)
    own = np.square(features).sum(axis=-1)
    scatter = features.swapaxes(-1, -2) @ features
    total = np.square(features.sum(axis=2)).sum(axis=-1) - own.sum(axis=-1)
    squares = np.square(scatter).sum(axis=(-1, -2)) - np.square(own).sum(axis=-1)
    return [total, 2 * squares, spectral_skew(scatter)]


def pearson(curves: Any) -> np.ndarray:
    """(n_subjects, p, p): each subject's plain correlation over their observed volumes.

    Nothing is shrunk. A flat region correlates 0 with everything.
    """
    curves = as_curves(curves, pad=True)
    check_whole_volumes(curves)
    unit = np.nan_to_num(curves.scale("zscore").values, copy=False)
    correlations = unit.transpose(0, 2, 1) @ unit / curves.observed.sum(axis=1)[:, None, None]
    return np.clip(correlations, -1, 1, out=correlations)
