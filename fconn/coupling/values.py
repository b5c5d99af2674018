"""Every scan's values of some measures, made a tile of edges at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np

from fconn.coupling.measures import Batch, Measure
from fconn.coupling.response import Remover
from fconn.coupling.scans import Scans
from fconn.coupling.tiles import Tile


class OwnRate(NamedTuple):
    """The scans of one repetition time, as they were acquired."""

    rows: np.ndarray
    scans: Scans
    remover: Remover


@dataclass(frozen=True)
class EdgeValues:
    scans: Scans
    remover: Remover
    measures: Sequence[Measure]
    beyond_response: bool  # Every measure, not only those on the clock, is without the response.
    together: bool = True  # A measure may complete a scan's values from the other scans'.
    own_rates: tuple[OwnRate, ...] = ()  # with mixed repetition times, for measures off the clock
    events_removed: bool = False

    @property
    def by_rate(self) -> list[tuple[np.ndarray, Scans]]:
        everyone = np.arange(len(self.scans.curves)), self.scans
        return [(own.rows, own.scans) for own in self.own_rates] or [everyone]

    @property
    def n_rows(self) -> int:
        return sum(measure.n_rows for measure in self.measures)

    def of(self, regions: np.ndarray) -> Self:
        """The same for only these regions."""
        scans, remover = self.scans.of(regions), self.remover.of(regions)
        own = tuple(OwnRate(rows, s.of(regions), r.of(regions)) for rows, s, r in self.own_rates)
        return replace(self, scans=scans, remover=remover, own_rates=own)

    def split(self, values: np.ndarray) -> list[tuple[Measure, np.ndarray]]:
        """Each measure, with its rows of (n, rows, edges) values."""
        ends = pairwise(accumulate((measure.n_rows for measure in self.measures), initial=0))
        return [(m, values[:, a:b]) for m, (a, b) in zip(self.measures, ends, strict=True)]

    def values(self, tile: Tile) -> np.ndarray:
        """(n, rows, edges), from values that hold only the tile's regions: see `of`."""
        shape = len(self.scans.curves), self.n_rows, len(tile)
        result = np.empty(shape, np.float32, order="F")  # The tests read each edge's together.
        parts = dict(self.split(result))
        for rows, batch, measure in self._work():
            parts[measure][rows] = measure.values(batch, tile)
        for measure, part in parts.items() if self.together else ():
            measure.complete(part, self.scans.observed[:, self.remover.response.window])
        return result

    def drawn(self, tile: Tile) -> dict[str, np.ndarray]:
        """Further (n, rows, edges) values that are drawn, not tested."""
        result: dict[str, np.ndarray] = {}
        for rows, batch, measure in self._work():
            for name, values in measure.drawn(batch, tile).items():
                if name not in result:
                    result[name] = np.empty((len(self.scans.curves), *values.shape[1:]), "f")
                result[name][rows] = values
        return result

    def _work(self) -> Iterator[tuple[np.ndarray | slice, Batch, Measure]]:
        off_clock = [m for m in self.measures if self.own_rates and not m.on_the_clock]
        for some in self.scans.batches(300_000):
            batch = Batch(self.scans, self.remover, some, self.beyond_response)
            yield from ((some, batch, m) for m in self.measures if m not in off_clock)
        for rows, scans, remover in self.own_rates:
            for some in scans.batches(300_000):
                batch = Batch(scans, remover, some, self.beyond_response)
                yield from ((rows[some], batch, m) for m in off_clock)
