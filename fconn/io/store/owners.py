"""Which process a temporary file or a lock belongs to, and whether that process is gone."""

import errno
import hashlib
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fconn.errors import InputError


def own_tag() -> str:
    return f"{_machine()}-{os.getpid()}"


def is_gone(tag: str) -> bool:
    """False if the process may be running, as one on another machine always may."""
    import psutil  # here and below: `fconn --help` must not wait for these

    machine, _, pid = tag.partition("-")
    return machine == _machine() and pid.isdecimal() and not psutil.pid_exists(int(pid))


def _machine() -> str:
    """Containers can share a host name, yet not see each other's processes."""
    name = platform.node()
    with suppress(OSError):
        name += str(Path("/proc/self/ns/pid").stat().st_ino)
    return hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]


@contextmanager
def sole_writer(state: Path, folder: Path) -> Iterator[None]:
    """Keep other commands out of `folder`, by a lock in its folder of records, `state`."""
    from filelock import FileLock, Timeout

    busy = f"Another fconn command is writing to {folder}."
    if not _has_flock(state):
        with _marked(state / "owner", busy):
            yield
        return
    lock = FileLock(state / "lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(busy) from None
    try:
        yield
    finally:
        lock.release()


def _has_flock(folder: Path) -> bool:
    """Lustre, NFS and some mounted drives may refuse every lock."""
    if sys.platform == "win32":
        return True
    import fcntl

    with (folder / "probe").open("a") as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno in (errno.EAGAIN, errno.EACCES)
    return True


@contextmanager
def _marked(marker: Path, busy: str) -> Iterator[None]:
    with suppress(FileNotFoundError):
        if is_gone(marker.read_text(errors="replace")):
            marker.unlink()
    try:
        with marker.open("x") as file:
            file.write(own_tag())
    except FileExistsError:
        raise InputError(f"{busy} If none is, delete {marker}.") from None
    try:
        yield
    finally:
        marker.unlink(missing_ok=True)
