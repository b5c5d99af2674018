"""One table of events, from a file with a header or from a data frame."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fconn.errors import InputError, listing
from fconn.io.formats.delimited import holds_data
from fconn.io.formats.tables import read_table
from fconn.io.formats.text import NotANumberError, cell_text, parse_numbers, read_text, unprotect
from fconn.io.formats.workbooks import is_workbook

COLUMNS = ["onset", "duration", "trial_type"]
OWNERS = ("subject", "session", "run")
MAX_EVENTS = 20_000  # in one run
CLOCK_ERROR = 0.01  # seconds by which a logged duration may fall below 0
FEW = 0.1  # the share of a table's rows that may be faulty, and passed over
_HEADINGS = {  # each role's headings, the surest first
    "onset": ("onsets?",),
    "duration": ("durations?",),
    "trial_type": ("trialtypes?", "conditions?(name)?"),
    "modulation": ("modulation",),
    "subject": ("(subject|participant|subj|sub)(id)?",),
    "session": ("(session|ses)(id)?",),
    "run": ("run(id|number)?",),
}
_WEIGHTS = re.compile(r"modulation|weights?|amplitudes?", re.IGNORECASE)
_UNLABELLED = ("", "n/a")  # BIDS's word alone: NA or null can be a condition's name.
_NAME_IT = "Name the column of conditions with --condition-column (condition_column)."


@dataclass
class EventTable:
    """`rows` has the `COLUMNS`; and any of the `OWNERS`, and further numbers, that were given."""

    source: str
    rows: pd.DataFrame
    notes: tuple[str, ...] = ()
    labels: dict[str, str] = field(default_factory=dict)  # its session, run and so on, if stated
    of_one_run: bool = False
    row: int = 0  # its place, from 1, in files that have a row for each run
    is_joined: bool = False  # Its format counts time on through the runs.
    has_unit: bool = True  # Its format says that times are seconds.

    def values_of(self, owner: str) -> list[str]:
        """The different subjects, sessions or runs that its rows name."""
        cells = dict.fromkeys(self.rows[owner].to_numpy()) if owner in self.rows else ()
        return [cell for cell in cells if cell.lower() not in _UNLABELLED]

    def parts_by(self, owner: str) -> dict[str, "EventTable"]:
        """The rows of each of those. Merged cells would lose most, so only a few may lack one."""
        if not (names := self.values_of(owner)):
            return {}
        places, notes = self.rows.groupby(owner, sort=False).indices, self.notes
        lacking = len(self.rows) - sum(len(places[name]) for name in names)
        if lacking > FEW * len(self.rows):
            raise InputError(
                f"{self.source}: {lacking} of {len(self.rows)} events have no {owner}. Write it in "
                "every row, or delete the rows that belong to no scan."
            )
        if lacking:
            notes = (*notes, f"Events whose {owner} is missing are passed over")
        return {n: replace(self, rows=self.rows.take(places[n]), notes=notes) for n in names}


def from_bids(path: Path, condition_column: str | None) -> EventTable:
    if not is_workbook(path):
        lines = list(filter(holds_data, read_text(path).splitlines()))
        words = [word for line in lines[:5] for word in re.split(r"[\s,;|]", line)]
        if not any(_headed(role, words) for role in OWNERS):
            check_event_count(len(lines) - 1, str(path))  # Parsing a huge table would be slow.
        if sum(bool(line.strip(",;\t ")) for line in lines) == 1 and _headed("onset", words):
            return usable_events(pd.DataFrame(columns=COLUMNS), [], str(path))
    table = read_table(path, labelled=True)
    columns = [list(map(unprotect, table.column(index))) for index in range(table.width)]
    places = [f"line {line}" for line in table.lines]
    return _from_cells(table.header or [], columns, places, table.source, condition_column)


def from_frame(
    given: pd.DataFrame | Mapping[str, Any], source: str, condition_column: str | None
) -> EventTable:
    try:
        frame = pd.DataFrame(given)
    except ValueError:
        raise InputError(f"{source}: each column needs a list with a value per event.") from None
    if named := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(named)
    header = list(map(str, frame.columns))
    if not any(_headed(role, header) for role in OWNERS):
        check_event_count(len(frame), source)
    columns = [
        ["" if pd.isna(value) is True else cell_text(value) for value in column.tolist()]
        for _, column in frame.items()
    ]
    places = [f"row {n}" for n in range(1, len(frame) + 1)]
    return _from_cells(header, columns, places, source, condition_column)


def check_event_count(count: int, source: str) -> None:
    if count > MAX_EVENTS:
        raise InputError(
            f"{source}: {count:,} events are over the limit of {MAX_EVENTS:,} in one run. "
            "Keep the rows that are conditions, or merge neighbouring events into blocks."
        )


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", re.sub(r"\((s|sec|seconds)\)", "", heading.lower()))


def _headed(role: str, header: Sequence[str]) -> list[int]:
    """The columns that could have this role. BIDS's own heading beats a look-alike."""
    found = [index for index, heading in enumerate(header) if heading == role]
    for pattern in _HEADINGS.get(role, (re.escape(_key(role)),)):
        found = found or [i for i, name in enumerate(header) if re.fullmatch(pattern, _key(name))]
    return found


