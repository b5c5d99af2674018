"""From files, globs and folders to a list of scans."""

import glob
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fconn.errors import InputError, MissingFileError, bullets, listing, warn
from fconn.io.formats.text import read_json
from fconn.io.sources.bids import parse_name
from fconn.io.sources.known import SOURCES
from fconn.io.sources.own import SKIPPED
from fconn.io.sources.scan import TABLE_EXTENSIONS, VOLUME_EXTENSIONS, Scan, kind_of
from fconn.io.sources.subjects import run_tokens, same_label, spelled_twice, subject_ids
from fconn.io.store.folder import STATE

_ENTITY_NAMES = {"participant": "sub", "subject": "sub", "session": "ses"}
_SKIPPED_FOLDERS = re.compile(r"\..*|sourcedata|figures|logs?|anat|fmap|code|__MACOSX")


def as_list(inputs: Any) -> list[Any]:
    single = isinstance(inputs, str | os.PathLike) or hasattr(inputs, "dataobj")
    return [inputs] if single or not isinstance(inputs, Iterable) else list(inputs)


def find_scans(
    inputs: Any,
    filters: Mapping[str, Any] | None = None,
    id_pattern: str | None = None,
    *,
    prefer: str = "table",
    not_these: Iterable[Any] = (),
) -> list[Scan]:
    """Scans in the order given; `prefer` settles which kind to take from a folder of several."""
    items = as_list(inputs)
    if items and all(hasattr(item, "dataobj") for item in items):
        return [Scan(Path(f"image {i}"), str(i), image=item) for i, item in enumerate(items)]
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError("Give files, globs or folders, or else only images. Arrays go to Curves.")
    wanted = {
        _ENTITY_NAMES.get(key, key): [str(v).removeprefix(f"{key}-") for v in as_list(values)]
        for key, values in (filters or {}).items()
        if values is not None
    }
    others = {Path(path).resolve() for path in not_these if isinstance(path, str | os.PathLike)}
    paths: dict[Path, None] = {}
    missing = []
    for item in items:
        given = Path(item).expanduser()
        matches = (
            [given] if given.exists() else sorted(map(Path, glob.glob(str(given), recursive=True)))
        )
        missing += [] if matches else [str(item)]
        for match in matches:
            for path in _in_folder(match, wanted, prefer, others) if match.is_dir() else [match]:
                paths[Path(os.path.abspath(path))] = None  # noqa: PTH100 (links keep their names)
    if missing:
        raise MissingFileError(f"No such file or folder, and no match: {listing(missing)}.")
    if not paths:
        raise InputError(f"Found no BOLD images or region tables in {listing(items)}.")
    scans = [
        Scan(path, subject, run_tokens(path) | parse_name(path).entities | {"sub": subject})
        for path, subject in zip(paths, subject_ids(list(paths), id_pattern), strict=True)
    ]
    for key, labels in wanted.items():
        scans = _filtered(scans, key, labels)
    if twice := spelled_twice(scan.subject for scan in scans):
        raise InputError(f"These IDs are ambiguous, and may be one subject: {listing(twice)}.")
    return scans


def _filtered(scans: list[Scan], key: str, labels: list[str]) -> list[Scan]:
    present = sorted({scan.entities[key] for scan in scans if key in scan.entities})
    if absent := [label for label in labels if not any(same_label(label, x) for x in present)]:
        raise InputError(
            f"No scan has {key} {listing(absent)}. Found: {listing(present) or 'none'}."
        )
    return [s for s in scans if any(same_label(label, s.entities.get(key, "")) for label in labels)]


def _in_folder(
    folder: Path, wanted: Mapping[str, list[str]], prefer: str, others: set[Path]
) -> list[Path]:
    by_kind: dict[str, list[Path]] = {"table": [], "volume": [], "cifti": []}
    for root, folders, files in os.walk(folder, followlinks=True):
        folders[:] = sorted(
            name
            for name in folders
            if not _SKIPPED_FOLDERS.fullmatch(name)
            and Path(root, name).resolve() not in others
            and not Path(root, name, STATE, "run").exists()
        )
        for path in (Path(root, name) for name in sorted(files)):
            known = parse_name(path).extension in (
                *TABLE_EXTENSIONS,
                *VOLUME_EXTENSIONS,
                ".dtseries.nii",
            )
            if known and all(s.is_scan(path) for s in SOURCES) and path.resolve() not in others:
                by_kind[kind_of(path)].append(path)
    series = {
        kind: [path for path in paths if _is_bids_series(path)] for kind, paths in by_kind.items()
    }
    if not any(series.values()):
        series, prefer = by_kind, "cifti" if prefer == "cifti" else "volume"
    order = [prefer, "table", "volume", "cifti"]
    if series["table"] is not by_kind["table"] and prefer == "cifti":
        order.insert(0, "table")
    kind = next((kind for kind in order if series[kind]), "table")
    paths = series[kind]
    for source in SOURCES:
        paths = source.choose(paths, kind, wanted)
    return paths


def _is_bids_series(path: Path) -> bool:
    name = parse_name(path)
    return "sub" in name.entities and name.suffix in ("bold", "timeseries")


def subjects_without_scans(inputs: list[str], scans: list[Scan]) -> dict[str, str]:
    """The `sub-*` folders under the inputs that gave no scan, and why."""
    found, reasons = {scan.subject for scan in scans}, {}
    for folder in (child for item in inputs for child in sorted(Path(item).glob("sub-?*/"))):
        if (label := parse_name(folder).entities["sub"]) not in found:
            record = read_json(folder / SKIPPED) if (folder / SKIPPED).is_file() else {}
            reasons[label] = record.get("Reason", f"no matching scan in {folder}")
    return reasons


def check_one_scan_each(scans: list[Scan], combine_runs: bool) -> None:
    """Several runs or variants of a subject are never counted as several subjects."""
    repeats = {"run", "ses", "dir"} if combine_runs else set()
    groups: dict[tuple[str, ...], list[Scan]] = {}
    for scan in scans:
        key = (scan.subject, *(scan.entities.get(name, "") for name in sorted(repeats)))
        groups.setdefault(key, []).append(scan)
    clashes = [group for group in groups.values() if len(group) > 1]
    if not clashes:
        if not combine_runs and len({scan.entities.get("task") for scan in scans}) > 1:
            warn("Subjects' scans come from different tasks: choose one with --task.")
        return
    differing = {
        key: sorted({scan.entities.get(key, "none") for group in clashes for scan in group})
        for group in clashes
        for key in {key for scan in group for key in scan.entities}
        if len({scan.entities.get(key) for scan in group}) > 1
    }
    found = [f"{g[0].subject}: {listing((scan.path.name for scan in g), 4)}" for g in clashes[:5]]
    found += [
        f"they differ in {key}: {listing(values)}" for key, values in sorted(differing.items())
    ]
    raise InputError(
        bullets(f"{len(clashes)} subjects have several runs or variants:", found)
        + "\nChoose one each with a narrower glob or with filters (--task, --session, --run, "
        "--space, --select KEY=VALUE), or join runs end to end with --combine-runs. "
        "If these are different people, say where the ID is with --id-pattern."
    )
