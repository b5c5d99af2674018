"""Finding the table among rows of cells: its header, and what is title, units or remark."""

import re
from collections import Counter
from statistics import median_high

import numpy as np

from fconn.errors import InputError
from fconn.io.formats.delimited import Row
from fconn.io.formats.text import NUMBER, is_missing

_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's #DIV/0!
_UNIT = re.compile(
    r"|[-\u2013\u2014%\u00b0]|\(.+\)|\[.+\]|a\.? ?u\.?|arb.*|units?|bold|psc|z(.?scores?)?|"
    r"%.*|percent.*|[mc]?m|m?s|secs?|seconds?|min|hz|rad(ians?)?|deg(rees?)?|y(ea)?rs?|months|kg",
    re.IGNORECASE,
)
_SENTENCE = re.compile(  # and not a region's name of several words
    r"[*(].* .*|[^\W\d_].*(: .*| .*\.|( \S+){6})|(notes?|source|exported|generated)\b.* .*", re.I
)


def find_table(
    everything: list[Row], source: str, labelled: bool, spaced: bool
) -> tuple[list[str] | None, list[Row]]:
    """The header, if any, and rows of equal length. `spaced` rows cannot show an empty cell."""
    filled = [row for row in everything if any(row[1])]
    rows = [row for row in filled if not _COMMENT.match(row[1][0])]
    if not rows:
        raise InputError(f"{source}: the file holds no data.")
    width = median_high(_filled_length(cells) for _, cells in rows)
    length = Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0]
    if labelled:
        rows = [r for r in filled if not _COMMENT.match(r[1][0]) or _is_full_row(r[1], length)]
    while len(rows) > 1 and _is_title(rows[0][1], rows[1][1], width):
        del rows[0]
    while len(rows) > 2 and width > 1 and _is_footnote(rows[-1][1]):
        del rows[-1]
    if not labelled:
        rows = _without_side_notes(rows, width)

    header = None
    if labelled or _is_header(rows):
        header = list(rows.pop(0)[1])
    elif comments := [cells for line, cells in filled if line < rows[0][0]]:
        names = [name for cell in comments[-1] if (name := cell.lstrip("# "))]
        header = names if comments[-1][0][:1] == "#" and len(names) == length > 2 else None
    if header and len(rows) > 1 and _is_units(rows):
        del rows[0]
    if not rows:
        raise InputError(f"{source}: the file has a header but no rows.")
    if header and header[0].startswith("#"):
        header[0] = header[0].lstrip("# ")
    if header and _has_row_names(header, rows):
        header = ["", *header]  # R gives its row names no heading.
    width = _filled_length(header) if header else max(_filled_length(cells) for _, cells in rows)
    if header is None and 2 * sum(len(cells) < width for _, cells in rows) > len(rows):
        width = length
    _check_lengths(rows, header, width, source, may_end_early=labelled and not spaced)
    even = [(line, cells[:width] + [""] * (width - len(cells))) for line, cells in rows]
    return header and header[:width], [row for row in even if any(row[1])]


def _check_lengths(
    rows: list[Row], header: list[str] | None, width: int, source: str, may_end_early: bool
) -> None:
    has_spare_columns = header is not None and len(header) > width
    last = Counter(cells[width - 1] for _, cells in rows if len(cells) >= width)
    for line, cells in rows:
        count = _filled_length(cells)
        if count > width:
            # A delimiter typed into a cell shifts the rest of the row, and must not pass for this.
            in_place = last[cells[width - 1]] > 1 or _could_be_number(cells[width - 1])
            is_remark = not any(cell and _could_be_number(cell) for cell in cells[width:])
            apart = may_end_early and (has_spare_columns or not cells[width])
            if apart or (is_remark and in_place):
                continue
            cause = "If a cell holds the delimiter, quote it; give any further column a heading."
        elif len(cells) >= width or may_end_early:
            continue
        else:
            count, cause = len(cells), "Write n/a where a value is missing."
            if line == rows[-1][0]:
                cause = "The file may be truncated."
        raise InputError(
            f"{source}, line {line}: {count} cells where {width} are expected. {cause}"
        )


