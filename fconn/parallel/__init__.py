"""The one parallel layer: joblib on this machine, or the active Dask client.

Callers cut work into tasks without regard to the number of workers, each task runs with
single-threaded BLAS, and results come back in task order. So numbers never depend on where or
how widely the work ran.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeVar

from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from fconn.errors import InputError, check_count
from fconn.parallel import cluster
from fconn.resources import core_limit

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

CONNECT_SECONDS = 5
show_progress: ContextVar[bool] = ContextVar("show_progress", default=False)


def run_tasks(
    function: Callable[[Any, Task], Result],
    shared: Shared,
    tasks: Sequence[Task],
    *,
    n_jobs: int | None,
    label: str,
    processes: bool = False,
    cut: Callable[[Shared, Task], Any] | None = None,
) -> list[Result]:
    """Return `[function(shared, task) for task in tasks]`, sending `shared` to a worker once.

    With `cut`, the function gets `cut(shared, task)` in place of `shared`. Each piece is made in
    this process when a worker is free for it, and only the piece travels. `cut` may be called
    from several threads, and again for a task whose worker died, so it must change nothing.
    """
    interval = 0.1 if sys.stderr and sys.stderr.isatty() else 30  # Keep job logs short.
    bar = {"leave": False, "delay": 1, "mininterval": interval, "disable": not show_progress.get()}

    def piece(index: int) -> Any:
        return shared if cut is None else cut(shared, tasks[index])

    def here(index: int) -> tuple[int, Result]:
        return index, function(piece(index), tasks[index])

    indices = range(len(tasks))
    workers = min(count_workers(n_jobs), len(tasks))
    client = cluster.active_client() if tasks else None
    finished: Iterable[tuple[int, Result]]
    with _blas().limit(limits=1):
        if client is not None and cut is None:
            finished = cluster.broadcast(client, partial(_single, function), tasks, shared)
        elif client is not None:
            finished = cluster.deal(client, partial(_single, function), tasks, piece)
        elif workers <= 1:
            finished = map(here, indices)
        elif processes:
            batch = "auto" if cut is None else 1
            pool = Parallel(workers, backend="loky", return_as="generator", batch_size=batch)
            calls = (delayed(_single)(function, piece(i), tasks[i]) for i in indices)
            finished = enumerate(pool(calls))
        else:
            pool = Parallel(workers, backend="threading", return_as="generator_unordered")
            finished = pool(delayed(_single)(here, index) for index in indices)
        results = dict(tqdm(finished, label, len(tasks), **bar))
    return [results[index] for index in indices]


def count_workers(n_jobs: int | None) -> int:
    """None is every core, as it is for BLAS; -2 is all but one, as it is for joblib."""
    if n_jobs is None:
        return core_limit()
    if check_count("n_jobs", n_jobs, -1024) == 0:
        raise InputError("n_jobs must be a number of workers, or -1 for every core; got 0.")
    return n_jobs if n_jobs > 0 else max(1, core_limit() + 1 + n_jobs)


def count_cores(n_jobs: int | None) -> int:
    """How many tasks can run at once, here or on the active cluster."""
    client = cluster.active_client()
    if client is None:
        return min(count_workers(n_jobs), core_limit())
    return max(1, sum(client.nthreads().values()))


@contextmanager
def progress(shown: bool) -> Iterator[None]:
    """Show progress bars, or not, within this context."""
    before = show_progress.set(shown)
    try:
        yield
    finally:
        show_progress.reset(before)


@contextmanager
def connect(address: str | None) -> Iterator[None]:
    """Send all work to the Dask scheduler at `address`, if there is one."""
    if address is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install fconn with its [dask] extra.") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach the Dask scheduler at {address} ({error}). "
            "Check the address, or leave out --scheduler to run on this machine."
        ) from None
    with client:
        yield


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _single(function: Callable[..., Result], *arguments: Any) -> Result:
    # Set, not scoped: a worker's other threads may still be computing when this task ends.
    _blas().limit(limits=1)
    return function(*arguments)
