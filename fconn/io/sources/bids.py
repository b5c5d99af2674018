"""BIDS names, the files that go with a scan, and its repetition time."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

from fconn.errors import InputError
from fconn.io.formats.text import read_json

Answer = TypeVar("Answer")
PLAUSIBLE_TR = (0.02, 30.0)  # seconds
_EXTENSION = re.compile(r"(\.(dtseries|ptseries|dlabel))?\.\w+(\.gz)?$", re.IGNORECASE)


@dataclass(frozen=True)
class Name:
    stem: str
    entities: dict[str, str]
    suffix: str
    extension: str


def parse_name(path: Path) -> Name:
    match = _EXTENSION.search(path.name)
    stem, extension = (path.name[: match.start()], match[0].lower()) if match else (path.name, "")
    parts = stem.split("_")
    pairs = (part.split("-", 1) for part in parts if re.match(r"[a-z]+-.", part))
    return Name(stem, {key: unquote(value) for key, value in pairs}, parts[-1], extension)


def dataset_folders(path: Path) -> list[Path]:
    """The file's folder, and those above it up to the root of its BIDS dataset."""
    folders = [path.parent]
    while re.fullmatch(r"func|ses-.+|sub-.+", folders[-1].name):
        folders.append(folders[-1].parent)
    return folders


def _list_files(folder: Path) -> dict[str, Name]:
    try:
        paths = sorted(folder.iterdir())
    except OSError:
        return {}
    return {
        path.name: parse_name(path)
        for path in paths
        if path.name.rfind(".") > 0 and path.name[0] != "."
    }


class Neighbours:
    """Finds companion files, listing each folder only once."""

    def __init__(self) -> None:
        self._folders: dict[Path, dict[str | None, list[tuple[Path, Name]]]] = {}
        self._answers: dict[Any, Any] = {}

    def once(self, function: Callable[..., Answer], *arguments: Hashable) -> Answer:
        """`function(*arguments)`, remembered: what holds for a folder is worked out once."""
        if (key := (function, arguments)) not in self._answers:
            self._answers[key] = function(*arguments)
        return self._answers[key]

    def files(self, folder: Path) -> dict[str, Name]:
        return self.once(_list_files, folder)

    def named(self, folder: Path, subject: str | None, suffix: str) -> list[tuple[Path, Name]]:
        """The files with this suffix that carry this subject's entity, or nobody's."""
        index = self.once(self._index, folder)
        return index.get((None, suffix), []) + (index.get((subject, suffix), []) if subject else [])

    def _index(self, folder: Path) -> dict[tuple[str | None, str], list[tuple[Path, Name]]]:
        index: dict[tuple[str | None, str], list[tuple[Path, Name]]] = {}
        for file, name in self.files(folder).items():
            if name.entities or name.stem == name.suffix:
                key = name.entities.get("sub"), name.suffix
                index.setdefault(key, []).append((folder / file, name))
        return index

    def in_folder(self, folder: Path, subject: str | None = None) -> list[tuple[Path, Name]]:
        """The files that carry this subject's entity, or nobody's."""
        if folder not in self._folders:
            self._folders[folder] = defaultdict(list)
            for path in sorted(folder.glob("*.*")):
                name = parse_name(path)
                self._folders[folder][name.entities.get("sub")].append((path, name))
        files = self._folders[folder]
        return files[None] + (files[subject] if subject else [])

    def companion(
        self, scan: Path, endings: tuple[str, ...], ignore: tuple[str, ...] = ("desc",)
    ) -> Path | None:
        """The most specific file beside `scan` whose entities are all also the scan's."""
        own = parse_name(scan).entities
        found = [
            (len(name.entities), path)
            for path, name in self.in_folder(scan.parent, own.get("sub"))
            if path.name.endswith(endings)
            and "sub" in name.entities
            and all(
                own.get(key) == value for key, value in name.entities.items() if key not in ignore
            )
        ]
        return max(found)[1] if found else None

    def sidecar(self, scan: Path) -> dict[str, Any]:
        """The scan's JSON metadata, with what it inherits from the folders above."""
        own = parse_name(scan)
        folders = [scan.parent]
        while re.fullmatch(r"func|ses-.+|sub-.+", folders[-1].name):
            folders.append(folders[-1].parent)
        metadata: dict[str, Any] = {}
        for folder in reversed(folders):
            files = self.in_folder(folder, own.entities.get("sub"))
            for path, name in sorted(files, key=lambda file: len(file[1].entities)):
                applies = (
                    name.suffix == own.suffix and name.entities.items() <= own.entities.items()
                )
                if name.extension.endswith(".json") and (
                    name.stem == own.stem or (applies and "sub" in own.entities)
                ):
                    metadata |= read_json(path)
        return metadata


def check_t_r(value: Any, source: str) -> float:
    if isinstance(value, bool | str) or not PLAUSIBLE_TR[0] <= value <= PLAUSIBLE_TR[1]:
        raise InputError(
            f"{source} gives a repetition time (TR) of {value!r} s, which is not plausible; "
            "milliseconds, perhaps? Give it in seconds with t_r (--t-r)."
        )
    return float(value)


def resolve_t_r(
    path: Path, explicit: float | None, sidecar: dict[str, Any], header: float | None
) -> tuple[float | None, list[str]]:
    """The explicit value, else the sidecar's, else the header's; and notes on any conflict."""
    stated, rate = sidecar.get("RepetitionTime"), sidecar.get("SamplingFrequency")
    if stated is None and isinstance(rate, int | float) and rate > 0:
        stated = 1 / rate
    if isinstance(stated, str) and re.fullmatch(r"\d+\.?\d*", stated):
        stated = float(stated)
    if stated is not None and not isinstance(stated, int | float):
        raise InputError(f"{path}: its sidecar's RepetitionTime, {stated!r}, is not a number.")
    sources = {"the t_r option": explicit, "the sidecar": stated, "the header": header}
    known = [(source, value) for source, value in sources.items() if value]
    if not known:
        return None, []
    source, value = known[0]
    t_r = check_t_r(value, f"{path}: {source}")
    notes = [
        f"The repetition time (TR) is {t_r:g} s by {source} but {other:g} s by {where}; "
        f"using {t_r:g} s"
        for where, other in known[1:]
        if abs(other - t_r) > 1e-3 * t_r
    ]
    if source == "the header" and t_r == 1:
        notes.append(
            "The header's repetition time (TR) of 1 s may be a default: check it, or set t_r"
        )
    return t_r, notes
