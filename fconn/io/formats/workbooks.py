"""The sheets of an .xlsx workbook to cells."""

import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

from fconn.errors import InputError, listing
from fconn.io.formats.delimited import Row
from fconn.io.formats.text import cell_text


def is_workbook(path: Path) -> bool:
    """By content, since exports often carry the wrong extension."""
    with path.open("rb") as file:
        if file.read(4) != b"PK\3\4":
            return False
    try:
        with zipfile.ZipFile(path) as archive:
            return any(
                n.startswith("xl/workbook") and n.endswith(".xml") for n in archive.namelist()
            )
    except zipfile.BadZipFile:
        return path.suffix.lower() in (".xlsx", ".xlsm")


def read_sheets(path: Path, name: str | None) -> dict[str, list[Row]]:
    """The named sheet, or else all that are visible."""
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and drop-down lists
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            chosen = [s for s in sheets if s.sheet_state == "visible"] or sheets
            if name is not None:
                wanted = str(name).strip().casefold()
                chosen = [s for s in sheets if s.title.strip().casefold() == wanted]
            rows = {sheet.title: _rows(sheet) for sheet in chosen}
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, OSError, SyntaxError) as error:
        raise InputError(f"{path}: not a readable workbook, or truncated ({error}).") from None
    if not rows:
        titles = listing((repr(sheet.title) for sheet in sheets), 20)
        raise InputError(f"{path}: it has no sheet named {name!r}, only {titles}.")
    return rows


def _rows(sheet: Any) -> list[Row]:
    """The rectangle that holds values: one formatted cell can make the sheet's own far larger."""
    sheet.reset_dimensions()
    filled, last = {}, 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if values and any(cells := list(map(cell_text, values))):
            while not cells[-1]:
                cells.pop()
            filled[line] = cells
        if values and line <= 2 * len(filled):  # Empty cells just below may be censored volumes.
            last = line
    if not filled:
        return []
    left = min(next(i for i, cell in enumerate(cells) if cell) for cells in filled.values())
    right = max(map(len, filled.values()))
    lines = sorted({*filled, *range(1, min(max(last, *filled), 3 * len(filled)) + 1)})
    return [(line, (filled.get(line, []) + [""] * right)[left:right]) for line in lines]
