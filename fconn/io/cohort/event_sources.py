"""Which tables of events belong to which subject."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from fconn.errors import InputError, MissingFileError, listing, warn
from fconn.io.cohort import event_tables, event_timings
from fconn.io.cohort.event_runs import REPEATS, RUN, Labels, fits, in_order, labels_of
from fconn.io.cohort.event_tables import EventTable
from fconn.io.formats.text import read_text
from fconn.io.sources.discovery import expand_glob
from fconn.io.sources.subjects import match_ids
from fconn.io.sources.templates import FIELD, fill, find, natural

_ENDINGS = ("", ".txt", ".tsv", ".csv", ".1d", ".ev", ".dat")
_HCP_OTHERS = re.compile(r"Sync\.txt|(.*_)?Stats\.(csv|txt)")  # in its EVs folders
_SUBJECT = re.compile(r"(?<![a-z\d])sub-([a-z\d]+)", re.IGNORECASE)


class EventSources:
    """Sorts whatever the user gave into tables, reading each file once."""

    def __init__(self, runs: Mapping[str, Sequence[Labels]], condition_column: str | None) -> None:
        """`runs` has each subject's. A "subject" may be one of a person's scans, as 01_ses-2 is."""
        self.subjects, self.n_runs = list(runs), list(map(len, runs.values()))
        self.people = {subject: own[0].get("sub", subject) for subject, own in runs.items()}
        kinds = ({**run, "sub": ""} for own in runs.values() for run in own)
        self._wanted = list({tuple(kind.items()): kind for kind in kinds}.values())
        self._column = condition_column
        self._is_timing = cache(event_timings.is_timing_file)
        self._read = cache(self._read_files)
        self._passed_over: dict[Path, None] = {}

    def tables(self, source: Any) -> list[list[EventTable]]:
        """Each subject's tables, in the order of their runs."""
        tables = self._tables(source)
        if self._passed_over:
            warn(f"These files hold no events, and are passed over: {listing(self._passed_over)}.")
        return tables

    def _tables(self, source: Any) -> list[list[EventTable]]:
        if "{subject}" in _templates(source):
            return [self._runs(source, subject) for subject in self.subjects]
        if _is_path(source) and not FIELD.search(str(source)):
            files = self._files(source)
            if named := self._by_name(files):
                return self._matched(named)
            is_cohort = len(set(self.people.values())) > 1
            if is_cohort and "sub-*" in str(source):
                raise InputError(
                    f"The events found ({listing(files, 3)}) are not those of subjects "
                    f"{listing(self.subjects, 3)}."
                )
            tables = self._from_files(files, "")
            if is_cohort and not _is_file(source) and _SUBJECT.search(files[0].name):
                warn(f"The events found are one subject's, and are used for all: {files[0]}.")
            return self._shared(tables)
        if isinstance(source, pd.Series):
            source = source.tolist() if source.index.dtype.kind == "i" else source.to_dict()
        if isinstance(source, Mapping) and self._is_by_subject(source):
            return self._matched(source)
        if isinstance(source, list | tuple):
            if named := self._by_name(source):
                return self._matched(named)
            if not self._are_conditions(source):
                return self._listed(source)
        return self._shared(self._runs(source, split=False))

    def _shared(self, tables: list[EventTable]) -> list[list[EventTable]]:
        """One design for all, unless it has a column of subjects."""
        if all("subject" in table.rows for table in tables):
            by_subject: dict[str, list[EventTable]] = {}
            for table in tables:
                for name, rows in table.rows.groupby("subject", sort=False):
                    by_subject.setdefault(str(name), []).append(replace(table, rows=rows))
            return self._matched(by_subject, f"{tables[0].source}, by its subject column")
        return [[run for table in tables for run in _split(table)]] * len(self.subjects)

    def _listed(self, entries: Sequence[Any]) -> list[list[EventTable]]:
        named = [labels_of(Path(entry)) for entry in entries if _is_path(entry)]
        kinds = {tuple(labels.items()) for labels in named}
        are_runs = len(kinds) == len(entries) and not _SUBJECT.search(_templates(entries))
        if len(entries) == len(self.subjects) and not (are_runs and any(self._wanted[0].values())):
            return [self._runs(e, s) for e, s in zip(entries, self.subjects, strict=True)]
        if len(entries) > 1 and (are_runs or {len(entries)} == set(self.n_runs)):
            return [self._runs(entries)] * len(self.subjects)
        raise InputError(
            f"There are {len(entries)} tables of events for {len(self.subjects)} subjects. "
            "Give one table for all, or one entry per subject."
        )

    def _positions(self, names: Sequence[Any]) -> dict[str, int]:
        """Where each subject is among the names; or else the person whose scan it is."""
        names = list(map(str, names))
        places = {name.removeprefix("sub-"): position for position, name in enumerate(names)}
        own = {s: places[s] for s, person in self.people.items() if s != person and s in places}
        rest = {s: person for s, person in self.people.items() if s not in own}
        found = match_ids(dict.fromkeys(rest.values()), names, "The events")
        return own | {s: found[person] for s, person in rest.items() if person in found}

    def _matched(
        self, entries: Mapping[Any, Any], source: str = "The events"
    ) -> list[list[EventTable]]:
        found, values = self._positions(list(entries)), list(entries.values())
        if lacking := [subject for subject in self.subjects if subject not in found]:
            raise InputError(
                f"{source}: there are no events for subjects {listing(lacking)}, "
                f"only for {listing(entries, 3)}."
            )
        return [self._runs(values[found[subject]], subject) for subject in self.subjects]

    def _by_name(self, entries: Sequence[Any]) -> dict[str, list[EventTable]]:
        """Files by the subject that their paths name, if those are this cohort's."""
        by_subject: dict[str, list[Path]] = {}
        for entry in entries:
            if not (_is_path(entry) and (names := _SUBJECT.findall(str(entry)))):
                return {}
            by_subject.setdefault(names[-1], []).extend(self._files(entry))
        unnamed = self.subjects == list(map(str, range(len(self.subjects))))
        if unnamed or len(by_subject) < 2:
            return {}
        names = list(by_subject)
        found = dict.fromkeys(names[i] for i in self._positions(names).values())
        return {name: self._from_files(by_subject[name], name) for name in found}

    def _are_conditions(self, entries: Sequence[Any]) -> bool:
        """Whether these are timing files of different conditions, for one subject and run."""
        if not entries or not all(_is_file(e) and self._is_timing(Path(e)) for e in entries):
            return False
        files = list(map(Path, entries))
        whose = {tuple(_SUBJECT.findall(str(file))[-1:]) for file in files}
        is_one_run = len(whose) == len(_by_run(files)) == 1
        return is_one_run and len(set(map(_condition, files))) == len(files)

    def _is_by_subject(self, entries: Mapping[Any, Any]) -> bool:
        if "onset" in entries:
            return False
        if not all(_is_path(value) for value in entries.values()):
            return True
        if FIELD.search(_templates(entries)):
            return len(self._positions(list(entries))) > 0
        if not all(_is_file(value) and self._is_timing(Path(value)) for value in entries.values()):
            return True
        if len(self._positions(list(entries))) < len(self.subjects):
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
            runs = self._of_wanted_runs(self._found(entry, subject))
            tables = [t for labels, files in runs for t in self._of_run(files, subject, labels)]
        elif isinstance(entry, EventTable):
            tables = [entry]
        elif isinstance(entry, pd.DataFrame) or (isinstance(entry, Mapping) and "onset" in entry):
            source = f"The events table{whose}"
            tables = [event_tables.from_frame(pd.DataFrame(entry), source, self._column)]
        elif isinstance(entry, Mapping) and entry and all(map(_is_path, entry.values())):
            tables = self._from_conditions(entry, subject)
        elif isinstance(entry, list | tuple) and entry:
            entry = [self._filled(item, subject) if _is_path(item) else item for item in entry]
            if self._are_conditions(entry):
                tables = self._from_files(list(map(Path, entry)), subject)
            else:
                tables = [table for item in entry for table in self._runs(item, subject)]
        elif entry is None or isinstance(entry, list | tuple):
            raise InputError(f"No events were found for a run{whose}: name them with --events.")
        else:
            raise InputError(
                f"The events{whose} must be a data frame, a path, a mapping of condition to "
                f"timing file, or a list of these; got {type(entry).__name__}."
            )
        return [run for table in tables for run in _split(table)] if split else tables

    def _from_files(self, files: list[Path], subject: str) -> list[EventTable]:
        runs = self._of_wanted_runs(_by_run(files))
        return [table for labels, own in runs for table in self._of_run(own, subject, labels)]

    def _of_wanted_runs(self, runs: list[tuple[Labels, list[Path]]]) -> list[Any]:
        """Other tasks' and runs' files are not read, unless there are no others to speak of."""
        return [run for run in runs if any(fits(run[0], own) for own in self._wanted)] or runs

    def _of_run(self, files: list[Path], subject: str, labels: Labels) -> list[EventTable]:
        if len(files) == 1 and not self._is_timing(files[0]):
            return _labelled(self._read(("", files[0])), labels)
        if not self._are_conditions(files):
            raise InputError(
                f"The events {listing(files, 4)} are neither one table per run nor one timing "
                "file per condition. Name the files more narrowly; {subject}, {session} and {run} "
                "in a path stand for each subject, session and run."
            )
        person = self.people.get(subject, subject)
        return _labelled(self._read(*((_condition(f, person), f) for f in files)), labels)

    def _read_files(self, *files: tuple[str, Path]) -> list[EventTable]:
        """Timing files, each with its condition; or one file of all conditions, with none."""
        condition, path = files[0]
        if condition:
            return event_timings.from_timing_files(dict(files))
        if path.suffix.lower() == ".mat":
            return [event_timings.from_spm(path)]
        return [event_tables.from_bids(path, self._column)]

    def _from_conditions(self, paths: Mapping[Any, Any], subject: str) -> list[EventTable]:
        found, tables = [self._found(path, subject) for path in paths.values()], []
        labels = [[own for own, _ in runs] for runs in found]
        is_one_each = all(len(files) == 1 for runs in found for _, files in runs)
        if not is_one_each or any(own != labels[0] for own in labels):
            raise InputError(
                f"Each condition needs one file per run; got {listing(paths.values())}."
            )
        for run, own in enumerate(labels[0]):
            files = (runs[run][1][0] for runs in found)
            tables += _labelled(self._read(*zip(map(str, paths), files, strict=True)), own)
        return tables

    def _filled(self, template: Any, subject: str) -> str:
        return fill(template, {}, subject, self.people.get(subject, subject))

    def _found(self, template: Any, subject: str) -> list[tuple[Labels, list[Path]]]:
        """The labels and files of each run that the template finds."""
        if not FIELD.search(path := self._filled(template, subject)):
            return _by_run(self._files(path))
        stated = {
            file: {key: _bare(key, label) for key, label in labels.items()}
            for labels, item in find(path)
            for file in self._files(item)
        }
        if not stated:
            raise MissingFileError(f"{path}: no file of events is there.")
        return _by_run(sorted(stated, key=natural), stated)

    def _files(self, path: Any) -> list[Path]:
        """A file, a folder's tables, or a glob's matches."""
        if Path(path).is_dir():
            files = self._in_folder(Path(path))
        elif os.path.lexists(path) or not re.search(r"[*?[]", str(path)):
            return [Path(path)]
        elif all(map(Path.is_dir, files := expand_glob(path))):
            files = [file for folder in files for file in self._in_folder(folder)]
        if not (files := [file for file in files if not _HCP_OTHERS.fullmatch(file.name)]):
            raise MissingFileError(f"{path}: no file of events is there.")
        return sorted(files, key=natural)

    def _in_folder(self, folder: Path) -> list[Path]:
        files = [f for f in folder.iterdir() if f.name[0] != "." and not f.is_dir()]
        if tables := [file for file in files if file.name.endswith("events.tsv")]:
            return tables
        texts = [f for f in files if f.suffix.lower() in _ENDINGS]
        texts = [file for file in texts if not _HCP_OTHERS.fullmatch(file.name)]
        useful = list(filter(_may_hold_events, texts)) or [f for f in files if f.suffix == ".mat"]
        self._passed_over |= dict.fromkeys(sorted(set(texts) - set(useful)))
        return useful


