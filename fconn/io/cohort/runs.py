"""Single runs, and how they are put together as one cohort's curves."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from fconn.curves import Curves
from fconn.curves.arrays import pad_with_nan
from fconn.curves.gaps import lacking_regions
from fconn.curves.own_samples import OwnSamples, with_samples
from fconn.errors import InputError, bullets, check_choice, check_number, listing, warn
from fconn.io.cohort.alignment import align_rates, align_regions, displacements, join_runs
from fconn.io.sources.scan import Run, Scan
from fconn.resources import check_memory, return_freed_memory

RELEASE_BYTES = 100_000_000
MAX_ALIKE = 5  # files with the very same fault that each get a line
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
        self.found: dict[Scan, str] = {}
        self._alike: dict[str, list[Scan]] = {}  # by cause
        self.fatal: list[str] = []  # what is wrong with the study as a whole

    def add(self, scan: Scan, cause: object) -> None:
        named = scan.path.name in str(cause)
        self.found[scan] = str(cause) if named else f"{scan.path}: {cause}"
        self._alike.setdefault(str(cause).replace(str(scan.path), ""), []).append(scan)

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
        lines = []
        for alike in self._alike.values():
            shown = alike if len(alike) <= MAX_ALIKE else alike[:1]
            lines += [f"subject {scan.subject}: {self.found[scan]}" for scan in shown]
            if rest := alike[len(shown) :]:
                are_distinct = len({scan.path.name for scan in rest}) == len(rest)
                names = (scan.path.name if are_distinct else scan.subject for scan in rest)
                lines.append(f"and likewise {listing(names, 30)}")
        return bullets(f"{len(self.found)} of the files cannot be used:", lines)


def assemble(
    runs: list[Run], problems: Problems, options: CohortOptions, lacking: dict[str, str]
) -> Curves:
    """Put runs on one time axis and one set of regions, recording who is left out and why."""
    runs, excluded = _harmonise(runs, problems, options)
    runs, length = _choose_length(runs, options, excluded)
    excluded |= lacking
    warn_of_left_out(excluded)
    # A clock that is lost has had its warning, with events or without.
    timings = (run.timing for run in runs if run.is_task and not run.timing.lost)
    for doubt in dict.fromkeys(timing.doubt for timing in timings if timing.doubt):
        warn(f"Events may not line up with these scans: {doubt}.", "interpret")
    return warn_of_lacking_regions(stack_runs(runs, length, excluded))


def assemble_twice(
    runs: list[Run], problems: Problems, options: CohortOptions, lacking: dict[str, str]
) -> tuple[Curves, Curves, list[Run]]:
    """A study's curves as from `assemble`; the same with nobody cropped; and the runs of those."""
    runs, excluded = _harmonise(runs, problems, options)
    chosen, length = _choose_length(runs, options, excluded, whole_kept=True)
    warn_of_left_out(excluded | lacking)
    censored = too_censored([run for run in runs if run.scan.subject in excluded], options)
    runs = [run for run in runs if run.scan.subject not in censored]
    longest = max(len(run.values) for run in runs)
    is_same = (len(runs), longest) == (len(chosen), length)
    curves = stack_runs(chosen, length, excluded, release=is_same)
    return curves, curves if is_same else stack_runs(runs, longest, {}), runs


def _harmonise(
    runs: list[Run], problems: Problems, options: CohortOptions
) -> tuple[list[Run], dict[str, str]]:
    """One usable run per subject, all at one rate and with the same regions; and who has none."""
    problems.stop_if_any()
    if not runs:
        raise InputError(problems.describe())
    give_notes(runs)
    warn_of_copies(runs)
    excluded = {scan.subject: cause for scan, cause in problems.found.items()}
    unusable = {run.scan.subject: run.unusable for run in runs if run.unusable}
    runs = _without(runs, unusable, excluded)
    if len({repr(run.processing) for run in runs}) > 1:
        warn("These tables were extracted with different options: see their sidecars.", "fix")
    align_regions(runs)
    align_rates(runs)
    return join_runs(runs) if options.combine_runs else runs, excluded


def _choose_length(
    runs: list[Run], options: CohortOptions, excluded: dict[str, str], *, whole_kept: bool = False
) -> tuple[list[Run], int]:
    """The runs that are long enough, and the volumes to take. The others are added to `excluded`.

    `whole_kept` says that the coupling tests get the runs as they are, which the messages tell.
    """
    short = _too_short(runs)
    length = longest = max(len(run.values) for run in runs)
    if options.lengths == "crop":
        if whole_kept:
            lost = too_censored([run for run in runs if run.scan.subject in short], options)
            for name in short.keys() - lost.keys():
                short[name] += "; kept for the coupling tests only"
        runs = _without(runs, short, excluded)
        shortest = min(runs, key=lambda run: len(run.values))
        length, longest = len(shortest.values), max(len(run.values) for run in runs)
        if length < longest:
            warn(
                f"Runs differ in length ({length} to {longest} volumes): all were cropped to the "
                f"first {length}, the length of subject {shortest.scan.subject}. "
                + ("Only the coupling tests use every volume. " if whole_kept else "")
                + "The lag estimator needs no cropping.",
                "networks" if whole_kept else "report",
            )
    elif short:
        warn(
            f"These runs are much shorter than the rest, yet count equally: {listing(short)}.",
            "interpret",
        )
    runs = _without(runs, too_censored(runs, options, length), excluded)
    return runs, min(length, max(len(run.values) for run in runs))


