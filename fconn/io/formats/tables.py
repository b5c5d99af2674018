"""The one table reader, for signals, participants, confounds and atlas labels; and the writer."""

import csv
import io
import re
import zipfile
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fconn.errors import InputError, check_choice
from fconn.io.formats.text import (
    NUMBER,
    NotANumberError,
    check_file,
    is_missing,
    parse_numbers,
    protect,
    read_text,
    tidy,
    unprotect,
)

DELIMITERS = "\t;,|"  # in order of precedence: a semicolon table may hold decimal commas
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's #DIV/0!
_Row = tuple[int, list[str]]  # line number, cells


@dataclass
class Table:
    path: Path
    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]  # each row's line in the file
    empty_rows: list[int]  # for each inner row of delimiters alone, how many rows precede it

    @property
    def width(self) -> int:
        return len(self.rows[0])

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
                f"{self.path}, line {self.lines[row]}, column {name}: {error}."
            ) from None
        return flat.reshape(len(self.rows), len(chosen))


def read_table(path: Path, *, labelled: bool = False, sheet: str | None = None) -> Table:
    """Read delimited text or a workbook's first sheet with a table, as text cells.

    A `labelled` table always has a header, and its rows may end early. Otherwise the header is
    recognised from its content, and a short row is taken for a truncated file.
    """
    if path.suffix.lower() == ".xls":
        raise InputError(f"{path}: the old .xls format is not read. Save it as .xlsx or CSV.")
    is_workbook = path.suffix.lower() in (".xlsx", ".xlsm")
    everything = _workbook_rows(path, sheet) if is_workbook else _text_rows(path)
    filled = [row for row in everything if any(row[1])]
    rows = [row for row in filled if not _COMMENT.match(row[1][0])]
    if not rows:
        raise InputError(f"{path}: the file holds no data.")
    width = Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0]
    if labelled:
        width = max(len(cells) for _, cells in rows[: 1 + len(rows) // 2])
        rows = [r for r in filled if not _COMMENT.match(r[1][0]) or _is_full_row(r[1], width)]
    while len(rows) > 1 and _is_title(rows[0][1], rows[1][1], width):
        del rows[0]

    header = None
    if labelled or _is_header(rows):
        header = rows.pop(0)[1]
    elif comments := [cells for line, cells in filled if line < rows[0][0]]:
        names = [name for cell in comments[-1] if (name := cell.lstrip("# "))]
        header = names if comments[-1][0][:1] == "#" and len(names) == width > 2 else None
    if not rows:
        raise InputError(f"{path}: the file has a header but no rows.")
    if header and header[0].startswith("#"):
        header[0] = header[0].lstrip("# ")
    if header and len(header) == width - 1 and any(cells[-1] for _, cells in rows):
        header = ["", *header]  # R gives its row names no heading.
    return _rectangular(path, header, rows, everything, labelled)


def _rectangular(
    path: Path, header: list[str] | None, rows: list[_Row], everything: list[_Row], labelled: bool
) -> Table:
    used = max(_filled_length(cells) for _, cells in rows)
    width = _filled_length(header) if header else used
    for line, cells in rows:
        if _filled_length(cells) > width or (len(cells) < width and not labelled):
            raise InputError(
                f"{path}, line {line}: {len(cells)} cells where {width} are expected. "
                "The file is truncated or damaged."
            )
    lines = [line for line, _ in rows]
    empty = [
        int(np.searchsorted(lines, line))
        for line, cells in everything
        if len(cells) > 1 and not any(cells) and lines[0] - (header is not None) <= line
    ]
    return Table(
        path,
        header and [unprotect(name) for name in header[:width]],
        [cells[:width] + [""] * (width - len(cells)) for _, cells in rows],
        lines,
        empty,
    )


def _filled_length(cells: list[str]) -> int:
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if cell), 0)


