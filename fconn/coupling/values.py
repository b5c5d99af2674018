"""Each subject's steady, delayed and changing coupling.

For z-scored curves x and y, and c(h) the mean of x(t) y(t + h) over observed pairs of volumes:

- steady is the Fisher z of r = c(0);
- delayed is c(h) - c(-h) at 2, 4 and 6 s, positive where x leads;
- changing is the first cosine coefficients of u(t) / (1 - r^2), where
  u = xy - r (x^2 + y^2) / 2 is what one volume adds to the correlation (its influence function;
  Devlin, Gnanadesikan and Kettenring 1975, Biometrika 62). Unlike the bare product, u does not
  move when both amplitudes do, and only to second order when one does.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy.interpolate import CubicSpline

from fconn.coupling import kinds
from fconn.coupling.kinds import CHANGING, DELAYED, STEADY, WEIGHTS, Kind, Tested
from fconn.coupling.response import Remover
from fconn.coupling.scans import Scans
from fconn.coupling.tiles import Tile, chunks, pair_counts

LAG_SECONDS, LAG_VOLUMES = (2.0, 4.0, 6.0), (1.0, 2.0, 3.0)
SMALLEST_SHARE = 0.25  # of the window: a subject who has less is not scaled up further


class Measure(Protocol):
    """What the engine tests: a table of values for every subject and edge."""

    @property
    def scans(self) -> Scans: ...

    @property
    def remover(self) -> Remover: ...

    @property
    def kinds(self) -> tuple[Kind, ...]: ...

    def of(self, regions: np.ndarray) -> Self:
        """The same for only these regions."""

    def values(self, tile: Tile) -> np.ndarray:
        """(n, rows, edges)."""

    def extras(self, tile: Tile) -> dict[str, np.ndarray]:
        """Further (n, rows, edges) values that are drawn, not tested."""


@dataclass(frozen=True)
class CouplingValues:
    scans: Scans
    remover: Remover
    kinds: tuple[Kind, ...]
    beyond_response: bool  # Steady and delayed coupling too are measured without the response.
    fill_gaps: bool  # Where a subject is unobserved, the cohort's mean course stands in.

    def of(self, regions: np.ndarray) -> Self:
        return replace(self, scans=self.scans.of(regions), remover=self.remover.of(regions))

    def values(self, tile: Tile) -> np.ndarray:
        scans, rows = self.scans, {kind.name: kind.rows for kind in self.kinds}
        shape = (len(scans.curves), self.kinds[-1].rows.stop, len(tile))
        result = np.empty(shape, np.float32, order="F")  # The tests read each edge's together.
        lags, interpolation = lag_weights(scans)
        for some in scans.batches(300_000):
            curves, observed = scans.curves[some], scans.observed[some]
            if self.beyond_response or CHANGING in rows:
                residuals = self.remover.residuals(scans, some)
                curves = residuals if self.beyond_response else curves
            if STEADY in rows:
                result[some, rows[STEADY]] = kinds.fisher_z(_profile(tile, curves, observed, [0]))
            if DELAYED in rows:
                result[some, rows[DELAYED]] = interpolation @ _profile(tile, curves, observed, lags)
            if CHANGING in rows:
                levelled = self.remover.levelled(residuals, scans.observed, some)
                result[some, rows[CHANGING]] = self._course(tile, levelled, observed)
        if CHANGING in rows and self.fill_gaps:
            seen = scans.observed[:, self.remover.response.window]
            _fill_gaps(result[:, rows[CHANGING]][:, 1:], seen)
        return result

    def _course(self, tile: Tile, levelled: np.ndarray, observed: np.ndarray) -> np.ndarray:
        seen = observed[:, self.remover.response.window]
        waves = kinds.cosines(seen.shape[1])
        weights = waves / _volumes(seen)[:, None, None]
        weights[:, 0] = 1 / np.maximum(seen.sum(axis=1, keepdims=True), 1)
        sums = influence_sums(tile, levelled, weights)
        sums[:, 1:] /= kinds.fisher_slope(sums[:, :1])
        sums[:, 0] = kinds.fisher_z(sums[:, 0])
        return sums

    def extras(self, tile: Tile) -> dict[str, np.ndarray]:
        if not any(kind.name == DELAYED for kind in self.kinds):
            return {}
        scans, profiles = self.scans, []
        for some in scans.batches(300_000):
            removed = self.beyond_response
            curves = self.remover.residuals(scans, some) if removed else scans.curves[some]
            profiles.append(_profile(tile, curves, scans.observed[some], profile_lags(scans)))
        return {"profile": np.concatenate(profiles)}


def make_kinds(names: tuple[str, ...], times: np.ndarray, relative: bool) -> tuple[Kind, ...]:
    """The rows of the named kinds, one after another. `times` are those of the window."""
    made: list[Kind] = []
    for name in names:
        row, weight = made[-1].rows.stop if made else 0, WEIGHTS[name]
        if name == CHANGING:
            made.append(kinds.changing_kind(row, times, weight, relative))
        else:
            rows = slice(row, row + (len(LAG_SECONDS) if name == DELAYED else 1))
            tested = (Tested(rows, weight),)
            made.append(Kind(name, tested, rows, directed=name == DELAYED, fisher=name == STEADY))
    return tuple(made)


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


def delays(scans: Scans) -> tuple[float, ...]:
    return LAG_SECONDS if scans.in_seconds else LAG_VOLUMES


def profile_lags(scans: Scans) -> np.ndarray:
    """Whole lags, in volumes, that reach just past the longest delay."""
    reach = min(int(np.ceil(delays(scans)[-1] / scans.step - 1e-6)) + 1, len(scans.times) - 1)
    return np.arange(-reach, reach + 1)


def lag_weights(scans: Scans) -> tuple[np.ndarray, np.ndarray]:
    """Whole lags, and the matrix that takes c at those to c(h) - c(-h) by a cubic spline."""
    lags = profile_lags(scans)
    spline = CubicSpline(lags, np.eye(len(lags)))
    wanted = np.minimum(np.array(delays(scans)) / scans.step, lags[-1])
    weights = spline(wanted) - spline(-wanted)
    used = np.abs(weights).max(axis=0) > 1e-6
    return lags[used], weights[:, used].astype(np.float32)


def _profile(
    tile: Tile, curves: np.ndarray, observed: np.ndarray, lags: list[int] | np.ndarray
) -> np.ndarray:
    counts = np.maximum(pair_counts(observed, lags), 1).astype(np.float32)
    return tile.lagged_sums(curves, lags) / counts[:, :, None]


def _volumes(seen: np.ndarray) -> np.ndarray:
    return np.maximum(seen.sum(axis=1), SMALLEST_SHARE * seen.shape[1]).astype(np.float32)


def _fill_gaps(coefficients: np.ndarray, seen: np.ndarray) -> None:
    """Make a course that everyone shares look the same through any gaps.

    A course with coefficients b shows as G b in a subject with gaps. Left so, groups that differ
    only in what was censored would differ. So b is estimated from everyone, and (I - G) b added.
    """
    if seen.all():
        return
    waves = kinds.cosines(seen.shape[1])[1:]
    count, mask = len(waves), seen.astype(np.float32)
    sums = mask @ waves.T
    distortion = (mask @ (waves[:, None] * waves).reshape(count**2, -1).T).reshape(-1, count, count)
    distortion -= sums[:, :, None] * (sums / np.maximum(mask.sum(1, keepdims=True), 1))[:, None]
    distortion /= _volumes(seen)[:, None, None]
    shared = np.linalg.pinv(distortion.mean(axis=0), rtol=0.05) @ coefficients.mean(axis=0)
    for some in chunks(len(seen), shared.size):
        coefficients[some] += shared - distortion[some] @ shared
