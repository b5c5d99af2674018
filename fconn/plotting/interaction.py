"""An interaction: each person's line, and over them the means of each series."""

import numpy as np
from matplotlib.axes import Axes

from fconn.inference.question import Question
from fconn.plotting import style
from fconn.plotting.legends import add_legend_above
from fconn.plotting.scans import dot_table, draw_dots, mean_and_margin

SPREAD = 0.36  # of the distance between two steps: the room in which the series stand side by side


def draw_interaction(ax: Axes, values: np.ndarray, question: Question) -> None:
    """A value per scan along the question's axis, in a colour per series.

    Thick lines join the model's means, with a 95% interval from the scatter of the people in each
    cell. Along a quantity, they are each series' own least-squares line.
    """
    codes = 0 if question.series_codes is None else question.series_codes
    scans = dot_table(values, question.positions, codes, question)
    names = question.series or ("all",)
    places = np.array(question.places or range(len(question.ticks)), dtype=float)
    step = np.ptp(places) / max(scans["x"].nunique() - 1, 1) if len(places) else 0
    shifts = step * SPREAD * ((np.arange(len(names)) + 0.5) / len(names) - 0.5)
    draw_dots(ax, scans.assign(x=scans["x"] + shifts[scans["series"]]), 0.035 * step, style.COLOURS)
    lines = []
    for code, name in enumerate(style.cut_names(names, 22)):
        own = scans[scans["series"] == code]
        if own.empty:
            continue
        if len(places):
            cells = [mean_and_margin(own[own["x"] == place], question) for place in places]
            along, (heights, margins) = places + shifts[code], np.transpose(cells)
            if question.cell_weights is not None:
                heights = values @ question.cell_weights[:, code]
            if not question.places:  # The ends of a trend are no cells.
                ax.vlines(along, heights - margins, heights + margins, style.INK, lw=0.9, zorder=4)
        else:
            along = np.array([own["x"].min(), own["x"].max()])
            heights = np.polyval(np.polyfit(own["x"], own["value"], int(np.ptp(along) > 0)), along)
        lines += ax.plot(
            along,
            heights,
            color=style.line_colour(code),
            linewidth=2,
            marker=style.line_marker(code) if len(places) else "",
            markersize=4.5,
            markeredgecolor=style.INK,
            markeredgewidth=0.6,
            label=name,
            zorder=5,
        )
    if len(places):
        ticks = style.cut_names(question.ticks, max(5, 30 // len(places)))
        ax.set_xticks(places, list(map(style.literal, ticks)))
        ax.set_xlim(places.min() - step / 3, places.max() + step / 3)
    if len(names) > 1:
        add_legend_above(ax, lines)
