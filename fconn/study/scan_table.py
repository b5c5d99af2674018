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
from fconn.io.cohort.table_joins import combined
from fconn.io.cohort.variables import find_column, loose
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
    table: pd.DataFrame  # see `read_participants`; no columns if the study needs none
    entities: pd.DataFrame  # text: those of the wanted columns that come from the names
    people: pd.Series
    found_as: pd.Series  # each row's subject before a session or run was added to the name


def scan_table(scans: list[Scan], options: StudyOptions, wanted: list[str]) -> ScanTable:
    """`wanted` are the columns that the options name."""
    keys = {name: _KEYS[name] for name in wanted if name in _KEYS}
    if paired := _paired_key(scans, options):
        keys[str(options.paired)] = paired
    keys = {name: key for name, key in keys.items() if any(key in _entities(s) for s in scans)}
    tables = _tables(options, wanted, keys)
    if tables and not options.id_pattern:
        scans = _named_by_stems(scans, tables, options.id_column)
    apart = [paired] if paired else _kept_apart(scans, options, keys.values())
    named = [replace(scan, subject=_name(scan, apart)) for scan in scans]
    visits: dict[str, Visit] = {}
    for scan, new in zip(scans, named, strict=True):
        own = _entities(scan)
        shared = (
            visits[new.subject].entities.items() & own.items() if new.subject in visits else own
        )
        visits[new.subject] = Visit(split_name(scan.subject).person, dict(shared))
    table = pd.DataFrame(index=list(visits))
    if tables:
        absent = list(map(str, options.na_values))
        choice = TableChoice(visits, options.id_column, absent, options.where, bool(options.model))
        table = combined(tables, choice)
    labels = {name: [v.entities.get(key) for v in visits.values()] for name, key in keys.items()}
    entities = pd.DataFrame(labels, table.index, dtype=object)
    for name in [name for name in entities if loose(name) in map(loose, table.columns)]:
        if options.model:
            _check_agreement(table, entities[name])
        elif name != options.paired:
            del entities[name]
    return ScanTable(
        named,
        table,
        entities.apply(_spelled_one_way) if options.model else entities,
        pd.Series({name: visit.person for name, visit in visits.items()}, dtype=object),
        pd.Series({new.subject: scan.subject for scan, new in zip(scans, named, strict=True)}),
    )


def _entities(scan: Scan) -> dict[str, str]:
    return {**split_name(scan.subject).entities, **scan.entities}


def _paired_key(scans: list[Scan], options: StudyOptions) -> str | None:
    """The entity that --paired names; None if it names a column, or nothing."""
    if not options.paired:
        return None
    key = _KEYS.get(options.paired, options.paired)
    lacking = [scan.path.name for scan in scans if key not in _entities(scan)]
    if key not in ENTITY_COLUMNS and len(lacking) == len(scans):
        return None
    if lacking:
        raise InputError(
            f"--paired {options.paired}: these names have no {key}: {listing(lacking)}."
        )
    return key


def _tables(
    options: StudyOptions, wanted: list[str], entities: Collection[str]
) -> list[NamedTable]:
    names = [name for name in wanted if name not in entities]
    needed = [name for name in names if name != MOTION]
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
    if pairs := [" and ".join(sorted(own)) for own in claimed.values() if len(own) > 1]:
        warn(
            f"The table lists these apart, so they count as different people: {listing(pairs, 3)}."
        )
    people = sorted({split_name(name).person for name in ids})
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
    if not (options.model or options.paired):
        return []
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


def _spelled_one_way(labels: pd.Series) -> pd.Series:
    """ses-01 and ses-1 are one level."""
    first = {visit_label(label): label for label in labels.dropna()[::-1]}
    return labels.map(lambda label: first[visit_label(label)], na_action="ignore").astype(object)


def _check_agreement(table: pd.DataFrame, named: pd.Series) -> None:
    source = table.attrs["source"]
    listed = find_column(table, str(named.name), source)
    both = listed.notna() & named.notna()
    if (differs := listed[both].map(visit_label) != named[both].map(visit_label)).any():
        raise InputError(
            f"{source}: column {named.name!r} disagrees with the scans' names, as for "
            f"{differs.idxmax()}. Give the column another heading."
        )
