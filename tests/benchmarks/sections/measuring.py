"""Timing work in processes of its own, so that its peak memory is its own too."""

import os
import resource
import runpy
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout, suppress
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil

from tests.validation import scenarios

ROOT = Path(__file__).parents[3]
TINY = "--tiny" in sys.argv  # Known this early, because the sections' sizes are constants.


class UnavailableError(Exception):
    """A section lacks what it needs."""


def size(usual, tiny):
    return tiny if TINY else usual


def real_data():
    if not os.environ.get("FCONN_TEST_DATA"):
        raise UnavailableError("FCONN_TEST_DATA does not name the folder of real data")
    return Path(os.environ["FCONN_TEST_DATA"]).resolve()


def best_time(work, repeats=3):
    times = []
    for _ in range(size(repeats, 1)):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def product_rate():
    """Single-precision operations a second, in a large matrix product on all cores."""
    side = size(4000, 100)
    a, b = np.random.default_rng(0).random((2, side, side), dtype=np.float32)
    return 2 * side**3 / best_time(lambda: a @ b, 2)[0]


@cache
def nyu():
    curves, groups = scenarios.load_nyu(real_data())
    return curves.select(regions=curves.regions[: size(None, 4)]), groups


def with_peak(function, *arguments):
    result = function(*arguments)
    if sys.platform == "linux":  # There, getrusage would include the parent's peak.
        return *result, high_water_mark("self") / 1e6
    return *result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def alone(function, *arguments):
    """The function's results, then its process's peak memory in MB."""
    if TINY:  # Starting processes would take most of the time.
        return with_peak(function, *arguments)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(with_peak, function, *arguments).result()


def command(module, *words):
    """The seconds that `python -m MODULE WORDS` takes, and the peak MB of it and its workers."""
    start, peak = time.perf_counter(), 0
    call = [sys.executable, "-m", module, *map(str, words)]
    if TINY:
        with (
            patch("sys.argv", call[2:]),
            patch("fconn.report.page.write_figures", lambda *_: {}),
            redirect_stdout(sys.stderr),
        ):
            try:
                runpy.run_module(module, run_name="__main__")
            except SystemExit as stop:
                if stop.code:
                    raise subprocess.CalledProcessError(stop.code, call) from None
        return with_peak(lambda: [time.perf_counter() - start])
    running = subprocess.Popen(call, cwd=ROOT, stdout=sys.stderr)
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