def _may_hold_events(path: Path) -> bool:
    """Not notes, nor the one number that some labs keep beside FSL's timing files."""
    text = read_text(path).strip()
    if re.fullmatch(r"[\d.]+", text):
        return path.suffix.lower() == ".1d"
    return not text or bool(re.search(r'(?im)onset|^[ \t"]*(\*|[-+.]?\d[\d.]*([\s,;:*"]|$))', text))


def _labelled(tables: list[EventTable], labels: Labels) -> list[EventTable]:
    return [
        replace(table, labels=labels, of_one_run=table.of_one_run or "run" in labels)
        for table in tables
    ]


def _split(table: EventTable) -> list[EventTable]:
    """One table per run, if columns tell apart sessions or runs that its name does not give."""
    keys = [key for key in ("session", "run") if key in table.rows and key[:3] not in table.labels]
    if not keys or table.rows.empty:
        return [table]
    parts = []
    for values, rows in table.rows.groupby(keys):
        named = zip((key[:3] for key in keys), map(str, values), strict=True)
        labels = {key: _bare(key, value) for key, value in named if value not in ("", "n/a")}
        parts += _labelled([replace(table, rows=rows)], table.labels | labels)
    return sorted(parts, key=lambda part: in_order(part.labels))


def _by_run(
    files: Sequence[Path], stated: Mapping[Path, Labels] | None = None
) -> list[tuple[Labels, list[Path]]]:
    """Grouped by the labels in their paths, and those that a template has `stated`."""
    root = Path(os.path.commonpath([file.absolute().parent for file in files]))
    runs: dict[tuple[str, ...], tuple[Labels, list[Path]]] = {}
    for file in files:
        labels = labels_of(file.absolute(), root) | (stated or {}).get(file, {})
        runs.setdefault(tuple(in_order(labels)), (labels, []))[1].append(file)
    return [runs[key] for key in sorted(runs)]


