"""The work on one batch of regions: each measure's evidence in every permutation, and its size."""

from typing import NamedTuple

import numpy as np

from fconn.coupling.measures.base import Readings
from fconn.coupling.tiles import Tile
from fconn.coupling.values import EdgeValues
from fconn.inference.intervals import Intervals
from fconn.inference.permute import Tally
from fconn.inference.regions.connections import CONNECTIONS, difference
from fconn.inference.statistic import Shuffles


class Sizes(NamedTuple):
    estimates: np.ndarray  # (regions, 3): with the ends of its interval; NaN where nothing varies
    between: np.ndarray  # (regions, 2): the level that is subtracted, and the other


class RegionJob(NamedTuple):
    source: EdgeValues
    edges: np.ndarray  # Row j marks the edges of region j.
    scan_values: dict[str, np.ndarray]  # (n, p), by measure
    shuffles: Shuffles
    intervals: Intervals

    def run(self, regions: np.ndarray) -> tuple[dict[str, Tally], dict[str, Sizes]]:
        """A measure's tally holds the regions in which it varies."""
        tallies, found = {}, {}
        for name in (CONNECTIONS.name, *self.scan_values):
            if name in self.scan_values:
                evidence, found[name] = self._own(self.scan_values[name][:, regions])
            else:
                evidence, found[name] = self._connections(regions)
            if (varies := np.isfinite(found[name].estimates[:, 0])).any():
                tallies[name] = Tally.whole(evidence[varies])
        return tallies, found

    def _evidence(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.shuffles.evidence(values, centred=self.source.remover.response.time_locked)

    def _own(self, values: np.ndarray) -> tuple[np.ndarray, Sizes]:
        readings = Readings.of_values(np.nan_to_num(values))
        evidence, varies = self._evidence(readings.terms)
        found = self.intervals.estimates(readings, False)
        estimates = np.where(varies, [found.estimate, found.low, found.high], np.nan)
        return evidence, Sizes(estimates.T, np.sort([found.smaller, found.larger], axis=0).T)

    def _connections(self, regions: np.ndarray) -> tuple[np.ndarray, Sizes]:
        rows, others = np.nonzero(self.edges[regions])
        tile, source = Tile(np.column_stack([regions[rows], others])), self.source
        if len(tile.regions) < len(self.edges):
            source = source.of(tile.regions)
        starts, each = np.searchsorted(rows, range(1, len(regions))), []
        for values in np.split(source.values(tile)[:, 0], starts, axis=1):
            (evidence,), (varies,) = self._evidence(values[:, :, None])
            size, between = difference(values, self.intervals)
            each.append((evidence, np.where(varies, size, np.nan), between))
        evidence, estimates, between_levels = map(np.array, zip(*each, strict=True))
        return evidence, Sizes(estimates, between_levels)
