"""Participant tables, and the groups that conditions on them make."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from fconn.atlas import find_name
from fconn.errors import InputError, check_names, listing, warn
from fconn.io.cohort.conditions import evaluate
from fconn.io.formats.tables import read_table
from fconn.io.formats.text import NUMBER, NotANumberError, is_missing, parse_numbers, unprotect
from fconn.io.sources.subjects import match_ids

_ID_NAMES = re.compile(r"(participant|subject|subj|sub|scandir)[ _]?(id)?|id", re.IGNORECASE)
_SENTINEL = re.compile(r"-(9{1,5}|888+)|9{3,5}")


def read_participants(
    path: str | os.PathLike[str],
    subjects: Iterable[str] | None = None,
    *,
    id_column: str | None = None,
    na_values: Iterable[object] = (),
) -> pd.DataFrame:
    """A participant table, indexed by ID. Columns of numbers are floats; missing values are NaN.

    With `subjects` (such as `curves.subjects`) there is one row for each, in their order and under
    their names, matched by ID whatever its leading zeros or `sub-`. Those that the table lacks are
    all NaN. `attrs` lists them as "not_in_table", and the table's other IDs as "without_scan".
    """
    table = read_table(Path(path), labelled=True)
    header = tuple(table.header or ())
    if id_column is None:
        id_column = next(filter(_ID_NAMES.fullmatch, header), None)
    if id_column is None:
        raise InputError(
            f"{path}: name the ID column with --id-column; it has {listing(header, 20)}."
        )
    raw = pd.DataFrame(table.rows, columns=header, dtype=object).map(unprotect)
    ids = _column(raw, id_column, str(path))
    raw, ids = raw[ids != ""], ids[ids != ""].tolist()
    if repeated := pd.Index(ids)[pd.Index(ids).duplicated()].unique().tolist():
        raise InputError(f"{path}: duplicate IDs {listing(repeated)}. Keep one row per subject.")
    absent = [str(value) for value in na_values]
    columns = [_typed(cells.tolist(), absent) for _, cells in raw.items()]
    frame = pd.concat(columns, axis=1).set_axis(header, axis=1).set_axis(ids)
    attributes: dict[str, object] = {"source": str(path)}
    if subjects is not None:
        subjects = list(subjects)
        rows = match_ids(subjects, ids, str(path))
        if not rows:
            raise InputError(
                f"{path}: no ID in column {id_column!r} ({listing(ids, 3)}) matches a subject "
                f"({listing(subjects, 3)}). Check --id-column, or give --id-pattern for the paths."
            )
        frame = frame.iloc[list(rows.values())].set_axis(list(rows)).reindex(subjects)
        matched = set(rows.values())
        attributes["not_in_table"] = [subject for subject in subjects if subject not in rows]
        attributes["without_scan"] = [name for row, name in enumerate(ids) if row not in matched]
    frame.attrs = attributes
    return frame.rename_axis("subject")


def _typed(cells: list[str], absent: list[str]) -> pd.Series:
    cells = ["" if is_missing(cell) or cell in absent else cell for cell in cells]
    try:
        numbers = parse_numbers(cells)
    except NotANumberError:
        return pd.Series([cell or np.nan for cell in cells], dtype=object)
    numeric = [value for value in absent if NUMBER.fullmatch(value)]
    return pd.Series(numbers).mask(np.isin(numbers, parse_numbers(numeric)))


def _column(table: pd.DataFrame, name: str, source: str) -> pd.Series:
    def loose(text: str) -> str:
        return " ".join(text.casefold().split())

    names = tuple(map(str, table.columns))
    found = [i for i, n in enumerate(names) if n == name]
    found = found or [i for i, n in enumerate(names) if loose(n) == loose(name)]
    if len(found) > 1:
        raise InputError(f"{source}: {len(found)} columns are named {name!r}.")
    try:
        return table.iloc[:, found[0] if found else find_name("column", names, name)]
    except InputError as error:
        raise InputError(f"{source}: {error} The columns are {listing(names, 30)}.") from None


def column_in_use(table: pd.DataFrame, name: str) -> pd.Series:
    """A column on which the analysis depends, checked for missing values in disguise."""
    source = table.attrs.get("source", "The participants table")
    values = _column(table, name, source)
    known = values.dropna()
    if pd.api.types.is_numeric_dtype(values):
        for value in known.unique():
            if _SENTINEL.fullmatch(f"{value:g}"):
                warn(
                    f"Column {name!r} holds {value:g}, which is used as a number. "
                    f"If it means missing, say so with --na-values={value:g}."
                )
        return values.astype(float)
    words = known[[not NUMBER.fullmatch(str(value)) for value in known]]
    if 2 * len(words) < len(known):
        try:
            return pd.Series(parse_numbers(values.fillna("").astype(str).tolist()), values.index)
        except NotANumberError as error:
            raise InputError(
                f"{source}: column {name!r} holds numbers, but for subject "
                f"{values.index[error.position]} {error}. Correct it, or list it in --na-values."
            ) from None
    spellings = pd.Series(known.unique())
    if len(alike := spellings[spellings.astype(str).str.casefold().duplicated(keep=False)]):
        warn(
            f"Column {name!r} has values that differ only in case, and count apart: "
            f"{listing(alike)}."
        )
    return values.astype(object)


def assign_groups(
    table: pd.DataFrame,
    groups: Mapping[str, str] | None = None,
    *,
    group_by: str | None = None,
    where: str | None = None,
) -> pd.Series:
    """The group of each subject who has one; `attrs["excluded"]` gives the others' reasons.

    `groups` maps names to conditions such as "DX != 0"; or `group_by` names a column; or with
    neither, everyone who meets `where` is in the group "all". A missing value meets no condition.
    """
    if groups and group_by:
        raise InputError("Give --group conditions or --group-by, not both.")
    excluded = dict.fromkeys(table.attrs.get("not_in_table", ()), "not in the participants table")
    used: dict[str, pd.Series] = {}

    def column(name: str) -> pd.Series:
        if name not in used:
            used[name] = column_in_use(table, name)
        return used[name]

    def leave_out(kept: pd.Series, reason: str) -> None:
        for subject in table.index[~kept.to_numpy(dtype=bool)]:
            unknown = [name for name, values in used.items() if pd.isna(values[subject])]
            excluded.setdefault(
                subject, f"missing value in {listing(unknown)}" if unknown else reason
            )
        used.clear()

    if where:
        leave_out(evaluate(where, column).fillna(False), f"does not satisfy {where}")
    table = table[~table.index.isin(excluded)]
    if group_by:
        values = column(group_by)
        name = "{:.15g}".format if values.dtype == float else str
        members = {name(level): values == level for level in sorted(values.dropna().unique())}
    else:
        members = {
            name: evaluate(text, column).fillna(False) for name, text in (groups or {}).items()
        }
    if not groups and not group_by:
        members = {"all": pd.Series(True, table.index)}
    membership = pd.DataFrame(members, table.index).astype(bool)
    names = check_names("Group", membership.columns)
    if (several := membership.sum(axis=1) > 1).any():
        overlapping = listing(membership.columns[membership[several].any()])
        raise InputError(
            f"{several.sum()} subjects satisfy more than one of the groups {overlapping}: "
            f"{listing(table.index[several])}. Groups must not overlap."
        )
    leave_out(membership.any(axis=1), "in no group")
    rows, codes = np.nonzero(membership.to_numpy())
    result = pd.Series(pd.Categorical.from_codes(codes, names), table.index[rows], name="group")
    result.attrs = {"excluded": excluded}
    return result
