"""Which table of events belongs to which subject and run."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from fconn.errors import InputError, MissingFileError, listing
from fconn.io.cohort import event_tables
from fconn.io.cohort.event_tables import EventTable
from fconn.io.formats.text import read_text
from fconn.io.sources.subjects import match_ids

_TIMING_ENDINGS = ("", ".txt", ".tsv", ".csv", ".1d", ".ev", ".dat")
_SUBJECT = re.compile(r"(?<![a-z\d])sub-([a-z\d]+)", re.IGNORECASE)
_RUN = re.compile(r"(?<![a-z\d])(ses-|run[-_]?(?=\d))([a-z\d]+)", re.IGNORECASE)


class EventSources:
    """Sorts whatever the user gave into tables, reading each file once."""

    def __init__(self, subjects: Sequence[str], n_runs: Sequence[int]) -> None:
        self.subjects, self.n_runs = list(subjects), list(n_runs)
        self._bids = cache(event_tables.from_bids)
        self._is_fsl = cache(event_tables.is_three_columns)

    def tables(self, source: Any) -> list[list[EventTable]]:
        """Each subject's tables, in the order of their runs."""
        if "{subject}" in _templates(source):
            return [self._runs(source, subject) for subject in self.subjects]
        if _is_path(source) and "{run}" not in str(source):
            each_their_own, source = "sub-*" in str(source), _files(source)
            if each_their_own and len(self.subjects) > 1 and not self._by_name(source):
                raise InputError(
                    f"The events found ({listing(source, 3)}) are not those of subjects "
                    f"{listing(self.subjects, 3)}."
                )
            source = source[0] if len(source) == 1 else self._by_name(source) or tuple(source)
            if isinstance(source, tuple) and not self._are_conditions(source):
                return [self._from_files(list(source), "")] * len(self.subjects)
        if isinstance(source, pd.Series):
            source = source.tolist() if source.index.dtype.kind == "i" else source.to_dict()
        if isinstance(source, Mapping) and self._is_by_subject(source):
            return self._matched(source)
        if isinstance(source, list | tuple):
            if named := self._by_name(source):
                return self._matched(named)
            if not self._are_conditions(source):
                return self._listed(source)
        tables = self._runs(source, split=False)
        if len(tables) == 1 and "subject" in tables[0].rows:
            parts = tables[0].rows.groupby("subject", sort=False)
            by_subject = {name: replace(tables[0], rows=rows) for name, rows in parts}
            return self._matched(by_subject, f"{tables[0].source}, by its subject column")
        return [[run for table in tables for run in _split(table)]] * len(self.subjects)

    def _listed(self, entries: Sequence[Any]) -> list[list[EventTable]]:
        if len(entries) == len(self.subjects):
            return [self._runs(e, s) for e, s in zip(entries, self.subjects, strict=True)]
        if len(entries) > 1 and {len(entries)} == set(self.n_runs):
            return [self._runs(entries)] * len(self.subjects)
        raise InputError(
            f"There are {len(entries)} tables of events for {len(self.subjects)} subjects. "
            "Give one table for all, or one entry per subject."
        )

    def _matched(
        self, entries: Mapping[Any, Any], source: str = "The events"
    ) -> list[list[EventTable]]:
        names, values = list(map(str, entries)), list(entries.values())
        found = match_ids(self.subjects, names, "The events")
        if lacking := [subject for subject in self.subjects if subject not in found]:
            raise InputError(
                f"{source}: there are no events for subjects {listing(lacking)}, "
                f"only for {listing(names, 3)}."
            )
        return [self._runs(values[found[subject]], subject) for subject in self.subjects]

    def _by_name(self, entries: Sequence[Any]) -> dict[str, list[EventTable]]:
        """Files by the subject that their paths name, if those are this cohort's."""
        by_subject: dict[str, list[Path]] = {}
        for entry in entries:
            if not (_is_path(entry) and (names := _SUBJECT.findall(str(entry)))):
                return {}
            by_subject.setdefault(names[-1], []).extend(_files(entry))
        unnamed = self.subjects == list(map(str, range(len(self.subjects))))
        if unnamed or len(by_subject) < 2:
            return {}
        names = list(by_subject)
        found = [names[i] for i in match_ids(self.subjects, names, "The events").values()]
        return {name: self._from_files(by_subject[name], name) for name in found}

    def _are_conditions(self, entries: Sequence[Any]) -> bool:
        """Whether these are FSL files of different conditions, for one subject and run."""
        if not entries or not all(_is_file(e) and self._is_fsl(Path(e)) for e in entries):
            return False
        whose = {(*_SUBJECT.findall(str(entry))[-1:], *_run_of(entry)) for entry in entries}
        return len(whose) == 1 and len({_condition(Path(e)) for e in entries}) == len(entries)

    def _is_by_subject(self, entries: Mapping[Any, Any]) -> bool:
        if "onset" in entries:
            return False
        if not all(_is_path(value) for value in entries.values()):
            return True
        if "{run}" in _templates(entries):
            return len(match_ids(self.subjects, list(map(str, entries)), "The events")) > 0
        if not all(_is_file(value) and self._is_fsl(Path(value)) for value in entries.values()):
            return True
        if len(match_ids(self.subjects, list(map(str, entries)), "The events")) < len(
            self.subjects
        ):
            return False
        if len({_condition(Path(value)) for value in entries.values()}) > 1:
            raise InputError(
                f"The keys of the events ({listing(entries, 3)}) could be subjects or conditions. "
                "Give each subject a mapping of condition to file."
            )
        return True

    def _runs(self, entry: Any, subject: str = "", split: bool = True) -> list[EventTable]:
        """The tables in one subject's entry."""
        whose = f" of subject {subject}" if subject else ""
        if _is_path(entry):
            runs = _matching_runs(str(entry), subject)
            tables = [table for files in runs for table in self._from_files(files, subject)]
        elif isinstance(entry, EventTable):
            tables = [entry]
        elif isinstance(entry, pd.DataFrame) or (isinstance(entry, Mapping) and "onset" in entry):
            tables = [event_tables.from_frame(pd.DataFrame(entry), f"The events table{whose}")]
        elif isinstance(entry, Mapping) and entry and all(map(_is_path, entry.values())):
            tables = _from_conditions(entry, subject)
        elif isinstance(entry, list | tuple) and entry:
            entry = [_filled(item, subject) if _is_path(item) else item for item in entry]
            if self._are_conditions(entry):
                tables = self._from_files(list(map(Path, entry)), subject)
            else:
                tables = [table for item in entry for table in self._runs(item, subject)]
        elif entry is None or isinstance(entry, list | tuple):
            raise InputError(f"No events were found for a run{whose}: name them with --events.")
        else:
            raise InputError(
                f"The events{whose} must be a data frame, a path, a mapping of condition to "
                f"three-column file, or a list of these; got {type(entry).__name__}."
            )
        return [run for table in tables for run in _split(table)] if split else tables

    def _from_files(self, files: list[Path], subject: str) -> list[EventTable]:
        if len(runs := _by_run(files)) > 1:
            return [table for run in runs for table in self._from_files(run, subject)]
        if len(files) == 1 and not self._is_fsl(files[0]):
            return [self._bids(files[0])]
        if not self._are_conditions(files):
            raise InputError(
                f"The events {listing(files, 4)} are neither one table per run nor one "
                "three-column file per condition. Name the files more narrowly; {subject} and "
                "{run} in a path stand for each subject and run."
            )
        return [event_tables.from_three_columns({_condition(f, subject): f for f in files})]


