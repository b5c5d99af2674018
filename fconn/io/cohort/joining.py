"""Several cohorts as one."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from fconn.curves import Curves
from fconn.curves.own_samples import valid_samples, with_samples
from fconn.errors import InputError, check_choice, listing, warn
from fconn.io.cohort.alignment import align_rates, align_regions
from fconn.io.cohort.runs import stack_runs, warn_of_lacking_regions
from fconn.io.sources.scan import Run, Scan


def join_curves(cohorts: Iterable[Curves], *, lengths: str = "crop") -> Curves:
    """Put the subjects of several cohorts, such as the sites of a study, in one.

    Regions are matched by name; one that a cohort lacks is NaN for its subjects. Cohorts with a
    shorter repetition time are resampled at the longest, by cubic spline, and `Curves.by_rate`
    still gives their own samples. Nothing is scaled.

    Parameters
    ----------
    cohorts : iterable of Curves
        No subject may be in two of them. Unless their times are the same, each needs its `t_r`.
    lengths : {"crop", "pad"}
        Crop all to the shortest cohort's duration, or pad the shorter with NaN. The lag estimator
        and the tests of coupling take padded curves.

    Returns
    -------
    Curves
        The subjects in the order given.
    """
    check_choice("lengths", lengths, ("crop", "pad"))
    parts = [cohorts] if isinstance(cohorts, Curves) else list(cohorts)
    if not parts or not all(isinstance(part, Curves) for part in parts):
        raise InputError("join_curves takes a list of Curves.")
    _check_names(parts)
    first = parts[0]
    same_times = all(p.t_r == first.t_r and np.array_equal(p.times, first.times) for p in parts)
    runs = [run for i, part in enumerate(parts) for run in _as_runs(part, i + 1, same_times)]
    align_regions(runs)
    align_rates(runs)
    shortest, longest = (extreme(len(run.values) for run in runs) for extreme in (min, max))
    if lengths == "crop" and shortest < longest:
        warn(
            f"The cohorts differ in length ({shortest} to {longest} volumes): all were cropped to "
            f'the first {shortest}. To keep every volume, give lengths="pad".'
        )
    excluded = {name: why for part in parts for name, why in part.excluded.items()}
    joined = stack_runs(runs, shortest if lengths == "crop" else longest, excluded)
    lost = {name: why for part in parts for name, why in part.excluded_regions.items()}
    own = joined.own_samples
    joined = replace(
        joined,
        times=first.times if same_times else joined.times,
        excluded={name: why for name, why in excluded.items() if name not in joined.subjects},
        excluded_regions={name: why for name, why in lost.items() if name not in joined.regions},
    )
    return warn_of_lacking_regions(with_samples(joined, own))


def _check_names(parts: list[Curves]) -> None:
    counts = Counter(subject for part in parts for subject in part.subjects)
    if twice := [subject for subject, count in counts.items() if count > 1]:
        raise InputError(
            f"Subjects {listing(twice)} are in more than one cohort. If they are different "
            "people, give them different names."
        )
    unnamed = any(p.regions == tuple(map(str, range(len(p.regions)))) for p in parts)
    if unnamed and len({part.regions for part in parts}) > 1:
        raise InputError(
            f"The cohorts have {listing(len(part.regions) for part in parts)} regions, which "
            "cannot be matched without names. Read each with its atlas."
        )


def _as_runs(curves: Curves, number: int, same_times: bool) -> list[Run]:
    step, values, moves = curves.t_r or 1.0, curves.values, curves.displacement
    own = valid_samples(curves)
    if not same_times:
        volumes = np.round(curves.times / step).astype(int)
        on_grid = volumes[0] >= 0 and np.allclose(volumes * step, curves.times, atol=1e-3 * step)
        if not (curves.t_r and on_grid):
            raise InputError(
                f"The cohorts differ in their times, and those of cohort {number} are not "
                "multiples of a known repetition time. Read it with t_r."
            )
        if volumes[-1] + 1 > len(volumes):
            values = _placed(values, volumes)
            moves = None if moves is None else _placed(moves, volumes)
    return [
        Run(
            Scan(Path(f"cohort {number}"), subject),
            values[i],
            curves.regions,
            curves.t_r,
            curves.modules,
            curves.coords,
            None if curves.coverage is None else curves.coverage[i],
            np.nan if curves.motion is None else curves.motion[i],
            starts=tuple(t / step for t in curves.run_starts[i]) if curves.run_starts else (0,),
            displacement=None if moves is None else moves[i],
            labels=curves.run_labels[i] if curves.run_labels else (),
            own=own[i] if own else None,
        )
        for i, subject in enumerate(curves.subjects)
    ]


def _placed(values: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    placed = np.full((len(values), volumes[-1] + 1, *values.shape[2:]), np.nan, values.dtype)
    placed[:, volumes] = values
    return placed
