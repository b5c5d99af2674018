"""A network's edges, or those that a comparison found, on a circle or in the brain."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from fconn.covariance.base import ThresholdedCovariance
from fconn.errors import InputError
from fconn.inference.question import SCORE
from fconn.inference.result import Comparison
from fconn.plotting import style
from fconn.plotting.brain import draw_brain
from fconn.plotting.circle import draw_circle
from fconn.plotting.edges import (
    Edges,
    Limits,
    found_edges,
    legend_entries,
    network_edges,
    strength_scale,
    strength_title,
)
from fconn.plotting.legends import add_legend

MAX_EDGES = {"strength": 1000, "glass_brain": 300, "circle": 300}
HUBS = 6
MAX_NAMED_ENDS = 60  # of a comparison's edges, on the circle


def plot_strength(
    fit: ThresholdedCovariance | Comparison,
    ax: Axes | None = None,
    *,
    module: str | None = None,
    debiased: bool = True,
    limits: Limits | None = None,
    title: str = "",
    keys: bool = True,
    max_edges: int = MAX_EDGES["strength"],
    alpha: float = 0.05,
    components: bool = False,
    score: str = SCORE,
) -> Axes:
    """Draw the strongest edges in the brain, seen from above, and name the hubs.

    A fit's edges are red if positive and blue if negative. A comparison's are its significant
    ones, coloured by direction and kind, and heavier if they pass family-wise error too. Hubs are
    the regions with most of the edges drawn. One `module`, regions few enough to name, or a lack
    of coordinates give `plot_circle` instead.

    Parameters
    ----------
    fit : a fitted estimator or a Comparison
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    module : str, optional
        Draw only the edges within this module.
    debiased : bool
        True draws the strength of ``strength.tsv``, which is ``fit.strength(debiased=True)``.
        False draws the paper's form, which is plain ``fit.strength()`` and far smaller.
    limits : (float, float), optional
        The strengths, sign apart, that get the palest and the deepest colour.
    title : str
    keys : bool
        Whether to add the legend and the colour bar.
    max_edges : int
        The most edges to draw, or 0 for all. Negative edges keep their share of these, up to
        a fifth, even if they are weaker. The title says if some were left out.
    alpha : float
        For a comparison, the level of the false discovery rate and of family-wise error.
    components : bool
        For a comparison, draw the components that pass the network-based statistic instead.
    score : str
        For a comparison, what to call a continuous score.

    Returns
    -------
    matplotlib.axes.Axes
    """
    edges = choose_edges(fit, module, debiased, limits, max_edges, alpha, components, score)
    kind = "circle" if edges.suits_a_circle else "strength"
    return draw_graph(style.axes(ax), kind, edges, title, keys)


def plot_circle(
    fit: ThresholdedCovariance | Comparison,
    ax: Axes | None = None,
    *,
    module: str | None = None,
    debiased: bool = True,
    limits: Limits | None = None,
    title: str = "",
    keys: bool = True,
    max_edges: int = MAX_EDGES["circle"],
    alpha: float = 0.05,
    components: bool = False,
    score: str = SCORE,
) -> Axes:
    """Draw edges across a ring of regions, grouped by hemisphere and module.

    Up to 36 regions are all named. Of more, a fit names its hubs, and a comparison the ends of its
    leading edges. The parameters are those of `plot_strength`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    edges = choose_edges(fit, module, debiased, limits, max_edges, alpha, components, score)
    if ax is None and isinstance(fit, Comparison):
        ax = style.axes_grid(1, 1, 1.4 * style.COLUMN, 1.5 * style.COLUMN)[0, 0]
    return draw_graph(style.axes(ax), "circle", edges, title, keys)