def _from_conditions(paths: Mapping[Any, Any], subject: str) -> list[EventTable]:
    runs = {str(name): _matching_runs(str(path), subject) for name, path in paths.items()}
    if len(set(map(len, runs.values()))) > 1 or any(len(f) > 1 for r in runs.values() for f in r):
        raise InputError(f"Each condition needs one file per run; got {listing(paths.values())}.")
    return [
        event_tables.from_three_columns({name: f[0] for name, f in zip(runs, files, strict=True)})
        for files in zip(*runs.values(), strict=True)
    ]


def _split(table: EventTable) -> list[EventTable]:
    """One table per run, if columns tell sessions or runs apart."""
    keys = [key for key in ("session", "run") if key in table.rows]
    if not keys or table.rows.empty:
        return [table]
    parts = sorted(table.rows.groupby(keys), key=lambda part: _natural(" ".join(part[0])))
    of_one_run = table.of_one_run or "run" in keys
    return [replace(table, rows=rows, of_one_run=of_one_run) for _, rows in parts]


def _is_path(entry: Any) -> bool:
    return isinstance(entry, str | os.PathLike)


def _is_file(entry: Any) -> bool:
    return _is_path(entry) and Path(entry).is_file()


def _templates(source: Any) -> str:
    """The paths of a source that is one design for all, as text in which to find placeholders."""
    items = source.values() if isinstance(source, Mapping) else source
    items = items if isinstance(source, Mapping | list | tuple) else [source]
    return " ".join(map(str, items)) if all(map(_is_path, items)) else ""


