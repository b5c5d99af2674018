"""Which run a table of events describes: by its session and run, never by its place in a list."""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

from fconn.errors import InputError, counted, listing
from fconn.io.cohort.event_tables import EventTable
from fconn.io.sources.bids import RUN_ENTITIES, parse_name
from fconn.io.sources.subjects import plain_label, same_label
from fconn.io.sources.templates import natural

Labels: TypeAlias = dict[str, str]  # BIDS entities, such as {"ses": "2", "run": "1"}
REPEATS = ("ses", "run", "dir")  # what tells a subject's joined runs apart
RUN = re.compile(r"(?<![a-z\d])(ses-|run[-_]?(?=\d))([a-z\d]+)", re.IGNORECASE)
_HCP = re.compile(r"tfMRI_(?P<task>[A-Z]+)(?P<run>\d+)?(_7T)?_(?P<dir>LR|RL|AP|PA)")


class RunFiles(NamedTuple):
    labels: Labels
    files: list[Path]


def labels_of(path: Path, root: Path | None = None) -> Labels:
    """What a file's name and nearest folders say of its run.

    Above `root`, a folder counts only if it is named for a run and nothing else: `run2`, but not
    `trial_run_2`.
    """
    labels: Labels = {}
    for folder in reversed([path, *path.parents[:3]]):
        is_below = folder == path or (root is not None and root in folder.parents)
        if is_below or RUN.fullmatch(folder.name) or folder.name.startswith("sub-"):
            labels |= {key[:3].lower(): label for key, label in RUN.findall(folder.name)}
        if hcp := _HCP.fullmatch(folder.name):
            labels |= {key: label for key, label in hcp.groupdict().items() if label}
    name = parse_name(path)
    if name.suffix == "events":  # Elsewhere `task-go` or `dir-left` may name a condition.
        labels |= {key: name.entities[key] for key in RUN_ENTITIES if key in name.entities}
    return labels


def bare_label(key: str, label: str) -> str:
    """ses-1, session 1 and run2 are the labels 1, 1 and 2."""
    return re.sub(rf"(?i)^{key}(sion)?([-_ ]|(?=\d))", "", label)


def files_by_run(
    files: Sequence[Path], stated: Mapping[Path, Labels] | None = None
) -> list[RunFiles]:
    """Grouped by the labels in their paths, and those that a template has `stated`."""
    root = Path(os.path.commonpath([file.absolute().parent for file in files]))
    runs: dict[tuple[str, ...], RunFiles] = {}
    for file in files:
        labels = labels_of(file.absolute(), root) | (stated or {}).get(file, {})
        runs.setdefault(_run_order(labels), RunFiles(labels, [])).files.append(file)
    return [runs[key] for key in sorted(runs)]


def labelled(table: EventTable, labels: Labels) -> EventTable:
    of_one_run = table.of_one_run or "run" in labels
    return replace(table, labels=table.labels | labels, of_one_run=of_one_run)


def split_into_runs(tables: list[EventTable]) -> list[EventTable]:
    """One table per run, where columns tell apart sessions or runs that no name gives."""
    runs = []
    for table in tables:
        parts = [run for session in _split(table, "session") for run in _split(session, "run")]
        runs += sorted(parts, key=lambda part: _run_order(part.labels))
    return runs


def _split(table: EventTable, column: str) -> list[EventTable]:
    key = column[:3]
    parts = {} if key in table.labels else table.parts_by(column)
    return [labelled(part, {key: bare_label(key, name)}) for name, part in parts.items()] or [table]


def fits(labels: Labels, run: Labels, ignored: Collection[str] = ()) -> bool:
    shared = (key for key in labels if key in run and key not in ignored)
    return all(same_label(labels[key], run[key]) for key in shared)


def _run_order(labels: Labels) -> tuple[str, ...]:
    return tuple(natural(labels.get(key, "")) for key in dict.fromkeys((*REPEATS, *RUN_ENTITIES)))


def pair_with_runs(
    tables: list[EventTable], runs: Sequence[Labels], subject: str, meant: Collection[str]
) -> tuple[list[EventTable], list[str]]:
    """A table for each of a subject's runs, or a single one for them all; and any doubts.

    The user has named the files' `meant` entities outright, so those need not be the scans'.
    """
    labels, notes = _numbered(tables, runs, subject)
    is_single = len(tables) == 1 and not tables[0].of_one_run
    if is_single or len(tables) == len(runs):
        pairs = list(zip(labels * len(runs) if is_single else labels, runs, strict=True))
        theirs, ours = _differences(labels), _differences(runs)
        # The order decides only if one side has nothing else, or both sides count alike.
        if all(fits(*two, meant) for two in pairs) and (theirs == ours or not (theirs and ours)):
            if not all(fits(*two) for two in pairs):
                notes.append("The events' names give another run or task than the scans' names")
            return tables, notes
    chosen = []
    for run in runs:
        shared = {
            n: len(given.keys() & run) for n, given in enumerate(labels) if fits(given, run, meant)
        }
        if not shared:
            raise InputError(
                f"Subject {subject} has events for {listing(map(_name, labels))}, but none for "
                f"{_name(run)} ({_sources(tables)}). Add them, or leave that run out."
            )
        chosen.append([n for n, count in shared.items() if count == max(shared.values())])
    used = [n for best in chosen for n in best]
    if len(used) > len(runs) or any(tables[n].of_one_run and used.count(n) > 1 for n in used):
        raise InputError(
            f"Subject {subject} has {counted(len(runs), 'run')}, but events for {len(tables)} "
            f"({_sources(tables)}). Give one table per run, named by its session and run as the "
            f"scans are{f' ({listing(map(_name, runs))})' if any(runs) else ''}."
        )
    return [tables[n] for n in used], notes


def _numbered(
    tables: list[EventTable], runs: Sequence[Labels], subject: str
) -> tuple[list[Labels], list[str]]:
    """The tables' labels, with AFNI's row k as run k wherever the scans number their runs."""
    labels = [table.labels for table in tables]
    if not any(table.row for table in tables):
        return labels, []
    names = {tuple(run.get(key) for key in ("run", *labels[0])) for run in runs}
    if len(names) < len(runs) or not all(run.get("run", "").isdigit() for run in runs):
        note = f"AFNI's rows are taken to be the runs {listing(map(_name, runs))}, in that order"
        return labels, [note] if _differences(runs) else []
    if len(tables) > len(runs) and "ses" in runs[0] and "ses" not in labels[0]:
        raise InputError(
            f"{_sources(tables)}: its {len(tables)} rows could be the runs of one session of "
            f"subject {subject}, or of several. Give each session files with its ses- in the path."
        )
    return [table.labels | {"run": str(table.row)} for table in tables], []


def _differences(items: Sequence[Labels]) -> list[list[str]]:
    """For each entity in which the items differ, its values."""
    columns = ([plain_label(item.get(key, "")) for item in items] for key in RUN_ENTITIES)
    return [column for column in columns if len(set(column)) > 1]


def _name(labels: Labels) -> str:
    return "_".join(f"{key}-{labels[key]}" for key in RUN_ENTITIES if key in labels) or "a run"


def _sources(tables: Iterable[EventTable]) -> str:
    return listing(dict.fromkeys(table.source for table in tables), 4)
