"""The adaptive statistic of fully observed curves: the inner loop of the package.

With S = X'Y and Q = (X*X)'(Y*Y) for the centred curves of two regions,

    Sigma^2 / Theta = n / (n - 2) * S^2 / (Q (n - 1)^2 / (n - 2) - S^2).

That is evaluated in float32, in tiles that stay in cache. The ratio ignores the scale of each
region at each time, so every such column is first brought to unit size. A training fold's S is
the whole sample's less the held-out subjects' part, which is the cheaper product.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from fconn.covariance.sample import integrate_tile, mirror
from fconn.curves import centre
from fconn.parallel import run_tasks

PANEL_WIDTH = 700  # columns (region x time) along each side of a tile
FOLDS_PER_PASS = 5  # bounds the float32 copies held at once
TILES_PER_TASK = 8
MAX_CANCELLATION = 50  # share S only while the whole is at most this many times the fold
SUSPECT_RATIO = 50  # above this the denominator has cancelled, and float64 must decide


@dataclass
class _Panel:
    """A run of regions over a run of times, ready for the products of every fold."""

    regions: slice
    weights: np.ndarray
    linear: list[np.ndarray]  # per fold: rows whose product is S, or is subtracted from it
    squared: list[np.ndarray]  # per fold: rows whose product is the scaled Q
    subtract: list[bool]  # per fold: whether `linear` holds the held-out rows


@dataclass
class _Job:
    panels: list[_Panel]
    norm: str


def adaptive_statistics(
    curves: np.ndarray, weights: np.ndarray, trains: list[np.ndarray], norm: str, n_jobs: int | None
) -> np.ndarray:
    """(1 + len(trains), p, p): the statistic of all subjects, then of each training set.

    `curves` is centred, (n, p, T).
    """
    passes = [trains[i : i + FOLDS_PER_PASS] for i in range(0, len(trains), FOLDS_PER_PASS)]
    first, *rest = (_one_pass(curves, weights, some, norm, n_jobs) for some in passes or [[]])
    ratios = np.concatenate([first, *(later[1:] for later in rest)])
    for fold, j, k in np.argwhere(np.triu(~((ratios >= 0) & (ratios < SUSPECT_RATIO)))):
        pair = curves[:, [j, k]][trains[fold - 1] if fold else slice(None)]
        ratios[fold, j, k] = _in_float64(pair, weights, norm)
    return np.sqrt(mirror(ratios))


def _one_pass(
    curves: np.ndarray, weights: np.ndarray, trains: list[np.ndarray], norm: str, n_jobs: int | None
) -> np.ndarray:
    n, p, n_times = curves.shape
    n_runs = -(-n_times // PANEL_WIDTH)
    edges = np.linspace(0, n_times, n_runs + 1).astype(int)
    step = max(1, PANEL_WIDTH // n_times)
    size = np.sqrt(np.einsum("ijt,ijt->jt", curves, curves) / n)
    unit = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    subtract = [_can_subtract(curves, unit, train) for train in trains]
    panels = [
        _prepare(curves, unit, weights, trains, subtract, slice(j, j + step), slice(start, stop))
        for j in range(0, p, step)
        for start, stop in itertools.pairwise(edges)
    ]
    tiles = [(a, b) for a in range(len(panels)) for b in range(a - a % n_runs, len(panels))]
    per_task = max(TILES_PER_TASK, len(tiles) // 2000)
    tasks = [tiles[start : start + per_task] for start in range(0, len(tiles), per_task)]
    results = run_tasks(_run_tiles, _Job(panels, norm), tasks, n_jobs=n_jobs, label="Tiles")
    ratios = np.zeros((1 + len(trains), p, p))
    combine = np.maximum if norm == "sup" else np.add
    for task, result in zip(tasks, results, strict=True):
        for (a, b), numbers in zip(task, result, strict=True):
            target = ratios[:, panels[a].regions, panels[b].regions]
            combine(target, numbers, out=target)
    sizes = np.array([n, *map(len, trains)])[:, None, None]
    return ratios * sizes / (sizes - 2)


def _can_subtract(curves: np.ndarray, unit: np.ndarray, train: np.ndarray) -> bool:
    """Not if a held-out outlier dwarfs the fold: float32 would lose the fold in the difference."""
    n = len(curves)
    if len(np.unique(train)) < len(train) or 2 * len(train) <= n:
        return False
    held_out = np.delete(curves, train, axis=0) * unit
    removed = np.square(held_out).sum(axis=0) + np.square(held_out.sum(axis=0)) / len(train)
    return bool(np.all(n - removed > n / MAX_CANCELLATION))


def _prepare(
    curves: np.ndarray,
    unit: np.ndarray,
    weights: np.ndarray,
    trains: list[np.ndarray],
    subtract: list[bool],
    regions: slice,
    times: slice,
) -> _Panel:
    whole = (curves[:, regions, times] * unit[regions, times]).reshape(len(curves), -1)
    linear = [whole.astype(np.float32)]
    squared = [_scaled_squares(linear[0])]
    for train, by_subtraction in zip(trains, subtract, strict=True):
        if by_subtraction:
            outside = np.ones(len(whole), dtype=bool)
            outside[train] = False
            held_out = linear[0][outside]
            mean = held_out.sum(axis=0) / -len(train)
            fold = linear[0][train] - mean
            linear.append(np.vstack([held_out, len(train) ** 0.5 * mean]))
        else:
            fold = centre(whole[train], axis=0)
            fold = (fold / np.maximum(np.abs(fold).max(axis=0), 1e-300)).astype(np.float32)
            linear.append(fold)
        squared.append(_scaled_squares(fold))
    return _Panel(regions, weights[times].astype(np.float32), linear, squared, [False, *subtract])


def _scaled_squares(fold: np.ndarray) -> np.ndarray:
    n = len(fold)
    rows = np.empty((n + 1, fold.shape[1]), dtype=np.float32)
    np.square(fold, out=rows[:n])
    rows[:n] *= (n - 1) / (n - 2) ** 0.5
    rows[n] = 1e-15  # Makes 0/0 a plain 0 without a pass over each tile.
    return rows


def _run_tiles(job: _Job, tiles: list[tuple[int, int]]) -> list[np.ndarray]:
    cells = -(-(max(panel.linear[0].shape[1] for panel in job.panels) ** 2) // 16) * 16
    memory = np.empty(3 * cells + 16, np.float32)
    start = -memory.ctypes.data % 64 // 4  # Vector loads that straddle cache lines are slower.
    buffers = memory[start : start + 3 * cells].reshape(3, cells)
    with np.errstate(divide="ignore", invalid="ignore"):  # Such pairs are redone in float64.
        return [_run_tile(job.panels[a], job.panels[b], job.norm, buffers) for a, b in tiles]


def _run_tile(left: _Panel, right: _Panel, norm: str, buffers: np.ndarray) -> np.ndarray:
    height, width = left.linear[0].shape[1], right.linear[0].shape[1]
    whole, top, bottom = buffers[:, : height * width].reshape(3, height, width)
    n_u, n_v = len(left.weights), len(right.weights)
    ratio = top.reshape(height // n_u, n_u, width // n_v, n_v)
    numbers = np.empty((len(left.linear), *ratio.shape[::2]))
    for fold in range(len(left.linear)):
        sums = np.matmul(left.linear[fold].T, right.linear[fold], out=top if fold else whole)
        if left.subtract[fold]:
            np.subtract(whole, top, out=top)
        np.square(sums, out=top)
        np.matmul(left.squared[fold].T, right.squared[fold], out=bottom)
        np.subtract(bottom, top, out=bottom)
        np.divide(top, bottom, out=top)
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
