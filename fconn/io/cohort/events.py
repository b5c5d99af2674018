"""Each subject's events, on the clock of their curves."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fconn.curves import Curves
from fconn.errors import InputError, check_choice, listing, warn
from fconn.io.cohort.event_runs import Labels, pair_with_runs
from fconn.io.cohort.event_sources import EventSources, named_outright
from fconn.io.cohort.event_tables import COLUMNS, OWNERS, EventTable, check_event_count
from fconn.io.formats.text import spelled_alike
from fconn.io.sources.bids import RUN_ENTITIES, parse_name

__all__ = ["COLUMNS", "Events", "read_events"]

Events: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Sequence[Any] | Mapping[Any, Any]

OVERRUN = 1.25  # Cropping can leave events this far past a run; further is a wrong unit or table.
FILLED = 0.8  # the share of a run that a design usually reaches
_Notes: TypeAlias = dict[str, dict[str, None]]  # each warning, and the sources that it is about


def read_events(
    source: Events,
    curves: Curves,
    *,
    condition_column: str | None = None,
    event_units: str | None = None,
) -> list[pd.DataFrame]:
    """Read a task's events, and put them on the clock of each subject's curves.

    Parameters
    ----------
    source : path, DataFrame, list or mapping
        One design for all: a BIDS events table or its path, SPM's file of conditions, or FSL's or
        AFNI's timing files (a mapping of condition to file, a list, a glob or a folder). Or one
        design per subject: a path that holds ``{subject}`` and perhaps ``{session}`` and
        ``{run}``, a list in the order of ``curves.subjects``, a mapping by subject, or one table
        with a ``subject`` and perhaps a ``session`` and a ``run`` column. A subject's entry may be
        a list with one entry per joined run. Onsets count from the run's first stored volume.
    curves : Curves
        The scans, with their repetition time.
    condition_column : str, optional
        The column that names the conditions. The default is ``trial_type``, else ``condition``.
    event_units : {"seconds", "scans"}, optional
        What onsets and durations count. The default is seconds, but SPM's files do not say, and
        are refused where either unit fits.

    Returns
    -------
    list of DataFrame
        One per subject, sorted by onset, with ``onset`` and ``duration`` in seconds on the clock
        of ``curves.times``, and ``trial_type`` as text. A duration of 0 is an impulse. Any further
        columns of numbers follow, with FSL's and AFNI's amplitudes as ``modulation``.
        ``attrs["source"]`` says what was read.
    """
    check_choice("event_units", event_units, (None, "seconds", "scans"))
    if curves.t_r is None:
        raise InputError(
            "Events are timed in seconds, and the repetition time of these scans is unknown: "
            "give t_r (--t-r)."
        )
    clock = _Clock(curves)
    runs = _run_labels(curves, clock.starts)
    everyone = EventSources(runs, condition_column).tables(source)
    rates = np.full(len(curves), curves.t_r)
    if event_units == "scans" or not all(t.has_unit for tables in everyone for t in tables):
        for rows, part in curves.by_rate():
            rates[rows] = part.t_r
    meant = named_outright(source)
    notes: _Notes = {}
    placed: dict[tuple[object, ...], tuple[pd.DataFrame, bool]] = {}  # Subjects often share them.
    spanned: dict[int, tuple[float, ...]] = {}  # the runs' starts, for each table that spans them
    frames = []
    for subject, given, starts, t_r in zip(runs, everyone, clock.starts, rates, strict=True):
        tables, doubts = pair_with_runs(given, runs[subject], subject, meant)
        for doubt in doubts:
            notes.setdefault(doubt, {})[tables[0].source] = None
        key = (*map(id, tables), *starts, t_r)
        if key not in placed:
            is_single = len(tables) < len(starts)
            length = clock.end if is_single else clock.lengths.max()
            timed = [_in_seconds(table, event_units, t_r, length) for table in tables]
            spans = is_single and _spans_the_runs(timed[0], subject, starts, clock.lengths)
            placed[key] = _place(timed, starts, spans, clock, notes), spans
        frame, spans = placed[key]
        if spans:
            is_alike = spanned.setdefault(id(tables[0].rows), starts) == starts
            _check_spanned(tables[0], subject, runs[subject], is_alike)
        frames.append(frame.copy())
    conditions = {
        name: None for frame, _ in placed.values() for name in frame["trial_type"].unique()
    }
    if alike := spelled_alike(conditions):
        warn(
            f"These conditions differ only in case or spelling, and count apart: {listing(alike)}."
        )
    for note, sources in notes.items():
        warn(f"{note} ({listing(sources, 3)}).")
    return frames


class _Clock:
    """When each subject's runs start, and when the curves end, in seconds."""

    def __init__(self, curves: Curves) -> None:
        self.end = float(curves.times[-1] + curves.t_r)
        self.starts = [tuple(given) or (0.0,) for given in curves.run_starts or [()] * len(curves)]
        stops = curves.times[::-1][curves.observed[:, ::-1].argmax(axis=1)]
        stops = stops + (self.end - stops.max())
        # The longest first run in the cohort, the longest second run, and so on.
        self.lengths = np.zeros(max(map(len, self.starts)))
        for starts, stop in zip(self.starts, stops, strict=True):
            count = len(starts)
            self.lengths[:count] = np.maximum(self.lengths[:count], np.diff([*starts, stop]))


