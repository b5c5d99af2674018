"""The regions that differ: on a brain, and as estimates with intervals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from fconn.inference.question import WHAT
from fconn.inference.regions.result import RegionComparison
from fconn.plotting import brain, style

MAX_NUMBERED, MAX_ROWS = 6, 8
COLOURS = {"connections": "#7B3FA0", "amplitude": "#E08A00", "timescale": style.BLUE}
OTHER_COLOUR = "#009E73"


def plot_regions(result: RegionComparison, ax: Axes | None = None, alpha: float = 0.05) -> Axes:
    """Draw the regions that pass FWE, each by the measure in which it differs most clearly.

    Larger marks have stronger evidence. Without coordinates, the regions stand in a row.

    Parameters
    ----------
    result : RegionComparison
    ax : Axes, optional
        Wider than it is high. The legend stands below it.
    alpha : float, default 0.05

    Returns
    -------
    Axes
    """
    ax = ax or style.axes_grid(1, 1, 4.7, 2.9)[0, 0]
    ranked, strength = result.ranked(alpha), result.statistic.max(axis=0)
    measures, regions = ranked[np.sort(np.unique(ranked[:, 1], return_index=True)[1])].T
    title = f"Regions that pass FWE at {alpha:g}: {len(regions) or 'none'} of {len(strength)}"
    if result.coords is not None and np.isfinite(result.coords).all():
        views = [brain.draw_outline(ax, view, result.coords) for view in "xyz"]
        if len(regions):
            brain.number_hubs(ax, views[-1][regions[:MAX_NUMBERED]])
        ax.set_axis_off()
        ax.set_aspect("equal", adjustable="datalim")
        ax.margins(0.01)
        style.label(ax, title)
    else:
        views = [np.column_stack([np.arange(1, 1 + len(strength)), strength])]
        ax.axhline(np.quantile(result.null, 1 - alpha), color=style.FAINT, lw=0.6, ls="dashed")
        ax.margins(y=0.1)
        ax.locator_params(axis="x", integer=True)
        style.chart(ax, title, "Regions, in the atlas's order", "Evidence (−log p)")
    looks = [_look(result, *place) for place in zip(measures, regions, strict=True)]
    kinds = sorted({look["label"]: look for look in looks}.items())
    for places in views:
        ax.plot(*places.T, "o", ms=1.5, mew=0, color="0.7")
        for label, look in kinds:
            these = regions[[one["label"] == label for one in looks]]
            sizes = 8 + 26 * np.square(strength[these] / strength.max()) + 60 / len(regions)
            marks = {"c": look["color"], "marker": look["marker"], "ec": "w", "lw": 0.4}
            ax.scatter(places[these, 0], places[these, 1], sizes, zorder=3, **marks)
    names = style.region_names(result.regions, 22)
    numbered = zip(regions[:MAX_NUMBERED], looks, strict=False)
    prefix = "{}. " if len(views) > 1 else ""
    entries = [(look, prefix.format(i) + names[j]) for i, (j, look) in enumerate(numbered, 1)]
    entries = [(look, f"{name}: {look['label']}") for look, name in entries]
    shown = {look["label"] for look, _ in entries}
    entries += [(look, label.capitalize()) for label, look in kinds if label not in shown]
    if entries:
        across = style.room(ax)[0]
        texts = [style.literal(text) for _, text in entries]
        ax.legend(
            [Line2D([], [], **look) for look, _ in entries],
            texts,
            title=style.literal(style.fitted(_heading(result), across - 40, style.SMALL)),
            loc="upper center",
            bbox_to_anchor=(0, 0 if len(views) > 1 else -0.3, 1, 0),
            mode="expand",
            ncols=int(np.clip(across // (style.text_width(texts, style.SMALL) + 25), 1, 3)),
            **{"fontsize": style.SMALL, "title_fontsize": style.SMALL, "frameon": False},
            **{"handletextpad": 0.2, "handlelength": 1, "labelspacing": 0.3, "borderaxespad": 0},
        )
    return ax


def _heading(result: RegionComparison) -> str:
    where = result.question.where
    if result.question.subject != WHAT:
        where = f"{result.question.about('each measure')}, {where}"
    return f"{where[0].upper()}{where[1:]}:"


def _look(result: RegionComparison, measure: int, region: int) -> dict[str, Any]:
    wording, lower = result.wordings[measure], int(result.estimate[measure, region] < 0)
    words = wording.comparatives if result.question.subject == WHAT else ("higher", "lower")
    signed = words[lower] if words[0] == "later" else f"{words[lower]} {wording.label}"
    return {
        "label": wording.label if wording.unsigned else signed,
        "marker": "o" if wording.unsigned else "^v"[lower],
        "color": COLOURS.get(wording.name, OTHER_COLOUR),
        **{"ls": "", "ms": 4.5 if wording.unsigned else 5.5, "mec": "white", "mew": 0.4},
    }


def plot_region_estimates(
    result: RegionComparison, axes: ArrayLike | None = None, alpha: float = 0.05
) -> np.ndarray:
    """Draw each measure's strongest regions with 95% intervals. Filled points pass FWE.

    Parameters
    ----------
    result : RegionComparison
    axes : array of Axes, optional
        One for each of the result's measures.
    alpha : float, default 0.05

    Returns
    -------
    ndarray of Axes
    """
    count, ranked = len(result.measures), result.ranked()
    panels = style.panel_rows(count, 2, style.COLUMN, 2.1) if axes is None else np.ravel(axes)
    names = style.region_names(result.regions, 22)
    for measure, (ax, wording) in enumerate(zip(panels, result.wordings, strict=True)):
        place = measure, ranked[ranked[:, 0] == measure, 1][:MAX_ROWS]
        forest(
            ax,
            [names[region] for region in place[1]],
            np.array([result.estimate[place], result.ci_low[place], result.ci_high[place]]),
            COLOURS.get(wording.name, OTHER_COLOUR),
            result.p_fwe[place] <= alpha,
        )
        title = f"{wording.label.capitalize()} ({wording.unit})"
        style.chart(ax, title, result.question.unit_of(wording.label))
    return panels


def forest(
    ax: Axes, names: list[str], cells: np.ndarray, colour: str, filled: np.ndarray | bool = True
) -> None:
    """A row for each name, from (3, rows) estimates and the ends of their intervals."""
    rows = np.arange(len(names))
    ax.axvline(0, color=style.FAINT, lw=0.6)
    ax.hlines(rows, *cells[1:], color=colour, lw=1)
    faces = np.where(np.broadcast_to(filled, len(rows)), colour, "white")
    ax.scatter(cells[0], rows, 14, faces, edgecolors=colour, linewidths=0.8, zorder=3)
    ax.set_yticks(rows, [style.literal(name) for name in names])
    ax.set_ylim(len(rows) - 0.4, -0.6)
