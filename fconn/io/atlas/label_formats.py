"""The forms that label files take, each turned into a table."""

import re
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from fconn.errors import InputError
from fconn.io.formats.delimited import holds_data, split_lines, split_rows
from fconn.io.formats.tables import Table, read_tables
from fconn.io.formats.text import NUMBER, check_file, read_text, tidy
from fconn.io.formats.workbooks import is_workbook

_KIND = "(roi|label|region|parcel|node|atlas)"
HEADINGS = {
    "value": rf"index|id|value|node|number|no|code|key|intensity|{_KIND}"
    rf"|{_KIND}(id|idx|index|label|value|number|num|no)",
    "name": rf"{_KIND}?names?|labels?|regions?|rois?|parcels?",
    "module": r"module|network(name|label)?|system|lobe",
    "lobe": r"lobes?",
    **{axis: f"(mni|coord)?{axis}(mni|coord)?(mm)?" for axis in "xyz"},
    "radius": r"radius(mm)?",
}
WHOLE = re.compile(r"-?\d+(\.0*)?")
_BRACKETED = re.compile(r"[(\[][^()\[\]]*,[^()\[\]]*[)\]]")  # as in MPFC (1,55,-3)
_OPEN_COMMA = re.compile(r",(?![^()\[\]]*[)\]])")
_SIDED = "(label)?(id|index|value|label)"


def heading_key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def label_tables(path: Path, sheet: str | None) -> list[Table]:
    """The file's table, or each sheet's, with one row per label."""
    check_file(path)
    if is_workbook(path):
        tables = [_with_header(table) for table in read_tables(path, sheet=sheet)]
    else:
        with path.open("rb") as file:
            is_xml = re.match(rb"[\xef\xbb\xbf\xff\xfe\s\0]*<", file.read(100))
        tables = [_from_xml(path) if is_xml else _from_text(path)]
    return [_one_row_per_side(table) for table in tables]


def _table(path: Path, header: list[str] | None, rows: list[list[str]]) -> Table:
    if not rows:
        raise InputError(f"{path}: it holds no labels.")
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    return Table(path, header, rows, list(range(1, len(rows) + 1)), [])


def _from_xml(path: Path) -> Table:
    """FSL gives the index as an attribute of each label; SPM, as an element."""
    try:
        try:
            root = ElementTree.fromstring(path.read_bytes())
        except (ElementTree.ParseError, ValueError, LookupError):  # Resaved in another encoding?
            root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?>", "", read_text(path)))
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: not valid XML ({error}).") from None
    kind = (root.findtext("header/type") or "").strip().lower()
    rows: list[list[str]] = []
    for label in root.iter("label"):
        index = (label.get("index") or label.findtext("index") or "").strip()
        name = " ".join(tidy(label.findtext("name") or label.text or "").split())
        if not (index.isdecimal() and name):
            raise InputError(f"{path}: label {len(rows) + 1} lacks a whole-number index or a name.")
        if "index" in label.attrib and not re.fullmatch("label|probab.listic|statistic", kind):
            raise InputError(
                f"{path}: its header has no known <type>, which decides whether a label's value "
                "is its index (Label) or one more (Probabilistic)."
            )
        # In FSL's probabilistic atlases the index counts the maps, from 0.
        rows.append([str(int(index) + ("index" in label.attrib and kind != "label")), name])
    return _table(path, ["index", "name"], rows)


def _is_heading(cell: str) -> bool:
    return any(re.fullmatch(pattern, heading_key(cell)) for pattern in HEADINGS.values())


def _with_header(table: Table) -> Table:
    """A table of text alone shows its header only by the words in it."""
    first, *rows = table.rows
    if table.header is None and rows and _could_be_header(first):
        return Table(table.path, first, rows, table.lines[1:], [], table.sheet)
    return table


def _could_be_header(row: list[str]) -> bool:
    return any(map(_is_heading, row)) and not any(map(NUMBER.fullmatch, row))


def _from_text(path: Path) -> Table:
    lines, delimiter = split_lines(read_text(path))
    data = [line.partition(" # ")[0].strip() for line in lines if holds_data(line.lstrip(" "))]
    if not data:
        raise InputError(f"{path}: it holds no labels.")
    colours = [re.fullmatch(r"(\d+)(\s+[\d.]+){4}", line) for line in data[1::2]]
    if colours and all(colours):  # Workbench: a name, then its key and colour on the next line.
        if len(data) % 2:
            raise InputError(f"{path}: the last label, {data[-1]!r}, has no key. Is it truncated?")
        keys = [match[1] for match in colours if match]
        return _table(path, ["index", "name"], [*map(list, zip(keys, data[::2], strict=True))])
    if delimiter == "," and any(map(_BRACKETED.search, data)) and '"' not in "".join(data):
        data = [line for line in data if line.strip(", ")]
        rows = [[cell.strip() for cell in _OPEN_COMMA.split(line)] for line in data]
        if len(set(map(len, rows))) == 1 < len(rows[0]):
            return _with_header(_table(path, None, rows))
        return _from_words(path, data)
    table = None
    with suppress(InputError):
        table = read_tables(path)[0]
    if delimiter == " ":
        headed = table and table.header and sum(map(_is_heading, table.header)) > 1
        quoted = any('"' in line for line in data)
        if table and (headed or quoted):
            return _with_header(table)
        return _from_words(path, data)
    if table and (table := _with_header(table)).header:
        return table
    rows = [cells for _, cells in split_rows(data, delimiter) if any(cells)]
    if any(map(_could_be_header, rows[:3])):
        return read_tables(path, labelled=True)[0]
    if len(rows) == 1 and not any(map(NUMBER.fullmatch, rows[0])):
        return _table(path, None, [[name] for name in rows[0] if name])
    if all(any(map(WHOLE.fullmatch, row)) for row in rows[1:]):
        return table or _table(path, None, rows)
    if table and not re.match(r"\d+\s", data[-1]):
        return table
    return _from_words(path, data)  # The commas are part of the names.


