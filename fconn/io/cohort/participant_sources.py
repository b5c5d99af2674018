"""Which files are the participants tables: those given, and those that a BIDS dataset holds."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from fconn.errors import InputError, listing, warn
from fconn.io.cohort.participant_tables import BIDS_ID, Sheet, TableSource, participant_sheets
from fconn.io.cohort.variables import loose

SESSIONS = "sessions"


@dataclass
class NamedTable:
    site: str  # its name if it turns out to be one site's
    stem: str  # its name before a heading that another table has too
    sheets: list[Sheet]
    adds_columns: bool = False  # By its place in a BIDS dataset, it is no site's table.

    def has(self, name: str) -> bool:
        headings = [heading for sheet in self.sheets for heading in sheet.cells.columns]
        return any(loose(name) in (loose(h), loose(f"{self.stem}_{h}")) for h in headings)


def read_sources(
    given: TableSource | Sequence[TableSource] | Mapping[str, TableSource], sheet: str | None
) -> list[NamedTable]:
    if isinstance(given, str | os.PathLike | pd.DataFrame):
        given = [given]
    if not len(given):
        raise InputError("No participants table is given.")
    sessions: list[Path] = []
    if not isinstance(given, Mapping):
        sessions = [Path(str(item)) for item in given if _is_persons_sessions(item)]
        given = _by_site([item for item in given if not _is_persons_sessions(item)])
    tables = [_named(str(site), source, sheet) for site, source in given.items()]
    return [*tables, _gathered_sessions(sessions)] if sessions else tables


def _is_persons_sessions(source: TableSource) -> bool:
    name = "" if isinstance(source, pd.DataFrame) else Path(source).name
    return bool(re.fullmatch(r"sub-[^_]+_sessions\.\w+", name))


def _named(site: str, source: TableSource, sheet: str | None) -> NamedTable:
    if isinstance(source, pd.DataFrame):
        return NamedTable(site, site.replace(" ", "_"), participant_sheets(source, name=site))
    path = Path(source).absolute()
    stem, sheets = path.name.partition(".")[0], participant_sheets(source, sheet)
    for one in sheets:
        one.by_session = stem == SESSIONS
    return NamedTable(site, stem, sheets, stem == SESSIONS or path.parent.name == "phenotype")


def _gathered_sessions(paths: list[Path]) -> NamedTable:
    """BIDS keeps a table of sessions for each person, whose ID is in the file's name."""
    parts = []
    for path in paths:
        cells = participant_sheets(path)[0].cells
        cells = cells.loc[:, ~cells.columns.duplicated(keep=False)]
        parts.append(cells.assign(**{BIDS_ID: path.name.partition("_")[0]}))
    source = f"{paths[0]} and {len(paths) - 1} like it" if paths[1:] else str(paths[0])
    cells = pd.concat(parts, ignore_index=True).fillna("")
    return NamedTable(SESSIONS, SESSIONS, [Sheet(source, cells, by_session=True)], True)


def dataset_roots(inputs: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """fMRIPrep's folder is often <study>/derivatives/fmriprep, with the tables in <study>."""
    roots = [Path(item).resolve() for item in inputs if Path(item).is_dir()]
    return roots + [root.parents[1] for root in roots if root.parent.name == "derivatives"]


def with_dataset_tables(
    tables: list[NamedTable], roots: list[Path], names: list[str], by_visit: bool
) -> list[NamedTable]:
    """Add the sessions and phenotype tables that hold those of the `names` that `tables` lack.

    With `by_visit`, a sessions table is added for any of the names, since it may be meant.
    """
    lacking = [name for name in names if not any(table.has(name) for table in tables)]
    searches: list[tuple[list[Path], list[str]]] = []
    for root in dict.fromkeys(roots):
        for pattern in ("sessions.tsv", "sub-*/sub-*_sessions.tsv"):
            searches.append((sorted(root.glob(pattern)), names if by_visit else lacking))
        searches += [([path], lacking) for path in sorted(root.glob("phenotype/[!.]*.tsv"))]
    for paths, wanted in filter(all, searches):
        try:
            (table,) = read_sources(paths, None)
        except InputError as error:
            warn(f"A table of the dataset was passed over. {error}", "fix")
            continue
        is_given = any(table.sheets[0].cells.equals(other.sheets[0].cells) for other in tables)
        if any(map(table.has, wanted)) and not is_given:
            tables = [*tables, table]
    return tables


def _by_site(sources: list[TableSource]) -> dict[str, TableSource]:
    files = [Path(item).absolute() for item in sources if isinstance(item, str | os.PathLike)]
    if len(sources) < 2:
        return {"": sources[0]} if sources else {}
    if len(set(files)) < len(files):
        raise InputError(f"A participants table is given twice: {listing(files)}.")
    if len(files) == len(sources):
        levels = zip(*([file.stem, *file.parent.parts[::-1]] for file in files), strict=False)
        for names in levels:
            if len(set(names)) == len(files):
                return dict(zip(_differing_words(names), sources, strict=True))
    return {f"table {number}": source for number, source in enumerate(sources, 1)}


def _differing_words(names: Sequence[str]) -> Sequence[str]:
    """NYU_phenotypic and KKI_phenotypic as NYU and KKI."""
    words = [re.split(r"[-_. ]+", name) for name in names]
    shared = set.intersection(*map(set, words))
    short = ["_".join(word for word in parts if word not in shared) for parts in words]
    telling = len(set(short)) == len(short) and all(short) and not any(map(str.isdigit, short))
    return short if telling else names
