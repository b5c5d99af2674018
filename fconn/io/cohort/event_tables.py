"""One table of events: BIDS, a data frame, or FSL's three-column files."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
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
WEIGHTS_UNUSED = "Weights other than 0 and 1 are not used, and every event counts equally"


@dataclass
class EventTable:
    """`rows` has onset, duration and trial_type; and subject, session and run if they are given."""

    source: str
    rows: pd.DataFrame
    notes: tuple[str, ...] = ()
    of_one_run: bool = False  # its file's name says so


def from_bids(path: Path) -> EventTable:
    table = read_table(path, labelled=True)
    cells = pd.DataFrame(table.rows, [f"line {n}" for n in table.lines], table.header, dtype=object)
    return _checked(cells.map(unprotect), str(path), names_a_run(path))


def from_frame(frame: pd.DataFrame, source: str) -> EventTable:
    if named := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(named)
    used = frame.loc[:, [_role(heading) is not None for heading in frame.columns]]
    cells = used.astype(object).map(lambda value: "" if pd.isna(value) else cell_text(value))
    cells = cells.set_axis([f"row {n}" for n in range(1, len(frame) + 1)])
    return _checked(cells, source, headings=list(frame.columns))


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
        frame = pd.DataFrame(list(lines.values()), list(lines), ["onset", "duration", "modulation"])
        parts.append(_checked(frame.assign(trial_type=condition), str(path)))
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


def _checked(
    cells: pd.DataFrame, source: str, of_one_run: bool = False, headings: list[str] | None = None
) -> EventTable:
    """From text cells, whose index says where each row is in the source."""
    columns: dict[str, pd.Series] = {}
    for heading, column in cells.items():
        if (role := _role(heading)) in columns and not column.equals(columns[role]):
            raise InputError(f"{source}: two columns could give the {role}. Keep one.")
        if role:
            columns[role] = column
    if lacking := [name for name in ("onset", "duration", "trial_type") if name not in columns]:
        raise InputError(
            f"{source}: events need the columns onset, duration and trial_type, and "
            f"{listing(lacking)} is missing; it has {listing(headings or cells.columns, 20)}."
        )
    rows, notes = pd.DataFrame(columns), []
    if (unlabelled := rows["trial_type"].str.lower().isin(_UNLABELLED)).any():
        notes.append("Events whose trial_type is missing are passed over")
        rows = rows[~unlabelled]

    def refuse(faulty: pd.Series, cause: str) -> None:
        if faulty.any():
            raise InputError(f"{source}, {rows.index[faulty.argmax()]}: {cause}.")

    for name in [name for name in ("onset", "duration", "weight") if name in rows]:
        try:
            rows = rows.assign(**{name: parse_numbers(rows[name].tolist())})
        except NotANumberError as error:
            raise InputError(f"{source}, {rows.index[error.position]}, {name}: {error}.") from None
    if "weight" in rows:
        rows = rows[rows["weight"] != 0]
        refuse(
            rows["weight"] < 0,
            "a negative weight, as of a parametric or contrast regressor, is not a condition. "
            "Give each condition its own events, with weight 1",
        )
        if not np.allclose(rows.pop("weight").fillna(1), 1):
            notes.append(WEIGHTS_UNUSED)
    refuse(rows["onset"].isna(), "the onset is missing (n/a). Give it in seconds, or drop the row")
    refuse(rows["duration"] < 0, "the duration is negative")
    rows = rows.assign(duration=rows["duration"].fillna(0.0)).reset_index(drop=True)
    return EventTable(source, rows, tuple(notes), of_one_run)
