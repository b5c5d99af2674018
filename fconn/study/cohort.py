"""A study's subjects as they are analysed, and the last rules that decide who they are."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from fconn.atlas import Atlas, pick
from fconn.curves import Curves
from fconn.curves.arrays import centre
from fconn.curves.gaps import lacking_regions, with_whole_volumes, without_empty_ends
from fconn.errors import InputError, bullets, listing, warn
from fconn.io.sources.scan import ScanTiming
from fconn.study.options import StudyOptions
from fconn.study.roster import MOTION, Roster

SCALE_RATIO = 5
MIN_DELAY = 0.25  # seconds; a smaller offset of the volumes is lost in the haemodynamic response


@dataclass
class AsRead:
    """What is reported of the curves before the rule for missing regions: all but their values."""

    subjects: tuple[str, ...]
    regions: tuple[str, ...]
    observed: np.ndarray
    coverage: np.ndarray | None
    motion: np.ndarray | None

    @classmethod
    def of(cls, curves: Curves, whole: Curves) -> "AsRead":
        """Everyone in `whole`; those who are also in `curves` are observed only as far as there."""
        read = cls(whole.subjects, whole.regions, whole.observed, whole.coverage, whole.motion)
        read.observed[read._rows(curves.subjects), len(curves.times) :] = False
        return read

    def _rows(self, subjects: Iterable[str]) -> list[int]:
        place = {subject: row for row, subject in enumerate(self.subjects)}
        return [place[subject] for subject in subjects]

    def select(self, subjects: Iterable[str]) -> "AsRead":
        rows = self._rows(subjects)
        parts = (self.subjects, self.observed, self.coverage, self.motion)
        names, *arrays = (pick(part, rows) for part in parts)
        return AsRead(names, self.regions, *arrays)


@dataclass
class Cohort:
    curves: Curves  # scaled, of one length, with every region observed in every subject
    whole: Curves  # the same regions, with nobody cropped or left out for length; may be `curves`
    as_read: AsRead
    roster: Roster
    atlas: Atlas | None = None
    processing: Any = field(default_factory=list)
    reading: dict[str, str] = field(default_factory=dict)  # what was read, for the user to check
    censoring: dict[str, Any] = field(default_factory=dict)  # its rule, and counts
    acquisition: dict[str, dict[str, Any]] = field(default_factory=dict)  # own t_r and n_volumes
    event_files: dict[str, list[Path | None]] = field(default_factory=dict)  # one per run
    saved_from_zero: bool = False  # `curves.npz` gets the volumes that the pipeline removed, as NaN
    timings: dict[str, ScanTiming] = field(default_factory=dict)  # of those read from files

    def check_clock(self) -> None:
        """Before events are used: refuse scans whose times are lost, and say which are in doubt."""
        subjects: dict[tuple[bool, str], list[str]] = {}
        for subject in self.whole.subjects:
            timing = self.timings.get(subject, ScanTiming())
            doubts = [timing.doubt] if timing.doubt else []
            if timing.delay >= MIN_DELAY and not timing.lost:
                doubts.append(
                    f"slice-timing correction moved each volume to {timing.delay:.1f} s after its "
                    "onset, and the events' onsets are not moved to match"
                )
            if doubts:
                subjects.setdefault((timing.lost, "; also, ".join(doubts)), []).append(subject)
        for (is_lost, why), names in sorted(subjects.items(), reverse=True):
            if is_lost:
                raise InputError(f"Events cannot be placed in subjects {listing(names, 4)}: {why}.")
            warn(f"Events may not line up with subjects {listing(names, 4)}: {why}.")


def settle(
    curves: Curves, whole: Curves, roster: Roster, absent: dict[str, str], options: StudyOptions
) -> Cohort:
    """Apply the rules for missing regions and pairs, and scale. The values are overwritten."""
    as_read, is_same, before = AsRead.of(curves, whole), whole is curves, curves.excluded
    curves = curves.drop_missing(options.max_missing, copy=False)
    dropped = {s: why for s, why in curves.excluded.items() if s not in before}
    for kind, reasons in (("Regions", curves.excluded_regions), ("Subjects", dropped)):
        if reasons:
            lines = (f"{name}: {why}" for name, why in reasons.items())
            warn(bullets(f"{kind} left out (see --max-missing):", lines), "report")
    whole = curves if is_same else _with_regions_of(curves, whole, dropped)
    if options.paired and roster.blocks is not None:
        n_conditions = roster.groups.nunique()
        curves = _complete_pairs(curves, roster.blocks, n_conditions)
        whole = curves if is_same else _complete_pairs(whole, roster.blocks, n_conditions)
    motion = None if whole.motion is None else pd.Series(whole.motion, whole.subjects)
    roster.settle(curves.subjects, motion, options)
    _warn_of_imbalance(curves, roster, options)
    unread = {s: why for s, why in roster.excluded.items() if s.removeprefix("sub-") not in absent}

    def finished(part: Curves, excluded: dict[str, str]) -> Curves:
        part = replace(without_empty_ends(part), excluded=unread | absent | excluded)
        return part.scale(options.scale, copy=False)

    present = set(whole.subjects)
    lost = {s: why for s, why in (curves.excluded | whole.excluded).items() if s not in present}
    is_same = whole.values.shape == curves.values.shape
    curves = finished(curves, curves.excluded | lost)
    return Cohort(curves, curves if is_same else finished(whole, lost), as_read, roster)


def _with_regions_of(curves: Curves, whole: Curves, dropped: dict[str, str]) -> Curves:
    """Whoever is in `curves` stays; the others must have all of its regions."""
    if whole.regions != curves.regions:
        whole = whole.select(regions=curves.regions)
    staying, excluded = set(curves.subjects), dict(dropped)
    for subject, lacks in zip(whole.subjects, lacking_regions(whole), strict=True):
        if lacks.any() and subject not in staying:
            names = listing(pick(whole.regions, np.flatnonzero(lacks)))
            excluded.setdefault(subject, f"flat, n/a or poorly covered: {names}")
    if excluded:
        whole = whole.select([subject not in excluded for subject in whole.subjects])
    whole = with_whole_volumes(whole)
    return replace(whole, excluded=excluded, excluded_regions=curves.excluded_regions)


def _complete_pairs(curves: Curves, people: pd.Series, n_conditions: int) -> Curves:
    people = people[list(curves.subjects)]
    complete = people.map(people.value_counts()) == n_conditions
    if not complete.any():
        raise InputError(f"--paired: nobody has a usable scan in all {n_conditions} conditions.")
    lone = dict.fromkeys(people.index[~complete], "the person lacks a scan in another condition")
    return replace(curves.select(complete), excluded=curves.excluded | lone)


def _warn_of_imbalance(curves: Curves, roster: Roster, options: StudyOptions) -> None:
    groups = roster.groups[list(curves.subjects)]
    if options.scale == "none":
        sizes = np.sqrt([np.square(centre(values, axis=0)).mean() for values in curves.values])
        if sizes.max() > SCALE_RATIO * sizes.min():
            warn(
                f"Subjects' signal scales differ {sizes.max() / sizes.min():,.0f}-fold, and with "
                "--scale none the largest dominate the result. The default scaling removes this.",
                "networks",
            )

    def differs(measure: np.ndarray | None) -> bool:
        known = pd.Series(measure, groups.index, dtype=float).dropna()
        samples = [sample for _, sample in known.groupby(groups, observed=True)]
        return len(samples) > 1 and known.nunique() > 1 and stats.kruskal(*samples).pvalue < 0.05

    if MOTION not in roster.covariates and differs(curves.motion):
        warn(
            "The groups differ in head motion, which alters connectivity: "
            "consider --covariates motion.",
            "interpret",
        )
    if differs(curves.observed.sum(axis=1)):
        warn(
            "The groups differ in retained time. The tests and the debiased strength allow for "
            "that; the statistic and the number of edges do not.",
            "networks",
        )
