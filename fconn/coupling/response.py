"""What a cohort's scans share in time, and how it is taken out before coupling is measured.

Two regions that respond to the same events look coupled, and a product of two curves grows with
their amplitudes. So a mean curve is modelled for each subject and subtracted, and what is left is
divided by its modelled standard deviation at each time. People respond more or less strongly, and
sooner or later: where there is a response, each subject also has their own gain on it, and their
own slope on its leading time courses and their derivatives.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from fconn.coupling.scans import Scans, observed_bases, z_scored

MIN_SHARE = 0.02  # of a region's variance, for its mean curve to count as a response
LEVEL = 0.001  # family-wise over regions, for the same
MAX_SHAPES, VOLUMES_PER_SHAPE = 4, 30
AMPLITUDE_SAMPLES = 200  # values behind each estimate of a variance
AMPLITUDE_FLOOR = 0.2  # of the pooled variance
TRANSIENT_SHARE, TRANSIENT_CHANGE = 0.05, 0.25
PROBED_SUBJECTS = 200


@dataclass(frozen=True)
class Response:
    """The cohort's part: learned once, and then applied to any subjects."""

    means: np.ndarray  # (r, p, T): coefficients of the mean curves
    shapes: np.ndarray  # (T, k): none unless the scans are time-locked
    variances: np.ndarray  # (a, p, T): coefficients of the variance over time
    pooled: np.ndarray  # (p, T): the variance over time, of everyone
    window: slice  # the volumes that are free of filter transients

    @property
    def time_locked(self) -> bool:
        return bool(self.shapes.size)


@dataclass(frozen=True)
class Remover:
    """A response, with what it takes to remove it from given subjects."""

    response: Response
    mean_columns: np.ndarray  # (n, r), times each subject's gain
    amplitude_columns: np.ndarray  # (n, a)
    bases: np.ndarray  # (n, T, k)

    @classmethod
    def learn(
        cls,
        scans: Scans,
        mean_columns: np.ndarray,
        amplitude_columns: np.ndarray,
        end: int,
        faint: bool = True,
        sides: np.ndarray | None = None,
        amplitudes: bool = True,
    ) -> Self:
        """Both sets of columns are orthonormal. Volumes from `end` on stay out of the window.

        With `faint`, mean curves are removed even if they are too faint to count as a response.
        A response is looked for in everyone, and then in each group that `sides` codes. Without
        `amplitudes`, nothing can be levelled.
        """
        n, p, n_times = scans.curves.shape
        sums = np.tensordot(mean_columns.T.astype(np.float32), scans.curves, 1)
        means = _least_squares(sums, _scatter(mean_columns, scans.observed))
        shapes = _leading_shapes(scans, mean_columns, sums, sides)
        means *= faint or bool(shapes.size)
        response = Response(means, shapes, means[:0], means[0], slice(0, end))
        remover = cls.prepare(response, scans, mean_columns, amplitude_columns)
        if not amplitudes:
            return remover
        squares = np.zeros((amplitude_columns.shape[1], p, n_times))
        for some in scans.batches():
            part = np.square(remover.residuals(scans, some))
            squares += np.tensordot(remover.amplitude_columns[some].T, part, 1)
        total = np.tensordot(amplitude_columns.sum(axis=0), squares, 1)
        counts = scans.observed.sum(axis=0).astype(float)
        width = AMPLITUDE_SAMPLES * amplitude_columns.shape[1] / (2 * np.sqrt(np.pi) * n)

        def smooth(values: np.ndarray) -> np.ndarray:
            return gaussian_filter1d(values, width, mode="constant")

        scatter = smooth(_scatter(amplitude_columns, scans.observed))
        response = replace(
            response,
            variances=_least_squares(smooth(squares), scatter),
            pooled=(smooth(total) / np.maximum(smooth(counts), 1e-9)).astype(np.float32),
            window=_without_transients(total.mean(axis=0)[:end], counts[:end]),
        )
        return replace(remover, response=response)

    @classmethod
    def prepare(
        cls,
        response: Response,
        scans: Scans,
        mean_columns: np.ndarray,
        amplitude_columns: np.ndarray,
    ) -> Self:
        columns = mean_columns.astype(np.float32)
        bases = np.empty((*scans.observed.shape, 0), dtype=np.float32)
        if response.time_locked:
            shapes = np.column_stack([response.shapes, np.full(len(scans.times), 0.1)])
            bases = observed_bases(shapes, scans.observed, 1e-3)
            for some in scans.batches():
                fitted = np.tensordot(columns[some], response.means, 1)
                fitted *= scans.observed[some, None]
                size = np.einsum("ijt,ijt->i", fitted, fitted)
                overlap = np.einsum("ijt,ijt->i", fitted, scans.curves[some])
                columns[some] *= (overlap / np.maximum(size, 1e-9))[:, None]
        return cls(response, columns, amplitude_columns.astype(np.float32), bases)

    def at_rate(self, times: np.ndarray, rows: np.ndarray, scans: Scans) -> Self:
        """For some subjects' own samples, from a response that was learned at `times`."""
        response, columns = self.response, self.mean_columns[rows]
        if not response.time_locked:
            return replace(self, mean_columns=columns)
        spline = CubicSpline(times, np.eye(len(times)))(np.clip(scans.times, *times[[0, -1]]))
        means = response.means @ spline.T.astype(np.float32)
        resampled = replace(response, means=means, shapes=spline @ response.shapes)
        return self.prepare(resampled, scans, columns, self.amplitude_columns[rows])

    def of(self, regions: np.ndarray) -> Self:
        whole = self.response
        means, variances = whole.means[:, regions], whole.variances[:, regions]
        part = replace(whole, means=means, variances=variances, pooled=whole.pooled[regions])
        return replace(self, response=part)

    def residuals(self, scans: Scans, some: slice) -> np.ndarray:
        """Some subjects' curves without the response, z-scored again."""
        left = scans.curves[some] - np.tensordot(self.mean_columns[some], self.response.means, 1)
        if not (observed := scans.observed[some]).all():
            left *= observed[:, None]
        if self.bases.size:
            left -= left @ self.bases[some] @ self.bases[some].mT
        return z_scored(left, observed)

    def levelled(self, residuals: np.ndarray, observed: np.ndarray, some: slice) -> np.ndarray:
        """The residuals within the window, with the modelled amplitude divided out."""
        response, window = self.response, self.response.window
        variance = np.tensordot(self.amplitude_columns[some], response.variances[..., window], 1)
        np.maximum(variance, AMPLITUDE_FLOOR * response.pooled[:, window] + 1e-9, out=variance)
        return z_scored(residuals[..., window] / np.sqrt(variance), observed[some, window])


