"""One participants table: which sheet and ID column it is read by, and whose each row is."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from fconn.errors import InputError, listing, warn
from fconn.io.cohort.row_filters import evaluate
from fconn.io.cohort.variables import column_in_use, find_column, loose, typed
from fconn.io.formats.tables import read_tables
from fconn.io.formats.text import cell_text, unprotect
from fconn.io.sources.subjects import match_ids

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_ID_NAME = re.compile(r"(participant|subject|subj|sub|scandir)[ _]?(id)?|id", re.IGNORECASE)
_OTHER_ID_NAME = re.compile(  # Tried only if no column has one of the usual names.
    r"(src.?subject|record|participant|subject|subj|sub).?(id|label|code)|ptid", re.IGNORECASE
)


@dataclass(frozen=True)
class TableChoice:
    """See `read_participants`."""

    subjects: list[str] | None
    id_column: str | None
    na_values: list[str]
    sheet: str | None
    where: str | None


@dataclass
class People:
    source: str
    rows: pd.DataFrame  # typed; indexed by the subjects' names if those are given, else by ID
    id_column: str
    unmatched: list[str] = field(default_factory=list)  # IDs of nobody among the subjects
    doubts: dict[str, str] = field(default_factory=dict)  # by column, to be said if it is used
    narrowed: bool = False


def read_people_table(source: Source, request: TableChoice, site: str) -> People:
    if isinstance(source, pd.DataFrame):
        return _people(_as_text(source), f"{site or 'participants'} data frame", request)
    found, faults = [], []
    for table in read_tables(Path(source), labelled=True, sheet=request.sheet):
        rows = [list(map(unprotect, row)) for row in table.rows]
        cells = pd.DataFrame(rows, columns=table.header, dtype=object)
        try:
            found.append(_people(cells, table.source, request))
        except _NoIdsError as error:  # A codebook, say.
            faults.append(str(error))
    if not found:
        raise InputError("\n".join(faults))
    return _choose_sheet([people for people in found if len(people.rows)] or found[:1])


class _NoIdsError(InputError):
    pass


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    named = any(_ID_NAME.fullmatch(str(heading)) for heading in frame.columns)
    if frame.index.name not in frame.columns and (
        frame.index.name or not (named or isinstance(frame.index, pd.RangeIndex))
    ):
        frame = frame.reset_index(names=frame.index.name or "subject")
    cells = frame.astype(object).map(lambda value: "" if pd.isna(value) else cell_text(value))
    return cells.astype(object).reset_index(drop=True).rename(columns=cell_text)


def _choose_sheet(found: list[People]) -> People:
    """The first sheet that lists the subjects, unless another contradicts it."""
    first, *others = found
    for other in others:
        ours, theirs = (p.rows.loc[:, ~p.rows.columns.duplicated()] for p in (first, other))
        ours, theirs = ours.drop(columns=first.id_column).align(theirs, join="inner")
        differing = (ours.astype(object) != theirs.astype(object)) & (ours.notna() | theirs.notna())
        if differing.to_numpy().any():
            raise InputError(
                f"{first.source} and {other.source} both list the subjects, and differ in "
                f"{listing(differing.columns[differing.any()])}. "
                "Name the right one with --participants-sheet (sheet)."
            )
    if others:
        warn(
            f"Read {first.source}, and not {listing(other.source for other in others)}. "
            "--participants-sheet (sheet) names another."
        )
    return first


def _people(cells: pd.DataFrame, source: str, request: TableChoice) -> People:
    id_column = _choose_ids(cells, source, request)
    ids = find_column(cells, id_column, source)
    cells, ids = cells[ids != ""], ids[ids != ""]
    names = list(dict.fromkeys(ids))
    owners = dict(zip(names, names, strict=True))
    if request.subjects is not None:
        owners = {names[i]: s for s, i in match_ids(request.subjects, names, source).items()}
    columns = [typed(column.tolist(), request.na_values) for _, column in cells.items()]
    rows = pd.concat([values for values, _ in columns], axis=1).set_axis(cells.columns, axis=1)
    rows = rows.set_axis(pd.Index(ids.tolist()))
    rows = rows[rows.index.isin(owners) & ~cells.duplicated().to_numpy()]
    narrowed = rows.index.has_duplicates
    if narrowed:
        rows = _one_row_each(rows, source, request.where)
    return People(
        source,
        rows.rename(index=owners),
        str(ids.name),
        [name for name in names if name not in owners],
        {name: doubt for name, (_, doubt) in zip(cells.columns, columns, strict=True) if doubt},
        narrowed,
    )


def _one_row_each(rows: pd.DataFrame, source: str, where: str | None) -> pd.DataFrame:
    """In a long table, the row that meets `where`; or any one, which it will later leave out."""
    if where:
        rows.attrs["source"] = source
        meets = evaluate(where, partial(column_in_use, rows)).fillna(False).to_numpy(dtype=bool)
        spare = ~rows.index.isin(rows.index[meets]) & ~rows.index.duplicated()
        rows = rows[meets | spare]
        rows.attrs = {}
    if not rows.index.has_duplicates:
        return rows
    repeated = rows.index[rows.index.duplicated()].unique()
    differing = rows.columns[rows.loc[repeated[0]].nunique(dropna=False).to_numpy() > 1]
    raise InputError(
        f"{source}: duplicate IDs {listing(repeated)}{' meet ' + where if where else ''}; the "
        f"first one's rows differ in {listing(differing, 4)}. Keep one row per subject, or choose "
        'each subject\'s row with --where, such as "visit == 1".'
    )


def _choose_ids(cells: pd.DataFrame, source: str, request: TableChoice) -> str:
    headings = list(cells.columns)
    named = list(filter(_ID_NAME.fullmatch, headings))
    named = named or list(filter(_OTHER_ID_NAME.fullmatch, headings))
    if request.id_column is not None:
        try:
            return str(find_column(cells, request.id_column, source).name)
        except InputError as error:
            raise _NoIdsError(str(error)) from None
    if not named:
        raise _NoIdsError(
            f"{source}: name the ID column with --id-column; it has {listing(headings, 20)}."
        )
    columns = {name: find_column(cells, name, source).tolist() for name in named}
    for name, ids in columns.items():  # BIDS leaves no doubt.
        is_bids = loose(name) == "participant_id" and all(i.startswith("sub-") for i in ids if i)
        if is_bids and (request.subjects is None or _matches(request.subjects, ids)):
            return name
    if request.subjects is None:
        if len(named) > 1 and _counts_rows(columns[named[0]]):
            raise _doubt(source, named)
        return named[0]
    if any(map(_counts_rows, columns.values())):  # The true IDs may be under any heading.
        columns |= {name: ids.tolist() for name, ids in cells.items() if _could_be_ids(ids)}
    matches = {name: _matches(request.subjects, ids) for name, ids in columns.items()}
    best = max(named, key=lambda name: len(matches[name]))
    rivals = [
        name
        for name, rows in matches.items()
        if len(rows) >= (0.5 if name in named else 0.8) * len(matches[best])
        and any(matches[best].get(subject, row) != row for subject, row in rows.items())
    ]
    if rivals:
        raise _doubt(source, [best, *rivals])
    return best


def _doubt(source: str, names: list[str]) -> InputError:
    return InputError(
        f"{source}: the columns {listing(map(repr, names))} could each hold the IDs, and give "
        "subjects different rows. Name the right one with --id-column (id_column)."
    )


def _matches(subjects: list[str], ids: Sequence[str]) -> dict[str, int]:
    """Each subject's first row."""
    first = {name: row for row, name in reversed(list(enumerate(ids))) if name}
    rows = list(first.values())
    try:
        return {s: rows[i] for s, i in match_ids(subjects, list(first), "").items()}
    except InputError:
        return {}


def _counts_rows(ids: Sequence[str]) -> bool:
    numbers = [int(name) if name.isdecimal() else np.nan for name in ids if name]
    return len(numbers) > 2 and numbers[0] <= 2 and all(b == a + 1 for a, b in pairwise(numbers))


def _could_be_ids(cells: pd.Series) -> bool:
    """By the heading or the spelling: a rank or an order of scanning is no rival."""
    heading = str(cells.name).lower()
    named = re.search("id|code|scan|file|folder|sub|partic|patient|mri|num|nr", heading)
    spelled = any(re.match(r"[^\W\d_]|0\d", cell) for cell in cells[:20])
    is_rival = spelled or (named and not re.search("order|rank", heading))
    return bool(is_rival) and 2 * cells.nunique() > len(cells)