def _run_labels(curves: Curves, starts: list[tuple[float, ...]]) -> dict[str, list[Labels]]:
    """Each subject's runs, as their files named them; else as a name such as 01_ses-2 does."""
    runs = {}
    for row, subject in enumerate(curves.subjects):
        person, *rest = re.split(rf"_(?=(?:{'|'.join(RUN_ENTITIES)})-)", subject)
        stated = {"sub": person, **dict(part.split("-", 1) for part in rest)}
        names = curves.run_labels[row] if curves.run_labels else ()
        names = names if len(names) == len(starts[row]) else ("",) * len(starts[row])
        runs[subject] = [parse_name(Path(f"{name}_bold.nii")).entities | stated for name in names]
    return runs


def _in_seconds(table: EventTable, units: str | None, t_r: float, length: float) -> EventTable:
    """SPM keeps the unit in the model and not with the events, so only their reach can tell."""
    onsets, durations = table.rows["onset"], table.rows["duration"]
    if units == "scans":
        rows = table.rows.assign(onset=onsets * t_r, duration=durations * t_r)
        return replace(table, rows=rows, source=f"{table.source}, in scans of {t_r:g} s")
    if units or table.has_unit or t_r == 1 or onsets.empty or onsets.max() * t_r > OVERRUN * length:
        return table
    share = (onsets + durations).max() / length
    if FILLED <= share <= 1.05 and not FILLED <= share * t_r <= 1.05:
        note = (
            "SPM's onsets are taken to be in seconds, in which they fill the scan. If they count "
            "scans, say --event-units scans"
        )
        return replace(table, notes=(*table.notes, note))
    raise InputError(
        f"{table.source}: SPM does not record whether onsets count seconds or scans. These events "
        f"end at {share * length:g}, in {length:g} s or {length / t_r:.0f} scans. Say which with "
        "--event-units (event_units)."
    )


def _check_spanned(table: EventTable, subject: str, runs: list[Labels], is_alike: bool) -> None:
    """Times that count on through the runs hold only if none is absent or of another length."""
    numbers = sorted({int(run["run"]) for run in runs if run.get("run", "").isdecimal()})
    if not is_alike or (np.diff(numbers) > 1).any():
        cause = f"subject {subject} has only the runs {listing(numbers)}"
        raise InputError(
            f"{table.source} spans several runs, but "
            + (cause if is_alike else "the subjects' runs begin at different times")
            + ". Give one table per run."
        )