def named_outright(source: Any) -> set[str]:
    """The entities that the user has spelled out. Only one file can overrule the scans' runs."""
    if not _is_path(source):
        return set()
    typed = {key for key, label in labels_of(Path(source)).items() if label.isalnum()}
    return typed if _is_file(source) else typed - set(REPEATS)


def _is_path(entry: Any) -> bool:
    return isinstance(entry, str | os.PathLike)


def _is_file(entry: Any) -> bool:
    return _is_path(entry) and Path(entry).is_file()


def _templates(source: Any) -> str:
    """The paths of a source that is one design for all, as text in which to find placeholders."""
    items = source.values() if isinstance(source, Mapping) else source
    items = items if isinstance(source, Mapping | list | tuple) else [source]
    return " ".join(map(str, items)) if all(map(_is_path, items)) else ""


def _bare(key: str, label: str) -> str:
    """ses-1, session 1 and run2 are the labels 1, 1 and 2."""
    return re.sub(rf"(?i)^{key}(sion)?([-_ ]|(?=\d))", "", label)


def _condition(path: Path, subject: str = "") -> str:
    """The file's stem, less the parts that say whose it is and of which run."""
    stem = RUN.sub("", _SUBJECT.sub("", path.stem))
    if subject:
        stem = re.sub(rf"^(sub|s)?{re.escape(subject)}(?=[-_.])", "", stem)
    return re.sub("__+", "_", stem).strip("_-. ") or "event"
