"""Edges inside an outline of the brain, in MNI millimetres."""

from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import to_rgba_array
from matplotlib.path import Path
from matplotlib.transforms import Affine2D, Bbox, IdentityTransform

from fconn.plotting import style
from fconn.plotting.edges import Edges, draw_edges

# For each direction of view: the two coordinates shown, and where its origin lies in the row.
_VIEWS = {"x": ([1, 2], (0, -22)), "y": ([0, 2], (158, -22)), "z": ([0, 1], (312, 0))}
MAX_IDLE_NODES = 400  # Of more regions, those without edges would hide the rest.


def draw_brain(ax: Axes, edges: Edges, views: str, hubs: np.ndarray) -> None:
    """From the side ("x"), behind ("y") and above ("z"). The last numbers the hubs."""
    assert edges.coords is not None
    degree = edges.degree
    scale = np.clip(14 / np.sqrt(len(degree)), 0.45, 1.6) * (1.5 if len(views) == 1 else 1)
    sizes = scale * np.where(degree > 0, 4 + 12 * degree / max(degree.max(), 4), 2)
    colours = to_rgba_array([style.module_style(code)[0] for code in edges.codes])
    colours[degree == 0, 3] = 0.4
    shapes = np.array([style.module_style(code)[1] for code in edges.codes])
    for view in views:
        positions = draw_outline(ax, view, edges.coords)
        draw_edges(ax, edges, positions, bend=0, thin=len(views) > 1)
        for shape in np.unique(shapes):
            these = (shapes == shape) & ((degree > 0) | (len(degree) <= MAX_IDLE_NODES))
            ax.scatter(
                positions[these, 0],
                positions[these, 1],
                sizes[these],
                colours[these],
                marker=shape,
                edgecolors=style.INK,
                linewidths=0.3 * (degree[these] > 0),
                zorder=3,
            )
    number_hubs(ax, positions[hubs])


def draw_outline(ax: Axes, view: str, coords: np.ndarray) -> np.ndarray:
    """One view of the brain, in its place in the row. Returns where `coords` lie in it."""
    shown, origin = _VIEWS[view]
    paths, widths = _outline(view)
    moved = [path.transformed(Affine2D().translate(*origin)) for path in paths]
    outline = PathCollection(moved, facecolors="none", edgecolors="0.8", lw=widths, zorder=0)
    ax.add_collection(outline, autolim=False)
    ax.update_datalim(np.concatenate([path.vertices for path in moved]))
    for x, side in ((-60, "L"), (60, "R")) if view != "x" else ():
        ax.text(origin[0] + x, 60, side, ha="center", size=style.SMALL, color=style.FAINT)
    ax.margins(0.01)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axes_locator(_refitted)
    return coords[:, shown] + origin


def _refitted(ax: Any, renderer: Any) -> Bbox:
    """Each pass of the layout widens the limits to keep the aspect, and would shrink the brain."""
    ax.autoscale_view()
    return ax.get_position(original=True)


def number_hubs(ax: Axes, hubs: np.ndarray) -> None:
    """Numbers stand off from their nodes, away from the middle, and never on one another."""
    if not len(hubs):
        return
    middle = np.add(_VIEWS["z"][1], (0, -17))
    offsets = hubs - middle
    turns = np.arctan2(offsets[:, 1], offsets[:, 0])
    order = np.argsort(turns)
    steps = 0.2 * np.arange(len(hubs))
    spread = np.maximum.accumulate(turns[order] - steps) + steps
    turns[order] = spread - np.mean(spread - turns[order])
    spots = middle + np.column_stack([76 * np.cos(turns), 94 * np.sin(turns)])
    ax.update_datalim(np.r_[spots - 5, spots + 5])
    for number, (hub, spot) in enumerate(zip(hubs, spots, strict=True), 1):
        ax.plot(*np.c_[hub, spot], color=style.FAINT, linewidth=0.35, zorder=2)
        style.add_number(ax, spot, number)


@cache
def _outline(view: str) -> tuple[list[Path], list[float]]:
    """nilearn's drawing as one path per line width: as patches it takes a second to draw."""
    from nilearn.plotting.glass_brain import plot_brain_schematics

    patches: list[Any] = []
    recorder = SimpleNamespace(
        get_facecolor=lambda: "white", transData=IdentityTransform(), add_patch=patches.append
    )
    plot_brain_schematics(recorder, view)
    by_width: dict[float, list[Path]] = {}
    for patch in patches:
        width = 0.9 if patch.get_linewidth() > 1.5 else 0.45
        by_width.setdefault(width, []).append(patch.get_path().transformed(patch.get_transform()))
    return [Path.make_compound_path(*paths) for paths in by_width.values()], list(by_width)
