"""Timing work in processes of its own, so that its peak memory is its own too."""

import os
import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[3]


class UnavailableError(Exception):
    """A section lacks what it needs."""


def real_data():
    if not os.environ.get("FCONN_TEST_DATA"):
        raise UnavailableError("FCONN_TEST_DATA does not name the folder of real data")
    return Path(os.environ["FCONN_TEST_DATA"]).resolve()


def best_time(work, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def with_peak(function, *arguments):
    result = function(*arguments)
    if sys.platform == "linux":  # There, getrusage would include the parent's peak.
        return *result, high_water_mark("self") / 1e6
    return *result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def alone(function, *arguments):
    """The function's results, then its process's peak memory in MB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(with_peak, function, *arguments).result()


def command(words, checkout=ROOT):
    """The seconds that `fconn WORDS` takes, and the peak MB of it and its workers together."""
    start, peak = time.perf_counter(), 0
    call = [sys.executable, "-m", "fconn", *map(str, words)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    running = subprocess.Popen(call, cwd=checkout, env=environment, stdout=sys.stderr)
    process = psutil.Process(running.pid)
    while running.poll() is None:
        with suppress(psutil.Error, OSError, IndexError):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
            peak = max(peak, high_water_mark(running.pid))  # Sampling can miss a spike.
        time.sleep(0.1)
    if running.returncode:
        raise subprocess.CalledProcessError(running.returncode, call)
    return time.perf_counter() - start, peak / 1e6


def high_water_mark(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024


def megabytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def row(work, measured, baseline="", ratio="", target=""):
    print(f"| {work} | {measured} | {baseline} | {ratio} | {target} |", flush=True)
