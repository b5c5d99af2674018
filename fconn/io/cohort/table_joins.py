"""Several participants tables as one: sites' are stacked, and the same people's are joined."""

from dataclasses import replace

import pandas as pd

from fconn.errors import InputError, counted, listing, warn
from fconn.io.cohort.participant_sources import NamedTable
from fconn.io.cohort.participant_tables import MatchedTable, TableChoice, match_table
from fconn.io.cohort.variables import as_name, loose
from fconn.io.sources.subjects import plain_label

SITE = "site"
Layer = list[tuple[NamedTable, MatchedTable]]  # tables of different people


def participants_table(tables: list[NamedTable], choice: TableChoice) -> pd.DataFrame:
    """See `read_participants`."""
    choice = replace(choice, joined=len(tables) > 1)
    parts = [match_table(table.sheets, choice) for table in tables]
    strangers = [
        f"{part.source}: no ID in column {part.id_column!r} ({listing(part.unmatched, 3)}) matches "
        f"a subject ({listing(choice.subjects or (), 3)}). Check --id-column, or give "
        "--id-pattern for the paths."
        for part in parts
        if part.rows.empty
    ]
    if len(strangers) == len(parts):
        raise InputError("\n".join(strangers))
    for message in strangers:
        warn(message, "fix")
    if choice.subjects is None and len(parts) > 1:
        _spell_alike(parts)
    doubts = {name: doubt for part in parts for name, doubt in part.doubts.items()}
    layers = _layers([pair for pair in zip(tables, parts, strict=True) if len(pair[1].rows)])
    # One site's table is still that site's, when the others list nobody who has a scan.
    are_sites = len(layers) == 1 and not any(table.adds_columns for table in tables)
    frames: dict[str, pd.DataFrame] = {}
    for layer in layers:
        table, part = layer[0]
        stem = f"{table.stem}{len(frames) + 1}" if table.stem in frames else table.stem
        is_stacked = len(layer) > 1 or (are_sites and table.site)
        frames[stem] = _stacked(layer, doubts) if is_stacked else part.rows
    frame, conflicts = _joined(frames)
    attributes: dict[str, object] = {
        "source": listing(part.source for part in parts),
        "reading": _reading(parts, choice, len(layers) > 1),
        "doubts": doubts,
        "conflicts": conflicts,
    }
    if choice.subjects is not None:
        attributes["not_in_table"] = [name for name in choice.subjects if name not in frame.index]
        unmatched = [name for part in parts for name in part.unmatched]
        attributes["without_scan"] = list({plain_label(name): name for name in unmatched}.values())
        frame = frame.reindex(list(choice.subjects))
    frame = frame.rename_axis("subject")
    frame.attrs = attributes
    return frame


def _spell_alike(parts: list[MatchedTable]) -> None:
    """With no scans to match them to, `1` in one table is still `sub-01` in another."""
    spellings: dict[str, str] = {}
    for part in parts:
        names = [spellings.get(plain_label(name), name) for name in part.rows.index]
        if len(set(names)) == len(names):
            part.rows.index = pd.Index(names)
        spellings = {plain_label(name): name for name in names} | spellings


def _layers(tables: Layer) -> list[Layer]:
    layers: list[Layer] = []
    for table, part in tables:
        for layer in layers:
            if table.adds_columns or layer[0][0].adds_columns:
                continue
            if not sum(_are_joined(other, part) for _, other in layer):
                layer.append((table, part))
                break
        else:
            layers.append([(table, part)])
    return layers


def _are_joined(first: MatchedTable, second: MatchedTable) -> bool:
    """Whether they are about the same people. Sites that merely reuse IDs are refused."""
    both = first.rows.index.intersection(second.rows.index)
    ours, theirs = ({*map(loose, p.rows.columns)} - {loose(p.id_column)} for p in (first, second))
    are_few = 2 * len(both) <= min(len(first.rows), len(second.rows))
    if len(both) and (ours == theirs or (are_few and ours & theirs)):
        raise InputError(
            f"Subjects {listing(both)} are in more than one participants table ({first.source}, "
            f"{second.source}), under the same headings. Give one table per site, with IDs that "
            "differ between sites; or, for visits, one table with a column session_id."
        )
    return bool(len(both))


def _joined(frames: dict[str, pd.DataFrame]) -> tuple[pd.DataFrame, dict[str, str]]:
    """Side by side; and for each heading under which they disagree, why it cannot be used."""
    if len(frames) == 1:
        return next(iter(frames.values())), {}
    everyone = pd.Index(dict.fromkeys(name for frame in frames.values() for name in frame.index))
    versions: dict[str, list[tuple[str, pd.Series]]] = {}
    for stem, frame in frames.items():
        for heading, column in frame.reindex(everyone).items():
            versions.setdefault(loose(heading), []).append((f"{stem}_{heading}", column))
    columns, conflicts = [], {}
    for alike in versions.values():
        (_, merged), *others = alike
        qualified = dict(alike) if others else {}
        for _, other in others:
            ours, theirs = (
                c.map(as_name, na_action="ignore").astype(object) for c in (merged, other)
            )
            if (differs := (ours != theirs) & ours.notna() & theirs.notna()).any():
                conflicts[str(merged.name)] = (
                    f"several tables have it, and they disagree, as for subject "
                    f"{differs.idxmax()}. Say which is meant: {' or '.join(qualified)}"
                )
            are_numbers = merged.dtype == other.dtype == float
            merged = merged.fillna(other) if are_numbers else ours.where(ours.notna(), theirs)
        columns += [merged, *(column.rename(name) for name, column in qualified.items())]
    return pd.concat(columns, axis=1), conflicts


def _stacked(layer: Layer, doubts: dict[str, str]) -> pd.DataFrame:
    """The sites' rows, under the first spelling of each heading. Adds to the `doubts`."""
    tables = {table.site: part for table, part in layer}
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
    levels = [codes for codes in levels if len(codes) > 1]
    few = all(len(codes) <= 3 for codes in levels)
    return few and any(not (codes <= levels[0] or levels[0] <= codes) for codes in levels)


def _reading(parts: list[MatchedTable], choice: TableChoice, joined: bool) -> dict[str, str]:
    def count(part: MatchedTable) -> str:
        visits = choice.subjects or {}
        people = {visits[name].person if visits else name for name in part.rows.index}
        return counted(len(people), "subject")

    sources = listing((f"{part.source} ({count(part)})" for part in parts), 30)
    reading = {
        "Participants": sources + (", joined by ID" if joined else ""),
        "ID column": listing(dict.fromkeys(part.id_column for part in parts)),
    }
    if choices := dict.fromkeys(part.row_choice for part in parts if part.row_choice):
        reading["Row per subject"] = "; ".join(choices)
    return reading
