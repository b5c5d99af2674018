"""A subject's events as regressors: the expected response, and room for any other shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from fconn.coupling.contrast_text import Side, read_contrast, read_pool
from fconn.errors import InputError, listing

BASELINE = "baseline"
SHORTEST_EVENT = 1.0  # seconds; an impulse counts as this long
ONSET_SECONDS, RESPONSE_SECONDS, FINE_STEP = 3.0, 32.0, 0.05
PEAKS, DELAYS = (4, 5, 6, 7, 8, 9), (-1, 0, 1, 2, 3)  # seconds
WIDTHS, UNDERSHOOTS = (0.7, 1.0, 1.4), (0.0, 0.2, 0.4)
COMPONENTS = 4


@dataclass(frozen=True)
class Modulator:
    """A column of numbers that goes with the events of some conditions."""

    conditions: tuple[str, ...]
    column: str

    def heights(self, events: Sequence[pd.DataFrame]) -> list[np.ndarray]:
        """Each event's number, centred within its scan and condition, in pooled SDs; else 0."""
        centred = []
        for table in events:
            numbers = table.reindex(columns=[self.column])[self.column].astype(float)
            numbers = numbers.where(table["trial_type"].isin(self.conditions))
            means = numbers.groupby(table["trial_type"]).transform("mean")
            centred.append((numbers - means).mask(np.isclose(numbers, means, atol=0), 0).to_numpy())
        if not np.nansum(np.abs(pooled := np.concatenate(centred))):
            raise InputError(
                f"{self.column!r} never varies among one scan's events of "
                f"{listing(map(repr, self.conditions))}, so it cannot modulate them."
            )
        return [np.nan_to_num(own / np.nanstd(pooled)) for own in centred]


@dataclass(frozen=True)
class Contrast:
    """Two means of conditions; or with a modulator, one mean at two of its values."""

    sides: tuple[Side, Side]  # what is added, and what is subtracted
    conditions: tuple[str, ...]  # all that the events have
    modulator: Modulator | None = None

    @property
    def names(self) -> tuple[str, str]:
        return self.sides[0].label, self.sides[1].label

    @property
    def points(self) -> np.ndarray:
        """(2, regressors): each side as heights of the conditions, and last of any modulator."""
        points = [[side.weights.get(name, 0) for name in self.conditions] for side in self.sides]
        return np.column_stack([points, (0.5, -0.5)] if self.modulator else [points])


def parse_contrast(
    contrast: str | Sequence[str], conditions: Sequence[str], columns: Sequence[str] = ()
) -> Contrast:
    """Two conditions, sums and patterns of them, or ``A:column`` for one of `columns`."""
    choices = f"The events have {listing(map(repr, conditions), 30)}; other time is {BASELINE!r}."
    try:
        sides = read_contrast(contrast, conditions, "condition", choices, BASELINE)
        return Contrast(sides, tuple(conditions))
    except InputError:
        if not isinstance(contrast, str) or ":" not in contrast:
            raise
        text, _, column = (part.strip() for part in contrast.rpartition(":"))
        if column not in columns and any(":" in name for name in conditions):
            raise
    if column not in columns:
        raise InputError(
            f"The events have no column of numbers named {column!r}, for the contrast "
            f"{contrast!r}. They have {listing(map(repr, columns), 30) or 'none'}."
        )
    label, weights = read_pool(text, conditions, "condition", choices)
    high, low = (Side(f"{label} with {how} {column}", weights) for how in ("high", "low"))
    return Contrast((high, low), tuple(conditions), Modulator(tuple(weights), column))


def regressors(
    events: pd.DataFrame,
    conditions: Sequence[str],
    times: np.ndarray,
    run_starts: Sequence[float],
    heights: np.ndarray | None = None,
) -> np.ndarray:
    """(T, conditions, kernels): each condition's boxcars, convolved with each kernel.

    The first kernel is the canonical haemodynamic response, scaled so that a long block reaches 1.
    The next are the principal components of a wide family of responses, which let each subject's
    come early or late, and narrow or broad (Woolrich, Behrens and Smith 2004, NeuroImage 21). The
    last is the response to the onset alone, with which blocks often begin. A response stops at the
    end of its run. A modulator's `heights`, one for each event, make one more condition.
    """
    fine, integrals = _kernel_integrals()
    onsets = events["onset"].to_numpy(float)
    durations = np.maximum(events["duration"].to_numpy(float), SHORTEST_EVENT)
    since = times[:, None] - onsets
    later_runs = np.asarray(run_starts[1:], dtype=float) - 1e-6
    same_run = np.searchsorted(later_runs, times)[:, None] == np.searchsorted(later_runs, onsets)
    members = events["trial_type"].to_numpy(object)[:, None] == np.array(conditions, dtype=object)
    if heights is not None:
        members = np.column_stack([members, heights])

    def response(integral: np.ndarray, seconds: np.ndarray | float) -> np.ndarray:
        risen = np.interp(since, fine, integral) - np.interp(since - seconds, fine, integral)
        return (risen * same_run) @ members

    onset = response(integrals[0], np.minimum(durations, ONSET_SECONDS))
    return np.stack([*(response(integral, durations) for integral in integrals), onset], axis=-1)


@cache
def _kernel_integrals() -> tuple[np.ndarray, np.ndarray]:
    """Fine times, and the response of each kernel to a step. The canonical one is SPM's."""
    fine = np.arange(0, RESPONSE_SECONDS, FINE_STEP)

    def step(peak: float, delay: float, width: float, undershoot: float) -> np.ndarray:
        rise = special.gammainc(peak / width, np.maximum(fine - delay, 0) / width)
        return rise - undershoot * special.gammainc(peak + 10, np.maximum(fine - delay, 0))

    canonical = step(6, 0, 1, 1 / 6)
    family = [step(*shape) for shape in product(PEAKS, DELAYS, WIDTHS, UNDERSHOOTS)]
    components = np.linalg.svd(np.diff(family, prepend=0), full_matrices=False)[2][:COMPONENTS]
    return fine, np.vstack([canonical / canonical[-1], np.cumsum(components, axis=1)])


def volumes_in(expected: np.ndarray, observed: np.ndarray, index: int | None) -> int:
    """How many observed volumes show a condition at over half of its height; None is baseline.

    `expected` is (T, conditions). Between brief events, baseline is where the response is lowest.
    """
    if index is None:
        total = expected.sum(axis=1)
        return int(np.sum(observed & (total < min(total.max(), 1) / 2)))
    own = expected[:, index]
    return int(np.sum(observed & (own > max(min(own.max(), 1) / 2, 1e-3))))
