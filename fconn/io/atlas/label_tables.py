"""Which columns of a label table hold an atlas's values, names, modules and coordinates."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fconn.atlas import Atlas, pick
from fconn.errors import InputError, check_choice, check_names, listing, warn
from fconn.io.atlas.label_formats import HEADINGS, WHOLE, heading_key, label_tables
from fconn.io.formats.tables import Table
from fconn.io.formats.text import is_missing, spelled_alike, unprotect

ROW_ORDER = "rows"  # in place of a column of values
_BACKGROUND = re.compile(r"background|unknown|unlabell?ed|clear label|\?+", re.IGNORECASE)
_NOTHING = re.compile(
    rf"{_BACKGROUND.pattern}|[\W\d]*|none|null|bg|unclassified|.*(background|unknown|wall).*", re.I
)
_ROW_NUMBERS = re.compile(r"|unnamed\d*|row|no|number|nr|n")
_NOT_VALUES = re.compile(r"[rgbas]|red|green|blue|alpha|.*(size|voxels?|vox|volume|radius).*")
_ASK = "Name the column with --atlas-columns value=COLUMN (columns={'value': ...})"


@dataclass
class Labels:
    values: list[int]
    names: list[str]
    modules: tuple[str, ...] | None = None
    coords: np.ndarray | None = None
    codes: tuple[int, ...] | None = None
    lobes: tuple[str, ...] | None = None
    reading: str = ""
    radii: np.ndarray | None = None

    def atlas(self, name: str, **more: Any) -> Atlas:
        """Regions that share a name are told apart by their values."""
        counts = Counter(self.names)
        regions = tuple(
            region if counts[region] == 1 else f"{region} ({value})"
            for region, value in zip(self.names, self.values, strict=True)
        )
        more = {"lobes": self.lobes, "reading": self.reading} | more
        values = tuple(self.values)
        return Atlas(name, regions, values, self.modules, self.coords, self.codes, **more)


@dataclass(frozen=True)
class LabelSource:
    """An atlas's table, if it has one, and the user's choices about it."""

    table: str | Path | None = None
    sheet: str | None = None
    columns: Mapping[str, str | int] | None = None
    radius: float | None = None  # With one, the rows are known to hold coordinates.
    is_individual: bool = False  # Then the few rows that this subject's image lacks are kept.

    def labels(self, present: list[int] | None, names: Mapping[int, str] | None = None) -> Labels:
        """The rows for the values `present` in the image, ascending; or all but the background.

        Without a table, the values have the image's own `names`, or are their own.
        """
        if self.table is None:
            assert present is not None
            return Labels(present, [(names or {}).get(value, str(value)) for value in present])
        tables = label_tables(Path(self.table), self.sheet)
        headed = [t for t in tables if all(map(_Columns(t, {}).named, ("name", "value")))]
        found, faults = {}, []
        for table in headed or tables:
            try:
                columns = _Columns(table, self.columns or {}, self.radius is not None)
                found[table.sheet] = _labels(columns, present, self.is_individual)
            except InputError as error:
                faults.append(str(error))
        if not found:
            raise InputError("\n".join(faults))
        if len({(*own.values, *own.names, own.modules) for own in found.values()}) > 1:
            raise InputError(
                f"{Path(self.table)}: the sheets {listing(map(repr, found))} could each name the "
                "regions. Name the right one with --atlas-sheet (sheet)."
            )
        return next(iter(found.values()))

    def warn_unread(self, cause: str) -> None:
        """For where no table is read: say so, if the user made any choice about one."""
        if given := [name for name in ("table", "sheet", "columns") if getattr(self, name)]:
            flags = listing(f"--atlas-{name} ({name})" for name in given)
            warn(f"{cause}, so {flags} had no effect.", "fix")


class _Columns:
    """A table's columns by role: those that the user chose, else those whose headings fit."""

    def __init__(self, table: Table, chosen: Mapping[str, str | int], seeds: bool = False) -> None:
        self.table, self.all, self.are_seeds = table, range(table.width), seeds
        self.keys = list(map(heading_key, table.header or ()))
        self.text = list(filter(table.is_text, self.all))
        self.by_rows = chosen.get("value") == ROW_ORDER and ROW_ORDER not in self.keys
        self.chosen = {}
        for role, heading in chosen.items():
            check_choice("A role in --atlas-columns", role, HEADINGS)
            if not (role == "value" and self.by_rows):
                self.chosen[role] = self._find(str(heading))

    def _find(self, heading: str) -> int:
        header = self.table.header or []
        if heading in header:
            return header.index(heading)
        if self.keys.count(heading_key(heading)) == 1:
            return self.keys.index(heading_key(heading))
        if heading.isdecimal() and int(heading) - 1 in self.all:
            return int(heading) - 1
        raise InputError(
            f"{self.table.source}: it has no column {heading!r}. "
            f"Its columns are {listing(map(self.title, self.all), 20)}."
        )

    def title(self, column: int) -> str:
        heading = self.table.header and self.table.header[column]
        return repr(heading) if heading else str(column + 1)

    def named(self, role: str, among: list[int] | None = None) -> list[int]:
        """The BIDS names come first."""
        if role in self.chosen:
            return [self.chosen[role]]
        free = [c for c in (self.all if among is None else among) if c not in self.chosen.values()]
        found = [c for c in free if self.keys and re.fullmatch(HEADINGS[role], self.keys[c])]
        return sorted(found, key=lambda c: self.keys[c] not in ("index", "name", "module"))

    def name_column(self) -> int | None:
        """The one with such a heading, or else the most varied text."""

        def variety(c: int) -> tuple[int, int]:
            return len(set(self.table.column(c))), len("".join(self.table.column(c)))

        if named := self.named("name", self.text):
            return named[0]
        unused = set(self.text) - set(self.named("module"))
        return max(sorted(unused), key=variety, default=None)

    def axes(self) -> list[int]:
        axes = [found[0] for axis in "xyz" if (found := self.named(axis))]
        if not axes and {*"ras"} <= set(self.keys):  # as in Schaefer's tables of centroids
            return list(map(self.keys.index, "ras"))
        if not axes and not self.keys and self.are_seeds:
            axes = [c for c in self.all if c not in (*self.text, *self.chosen.values())]
        elif not self.keys and self.text == [0] and len(self.all) == 4:  # a name, then x, y and z
            return [1, 2, 3] if (self.table.numbers([1, 2, 3]) < 0).any() else []
        return axes if len(axes) == 3 else []

    def whole_numbers(self) -> dict[int, list[int]]:
        """The columns that could hold label values."""
        other = {*self.axes(), *self.named("module")}
        other |= {c for c, key in enumerate(self.keys) if _NOT_VALUES.fullmatch(key)}
        cells = {
            c: self.table.column(c) for c in self.all if c not in other - {*self.named("value")}
        }
        whole = {
            c: [int(float(cell)) for cell in column]
            for c, column in cells.items()
            if all(map(WHOLE.fullmatch, column))
        }
        for c in self.named("value", [c for c in cells if c not in self.text]):
            if c not in whole and (self.keys[c:] or [""])[0] != "code":
                row = next(r for r, cell in enumerate(cells[c]) if not WHOLE.fullmatch(cell))
                raise InputError(
                    f"{self.table.source}, line {self.table.lines[row]}: {cells[c][row]!r} in "
                    f"column {self.title(c)} is not a label value."
                )
        if not self.keys and len(whole) > 3 and not self.chosen:  # A value, then its colour.
            return {min(whole): whole[min(whole)]}
        return whole


