"""What happened when in a study's scans: its events, and what the subjects share in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fconn.coupling.intersubject import MIN_SUBJECTS, Intersubject, intersubject
from fconn.errors import InputError, listing, warn
from fconn.inference.question import readable
from fconn.io.cohort.events import COLUMNS, read_events
from fconn.study.cohort import Cohort
from fconn.study.options import StudyOptions

ON_THE_CLOCK = ("surface", "smoothed", "shrunk")  # estimators that average subjects time by time


@dataclass
class SharedTiming:
    events: list[pd.DataFrame]  # for each of the whole curves, or for none
    events_differ: bool
    shared: dict[str, Intersubject]  # by group

    @property
    def time_locked(self) -> bool:
        """Among many groups, one region of one of them too often passes by chance."""
        passing = sum(int(group.locked.sum()) for group in self.shared.values())
        return passing >= (1 if len(self.shared) <= 2 else 2)

    @property
    def on_one_clock(self) -> bool:
        return self.time_locked and not self.events_differ

    def common_events(self) -> list[dict[str, Any]]:
        if not self.events or self.events_differ:
            return []
        return self.events[0][COLUMNS].to_dict("records")

    def verdict(self, estimator: str) -> dict[str, Any] | None:
        """Whether the scans look time-locked, in figures and in words."""
        if not self.shared:
            return None
        isc = pd.concat([group.isc for group in self.shared.values()])
        (region,) = readable([isc.idxmax()], "region")
        best = f"inter-subject correlation is at most {isc.max():.2f}, in {region}"
        if self.time_locked:
            locked = pd.concat([group.locked for group in self.shared.values()], axis=1).any(axis=1)
            where = " within a group" if len(self.shared) > 1 else ""
            text = (
                f"These scans look time-locked: {locked.sum()} of {len(locked)} regions follow a "
                f"shared time course{where} ({best})."
            )
        else:
            advice = ", so surface networks are mostly noise here: use --estimator lag"
            advice = advice if estimator in ON_THE_CLOCK else ""
            text = f"These scans do not look time-locked ({best}){advice}."
        if self.events_differ:
            text += " Subjects' event timings differ, so clock-time surfaces mix conditions."
        return {
            "text": text,
            "time_locked": self.time_locked,
            "median_isc": float(isc.median()),
            "events_differ": self.events_differ,
        }


def study_timing(cohort: Cohort, options: StudyOptions) -> SharedTiming:
    events, whole = study_events(cohort, options), cohort.whole
    differ = any(_differ(events[0], own, whole.t_r or 1) for own in events[1:])
    if differ:
        warn(
            "Subjects' event timings differ, so clock-time surfaces, time courses and changing "
            "coupling mix conditions. --contrast follows each subject's own events."
        )
    groups, shared = cohort.roster.groups[list(whole.subjects)], {}
    for name, count in groups.value_counts(sort=False).items():
        if count >= MIN_SUBJECTS:
            try:
                shared[name] = intersubject(whole if count == len(whole) else whole[groups == name])
            except InputError as error:
                warn(f"Inter-subject correlation is left out. {error}")
    return SharedTiming(events, differ, shared)


def study_events(cohort: Cohort, options: StudyOptions) -> list[pd.DataFrame]:
    """Events that were only come across, and not asked for, never stop a study."""
    whole, source = cohort.whole, options.events
    is_asked = source is not None or any(
        (options.contrast, options.condition_column, options.event_units)
    )
    try:
        if source is None:
            source = [cohort.event_files[subject] for subject in whole.subjects]
            lacking = [s for s, own in zip(whole.subjects, source, strict=True) if not all(own)]
            if not is_asked and not any(map(any, source)):
                return []
            if lacking:
                raise InputError(
                    f"No events.tsv was found for subjects {listing(lacking, 4)}: give --events."
                )
        cohort.check_clock()
        events = read_events(
            source,
            whole,
            condition_column=options.condition_column,
            event_units=options.event_units,
        )
    except InputError as error:
        if is_asked:
            raise
        warn(f"The events beside the scans are not used. {error}")
        return []
    conditions = sorted({name for own in events for name in own["trial_type"].unique()})
    sources = listing(dict.fromkeys(own.attrs["source"] for own in events), 2)
    cohort.reading["Events"] = f"{sources}; conditions: {listing(conditions) or 'none'}"
    return events


def _differ(first: pd.DataFrame, other: pd.DataFrame, t_r: float) -> bool:
    """By more than a volume: logged times always differ a little."""
    if len(first) != len(other):
        return True
    a, b = (table.sort_values(["trial_type", "onset"]) for table in (first, other))
    gaps = a[["onset", "duration"]].to_numpy(float) - b[["onset", "duration"]].to_numpy(float)
    return list(a["trial_type"]) != list(b["trial_type"]) or bool(np.any(np.abs(gaps) > t_r))