def _filled(path: Any, subject: str) -> str:
    return str(path).replace("{subject}", subject)


def _files(path: Any) -> list[Path]:
    """A file, a folder's tables, or a glob's matches."""
    if Path(path).is_dir():
        files = [f for f in Path(path).iterdir() if f.suffix.lower() in _TIMING_ENDINGS]
        files = [f for f in files if not f.is_dir() and not f.name.startswith(".")]
        tables = [f for f in files if f.name.endswith("events.tsv")]
        # HCP keeps a single number, Sync.txt, among its timing files.
        files = tables or [
            f for f in files if len(read_text(f).split()) != 1 or "," in read_text(f)
        ]
    elif os.path.lexists(path) or not re.search(r"[*?[]", str(path)):
        return [Path(path)]
    else:
        files = _matches(str(path))
    if not files:
        raise MissingFileError(f"{path}: no file of events is there.")
    return sorted(files, key=_natural)


def _matches(pattern: str) -> list[Path]:
    literal_brackets = pattern.replace("[", "[[]")
    found = glob.glob(literal_brackets, recursive=True) or glob.glob(pattern, recursive=True)
    return list(map(Path, found))


def _matching_runs(template: str, subject: str) -> list[list[Path]]:
    """The files of each run that the template finds."""
    path = _filled(template, subject)
    if "{run}" not in path:
        return [_files(path)]
    path = Path(path).as_posix()
    pattern = re.escape(path).replace(r"\*", ".*").replace(r"\?", ".")
    pattern = pattern.replace(r"\{run\}", r"([^/_.]+)")
    runs: dict[str, list[Path]] = {}
    for file in sorted(_matches(path.replace("{run}", "*"))):
        if match := re.fullmatch(pattern, file.as_posix()):
            runs.setdefault(match[1], []).extend(_files(file))
    if not runs:
        raise MissingFileError(f"{path}: no file of events is there.")
    return [runs[run] for run in sorted(runs, key=_natural)]


def _run_of(path: Any) -> tuple[str, ...]:
    labels = {key[:3].lower(): label for key, label in _RUN.findall(str(path))}
    return labels.get("ses", ""), labels.get("run", "")


def _by_run(files: Sequence[Path]) -> list[list[Path]]:
    runs: dict[tuple[str, ...], list[Path]] = {}
    for file in files:
        runs.setdefault(_run_of(file), []).append(file)
    return [runs[run] for run in sorted(runs, key=_natural)]


def _condition(path: Path, subject: str = "") -> str:
    """The file's stem, less the parts that say whose it is and of which run."""
    stem = _RUN.sub("", _SUBJECT.sub("", path.stem))
    if subject:
        stem = re.sub(rf"^(sub|s)?{re.escape(subject)}(?=[-_.])", "", stem)
    return re.sub("__+", "_", stem).strip("_-. ") or "event"


def _natural(name: object) -> str:
    """A key that puts run 2 before run 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(name))