def _values(columns: _Columns, present: list[int] | None) -> tuple[int | None, list[int]]:
    """The column that joins the image, and its values; None if the rows' order does."""
    table, whole = columns.table, {} if columns.by_rows else columns.whole_numbers()
    named = columns.named("value", list(whole)) if whole else []
    if present is None and (columns.are_seeds or columns.named("radius")):
        _check_one_position(columns)
        # Each row is a sphere, even one of unknown name, and a cluster's size is no label.
        if named := [c for c in named if min(whole[c]) > 0 and _distinct(whole[c])]:
            return named[0], whole[named[0]]
        return None, _row_order(columns, None, re.compile("background", re.IGNORECASE))
    counters = [
        c
        for c, values in whole.items()
        if columns.keys
        and _ROW_NUMBERS.fullmatch(columns.keys[c])
        and c not in columns.chosen.values()
        if values[0] in (0, 1) and (np.diff(values) == 1).all()
    ]
    distinct = [c for c in whole if _distinct(whole[c]) and min(whole[c]) >= 0]
    if pool := [c for c in named if c not in counters]:
        if not (usable := [c for c in pool if _distinct(whole[c])]):
            check_names(f"{table.source}: label", whole[pool[0]])
        pool = usable
    elif columns.keys or len(whole) > 1:
        pool = [c for c in distinct if c not in counters or c in named or present]
    else:
        pool = list(whole)
    if not pool:
        return None, _row_order(columns, present)
    if present is None:
        sure = pool[0] in named or not columns.keys or whole[pool[0]] == sorted(whole[pool[0]])
        if not sure:
            raise InputError(
                f"{table.source}: the regions could be in the order of the rows or of column "
                f"{columns.title(pool[0])}. {_ASK}, or say value={ROW_ORDER}."
            )
        return pool[0], whole[pool[0]]
    fitting = [c for c in pool if set(present) <= set(whole[c])]
    if not fitting:
        values = whole[pool[0]]
        if pool[0] in counters:
            return None, _row_order(columns, present)
        hint = ""
        if {value - 1 for value in present} <= set(values):
            hint = f" If its rows are the labels 1, 2, ..., say --atlas-columns value={ROW_ORDER}."
        raise InputError(
            f"{table.source}: it has no row for the image's label values "
            f"{listing(sorted(set(present) - set(values)))}.{hint}"
        )
    wanted = set(present)
    joins = {c: [v if v in wanted else 0 for v in whole[c]] for c in fitting}
    if rivals := [c for c in fitting if joins[c] != joins[fitting[0]]]:
        raise InputError(
            f"{table.source}: columns {listing(map(columns.title, [fitting[0], *rivals]))} could "
            f"each hold the image's label values, and give regions different names. {_ASK}."
        )
    return fitting[0], whole[fitting[0]]


