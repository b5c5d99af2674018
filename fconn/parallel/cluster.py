"""Running tasks on a Dask cluster, whose workers may come, go and die."""

import sys
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any
from weakref import WeakKeyDictionary

import fconn
from fconn.errors import InputError

WORKER_WAIT_SECONDS = 600
ATTEMPTS = 3
_checked: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()


def active_client() -> Any:
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        distributed.get_worker()
    except ValueError:
        try:
            return distributed.default_client()
        except ValueError:
            return None
    return None  # Already inside a task: waiting on further tasks could deadlock the cluster.


class _Parcel:
    """Hides a value from Dask, which would take a tuple or dict apart."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _unpacked(function: Callable[[Any, Any], Any], piece: _Parcel, task: _Parcel) -> Any:
    return function(piece.value, task.value)


def broadcast(
    client: Any, function: Callable[[Any, Any], Any], tasks: Sequence[Any], shared: Any
) -> Iterator[tuple[int, Any]]:
    """Yield each task's index and `function(shared, task)`, as they finish."""
    from distributed import KilledWorker, as_completed

    waiting = dict(enumerate(tasks))
    # Dask reruns a dead worker's tasks, but cannot remake `shared` once every copy is lost.
    for _ in range(ATTEMPTS):
        _threads_by_worker(client)
        handle = client.scatter(_Parcel(shared), broadcast=True, hash=False)
        running = {
            client.submit(_unpacked, function, handle, _Parcel(task), pure=False): index
            for index, task in waiting.items()
        }
        for future in as_completed(running):
            index = running.pop(future)
            try:
                result = future.result()
            except (CancelledError, KilledWorker):
                continue
            del waiting[index]
            yield index, result
        if not waiting:
            return
    raise _dying(len(waiting))


def deal(
    client: Any,
    function: Callable[[Any, Any], Any],
    tasks: Sequence[Any],
    piece: Callable[[int], Any],
) -> Iterator[tuple[int, Any]]:
    """As `broadcast`, but each task has its own `piece(index)` in place of what is shared.

    Each free worker thread is given one piece, which the scheduler passes on and does not keep.
    """
    from distributed import KilledWorker, as_completed

    waiting, failures = deque(range(len(tasks))), Counter[int]()
    running: dict[Any, tuple[int, str]] = {}
    finished = as_completed()

    def retry(index: int) -> None:
        failures[index] += 1
        waiting.append(index)
        if failures[index] >= ATTEMPTS:
            raise _dying(len(waiting) + len(running))

    while waiting or running:
        free = _threads_by_worker(client) if waiting else Counter()
        free -= Counter(worker for _, worker in running.values())
        for worker in free.elements():
            if not waiting:
                break
            index = waiting.popleft()
            parcel = _Parcel(piece(index))
            try:
                handle = client.scatter(parcel, workers=[worker], hash=False, timeout=1)
            except (OSError, KeyError):  # The worker died since it was listed.
                retry(index)
                continue
            future = client.submit(_unpacked, function, handle, _Parcel(tasks[index]), pure=False)
            running[future] = index, worker
            finished.add(future)
            del parcel, handle  # The worker frees the piece as soon as its task ends.
        if running:
            future = next(finished)
            index, _ = running.pop(future)
            try:
                result = future.result()
            except (CancelledError, KilledWorker):
                retry(index)
            else:
                yield index, result
            future.release()


def _threads_by_worker(client: Any) -> Counter[str]:
    """The workers now present, once there is one, and all are known to run this fconn."""
    threads = client.nthreads()
    if not threads:
        _check_versions(client, [])  # Before a long wait for nothing.
        try:
            client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
        except TimeoutError:
            raise InputError(f"No Dask worker joined within {WORKER_WAIT_SECONDS} s.") from None
        threads = client.nthreads()
    _check_versions(client, list(threads))
    return Counter(threads)


def _check_versions(client: Any, workers: list[str]) -> None:
    def installed() -> str:  # Nested, so that it travels whole to where there is no fconn.
        from importlib import import_module

        try:
            return f"fconn {import_module('fconn').__version__}"
        except ImportError:
            return "no fconn"

    found = {}
    if client not in _checked:
        found["scheduler"] = client.run_on_scheduler(installed)
    if new := [worker for worker in workers if worker not in _checked.get(client, ())]:
        answers = client.run(installed, workers=new, on_error="ignore")
        found |= {f"worker at {worker}": answer for worker, answer in answers.items()}
    for who, answer in found.items():
        if answer != f"fconn {fconn.__version__}":
            raise InputError(
                f"The Dask {who} has {answer}, and this is fconn {fconn.__version__}. "
                "Install the same version for the scheduler and every worker, and restart them."
            )
    _checked.setdefault(client, set()).update(new)


def _dying(left: int) -> InputError:
    return InputError(
        f"Dask workers kept dying with {left} tasks left. Give each worker more memory."
    )
