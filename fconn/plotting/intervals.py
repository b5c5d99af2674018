"""Estimates and their intervals, a row each."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from fconn.inference import phrases, significance
from fconn.inference.result import Comparison
from fconn.plotting import style
from fconn.plotting.edges import looks_key

MAX_ROWS = 10


def draw_intervals(
    ax: Axes, names: Sequence[str], cells: ArrayLike, colours: ArrayLike, filled: ArrayLike = True
) -> None:
    """From `cells` of shape (rows, 3): each estimate, and the two ends of its interval."""
    rows, (middle, low, high) = np.arange(len(names)), np.reshape(cells, (-1, 3)).T
    inks = np.broadcast_to(colours, len(rows)).tolist()
    style.add_zero(ax, "x")
    ax.hlines(rows, low, high, inks, lw=1)
    faces = np.where(filled, inks, "white")
    ax.scatter(middle, rows, 14, faces, edgecolors=inks, linewidths=0.8, zorder=3)
    ax.set_yticks(rows, list(map(style.literal, names)))
    ax.set_ylim(len(rows) - 0.4, -0.6)


def draw_module_intervals(ax: Axes, modules: Comparison, alpha: float) -> None:
    j, k = np.nonzero(np.triu(np.isfinite(modules.estimates)))
    pairs = np.column_stack([j, k])[np.argsort(-modules.statistic[j, k])][:MAX_ROWS]
    _draw_pairs(ax, modules, pairs, modules.q_edges <= alpha, " – ")
    which = "Pairs" if len(pairs) == len(j) else f"Leading {len(pairs)} of {len(j)} pairs"
    style.chart(ax, f"{which} of modules\n(uncorrected 95% intervals)", phrases.unit(modules))
    ax.locator_params("x", nbins=4)


def draw_edge_intervals(ax: Axes, test: Comparison, alpha: float) -> None:
    pairs = significance.significant(test, alpha)[: MAX_ROWS - 3]
    _draw_pairs(ax, test, pairs, significance.passes(test, alpha), "\n")
    style.chart(ax, "Leading edges", phrases.unit(test)).tick_params("y", labelsize=6)
    ax.locator_params("x", nbins=3)


def _draw_pairs(
    ax: Axes, test: Comparison, pairs: np.ndarray, found: np.ndarray, joint: str
) -> None:
    """A pair that is `found` has a filled dot, of its own measure. Others show the first."""
    names, key = style.region_names(test.regions, 22), looks_key(test)
    texts, cells, colours = [], [], []
    for (a, b), look in zip(pairs, significance.looks(test, pairs), strict=True):
        part = test if found[a, b] else test.by_measure[0]
        cells.append([matrix[a, b] for matrix in (part.estimates, *part.bounds)])
        colours.append(key[look].colour if found[a, b] else style.FAINT)
        pair = f"Within {names[a]}" if a == b else f"{names[a]}{joint}{names[b]}"
        texts.append(f"{pair} ({key[look].measure.name})" if found[a, b] and look > 1 else pair)
    draw_intervals(ax, texts, cells, colours, found[tuple(pairs.T)])
