"""Every scan's values of some measures, made a tile of edges at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Self

import numpy as np

from fconn.coupling.measures import Batch, Measure
from fconn.coupling.response import Remover
from fconn.coupling.scans import Scans
from fconn.coupling.tiles import Tile


@dataclass(frozen=True)
class EdgeValues:
    scans: Scans
    remover: Remover
    measures: Sequence[Measure]
    beyond_response: bool  # Every measure, not only those on the clock, is without the response.
    together: bool = True  # A measure may complete a scan's values from the other scans'.

    @property
    def n_rows(self) -> int:
        return sum(measure.n_rows for measure in self.measures)

    def of(self, regions: np.ndarray) -> Self:
        """The same for only these regions."""
        return replace(self, scans=self.scans.of(regions), remover=self.remover.of(regions))

    def split(self, values: np.ndarray) -> list[tuple[Measure, np.ndarray]]:
        """Each measure, with its rows of (n, rows, edges) values."""
        ends = pairwise(accumulate((measure.n_rows for measure in self.measures), initial=0))
        return [(m, values[:, a:b]) for m, (a, b) in zip(self.measures, ends, strict=True)]

    def values(self, tile: Tile) -> np.ndarray:
        """(n, rows, edges), from values that hold only the tile's regions: see `of`."""
        shape = len(self.scans.curves), self.n_rows, len(tile)
        result = np.empty(shape, np.float32, order="F")  # The tests read each edge's together.
        parts = self.split(result)
        for batch in self._batches():
            for measure, part in parts:
                part[batch.rows] = measure.values(batch, tile)
        for measure, part in parts if self.together else ():
            measure.complete(part, self.scans.observed[:, self.remover.response.window])
        return result

    def drawn(self, tile: Tile) -> dict[str, np.ndarray]:
        """Further (n, rows, edges) values that are drawn, not tested."""
        parts: dict[str, list[np.ndarray]] = {}
        for batch in self._batches():
            for measure in self.measures:
                for name, values in measure.drawn(batch, tile).items():
                    parts.setdefault(name, []).append(values)
        return {name: np.concatenate(values) for name, values in parts.items()}

    def _batches(self) -> Iterator[Batch]:
        for rows in self.scans.batches(300_000):
            yield Batch(self.scans, self.remover, rows, self.beyond_response)
