"""A study's table with a row per scan, from the participants tables and the files' names."""

import os
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from fconn.errors import InputError, listing, warn
from fconn.io.cohort.participant_sources import (
    NamedTable,
    dataset_roots,
    read_sources,
    with_dataset_tables,
)
from fconn.io.cohort.participant_tables import TableChoice, listed_ids
from fconn.io.cohort.table_joins import participants_table
from fconn.io.cohort.variables import loose
from fconn.io.cohort.visits import ENTITY_COLUMNS, Visit, split_name, visit_label
from fconn.io.sources.bids import parse_name
from fconn.io.sources.scan import Scan
from fconn.io.sources.subjects import match_ids
from fconn.study.options import StudyOptions

MOTION = "motion"  # a covariate that comes from the confounds if no column has that name
_KEYS = {name: key for key, column in ENTITY_COLUMNS.items() for name in (key, column)}
_REPEATS = ("ses", "dir", "run")  # Scans that differ in these alone measure the same thing again.


@dataclass
class ScanTable:
    scans: list[Scan]  # named as their rows are
    table: pd.DataFrame  # see `read_participants`
    entities: list[str]  # its columns that come from the names, and are always text
    people: pd.Series
    found_as: dict[str, str]  # each row's subject before a session or run was added to the name


def scan_table(scans: list[Scan], options: StudyOptions, wanted: list[str]) -> ScanTable:
    """`wanted` are the columns that the options name."""
    keys = {name: _KEYS.get(name, name) for name in wanted if name in (*_KEYS, options.paired)}
    paired = keys[options.paired] if options.paired else None
    if paired and (lacking := [scan.path.name for scan in scans if paired not in _entities(scan)]):
        raise InputError(
            f"--paired {options.paired}: these names have no {paired}: {listing(lacking)}. "
            "For a table's column, use --model."
        )
    keys = {name: key for name, key in keys.items() if any(key in _entities(s) for s in scans)}
    tables = _tables(options, wanted, keys)
    if tables and not options.id_pattern:
        scans = _named_by_stems(scans, tables, options.id_column)
    apart = _kept_apart(scans, options, list(keys.values())) if options.model else []
    names = [_name(scan, [keys[options.paired]] if options.paired else apart) for scan in scans]
    visits: dict[str, Visit] = {}
    for scan, name in zip(scans, names, strict=True):
        stated = _entities(scan)
        if name in visits:  # Joined runs keep what they all share.
            stated = dict(stated.items() & visits[name].entities.items())
        visits[name] = Visit(split_name(scan.subject).person, stated)
    absent = list(map(str, options.na_values))
    choice = TableChoice(visits, options.id_column, absent, options.where, bool(options.model))
    table = participants_table(tables, choice) if tables else pd.DataFrame(index=list(visits))
    entities = []
    for name, key in keys.items():
        labels = pd.Series(
            [v.entities.get(key) for v in visits.values()], table.index, object, name
        )
        if options.model:
            labels = _as_levels(labels, table)
        if options.model or name == options.paired or loose(name) not in map(loose, table.columns):
            table[name] = labels
            entities.append(name)
    return ScanTable(
        scans=[replace(scan, subject=name) for scan, name in zip(scans, names, strict=True)],
        table=table,
        entities=entities,
        people=pd.Series([visit.person for visit in visits.values()], table.index),
        found_as={name: scan.subject for scan, name in zip(scans, names, strict=True)},
    )


def _entities(scan: Scan) -> dict[str, str]:
    return {**split_name(scan.subject).entities, **scan.entities}


def _tables(
    options: StudyOptions, wanted: list[str], entities: Collection[str]
) -> list[NamedTable]:
    needed = [name for name in wanted if name not in (*entities, MOTION)]
    roots, given = dataset_roots(options.inputs), options.participants
    # Outside a model, a table's own `session` or `task` goes before the one in the names.
    if given is None and not needed and (options.model or set(entities) <= {options.paired}):
        return []
    if given is None:
        given = next(filter(os.path.lexists, (root / "participants.tsv" for root in roots)), None)
    files = map(Path, options.participant_files)
    roots += [file.resolve().parent for file in files if file.name == "participants.tsv"]
    tables = [] if given is None else read_sources(given, options.participants_sheet)
    tables = with_dataset_tables(tables, roots, needed, by_visit=bool(options.model))
    if needed and not tables:
        raise InputError(
            f"Options that name a column ({listing(needed)}) need a table: give --participants."
        )
    return tables


def _named_by_stems(scans: list[Scan], tables: list[NamedTable], column: str | None) -> list[Scan]:
    """A table that lists a file by its whole name decides whose it is: no ending is cut."""
    ids = {name for table in tables for sheet in table.sheets for name in listed_ids(sheet, column)}
    spellings = {loose(name): name for name in sorted(ids)}
    stems = {
        scan: spellings[name]
        for scan in scans
        for name in (loose(parse_name(scan.path).stem), loose(scan.path.name))
        if name in spellings and scan.member is None and scan.path.name != scan.subject
    }
    if len(set(stems.values())) < len({(scan.subject, stem) for scan, stem in stems.items()}):
        return scans  # Several subjects' files have one name, so it is nobody's ID.
    claimed: dict[str, set[str]] = {}
    for scan, stem in stems.items():
        claimed.setdefault(scan.subject, set()).add(split_name(stem).person)
    if pairs := [" and ".join(sorted(names)) for names in claimed.values() if len(names) > 1]:
        warn(
            f"The table lists these apart, so they count as different people: {listing(pairs, 3)}.",
            "interpret",
        )
    people = sorted(set().union(*claimed.values()))
    with suppress(InputError):  # Those whom their short names lead to the same row keep them.
        for subject, row in match_ids(list(claimed), people, "").items():
            if claimed[subject] == {people[row]}:
                del claimed[subject]
    return [
        replace(scan, subject=stems[scan]) if scan in stems and scan.subject in claimed else scan
        for scan in scans
    ]


def _kept_apart(scans: list[Scan], options: StudyOptions, used: Collection[str]) -> list[str]:
    """The entities in which a person's scans may differ and each still have a row."""
    if options.combine_runs and (joined := {"dir", "run"} & set(used)):
        raise InputError(
            f"--combine-runs joins the scans that differ in {listing(joined)}: drop it."
        )
    allowed = {*used, *(["ses"] if options.combine_runs else _REPEATS)}
    n_subjects = len({scan.subject for scan in scans})
    return [
        key
        for key in ENTITY_COLUMNS
        if key in allowed and len({(s.subject, s.entities.get(key)) for s in scans}) > n_subjects
    ]


def _name(scan: Scan, keys: list[str]) -> str:
    new = [key for key in keys if key not in split_name(scan.subject).entities]
    return "_".join([scan.subject, *(f"{k}-{scan.entities[k]}" for k in new if k in scan.entities)])


def _as_levels(labels: pd.Series, table: pd.DataFrame) -> pd.Series:
    """ses-01 and ses-1 are one level. A column of the same name must agree with them."""
    plain = labels.map(visit_label, na_action="ignore")
    for heading, column in table.items():
        if loose(heading) == labels.name:
            differs = (column.map(visit_label) != plain) & column.notna() & plain.notna()
            if differs.any():
                raise InputError(
                    f"{table.attrs['source']}: column {heading!r} disagrees with the scans' names, "
                    f"as for {differs.idxmax()}. Give the column another heading."
                )
    return labels.groupby(plain).transform("first").astype(object)
