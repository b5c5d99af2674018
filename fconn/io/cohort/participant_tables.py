"""One participants table: which sheet and ID column it is read by, and whose each row is."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from fconn.errors import InputError, listing, warn
from fconn.io.cohort.row_filters import columns_in, evaluate
from fconn.io.cohort.variables import column_in_use, find_column, loose, typed_table
from fconn.io.cohort.visits import (
    Visit,
    split_name,
    visit_columns,
    visit_label,
    warn_of_other_sessions,
)
from fconn.io.formats.tables import read_tables
from fconn.io.formats.text import cell_text, unprotect
from fconn.io.sources.subjects import match_ids

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame

BIDS_ID = "participant_id"
ID = "id"  # the first part of a row's address; the others are entities
_ID_NAME = re.compile(r"(participant|subject|subj|sub|scandir)[ _]?(id)?|id", re.IGNORECASE)
_OTHER_ID_NAME = re.compile(  # Tried only if no column has one of the usual names.
    r"(src.?subject|record|participant|subject|subj|sub).?(id|label|code)|ptid", re.IGNORECASE
)


@dataclass(frozen=True)
class TableChoice:
    """See `read_participants`."""

    subjects: dict[str, Visit] | None
    id_column: str | None
    na_values: list[str]
    where: str | None
    visits_first: bool = False  # A scan's own row of a long table, even if `where` picks another.
    joined: bool = False  # There are other tables, and `id_column` may be theirs alone.


@dataclass
class Sheet:
    """A table as text."""

    source: str
    cells: pd.DataFrame
    by_session: bool = False  # Its rows are sessions, even if nobody has two.


@dataclass
class MatchedTable:
    """A sheet, with a row for each subject whom it lists."""

    source: str
    rows: pd.DataFrame  # typed; indexed by the subjects' names if those are given, else by ID
    id_column: str
    unmatched: list[str]  # IDs of nobody among the subjects
    doubts: dict[str, str]  # by column, to be said if it is used
    row_choice: str  # how a subject's row was chosen among several


def participant_sheets(
    source: TableSource, sheet: str | None = None, name: str = ""
) -> list[Sheet]:
    if isinstance(source, pd.DataFrame):
        return [Sheet(f"{name or 'participants'} data frame", _as_text(source))]
    sheets = []
    for table in read_tables(Path(source), labelled=True, sheet=sheet):
        rows = [list(map(unprotect, row)) for row in table.rows]
        sheets.append(Sheet(table.source, pd.DataFrame(rows, columns=table.header, dtype=object)))
    return sheets


def listed_ids(sheet: Sheet, id_column: str | None) -> set[str]:
    """All that stands in the columns that may hold the IDs."""
    headings = [loose(name) for name in ([id_column] if id_column else _id_headings(sheet.cells))]
    return {
        cell for name, column in sheet.cells.items() if loose(name) in headings for cell in column
    }


def match_table(sheets: list[Sheet], choice: TableChoice) -> MatchedTable:
    found, faults = [], []
    for sheet in sheets:
        try:
            found.append(_match_sheet(sheet, choice))
        except _NoIdsError as error:  # A codebook, say.
            faults.append(str(error))
    if not found:
        raise InputError("\n".join(faults))
    return _choose_sheet([table for table in found if len(table.rows)] or found[:1])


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


def _choose_sheet(found: list[MatchedTable]) -> MatchedTable:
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
            "--participants-sheet (sheet) names another.",
            "info",
        )
    return first


def _match_sheet(sheet: Sheet, choice: TableChoice) -> MatchedTable:
    source = sheet.source
    ids = find_column(sheet.cells, _choose_ids(sheet.cells, source, choice), source)
    _check_continued_rows(sheet, ids, choice.subjects or {})
    cells, ids = sheet.cells[ids != ""], ids[ids != ""]
    rows, doubts = typed_table(cells, choice.na_values)
    subjects = choice.subjects or {name: Visit(name, {}) for name in ids}
    if choice.subjects:
        owners, addresses = _owners(ids, subjects, source)
    else:
        owners, addresses = {name: name for name in ids}, ids.to_frame(ID)
    is_owned = addresses[ID].isin(owners.values())
    unmatched = list(addresses[ID][~is_owned].unique())
    is_used = is_owned & ~cells.duplicated()
    cells, rows, addresses = cells[is_used], rows[is_used], addresses[is_used]

    is_long = addresses[ID].duplicated().any()
    if is_long and choice.where and not choice.visits_first:
        is_long = addresses[ID][_may_meet(rows, source, choice.where)].duplicated().any()
    chosen_by = [] if addresses.shape[1] == 1 else [f"by {ids.name}"]
    if (is_long or sheet.by_session) and not chosen_by:
        keys = visit_columns(cells, addresses[ID], list(subjects.values()), source)
        addresses = addresses.assign(**keys)
        chosen_by = [f"by {labels.name}" for labels in keys.values()]
    if "ses" in addresses:
        rows = _with_values_given_once(rows, addresses[ID], addresses["ses"], doubts)
    if addresses.duplicated().any():
        addresses = _one_row_each(rows, addresses, source, choice.where)
        chosen_by.append(f"the one where {choice.where}")
    found = _subjects_rows(addresses, owners, subjects)
    rows = rows.loc[list(found.values())].set_axis(list(found))
    if not chosen_by:
        visits = [subjects[name] for name in found]
        warn_of_other_sessions(cells.loc[list(found.values())], visits, source)
    return MatchedTable(source, rows, str(ids.name), unmatched, doubts, ", ".join(chosen_by))


def _subjects_rows(
    addresses: pd.DataFrame, owners: dict[str, str], subjects: dict[str, Visit]
) -> dict[str, int]:
    """The row at each subject's address, in the table's order."""
    names: dict[tuple[str, ...], list[str]] = {}
    for name, owner in owners.items():
        labels = (visit_label(subjects[name].entities.get(k, "")) for k in addresses.columns[1:])
        names.setdefault((owner, *labels), []).append(name)
    rows = addresses.itertuples(name=None)
    return {name: row for row, *address in rows for name in names.get(tuple(address), ())}


def _check_continued_rows(sheet: Sheet, ids: pd.Series, subjects: dict[str, Visit]) -> None:
    """Merged cells and ditto marks give the ID in a person's first row only."""
    is_bare = ~ids.str.contains(r"\w") & ((sheet.cells != "").sum(axis=1) > 1)
    has_visits = len({visit.person for visit in subjects.values()}) < len(subjects)
    if has_visits and is_bare.sum() > len(ids) / 4:
        raise InputError(
            f"{sheet.source}: {is_bare.sum()} rows have values but no {ids.name}. If they are the "
            "later visits of the person above, write the ID in each; otherwise delete them."
        )


