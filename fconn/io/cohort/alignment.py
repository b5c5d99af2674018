"""Bringing runs to one set of regions and one rate, and joining each subject's runs.

Runs are changed in place, so that a large cohort is never held twice.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from fconn.curves import centre
from fconn.errors import InputError, listing, warn
from fconn.io.sources.scan import Run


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
    place = {name: index for index, name in enumerate(regions)}
    for run in runs:
        values = np.full((len(run.values), len(regions)), np.nan, run.values.dtype)
        values[:, [place[name] for name in run.regions]] = run.values
        run.values, run.regions, run.coverage = values, regions, None
        run.modules, run.coords = modules, coords


def align_rates(runs: list[Run]) -> None:
    """Resample every run at the slowest repetition time."""
    rates = sorted({run.t_r for run in runs if run.t_r})
    if rates and (unknown := [run.scan.subject for run in runs if not run.t_r]):
        raise InputError(
            f"The repetition time is unknown for subjects {listing(unknown)}: give t_r."
        )
    if not rates or rates[-1] < rates[0] * (1 + 1e-4):
        return
    slowest = rates[-1]
    warn(
        f"Repetition times (TR) differ: {listing(f'{rate:g}' for rate in rates)} s. Faster runs "
        f"were resampled every {slowest:g} s at their true times; consider the TR as a block."
    )
    for run in runs:
        if run.t_r and run.t_r != slowest:
            run.values = _resampled(run.values, run.t_r, slowest)
            run.starts = tuple(start * run.t_r / slowest for start in run.starts)
            run.t_r = slowest


def _resampled(values: np.ndarray, own: float, wanted: float) -> np.ndarray:
    old = np.arange(len(values)) * own
    new = np.arange(int(old[-1] / wanted + 1e-6) + 1) * wanted
    result = np.full((len(new), values.shape[1]), np.nan, values.dtype)
    alike: dict[bytes, list[int]] = {}  # Regions that are observed together share one spline.
    for region, seen in enumerate(~np.isnan(values.T)):
        alike.setdefault(seen.tobytes(), []).append(region)
    for regions in alike.values():
        if (seen := ~np.isnan(values[:, regions[0]])).sum() > 1:
            between_observed = np.interp(new, old, seen) > 1 - 1e-6
            spline = CubicSpline(old[seen], values[np.ix_(seen, regions)])
            result[np.ix_(between_observed, regions)] = spline(new[between_observed])
    return result


def join_runs(runs: list[Run]) -> list[Run]:
    """Each subject's runs end to end, each demeaned, so that baselines do not become signal."""

    def order(run: Run) -> list[str]:
        return [run.scan.entities.get(key, "").zfill(9) for key in ("ses", "run", "dir")]

    by_subject: dict[str, list[Run]] = {run.scan.subject: [] for run in runs}
    for run in sorted(runs, key=order):
        by_subject[run.scan.subject].append(run)
    return [_joined(parts) for parts in by_subject.values()]


def _joined(parts: list[Run]) -> Run:
    _refuse_repeats(parts)
    values = [np.where(np.isnan(r.values), np.nan, centre(r.values, axis=0)) for r in parts]
    offsets = np.cumsum([0, *map(len, values[:-1])]).tolist()
    coverages = [part.coverage for part in parts if part.coverage is not None]
    least_sure = max(parts, key=lambda part: (part.timing.lost, bool(part.timing.doubt)))
    joined = replace(
        parts[0],
        values=np.concatenate(values, dtype=parts[0].values.dtype),
        coverage=np.min(coverages, axis=0) if coverages else None,
        motion=float(np.mean([part.motion for part in parts])),
        starts=tuple(at + k for at, part in zip(offsets, parts, strict=True) for k in part.starts),
        events=tuple(path for part in parts for path in part.events),
        timing=least_sure.timing,
    )
    for part in parts:
        part.values = part.values[:0].copy()
    return joined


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
