"""Which tables of events belong to which subject."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from fconn.errors import InputError, MissingFileError, listing, warn
from fconn.inference.designs.rows import subject_rows
from fconn.io.cohort import event_tables, event_timings
from fconn.io.cohort.event_runs import (
    REPEATS,
    RUN,
    Labels,
    RunFiles,
    bare_label,
    files_by_run,
    fits,
    labelled,
    labels_of,
    split_into_runs,
)
from fconn.io.cohort.event_tables import EventTable
from fconn.io.formats.text import read_text
from fconn.io.sources.discovery import expand_glob
from fconn.io.sources.subjects import match_ids, plain_label
from fconn.io.sources.templates import FIELD, fill, find, natural

_ENDINGS = ("", ".txt", ".tsv", ".csv", ".1d", ".ev", ".dat")
_HCP_OTHERS = re.compile(r"Sync\.txt|(.*_)?Stats\.(csv|txt)")  # in its EVs folders
_SUBJECT = re.compile(r"(?<![a-z\d])sub-([a-z\d]+)", re.IGNORECASE)


class EventSources:
    """Sorts whatever the user gave into tables, reading each file once."""

    def __init__(self, runs: Mapping[str, Sequence[Labels]], condition_column: str | None) -> None:
        """`runs` has each subject's. A "subject" may be one of a person's scans, as 01_ses-2 is."""
        self.subjects, self.n_runs = list(runs), list(map(len, runs.values()))
        self.people = {subject: labels[0]["sub"] for subject, labels in runs.items()}
        self._are_unnamed = self.subjects == list(map(str, range(len(runs))))
        kinds = ({**run, "sub": ""} for labels in runs.values() for run in labels)
        self._wanted = list({tuple(kind.items()): kind for kind in kinds}.values())
        self._column = condition_column
        self._is_timing = cache(event_timings.is_timing_file)
        self._read_table = cache(lambda path: _read_table(path, condition_column))
        self._read_timings = cache(lambda *pairs: event_timings.from_timing_files(dict(pairs)))
        self._passed_over: dict[Path, None] = {}

    def tables(self, source: Any) -> list[list[EventTable]]:
        """Each subject's tables, in the order of their runs."""
        everyone = self._by_subject(source)
        if self._passed_over:
            warn(f"These files hold no events, and are passed over: {listing(self._passed_over)}.")
        if not self._are_unnamed:
            self._warn_of_others_rows(everyone)
        return everyone

    def _by_subject(self, source: Any) -> list[list[EventTable]]:
        if "{subject}" in _templates(source):
            return [self._runs(source, subject) for subject in self.subjects]
        if _is_path(source) and not FIELD.search(str(source)):
            return self._from_path(source)
        if isinstance(source, pd.Series):
            if source.index.dtype.kind == "i" and len(source) == len(self.subjects):
                source = source.iloc[subject_rows("events", source.index, tuple(self.subjects))]
            source = source.tolist() if source.index.dtype.kind == "i" else source.to_dict()
        if isinstance(source, Mapping) and self._is_by_subject(source):
            return self._matched(source)
        if isinstance(source, list | tuple):
            if named := self._by_name(source):
                return self._matched(named)
            if not self._are_conditions(source):
                return self._listed(source)
        return self._shared(self._entry(source))

    def _from_path(self, path: Any) -> list[list[EventTable]]:
        files = self._files(path)
        if named := self._by_name(files):
            return self._matched(named)
        is_cohort = len(set(self.people.values())) > 1
        if is_cohort and "sub-*" in str(path):
            raise InputError(
                f"The events found ({listing(files, 3)}) are not those of subjects "
                f"{listing(self.subjects, 3)}."
            )
        tables = self._read(files_by_run(files), "")
        if is_cohort and not _is_file(path) and _SUBJECT.search(files[0].name):
            warn(f"The events found are one subject's, and are used for all: {files[0]}.")
        return self._shared(tables)

    def _shared(self, tables: list[EventTable]) -> list[list[EventTable]]:
        """One design for all, unless it has a column of subjects."""
        if not all("subject" in table.rows for table in tables):
            return [split_into_runs(tables)] * len(self.subjects)
        by_subject: dict[str, list[EventTable]] = {}
        for table in tables:
            for name, part in table.parts_by("subject").items():
                by_subject.setdefault(name, []).append(part)
        return self._matched(by_subject, f"{tables[0].source}, by its subject column")

    def _listed(self, entries: Sequence[Any]) -> list[list[EventTable]]:
        """An entry for each subject, or else for each run."""
        kinds = {tuple(labels_of(Path(entry)).items()) for entry in entries if _is_path(entry)}
        are_runs = len(kinds) == len(entries) and not _SUBJECT.search(_templates(entries))
        if len(entries) == len(self.subjects) and not (are_runs and any(self._wanted[0].values())):
            return list(map(self._runs, entries, self.subjects))
        if len(entries) > 1 and (are_runs or {len(entries)} == set(self.n_runs)):
            tables = self._entry(entries)
            if any(len(table.values_of("subject")) > 1 for table in tables):
                return self._shared(tables)
            return [split_into_runs(tables)] * len(self.subjects)
        raise InputError(
            f"There are {len(entries)} tables of events for {len(self.subjects)} subjects. "
            "Give one table for all, or one entry per subject."
        )

    def _matched(
        self, entries: Mapping[Any, Any], source: str = "The events"
    ) -> list[list[EventTable]]:
        found, values = self._positions(list(entries)), list(entries.values())
        if lacking := [subject for subject in self.subjects if subject not in found]:
            raise InputError(
                f"{source}: there are no events for subjects {listing(lacking)}, "
                f"only for {listing(entries, 3) or 'nobody'}."
            )
        return [self._runs(values[found[subject]], subject) for subject in self.subjects]

    def _positions(self, names: Sequence[Any]) -> dict[str, int]:
        """Where each subject is among the names; or else the person whose scan it is."""
        names = list(map(str, names))
        places = {name.removeprefix("sub-"): position for position, name in enumerate(names)}
        scans = {s: places[s] for s, person in self.people.items() if s != person and s in places}
        rest = {s: person for s, person in self.people.items() if s not in scans}
        found = match_ids(dict.fromkeys(rest.values()), names, "The events")
        return scans | {s: found[person] for s, person in rest.items() if person in found}

    def _warn_of_others_rows(self, everyone: list[list[EventTable]]) -> None:
        """An entry is used as it is given, since its `subject` may be a stimulus's, or mistyped."""
        people = {plain_label(name): pair[1] for pair in self.people.items() for name in pair}
        for (subject, person), tables in zip(self.people.items(), everyone, strict=True):
            for table in tables:
                named = table.values_of("subject")
                if others := [n for n in named if people.get(plain_label(n), person) != person]:
                    warn(
                        f"{table.source}: its subject column names {listing(others, 3)}, but all "
                        f"its events are used for subject {subject}. Check whose they are.",
                        "fix",
                    )
                    return

    def _by_name(self, entries: Sequence[Any]) -> dict[str, list[EventTable]]:
        """Files by the subject that their paths name, if those are this cohort's."""
        by_subject: dict[str, list[Path]] = {}
        for entry in entries:
            if not (_is_path(entry) and (names := _SUBJECT.findall(str(entry)))):
                return {}
            by_subject.setdefault(names[-1], []).extend(self._files(entry))
        if self._are_unnamed or len(by_subject) < 2:
            return {}
        names = list(by_subject)
        found = dict.fromkeys(names[i] for i in self._positions(names).values())
        return {name: self._read(files_by_run(by_subject[name]), name) for name in found}

    def _are_conditions(self, entries: Sequence[Any]) -> bool:
        """Whether these are timing files of different conditions, for one subject and run."""
        if not entries or not all(map(self._is_timing_file, entries)):
            return False
        files = list(map(Path, entries))
        whose = {tuple(_SUBJECT.findall(str(file))[-1:]) for file in files}
        is_one_run = len(whose) == len(files_by_run(files)) == 1
        return is_one_run and len(set(map(_condition, files))) == len(files)

    def _is_timing_file(self, entry: Any) -> bool:
        return _is_file(entry) and self._is_timing(Path(entry))

    def _is_by_subject(self, entries: Mapping[Any, Any]) -> bool:
        """The keys may instead be a table's headings, or conditions."""
        if "onset" in entries:
            return False
        if FIELD.search(_templates(entries)):
            return len(self._positions(list(entries))) > 0
        if not all(map(self._is_timing_file, entries.values())):
            return True
        if len(self._positions(list(entries))) < len(self.subjects):
            return False
        if len({_condition(Path(value)) for value in entries.values()}) > 1:
            raise InputError(
                f"The keys of the events ({listing(entries, 3)}) could be subjects or conditions. "
                "Give each subject a mapping of condition to file."
            )
        return True

    def _runs(self, entry: Any, subject: str) -> list[EventTable]:
        return split_into_runs(self._entry(entry, subject))

    def _entry(self, entry: Any, subject: str = "") -> list[EventTable]:
        """The tables in one subject's entry, or in the one for all."""
        whose = f" of subject {subject}" if subject else ""
        if _is_path(entry):
            return self._read(self._found(entry, subject), subject)
        if isinstance(entry, EventTable):
            return [entry]
        if isinstance(entry, pd.DataFrame) or (isinstance(entry, Mapping) and "onset" in entry):
            return [event_tables.from_frame(entry, f"The events table{whose}", self._column)]
        if isinstance(entry, Mapping) and entry and all(map(_is_path, entry.values())):
            return self._from_conditions(entry, subject)
        if isinstance(entry, list | tuple) and entry:
            items = [self._filled(item, subject) if _is_path(item) else item for item in entry]
            if self._are_conditions(items):
                return self._read(files_by_run(list(map(Path, items))), subject)
            return [table for item in items for table in self._entry(item, subject)]
        if entry is None or isinstance(entry, list | tuple):
            raise InputError(f"No events were found for a run{whose}: name them with --events.")
        raise InputError(
            f"The events{whose} must be a data frame, a path, a mapping of condition to "
            f"timing file, or a list of these; got {type(entry).__name__}."
        )

    def _read(self, runs: list[RunFiles], subject: str) -> list[EventTable]:
        """Other tasks' and runs' files are not read, unless there are no others to speak of."""
        wanted = [run for run in runs if any(fits(run.labels, kind) for kind in self._wanted)]
        person, tables = self.people.get(subject, subject), []
        for labels, files in wanted or runs:
            if len(files) == 1 and not self._is_timing(files[0]):
                tables.append(labelled(self._read_table(files[0]), labels))
            elif self._are_conditions(files):
                timings = self._read_timings(*((_condition(file, person), file) for file in files))
                tables += [labelled(table, labels) for table in timings]
            else:
                raise InputError(
                    f"The events {listing(files, 4)} are neither one table per run nor one timing "
                    "file per condition. Name the files more narrowly; {subject}, {session} and "
                    "{run} in a path stand for each subject, session and run."
                )
        return tables

    def _from_conditions(self, paths: Mapping[Any, Any], subject: str) -> list[EventTable]:
        found = {str(name): self._found(path, subject) for name, path in paths.items()}
        labels = [[run.labels for run in runs] for runs in found.values()]
        is_one_each = all(len(run.files) == 1 for runs in found.values() for run in runs)
        if not is_one_each or any(others != labels[0] for others in labels):
            raise InputError(
                f"Each condition needs one file per run; got {listing(paths.values())}."
            )
        tables = []
        for n, run in enumerate(labels[0]):
            timings = self._read_timings(
                *((name, runs[n].files[0]) for name, runs in found.items())
            )
            tables += [labelled(table, run) for table in timings]
        return tables

    def _filled(self, template: Any, subject: str) -> str:
        return fill(template, {}, subject, self.people.get(subject, subject))

    def _found(self, template: Any, subject: str) -> list[RunFiles]:
        if not FIELD.search(path := self._filled(template, subject)):
            return files_by_run(self._files(path))
        stated = {
            file: {key: bare_label(key, label) for key, label in labels.items()}
            for labels, item in find(path)
            for file in self._files(item)
        }
        if not stated:
            raise MissingFileError(f"{path}: no file of events is there.")
        return files_by_run(sorted(stated, key=natural), stated)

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


def _read_table(path: Path, condition_column: str | None) -> EventTable:
    """One file of all conditions."""
    if path.suffix.lower() == ".mat":
        return event_timings.from_spm(path)
    return event_tables.from_bids(path, condition_column)


def _may_hold_events(path: Path) -> bool:
    """Not notes, nor the one number that some labs keep beside FSL's timing files."""
    text = read_text(path).strip()
    if re.fullmatch(r"[\d.]+", text):
        return path.suffix.lower() == ".1d"
    return not text or bool(re.search(r'(?im)onset|^[ \t"]*(\*|[-+.]?\d[\d.]*([\s,;:*"]|$))', text))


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


def _condition(path: Path, subject: str = "") -> str:
    """The file's stem, less the parts that say whose it is and of which run."""
    stem = RUN.sub("", _SUBJECT.sub("", path.stem))
    if subject:
        stem = re.sub(rf"^(sub|s)?{re.escape(subject)}(?=[-_.])", "", stem)
    return re.sub("__+", "_", stem).strip("_-. ") or "event"