def stack_runs(
    runs: list[Run], length: int, excluded: dict[str, str], *, release: bool = True
) -> Curves:
    """The first `length` volumes as one array. To `release` is to empty each run once copied."""
    first, step = runs[0], runs[0].t_r or 1.0
    dtype = np.float32 if any(run.values.dtype == np.float32 for run in runs) else np.float64
    shape = len(runs), length, len(first.regions)
    check_memory(2.0 * dtype().itemsize * math.prod(shape), "The cohort", "Use fewer regions.")
    values, moves = np.empty(shape, dtype), displacements(runs)
    own = [_own_until(run, length) for run in runs]
    for count, (row, run) in enumerate(zip(values, runs, strict=True), 1):
        row[: len(run.values)], row[len(run.values) :] = run.values[:length], np.nan
        if release:
            run.values, run.own = np.empty((0, shape[2]), dtype), None
            if count % max(1, RELEASE_BYTES // row.nbytes) == 0:
                return_freed_memory()
    covered = all(run.coverage is not None for run in runs)
    starts = tuple(tuple(k * step for k in run.starts if k < length) for run in runs)
    curves = Curves(
        values,
        np.arange(length) * step,
        tuple(run.scan.subject for run in runs),
        first.regions,
        t_r=first.t_r,
        modules=first.modules,
        coords=first.coords,
        coverage=np.array([run.coverage for run in runs]) if covered else None,
        motion=np.array([run.motion for run in runs]),
        run_starts=starts if max(map(len, starts)) > 1 else None,
        run_labels=tuple(
            run.run_labels[: len(kept)] for run, kept in zip(runs, starts, strict=True)
        ),
        excluded=dict(excluded),
        compact=dtype is np.float32,
        displacement=pad_with_nan([move[:length] for move in moves]) if moves else None,
    )
    return with_samples(curves, own)


def _own_until(run: Run, length: int) -> OwnSamples | None:
    """The run's own samples, for as long as its first `length` volumes last."""
    if run.own is None or run.own.values is None or length >= len(run.values):
        return run.own
    last = sum(start < length for start in run.starts) - 1
    return run.own.until(last, (length - run.starts[last]) * (run.t_r or 1))


def warn_of_left_out(excluded: Mapping[str, str]) -> None:
    if excluded:
        lines = (f"{subject}: {why}" for subject, why in excluded.items())
        warn(bullets("Left out:", lines), "report")


def warn_of_lacking_regions(curves: Curves) -> Curves:
    if (lacking := lacking_regions(curves).any(axis=0)).any():
        warn(
            "Some subjects lack these regions (flat, n/a or poorly covered): "
            f"{listing(np.array(curves.regions)[lacking])}. See Curves.drop_missing."
        )
    return curves


def warn_of_copies(runs: list[Run]) -> None:
    """A file that was copied under a second name counts one scan twice."""
    first: dict[bytes, Run] = {}
    pairs = []
    for run in (run for run in runs if not (run.unusable or run.is_stand_in)):
        sample = run.values[len(run.values) // 2 :: len(run.values) // 8 + 1]
        original = first.setdefault(hashlib.sha256(sample.tobytes()).digest(), run)
        if original is not run and np.array_equal(original.values, run.values, equal_nan=True):
            pairs.append(f"{original.scan.subject} and {run.scan.subject}")
    if pairs:
        warn(f"These subjects have scans with the very same values: {listing(pairs)}.", "fix")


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


def too_censored(
    runs: list[Run], options: CohortOptions, length: int | None = None
) -> dict[str, str]:
    """Who has too little left of their first `length` volumes, and how little."""
    min_retained = options.min_retained
    if min_retained is not None and not all(run.t_r for run in runs):
        raise InputError("min_retained is in seconds, so it needs the repetition time: give t_r.")
    reasons = {}
    for run in runs:
        values = run.values[:length]
        total, kept = len(values), int(np.sum(~np.isnan(values).all(axis=1)))
        needed = total / 2 if min_retained is None else min_retained / (run.t_r or 1)
        if kept < max(needed, 2):
            minimum = "half" if min_retained is None else f"{min_retained:g} s"
            reasons[run.scan.subject] = (
                f"only {kept} of {total} volumes are left after censoring; the minimum is {minimum}"
            )
    return reasons
