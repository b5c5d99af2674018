"""Delayed coupling: c(h) - c(-h) at 2, 4 and 6 s, with c(h) the mean of x(t) y(t + h).

It is positive where x leads. Between whole volumes, c comes from a cubic spline.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from fconn.coupling.measures.base import Batch, Measure
from fconn.coupling.scans import Scans
from fconn.coupling.tiles import Tile
from fconn.coupling.wording import DELAYS, Wording

LAG_SECONDS, LAG_VOLUMES = (2.0, 4.0, 6.0), (1.0, 2.0, 3.0)


class Delayed(Measure):
    """Rows: c(0), c(-h) at each delay, and the leads."""

    wording = Wording(
        "delayed",
        "delayed coupling",
        "lead",
        "Lead of {first}",
        "where the lead of {first} (the asymmetry of their cross-correlation)",
        "the asymmetry of the cross-correlation at {lags}",
        caveat=DELAYS,
        comparatives=("leads more", "leads less"),
        trends=("lead grows", "lead shrinks"),
        unsigned="the delay",
        view="lag",
        line="arrow",
        colours=("#009E73",),
    )
    share = 0.15
    n_rows, tested, reported = 7, (slice(4, 7),), slice(4, 7)

    def __init__(self, scans: Scans, window: slice, relative: bool) -> None:
        self.delays = LAG_SECONDS if scans.in_seconds else LAG_VOLUMES
        self.drawn_lags = _whole_lags(self.delays[-1], scans.step, len(scans.times)) * scans.step

    def values(self, batch: Batch, tile: Tile) -> np.ndarray:
        values = correlations_at(batch, tile, (0, *(-h for h in self.delays), *self.delays))
        values[:, 4:] -= values[:, 1:4]
        return values

    def profile(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lags = np.r_[np.negative(self.delays[::-1]), 0, self.delays]
        return lags, np.hstack([values[:, 3::-1], values[:, 4:] + values[:, 1:4]])

    def features(self) -> list[str]:
        unit = "s" if self.delays == LAG_SECONDS else "volumes"
        return [f"{self.name}_{delay:g}{unit}" for delay in self.delays]

    def drawn(self, batch: Batch, tile: Tile) -> dict[str, np.ndarray]:
        return {"profile": correlations_at(batch, tile, tuple(self.drawn_lags), self.delays[-1])}

    def axes(self) -> dict[str, Any]:
        return {"lags": self.drawn_lags}


def correlations_at(
    batch: Batch, tile: Tile, delays: tuple[float, ...], reach: float | None = None
) -> np.ndarray:
    """(scans, delays, edges): c at delays in the units of the scans' times."""
    reach = max(delays) if reach is None else reach
    lags, weights = interpolation(delays, reach, batch.scans.step, len(batch.scans.times))
    return weights @ batch.correlations(tile, lags)


def _whole_lags(reach: float, step: float, n_times: int) -> np.ndarray:
    """Lags, in volumes, that go just past `reach`."""
    last = min(int(np.ceil(reach / step - 1e-6)) + 1, n_times - 1)
    return np.arange(-last, last + 1)


@lru_cache(maxsize=256)
def interpolation(
    delays: tuple[float, ...], reach: float, step: float, n_times: int
) -> tuple[np.ndarray, np.ndarray]:
    """Whole lags, and the matrix that takes c at those to c at the delays."""
    lags = _whole_lags(reach, step, n_times)
    weights = CubicSpline(lags, np.eye(len(lags)))(np.clip(np.divide(delays, step), *lags[[0, -1]]))
    used = np.abs(weights).max(axis=0) > 1e-6
    return lags[used], weights[:, used].astype(np.float32)
