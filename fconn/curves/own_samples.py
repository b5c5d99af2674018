"""A scan as it was acquired, kept beside the copy that was resampled at the cohort's rate."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from fconn.curves import Curves

SAME_RATE = 1e-4  # repetition times closer than this share differ only by rounding


class OwnSamples(NamedTuple):
    """Volume k was acquired k repetition times in. A plain tuple, so that it is saved as it is."""

    t_r: float
    values: np.ndarray | None  # (n_volumes, n_regions); None once the copy has been edited
    starts: tuple[float, ...] = (0.0,)  # the seconds at which its runs begin
    displacement: np.ndarray | None = None
    fingerprint: int = 0  # of the copy, when the two last agreed

    def changed(self, change: Callable[[np.ndarray], np.ndarray]) -> OwnSamples:
        return self if self.values is None else self._replace(values=change(self.values))

    def until(self, run: int, seconds: float) -> OwnSamples:
        """Without what follows the first `seconds` of the run at this position."""
        end = int(np.ceil((self.starts[run] + seconds) / self.t_r - 1e-6))
        if run + 1 < len(self.starts):
            end = min(end, round(self.starts[run + 1] / self.t_r))
        moves = None if self.displacement is None else self.displacement[:end]
        cut = self.changed(lambda values: values[:end])
        return cut._replace(starts=self.starts[: run + 1], displacement=moves)


Samples = tuple[OwnSamples | None, ...] | None  # one per scan; None where it was not resampled


def compacted(values: np.ndarray) -> np.ndarray:
    """A copy in single precision, unless that would lose the signal to its baseline or its size."""
    high, low = np.fmax.reduce(values), np.fmin.reduce(values)
    size, span = np.fmax(abs(high), abs(low)), high - low
    is_lost = (span > 0) & ((span < 1e-4 * size) | (span < 1e-30))
    return values.astype(values.dtype if (is_lost | (size > 1e30)).any() else np.float32)


def one_each(samples: Sequence[Any] | None, n: int) -> Samples:
    """Samples as loaded from a file are plain tuples. Those of other scans are out of date."""
    if not (samples and any(samples)):
        return None
    if len(samples) != n:
        return (OwnSamples(1.0, None),) * n
    return tuple(own and OwnSamples(*own) for own in samples)


def valid_samples(curves: Curves) -> Samples:
    """Each scan's own samples, emptied where its curves have changed since they were recorded."""
    return curves.own_samples and tuple(
        own._replace(values=None) if own and own.fingerprint != _fingerprint(curves, row) else own
        for row, own in enumerate(curves.own_samples)
    )


def with_samples(
    fresh: Curves,
    samples: Sequence[OwnSamples | None] | None,
    change: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Curves:
    """Record that these valid samples, after `change`, stand for curves that were just made."""
    stamped = [
        own and own.changed(change)._replace(fingerprint=_fingerprint(fresh, row))
        for row, own in enumerate(samples or ())
    ]
    object.__setattr__(fresh, "own_samples", one_each(stamped, len(fresh)))
    return fresh


def _fingerprint(curves: Curves, row: int) -> int:
    """A checksum of one scan's values and of the numbers that place them in time."""
    starts = curves.run_starts[row] if curves.run_starts else (0,)
    clock = np.array([len(curves.regions), curves.t_r or 0, *curves.times, *starts], "<f8")
    return zlib.crc32(np.ascontiguousarray(curves.values[row]).data, zlib.crc32(clock.tobytes()))


def rate_groups(rates: np.ndarray) -> list[np.ndarray]:
    """The positions of each distinct repetition time, fastest first."""
    order = np.argsort(rates, kind="stable")
    steps = np.flatnonzero(rates[order][1:] > rates[order][:-1] * (1 + SAME_RATE))
    return [np.sort(rows) for rows in np.split(order, steps + 1)]
