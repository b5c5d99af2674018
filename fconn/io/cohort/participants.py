"""Participant tables, and the groups that conditions on them make."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from fconn.errors import InputError, check_names, listing, warn
from fconn.io.cohort.participant_sources import read_sources
from fconn.io.cohort.participant_tables import TableChoice, TableSource
from fconn.io.cohort.row_filters import evaluate
from fconn.io.cohort.table_joins import participants_table
from fconn.io.cohort.variables import as_name, column_in_use
from fconn.io.cohort.visits import split_name

MAX_LEVELS = 1000


def read_participants(
    path: TableSource | Sequence[TableSource] | Mapping[str, TableSource],
    subjects: Iterable[str] | None = None,
    *,
    id_column: str | None = None,
    na_values: Iterable[object] = (),
    sheet: str | None = None,
    where: str | None = None,
) -> pd.DataFrame:
    """Read a table of participants, or several.

    Parameters
    ----------
    path : path or DataFrame, or a list or mapping of them
        Delimited text or an ``.xlsx`` workbook. Tables of the same people are joined by ID.
        Tables of different people are stacked, and gain a column ``site`` unless they have one:
        the mapping's keys, or what differs in the files' names.
    subjects : iterable of str, optional
        Such as ``curves.subjects``. There is then one row for each, in their order and under their
        names, matched by ID whatever its leading zeros or ``sub-``. A name such as ``01_ses-2``
        gets its person's row or, from a table with a row per visit, that session's.
    id_column : str, optional
        By default, the column with a name such as ``participant_id``, ``subject`` or ``ID``.
    na_values : iterable, optional
        More values that mean missing, such as -999.
    sheet : str, optional
        The workbook's sheet. By default, the one that lists the subjects.
    where : str, optional
        For a table with several rows per subject, the condition that picks one, such as
        ``"visit == 1"``. Subjects who have no row that meets it keep their first, so give
        `assign_groups` the same condition.

    Returns
    -------
    DataFrame
        Indexed by ID. Columns of numbers are floats, and missing values are NaN. Subjects whom the
        table lacks are all NaN: ``attrs`` lists them as ``"not_in_table"``, the table's other IDs
        as ``"without_scan"``, and what was read as ``"reading"``.
    """
    absent = [na_values] if isinstance(na_values, str | int | float) else na_values
    wanted = None if subjects is None else {name: split_name(name) for name in map(str, subjects)}
    choice = TableChoice(wanted, id_column, [str(value) for value in absent], where)
    return participants_table(read_sources(path, sheet), choice)


def assign_groups(
    table: pd.DataFrame,
    groups: Mapping[str, str] | None = None,
    *,
    group_by: str | None = None,
    where: str | None = None,
) -> pd.Series:
    """Put subjects into groups. A missing value meets no condition.

    Parameters
    ----------
    table : DataFrame
        From `read_participants`.
    groups : mapping of str to str, optional
        Each group's name and condition, such as ``{"patients": "DX != 0"}``.
    group_by : str, optional
        A column, for one group per value. With neither, everyone is in the group ``"all"``.
    where : str, optional
        A condition that every subject must meet.

    Returns
    -------
    Series
        The group of each subject who has one. ``attrs["excluded"]`` gives the others' reasons.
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
        missing = {name: values.isna().to_numpy() for name, values in used.items()}
        for row in np.flatnonzero(~kept.to_numpy(dtype=bool)):
            subject, unknown = table.index[row], [name for name in missing if missing[name][row]]
            excluded.setdefault(
                subject, f"missing value in {listing(unknown)}" if unknown else reason
            )
        used.clear()

    if where:
        leave_out(evaluate(where, column).fillna(False), f"does not satisfy {where}")
    table = table[~table.index.isin(excluded)]
    if group_by:
        members = _by_value(column(group_by), group_by)
    elif groups:
        members = {name: evaluate(text, column).fillna(False) for name, text in groups.items()}
    else:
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


def _by_value(values: pd.Series, name: str) -> dict[str, pd.Series]:
    levels = sorted(values.dropna().unique())
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"Column {name!r} has {len(levels):,} different values, too many for groups. "
            "To test a quantity, use --score."
        )
    if len(levels) == 1:
        warn(f"Column {name!r} has one value, {as_name(levels[0])}: there is one group.", "fix")
    return {as_name(level): values == level for level in levels}
