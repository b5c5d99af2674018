"""A scan as it was acquired, kept beside the copy that was resampled at the cohort's rate."""

import zlib
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

SAME_RATE = 1e-4  # repetition times closer than this share differ only by rounding


class OwnSamples(NamedTuple):
    """Volume k was acquired k repetition times in. A plain tuple, so that it is saved as it is."""

    t_r: float
    values: np.ndarray | None  # (n_volumes, n_regions); None once the copy has been edited
    starts: tuple[float, ...] = (0.0,)  # the seconds at which its runs begin
    displacement: np.ndarray | None = None
    fingerprint: int = 0  # of the copy, when the two last agreed

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> "OwnSamples":
        return self if self.values is None else self._replace(values=change(self.values))

    def until(self, run: int, seconds: float) -> "OwnSamples":
        """Without what follows the first `seconds` of the run at this position."""
        end = int(np.ceil((self.starts[run] + seconds) / self.t_r - 1e-6))
        if run + 1 < len(self.starts):
            end = min(end, round(self.starts[run + 1] / self.t_r))
        moves = None if self.displacement is None else self.displacement[:end]
        cut = self.changed(lambda values: values[:end])
        return cut._replace(starts=self.starts[: run + 1], displacement=moves)


def compacted(values: np.ndarray) -> np.ndarray:
    """A copy in single precision, unless that would lose the signal to its baseline or its size."""
    high, low = np.fmax.reduce(values), np.fmin.reduce(values)
    size, span = np.fmax(abs(high), abs(low)), high - low
    is_lost = (span > 0) & ((span < 1e-4 * size) | (span < 1e-30))
    return values.astype(values.dtype if (is_lost | (size > 1e30)).any() else np.float32)


def fingerprint(values: np.ndarray, clock: Iterable[float]) -> int:
    """A checksum of one scan's values and of the numbers that place them in time."""
    start = zlib.crc32(np.array([values.shape[1], *clock], "<f8").tobytes())
    return zlib.crc32(np.ascontiguousarray(values).data, start)


def rate_groups(rates: np.ndarray) -> list[np.ndarray]:
    """The positions of each distinct repetition time, fastest first."""
    order = np.argsort(rates, kind="stable")
    steps = np.flatnonzero(rates[order][1:] > rates[order][:-1] * (1 + SAME_RATE))
    return [np.sort(rows) for rows in np.split(order, steps + 1)]