def _filled_length(cells: list[str]) -> int:
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if cell), 0)


def _could_be_number(cell: str) -> bool:
    return is_missing(cell) or bool(NUMBER.fullmatch(cell))


def _is_full_row(cells: list[str], width: int) -> bool:
    return len(cells) == width and sum(map(bool, cells)) > max(1, width // 2)


def _is_title(cells: list[str], following: list[str], width: int) -> bool:
    if width == 1 or NUMBER.fullmatch(cells[0]):
        return False
    count = sum(map(bool, cells))
    names = following[1:width]
    header_follows = len(following) >= width and all(c and not NUMBER.fullmatch(c) for c in names)
    if not cells[0]:  # A remark to the side, or headings over groups of columns.
        return not any(cells[:width]) or (2 * count < width and header_follows)
    if count == 1 or 2 * _filled_length(cells) < width:
        return True
    if len(cells) == len(following) - 1 and count == len(cells) and following[0].isdigit():
        return False  # R's header, above a numbered row
    return header_follows and (_filled_length(cells) < width or 2 * count <= width)


def _is_footnote(cells: list[str]) -> bool:
    return _filled_length(cells) == 1 and bool(_SENTENCE.fullmatch(cells[0]))


def _without_side_notes(rows: list[Row], width: int) -> list[Row]:
    """Cut off columns of remarks, which follow one that is empty throughout."""
    for edge in range(width, max(len(cells) for _, cells in rows)):
        if not any(cells[edge] for _, cells in rows if len(cells) > edge):
            beyond = [cell for _, cells in rows for cell in cells[edge:] if cell]
            if beyond and sum(map(_could_be_number, beyond)) < len(rows) / 2:
                return [(line, cells[:edge]) for line, cells in rows if any(cells[:edge])]
    return rows


def _is_units(rows: list[Row]) -> bool:
    """Dashes alone could also be a censored volume, if the table marks others in that way."""
    first = rows[0][1]
    return all(map(_UNIT.fullmatch, first)) and all(cells != first for _, cells in rows[1:])


def _has_row_names(header: list[str], rows: list[Row]) -> bool:
    if any(len(cells) != len(header) + 1 for _, cells in rows[:-1] or rows):
        return False
    names = [cells[0] for _, cells in rows]
    if 2 * sum(bool(cells[-1]) for _, cells in rows) <= len(rows) or len(set(names)) < len(names):
        return False
    if all(map(str.isdigit, names)):
        return True
    # Otherwise it may be the last heading that is absent.
    starts_with_id = re.search(r"id$|^subj|^partic", header[0], re.IGNORECASE)
    repeats = len({cells[1] for _, cells in rows if len(cells) > 1}) < len(rows)
    return not any(map(NUMBER.fullmatch, names)) and not (starts_with_id and repeats)


def _is_header(rows: list[Row]) -> bool:
    first, body = rows[0][1], [cells for _, cells in rows[1:20]]
    if not body:
        return not any(map(NUMBER.fullmatch, first[1:]))
    words = (i for i, cell in enumerate(first) if not _could_be_number(cell))
    below = ([cell for cells in body for cell in cells[i : i + 1]] for i in words)
    if any(4 * sum(map(_could_be_number, cells)) > len(cells) for cells in below):
        # One stray word among fractions is a damaged row, which must be reported as such.
        return not any(NUMBER.fullmatch(cell) and not cell.isdigit() for cell in first)
    # Region numbers: distinct whole numbers, above rows that are not or in a plain count.
    names = [cell for cell in first if cell]
    if len(names) < 2 or not all(map(str.isdecimal, names)) or len(set(names)) < len(names):
        return False
    fractions = any(re.search(r"\d[.,]\d", cell) for cells in body for cell in cells)
    counting = np.array_equal(np.array(names, dtype=float) - int(names[0]), range(len(names)))
    return fractions or (counting and int(names[0]) <= 1 and len(names) > 3)
