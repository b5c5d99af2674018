"""One table of events: BIDS, a data frame, or FSL's three-column files."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from fconn.errors import InputError, listing
from fconn.io.formats.tables import read_table
from fconn.io.formats.text import (
    NUMBER,
    NotANumberError,
    cell_text,
    check_file,
    parse_numbers,
    read_text,
    unprotect,
)
from fconn.io.formats.workbooks import is_workbook

_HEADINGS = {
    "onset": "onsets?",
    "duration": "durations?",
    "trial_type": "trialtype",
    "weight": "modulation",
    "subject": "(subject|participant|subj|sub)(id)?",
    "session": "(session|ses)(id)?",
    "run": "run(id|number)?",
}
_UNLABELLED = ("", "n/a")  # BIDS's word alone: NA or null can be a condition's name.


@dataclass
class EventTable:
    """`rows` has onset, duration and trial_type; and subject, session and run if they are given."""

    source: str
    rows: pd.DataFrame
    notes: tuple[str, ...] = ()
    of_one_run: bool = False  # its file's name says so


def from_bids(path: Path) -> EventTable:
    table = read_table(path, labelled=True)
    columns = [
        (heading, list(map(unprotect, table.column(index))))
        for index, heading in enumerate(table.header or ())
    ]
    places = [f"line {line}" for line in table.lines]
    return replace(_checked(columns, places, table.source), of_one_run=names_a_run(path))


def from_frame(frame: pd.DataFrame, source: str) -> EventTable:
    if named := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(named)
    columns = [
        (heading, ["" if pd.isna(v) else cell_text(v) for v in column] if _role(heading) else [])
        for heading, column in frame.items()
    ]
    return _checked(columns, [f"row {n}" for n in range(1, len(frame) + 1)], source)


def from_three_columns(files: Mapping[str, Path]) -> EventTable:
    """FSL's custom timing files: onset, duration and weight, in one file per condition."""
    parts = []
    for condition, path in files.items():
        lines = _fields(path)
        for line, cells in lines.items():
            if len(cells) != 3:
                raise InputError(
                    f"{path}, {line}: {len(cells)} numbers, where an FSL timing file has three: "
                    "onset, duration and weight."
                )
        columns = [
            (heading, [cells[index] for cells in lines.values()])
            for index, heading in enumerate(("onset", "duration", "modulation"))
        ]
        columns.append(("trial_type", [condition] * len(lines)))
        parts.append(_checked(columns, list(lines), str(path)))
    return EventTable(
        listing(files.values(), 3),
        pd.concat([part.rows for part in parts], ignore_index=True),
        tuple(note for part in parts for note in part.notes),
        any(map(names_a_run, files.values())),
    )


def is_three_columns(path: Path) -> bool:
    """Whether the file starts with numbers, as no table with a header does; or is empty."""
    check_file(path)
    if is_workbook(path) or path.name.endswith("events.tsv"):
        return False
    return all(map(NUMBER.fullmatch, next(iter(_fields(path).values()), [])))


def names_a_run(path: Path) -> bool:
    return bool(re.search(r"(?<![a-z])run[-_]?\d", path.name, re.IGNORECASE))


def _fields(path: Path) -> dict[str, list[str]]:
    fields = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        cells = re.findall(r'[^\s;"]+', line.partition("#")[0].replace(", ", " "))
        if cells := [cell for cell in (cells[0].split(",") if len(cells) == 1 else cells) if cell]:
            fields[f"line {number}"] = cells
    return fields


def _role(heading: object) -> str | None:
    key = re.sub(r"[\W_]", "", re.sub(r"\((s|sec|seconds)\)", "", str(heading).lower()))
    return next((role for role, pattern in _HEADINGS.items() if re.fullmatch(pattern, key)), None)


def _checked(cells: list[tuple[str, list[str]]], places: list[str], source: str) -> EventTable:
    """From each heading's column of text; `places` says where each row is in the source."""
    texts: dict[str, list[str]] = {}
    for heading, column in cells:
        if (role := _role(heading)) and texts.setdefault(role, column) != column:
            raise InputError(f"{source}: two columns could give the {role}. Keep one.")
    if lacking := [name for name in ("onset", "duration", "trial_type") if name not in texts]:
        raise InputError(
            f"{source}: events need the columns onset, duration and trial_type, and "
            f"{listing(lacking)} is missing; it has {listing((h for h, _ in cells), 20)}."
        )
    kept = np.array([name.lower() not in _UNLABELLED for name in texts["trial_type"]], dtype=bool)
    notes = [] if kept.all() else ["Events whose trial_type is missing are passed over"]
    columns = {role: np.array(column, dtype=object) for role, column in texts.items()}
    for role in [role for role in ("onset", "duration", "weight") if role in columns]:
        try:
            columns[role] = parse_numbers(np.where(kept, columns[role], "").tolist())
        except NotANumberError as error:
            raise InputError(f"{source}, {places[error.position]}, {role}: {error}.") from None
    weights = np.nan_to_num(columns.pop("weight", np.ones(len(kept))), nan=1)
    kept &= weights != 0
    faults = {
        "the onset is missing (n/a). Give it in seconds, or drop the row": np.isnan(
            columns["onset"]
        ),
        "the duration is negative": columns["duration"] < 0,
        "a negative weight, as of a parametric or contrast regressor, is not a condition. "
        "Give each condition its own events, with weight 1": weights < 0,
    }
    for cause, faulty in faults.items():
        if (faulty := faulty & kept).any():
            raise InputError(f"{source}, {places[faulty.argmax()]}: {cause}.")
    if not np.allclose(weights[kept], 1):
        notes.append("Weights other than 0 and 1 are not used, and every event counts equally")
    columns["duration"] = np.nan_to_num(columns["duration"])
    rows = pd.DataFrame({role: column[kept] for role, column in columns.items()})
    return EventTable(source, rows, tuple(notes))
