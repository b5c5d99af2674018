"""Bringing runs to one set of regions and one rate, and joining each subject's runs.

Runs are changed in place, so that a large cohort is never held twice.
"""

import re
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy.interpolate import CubicSpline

from fconn.curves.arrays import centre
from fconn.curves.own_samples import SAME_RATE, OwnSamples, compacted
from fconn.errors import InputError, listing, warn
from fconn.io.sources.scan import Run

MAX_WEIGHED = 400  # volumes; for more, a matrix of weights costs more than it saves


def align_regions(runs: list[Run]) -> None:
    """Give every run all the regions that any run has, NaN where it lacks them."""
    distinct = dict.fromkeys(run.regions for run in runs)
    if len(distinct) == 1:
        return
    regions = tuple(dict.fromkeys(name for names in distinct for name in names))
    fullest = max(runs, key=lambda run: len(run.regions))
    modules, coords = fullest.modules, fullest.coords
    if len(fullest.regions) == len(regions):
        regions = fullest.regions
    elif len(regions) > 1.2 * len(fullest.regions):
        other = next(run for run in runs if not set(run.regions) <= set(fullest.regions))
        raise InputError(f"{fullest.scan.path} and {other.scan.path} name different regions.")
    else:
        modules = coords = None
        regions = tuple(sorted(regions, key=int)) if all(map(str.isdecimal, regions)) else regions
    place = {name: index for index, name in enumerate(regions)}
    for run in runs:
        widen = partial(_widened, columns=[place[name] for name in run.regions], width=len(regions))
        run.values, run.own = widen(run.values), run.own and run.own.changed(widen)
        run.regions, run.coverage, run.modules, run.coords = regions, None, modules, coords


def _widened(values: np.ndarray, columns: list[int], width: int) -> np.ndarray:
    wide = np.full((len(values), width), np.nan, values.dtype)
    wide[:, columns] = values
    return wide


def align_rates(runs: list[Run]) -> None:
    """Resample every run at the slowest repetition time, and keep its own samples beside it."""
    rates = sorted({run.t_r for run in runs if run.t_r})
    if rates and (unknown := [run.scan.subject for run in runs if not run.t_r]):
        raise InputError(
            f"The repetition time is unknown for subjects {listing(unknown)}: give t_r."
        )
    if not rates or rates[-1] < rates[0] * (1 + SAME_RATE):
        return
    slowest = rates[-1]
    warn(
        f"Repetition times (TR) differ: {listing(f'{rate:g}' for rate in rates)} s. Faster runs "
        f"were resampled every {slowest:g} s at their true times; the coupling tests use their "
        "own samples. Consider the TR as a block.",
        "report",
    )
    for run in runs:
        if run.t_r and run.t_r != slowest:
            if run.own is None and slowest > run.t_r * (1 + SAME_RATE):
                starts = tuple(start * run.t_r for start in run.starts)
                run.own = OwnSamples(run.t_r, compacted(run.values), starts, run.displacement)
            _slow_down(run, run.t_r, slowest)


def _slow_down(run: Run, own: float, wanted: float) -> None:
    run.values = _resampled(run.values, own, wanted)
    run.starts, run.t_r = tuple(start * own / wanted for start in run.starts), wanted
    if run.displacement is not None:  # Averaged, since sampling it would miss brief movements.
        known, length = np.flatnonzero(~np.isnan(run.displacement)), len(run.values)
        nearest = np.minimum(np.round(known * own / wanted).astype(int), length - 1)
        counts = np.bincount(nearest, minlength=length)
        totals = np.bincount(nearest, run.displacement[known], length)
        run.displacement = totals / np.where(counts, counts, np.nan)


def _resampled(values: np.ndarray, own: float, wanted: float) -> np.ndarray:
    old = np.arange(len(values)) * own
    new = np.arange(int(old[-1] / wanted + 1e-6) + 1) * wanted
    result = np.full((len(new), values.shape[1]), np.nan, values.dtype)
    if 1 < len(values) <= MAX_WEIGHED and not np.isnan(values).any():
        first = values[0]  # Without the baseline, a flat region stays exactly flat.
        result[:] = _spline_weights(len(values), own, wanted, len(new)) @ (values - first) + first
        return result
    alike: dict[bytes, list[int]] = {}  # Regions that are observed together share one spline.
    for region, seen in enumerate(~np.isnan(values.T)):
        alike.setdefault(seen.tobytes(), []).append(region)
    for regions in alike.values():
        if (seen := ~np.isnan(values[:, regions[0]])).sum() > 1:
            between_observed = np.interp(new, old, seen) > 1 - 1e-6
            spline = CubicSpline(old[seen], values[np.ix_(seen, regions)])
            result[np.ix_(between_observed, regions)] = spline(new[between_observed])
    return result


