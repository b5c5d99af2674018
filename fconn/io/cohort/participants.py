"""Participant tables, and the groups that conditions on them make."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from fconn.errors import InputError, check_names, listing, warn
from fconn.io.cohort.participant_tables import People, Source, TableChoice, read_people_table
from fconn.io.cohort.row_filters import evaluate
from fconn.io.cohort.variables import column_in_use, loose

SITE = "site"
MAX_LEVELS = 1000


def read_participants(
    path: Source | Sequence[Source] | Mapping[str, Source],
    subjects: Iterable[str] | None = None,
    *,
    id_column: str | None = None,
    na_values: Iterable[object] = (),
    sheet: str | None = None,
    where: str | None = None,
) -> pd.DataFrame:
    """Read a table of participants, or one per site.

    Parameters
    ----------
    path : path or DataFrame, or a list or mapping of them
        Delimited text or an ``.xlsx`` workbook. Several tables are stacked, and gain a column
        ``site`` unless they have one: the mapping's keys, or what differs in the files' names.
    subjects : iterable of str, optional
        Such as ``curves.subjects``. There is then one row for each, in their order and under their
        names, matched by ID whatever its leading zeros or ``sub-``.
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
    wanted = None if subjects is None else list(map(str, subjects))
    request = TableChoice(wanted, id_column, [str(value) for value in absent], sheet, where)
    sources = _by_site(path)
    tables = {site: read_people_table(source, request, site) for site, source in sources.items()}
    parts = list(tables.values())
    strangers = [
        f"{part.source}: no ID in column {part.id_column!r} ({listing(part.unmatched, 3)}) matches "
        f"a subject ({listing(wanted or (), 3)}). Check --id-column, or give --id-pattern for the "
        "paths."
        for part in parts
        if part.rows.empty
    ]
    if len(strangers) == len(parts):
        raise InputError("\n".join(strangers))
    for message in strangers:
        warn(message)
    doubts = {name: doubt for part in parts for name, doubt in part.doubts.items()}
    frame = parts[0].rows if list(tables) == [""] else _stacked(tables, doubts)
    attributes: dict[str, object] = {
        "source": listing(part.source for part in parts),
        "reading": _reading(tables, where),
        "doubts": doubts,
    }
    if wanted is not None:
        attributes["not_in_table"] = [subject for subject in wanted if subject not in frame.index]
        attributes["without_scan"] = [name for part in parts for name in part.unmatched]
        frame = frame.reindex(wanted)
    frame = frame.rename_axis("subject")
    frame.attrs = attributes
    return frame


def _by_site(path: Source | Sequence[Source] | Mapping[str, Source]) -> dict[str, Source]:
    if isinstance(path, str | os.PathLike | pd.DataFrame):
        return {"": path}
    if not (sources := list(path)):
        raise InputError("No participants table is given.")
    if isinstance(path, Mapping):
        return {str(site): source for site, source in path.items()}
    files = [Path(item).absolute() for item in sources if isinstance(item, str | os.PathLike)]
    if len(sources) == 1:
        return {"": sources[0]}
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
    short = ["_".join(word for word in own if word not in shared) for own in words]
    telling = len(set(short)) == len(short) and all(short) and not any(map(str.isdigit, short))
    return short if telling else names


def _stacked(tables: dict[str, People], doubts: dict[str, str]) -> pd.DataFrame:
    """The sites' rows, under the first spelling of each heading. Adds to the `doubts`."""
    tables = {site: part for site, part in tables.items() if len(part.rows)}
    counts = Counter(subject for part in tables.values() for subject in part.rows.index)
    if repeated := [subject for subject, count in counts.items() if count > 1]:
        holders = [part.source for part in tables.values() if repeated[0] in part.rows.index]
        raise InputError(
            f"Subjects {listing(repeated)} are in more than one participants table "
            f"({listing(holders)}). Give one table per site, with IDs that differ between sites."
        )
    spellings: dict[str, str] = {}
    frames = {}
    for site, part in tables.items():
        headings = [spellings.setdefault(loose(name), name) for name in part.rows.columns]
        rows = part.rows.set_axis(headings, axis=1)
        rows = rows.loc[:, ~rows.columns.duplicated(keep=False)]
        column = spellings.setdefault(SITE, SITE)
        frames[site] = rows if column in rows else rows.assign(**{column: site})
    stacked = pd.concat(frames.values())
    for name in stacked.columns:
        if lacking := [tables[site].source for site, rows in frames.items() if name not in rows]:
            doubts[name] = f"{listing(lacking)} has no single such column, so its subjects lack it"
        elif name != spellings[SITE] and _coded_apart([rows[name] for rows in frames.values()]):
            doubts[name] = "the tables hold different values in it. Check that they code it alike"
        if stacked[name].dtype != float:  # Numbers at one site and words at another are all text.
            stacked[name] = stacked[name].map(as_name, na_action="ignore").astype(object)
    return stacked


def _coded_apart(columns: list[pd.Series]) -> bool:
    """Such as 0 and 1 at one site, but 1 and 2 at the next."""
    levels = [set(column.dropna()) for column in columns]
    levels = [own for own in levels if len(own) > 1]
    few = all(len(own) <= 3 for own in levels)
    return few and any(not (own <= levels[0] or levels[0] <= own) for own in levels)


def as_name(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _reading(tables: dict[str, People], where: str | None) -> dict[str, str]:
    parts = tables.values()
    sources = [
        f"{part.source} ({len(part.rows)} subject{'s' * (len(part.rows) != 1)})" for part in parts
    ]
    reading = {
        "Participants": listing(sources, 30),
        "ID column": listing(dict.fromkeys(part.id_column for part in parts)),
    }
    if any(part.narrowed for part in parts):
        reading["Row per subject"] = f"the one where {where}"
    return reading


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
        values = column(group_by)
        levels = sorted(values.dropna().unique())
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"Column {group_by!r} has {len(levels):,} different values, too many for groups. "
                "To test a quantity, use --score."
            )
        if len(levels) == 1:
            warn(f"Column {group_by!r} has one value, {as_name(levels[0])}: there is one group.")
        members = {as_name(level): values == level for level in levels}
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
