"""Events in the forms of FSL and AFNI, with a file for each condition, and of SPM."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fconn.errors import InputError, counted, listing
from fconn.io.cohort.event_tables import (
    COLUMNS,
    OWNERS,
    EventTable,
    check_event_count,
    numbers_in,
    usable_events,
)
from fconn.io.formats.arrays import describe, read_arrays
from fconn.io.formats.text import NUMBER, cell_text, check_file, read_text
from fconn.io.formats.workbooks import is_workbook

_Lines: TypeAlias = dict[str, list[str]]  # each line's place, and its cells
_MARRIED = re.compile(r"([^*:]+)(?:\*([^:]+))?(?::(.+))?")  # AFNI's onset*amplitudes:duration
_HCP_TRIALS = re.compile(r".bk_(cor|err|nlr)|all_bk_.*|.*_(event|resp)|(present|question)_.*")
_INSTANTS = (
    "These AFNI timing files give no durations, so their events are taken as instants. "
    "For blocks, write each as ONSET:DURATION"
)


def is_timing_file(path: Path) -> bool:
    """Whether the file starts with times, as no table with a header does; or is empty."""
    check_file(path)
    if is_workbook(path) or path.name.endswith(("events.tsv", ".mat")):
        return False
    first = next(filter(None, map(_cells, read_text(path).splitlines())), [])
    return all(cell == "*" or NUMBER.fullmatch(re.split("[*:]", cell)[0]) for cell in first)


def from_timing_files(files: Mapping[str, Path]) -> list[EventTable]:
    """One table from FSL's files, or one for each run from AFNI's."""
    lines = {condition: _lines(path) for condition, path in files.items()}
    source = listing(files.values(), 3)
    forms = {files[name]: _form(files[name], text) for name, text in lines.items() if text}
    if "afni" in forms.values() and "fsl" not in forms.values():
        return _from_afni(files, lines, f"{source} (AFNI timing)")
    if forms and set(forms.values()) == {"either"}:
        raise InputError(
            f"{source}: three rising numbers in a row could be an onset, duration and weight, as "
            "in FSL, or three onsets, as in AFNI. End AFNI's file names in .1D, and FSL's in .ev."
        )
    return [_from_fsl(files, lines, source)]


def _cells(line: str) -> list[str]:
    cells = re.findall(r'[^\s;"]+', line.partition("#")[0].replace(", ", " "))
    if len(cells) == 1 and not re.search(r"\d\*", cells[0]):
        cells = cells[0].split(",")
    return list(filter(None, cells))


def _lines(path: Path) -> _Lines:
    text = read_text(path).splitlines()
    check_event_count(sum(map(bool, text)), str(path))
    return {f"line {n}": cells for n, line in enumerate(text, 1) if (cells := _cells(line))}


def _form(path: Path, lines: _Lines) -> str:
    """AFNI's rows rise, and are of any length. FSL's hold an onset, a duration and a weight."""
    if any("*" in cell or ":" in cell for cells in lines.values() for cell in cells):
        return "afni"
    rows = [numbers_in(cells, [line] * len(cells), path, "a time") for line, cells in lines.items()]
    rising, ending = all((np.diff(row) > 0).all() for row in rows), path.suffix.lower()
    if any(len(row) != 3 for row in rows):
        return "afni" if rising or ending == ".1d" else "fsl"
    if not rising or ending == ".ev" or all(row[2] == 1 for row in rows):
        return "fsl"
    return "afni" if ending == ".1d" else "either"


def _from_fsl(files: Mapping[str, Path], lines: dict[str, _Lines], source: str) -> EventTable:
    frames = {}
    for name, text in lines.items():
        for line, cells in text.items():
            if len(cells) != 3:
                raise InputError(
                    f"{files[name]}, {line}: {counted(len(cells), 'number')}, where an FSL timing "
                    "file has three: onset, duration and weight. AFNI's cannot be mixed with them."
                )
        columns = {
            role: numbers_in(
                [cells[index] for cells in text.values()], list(text), files[name], role
            )
            for index, role in enumerate(("onset", "duration", "modulation"))
        }
        frames[name] = pd.DataFrame({**columns, "trial_type": name})
    plain = [name for name, frame in frames.items() if frame["modulation"].isin((0, 1)).all()]
    plain_onsets = {onset for name in plain for onset in frames[name]["onset"]}
    # FSL's parametric regressor is a second file for the same events, with their values as weights.
    modulators = {
        name: dict(zip(frame["onset"], frame["modulation"], strict=True))
        for name, frame in frames.items()
        if name not in (*plain, *COLUMNS, *OWNERS) and set(frame["onset"]) <= plain_onsets
    }
    parts = [
        usable_events(frame, list(lines[name]), str(files[name]))
        for name, frame in frames.items()
        if name not in modulators
    ]
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    notes = [note for part in parts for note in part.notes]
    for name, values in modulators.items():
        rows[name] = rows["onset"].map(values)
        notes.append(f"{name} gives weights to other files' events, so it is kept as their column")
    if any(_HCP_TRIALS.fullmatch(name) and files[name].parent.name == "EVs" for name in plain):
        notes.append(
            "The HCP's files of single trials cover the same times as its blocks, and each counts "
            "as a condition. For the blocks alone, name their files with a glob"
        )
    return EventTable(source, rows, tuple(notes))


def _from_afni(
    files: Mapping[str, Path], lines: dict[str, _Lines], source: str
) -> list[EventTable]:
    """A row for each run; or one column, of times that count on through the runs."""
    runs: dict[str, list[list[tuple[str, str]]]] = {}
    is_joined = False
    for name, text in lines.items():
        rows = [[(line, cell) for cell in cells if cell != "*"] for line, cells in text.items()]
        if len(rows) > 3 and {cell for cells in text.values() for cell in cells} <= {"0", "1"}:
            raise InputError(
                f"{files[name]}: it marks volumes with 0 and 1, and holds no times. Convert it "
                "with AFNI's make_stim_times.py."
            )
        if len(rows) > 1 and all(len(cells) == 1 and cells != ["*"] for cells in text.values()):
            rows, is_joined = [[row[0] for row in rows]], True
        if rows:
            runs[name] = rows
    if len(counts := {len(rows) for rows in runs.values()}) > 1:
        found = (f"{files[name].name}: {len(rows)}" for name, rows in runs.items())
        raise InputError(
            f"{source}: each file needs a row for each run, and their numbers of runs differ "
            f"({listing(found)}). Write * for a run without events, and after a lone onset."
        )
    tables, n_runs = [], counts.pop()
    for run in range(n_runs):
        events = [(name, *event) for name, rows in runs.items() for event in rows[run]]
        check_event_count(len(events), source)
        frame = pd.DataFrame([_married(files[event[0]], *event) for event in events])
        frame = frame.reindex(columns=list(dict.fromkeys([*COLUMNS, *frame])))
        notes = [_INSTANTS] if frame["duration"].isna().any() else []
        real = (frame["onset"] != -1).to_numpy()  # AFNI's tools mark an empty run with -1.
        places = [f"{files[name].name}, {line}" for name, line, _ in events]
        table = usable_events(frame[real], np.array(places)[real].tolist(), source, notes)
        row = run + 1 if n_runs > 1 else 0
        tables.append(replace(table, row=row, is_joined=is_joined, of_one_run=not is_joined))
    return tables


def _married(path: Path, condition: str, line: str, cell: str) -> dict[str, Any]:
    if not (parts := _MARRIED.fullmatch(cell)):
        raise InputError(f"{path}, {line}: {cell!r} is not ONSET, or ONSET*AMPLITUDE:DURATION.")
    amplitudes = re.split("[*,]", parts[2]) if parts[2] else []
    names = [f"modulation_{n + 1}" if n else "modulation" for n in range(len(amplitudes))]
    cells = [parts[1], parts[3] or "", *amplitudes]
    values = numbers_in(cells, [line] * len(cells), path, repr(cell))
    return dict(zip(["onset", "duration", *names], values, strict=True), trial_type=condition)


def from_spm(path: Path) -> EventTable:
    """A file of multiple conditions: the cell arrays names, onsets and durations, and any pmod."""
    found = read_arrays(path)
    if not {"names", "onsets", "durations"} <= found.keys():
        raise InputError(
            f"{path}: SPM's file of conditions holds names, onsets and durations; this has "
            f"{describe(found) or 'nothing'}."
        )
    names = [cell_text(name) for name in np.ravel(found["names"]).tolist()]
    if not names:
        raise InputError(f"{path}: it names no condition.")
    onsets, durations = (
        _per_cell(found[key], len(names), f"{path}: {key}") for key in ("onsets", "durations")
    )
    frames, places = [], []
    for name, times, lengths in zip(names, onsets, durations, strict=True):
        if len(times) and len(lengths) not in (1, len(times)):
            raise InputError(
                f"{path}: {name!r} has {counted(len(times), 'onset')}, but "
                f"{counted(len(lengths), 'duration')}."
            )
        check_event_count(len(times), str(path))
        columns = (times, np.resize(lengths, len(times)), name)
        frames.append(pd.DataFrame(dict(zip(COLUMNS, columns, strict=True))))
        places += [f"condition {name!r}"] * len(times)
    notes = _add_modulators(frames, path, found)
    rows = pd.concat(frames, ignore_index=True)
    return replace(usable_events(rows, places, f"{path} (SPM conditions)", notes), has_unit=False)


def _per_cell(cells: Any, count: int, what: str) -> list[np.ndarray]:
    """A cell array's vectors. One of a single cell is read without its wrapping."""
    try:
        vectors = [np.asarray(cell, float).ravel() for cell in ([cells] if count == 1 else cells)]
    except (TypeError, ValueError):
        vectors = []
    if len(vectors) != count or any(np.isinf(vector).any() for vector in vectors):
        raise InputError(f"{what} must be a cell array of numbers, with a cell for each name.")
    return vectors


def _add_modulators(frames: list[pd.DataFrame], path: Path, found: dict[str, Any]) -> list[str]:
    """pmod(k) names and holds the modulators of condition k. Returns a note if it is not read."""
    from scipy.io import whosmat

    if "pmod.name" not in found:
        return []
    try:
        names, values = found["pmod.name"], found["pmod.param"]
        if {name: shape for name, shape, _ in whosmat(path)}["pmod"] == (1, 1):
            names, values = [names], [values]
        for frame, headings, columns in zip(frames, names, values, strict=False):
            if titles := [cell_text(title) for title in np.ravel(headings).tolist()]:
                for title, column in zip(titles, _per_cell(columns, len(titles), ""), strict=True):
                    frame[f"{title}_pmod" if title in (*COLUMNS, *OWNERS) else title] = column
    except (ValueError, KeyError, NotImplementedError):
        return ["pmod is passed over: it needs a value for each onset, in a file saved with -v7"]
    return []
