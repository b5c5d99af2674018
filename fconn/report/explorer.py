"""The data behind the page's explorer, within a fixed budget of bytes."""

import base64
from typing import Any

import numpy as np

from fconn.io.store.results import Results
from fconn.plotting.style import module_order
from fconn.report.figures import Fits, leading_edges

MAX_RANKED_EDGES = 200_000  # over all groups
BLOCK_BYTES = 5_000_000
MAX_BLOCKS = 7_000
MAX_SIDE = 86


def explorer_data(results: Results, fits: Fits) -> dict[str, Any]:
    curves, first = results.curves, next(iter(fits.values()))
    p = len(curves.regions)
    order, modules, bounds = module_order(curves.modules, p)
    j, k = np.triu_indices(p, 1)
    groups = []
    for name, fit in fits.items():
        # Under FDR the network is ranked by evidence, not by the statistic.
        rank = fit.p_values_ if hasattr(fit, "p_values_") else -fit.statistic_
        top = np.argsort(rank[j, k], kind="stable")[: MAX_RANKED_EDGES // len(fits)]
        groups.append(
            {
                "name": name,
                "ranked": _encode((j * p + k)[top], "<u4"),
                "nEdges": int(np.triu(fit.support_, 1).sum()),
            }
        )
    grid = first.covariance_.grid
    is_surface = first.covariance_.block(0, 1).ndim == 2
    side = (
        min(MAX_SIDE, *(len(fit.covariance_.grid) for fit in fits.values()))
        if is_surface
        else len(grid)
    )
    count = min(MAX_BLOCKS, BLOCK_BYTES // (len(fits) * side ** (1 + is_surface) + 40))
    shrinkers = [_averager(fit.covariance_.grid, side) for fit in fits.values()]
    blocks = {}
    for a, b in leading_edges(results)[:count]:
        values = [fit.covariance_.block(a, b, thresholded=False) for fit in fits.values()]
        if is_surface:
            values = [mean @ value @ mean.T for mean, value in zip(shrinkers, values, strict=True)]
        limit = float(np.abs(values).max()) or 1.0
        blocks[str(a * p + b)] = [limit, _encode(np.round(127 * np.array(values) / limit), "i1")]
    return {
        "regions": curves.regions,
        "order": order.tolist(),
        "modules": modules,
        "bounds": bounds.tolist(),
        "groups": groups,
        "isSurface": is_surface,
        "side": side,
        "span": [float(grid[0]), float(grid[-1])],
        "unit": "s" if curves.t_r else "volumes",
        "leading": list(map(int, blocks)),
        "blocks": blocks,
    }


def _averager(grid: np.ndarray, size: int) -> np.ndarray:
    """(size, len(grid)) weights that average a grid into equal bins."""
    edges = np.linspace(grid[0], grid[-1], size + 1)[:, None]
    cells = np.r_[grid[0], (grid[1:] + grid[:-1]) / 2, grid[-1]]
    if size == len(grid):
        return np.eye(size)
    overlap = np.maximum(np.minimum(edges[1:], cells[1:]) - np.maximum(edges[:-1], cells[:-1]), 0)
    return overlap / overlap.sum(axis=1, keepdims=True)


def _encode(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()