def _scatter(columns: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """(r, r, T): C'C over the subjects observed at each time."""
    return np.stack([(columns * column[:, None]).T @ observed for column in columns.T])


def _least_squares(sums: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """(r, p, T) coefficients from each time's normal equations."""
    inverse = np.linalg.pinv(scatter.transpose(2, 0, 1), rtol=1e-6, hermitian=True)
    return np.ascontiguousarray((inverse @ sums.transpose(2, 0, 1)).transpose(1, 2, 0), np.float32)


def shared_variance(
    scans: Scans, columns: np.ndarray, sums: np.ndarray, among: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Per region, the share of its variance in the mean curves, and whether that is a response.

    `sums` is the orthonormal `columns` times the curves. With H their hat matrix, the sum of
    H_ab <x_a, x_b> over different subjects has mean 0 by chance, and variance
    2 sum(H_ab^2) tr(C^2), with C the covariance over time. A gamma law gives its p-value.
    """
    among = np.arange(len(columns)) if among is None else among
    leverage = np.square(columns[among]).sum(axis=1)
    counts = scans.observed[among].sum(axis=1)
    chance = leverage @ counts
    excess = np.einsum("rjt,rjt->j", sums, sums, dtype=float) - chance
    probed = among[:: -(-len(counts) // PROBED_SUBJECTS)]
    power = sum(np.square(np.abs(np.fft.fft(scans.curves[i]))) for i in probed)
    spectrum = np.divide(power, len(probed) * len(scans.times))
    variance = 2 * (columns.shape[1] - leverage @ leverage) * np.square(spectrum).sum(axis=1)
    scale = np.maximum(variance, 1e-9) / chance
    p = stats.gamma.sf(excess + chance, chance / scale, scale=scale)
    share = excess / max(counts.sum() - chance, 1)
    return share, (p < LEVEL / len(p)) & (share >= MIN_SHARE)


def _leading_shapes(
    scans: Scans, columns: np.ndarray, sums: np.ndarray, sides: np.ndarray | None
) -> np.ndarray:
    """The time courses that hold four fifths of the response, and their derivatives.

    All regions share them: removing different ones from two regions would bias their correlation.
    """
    (share, responds), n_times = shared_variance(scans, columns, sums), len(scans.times)
    courses, energy = [sums[:, responds]], share[responds].sum() * scans.observed.sum()
    # A small group's response is lost in everyone's variance.
    for side in np.unique(sides) if sides is not None and len(set(sides)) > 1 else ():
        mean = (sides == side)[:, None] / np.sqrt(np.sum(sides == side))
        own = np.tensordot(mean.T.astype(np.float32), scans.curves, 1)
        share, in_group = shared_variance(scans, mean, own, np.flatnonzero(sides == side))
        courses.append(own[:, in_group & ~responds])
        energy += share[in_group & ~responds].sum() * scans.observed[sides == side].sum()
    stacked = np.concatenate([part.reshape(-1, n_times) for part in courses])
    if not len(stacked):
        return np.empty((n_times, 0))
    _, sizes, axes = np.linalg.svd(stacked, full_matrices=False)
    needed = 1 + np.searchsorted(np.cumsum(np.square(sizes)), 0.8 * energy)
    shapes = axes[: min(int(needed), MAX_SHAPES, max(1, n_times // VOLUMES_PER_SHAPE))].T
    return np.hstack([shapes, np.gradient(shapes, axis=0)])


def _without_transients(squares: np.ndarray, counts: np.ndarray) -> slice:
    """Cut the first and last volumes, as far as the cohort's variance is still swinging there."""
    first, last = np.flatnonzero(counts)[[0, -1]]
    variance = (squares / np.maximum(counts, 1))[first : last + 1]
    usual = np.median(variance)
    gap = np.abs(variance - usual)
    odd = gap > max(
        TRANSIENT_CHANGE * usual, 5 * np.median(np.abs(np.diff(variance, prepend=usual)))
    )
    reach = int(TRANSIENT_SHARE * len(odd))
    start, end = (1 + max(np.flatnonzero(side[:reach]), default=-1) for side in (odd, odd[::-1]))
    return slice(int(first + start), int(last + 1 - end))
