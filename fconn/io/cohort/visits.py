"""Whose scan a name is, and which row of a long table belongs to it."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from fconn.errors import InputError, listing, warn
from fconn.io.cohort.variables import FEW_LEVELS, as_name, loose
from fconn.io.formats.text import is_missing

# What tells a person's scans apart, by the key in a file's name and as a column's name.
ENTITY_COLUMNS = {"ses": "session", "task": "task", "acq": "acq", "dir": "dir", "run": "run"}
_ENTITY = re.compile(
    r"_(ses|task|acq|dir|run)-([^_]+)|(?i:[_\-. ](ses|run)(?:sion)?[_\- ]?(\d+)(?=$|[_\-. ]))"
)
_VISIT_HEADING = re.compile("ses|visit|time|wave|event|occasion|viscode")


class Visit(NamedTuple):
    person: str
    entities: Mapping[str, str]


def split_name(name: str) -> Visit:
    """`01_ses-2` and `s01_run2` as the person and the entities."""
    entities = {(m[1] or m[3]).lower(): m[2] or m[4] for m in _ENTITY.finditer(name)}
    person = _ENTITY.sub("", name)
    return Visit(person, entities) if person else Visit(name, {})


def visit_label(text: object) -> str:
    """`ses-01`, `Visit 1` and `1.0` are all `1`; `year_1` is `year1`, as a BIDS name must be."""
    text = re.sub(r"^(ses|task|acq|dir|run)-", "", loose(text))
    number = re.sub(r"^(session|ses|visit|run)[ _-]?", "", text)
    if re.fullmatch(r"\d{1,15}([.,]\d+)?(e[-+]\d\d?)?", number):
        return as_name(float(number.replace(",", ".")))
    return re.sub(r"(?<=[^\W_])[ _-]+", "", text)


def visit_columns(
    cells: pd.DataFrame, ids: pd.Series, visits: list[Visit], source: str
) -> dict[str, pd.Series]:
    """By entity, the labels in the columns that say which of a person's scans each row is about."""
    found: dict[str, pd.Series] = {}
    for key, name in ENTITY_COLUMNS.items():
        scanned = {visit_label(visit.entities[key]) for visit in visits if key in visit.entities}
        if not scanned:
            continue
        exact = [column for heading, column in cells.items() if _is_heading_of(heading, key)]
        if key != "ses" or not exact:  # Other columns count only where they tell rows apart.
            address = pd.concat([ids, *found.values()], axis=1, ignore_index=True)
            alike = exact or [c for _, c in cells.items() if _looks_like(c, key, scanned)]
            repeats = address.duplicated().sum()
            exact = [c for c in alike if address.assign(label=c).duplicated().sum() < repeats]
        if not exact:
            continue
        first, *others = map(_labels, exact)
        if any(not other.equals(first) for other in others):
            raise InputError(
                f"{source}: the columns {listing(repr(column.name) for column in exact)} could "
                f"each say which {name} a row is about. Call only the right one {name}_id."
            )
        listed = set(first) - {""}
        are_dates = len(scanned) > max(len(visits) / 2, FEW_LEVELS)  # or otherwise a scan's own
        if scanned - listed and listed - scanned and not are_dates:  # They may count from 0 and 1.
            raise InputError(
                f"{source}: column {first.name!r} holds {listing(sorted(listed))}, and the scans' "
                f"names have {name} {listing(sorted(scanned))}. Write the labels as the names do."
            )
        found[key] = first
    return found


def warn_of_other_sessions(cells: pd.DataFrame, visits: list[Visit], source: str) -> None:
    """`cells` hold each visit's row, from a table with one row per person."""
    scanned = [visit_label(visit.entities.get("ses", "")) for visit in visits]
    for heading, column in cells.items():
        pairs = zip(_labels(column), scanned, strict=True) if _is_heading_of(heading, "ses") else ()
        if count := sum(bool(ours and theirs and ours != theirs) for ours, theirs in pairs):
            warn(
                f"{source} has one row per person. By its column {heading!r}, {count} scans get "
                "the values of another session than their own.",
                "interpret",
            )


def _labels(cells: pd.Series) -> pd.Series:
    return cells.map(lambda cell: "" if is_missing(cell) else visit_label(cell))


def _is_heading_of(heading: object, key: str) -> bool:
    return bool(re.fullmatch(rf"({key}|{ENTITY_COLUMNS[key]})([ _]?(id|label))?", loose(heading)))


def _looks_like(column: pd.Series, key: str, scanned: set[str]) -> bool:
    """Words speak for themselves. Numbers must be the very same, under a heading like `visit`."""
    listed = set(_labels(column.drop_duplicates())) - {""}
    if not all(map(str.isdecimal, scanned)):
        return scanned <= listed
    return key == "ses" and scanned == listed and bool(_VISIT_HEADING.search(loose(column.name)))