def _place(
    tables: list[EventTable], starts: tuple[float, ...], spans: bool, clock: _Clock, notes: _Notes
) -> pd.DataFrame:
    """One subject's events on one clock. A single table `spans` the runs, or else is repeated."""
    source, lengths = listing(dict.fromkeys(table.source for table in tables)), clock.lengths
    if spans:
        starts, lengths = (0.0,), np.array([clock.end])
        source += ", across the joined runs"
    elif len(tables) < len(starts):
        tables = tables * len(starts)
        source += ", repeated for each run"
    parts = []
    for run, (table, start) in enumerate(zip(tables, starts, strict=True)):
        for note in (*table.notes, *_check_timing(table, lengths[run], lengths.max())):
            notes.setdefault(note, {})[table.source] = None
        onsets = table.rows["onset"].to_numpy(float) + start
        durations = table.rows["duration"].to_numpy(float)
        # No event reaches into a neighbouring run, which was scanned at another time.
        first = start if run else -np.inf
        last = starts[run + 1] if run + 1 < len(starts) else np.inf
        kept = (onsets < min(last, clock.end)) & ((onsets >= first) | (onsets + durations > first))
        cut = np.maximum(first - onsets, 0) + np.maximum(onsets + durations - last, 0)
        columns = {name: cells.to_numpy() for name, cells in table.rows.items()}
        columns |= {"onset": np.maximum(onsets, first), "duration": durations - cut}
        parts.append({name: cells[kept] for name, cells in columns.items() if name not in OWNERS})
    joined = {
        name: np.concatenate(
            [part.get(name, np.full(len(part["onset"]), np.nan)) for part in parts]
        )
        for name in dict.fromkeys([*COLUMNS, *(name for part in parts for name in part)])
    }
    order = np.argsort(joined["onset"], kind="stable")
    frame = pd.DataFrame({name: cells[order] for name, cells in joined.items()})
    frame.attrs = {"source": source}
    return frame


def _spans_the_runs(
    table: EventTable, subject: str, starts: tuple[float, ...], lengths: np.ndarray
) -> bool:
    """Whether one table for several runs counts on through them, or else describes each."""
    lengths, last = lengths[: len(starts)], table.rows["onset"].max()
    if last >= (lengths[0] if table.is_joined else max(starts[-1], OVERRUN * lengths.max())):
        return True
    is_even = lengths.max() <= OVERRUN * lengths.min()
    if table.rows.empty or (last < lengths[0] and is_even and not table.is_joined):
        return False
    raise InputError(
        f"Subject {subject} has {len(starts)} runs and one table of events ({table.source}), whose "
        f"last onset is {last:g} s; runs last {listing(f'{n:g}' for n in lengths)} s. It could "
        "describe each run, one run, or the joined runs. Give one table per run."
    )


def _check_timing(table: EventTable, length: float, longest: float) -> list[str]:
    """Refuse times that cannot be this run's in seconds, and note those that are doubtful."""
    onsets, durations = table.rows["onset"].to_numpy(float), table.rows["duration"].to_numpy(float)
    check_event_count(len(onsets), table.source)
    if not len(onsets):
        return ["There are no events for a run"]
    last = onsets.max()
    if last > OVERRUN * longest or onsets.min() >= longest:
        cause = (
            "The onsets seem to be in milliseconds: give them in seconds"
            if 20 * longest < last < 1000 * OVERRUN * longest
            else "Onsets are seconds from the run's first volume. Check them, the repetition "
            "time, and whether the scans were cropped"
        )
        raise InputError(
            f"{table.source}: an onset of {last:.10g} is beyond the end of the scan, at "
            f"{length:g} s. {cause}."
        )
    gaps = np.diff(np.unique(onsets))
    overlapping = len(gaps) > 2 and np.median(durations) >= max(100, 20 * np.median(gaps))
    if overlapping or durations.max() > 2 * longest:
        raise InputError(
            f"{table.source}: durations reach {durations.max():g}, in a scan of {length:g} s. "
            "If they are in milliseconds, give them in seconds."
        )
    if last >= length:
        return [f"Events that begin beyond the end of the scan, at {length:g} s, are left out"]
    if len(onsets) > 3 and (onsets + durations).max() < length / 10:
        return ["All events end in the first tenth of the scan: check that they are in seconds"]
    return []