@lru_cache(maxsize=8)
def _spline_weights(count: int, own: float, wanted: float, new_count: int) -> np.ndarray:
    """A spline is linear in its values, so the scans of one site share this matrix."""
    return CubicSpline(np.arange(count) * own, np.eye(count))(np.arange(new_count) * wanted)


def join_runs(runs: list[Run]) -> list[Run]:
    """Each subject's runs end to end, each demeaned, so that baselines do not become signal."""

    def order(run: Run) -> list[str]:
        labels = (run.scan.entities.get(key, "") for key in ("ses", "run", "dir"))
        return [
            re.sub(r"\d+", lambda number: number[0].zfill(9), label).zfill(9) for label in labels
        ]

    by_subject: dict[str, list[Run]] = {run.scan.subject: [] for run in runs}
    for run in sorted(runs, key=order):
        by_subject[run.scan.subject].append(run)
    return [_joined(parts) for parts in by_subject.values()]


def _joined(parts: list[Run]) -> Run:
    _refuse_repeats(parts)
    joined = replace(_end_to_end(parts), own=_own_end_to_end(parts))
    for part in parts:
        part.values, part.own = part.values[:0].copy(), None
    return joined


def _own_end_to_end(parts: list[Run]) -> OwnSamples | None:
    """A subject's runs as acquired; or, if their rates differ, at the slowest of their own."""
    samples = [part.own for part in parts if part.own]
    if len(samples) < len(parts):
        return None
    rate, runs = max(own.t_r for own in samples), []
    for part, own in zip(parts, samples, strict=True):
        assert own.values is not None
        starts = tuple(start / own.t_r for start in own.starts)
        runs.append(replace(part, values=own.values, starts=starts, displacement=own.displacement))
        if rate > own.t_r * (1 + SAME_RATE):
            _slow_down(runs[-1], own.t_r, rate)
    joined = _end_to_end(runs)
    starts = tuple(start * rate for start in joined.starts)
    return OwnSamples(rate, joined.values, starts, joined.displacement)


def displacements(runs: list[Run]) -> list[np.ndarray] | None:
    """Each run's displacement at each volume, NaN if unknown; or None if nobody's is known."""
    if all(run.displacement is None for run in runs):
        return None
    return [
        np.full(len(run.values), np.nan) if run.displacement is None else run.displacement
        for run in runs
    ]


def _end_to_end(parts: list[Run]) -> Run:
    moves = displacements(parts)
    values = [np.where(np.isnan(r.values), np.nan, centre(r.values, axis=0)) for r in parts]
    offsets = np.cumsum([0, *map(len, values[:-1])]).tolist()
    coverages = [part.coverage for part in parts if part.coverage is not None]
    least_sure = max(parts, key=lambda part: (part.timing.lost, bool(part.timing.doubt)))
    return replace(
        parts[0],
        values=np.concatenate(values, dtype=parts[0].values.dtype),
        coverage=np.min(coverages, axis=0) if coverages else None,
        motion=float(np.mean([part.motion for part in parts])),
        starts=tuple(at + k for at, part in zip(offsets, parts, strict=True) for k in part.starts),
        joined_events=tuple(path for part in parts for path in part.events),
        labels=tuple(label for part in parts for label in part.run_labels),
        timing=least_sure.timing,
        displacement=np.concatenate(moves) if moves else None,
    )


def _refuse_repeats(parts: list[Run]) -> None:
    """A file that already holds a subject's runs end to end is not a further run."""

    def seen(run: Run) -> np.ndarray:
        return run.values[~np.isnan(run.values).all(axis=1)]

    longest = max(parts, key=lambda part: len(part.values))
    everything = seen(longest)
    for part in parts:
        own = seen(part)
        if 0 < len(own) < len(everything) and np.array_equal(everything[: len(own)], own, True):
            raise InputError(
                f"{longest.scan.path} begins with the volumes of {part.scan.path}, so joining them "
                "would count those twice. Choose the single runs (--run), or the joined file."
            )
