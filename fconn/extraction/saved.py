"""Extracted runs as BIDS-style tables with sidecars: `extract`'s output and `run`'s cache."""

import glob
import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fconn
from fconn.errors import InputError
from fconn.io.formats.tables import format_table, read_table
from fconn.io.formats.text import path_safe, read_json
from fconn.io.sources.bids import parse_name
from fconn.io.sources.extracted import FORMAT_VERSION, SKIPPED, STALE, restore
from fconn.io.sources.scan import Run, Scan
from fconn.io.store.folder import write_atomically

_KEPT_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "space", "res")


def table_paths(folder: Path, scans: list[Scan], atlas_name: str) -> list[Path]:
    paths: dict[Path, Scan] = {}
    for scan in scans:
        entities = scan.entities
        parts = [f"{k}-{path_safe(entities[k], '')}" for k in _KEPT_ENTITIES if k in entities]
        folders = [part for part in parts if part.startswith(("sub-", "ses-"))]
        label = "".join(filter(str.isalnum, atlas_name))[:40] or "atlas"
        path = folder.joinpath(*folders, "func", "_".join([*parts, f"seg-{label}_timeseries.tsv"]))
        if paths.setdefault(path, scan) is not scan:
            raise InputError(
                f"{paths[path].path} and {scan.path} are variants of one run of subject "
                f"{scan.subject}. Choose one with a narrower glob, --select or --id-pattern."
            )
    return list(paths)


def write_run(path: Path, run: Run, fingerprint: str) -> None:
    table = format_table(pd.DataFrame(run.values, columns=run.regions)).encode()
    regions = {
        "Names": run.regions,
        "Modules": run.modules,
        "Coordinates": None if run.coords is None else run.coords.tolist(),
        "Coverage": None if run.coverage is None else run.coverage.tolist(),
    }
    moves = None
    if run.displacement is not None:
        moves = [move if np.isfinite(move) else None for move in run.displacement.tolist()]
    sidecar = {
        "RepetitionTime": run.t_r,
        "SamplingFrequency": 1 / run.t_r if run.t_r else None,
        "Sources": [str(run.scan.path)],
        "fconn": {
            "FormatVersion": FORMAT_VERSION,
            "Version": fconn.__version__,
            "Options": run.processing,
            "MeanFramewiseDisplacement": None if np.isnan(run.motion) else run.motion,
            "FramewiseDisplacement": moves,
            "Notes": run.notes,
            "Unusable": run.unusable,
            "Fingerprint": fingerprint,
            "TableSHA256": hashlib.sha256(table).hexdigest(),
            "Regions": regions,
            "Events": run.event_file and str(run.event_file),
            "RunStarts": run.starts,
            "ClockDoubt": run.timing.doubt,
            "ClockLost": run.timing.lost,
            "Delay": run.timing.delay,
        },
    }
    # Sidecar first: a table is what readers look for, so none is ever found without one.
    write_atomically(
        {path.with_suffix(".json"): json.dumps(sidecar, indent=1).encode(), path: table}
    )


def describe_dataset(folder: Path, skipped: list[tuple[str, str]], extracted: list[str]) -> None:
    """Write the BIDS description, and a file per skipped subject, which no two jobs share."""
    description = {
        "Name": "Region time series",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "fconn", "Version": fconn.__version__}],
    }
    contents: dict[Path, Any] = {folder / "dataset_description.json": description}
    for subject in extracted:
        (folder / f"sub-{path_safe(subject, '')}" / SKIPPED).unlink(missing_ok=True)
    for subject, reason in skipped:
        contents[folder / f"sub-{path_safe(subject, '')}" / SKIPPED] = {"Reason": reason}
    write_atomically({path: json.dumps(item, indent=1).encode() for path, item in contents.items()})


def finished_run(path: Path, planned: Run, fingerprint: str) -> Run | None:
    """The run with the table at `path`, if that is whole and has this fingerprint."""
    try:
        own = read_json(path.with_suffix(".json"))["fconn"]
        stamps = own["Fingerprint"], own["TableSHA256"]
        if stamps != (fingerprint, hashlib.sha256(path.read_bytes()).hexdigest()):
            return None
        if "FramewiseDisplacement" not in own and planned.displacement is not None:
            return None  # An earlier release wrote it.
        values = read_table(path, labelled=True).numbers()
        run = replace(planned, values=values, regions=tuple(own["Regions"]["Names"]), notes=[])
        restore(run, own)
        run.timing = replace(planned.timing, doubt=own["ClockDoubt"], lost=own["ClockLost"])
    except (ValueError, OSError, KeyError, TypeError, IndexError):
        return None
    return run


def mark_stale(
    folder: Path, subjects: list[str] | None, searched: list[Path], faults: dict[Path, str]
) -> list[str]:
    """Mark the tables whose scans are now faulty, or gone from a folder that was `searched`.

    The tables themselves stay. Returns a line on each scan that is gone.
    """
    names = ["*"] if subjects is None else [glob.escape(path_safe(s, "")) for s in subjects]
    gone = []
    for sidecar in (p for name in names for p in folder.glob(f"sub-{name}/**/*_timeseries.json")):
        try:
            origin = Path(read_json(sidecar)["Sources"][0])
        except (InputError, OSError, KeyError, IndexError, TypeError):
            continue
        marker, reason = sidecar.with_suffix(STALE), faults.get(origin)
        if not os.path.lexists(origin) and any(map(origin.is_relative_to, searched)):
            reason = (
                f"{origin} is gone; to use its earlier table all the same, delete {marker.name}"
            )
            gone.append(f"{parse_name(sidecar).entities['sub']}: {reason}")
        if reason:
            write_atomically({marker: reason.encode(errors="backslashreplace")})
    return gone
