"""A subject's events as regressors: the expected response, and room for any other shape."""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from fconn.errors import InputError, listing

BASELINE = "baseline"
SHORTEST_EVENT = 1.0  # seconds; an impulse counts as this long
ONSET_SECONDS, RESPONSE_SECONDS, FINE_STEP = 3.0, 32.0, 0.05
PEAKS, DELAYS = (4, 5, 6, 7, 8, 9), (-1, 0, 1, 2, 3)  # seconds
WIDTHS, UNDERSHOOTS = (0.7, 1.0, 1.4), (0.0, 0.2, 0.4)
COMPONENTS = 4


def parse_contrast(contrast: str | Sequence[str], conditions: Sequence[str]) -> tuple[str, str]:
    """The two conditions of "A - B". Names may hold hyphens and spaces themselves."""
    known = {*conditions, BASELINE}
    if isinstance(contrast, str):
        text = contrast
        cuts = [index for index, sign in enumerate(text) if sign in "-\N{MINUS SIGN}\N{EN DASH}"]
        spaced = [index for index in cuts if text[index - 1 : index + 2 : 2] == "  "]
        readings = [(text[:index].strip(), text[index + 1 :].strip()) for index in spaced or cuts]
    else:
        readings = [(str(contrast[0]), str(contrast[1]))] if len(contrast) == 2 else []
    fitting = [names for names in readings if known.issuperset(names)]
    choices = f"The events have {listing(map(repr, conditions), 30)}; other time is {BASELINE!r}."
    if len(fitting) > 1:
        raise InputError(
            f"The contrast {contrast!r} can be read in two ways. Put spaces around the minus sign "
            "alone, or in Python give a pair of names."
        )
    if not readings:
        raise InputError(f'A contrast is two conditions, as "A - B"; got {contrast!r}. {choices}')
    if not fitting:
        unknown = min(
            ([name for name in names if name not in known] for names in readings), key=len
        )
        raise InputError(f"There is no condition {listing(map(repr, unknown))}. {choices}")
    if fitting[0][0] == fitting[0][1]:
        raise InputError(f"The contrast {contrast!r} compares a condition with itself.")
    return fitting[0]


def regressors(
    events: pd.DataFrame, conditions: Sequence[str], times: np.ndarray, run_starts: Sequence[float]
) -> np.ndarray:
    """(T, conditions, kernels): each condition's boxcars, convolved with each kernel.

    The first kernel is the canonical haemodynamic response, scaled so that a long block reaches 1.
    The next are the principal components of a wide family of responses, which let each subject's
    come early or late, and narrow or broad (Woolrich, Behrens and Smith 2004, NeuroImage 21). The
    last is the response to the onset alone, with which blocks often begin. A response stops at the
    end of its run.
    """
    fine, integrals = _kernel_integrals()
    onsets = events["onset"].to_numpy(float)
    durations = np.maximum(events["duration"].to_numpy(float), SHORTEST_EVENT)
    since = times[:, None] - onsets
    later_runs = np.asarray(run_starts[1:], dtype=float) - 1e-6
    same_run = np.searchsorted(later_runs, times)[:, None] == np.searchsorted(later_runs, onsets)
    members = events["trial_type"].to_numpy(object)[:, None] == np.array(conditions, dtype=object)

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
