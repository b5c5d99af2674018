"""Output that appears whole or not at all, and never over other people's files."""

import errno
import json
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fconn.errors import InputError, listing
from fconn.io.store.owners import is_gone, own_tag, sole_writer

STATE = ".fconn"
SUMMARY = "summary.json"
ABANDONED_AFTER = 3600  # seconds without a write, for a temporary file from another machine
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_TEMPORARY = re.compile(r"\.[0-9a-f]{32}(?:\.(\w+-\d+))?\.part")
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """A file to write to, which takes the place of `path` only once it is whole."""
    with _temporary(path) as partial:
        with partial.open("wb") as file:
            yield file
            _sync(file)
        partial.replace(path)


def write_atomically(contents: Mapping[Path, bytes]) -> None:
    """Write every file in full before replacing any."""
    with ExitStack() as stack:
        partial = {path: stack.enter_context(_temporary(path)) for path in contents}
        for path, content in contents.items():
            with partial[path].open("wb") as file:
                file.write(content)
                _sync(file)
        for path in contents:
            partial[path].replace(path)


@contextmanager
def _temporary(path: Path) -> Iterator[Path]:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.{own_tag()}.part")
    try:
        yield partial
    finally:
        with suppress(OSError):
            partial.unlink()


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _tidy_up(folder: Path) -> None:
    """Remove the temporary files of killed commands, but not those of a job beside this one."""
    for path in folder.rglob(".*.part"):
        if match := _TEMPORARY.fullmatch(path.name):
            with suppress(OSError):
                age = time.time() - path.stat().st_mtime
                if match[1] is None or is_gone(match[1]) or age > ABANDONED_AFTER:
                    path.unlink()


def claim_folder(folder: Path, purpose: str) -> None:
    """Take a folder that is new, empty, or already fconn's for the same `purpose`."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; the output must be a folder.")
    # Listed before the marker is looked for: a job beside this one makes its marker first.
    others = [path.name for path in folder.glob("*") if path.name not in (STATE, *_LITTER)]
    marker = folder / STATE / purpose
    if others and not marker.is_dir():
        raise InputError(
            f"{folder} holds files that are not from `fconn {purpose}` "
            f"({listing(sorted(others), 3)}). "
            "Choose a new or empty folder."
        )
    marker.mkdir(parents=True, exist_ok=True)
    _tidy_up(folder)


@contextmanager
def results_folder(folder: Path) -> Iterator[Path]:
    """Yield an empty folder to write in; when that succeeds, its files replace the last results.

    Until then the earlier results are untouched. The swap itself is a series of renames with
    summary.json removed first and put back last, and the next command finishes it if it is cut off.
    Files that the user added stay where they are.
    """
    is_new = not folder.exists()
    claim_folder(folder, "run")
    state, held = folder / STATE / "run", False
    try:
        with sole_writer(state, folder):
            held = True
            owned_files(folder)  # A damaged record must stop the work now, and not at its end.
            _publish(folder, state)
            staging = state / "staging"
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir()
            try:
                yield staging
                _seal(folder, state)
            finally:
                shutil.rmtree(staging, ignore_errors=True)
            _publish(folder, state)
    except InputError:
        kept = (state / "files.json", state / "ready", cache_folder(folder))
        if held and not any(path.exists() for path in kept):
            shutil.rmtree(state)
            with suppress(OSError):
                state.parent.rmdir()
                if is_new:
                    folder.rmdir()
        raise
    except OSError as error:
        if error.errno in NO_ROOM:
            error.filename = str(folder)
        raise


def cache_folder(folder: Path) -> Path:
    return folder / STATE / "cache"


def owned_files(folder: Path) -> list[str]:
    return _listed(folder / STATE / "run" / "files.json", folder)


def results_stamp(folder: Path) -> tuple[int, int] | None:
    """Changes whenever results are put in the folder; None if there are none."""
    try:
        status = (folder / STATE / "run" / "files.json").stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def is_half_replaced(folder: Path) -> bool:
    return (folder / STATE / "run" / "ready" / "files.json").exists()


def _listed(record: Path, folder: Path) -> list[str]:
    try:
        names = json.loads(record.read_bytes()) if record.exists() else []
    except ValueError:
        names = None
    if not isinstance(names, list) or not all(isinstance(name, str) and name for name in names):
        raise InputError(
            f"{record} is damaged, so fconn cannot tell its own files in {folder} from yours. "
            "Nothing was changed. Run the analysis into a new or empty folder."
        )
    return [name for name in names if not Path(name).is_absolute() and ".." not in Path(name).parts]


def _seal(folder: Path, state: Path) -> None:
    staging = state / "staging"
    names = sorted(p.relative_to(staging).as_posix() for p in staging.rglob("*") if p.is_file())
    owned = set(owned_files(folder))
    if taken := [name for name in names if name not in owned and (folder / name).exists()]:
        raise InputError(
            f"Results would overwrite files in {folder} that are not fconn's: {listing(taken)}."
        )
    for name in names:
        with (staging / name).open("rb+") as file:
            os.fsync(file.fileno())
    write_atomically({staging / "files.json": json.dumps(names).encode()})
    for name in names:  # Made now, so that the swap needs no new space.
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    staging.replace(state / "ready")


def _publish(folder: Path, state: Path) -> None:
    ready = state / "ready"
    if (ready / "files.json").exists():
        names = _listed(ready / "files.json", folder)
        if (ready / SUMMARY).exists():
            (folder / SUMMARY).unlink(missing_ok=True)
        for stale in set(owned_files(folder)) - set(names):
            (folder / stale).unlink(missing_ok=True)
            with suppress(OSError):
                (folder / stale).parent.rmdir()
        for name in sorted(names, key=SUMMARY.__eq__):
            if (ready / name).exists():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (ready / name).replace(folder / name)
        (ready / "files.json").replace(state / "files.json")
    shutil.rmtree(ready, ignore_errors=True)