def plot_glass_brain(
    fit: ThresholdedCovariance | Comparison,
    ax: Axes | None = None,
    *,
    module: str | None = None,
    debiased: bool = True,
    limits: Limits | None = None,
    title: str = "",
    keys: bool = True,
    max_edges: int = MAX_EDGES["glass_brain"],
    alpha: float = 0.05,
    components: bool = False,
    score: str = SCORE,
) -> Axes:
    """Draw edges in nilearn's glass brain, from the side, from behind and from above.

    The regions need coordinates in MNI space. The parameters are those of `plot_strength`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    edges = choose_edges(fit, module, debiased, limits, max_edges, alpha, components, score)
    ax = ax if ax is not None else style.axes_grid(1, 1, 2 * style.COLUMN, 3)[0, 0]
    return draw_graph(ax, "glass_brain", edges, title, keys)


def choose_edges(
    source: ThresholdedCovariance | Comparison,
    module: str | None,
    debiased: bool,
    limits: Limits | None,
    max_edges: int,
    alpha: float = 0.05,
    components: bool = False,
    score: str = SCORE,
) -> Edges:
    if isinstance(source, Comparison):
        found = found_edges(source.naming(score), alpha, components)
        return found.within(module).strongest(max_edges)
    edges = network_edges(source, debiased).within(module).strongest(max_edges)
    return replace(edges, limits=limits or strength_range([edges]))


def strength_range(networks: Iterable[Edges]) -> Limits:
    """The colour scale starts at the weakest edge drawn, or lower if all are alike."""
    sizes = np.abs(np.concatenate([edges.values for edges in networks]))
    return (min(sizes.min(), sizes.max() / 2), sizes.max()) if sizes.any() else (0, 1)


def draw_graph(ax: Axes, kind: str, edges: Edges, title: str = "", keys: bool = False) -> Axes:
    """Draw a "circle", a "strength" graph or a "glass_brain", with a title that owns up to cuts."""
    hubs = edges.hubs(HUBS)
    hubs = hubs[edges.degree[hubs] > 1]
    few = len(edges.regions) <= style.MAX_NAMED_REGIONS
    if kind == "circle" and (few or edges.looks is not None):
        draw_circle(ax, edges, np.arange(len(edges.regions)) if few else _leading_ends(edges))
        hubs = hubs[:0]
    elif kind == "circle":
        draw_circle(ax, edges, hubs, numbers=True)
    elif edges.coords is None:
        raise InputError("The glass brain needs coordinates, and these regions have none.")
    else:
        draw_brain(ax, edges, "z" if kind == "strength" else "xyz", hubs)
    depth = _name_hubs(ax, [edges.names[hub] for hub in hubs])
    ax.set_axis_off()
    name, note = ": ".join(filter(None, [title, edges.module])), ""
    if edges.total > len(edges.j):
        which = "strongest" if edges.looks is None else "clearest"
        count, negative = f"{len(edges.j):,}", int(np.sum(edges.values < 0))
        if 0 < negative < len(edges.j):
            count = f"{len(edges.j) - negative:,} positive and {negative:,} negative"
        note = f"{which} {count} of {edges.total:,} edges"
    elif not edges.total:
        note = "no edges" if edges.looks is None else "no significant edge"
    style.label(ax, "\n".join(filter(None, [name, note.capitalize()])))
    if keys:
        add_strength_bar(ax, edges)
        below = offset_copy(ax.transAxes, ax.get_figure(root=True), y=-4 - depth, units="points")
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        add_legend(ax, legend_entries(edges), 0.8 * style.room(ax)[0], **place)
    return ax


def add_strength_bar(axes: Axes | np.ndarray, edges: Edges) -> None:
    """Only a network has one."""
    if edges.looks is None:
        style.add_colour_bar(strength_scale(edges.limits), axes, strength_title(edges.debiased))


def _name_hubs(ax: Axes, names: list[str]) -> float:
    """In columns under the axes. Returns their height in points."""
    entries, across = [f"{n} {name}" for n, name in enumerate(names, 1)], style.room(ax)[0]
    width = style.text_width(entries, 6.5) + 8
    rows = -(-len(entries) // max(int(0.8 * across / width), 1))
    columns = [entries[at : at + rows] for at in range(0, len(entries), rows or 1)]
    for place, column in enumerate(columns):
        text, left = style.literal("\n".join(column)), width * (place - len(columns) / 2) + 4
        spot = (0.5, 0), (left, -2), "axes fraction", "offset points"
        ax.annotate(text, *spot, size=6.5, va="top", annotation_clip=False)
    return 8.5 * rows


def _leading_ends(edges: Edges) -> np.ndarray:
    ends = np.r_[edges.hubs(HUBS), np.column_stack([edges.j, edges.k])[::-1].ravel()]
    return ends[np.sort(np.unique(ends, return_index=True)[1])][:MAX_NAMED_ENDS]
