"""Single runs, and how they are put together as one cohort's curves."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from fconn.curves import Curves, centre, lacking_regions, pad_with_nan
from fconn.errors import InputError, bullets, check_choice, check_number, listing, warn
from fconn.io.sources.scan import Run, Scan
from fconn.resources import check_memory

SHORT_RUN = 0.5  # of the median duration: always left out
SHORTISH_RUN = 0.85  # left out if they are rare, rather than cropping everyone


@dataclass(frozen=True)
class CohortOptions:
    """See `read_curves`."""

    filters: Mapping[str, Any] | None = None
    id_pattern: str | None = None
    combine_runs: bool = False
    lengths: str = "crop"
    min_retained: float | None = None
    skip_bad: bool = False

    def __post_init__(self) -> None:
        check_choice("lengths", self.lengths, ("crop", "pad"))
        if self.min_retained is not None:
            check_number("min_retained", self.min_retained, 0)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "CohortOptions":
        for name in keywords:
            check_choice("An option", name, [option.name for option in fields(cls)])
        return cls(**keywords)


class Problems:
    """Gathers what is wrong with each file, so that one message can list it all."""

    def __init__(self, skip_bad: bool) -> None:
        self.skip_bad = skip_bad
        self.found: list[tuple[str, str]] = []
        self.fatal: list[str] = []  # what is wrong with the study as a whole

    def add(self, scan: Scan, cause: object) -> None:
        named = scan.path.name in str(cause)
        self.found.append((scan.subject, str(cause) if named else f"{scan.path}: {cause}"))

    @contextmanager
    def watching(self, scan: Scan) -> Iterator[None]:
        try:
            yield
        except (InputError, OSError) as error:
            self.add(scan, error)

    def stop_if_any(self) -> None:
        messages = list(self.fatal)
        if self.found and not self.skip_bad:
            messages.append(
                self.describe() + "\nFix them, or leave them out with --skip-bad (skip_bad=True)."
            )
        if messages:
            raise InputError("\n".join(messages))

    def describe(self) -> str:
        heading = f"{len(self.found)} of the files cannot be used:"
        return bullets(heading, (f"subject {subject}: {cause}" for subject, cause in self.found))


def assemble(runs: list[Run], problems: Problems, options: CohortOptions) -> Curves:
    """Put runs on one time axis and one set of regions, recording who is left out and why."""
    problems.stop_if_any()
    if not runs:
        raise InputError(problems.describe())
    give_notes(runs)
    excluded = dict(problems.found)
    runs = _without(
        runs, {run.scan.subject: run.unusable for run in runs if run.unusable}, excluded
    )
    if len({repr(run.processing) for run in runs}) > 1:
        warn("These tables were extracted with different options: see their sidecars.")
    runs = _on_common_rate(_on_common_regions(runs))
    if options.combine_runs:
        runs = _joined(runs)
    if options.lengths == "crop":
        runs = _cropped(_without(runs, _too_short(runs), excluded))
    elif short := _too_short(runs):
        warn(f"These runs are much shorter than the rest, yet count equally: {listing(short)}.")
    runs = _without(runs, _too_censored(runs, options.min_retained), excluded)
    first, longest = runs[0], max(len(run.values) for run in runs)
    check_memory(
        16.0 * len(runs) * longest * len(first.regions), "The cohort", "Use fewer regions."
    )
    covered = all(run.coverage is not None for run in runs)
    if excluded:
        warn(bullets("Left out:", (f"{subject}: {why}" for subject, why in excluded.items())))
    return Curves(
        pad_with_nan([run.values for run in runs]),
        np.arange(longest) * (first.t_r or 1.0),
        tuple(run.scan.subject for run in runs),
        first.regions,
        t_r=first.t_r,
        modules=first.modules,
        coords=first.coords,
        coverage=np.array([run.coverage for run in runs]) if covered else None,
        motion=np.array([run.motion for run in runs]),
        excluded=excluded,
    )


def warn_of_lacking_regions(curves: Curves) -> Curves:
    if (lacking := lacking_regions(curves).any(axis=0)).any():
        warn(
            "Some subjects lack these regions (flat, n/a or poorly covered): "
            f"{listing(np.array(curves.regions)[lacking])}. See Curves.drop_missing."
        )
    return curves


def give_notes(runs: Iterable[Run]) -> None:
    subjects: dict[str, dict[str, None]] = {}
    for run in runs:
        for note in run.notes:
            subjects.setdefault(note, {})[run.scan.subject] = None
    for note, names in subjects.items():
        warn(f"{note} (subjects {listing(names, 4)}).")


def _without(runs: list[Run], reasons: dict[str, str], excluded: dict[str, str]) -> list[Run]:
    excluded |= reasons
    if kept := [run for run in runs if run.scan.subject not in excluded]:
        return kept
    raise InputError(bullets("No subject is left:", (f"{s}: {why}" for s, why in excluded.items())))


def _on_common_regions(runs: list[Run]) -> list[Run]:
    regions = tuple(dict.fromkeys(name for run in runs for name in run.regions))
    if all(run.regions == regions for run in runs):
        return runs
    fullest = max(runs, key=lambda run: len(run.regions))
    if len(fullest.regions) == len(regions):
        regions = fullest.regions
    elif len(regions) > 1.2 * len(fullest.regions):
        other = next(run for run in runs if not set(run.regions) <= set(fullest.regions))
        raise InputError(f"{fullest.scan.path} and {other.scan.path} name different regions.")
    else:
        fullest = replace(fullest, modules=None, coords=None)
    place = {name: index for index, name in enumerate(regions)}
    aligned = []
    for run in runs:
        values = np.full((len(run.values), len(regions)), np.nan)
        values[:, [place[name] for name in run.regions]] = run.values
        labelled = replace(run, regions=regions, modules=fullest.modules, coords=fullest.coords)
        aligned.append(replace(labelled, values=values, coverage=None))
    return aligned


def _on_common_rate(runs: list[Run]) -> list[Run]:
    rates = sorted({run.t_r for run in runs if run.t_r})
    if rates and (unknown := [run.scan.subject for run in runs if not run.t_r]):
        raise InputError(
            f"The repetition time is unknown for subjects {listing(unknown)}: give t_r."
        )
    if not rates or rates[-1] < rates[0] * (1 + 1e-4):
        return runs
    slowest = rates[-1]
    warn(
        f"Repetition times (TR) differ: {listing(f'{rate:g}' for rate in rates)} s. "
        "Faster runs were "
        f"resampled every {slowest:g} s at their true times; consider the TR as a block."
    )
    return [run if run.t_r == slowest else _resampled(run, slowest) for run in runs]


def _resampled(run: Run, t_r: float) -> Run:
    assert run.t_r
    old = np.arange(len(run.values)) * run.t_r
    new = np.arange(int(old[-1] / t_r + 1e-6) + 1) * t_r
    values = np.full((len(new), len(run.regions)), np.nan)
    for j, curve in enumerate(run.values.T):
        if (seen := ~np.isnan(curve)).sum() > 1:
            between_observed = np.interp(new, old, seen) > 1 - 1e-6
            values[between_observed, j] = CubicSpline(old[seen], curve[seen])(new[between_observed])
    return replace(run, values=values, t_r=t_r)


def _joined(runs: list[Run]) -> list[Run]:
    """Each subject's runs end to end, each demeaned, so that baselines do not become signal."""

    def order(run: Run) -> list[str]:
        return [run.scan.entities.get(key, "").zfill(9) for key in ("ses", "run", "dir")]

    by_subject: dict[str, list[Run]] = {run.scan.subject: [] for run in runs}
    for run in sorted(runs, key=order):
        by_subject[run.scan.subject].append(run)
    joined = []
    for parts in by_subject.values():
        values = [np.where(np.isnan(r.values), np.nan, centre(r.values, axis=0)) for r in parts]
        coverages = [part.coverage for part in parts if part.coverage is not None]
        joined.append(
            replace(
                parts[0],
                values=np.concatenate(values),
                coverage=np.min(coverages, axis=0) if coverages else None,
                motion=float(np.mean([part.motion for part in parts])),
            )
        )
    return joined


