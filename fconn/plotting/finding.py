"""One figure of what a comparison found, or of how little it found."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from fconn.inference import significance
from fconn.inference.pattern.result import PatternComparison
from fconn.inference.question import SCORE
from fconn.inference.regions.result import RegionComparison
from fconn.inference.result import Comparison
from fconn.plotting import differences, graphs, style
from fconn.plotting.curves import plot_lag_profile, plot_time_course
from fconn.plotting.edges import Edges, add_legend, found_edges, legend_entries
from fconn.plotting.held_out import plot_held_out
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
    edges, below = None, 0.0
    if test is not None:
        labels, test = differences.checked_grouping(test, grouping), test.naming(score)
        edges = replace(found_edges(test, alpha, components), modules=labels)
        edges = edges.strongest(MAX_COMPONENT_EDGES if components else MAX_EDGES)
        below = 5.2 if edges.total else MATRIX + _modules_height(test)
    first = first_row(test, alpha, components, pattern, regions)
    heights = [height for height in (3 if first else 0, below) if height]
    figure = plt.figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    rows = figure.subfigures(len(heights), 1, False, height_ratios=heights)[:, 0]
    panels = []
    if first:
        widths = [1 if name == "pattern" else 2 for name in first]
        panels = [
            part.subplots()
            for part in rows[0].subfigures(1, len(first), False, width_ratios=widths)[0]
        ]
    for name, ax in zip(first, panels, strict=True):
        if name == "pattern" and pattern:
            plot_held_out(pattern, ax)
        elif name == "regions" and regions:
            plot_regions(regions, ax, alpha)
        elif edges:
            graphs.draw_graph(ax, "glass_brain", edges).set_title("")
    if test is not None and edges is not None:
        if edges.total:
            shown = [] if components else featured(test, alpha)
            panels += _with_edges(rows[-1], test, alpha, edges, shown, events)
        else:
            panels += _without_edges(rows[-1], test, alpha, labels)
    return _lettered(panels)


def first_row(
    test: Comparison | None, alpha: float, components: bool, pattern: Any, regions: Any
) -> list[str]:
    """Its panels: the "pattern", and then the "regions" or the edges in the "brain"."""
    first = ["pattern"] if pattern else []
    placed = (
        test
        and graphs.has_coordinates(test)
        and len(significance.significant(test, alpha, components))
    )
    if placed and not (regions and regions.count(alpha)):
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
    left, right = place.subfigures(1, 2, False, width_ratios=[4.4, 2.6])[0]
    circle = graphs.draw_graph(left.subplots(), "circle", edges)
    entries = legend_entries(edges)
    add_legend(left, entries[: len(edges.legend)], 4, loc="outside upper center")
    add_legend(left, entries[len(edges.legend) :], 4.2, loc="outside lower center")
    if not shown:
        charts = right.subplots(2, gridspec_kw={"hspace": 0.07})
        differences.draw_spread(charts[0], test)
        differences.draw_quantiles(charts[1], test, alpha)
    elif lists_edges(test, alpha):  # Apart, so that its long names do not narrow the other chart.
        charts = [p.subplots() for p in right.subfigures(2, 1, False, height_ratios=[2, 3])[:, 0]]
        differences.draw_edge_intervals(charts[1], test, alpha)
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
    return 1 + 0.14 * int(np.clip(len(test.module_table()), 5, differences.MAX_ROWS))


def _without_edges(
    place: SubFigure, test: Comparison, alpha: float, labels: Sequence[str] | None
) -> list[Axes]:
    heights = [height for height in (MATRIX, _modules_height(test)) if height]
    left, right = place.subfigures(1, 2, False, width_ratios=[4.2, 2.8])[0]
    parts = left.subfigures(len(heights), 1, False, height_ratios=heights)[:, 0]
    matrix, *intervals = (part.subplots() for part in parts)
    spread, quantiles = right.subplots(2, gridspec_kw={"hspace": 0.1})
    shown = np.where(np.eye(len(test.regions)), np.nan, test.by_measure[0].estimates)
    differences.draw_effects(matrix, test, shown, labels)
    matrix.set_aspect("auto")  # Kept square inside a subfigure, it would lose long labels.
    style.label(matrix, "Every edge's estimate: none is significant")
    differences.draw_spread(spread, test)
    differences.draw_quantiles(quantiles, test, alpha)
    if intervals and test.of_modules:
        differences.draw_module_intervals(intervals[0], test.of_modules, alpha)
    return [matrix, spread, *intervals, quantiles]


def _lettered(panels: list[Axes]) -> np.ndarray:
    for letter, ax in zip("abcdefgh", panels, strict=False):
        place: dict[str, Any] = {
            "xy": (0.005, 0.995),
            "xycoords": "subfigure fraction",
            "va": "top",
        }
        if ax.axison:
            title = ax.title.get_text().count("\n") + 1
            place |= {"xy": (0.005, 1), "xycoords": ("subfigure fraction", "axes fraction")}
            place |= {"xytext": (0, 3 + 9 * title), "textcoords": "offset points"}
        ax.annotate(letter, size=10, weight="bold", annotation_clip=False, in_layout=False, **place)
    return np.array(panels)
