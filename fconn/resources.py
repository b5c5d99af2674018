"""Limits on size, checked before work starts, and the slices that keep work within them."""

import ctypes
import os
import sys
from pathlib import Path

import psutil

from fconn.errors import InputError

MAX_REGIONS = 5_000
MAX_VOLUMES = 100_000
MAX_VOXELS = 250_000_000  # in one volume; a 0.5 mm whole-brain grid has 58 million
MAX_TABLE_BYTES = 1_000_000_000
MAX_PERMUTATIONS = 1_000_000
FLOPS_PER_CORE = 8e10  # in single-precision matrix products; for rough estimates of time
MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class TooLargeError(InputError):
    """A job would not fit in memory."""


def memory_limit() -> int:
    """Bytes this process may use: the machine's memory, or its container's or job's share."""
    limits = [psutil.virtual_memory().total]
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        limits += [_number(_read(folder / name)) for folder in _cgroups(controller)]
    # Slurm counts in MiB. Some sites enforce these by polling, with no cgroup to show for it.
    cores = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or 1
    limits.append(2**20 * (_slurm("MEM_PER_NODE") or cores * _slurm("MEM_PER_CPU")))
    if sys.platform != "win32":
        import resource

        limits.append(max(0, resource.getrlimit(resource.RLIMIT_AS)[0]))  # `ulimit -v`
    return min(filter(None, limits))


def core_limit() -> int:
    """Cores this process may use, given its affinity, its container's quota and its job."""
    from joblib import cpu_count

    limits = [cpu_count(), _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")]
    # joblib reads only the quota of the topmost cgroup.
    quotas = [_read(folder / "cpu.max").partition(" ")[::2] for folder in _cgroups("")]
    quotas += [
        (_read(folder / "cpu.cfs_quota_us"), _read(folder / "cpu.cfs_period_us"))
        for folder in _cgroups("cpu")
    ]
    limits += [-(-_number(quota) // _number(period)) for quota, period in quotas if _number(period)]
    return min(filter(None, limits))


def check_memory(n_bytes: float, job: str, way_out: str) -> None:
    limit = memory_limit()
    if n_bytes > limit:
        raise TooLargeError(
            f"{job} needs about {n_bytes / 1e9:,.1f} GB of memory, "
            f"and there are {limit / 1e9:,.1f} GB. {way_out}"
        )


def slices(start: int, stop: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def chunks(count: int, cells_each: int, cells: int = 1_000_000, least: int = 1) -> list[slice]:
    """Slices of `count` items, each with as many as fit in `cells`, or else the `least`."""
    return slices(0, count, max(least, cells // max(cells_each, 1)))


def _cgroups(controller: str) -> list[Path]:
    """This process's cgroup and those above it: in version 2 for "", else in version 1.

    A container may see only the top of the path, so some of these need not exist.
    """
    for line in _read(MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            return [CGROUPS / controller / folder for folder in (own, *own.parents)]
    return []


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _number(text: str) -> int:
    """0 for no limit, which is written as "max", "-1" or nothing."""
    return int(text) if text.isdecimal() else 0


def _slurm(name: str) -> int:
    return _number(os.environ.get(f"SLURM_{name}", ""))


def return_freed_memory() -> None:
    """The C library of Linux keeps the memory of small arrays that are freed, unless asked."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