def _is_full_row(cells: list[str], width: int) -> bool:
    return len(cells) == width and sum(map(bool, cells)) > max(1, width // 2)


def _is_title(cells: list[str], following: list[str], width: int) -> bool:
    if width == 1 or not cells[0] or NUMBER.fullmatch(cells[0]):
        return False
    length = _filled_length(cells)
    header_follows = all(cell and not NUMBER.fullmatch(cell) for cell in following[1:width])
    return (
        length == 1 or 2 * length < width or (length < _filled_length(following) and header_follows)
    )


def _could_be_number(cell: str) -> bool:
    return is_missing(cell) or bool(NUMBER.fullmatch(cell))


def _is_header(rows: list[_Row]) -> bool:
    first, body = rows[0][1], [cells for _, cells in rows[1:20]]
    if not body:
        return not any(map(NUMBER.fullmatch, first[1:]))
    words = [i for i, cell in enumerate(first) if not (is_missing(cell) or NUMBER.fullmatch(cell))]
    below = [[cell for cells in body for cell in cells[i : i + 1]] for i in words]
    if any(4 * sum(map(_could_be_number, cells)) > len(cells) for cells in below):
        # One stray word among fractions is a damaged row, which must be reported as such.
        return not any(NUMBER.fullmatch(cell) and not cell.isdigit() for cell in first)
    # Region numbers: distinct whole numbers, above rows that are not or in a plain count.
    names = [cell for cell in first if cell]
    if len(names) < 2 or not all(map(str.isdigit, names)) or len(set(names)) < len(names):
        return False
    fractions = any(re.search(r"\d[.,]\d", cell) for cells in body for cell in cells)
    counting = np.array_equal(np.array(names, dtype=float) - int(names[0]), range(len(names)))
    return fractions or (counting and int(names[0]) <= 1 and len(names) > 3)


def _text_rows(path: Path) -> list[_Row]:
    text = read_text(path)
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    lines = io.StringIO(text, newline=None).readlines()
    if declared:
        lines[0] = "\n"
    delimiter = declared[1] if declared else _find_delimiter(lines)
    if delimiter == " ":
        lines = [" ".join(line.partition(" # ")[0].split()) for line in lines]
    lines = [line.replace('"', "") if line.startswith("#") else line for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Is a quote unclosed?") from None


def _find_delimiter(lines: list[str]) -> str:
    data = [line for line in lines if line.strip() and not line.startswith("#")][:30]
    data = [re.sub(r'"[^"]*"', "x", line) for line in data]

    def agreement(delimiter: str) -> int:
        counts = [line.count(delimiter) for line in data if delimiter in line.strip()]
        return len(counts) and Counter(counts).most_common(1)[0][1]

    for share in (0.8, 0.4):
        for delimiter in DELIMITERS:
            if agreement(delimiter) > share * len(data):
                return delimiter
    return " "


def _workbook_rows(path: Path, name: str | None) -> list[_Row]:
    import openpyxl

    check_file(path)
    try:
        with path.open("rb") as file:
            sheets = openpyxl.load_workbook(file, data_only=True).worksheets
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError) as error:
        raise InputError(f"{path}: not a readable workbook ({error}).") from None
    if name is not None:
        check_choice(f"{path}: the sheet", name, [sheet.title for sheet in sheets])
        sheets = [sheet for sheet in sheets if sheet.title == name]
    shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    sheet = next((s for s in shown if s.max_row > 2 and s.max_column > s.min_column), shown[0])
    cells = sheet.iter_rows(min_col=sheet.min_column, values_only=True)
    return [(line, [cell_text(cell) for cell in row]) for line, row in enumerate(cells, 1)]


def cell_text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else tidy(str(value)).strip()


def format_table(frame: pd.DataFrame, *, index: bool = False) -> str:
    """BIDS-style TSV: n/a for missing, floats in full, and text that no spreadsheet will run."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return protect(value)
        return "n/a" if pd.isna(value) else int(value) if isinstance(value, bool) else value

    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter="\t", lineterminator="\n")
    writer.writerow(map(cell, [frame.index.name or "region"] * index + list(frame.columns)))
    writer.writerows(map(cell, row) for row in frame.itertuples(index=index, name=None))
    return buffer.getvalue()


def write_table(path: Path, frame: pd.DataFrame, *, index: bool = False) -> None:
    path.write_text(format_table(frame, index=index), encoding="utf-8", newline="")
