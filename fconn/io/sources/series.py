"""Runs that are stored as one 3D image per volume, as SPM and DPABI keep them."""

import math
import re
from itertools import pairwise
from pathlib import Path

from fconn.errors import InputError
from fconn.io.formats.nifti import open_image
from fconn.io.sources.scan import kind_of

MIN_VOLUMES = 3
# SPM's import from DICOM numbers a volume twice, and may add the echo; other tools number it once.
_NUMBERED = re.compile(
    r"(?P<stem>.+?)(?:-(?P<imported>\d{5})-\d{6}(?P<echo>-\d+)?|[-_. ]?(?P<number>(?<!\d)\d+))"
    r"(?P<extension>\.(?:nii|img)(?:\.gz)?)",
    re.IGNORECASE,
)
# A number after these counts people, whose 3D maps make no time series.
_PEOPLE = re.compile(r"(sub|subj|subject|participant|patient|control|(^|[-_])[sp])$", re.IGNORECASE)


def group_volumes(paths: list[Path]) -> dict[Path, tuple[Path, ...]]:
    """Each scan's first file, in the order given, with all of its files if it has several."""
    groups: dict[tuple[object, ...], list[Path]] = {}
    for path in paths:
        match = _NUMBERED.fullmatch(path.name) if kind_of(path) == "volume" else None
        if match and not _PEOPLE.search(match["stem"]):
            key = path.parent, match["stem"], match["echo"], match["extension"]
            groups.setdefault(key, []).append(path)
    series = [
        tuple(sorted(group, key=volume_number))
        for group in groups.values()
        if len(group) >= MIN_VOLUMES and _is_3d(group[0]) and _is_3d(group[-1])
    ]
    owners = {path: files for files in series for path in files}
    return {owners.get(path, [path])[0]: owners.get(path, ()) for path in paths}


def volume_number(path: Path) -> int:
    match = _NUMBERED.fullmatch(path.name)
    assert match
    return int(match["imported"] or match["number"])


def series_stem(name: str) -> str:
    match = _NUMBERED.fullmatch(f"{name}.nii")
    return match["stem"] if match else name


def check_complete(files: tuple[Path, ...]) -> None:
    for before, after in pairwise(files):
        if volume_number(after) != volume_number(before) + 1:
            raise InputError(
                f"its volumes are not numbered in a row: {after.name} follows {before.name}. "
                "Later volumes would be at the wrong times."
            )


def _is_3d(path: Path) -> bool:
    try:
        return math.prod(open_image(path).shape[3:]) == 1
    except InputError:
        return False
