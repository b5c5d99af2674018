"""The regions that differ: on a brain, and as estimates with intervals."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from fconn.inference.phrases import capital
from fconn.inference.question import WHAT
from fconn.inference.regions.result import RegionComparison
from fconn.plotting import brain, style
from fconn.plotting.edges import usable
from fconn.plotting.intervals import draw_intervals
from fconn.plotting.legends import add_legend

MAX_NUMBERED, MAX_ROWS = 6, 8
COLOURS = ("#7B3FA0", "#E08A00", style.BLUE, "#009E73")  # of the measures, in their order


class _Mark(NamedTuple):
    """How a region is drawn that differs in one measure and one direction."""

    text: str
    marker: str
    colour: str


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
    if (coords := usable(result.coords)) is not None:
        views = [brain.draw_outline(ax, view, coords) for view in "xyz"]
        brain.number_hubs(ax, views[-1][regions[:MAX_NUMBERED]])
        ax.set_axis_off()
        style.label(ax, title)
    else:
        views = [np.column_stack([np.arange(1, 1 + len(strength)), strength])]
        ax.axhline(np.quantile(result.null, 1 - alpha), color=style.FAINT, lw=0.6, ls="dashed")
        ax.margins(y=0.1)
        ax.locator_params(axis="x", integer=True)
        style.chart(ax, title, "Regions, in the atlas's order", "Evidence (−log p)")
    marks = [_mark(result, *place) for place in zip(measures, regions, strict=True)]
    for places in views:
        ax.plot(*places.T, "o", ms=3 if coords is None else 1.5, mew=0, color="0.7")
        for mark in sorted(set(marks)):
            these = regions[[own == mark for own in marks]]
            sizes = 8 + 26 * np.square(strength[these] / strength.max()) + 60 / len(regions)
            x, y = places[these].T
            ax.scatter(x, y, sizes, mark.colour, marker=mark.marker, ec="w", lw=0.4, zorder=3)
    _add_key(ax, result, regions, marks, numbered=coords is not None)
    return ax


def _mark(result: RegionComparison, measure: int, region: int) -> _Mark:
    wording, lower = result.wordings[measure], int(result.estimate[measure, region] < 0)
    colour = COLOURS[measure % len(COLOURS)]
    if wording.unsigned:
        return _Mark(f"{wording.label} {'differ' if wording.plural else 'differs'}", "o", colour)
    plain = result.question.subject == WHAT
    way = (wording.comparatives if plain else ("higher", "lower"))[lower]
    is_time = plain and wording.unit == "seconds"  # "Later" needs no noun.
    return _Mark(way if is_time else f"{way} {wording.label}", "^v"[lower], colour)


def _add_key(
    ax: Axes, result: RegionComparison, regions: np.ndarray, marks: list[_Mark], numbered: bool
) -> None:
    """The leading regions by name, and then any other marks. The heading says whose direction."""
    names, entries = style.region_names(result.regions, 22), []
    for number, (region, mark) in enumerate(zip(regions, marks[:MAX_NUMBERED], strict=False), 1):
        name = f"{number}. {names[region]}" if numbered else names[region]
        entries.append((f"{name}: {mark.text}", mark))
    entries += [(capital(m.text), m) for m in sorted(set(marks) - set(marks[:MAX_NUMBERED]))]
    heading, question, across = "", result.question, style.room(ax)[0] - 10
    if question.subject != WHAT:
        heading = f"{question.about('each measure')}, {question.where}:"
    elif any(mark.marker != "o" for mark in marks):
        heading = f"{question.where}:"
    add_legend(
        ax,
        [
            Line2D([], [], ls="", marker=mark.marker, color=mark.colour, ms=4, label=text)
            for text, mark in entries
        ],
        across if numbered else across - 40,
        title=style.literal(style.fitted(capital(heading), across - 40, style.SMALL)),
        loc="upper center",
        bbox_to_anchor=(0.5, 0 if numbered else -0.3),
        handlelength=1,
    )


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
    cells = np.dstack([result.estimate, result.ci_low, result.ci_high])
    for measure, (ax, wording) in enumerate(zip(panels, result.wordings, strict=True)):
        own = ranked[ranked[:, 0] == measure, 1][:MAX_ROWS]
        texts, colour = [names[region] for region in own], COLOURS[measure % len(COLOURS)]
        draw_intervals(ax, texts, cells[measure, own], colour, result.p_fwe[measure, own] <= alpha)
        signed = result.question.unit_of(wording.label)
        title = f"{capital(wording.label)} ({wording.unit})"
        style.chart(ax, title, "Size of the effect, without sign" if wording.unsigned else signed)
    return panels
