"""What a measure is, and what it reads."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fconn.coupling.response import Remover
from fconn.coupling.scans import Scans
from fconn.coupling.tiles import Tile
from fconn.coupling.wording import Wording
from fconn.curves.lags import pair_counts

LARGEST_CORRELATION = 1 - 1e-6
SMALLEST_SLOPE = 0.02


@dataclass(frozen=True)
class Batch:
    """A few scans, cleaned when a measure first asks. Curves are (scans, regions, volumes)."""

    scans: Scans
    remover: Remover
    rows: slice
    beyond_response: bool

    @property
    def observed(self) -> np.ndarray:
        return self.scans.observed[self.rows]

    @property
    def curves(self) -> np.ndarray:
        """Z-scored, 0 where unobserved, and without the response if there is one."""
        return self._residuals if self.beyond_response else self.scans.curves[self.rows]

    @cached_property
    def _residuals(self) -> np.ndarray:
        return self.remover.residuals(self.scans, self.rows)

    def levelled(self) -> np.ndarray:
        """Without any mean curve or change in amplitude, and only the volumes in the window."""
        return self.remover.levelled(self._residuals, self.scans.observed, self.rows)

    def correlations(self, tile: Tile, lags: list[int] | np.ndarray) -> np.ndarray:
        """(scans, lags, edges): the mean of x(t) y(t + lag) over observed pairs of volumes."""
        counts = np.maximum(pair_counts(self.observed, lags), 1).astype(np.float32)
        return tile.lagged_sums(self.curves, lags) / counts[:, :, None]


class Readings(NamedTuple):
    """Each scan's value at each look, as `looks @ terms`, which is far larger than the two."""

    terms: np.ndarray  # (n, terms, edges)
    looks: np.ndarray  # (looks, terms)

    @classmethod
    def of_values(cls, values: np.ndarray) -> "Readings":
        """One look at (n, edges) values."""
        return cls(values.astype(np.float32, copy=False)[:, None], np.ones((1, 1), np.float32))


class Measure:
    """A few numbers for each scan and edge. A subclass needs a wording, a share and `values`."""

    wording: ClassVar[Wording]
    name: ClassVar[str]  # its wording's
    share: ClassVar[float] = 1.0  # of the error rate, relative to the other measures'
    directed: ClassVar[bool]  # From k to j is minus from j to k, as its wording's arrow says.
    fisher: ClassVar[bool] = False  # The value is reported as its tanh.
    on_the_clock: ClassVar[bool] = False  # It follows the volumes of the window, time by time.

    n_rows = 1
    tested: tuple[slice, ...] = (slice(0, 1),)  # sets of rows, each with an equal part of the share
    reported = slice(0, 1)  # the rows whose mean is the reported value
    look_times = np.array([np.nan])  # of the readings, if they are at several times

    def __init_subclass__(cls) -> None:
        cls.name, cls.directed = cls.wording.name, cls.wording.directed

    def __init__(self, scans: Scans, window: slice, relative: bool) -> None:
        """`relative` asks for readings that leave out each scan's own average."""

    def values(self, batch: Batch, tile: Tile) -> np.ndarray:
        """(scans, n_rows, edges)."""
        raise NotImplementedError

    def features(self) -> list[str]:
        """Names for the last rows, which `Coupling` gives as features."""
        return [self.name] if self.n_rows == 1 else [f"{self.name}_{k}" for k in range(self.n_rows)]

    def complete(self, values: np.ndarray, seen: np.ndarray) -> None:
        """Amend everyone's values in place, given the (n, window) volumes that were observed."""

    def readings(self, values: np.ndarray) -> Readings:
        """The candidates for the reported value."""
        return Readings.of_values(values[:, self.reported].mean(axis=1))

    def profile(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """For a lead: lags symmetric about 0, and the (n, lags, edges) correlations there."""
        return None

    def courses(self) -> np.ndarray | None:
        """(n or 1, tested rows, window): the rows' weights on the volumes, if they vary."""
        return None

    def level_means(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """(n, rows, edges) values whose mean in each level the result keeps, by its field."""
        return {}

    def curves(self, values: np.ndarray) -> dict[str, Readings]:
        """What is drawn of the strongest edges, with a band for each level."""
        return {}

    def drawn(self, batch: Batch, tile: Tile) -> dict[str, np.ndarray]:
        """The same, for (scans, rows, edges) values that are not among those tested."""
        return {}

    def axes(self) -> dict[str, Any]:
        """Where the curves' points lie."""
        return {}


def fisher_z(correlation: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(correlation, -LARGEST_CORRELATION, LARGEST_CORRELATION))


def fisher_slope(correlation: np.ndarray) -> np.ndarray:
    """The change in a correlation per unit of Fisher z, kept away from 0."""
    return np.maximum(1 - np.square(correlation), SMALLEST_SLOPE)