def _from_words(path: Path, lines: list[str]) -> Table:
    """Lines of a name that may hold spaces, with perhaps a value before and numbers after it."""
    rows = [line.split() for line in lines]
    if (lead := min(_trailing_numbers(row[::-1]) for row in rows)) > 2:  # x y z, then any name
        cells = [[*row[:lead], " ".join(row[lead:])] for row in rows]
        return _table(path, None, [list(filter(None, row)) for row in cells])
    if len(rows) > 1 and all(map(_is_heading, rows[0])):
        del rows[0]
    numbered = [bool(WHOLE.fullmatch(row[0])) and len(row) > 1 for row in rows]
    if _start_names(rows):
        numbered = [False] * len(rows)
    if not all(numbered) and 2 * sum(numbered) > len(rows):
        del rows[: numbered.index(True)]  # a title
        if stray := [row for row in rows if not WHOLE.fullmatch(row[0])]:
            raise InputError(f"{path}: the line {' '.join(stray[0])!r} has no label value.")
    before = int(2 * sum(numbered) > len(numbered))
    after = [_trailing_numbers(row[before + 1 :]) for row in rows]
    one_word = before and all(len(row) == 2 + n for row, n in zip(rows, after, strict=True))
    if one_word and max(after) == 1 and len({row[1] for row in rows}) == len(rows):
        return _table(path, None, rows)  # AAL3 gives its retired labels no code.
    count = min(after)
    words = [row[before : len(row) - count] for row in rows]
    if count == 1 and len(set(map(tuple, words))) < len(words):  # Area 1, Area 2, ...
        count, words = 0, [row[before:] for row in rows]
    # An abbreviation and a name are two columns, and not one name of two words.
    two_names = all(len(w) == 2 for w in words) and len({w[1] for w in words}) == len(words)
    if two_names and (count or any("_" in w[1] for w in words)):
        return _table(path, None, rows)
    cells = [
        [*row[:before], " ".join(name), *row[len(row) - count :]]
        for row, name in zip(rows, words, strict=True)
    ]
    return _table(path, None, cells)


def _start_names(rows: list[list[str]]) -> bool:
    """Whether leading numbers recur too often to be label values, as in 10 (L) and 10 (R)."""
    numbers = [row[0] for row in rows if WHOLE.fullmatch(row[0])]
    is_worded = all(_trailing_numbers(row) < len(row) for row in rows)
    return is_worded and len(set(numbers)) < min(0.75 * len(numbers), len(numbers) - 1)


def _trailing_numbers(cells: list[str]) -> int:
    return next((n for n, cell in enumerate(cells[::-1]) if not NUMBER.fullmatch(cell)), len(cells))


def _coordinates(cell: str) -> list[str]:
    """Tables copied from papers have a minus sign or a dash in place of the hyphen."""
    return re.findall(r"-?\d+(?:\.\d+)?", re.sub(r"[-\u2010-\u2014\u2212] ?", "-", cell))


def _one_row_per_side(table: Table) -> Table:
    """Brainnetome's table has one row for both hemispheres, with a column of values for each."""
    keys = list(map(heading_key, table.header or ()))

    def column(pattern: str) -> list[str] | None:
        found = [index for index, key in enumerate(keys) if re.fullmatch(pattern, key)]
        return table.column(found[0]) if found else None

    sides = {"L": "(l|lh|left)", "R": "(r|rh|right)"}
    values = {s: column(f"{_SIDED}{side}|{side}({_SIDED})?") for s, side in sides.items()}
    if not all(own and all(WHOLE.fullmatch(v or "0") for v in own) for own in values.values()):
        return table
    texts = [table.column(c) for c in range(table.width) if table.is_text(c)]
    names = column("leftandrighthemispheres?") or column(HEADINGS["name"])
    names = names or max(texts, key=lambda cells: len(set(cells)), default=None)
    if names is None:
        return table
    header, shared = ["index", "name"], []
    if modules := column(HEADINGS["module"]):
        for row in range(1, len(modules)):  # A merged cell has its text in its first row.
            modules[row] = modules[row] or modules[row - 1]
        header.append("lobe" if column(HEADINGS["module"]) == column("lobe") else "module")
        shared.append(modules)
    places = {s: column(f"{side}mnixyz") or [] for s, side in sides.items()}
    points = {s: list(map(_coordinates, places[s])) for s in sides}
    located = all(own and all(len(point) == 3 for point in own) for own in points.values())
    rows = [
        [
            value,
            name.replace("L(R)", side) if "L(R)" in name else f"{name}_{side}",
            *(cells[row] for cells in shared),
            *(points[side][row] if located else ()),
        ]
        for side in sides
        for row, (value, name) in enumerate(zip(values[side] or (), names, strict=True))
        if value
    ]
    return _table(table.path, [*header, *"xyz"] if located else header, rows)
