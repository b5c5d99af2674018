"""Changing coupling: the first cosine coefficients of u(t) / (1 - r^2).

For z-scored curves with correlation r, u = xy - r (x^2 + y^2) / 2 is what one volume adds to the
correlation (its influence function; Devlin, Gnanadesikan and Kettenring 1975, Biometrika 62).
Unlike the bare product, u does not move when both amplitudes do, and only to second order when one
does.
"""

from typing import Any

import numpy as np

from fconn.coupling.measures.base import Batch, Measure, Readings, fisher_slope, fisher_z
from fconn.coupling.scans import Scans
from fconn.coupling.tiles import Tile
from fconn.coupling.wording import Wording
from fconn.resources import chunks

SLOW_COSINES, ALL_COSINES = 3, 19
LOOKS_PER_COSINE = 3
SMALLEST_SHARE = 0.25  # of the window: a scan that has less is not scaled up further


class Changing(Measure):
    """Row 0 is the Fisher z. The readings are r at many times, smoothed finely and then broadly."""

    wording = Wording(
        "changing",
        "changing coupling",
        "r at its peak",
        "r at {time}",
        "whose correlation at {time}",
        "the first 3, and up to 19, cosine coefficients of the correlation over time, after "
        "removing the mean response, changes in amplitude and filter transients",
        quantity="correlation",
        qualifier="at times",
        unsigned="the course over the scan",
        view="time",
        line="dashed",
        colours=("#E08A00", "#7B3FA0"),
    )
    share, on_the_clock = 0.25, True
    n_rows = 1 + ALL_COSINES  # Short scans give fewer.

    def __init__(self, scans: Scans, window: slice, relative: bool) -> None:
        times = scans.times[window]
        count = int(np.clip(len(times) // 3, 1, ALL_COSINES))
        self.n_rows, self.relative, self.waves = 1 + count, relative, _cosines(len(times), count)
        self.tested = tuple(slice(1, 1 + k) for k in sorted({min(SLOW_COSINES, count), count}))
        self.looks, self.look_times, self.widths = _looks(times, count)

    def values(self, batch: Batch, tile: Tile) -> np.ndarray:
        seen = batch.observed[:, batch.remover.response.window]
        weights = self.waves / _volumes(seen)[:, None, None]
        weights[:, 0] = 1 / np.maximum(seen.sum(axis=1, keepdims=True), 1)
        sums = influence_sums(tile, batch.levelled(), weights)
        sums[:, 1:] /= fisher_slope(sums[:, :1])
        sums[:, 0] = fisher_z(sums[:, 0])
        return sums

    def features(self) -> list[str]:
        return super().features()[1:]

    def complete(self, values: np.ndarray, seen: np.ndarray) -> None:
        """Make a course that everyone shares look the same through any gaps.

        A course with coefficients b shows as G b in a scan with gaps. Left so, groups that differ
        only in what was censored would differ. So b is estimated from all, and (I - G) b added.
        """
        if seen.all() or self.relative:
            return
        waves, coefficients, mask = self.waves[1:], values[:, 1:], seen.astype(np.float32)
        count, sums = len(waves), mask @ waves.T
        products = (waves[:, None] * waves).reshape(count**2, -1)
        distortion = (mask @ products.T).reshape(-1, count, count)
        distortion -= sums[:, :, None] * (sums / np.maximum(mask.sum(1, keepdims=True), 1))[:, None]
        distortion /= _volumes(seen)[:, None, None]
        shared = np.linalg.pinv(distortion.mean(axis=0), rtol=0.05) @ coefficients.mean(axis=0)
        for some in chunks(len(seen), shared.size):
            coefficients[some] += shared - distortion[some] @ shared

    def readings(self, values: np.ndarray) -> Readings:
        return Readings(_in_r(values), np.insert(self.looks, 0, not self.relative, axis=1))

    def courses(self) -> np.ndarray:
        return self.waves[None, 1:]

    def curves(self, values: np.ndarray) -> dict[str, Readings]:
        fine = self.looks[self.widths == self.widths[0]]
        return {"course": Readings(_in_r(values), np.insert(fine, 0, 1, axis=1))}

    def axes(self) -> dict[str, Any]:
        fine = self.look_times[self.widths == self.widths[0]]
        return {"times": self.look_times, "widths": self.widths, "course_times": fine}


def influence_sums(tile: Tile, curves: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(n, m, edges): the correlation r, and then the weighted sums of u over time.

    `curves` are z-scored, and the first of the (n, m, T) `weights` takes their mean.
    """
    n, m, n_times = weights.shape
    parts = chunks(n, m * len(tile.rows) * n_times, 300_000)
    sums = np.concatenate([tile.weighted_sums(curves[some], weights[some]) for some in parts])
    squares = weights[:, 1:] @ np.square(curves).mT
    sums[:, 1:] -= sums[:, :1] / 2 * (squares.take(tile.first, 2) + squares.take(tile.second, 2))
    return sums


def _in_r(values: np.ndarray) -> np.ndarray:
    terms = np.array(values, order="F")
    terms[:, 1:] *= fisher_slope(np.tanh(terms[:, :1], out=terms[:, :1]))
    return terms


def _cosines(n_times: int, count: int) -> np.ndarray:
    """(1 + count, T): a constant, then cosines of 1, 2, ... half-periods, all of mean square 1."""
    order = np.arange(count + 1)[:, None]
    waves = np.cos(np.pi * order * (np.arange(n_times) + 0.5) / n_times)
    return (waves * np.where(order, np.sqrt(2), 1)).astype(np.float32)


def _looks(times: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(looks, cosines) weights; each look's time; and its smoothing's width at half height."""
    step = times[1] - times[0] if len(times) > 1 else 1.0
    duration, looks, places, widths = step * len(times), [], [], []
    for scale, reach in enumerate(sorted({min(2 * SLOW_COSINES, count), count}, reverse=True)):
        # Back and forth, so that neighbouring looks are always alike.
        share = np.linspace(0, 1, LOOKS_PER_COSINE * reach + 1)[:: -1 if scale else 1]
        order = np.arange(1, count + 1)
        taper = np.cos(np.pi / 2 * np.minimum(order / (reach + 1), 1)) ** 2  # against ringing
        looks.append(np.sqrt(2) * np.cos(np.pi * share[:, None] * order) * taper)
        places.append(np.clip(times[0] - step / 2 + duration * share, times[0], times[-1]))
        widths.append(np.full(len(share), min(2 * duration / (reach + 1), duration)))
    return np.concatenate(looks).astype(np.float32), np.concatenate(places), np.concatenate(widths)


def _volumes(seen: np.ndarray) -> np.ndarray:
    return np.maximum(seen.sum(axis=1), SMALLEST_SHARE * seen.shape[1]).astype(np.float32)
