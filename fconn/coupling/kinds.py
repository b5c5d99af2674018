"""The kinds of coupling: which per-subject values each holds, and how they read as one number."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

STEADY, DELAYED, CHANGING, CONDITION = "steady", "delayed", "changing", "condition"
WEIGHTS = {STEADY: 0.6, DELAYED: 0.15, CHANGING: 0.25}  # each kind's share of the error rate
SLOW_COSINES, ALL_COSINES = 3, 19
LOOKS_PER_COSINE = 3
LARGEST_CORRELATION = 1 - 1e-6
SMALLEST_SLOPE = 0.02


class Tested(NamedTuple):
    """Rows of the per-subject values that are tested together."""

    rows: slice
    weight: float


class Readings(NamedTuple):
    """Each subject's value at each look, as `looks @ terms`, which is far larger than the two."""

    terms: np.ndarray  # (n, terms, edges)
    looks: np.ndarray  # (looks, terms)


@dataclass(frozen=True)
class Kind:
    name: str
    tested: tuple[Tested, ...]
    rows: slice  # those whose mean is the reported value
    directed: bool = field(default=False, kw_only=True)  # k to j is minus j to k
    fisher: bool = field(default=False, kw_only=True)  # The value is reported as its tanh.

    @property
    def weight(self) -> float:
        return sum(tested.weight for tested in self.tested)

    def readings(self, values: np.ndarray) -> Readings:
        """From (n, rows, edges): the candidates for the reported value."""
        return Readings(values[:, self.rows].mean(axis=1, keepdims=True), np.ones((1, 1), "f"))


@dataclass(frozen=True)
class Changing(Kind):
    """Its readings are the correlation at many times, smoothed finely and then broadly."""

    looks: np.ndarray  # (looks, cosines)
    times: np.ndarray  # (looks,)
    widths: np.ndarray  # (looks,): of the smoothing, at half its height
    relative: bool  # The readings leave out the subject's own average.

    def readings(self, values: np.ndarray, relative: bool | None = None) -> Readings:
        terms = np.array(values[:, self.rows], order="F")
        level = np.tanh(terms[:, :1], out=terms[:, :1])
        terms[:, 1:] *= fisher_slope(level)
        with_level = not (self.relative if relative is None else relative)
        return Readings(terms, np.insert(self.looks, 0, with_level, axis=1))


def changing_kind(first_row: int, times: np.ndarray, weight: float, relative: bool) -> Changing:
    """For values that hold a Fisher z at `first_row`, and then the cosine coefficients."""
    count = cosine_count(len(times))
    sizes = sorted({min(SLOW_COSINES, count), count})
    tested = [Tested(slice(first_row + 1, first_row + 1 + k), weight / len(sizes)) for k in sizes]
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
    return Changing(
        CHANGING,
        tuple(tested),
        slice(first_row, first_row + 1 + count),
        np.concatenate(looks).astype(np.float32),
        np.concatenate(places),
        np.concatenate(widths),
        relative,
    )


def cosine_count(n_times: int) -> int:
    return int(np.clip(n_times // 3, 1, ALL_COSINES))


def cosines(n_times: int) -> np.ndarray:
    """(1 + count, T): a constant, then cosines of 1, 2, ... half-periods, all of mean square 1."""
    order = np.arange(cosine_count(n_times) + 1)[:, None]
    waves = np.cos(np.pi * order * (np.arange(n_times) + 0.5) / n_times)
    return (waves * np.where(order, np.sqrt(2), 1)).astype(np.float32)


def fisher_z(correlation: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(correlation, -LARGEST_CORRELATION, LARGEST_CORRELATION))


def fisher_slope(correlation: np.ndarray) -> np.ndarray:
    """The change in a correlation per unit of Fisher z, kept away from 0."""
    return np.maximum(1 - np.square(correlation), SMALLEST_SLOPE)
