"""The table that names an atlas's regions: BIDS dseg.tsv, CSV, and the AAL and FreeSurfer forms."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fconn.atlas import pick
from fconn.errors import InputError, check_names, listing, warn
from fconn.io.formats.tables import Table, read_table
from fconn.io.formats.text import is_missing, unprotect

_VALUE = (
    r"index|id|value|node|number|no|code|(roi|label|region|parcel)(id|index|label|value|number|no)?"
)
_NAME = r"(roi|label|region|parcel)?name|label|region|roi|parcel"
_MODULE = r"module|network(name|label)?|system|lobe"


@dataclass
class Labels:
    values: list[int]
    names: list[str]
    modules: tuple[str, ...] | None = None
    coords: np.ndarray | None = None
    codes: tuple[int, ...] | None = None


def read_labels(path: Path, present: list[int] | None) -> Labels:
    """The rows for the values `present` in the image, in ascending order; or all but background."""
    table = read_table(path)
    if table.header is None and re.fullmatch(_NAME, _key(table.rows[0][0])):
        table = read_table(path, labelled=True)
    columns = range(table.width)
    text = [c for c in columns if table.is_text(c)]
    whole = [c for c in columns if all(re.fullmatch(r"-?\d+(\.0*)?", x) for x in table.column(c))]
    candidates = [
        table.numbers([c])[:, 0].astype(int).tolist() for c in _named(table, _VALUE, whole) or whole
    ]
    if not candidates or (
        table.header
        and not _named(table, _VALUE, whole)
        and len(set(candidates[0])) < len(table.rows)
    ):
        first = 0 if re.fullmatch("background|unknown", table.rows[0][0], re.I) else 1
        candidates = [list(range(first, first + len(table.rows)))]
        if present is not None and present != [value for value in candidates[0] if value]:
            raise InputError(f"{path}: it has no column of label values to join the image by.")
    values = next((v for v in candidates if set(present or ()) <= set(v)), None)
    if values is None:
        unnamed = sorted(set(present or ()) - set(candidates[0]))
        raise InputError(f"{path}: it has no row for the image's label values {listing(unnamed)}.")
    check_names(f"{path}: label", values)
    rows = sorted(
        (r for r, v in enumerate(values) if v and v in (present or values)), key=values.__getitem__
    )
    # FreeSurfer's table covers every structure it knows, so only a near match is worth a word.
    if 0 < len(absent := set(values) - {0, *pick(values, rows)}) < len(rows):
        warn(f"{path}: labels {listing(sorted(absent))} are not in the image, and are left out.")

    def cells(column: int) -> tuple[str, ...]:
        return tuple(unprotect(table.rows[row][column]) for row in rows)

    module = _named(table, _MODULE, columns)
    longest = sorted(set(text) - set(module), key=lambda c: -len("".join(table.column(c))))
    name = _named(table, _NAME, text) or longest
    axes = [found[0] for axis in "xyz" if (found := _named(table, f"(mni)?{axis}", columns))]
    others = [v for v in candidates if v is not values and len(set(v)) == len(v)]
    return Labels(
        list(pick(values, rows)),
        list(cells(name[0])) if name else [str(values[row]) for row in rows],
        tuple("Other" if is_missing(m) else m for m in cells(module[0])) if module else None,
        table.numbers(axes)[rows] if len(axes) == 3 else None,
        pick(others[0], rows) if others and (table.header or table.width == 3) else None,
    )


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _named(table: Table, pattern: str, columns: range | list[int]) -> list[int]:
    """The columns whose heading fits, the BIDS names first."""
    header = table.header or []
    found = [c for c in columns if header and re.fullmatch(pattern, _key(header[c]))]
    return sorted(found, key=lambda c: _key(header[c]) not in ("index", "name", "module"))