def _roles(
    header: list[str], columns: list[list[str]], source: str, chosen: str | None
) -> dict[str, int]:
    found = {role: _headed(role, header) for role in _HEADINGS}
    if chosen is not None:
        if not (named := _headed(chosen, header)):
            raise InputError(
                f"{source}: it has no column {chosen!r} of conditions, only {listing(header, 20)}."
            )
        found = {role: [c for c in found[role] if c not in named] for role in found}
        found["trial_type"] = named
    for role, (first, *rivals) in ((role, each) for role, each in found.items() if each):
        if any(columns[rival] != columns[first] for rival in rivals):
            raise InputError(
                f"{source}: the columns {listing(header[c] for c in found[role])} could each give "
                f"the {role}. {_NAME_IT if role == 'trial_type' else 'Keep one.'}"
            )
    if lacking := [name for name in COLUMNS if not found[name]]:
        raise InputError(
            f"{source}: events need the columns onset, duration and trial_type, and "
            f"{listing(lacking)} is missing; it has {listing(header, 20)}."
            + (f" {_NAME_IT}" if lacking == ["trial_type"] and len(header) > 2 else "")
        )
    return {role: each[0] for role, each in found.items() if each}


def _from_cells(
    header: list[str], columns: list[list[str]], places: list[str], source: str, chosen: str | None
) -> EventTable:
    """From each heading's column of text; `places` says where each row is in the source."""
    roles = _roles(header, columns, source, chosen)
    kept = [n for n, c in enumerate(columns[roles["trial_type"]]) if c.lower() not in _UNLABELLED]
    title = header[roles["trial_type"]]
    notes = [f"Events whose {title} is missing are passed over"] if len(kept) < len(places) else []
    places, columns = [places[n] for n in kept], [[cells[n] for n in kept] for cells in columns]
    rows: dict[str, np.ndarray] = {}
    for role, index in roles.items():
        if role in ("trial_type", *OWNERS):
            rows[role] = np.array(columns[index], dtype=object)
        else:
            rows[role] = numbers_in(columns[index], places, source, role)
    for index, heading in enumerate(header):
        if heading and heading not in _HEADINGS and index not in roles.values():
            with suppress(NotANumberError):
                if not np.isnan(values := parse_numbers(columns[index])).all():
                    rows.setdefault(heading, values)
    if title != "trial_type":
        source += f" (conditions from column {title})"
    return usable_events(pd.DataFrame(rows), places, source, notes)


def numbers_in(
    cells: Sequence[str], places: Sequence[str], source: object, what: str
) -> np.ndarray:
    try:
        return parse_numbers(cells)
    except NotANumberError as error:
        raise InputError(f"{source}, {places[error.position]}, {what}: {error}.") from None


def usable_events(
    rows: pd.DataFrame, places: Sequence[str], source: str, notes: Sequence[str] = ()
) -> EventTable:
    """The rows that are events. A few faulty ones are passed over, on record."""
    notes = list(notes)
    onsets, durations = rows["onset"].to_numpy(float), rows["duration"].to_numpy(float)
    kept = _has_weight(rows, places, source)
    faults = (
        ("onset is missing (n/a)", np.isnan(onsets) & kept, kept.sum() - 1),
        ("duration is negative", (durations < -CLOCK_ERROR) & kept, FEW * kept.sum()),
    )
    for cause, faulty, allowed in faults:
        if faulty.any():
            if faulty.sum() > allowed:
                raise InputError(f"{source}, {places[faulty.argmax()]}: the {cause}.")
            notes.append(f"Events whose {cause} are passed over")
            kept &= ~faulty
    rows = rows.assign(onset=onsets, duration=np.nan_to_num(durations).clip(0))[kept]
    for name in filter(_WEIGHTS.fullmatch, rows):
        if not np.allclose(rows[name].fillna(1), 1):
            notes.append(
                f"Weights other than 0 and 1 are kept as the column {name}. Every event counts "
                "equally, unless a contrast names that column"
            )
        elif name == "modulation":
            rows = rows.drop(columns=name)
    return EventTable(source, rows, tuple(notes))


def _has_weight(rows: pd.DataFrame, places: Sequence[str], source: str) -> np.ndarray:
    """A weight of 0 means no event, unless it is a value between negative and positive ones."""
    if "modulation" not in rows:
        return np.ones(len(rows), dtype=bool)
    weights, conditions = rows["modulation"].fillna(1).to_numpy(), rows["trial_type"].to_numpy()
    kept = weights != 0
    for name in set(conditions[weights < 0]):
        members = conditions == name
        if set(weights[members]) == {-1, 1}:
            raise InputError(
                f"{source}, {places[(members & (weights < 0)).argmax()]}: a negative weight, among "
                "weights of 1 and -1, makes a contrast and not a condition. Give each condition "
                "its own events, with weight 1."
            )
        kept |= members
    return kept
