"""Output that appears whole or not at all, and never over other people's files."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from fconn.errors import InputError, listing

STATE = ".fconn"
SUMMARY = "summary.json"
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def write_atomically(contents: Mapping[Path, bytes]) -> None:
    """Write every file in full before replacing any."""
    partial = {path: path.with_name(f".{uuid.uuid4().hex}.part") for path in contents}
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial[path].open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for path in contents:
            partial[path].replace(path)
    finally:
        for temporary in partial.values():
            with suppress(OSError):
                temporary.unlink()


def claim(folder: Path, purpose: str) -> None:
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


@contextmanager
def results_folder(folder: Path) -> Iterator[Path]:
    """Yield an empty folder to write in; when that succeeds, its files replace the last results.

    Until then the earlier results are untouched. The swap itself is a series of renames with
    summary.json removed first and put back last, and the next command finishes it if it is cut off.
    Files that the user added stay where they are.
    """
    is_new = not folder.exists()
    claim(folder, "run")
    state = folder / STATE / "run"
    try:
        with FileLock(state / "lock", timeout=0):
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
    except Timeout:
        raise InputError(f"Another fconn command is writing to {folder}.") from None
    except InputError:
        if not (state / "files.json").exists() and not cache_folder(folder).exists():
            shutil.rmtree(state)
            with suppress(OSError):
                state.parent.rmdir()
                if is_new:
                    folder.rmdir()
        raise


def cache_folder(folder: Path) -> Path:
    return folder / STATE / "cache"


def owned_files(folder: Path) -> list[str]:
    manifest = folder / STATE / "run" / "files.json"
    names = json.loads(manifest.read_text()) if manifest.exists() else []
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
        names = json.loads((ready / "files.json").read_text())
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
