"""BIDS names, and the files that go with a scan."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar
from urllib.parse import unquote

from fconn.io.formats.text import read_json

Answer = TypeVar("Answer")
Acquisition: TypeAlias = frozenset[tuple[str, str]]
Sidecar: TypeAlias = dict[str, Any]
RUN_ENTITIES = ("ses", "task", "acq", "ce", "rec", "dir", "run")  # what tells acquisitions apart
_DECIMAL = re.compile(r"\s*-?\d+(\.\d*)?([eE][-+]?\d+)?\s*")
_EXTENSION = re.compile(
    r"(\.(dtseries|ptseries|dlabel|(func|label|shape|surf)(?=\.gii)))?\.\w+(\.gz|\.bz2)?$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Name:
    stem: str
    entities: dict[str, str]
    suffix: str
    extension: str

    @property
    def is_series(self) -> bool:
        return "sub" in self.entities and self.suffix in ("bold", "timeseries")


def parse_name(path: Path | str) -> Name:
    """The parts of a file's name. Every source asks for them, so they are shared: change none."""
    return _parsed(path if isinstance(path, str) else path.name)


@lru_cache(maxsize=16_384)
def _parsed(name: str) -> Name:
    match = _EXTENSION.search(name)
    stem, extension = (name[: match.start()], match[0].lower()) if match else (name, "")
    parts = stem.split("_")
    pairs = (part.split("-", 1) for part in parts if re.match(r"[a-z]+-.", part))
    return Name(stem, {key: unquote(value) for key, value in pairs}, parts[-1], extension)


def acquisition(entities: Mapping[str, str]) -> Acquisition:
    """The entities that say which of a subject's runs this is. Some tools write run-01 as run-1."""
    return frozenset((key, entities[key].lstrip("0")) for key in RUN_ENTITIES if key in entities)


def without_hash(heading: str) -> str:
    """XCP-D's multiverse layout ends every heading in a hash of its settings."""
    return re.sub(r"_hash-[a-zA-Z\d+]+$", "", heading)


def dataset_folders(path: Path) -> list[Path]:
    """The file's folder, and those above it up to the root of its BIDS dataset."""
    folders = [path.parent]
    while re.fullmatch(r"func|(task|ses|sub)-.+", folders[-1].name):
        folders.append(folders[-1].parent)
    return folders


class Neighbours:
    """Finds companion files. Each folder is listed once, and no search runs through all of it."""

    def __init__(self) -> None:
        self._answers: dict[Any, Any] = {}
        self.open_stack: dict[Path, Any] = {}  # only the last cohort's file, as these are large

    def once(self, function: Callable[..., Answer], *arguments: Hashable) -> Answer:
        """`function(*arguments)`, remembered."""
        if (key := (function, arguments)) not in self._answers:
            self._answers[key] = function(*arguments)
        return self._answers[key]

    def files(self, folder: Path) -> dict[str, Name]:
        """The folder's files, but for hidden ones such as the `._` twins that macOS leaves."""
        return self.once(_list_files, folder)

    def file(self, folder: Path, *names: str) -> Path | None:
        """The first of these that the folder holds."""
        return next((folder / name for name in names if name in self.files(folder)), None)

    def named(self, folder: Path, subject: str | None, suffix: str) -> list[tuple[Path, Name]]:
        """The files with this suffix that carry this subject's entity, or nobody's."""
        index = self.once(self._index, folder)
        owners = (None, subject) if subject else (None,)
        return [entry for owner in owners for entry in index.get((owner, suffix), ())]

    def _index(self, folder: Path) -> dict[tuple[str | None, str], list[tuple[Path, Name]]]:
        index = defaultdict(list)
        for file, name in self.files(folder).items():
            # A name such as `swsub-01_bold` or `s01_bold` is not for every subject.
            general = name.stem == name.suffix or re.match(r"[a-z]+(?<!sub)-", name.stem)
            if "sub" in name.entities or general:
                index[name.entities.get("sub"), name.suffix].append((folder / file, name))
        return index

    def companion(
        self,
        folder: Path,
        own: Name,
        endings: tuple[str, ...],
        *,
        ignore: tuple[str, ...] = (),
        sharing: str = "alone",
    ) -> Path | None:
        """The most specific file of the scan `own` that has one of these endings.

        Its entities must all be the scan's, but for `desc` and those to `ignore`. One that lacks
        some of the scan's run entities is taken "never", "always", or if the scan is "alone" in
        fitting it.
        """
        if not (subject := own.entities.get("sub")):
            return None
        run, found = acquisition(own.entities), []
        skipped = {"desc", *ignore, *RUN_ENTITIES}
        for suffix in dict.fromkeys(parse_name(ending).suffix for ending in endings):
            for path, name in self.named(folder, subject, suffix):
                theirs = acquisition(name.entities)
                rest = {item for item in name.entities.items() if item[0] not in skipped}
                fits = "sub" in name.entities and theirs <= run and rest <= own.entities.items()
                if not (fits and path.name.endswith(endings)):
                    continue
                is_alone = sharing == "alone" and self._is_only(run, folder, subject, theirs)
                if theirs == run or sharing == "always" or is_alone:
                    found.append((len(theirs), len(name.entities), path))
        return max(found)[-1] if found else None

    def _is_only(self, run: Acquisition, folder: Path, subject: str, part: Acquisition) -> bool:
        """Whether no other run of the subject has all the entities of `part`."""
        names = self.named(folder, subject, "bold") + self.named(folder, subject, "timeseries")
        scans = [n for _, n in names if n.extension != ".json" and "confounds" not in n.stem]
        return all(other == run for n in scans if part <= (other := acquisition(n.entities)))

    def sidecar(self, path: Path, own: Name) -> Sidecar:
        """A scan's JSON metadata, with what it inherits from the folders above."""
        metadata: Sidecar = {}
        itself = parse_name(path)
        twins = [itself.stem + end for end in (".json", ".dtseries.json", ".ptseries.json")]
        for folder in reversed(dataset_folders(path) if "sub" in own.entities else []):
            files = self.named(folder, own.entities["sub"], own.suffix)
            for file, name in sorted(files, key=lambda item: len(item[1].entities)):
                applies = name.entities.items() <= own.entities.items() and file.name not in twins
                if applies and name.extension.endswith(".json"):
                    metadata |= self.once(read_sidecar, file)
        for twin in reversed(twins):
            if file_beside := self.file(path.parent, twin):
                metadata |= read_sidecar(file_beside)
        return metadata


def read_sidecar(path: Path) -> Sidecar:
    """Numbers that were written as text, as by a spreadsheet's converter, count as numbers."""
    return {
        key: float(value) if isinstance(value, str) and _DECIMAL.fullmatch(value) else value
        for key, value in read_json(path).items()
    }


def _list_files(folder: Path) -> dict[str, Name]:
    try:
        paths = sorted(folder.iterdir(), key=str)
    except OSError:
        return {}
    return {path.name: parse_name(path) for path in paths if path.name.find(".") > 0}


def file_pattern(path: Path) -> str:
    """A companion file's name without what differs between scans."""
    name = parse_name(path)
    if "sub" not in name.entities:
        return re.sub(r"\d+(?!D$)", "*", path.name)
    desc = f"_desc-{name.entities['desc']}" if "desc" in name.entities else ""
    start = path.name.partition("sub-")[0]
    return f"{start}*{desc}_{name.suffix}{path.name[len(name.stem) :]}"