def _owners(
    ids: pd.Series, subjects: dict[str, Visit], source: str
) -> tuple[dict[str, str], pd.DataFrame]:
    """Each subject's ID, and each row's address: its ID, and any entities that were cut from it.

    IDs name the scans themselves or, if that fits more of them, their people.
    """
    names = list(ids.unique())
    whole = {subject: names[i] for subject, i in match_ids(subjects, names, source).items()}
    if len(whole) == len(subjects):
        return whole, ids.to_frame(ID)
    visits = [split_name(name) for name in ids]
    names = list(dict.fromkeys(visit.person for visit in visits))
    found = match_ids(dict.fromkeys(visit.person for visit in subjects.values()), names, source)
    owners = {s: names[found[v.person]] for s, v in subjects.items() if v.person in found}
    if len(owners) <= len(whole):
        return whole, ids.to_frame(ID)
    addresses = pd.DataFrame([visit.entities for visit in visits], ids.index, dtype=object)
    addresses = addresses.filter(sorted({key for v in subjects.values() for key in v.entities}))
    addresses = addresses.fillna("").map(visit_label)
    addresses.insert(0, ID, [visit.person for visit in visits])
    return owners, addresses


def _with_values_given_once(
    rows: pd.DataFrame, ids: pd.Series, sessions: pd.Series, doubts: dict[str, str]
) -> pd.DataFrame:
    """A column that is filled in at one session only, as REDCap's are, describes the person."""
    rows = rows.copy()
    for place, (name, column) in enumerate(rows.items()):
        filled = column.notna()
        if not filled.all() and sessions[filled].nunique() == 1 and ids[filled].is_unique:
            spread = column.groupby(ids).transform("first").fillna(column)
            if (spread.notna() & (sessions != sessions[filled].iloc[0])).any():
                rows.isetitem(place, spread)
                doubts[str(name)] = (
                    f"it is filled in only for session {sessions[filled].iloc[0]}, so that value "
                    "serves all of a person's scans"
                )
    return rows


