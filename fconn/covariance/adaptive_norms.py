"""The adaptive statistic of fully observed curves: the inner loop of the package.

With S = X'Y and Q = (X*X)'(Y*Y) for the centred curves of two regions,

    Sigma^2 / Theta = n / (n - 2) * S^2 / (Q (n - 1)^2 / (n - 2) - S^2).

That is evaluated in float32, in tiles that stay in cache. The ratio ignores the scale of each
region at each time, so every such column is first brought to unit size. A training fold's S is
the whole sample's less the held-out subjects' part, which is the cheaper product; and where
the folds hold out everyone once, those parts add up to the whole sample's S.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from fconn.covariance.sample import integrate_tile
from fconn.covariance.work_split import MIN_RUNS, mirror
from fconn.curves.arrays import centre
from fconn.parallel import count_workers, run_tasks
from fconn.resources import chunks, return_freed_memory, slices

PANEL_WIDTH = 700  # columns (region x time) along each side of a tile
TASK_SIDE = 4  # panels along each side of a task's square of tiles
SPARE_BYTES = 80e6  # for prepared panels, beyond half the size of the curves
FOLDS_PER_PASS = 5  # bounds the float32 copies held at once
MAX_CANCELLATION = 50  # share S only while the whole is at most this many times the fold
PASS_ROWS = 6  # a pass over a tile costs about as much as this many rows of a product
MIN_ADDED_SUBJECTS = 120  # with fewer, one more product is cheaper than adding the folds' parts
SUSPECT_RATIO = 50  # above this the denominator has cancelled, and float64 must decide


@dataclass
class _Panel:
    """A run of regions over a run of times, ready for the products of every fold."""

    weights: np.ndarray
    linear: list[np.ndarray]  # per fold: rows whose product is S, or is subtracted from it
    squared: list[np.ndarray]  # per fold: rows whose product is the scaled Q
    shifts: np.ndarray | None  # the folds' means, if the held-out parts add up to the whole


@dataclass
class _Job:
    panels: dict[int, _Panel]
    subtract: list[bool]  # per training set: whether `linear` holds the held-out rows
    norm: str


def adaptive_statistics(
    curves: np.ndarray, weights: np.ndarray, trains: list[np.ndarray], norm: str, n_jobs: int | None
) -> np.ndarray:
    """(1 + len(trains), p, p): the statistic of all subjects, then of each training set.

    `curves` is (n, p, T), and is only ever copied a panel at a time.
    """
    ratios = np.empty((1 + len(trains), curves.shape[1], curves.shape[1]))
    for some in slices(0, max(1, len(trains)), FOLDS_PER_PASS):
        ratios[0], *folds = _one_pass(curves, weights, trains[some], norm, n_jobs)
        for fold, matrix in enumerate(folds, 1 + some.start):
            ratios[fold] = matrix
    for fold, matrix in enumerate(ratios):
        for j, k in np.argwhere(np.triu(~((matrix >= 0) & (matrix < SUSPECT_RATIO)))):
            pair = curves[:, [j, k]][trains[fold - 1] if fold else slice(None)]
            matrix[j, k] = _in_float64(pair.astype(float), weights, norm)
        np.sqrt(mirror(matrix), out=matrix)
    return ratios


def _one_pass(
    curves: np.ndarray, weights: np.ndarray, trains: list[np.ndarray], norm: str, n_jobs: int | None
) -> np.ndarray:
    n, p, n_times = curves.shape
    n_runs = -(-n_times // PANEL_WIDTH)
    edges = np.linspace(0, n_times, n_runs + 1).astype(int)
    panels = [
        (regions, slice(start, stop))
        for regions in chunks(p, n_times, PANEL_WIDTH)
        for start, stop in itertools.pairwise(edges)
    ]
    ratios = np.zeros((1 + len(trains), p, p))
    combine = np.maximum if norm == "sup" else np.add

    def columns(a: int) -> np.ndarray:
        return _unit_columns(curves[:, panels[a][0], panels[a][1]])

    def each(function: Callable[[int], Any], indices: range) -> dict[int, Any]:
        threads = Parallel(min(count_workers(n_jobs), len(indices), 4), backend="threading")
        return dict(zip(indices, threads(map(delayed(function), indices)), strict=True))

    def prepared(indices: range) -> dict[int, _Panel]:
        return_freed_memory()
        return each(
            lambda a: _prepare(columns(a), weights[panels[a][1]], trains, subtract), indices
        )

    def add_tiles(rows: range, others: range, ready: dict[int, _Panel]) -> None:
        # Few panels must still make enough tasks to share out.
        side = int(np.clip(len(others) // MIN_RUNS, 1, TASK_SIDE))
        squares = itertools.product(_split(rows, side), _split(others, side))
        upper = ([(a, b) for a in up for b in on if b >= a - a % n_runs] for up, on in squares)
        tasks = sorted(filter(None, upper), key=len, reverse=True)  # The short ones fill the end.
        job = _Job(ready, subtract, norm)
        results = run_tasks(_run_tiles, job, tasks, n_jobs=n_jobs, label="Tiles", cut=_cut)
        for (a, b), numbers in zip(itertools.chain(*tasks), itertools.chain(*results), strict=True):
            target = ratios[:, panels[a][0], panels[b][0]]
            combine(target, numbers, out=target)

    everything = range(len(panels))
    safe = each(lambda a: _can_subtract(columns(a), trains), everything) if trains else {}
    subtract = [all(verdicts) for verdicts in zip(*safe.values(), strict=True)]
    # Prepared panels outweigh their curves, so only two groups of them are held at a time.
    panel_bytes = 4 * PANEL_WIDTH * n * (2 + len(trains))
    affordable = int((SPARE_BYTES + curves.nbytes / 2) / panel_bytes)
    per_group = (
        len(panels) if affordable >= len(panels) else max(1, affordable // 2 // n_runs) * n_runs
    )
    groups = _split(everything, per_group)
    for index, rows in enumerate(groups):
        held = prepared(rows)
        add_tiles(rows, rows, held)
        for others in groups[index + 1 :]:
            add_tiles(rows, others, held | prepared(others))
        del held
    sizes = np.array([n, *map(len, trains)])[:, None, None]
    ratios *= sizes / (sizes - 2)
    return ratios


def _split(indices: range, size: int) -> list[range]:
    return [indices[run] for run in slices(0, len(indices), size)]


def _cut(job: _Job, tiles: list[tuple[int, int]]) -> _Job:
    return replace(job, panels={a: job.panels[a] for a in itertools.chain(*tiles)})


def _unit_columns(curves: np.ndarray) -> np.ndarray:
    """(n, regions x times) in float64: centred, and each of mean square 1 or 0."""
    columns = centre(np.array(curves, dtype=float, order="C").reshape(len(curves), -1), axis=0)
    size = np.sqrt(np.einsum("ic,ic->c", columns, columns) / len(columns))
    columns *= np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    return columns


def _can_subtract(whole: np.ndarray, trains: list[np.ndarray]) -> list[bool]:
    """Not if a held-out outlier dwarfs the fold: float32 would lose the fold in the difference."""
    n, verdicts = len(whole), []
    for train in trains:
        held_out = np.delete(whole, train, axis=0)
        removed = np.square(held_out).sum(axis=0) + np.square(held_out.sum(axis=0)) / len(train)
        cheaper = len(held_out) + len(train) == n and len(held_out) + PASS_ROWS < len(train)
        verdicts.append(cheaper and bool(np.all(n - removed > n / MAX_CANCELLATION)))
    return verdicts


def _prepare(
    whole: np.ndarray, weights: np.ndarray, trains: list[np.ndarray], subtract: list[bool]
) -> _Panel:
    linear = [whole.astype(np.float32)]
    squared = [_scaled_squares(linear[0])]
    times_held_out = np.zeros(len(whole), dtype=int)
    for train, by_subtraction in zip(trains, subtract, strict=True):
        if by_subtraction:
            outside = np.ones(len(whole), dtype=bool)
            outside[train] = False
            times_held_out += outside
            held_out = linear[0][outside]
            mean = held_out.sum(axis=0) / -len(train)
            fold = linear[0][train] - mean
            linear.append(np.vstack([held_out, len(train) ** 0.5 * mean]))
        else:
            fold = centre(whole[train], axis=0)
            fold = (fold / np.maximum(np.abs(fold).max(axis=0), 1e-300)).astype(np.float32)
            linear.append(fold)
        squared.append(_scaled_squares(fold))
    adds_up = len(whole) >= MIN_ADDED_SUBJECTS and all(subtract) and np.all(times_held_out == 1)
    shifts = np.stack([rows[-1] for rows in linear[1:]]) if adds_up else None
    return _Panel(weights.astype(np.float32), linear, squared, shifts)


def _scaled_squares(fold: np.ndarray) -> np.ndarray:
    n = len(fold)
    rows = np.empty((n + 1, fold.shape[1]), dtype=np.float32)
    np.square(fold, out=rows[:n])
    rows[:n] *= (n - 1) / (n - 2) ** 0.5
    rows[n] = 1e-15  # Makes 0/0 a plain 0 without a pass over each tile.
    return rows


def _run_tiles(job: _Job, tiles: list[tuple[int, int]]) -> list[np.ndarray]:
    panels = job.panels
    cells = -(-(max(panel.linear[0].shape[1] for panel in panels.values()) ** 2) // 16) * 16
    adds_up = any(panel.shifts is not None for panel in panels.values())
    size = (3 + adds_up * len(job.subtract)) * cells
    memory = np.empty(size + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4  # Vector loads that straddle cache lines are slower.
    buffers = memory[start : start + size].reshape(-1, cells)
    with np.errstate(divide="ignore", invalid="ignore"):  # Such pairs are redone in float64.
        return [_run_tile(panels[a], panels[b], job.subtract, job.norm, buffers) for a, b in tiles]


def _run_tile(
    left: _Panel, right: _Panel, subtract: list[bool], norm: str, buffers: np.ndarray
) -> np.ndarray:
    """(folds, left regions, right regions)."""
    n_u, n_v = len(left.weights), len(right.weights)
    height, width = left.linear[0].shape[1], right.linear[0].shape[1]
    numbers = np.empty((len(left.linear), height // n_u, width // n_v))
    whole, top, bottom, *parts = buffers[:, : height * width].reshape(-1, height, width)
    factors = [(x.T, y) for x, y in zip(left.linear, right.linear, strict=True)]
    if left.shifts is None or right.shifts is None:
        np.matmul(*factors[0], out=whole)
    else:
        np.matmul(-left.shifts.T, right.shifts, out=whole)
        for pair, part in zip(factors[1:], parts, strict=True):
            whole += np.matmul(*pair, out=part)
    for fold, pair in enumerate(factors):
        sums = whole
        if fold:
            sums = np.matmul(*pair, out=top) if left.shifts is None else parts[fold - 1]
            if subtract[fold - 1]:
                np.subtract(whole, sums, out=sums)
        squares = np.square(sums, out=sums if fold else top)
        np.matmul(left.squared[fold].T, right.squared[fold], out=bottom)
        np.subtract(bottom, squares, out=bottom)
        ratio = np.divide(squares, bottom, out=bottom).reshape(-1, n_u, width // n_v, n_v)
        if norm == "sup":
            numbers[fold] = np.abs(ratio).max(axis=1).max(axis=2)
        else:
            numbers[fold] = integrate_tile(ratio, left.weights, right.weights)
    return numbers


def _in_float64(pair: np.ndarray, weights: np.ndarray, norm: str) -> float:
    n = len(pair)
    x, y = centre(pair, axis=0).transpose(1, 0, 2)
    squared = np.square(x.T @ y / (n - 1))
    theta = np.square(x).T @ np.square(y) / n - squared * (n - 2) / n
    ratio = np.divide(squared, theta, out=np.zeros_like(theta), where=theta > 0)
    return float(ratio.max() if norm == "sup" else weights @ ratio @ weights)