def _distinct(values: list[Any]) -> bool:
    return len(set(values)) == len(values)


def _check_one_position(columns: _Columns) -> None:
    """Papers' tables may give both hemispheres in a row, or both Talairach and MNI."""
    if len(rivals := max(map(columns.named, "xyz"), key=len)) > 1:
        raise InputError(
            f"{columns.table.source}: columns {listing(c + 1 for c in rivals)} could each hold the "
            "same coordinate. Name the right ones with --atlas-columns x=COLUMN, and so on."
        )


def _row_order(
    columns: _Columns, present: list[int] | None, background: re.Pattern[str] = _BACKGROUND
) -> list[int]:
    """From 0 if any name of the first row is that of the background; an unknown module is none."""
    table, groups = columns.table, columns.named("module") + columns.named("lobe")
    names = [c for c in columns.text if c not in groups and _distinct(table.column(c))]
    if (name := columns.name_column()) is not None:
        names.append(name)
    first = 0 if any(background.fullmatch(table.first_row[c]) for c in names) else 1
    values = list(range(first, first + len(table.rows)))
    if present and not (present[0] > 0 and present[-1] == values[-1]):
        raise InputError(
            f"{table.source}: it has no column of label values to join the image by, and "
            f"its {values[-1]} names do not fit the image's {len(present)} labels, which run from "
            f"{present[0]} to {present[-1]}. Add a column named index."
        )
    return values


def _labels(columns: _Columns, present: list[int] | None, keep_absent: bool) -> Labels:
    table = columns.table
    column, values = _values(columns, present)
    check_names(f"{table.source}: label", values)
    wanted = set(present or values) - {0}
    # FreeSurfer's table covers every structure it knows, so only a near match is worth a word.
    if 0 < len(absent := set(values) - wanted - {0}) < len(wanted):
        if keep_absent:
            wanted |= absent
        else:
            warn(
                f"{table.source}: labels {listing(sorted(absent))} are not in the image, "
                "and are left out."
            )
    rows = sorted((r for r, value in enumerate(values) if value in wanted), key=values.__getitem__)

    def groups(role: str) -> tuple[str, ...] | None:
        found = columns.named(role)
        cells = pick(table.column(found[0]), rows) if found else None
        if role == "module" and (alike := spelled_alike(cells or ())):
            warn(f"{table.source}: modules {listing(alike)} are spelled alike, but count apart.")
        return cells and tuple("Other" if is_missing(c) else unprotect(c) for c in cells)

    name = columns.name_column()
    names = [""] * len(values) if name is None else list(map(unprotect, table.column(name)))
    if 0 in values and not _NOTHING.fullmatch(zero := names[values.index(0)]):
        warn(
            f"{table.source}: {zero!r} has the value 0, which is background, and is left out. If "
            f"the rows are the labels 1, 2, ..., say --atlas-columns value={ROW_ORDER}."
        )
    whole = {} if columns.by_rows else columns.whole_numbers()
    others = columns.named("value", list(whole)) if columns.keys and not columns.chosen else []
    others = others or (list(whole) if not columns.keys and table.width == 3 else [])
    codes = [whole[c] for c in others if c != column and _distinct(whole[c])]
    joined = "the order of the rows" if column is None else f"column {columns.title(column)}"
    return Labels(
        list(pick(values, rows)),
        [names[row] or str(values[row]) for row in rows],
        groups("module"),
        table.numbers(axes)[rows] if (axes := columns.axes()) else None,
        pick(codes[0], rows) if codes else None,
        groups("lobe"),
        f"{table.source}: label values from {joined}"
        + ("" if name is None else f", names from column {columns.title(name)}"),
        table.numbers(radii[:1])[rows, 0] if (radii := columns.named("radius")) else None,
    )