def _may_meet(rows: pd.DataFrame, source: str, where: str) -> pd.Series:
    """Whether each row meets the condition or, if that reads another table too, may do so."""
    rows = rows.copy(deep=False)
    rows.attrs = {"source": source}
    headings = set(map(loose, rows.columns))

    def column(name: str) -> pd.Series:
        return (
            column_in_use(rows, name) if loose(name) in headings else pd.Series(np.nan, rows.index)
        )

    is_partial = not headings.issuperset(map(loose, columns_in(where)))
    return evaluate(where, column).fillna(is_partial).astype(bool)


def _one_row_each(
    rows: pd.DataFrame, addresses: pd.DataFrame, source: str, where: str | None
) -> pd.DataFrame:
    """Of rows with one address, that which meets `where`; or any, which it will later leave out."""
    codes = addresses.groupby(list(addresses.columns)).ngroup()
    if where:
        meets = _may_meet(rows, source, where)
        codes = codes[meets | (~codes.isin(codes[meets]) & ~codes.duplicated())]
    repeated = codes[codes.duplicated()]
    if repeated.empty:
        return addresses.loc[codes.index]
    first = rows.loc[codes.index[codes == repeated.iloc[0]]]
    differing = rows.columns[first.nunique(dropna=False).to_numpy() > 1]
    raise InputError(
        f"{source}: duplicate IDs {listing(addresses[ID][repeated.index].unique())}"
        f"{' meet ' + where if where else ''}; the first one's rows differ in "
        f"{listing(differing, 4)}. Keep one row per subject, or choose each subject's row with "
        '--where, such as "visit == 1". For a row per visit, give a column session_id that holds '
        "the sessions' labels in the scans' names."
    )


def _id_headings(cells: pd.DataFrame) -> list[str]:
    named = list(filter(_ID_NAME.fullmatch, cells.columns))
    return named or list(filter(_OTHER_ID_NAME.fullmatch, cells.columns))


def _choose_ids(cells: pd.DataFrame, source: str, choice: TableChoice) -> str:
    named = _id_headings(cells)
    if choice.id_column is not None:
        try:
            return str(find_column(cells, choice.id_column, source).name)
        except InputError as error:
            if not (choice.joined and BIDS_ID in named):
                raise _NoIdsError(str(error)) from None
    if not named:
        raise _NoIdsError(
            f"{source}: name the ID column with --id-column; it has {listing(cells.columns, 20)}."
        )
    columns = {name: find_column(cells, name, source).tolist() for name in named}
    for name, ids in columns.items():  # BIDS leaves no doubt.
        is_bids = loose(name) == BIDS_ID and all(i.startswith("sub-") for i in ids if i)
        if is_bids and (choice.subjects is None or _matches(choice.subjects, ids)):
            return name
    if choice.subjects is None:
        if len(named) > 1 and _counts_rows(columns[named[0]]):
            raise _rival_ids_error(source, named)
        return named[0]
    if any(map(_counts_rows, columns.values())):  # The true IDs may be under any heading.
        columns |= {name: ids.tolist() for name, ids in cells.items() if _could_be_ids(ids)}
    matches = {name: _matches(choice.subjects, ids) for name, ids in columns.items()}
    best = max(named, key=lambda name: len(matches[name]))
    rivals = [
        name
        for name, rows in matches.items()
        if len(rows) >= (0.5 if name in named else 0.8) * len(matches[best])
        and any(matches[best].get(subject, row) != row for subject, row in rows.items())
    ]
    if rivals:
        raise _rival_ids_error(source, [best, *rivals])
    return best


def _rival_ids_error(source: str, names: list[str]) -> InputError:
    return InputError(
        f"{source}: the columns {listing(map(repr, names))} could each hold the IDs, and give "
        "subjects different rows. Name the right one with --id-column (id_column)."
    )


def _matches(subjects: dict[str, Visit], ids: Sequence[str]) -> dict[str, int]:
    """Each subject's first row."""
    column = pd.Series(ids, dtype=object)
    try:
        owners, addresses = _owners(column[column != ""], subjects, "")
    except InputError:
        return {}
    first = dict(zip(addresses[ID][::-1], addresses.index[::-1], strict=True))
    return {subject: first[owner] for subject, owner in owners.items()}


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
