"""What curves lack: finding it, refusing it, and cutting it off or putting it back."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from fconn.curves.arrays import is_constant, subject_batches, whole_volumes
from fconn.curves.own_samples import valid_samples, with_samples
from fconn.errors import InputError, listing

if TYPE_CHECKING:
    from fconn.curves import Curves


def with_whole_volumes(curves: Curves) -> Curves:
    """Censor every volume at which any region is NaN. The values are overwritten."""
    own = valid_samples(curves)
    for batch in subject_batches(curves.values):
        whole_volumes(curves.values[batch])
    return with_samples(replace(curves), own, lambda values: whole_volumes(values.copy()))


def without_empty_ends(curves: Curves) -> Curves:
    """Dummy scans and padding leave first and last times at which nobody is observed."""
    seen = np.flatnonzero(curves.observed.any(axis=0))
    if len(seen) == 0 or seen[-1] - seen[0] + 1 == len(curves.times):
        return curves
    span = slice(seen[0], seen[-1] + 1)
    moves = None if curves.displacement is None else curves.displacement[:, span]
    cut = replace(
        curves, values=curves.values[:, span], times=curves.times[span], displacement=moves
    )
    return with_samples(cut, valid_samples(curves))


def from_time_zero(curves: Curves) -> Curves:
    """With an empty start put back, so that row k is the scan's volume k."""
    if not (curves.t_r and (count := round(curves.times[0] / curves.t_r)) > 0):
        return curves
    moves, before = curves.displacement, [(0, 0), (count, 0)]
    padded = replace(
        curves,
        values=np.pad(curves.values, [*before, (0, 0)], constant_values=np.nan),
        times=np.r_[np.arange(count) * curves.t_r, curves.times],
        displacement=None if moves is None else np.pad(moves, before, constant_values=np.nan),
    )
    return with_samples(padded, valid_samples(curves))


def lacking_regions(curves: Curves) -> np.ndarray:
    """(n_subjects, n_regions): True where a curve is flat or largely NaN."""
    lacking = np.empty((len(curves), len(curves.regions)), dtype=bool)
    volumes = curves.observed.sum(axis=1, keepdims=True)
    for batch in subject_batches(curves.values):
        part = curves.values[batch]
        patchy = np.sum(~np.isnan(part), axis=1) < 0.9 * volumes[batch]
        lacking[batch] = patchy | is_constant(part, axis=1)[:, 0]
    return lacking


def left_out(curves: Curves, max_missing: float) -> tuple[dict[str, str], dict[str, str]]:
    """The subjects and the regions that `Curves.drop_missing` leaves out, with the reasons."""
    lacking = lacking_regions(curves)
    telling = lacking[~lacking.all(axis=1)]  # Who lacks every region says nothing about any one.
    counts = telling.sum(axis=0)
    lost = counts > max_missing * len(telling)
    cause = "flat, n/a or poorly covered"
    regions = {
        curves.regions[j]: f"{cause} in {counts[j]} of {len(telling)} subjects"
        for j in np.flatnonzero(lost)
    }
    subjects = {
        subject: f"{cause}: {listing(compress(curves.regions, lacks))}"
        for subject, lacks in zip(curves.subjects, lacking & ~lost, strict=True)
        if lacks.any()
    }
    if np.sum(~lost) < 2 or len(subjects) == len(curves):
        raise InputError(
            f"Too little is left once {cause} regions are left out: "
            f"{listing(np.compress(lacking.any(axis=0), curves.regions))}."
        )
    return subjects, regions


def locate(curves: Curves, faulty: np.ndarray) -> str:
    """Name the first True cell of `faulty`, for a message."""
    i, t, j = np.unravel_index(faulty.argmax(), faulty.shape)
    return f"subject {curves.subjects[i]}, time point {t}, region {curves.regions[j]}"


def check_whole_volumes(curves: Curves) -> None:
    """Refuse NaN other than censored volumes, and subjects with next to nothing observed."""
    values, observed = curves.values, curves.observed
    if any(np.isnan(values[b]).any(axis=2)[observed[b]].any() for b in subject_batches(values)):
        stray = np.isnan(values) & observed[:, :, None]
        raise InputError(
            f"There is a NaN at {locate(curves, stray)}, where other regions are observed. "
            "Call curves.drop_missing(), or use SmoothedSparseCovariance."
        )
    empty = list(compress(curves.subjects, observed.sum(axis=1) < 2))
    if empty and not observed.all():
        raise InputError(f"Subjects {listing(empty)} are NaN nearly throughout: leave them out.")


def check_shared_times(curves: Curves) -> None:
    """Refuse two subjects who are never observed together, for methods that pair everyone."""
    observed = curves.observed
    for i in np.flatnonzero(observed.mean(axis=1) <= 0.5):  # One of any such two has at most half.
        if len(apart := np.flatnonzero(~observed[:, observed[i]].any(axis=1))):
            raise InputError(
                f"Subjects {curves.subjects[i]} and {curves.subjects[apart[0]]} share no observed "
                "time point. Leave out heavily censored subjects, or use the lag estimator."
            )


def check_evenly_spaced(curves: Curves, job: str) -> None:
    steps = np.diff(curves.times)
    if not np.allclose(steps, steps[0], rtol=1e-4):
        raise InputError(f"{job} needs evenly spaced times. Keep censored volumes in, as NaN.")