def _too_short(runs: list[Run]) -> dict[str, str]:
    lengths = np.array([len(run.values) for run in runs])
    usual = np.median(lengths)
    short = lengths < SHORTISH_RUN * usual
    if short.sum() > max(1, 0.1 * len(runs)):
        short = lengths < SHORT_RUN * usual
    return {
        run.scan.subject: f"short run: {len(run.values)} volumes, where {usual:.0f} are usual"
        for run, is_short in zip(runs, short, strict=True)
        if is_short
    }


def _cropped(runs: list[Run]) -> list[Run]:
    shortest = min(runs, key=lambda run: len(run.values))
    common, longest = len(shortest.values), max(len(run.values) for run in runs)
    if common < longest:
        warn(
            f"Runs differ in length ({common} to {longest} volumes): all were cropped to the first "
            f"{common}, the length of subject {shortest.scan.subject}. "
            "The lag estimator needs no cropping."
        )
    return [replace(run, values=run.values[:common]) for run in runs]


def _too_censored(runs: list[Run], min_retained: float | None) -> dict[str, str]:
    if min_retained is not None and not runs[0].t_r:
        raise InputError("min_retained is in seconds, so it needs the repetition time: give t_r.")
    reasons = {}
    for run in runs:
        total, kept = len(run.values), int(np.sum(~np.isnan(run.values).all(axis=1)))
        needed = total / 2 if min_retained is None else min_retained / (run.t_r or 1)
        if kept < max(needed, 2):
            minimum = "half" if min_retained is None else f"{min_retained:g} s"
            reasons[run.scan.subject] = (
                f"only {kept} of {total} volumes are left after censoring; the minimum is {minimum}"
            )
    return reasons
