"""The one table reader, for signals, participants, confounds and atlas labels; and the writer."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fconn.errors import InputError, listing
from fconn.io.formats.delimited import Row, holds_data, split_lines, split_rows
from fconn.io.formats.table_bounds import find_table
from fconn.io.formats.text import (
    NUMBER,
    NotANumberError,
    check_file,
    is_missing,
    parse_numbers,
    protect,
    read_text,
    unprotect,
)
from fconn.io.formats.workbooks import is_workbook, read_sheets
from fconn.resources import MAX_VOLUMES

_HEAD = 6  # lines of data that settle the layout of a table whose other lines are numbers


@dataclass
class Table:
    path: Path
    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]  # each row's line in the file
    empty_rows: list[int]  # for each inner row of delimiters alone, how many rows precede it
    sheet: str | None = None

    @property
    def source(self) -> str:
        return _source(self.path, self.sheet)

    @property
    def first_row(self) -> list[str]:
        return self.rows[0]

    @property
    def width(self) -> int:
        return len(self.first_row)

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]

    def is_text(self, index: int) -> bool:
        sample = self.rows[:: 1 + len(self.rows) // 16]
        cells = [row[index] for row in sample if not is_missing(row[index])]
        return 2 * sum(not NUMBER.fullmatch(cell) for cell in cells) > len(cells)

    def numbers(self, columns: Iterable[int] | None = None) -> np.ndarray:
        chosen = list(range(self.width) if columns is None else columns)
        try:
            flat = parse_numbers([row[index] for row in self.rows for index in chosen])
        except NotANumberError as error:
            row, place = divmod(error.position, len(chosen))
            name = self.header[chosen[place]] if self.header else chosen[place] + 1
            raise InputError(
                f"{self.source}, line {self.lines[row]}, column {name}: {error}."
            ) from None
        return flat.reshape(len(self.rows), len(chosen))


class _NumericTable(Table):
    """Plain numbers, after any columns of labels. Cells are split only if they are asked for."""

    def __init__(self, head: Table, body: list[str], delimiter: str) -> None:
        """Raises ValueError if the `body` is anything else."""
        self.path, self.header, self.empty_rows = head.path, head.header, []
        self.lines = list(range(head.lines[0], head.lines[0] + len(body)))
        self._head, self._body = head, body
        self._delimiter = None if delimiter == " " else delimiter
        self._n_labels = next((c for c in range(head.width) if not head.is_text(c)), head.width)
        if self._n_labels:
            if self._n_labels == head.width or any('"' in x or not holds_data(x) for x in body):
                raise ValueError
            body = [line.split(self._delimiter, self._n_labels)[-1] for line in body]
        body = [line.replace("n/a", "nan") if "/" in line else line for line in body]
        self._values = np.loadtxt(body, delimiter=self._delimiter, comments=None, ndmin=2)
        shape = (len(body), head.width - self._n_labels)
        if self._values.shape != shape or np.isinf(self._values).any():
            raise ValueError

    @cached_property
    def rows(self) -> list[list[str]]:  # type: ignore[override]
        return [list(map(str.strip, line.split(self._delimiter))) for line in self._body]

    @property
    def first_row(self) -> list[str]:
        return self._head.first_row

    def column(self, index: int) -> list[str]:
        index %= self.width
        return [line.split(self._delimiter, index + 1)[index].strip() for line in self._body]

    def is_text(self, index: int) -> bool:
        return index % self.width < self._n_labels and super().is_text(index)

    def numbers(self, columns: Iterable[int] | None = None) -> np.ndarray:
        chosen = list(range(self.width) if columns is None else columns)
        if min(chosen, default=-1) < self._n_labels:
            return super().numbers(chosen)
        return self._values.take(np.subtract(chosen, self._n_labels), axis=1)


def read_table(path: Path, *, labelled: bool = False, sheet: str | None = None) -> Table:
    """Read delimited text, or the sheet of a workbook that is named or that alone holds numbers.

    A `labelled` table always has a header, its rows may end early, and it may be of any length.
    Otherwise the header is recognised from its content, and a short row is refused.
    """
    tables = read_tables(path, labelled=labelled, sheet=sheet)
    if len(tables) > 1:
        numeric = [t for t in tables if 2 * sum(map(t.is_text, range(t.width))) < t.width]
        tables = [t for t in numeric if t.width > 1 and len(t.lines) > 1] or tables
    if any(table.rows != tables[0].rows for table in tables[1:]):
        raise InputError(
            f"{path}: the sheets {listing(repr(table.sheet) for table in tables)} all hold tables. "
            "Save the right one alone, or for region signals name it with --sheet."
        )
    return tables[0]


def read_tables(path: Path, *, labelled: bool = False, sheet: str | None = None) -> list[Table]:
    """The table of a text file or of the named sheet; else that of each sheet which has one."""
    check_file(path)
    limit = np.inf if labelled else MAX_VOLUMES
    if not is_workbook(path):
        return [_from_text(path, labelled, limit)]
    tables, faults = [], []
    for title, rows in read_sheets(path, sheet).items():
        try:
            tables.append(_from_rows(path, rows, labelled, spaced=False, sheet=title))
        except InputError as error:
            faults.append((len(rows), str(error)))
    # A fault in the largest sheet must not make a smaller one pass for the data.
    if faults and all(len(table.lines) + 1 < max(faults)[0] for table in tables):
        raise InputError(max(faults)[1])
    if not tables:
        raise InputError(faults[0][1])
    for table in tables:
        _check_size(table, len(table.lines), limit)
    return tables


def _from_text(path: Path, labelled: bool, limit: float) -> Table:
    lines, delimiter = split_lines(read_text(path))
    while lines and not lines[-1].strip(" "):
        lines.pop()
    starts = list(islice((n for n, line in enumerate(lines) if holds_data(line)), _HEAD + 1))
    head, spaced = None, delimiter == " "
    if len(starts) > _HEAD:
        with suppress(InputError):
            head = _from_rows(path, split_rows(lines[: starts[-1]], delimiter), labelled, spaced)
    if head and len(head.lines) > 2:
        body = lines[head.lines[0] - 1 :]
        if len(body) > limit:
            _check_size(head, sum(map(holds_data, body)), limit)
        # Whole numbers in the first row are a header or not according to the rows further down.
        settled = head.header or not all(cell.isdigit() for cell in head.first_row if cell)
        if settled and not head.empty_rows:
            with suppress(ValueError):
                return _check_size(_NumericTable(head, body, delimiter), len(body), limit)
    table = _from_rows(path, split_rows(lines, delimiter), labelled, spaced)
    return _check_size(table, len(table.lines), limit)


def _from_rows(
    path: Path, everything: list[Row], labelled: bool, spaced: bool, sheet: str | None = None
) -> Table:
    header, rows = find_table(everything, _source(path, sheet), labelled, spaced)
    if not rows:
        raise InputError(f"{_source(path, sheet)}: the file has a header but no rows.")
    lines = [line for line, _ in rows]
    above = [line for line, cells in everything if line < lines[0] and any(cells)]
    first = above[-1] if header and above else lines[0]
    empty = [n for n, cells in everything if len(cells) > 1 and not any(cells) and n > first]
    names, gaps = header and list(map(unprotect, header)), np.searchsorted(lines, empty).tolist()
    return Table(path, names, [cells for _, cells in rows], lines, gaps, sheet)


def _source(path: Path, sheet: str | None) -> str:
    return str(path) if sheet is None else f"{path}, sheet {sheet!r}"


def _check_size(table: Table, n_rows: int, limit: float) -> Table:
    if n_rows > limit or table.width > limit + 2:
        raise InputError(
            f"{table.source}: {n_rows:,} rows by {table.width:,} columns is over the limit of "
            f"{limit:,} volumes."
        )
    return table


def format_table(frame: pd.DataFrame, *, index: bool = False, digits: int | None = None) -> str:
    """BIDS-style TSV: n/a for missing, and text that no spreadsheet will run.

    Floats are written in full, or to so many significant `digits`.
    """
    number = "%r" if digits is None else f"%.{digits}g"
    names = [frame.index.name or "region", *frame.columns] if index else list(frame.columns)
    columns = [_cells(frame.index, number)] if index else []
    kinds = set(frame.dtypes)
    if len(kinds) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind in "fiu":
        row = "\t".join([number if kind.kind == "f" else "%d"] * frame.shape[1])
        columns.append([(row % tuple(x.tolist())).replace("nan", "n/a") for x in frame.to_numpy()])
    else:
        columns += [_cells(column, number) for _, column in frame.items()]
    lines = ["\t".join(_cell(name, number) for name in names)]
    return "\n".join([*lines, *map("\t".join, zip(*columns, strict=True)), ""])


def _cells(column: pd.Series | pd.Index, number: str) -> list[str]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "f":
        return (
            ((number + "\t") * len(column) % tuple(column.tolist())).replace("nan", "n/a").split()
        )
    if column.dtype == object and pd.api.types.infer_dtype(column) != "string":
        return [_cell(value, number) for value in column.tolist()]
    codes, values = pd.factorize(column)  # Long tables repeat a few names. Missing is code -1.
    return np.array([*(_cell(v, number) for v in values.tolist()), "n/a"], object)[codes].tolist()


def _cell(value: Any, number: str) -> str:
    if isinstance(value, float | np.floating):
        return "n/a" if value != value else number % float(value)
    if isinstance(value, int | np.bool_):
        return str(int(value))
    if pd.isna(value) is True:
        return "n/a"
    text = protect(value) if isinstance(value, str) else str(value)
    return '"' + text.replace('"', '""') + '"' if re.search('["\t\r\n]', text) else text


def write_table(
    path: Path, frame: pd.DataFrame, *, index: bool = False, digits: int | None = None
) -> None:
    text = format_table(frame, index=index, digits=digits)
    path.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")
