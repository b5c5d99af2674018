"""One figure of what a comparison found, or of how little it found."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fconn.inference.result import Comparison
from fconn.plotting import differences, graphs, significance, style
from fconn.plotting.curves import plot_lag_profile, plot_time_course
from fconn.plotting.edges import Edges, add_legend, found_edges, legend_entries
from fconn.plotting.significance import SCORE
from fconn.plotting.values import plot_values

WIDTH = 2 * style.COLUMN
MAX_EDGES, MAX_COMPONENT_EDGES = 80, 250


def plot_finding(
    test: Comparison,
    *,
    alpha: float = 0.05,
    score: str = SCORE,
    events: pd.DataFrame | None = None,
    grouping: Sequence[str] | None = None,
    components: bool = False,
) -> np.ndarray:
    """Draw a comparison's result as one figure, two journal columns wide.

    Significant edges are drawn in the glass brain and on a labelled circle, beside the data of the
    leading edge of each kind. If no edge is significant, the figure shows every edge's estimate,
    the size of difference that the study could have detected, and the pairs of modules.

    Parameters
    ----------
    test : Comparison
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

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        The panels, in the order of their letters.
    """
    labels, test = differences.checked_grouping(test, grouping), test.naming(score)
    edges = replace(found_edges(test, alpha, components), modules=labels)
    if not edges.total:
        return _without_edges(test, alpha, labels)
    shown = [] if components else featured(test, alpha)
    listed = bool(shown) and lists_edges(test, alpha)
    most = MAX_COMPONENT_EDGES if components else MAX_EDGES
    panels, charts = _where(edges.strongest(most), len(shown) + listed or 2, listed)
    for ax, (j, k) in zip(charts, shown, strict=False):
        draw_edge(ax, test, j, k, alpha, events)
    if listed:
        differences.draw_edge_intervals(charts[-1], test, alpha)
    elif not shown:
        differences.draw_spread(charts[0], test)
        differences.draw_quantiles(charts[1], test, alpha)
    return _lettered([*panels, *charts])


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


def draw_edge(
    ax: Axes, test: Any, j: int, k: int, alpha: float, events: pd.DataFrame | None
) -> None:
    """In the way that shows its kind best."""
    view = test.measure_of(j, k).view
    if view == "lag":
        plot_lag_profile(test, j, k, ax)
    elif view == "time":
        plot_time_course(test, j, k, ax, events=events, alpha=alpha)
    else:
        plot_values(test, j, k, ax)


def _where(edges: Edges, n_charts: int, listed: bool) -> tuple[list[Axes], list[Axes]]:
    """The brain above; below, the circle and a column of empty axes."""
    heights = [2.65] * (edges.coords is not None) + [4.9]
    figure = plt.figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    *top, bottom = figure.subfigures(len(heights), 1, False, height_ratios=heights)[:, 0]
    left, right = bottom.subfigures(1, 2, width_ratios=[4.4, 2.6])
    panels = [part.subplots() for part in (*top, left)]
    if top:
        graphs.draw_graph(panels[0], "glass_brain", edges).set_title("")
    graphs.draw_graph(panels[-1], "circle", edges)
    entries = legend_entries(edges)
    add_legend(figure, entries[: len(edges.legend)], WIDTH, loc="outside upper center")
    add_legend(left, entries[len(edges.legend) :], 4.2, loc="outside lower center")
    if listed:  # Apart, so that the list's long names do not narrow the other chart.
        parts = right.subfigures(2, 1, False, height_ratios=[2, 3])[:, 0]
        return panels, [part.subplots() for part in parts]
    if n_charts == 1:
        return panels, [right.add_subplot(right.add_gridspec(3, height_ratios=[1, 2, 1])[1])]
    return panels, list(right.subplots(n_charts, gridspec_kw={"hspace": 0.07}))


def _without_edges(test: Comparison, alpha: float, labels: Sequence[str] | None) -> np.ndarray:
    modules = test.of_modules if len(test.module_names) > 1 else None
    paired = modules is not None
    rows = min(len(test.module_table()), differences.MAX_ROWS) if paired else 0
    below = (1 + 0.14 * max(rows, 5)) * paired
    figure = plt.figure(figsize=(WIDTH, 3.5 + below), layout="constrained")
    left, right = figure.subfigures(1, 2, False, width_ratios=[4.2, 2.8])[0]
    parts = left.subfigures(1 + paired, 1, False, height_ratios=[3.5, below][: 1 + paired])[:, 0]
    matrix, *intervals = (part.subplots() for part in parts)
    spread, quantiles = right.subplots(2, gridspec_kw={"hspace": 0.1})
    shown = np.where(np.eye(len(test.regions)), np.nan, test.by_measure[0].estimates)
    differences.draw_effects(matrix, test, shown, labels)
    style.label(matrix, "Every edge's estimate: none is significant")
    differences.draw_spread(spread, test)
    differences.draw_quantiles(quantiles, test, alpha)
    if modules is not None:
        differences.draw_module_intervals(intervals[0], modules, alpha)
    return _lettered([matrix, spread, *intervals, quantiles])


def _lettered(panels: list[Axes]) -> np.ndarray:
    for letter, ax in zip("abcdef", panels, strict=False):
        place: dict[str, Any] = {
            "xy": (0.005, 0.995),
            "xycoords": "subfigure fraction",
            "va": "top",
        }
        if ax.axison:
            title = ax.title.get_text().count("\n") + 1
            place |= {"xy": (0.005, 1), "xycoords": ("subfigure fraction", "axes fraction")}
            place |= {"xytext": (0, 4 + 10 * title), "textcoords": "offset points"}
        ax.annotate(letter, size=10, weight="bold", annotation_clip=False, in_layout=False, **place)
    return np.array(panels)
