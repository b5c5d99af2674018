"""One figure of what a comparison found, or of how little it found."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from fconn.errors import InputError
from fconn.inference import significance
from fconn.inference.pattern.result import PatternComparison
from fconn.inference.question import SCORE
from fconn.inference.regions.result import RegionComparison
from fconn.inference.result import Comparison
from fconn.plotting import differences, graphs, intervals, style
from fconn.plotting.curves import plot_lag_profile, plot_time_course
from fconn.plotting.edges import Edges, found_edges, legend_entries, usable
from fconn.plotting.held_out import plot_held_out
from fconn.plotting.legends import add_legend
from fconn.plotting.regions import plot_regions
from fconn.plotting.values import plot_values

WIDTH, MATRIX = 2 * style.COLUMN, 3.5  # inches
MAX_EDGES, MAX_COMPONENT_EDGES = 80, 250
_VIEWS: dict[str, Any] = {"values": plot_values, "lag": plot_lag_profile, "time": plot_time_course}


def plot_finding(
    test: Comparison | None,
    *,
    alpha: float = 0.05,
    score: str = SCORE,
    events: pd.DataFrame | None = None,
    grouping: Sequence[str] | None = None,
    components: bool = False,
    pattern: PatternComparison | None = None,
    regions: RegionComparison | None = None,
) -> np.ndarray:
    """Draw a comparison's result as one figure, two journal columns wide.

    Significant edges are drawn in the glass brain and on a labelled circle, beside the data of the
    leading edge of each kind. If no edge is significant, the figure shows every edge's estimate,
    the size of difference that the study could have detected, and the pairs of modules.

    Parameters
    ----------
    test : Comparison or None
    alpha : float
        The level of the false discovery rate and of family-wise error. Passing either is enough.
    score : str
        What to call a continuous score.
    events : pandas.DataFrame, optional
        With the columns onset, duration and trial_type, to draw under time courses.
    grouping : sequence of str, optional
        A label per region, such as its lobe, to order and colour regions by in place of modules.
    components : bool
        Draw the components that pass the network-based statistic, in place of single edges.
    pattern, regions : PatternComparison and RegionComparison, optional
        Of the same question. The held-out scores and the regions then come first, and regions
        that differ take the place of the edges in the brain.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        The panels, in the order of their letters.
    """
    if not (test or pattern or regions):
        raise InputError("There is nothing to draw: give a test of edges, `pattern` or `regions`.")
    edges, below = None, 0.0
    if test:
        labels, test = differences.checked_grouping(test, grouping), test.naming(score)
        edges = replace(found_edges(test, alpha, components), modules=labels)
        edges = edges.strongest(MAX_COMPONENT_EDGES if components else MAX_EDGES)
        below = 5.2 if edges.total else MATRIX + _modules_height(test)
    first = first_row(test, alpha, components, pattern, regions)
    heights = [3 * bool(first), below]
    figure = plt.figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    rows = style.split(figure, heights=heights)
    widths = [1 if name == "pattern" else 2 for name in first]
    panels = [part.subplots() for part in style.split(rows[0], widths)] if first else []
    for name, ax in zip(first, panels, strict=True):
        if name == "pattern" and pattern:
            plot_held_out(pattern, ax)
        elif name == "regions" and regions:
            plot_regions(regions, ax, alpha)
        elif edges:
            graphs.draw_graph(ax, "glass_brain", edges).set_title("")
    if test and edges and edges.total:
        shown = [] if components else featured(test, alpha)
        panels += _with_edges(rows[-1], test, alpha, edges, shown, events)
    elif test:
        panels += _without_edges(rows[-1], test, alpha, labels)
    return _lettered(panels)


def first_row(
    test: Comparison | None, alpha: float, components: bool, pattern: Any, regions: Any
) -> list[str]:
    """Its panels: the "pattern", and then the "regions" or the edges in the "brain"."""
    first = ["pattern"] if pattern else []
    placed = test is not None and usable(test.coords) is not None
    found = test is not None and len(significance.significant(test, alpha, components))
    if placed and found and not (regions and regions.count(alpha)):
        return [*first, "brain"]
    return [*first, "regions"] if regions else first


def lists_edges(test: Comparison, alpha: float) -> bool:
    """Where all edges would be drawn alike, a list says more than further examples."""
    alike = bool(test.bounds) and [measure.view for measure in test.measures] == ["values"]
    return alike and len(significance.significant(test, alpha)) > 2


def featured(test: Comparison, alpha: float) -> list[tuple[int, int]]:
    """The edges whose data the figure shows."""
    count = 2 if test.measures[0].view == "time" else 3  # Events take room under each course.
    return examples(test, alpha, 1 if lists_edges(test, alpha) else count)


def examples(test: Comparison, alpha: float, count: int) -> list[tuple[int, int]]:
    """The clearest significant edge of each kind, then of each sign, then the next clearest."""
    pairs, kept = significance.significant(test, alpha), test.kept()
    firm = ~np.isin(test.measure_codes[tuple(pairs.T)], significance.doubtful_codes(test, alpha))
    pairs = pairs[firm & np.isin(pairs @ [len(test.regions), 1], kept @ [len(test.regions), 1])]
    firsts = [
        np.sort(np.unique(codes, return_index=True)[1])
        for codes in (test.measure_codes[tuple(pairs.T)], significance.looks(test, pairs))
    ]
    rows = list(dict.fromkeys([*firsts[0], *firsts[1], *range(min(count, len(pairs)))]))[:count]
    rows.sort(key=lambda row: (test.measure_codes[tuple(pairs[row])], row))
    return [(int(j), int(k)) for j, k in pairs[rows]]


def _with_edges(
    place: SubFigure,
    test: Comparison,
    alpha: float,
    edges: Edges,
    shown: list[tuple[int, int]],
    events: pd.DataFrame | None,
) -> list[Axes]:
    """The circle, and a column of charts."""
    left, right = style.split(place, [4.4, 2.6])
    circle = graphs.draw_graph(left.subplots(), "circle", edges)
    entries = legend_entries(edges)
    add_legend(left, entries[: len(edges.legend)], 290, loc="outside upper center")
    add_legend(left, entries[len(edges.legend) :], 300, loc="outside lower center")
    if not shown:
        charts = right.subplots(2, gridspec_kw={"hspace": 0.07})
        differences.draw_spread(charts[0], test)
        differences.draw_quantiles(charts[1], test, alpha)
    elif lists_edges(test, alpha):  # Apart, so that its long names do not narrow the other chart.
        charts = [part.subplots() for part in style.split(right, heights=[2, 3])]
        intervals.draw_edge_intervals(charts[1], test, alpha)
    elif len(shown) == 1:
        charts = [right.add_subplot(right.add_gridspec(3, height_ratios=[1, 2, 1])[1])]
    else:
        charts = right.subplots(len(shown), gridspec_kw={"hspace": 0.05})
    for ax, (j, k) in zip(charts, shown, strict=False):
        view = test.measure_of(j, k).view
        options = {"events": events, "alpha": alpha} if view == "time" else {}
        _VIEWS[view](test, j, k, ax, **options)
    return [circle, *charts]


def _modules_height(test: Comparison) -> float:
    if test.of_modules is None or len(test.module_names) < 2:
        return 0
    return 1 + 0.14 * int(np.clip(len(test.module_table()), 5, intervals.MAX_ROWS))


def _without_edges(
    place: SubFigure, test: Comparison, alpha: float, labels: Sequence[str] | None
) -> list[Axes]:
    left, right = style.split(place, [4.2, 2.8])
    parts = style.split(left, heights=[MATRIX, _modules_height(test)])
    matrix, *modules = (part.subplots() for part in parts)
    spread, quantiles = right.subplots(2, gridspec_kw={"hspace": 0.1})
    shown = np.where(np.eye(len(test.regions)), np.nan, test.by_measure[0].estimates)
    differences.draw_effects(matrix, test, shown, labels)
    matrix.set_aspect("auto")  # Kept square inside a subfigure, it would lose long labels.
    style.label(matrix, "Every edge's estimate: none is significant")
    differences.draw_spread(spread, test)
    differences.draw_quantiles(quantiles, test, alpha)
    if modules and test.of_modules:
        intervals.draw_module_intervals(modules[0], test.of_modules, alpha)
    return [matrix, spread, *modules, quantiles]


def _lettered(panels: list[Axes]) -> np.ndarray:
    for letter, ax in zip("abcdefgh", panels, strict=False):
        y, frame, rise = 0.995, "subfigure fraction", 0
        if ax.axison:  # Level with the top of its title.
            y, frame, rise = 1, "axes fraction", 12 + 9 * ax.get_title().count("\n")
        spot = (0.005, y), (0, rise), ("subfigure fraction", frame), "offset points"
        text = ax.annotate(letter, *spot, size=10, weight="bold", va="top", annotation_clip=False)
        text.set_in_layout(False)
    return np.array(panels)
