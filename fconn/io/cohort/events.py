"""Each subject's events, on the clock of their curves."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fconn.curves import Curves
from fconn.errors import InputError, counted, listing, warn
from fconn.io.cohort.event_sources import EventSources
from fconn.io.cohort.event_tables import EventTable
from fconn.io.formats.text import spelled_alike

Events: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Sequence[Any] | Mapping[Any, Any]

COLUMNS = ["onset", "duration", "trial_type"]
OVERRUN = 1.25  # Cropping can leave events this far past a run; further is a wrong unit or table.
_SPANNING = ", across the joined runs"
_Notes: TypeAlias = dict[str, dict[str, None]]  # each warning, and the sources that it is about


def read_events(source: Events, curves: Curves) -> list[pd.DataFrame]:
    """Read a task's events, and put them on the clock of each subject's curves.

    Parameters
    ----------
    source : path, DataFrame, list or mapping
        One design for all: a BIDS events table or its path, or FSL three-column files (a mapping
        of condition to file, a list, a glob or a folder). Or one design per subject: a path that
        holds ``{subject}`` and perhaps ``{run}``, a list in the order of ``curves.subjects``, a
        mapping by subject, or one table with a ``subject`` and perhaps a ``run`` column. A
        subject's entry may be a list with one entry per joined run. Onsets are in seconds from
        the run's first acquired volume.
    curves : Curves
        The scans, with their repetition time.

    Returns
    -------
    list of DataFrame
        One per subject, sorted by onset, with ``onset`` and ``duration`` in seconds on the clock
        of ``curves.times``, and ``trial_type`` as text. A duration of 0 is an impulse.
        ``attrs["source"]`` says what was read.
    """
    if curves.t_r is None:
        raise InputError(
            "Events are timed in seconds, and the repetition time of these scans is unknown: "
            "give t_r (--t-r)."
        )
    end = float(curves.times[-1] + curves.t_r)
    starts = [tuple(own) or (0.0,) for own in curves.run_starts or [()] * len(curves)]
    usual = _longest_runs(curves, starts, end)
    everyone = EventSources(curves.subjects, list(map(len, starts))).tables(source)
    notes: _Notes = {}
    placed: dict[tuple[object, ...], pd.DataFrame] = {}
    spanned: dict[int, tuple[float, ...]] = {}
    frames = []
    for subject, tables, own in zip(curves.subjects, everyone, starts, strict=True):
        if (key := (*map(id, tables), *own)) not in placed:
            placed[key] = _place(tables, subject, own, usual, end, notes)
            spanning = placed[key].attrs["source"].endswith(_SPANNING)
            if spanning and spanned.setdefault(id(tables[0]), own) != own:
                raise InputError(
                    f"{tables[0].source} spans several runs, but the subjects' runs begin at "
                    "different times. Give one table per run."
                )
        frames.append(placed[key].copy())
    conditions = {name: None for frame in placed.values() for name in frame["trial_type"].unique()}
    if alike := spelled_alike(conditions):
        warn(
            f"These conditions differ only in case or spelling, and count apart: {listing(alike)}."
        )
    for note, sources in notes.items():
        warn(f"{note} ({listing(sources, 3)}).")
    return frames


def _longest_runs(curves: Curves, starts: list[tuple[float, ...]], end: float) -> np.ndarray:
    """The longest first run in the cohort, the longest second run, and so on, in seconds."""
    stops = curves.times[::-1][curves.observed[:, ::-1].argmax(axis=1)]
    stops = stops + (end - stops.max())
    longest = np.zeros(max(map(len, starts)))
    for own, stop in zip(starts, stops, strict=True):
        longest[: len(own)] = np.maximum(longest[: len(own)], np.diff([*own, stop]))
    return longest


def _place(
    tables: list[EventTable],
    subject: str,
    starts: tuple[float, ...],
    usual: np.ndarray,
    end: float,
    notes: _Notes,
) -> pd.DataFrame:
    source = listing(dict.fromkeys(table.source for table in tables))
    if len(tables) == 1 < len(starts) and not tables[0].of_one_run:
        if _spans_the_runs(tables[0], subject, starts, usual):
            starts, usual, source = (0.0,), np.array([end]), source + _SPANNING
        else:
            tables, source = tables * len(starts), f"{source}, repeated for each run"
    if len(tables) != len(starts):
        raise InputError(
            f"Subject {subject} has {counted(len(starts), 'run')}, but events for "
            f"{len(tables)} ({source}). Give one table per run."
        )
    parts = []
    for run, (table, start) in enumerate(zip(tables, starts, strict=True)):
        for note in (*table.notes, *_check_timing(table, usual[run], usual.max())):
            notes.setdefault(note, {})[table.source] = None
        onsets = table.rows["onset"].to_numpy(float) + start
        durations = table.rows["duration"].to_numpy(float)
        # No event reaches into a neighbouring run, which was scanned at another time.
        first = start if run else -np.inf
        last = starts[run + 1] if run + 1 < len(starts) else np.inf
        kept = (onsets < min(last, end)) & ((onsets >= first) | (onsets + durations > first))
        cut = np.maximum(first - onsets, 0) + np.maximum(onsets + durations - last, 0)
        columns = (np.maximum(onsets, first), durations - cut, table.rows["trial_type"].to_numpy())
        parts.append([column[kept] for column in columns])
    joined = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    frame = pd.DataFrame({name: cells[order] for name, cells in zip(COLUMNS, joined, strict=True)})
    frame.attrs = {"source": source}
    return frame


def _spans_the_runs(
    table: EventTable, subject: str, starts: tuple[float, ...], usual: np.ndarray
) -> bool:
    """Whether one table for several runs counts on through them, or else describes each."""
    lengths, last = usual[: len(starts)], table.rows["onset"].max()
    if last >= max(starts[-1], OVERRUN * lengths.max()):
        return True
    if last < lengths[0] and lengths.max() <= OVERRUN * lengths.min():
        return False
    raise InputError(
        f"Subject {subject} has {len(starts)} runs and one table of events ({table.source}), whose "
        f"last onset is {last:g} s; runs last {listing(f'{n:g}' for n in lengths)} s. It could "
        "describe each run, one run, or the joined runs. Give one table per run."
    )


def _check_timing(table: EventTable, length: float, longest: float) -> list[str]:
    """Refuse times that cannot be this run's in seconds, and note those that are doubtful."""
    onsets, durations = table.rows["onset"].to_numpy(float), table.rows["duration"].to_numpy(float)
    if not len(onsets):
        return []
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
