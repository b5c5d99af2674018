"""An interaction: each person's line, and over them the means of each series."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy import stats

from fconn.inference.question import Question
from fconn.plotting import style

MAX_PEOPLE = 300
MEANS_LAYER = 5
SHORT_NAME = 42  # points: two such names fit side by side in the narrowest panel
SPREAD = 0.36  # of the distance between two steps: the room in which the series stand side by side


def plot_interaction(values: np.ndarray, question: Question, ax: Axes | None = None) -> Axes:
    """Draw a value per scan along the question's axis, in a colour per series.

    Thin lines join a person's scans; of more than 300 people, a random 300 are drawn. Thick lines
    join the model's means, with a 95% interval from the scatter of the people in each cell. Along a
    quantity, they are each series' own least-squares line. The caller labels the y axis.
    """
    ax = style.axes(ax, 2.4)
    everyone = np.arange(len(values))
    scans = pd.DataFrame(
        {
            "value": values,
            "x": everyone if question.positions is None else question.positions,
            "series": 0 if question.series_codes is None else question.series_codes,
            "person": everyone if question.people is None else question.people,
        }
    )
    names = question.series or ("all",)
    places = np.array(question.places or range(len(question.ticks)), dtype=float)
    scans = scans[scans["series"] >= 0]
    step = np.ptp(places) / max(scans["x"].nunique() - 1, 1) if len(places) else 0
    shifts = step * SPREAD * ((np.arange(len(names)) + 0.5) / len(names) - 0.5)
    means = (
        None if question.cell_weights is None else np.tensordot(values, question.cell_weights, 1)
    )
    _draw_people(ax, scans.assign(x=scans["x"] + shifts[scans["series"]]), step)
    for code, name in enumerate(style.cut_names(names, 22)):
        own = scans[scans["series"] == code]
        if own.empty:
            continue
        if len(places):
            cells = [own[own["x"] == place] for place in places]
            along = places + shifts[code]
            heights = [cell["value"].mean() for cell in cells] if means is None else means[code]
            margins = list(map(_margin, cells))
            # The ends of a trend are no cells, and relatives narrow a cell's scatter.
            if not (question.places or question.n_families):
                ax.errorbar(along, heights, margins, fmt="none", color=style.INK, lw=0.9, zorder=4)
        else:
            along = np.array([own["x"].min(), own["x"].max()])
            heights = np.polyval(np.polyfit(own["x"], own["value"], int(np.ptp(along) > 0)), along)
        ax.plot(
            along,
            heights,
            color=style.line_colour(code),
            linewidth=2,
            marker=style.MARKERS[code % len(style.MARKERS)] if len(places) else "",
            markersize=4.5,
            markeredgecolor=style.INK,
            markeredgewidth=0.6,
            label=style.literal(name),
            zorder=MEANS_LAYER,
        )
    if len(places):
        ticks = style.cut_names(question.ticks, max(5, 30 // len(places)))
        ax.set_xticks(places, list(map(style.literal, ticks)))
        ax.set_xlim(places.min() - step / 3, places.max() + step / 3)
    if len(names) > 1:
        _add_legend(ax)
    return style.chart(ax, x=question.axis)


def _draw_people(ax: Axes, scans: pd.DataFrame, step: float) -> None:
    random = np.random.default_rng(0)
    people = random.permutation(scans["person"].unique())[:MAX_PEOPLE]
    jitter = pd.Series(random.uniform(-0.035, 0.035, len(people)) * step, people)
    scans = scans.assign(x=scans["x"] + scans["person"].map(jitter)).dropna().sort_values("x")
    alpha = float(np.clip(2.2 / np.sqrt(len(people)), 0.12, 0.5))
    repeated = [own for _, own in scans.groupby("person") if len(own) > 1]
    # In a crossover, a person's line runs from one series to another.
    colours = [
        style.line_colour(own["series"].iloc[0]) if own["series"].nunique() == 1 else style.FAINT
        for own in repeated
    ]
    lines = [own[["x", "value"]].to_numpy() for own in repeated]
    ax.add_collection(LineCollection(lines, colors=colours, linewidths=0.5, alpha=alpha))
    colours = list(map(style.line_colour, scans["series"]))
    size = np.clip(600 / len(scans), 2, 8)
    ax.scatter(scans["x"], scans["value"], size, colours, alpha=alpha + 0.25, linewidths=0)


def _margin(cell: pd.DataFrame) -> float:
    own = cell.groupby("person")["value"].mean()
    return float(stats.t.isf(0.025, len(own) - 1) * own.sem()) if len(own) > 1 else 0.0


def _add_legend(ax: Axes) -> None:
    """In room made for it above the values."""
    lines = [line for line in ax.lines if line.get_zorder() == MEANS_LAYER]
    names = [str(line.get_label()) for line in lines]
    columns = 2 if style.text_width(names, style.SMALL) < SHORT_NAME else 1
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + (high - low) * 0.12 * -(-len(lines) // columns))
    ax.legend(
        lines,
        names,
        loc="upper center",
        ncols=columns,
        fontsize=style.SMALL,
        frameon=False,
        borderaxespad=0,
        handlelength=1.4,
        columnspacing=1,
    ).set_in_layout(False)
