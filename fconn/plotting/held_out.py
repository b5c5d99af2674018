"""Each subject's held-out score, by group or against what was tested."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fconn.inference.pattern.result import PatternComparison
from fconn.plotting import style
from fconn.plotting.interaction import plot_interaction

MAX_DOTS, MAX_LINES = 1000, 250


def plot_held_out(result: PatternComparison, ax: Axes | None = None) -> Axes:
    """Draw each subject's score from a model that never saw them, by group or against a score.

    Boxes span the middle half of a group, and a line joins a person's scans. Of more than 1,000
    subjects a random 1,000 get a dot. The title gives the accuracy and its 95% interval.

    Parameters
    ----------
    result : PatternComparison
        From ``estimator="pattern"``.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, question, scores = style.axes(ax, 2.6), result.question, result.held_out
    drawn = np.random.default_rng(0).permutation(len(scores))[:MAX_DOTS]
    dots = {"s": np.clip(900 / len(drawn), 2, 10), "alpha": 0.55, "linewidths": 0}
    x = question.axis
    if question.drawing == "interaction":
        plot_interaction(scores, question, ax)
    elif question.drawing == "score":
        ax.scatter(result.observed[drawn], scores[drawn], color=style.line_colour(0), **dots)
        ends = np.array([result.observed.min(), result.observed.max()])
        ax.plot(
            ends, np.polyval(np.polyfit(result.observed, scores, 1), ends), color=style.INK, lw=1
        )
        x += ", adjusted" if result.adjusted else ""
    else:
        _draw_groups(ax, result, drawn[result.observed[drawn] >= 0], dots)
    ax.axhline(0, color="0.75", linewidth=0.6, zorder=0)
    name, (low, high) = result.accuracy_name, result.accuracy_interval
    title = f"{name[0].upper()}{name[1:]} {result.accuracy:.2f}\n(95% CI {low:.2f} to {high:.2f})"
    return style.chart(ax, title.replace("-", "−"), x, "Held-out score", style.SMALL)


def _draw_groups(ax: Axes, result: PatternComparison, drawn: np.ndarray, dots: dict) -> None:
    question, levels, scores = result.question, result.observed, result.held_out
    names = question.ticks or question.level_names or result.levels
    people = np.arange(len(scores)) if question.people is None else question.people
    spread = levels + np.random.default_rng(0).uniform(-0.3, 0.1, people.max() + 1)[people]
    ax.scatter(
        spread[drawn], scores[drawn], color=list(map(style.line_colour, levels[drawn])), **dots
    )
    if question.people is not None:
        own = (np.flatnonzero((people == person) & (levels >= 0)) for person in range(MAX_LINES))
        lines = [np.c_[spread, scores][rows[levels[rows].argsort()]] for rows in own if len(rows)]
        ax.add_collection(LineCollection(lines, colors="0.8", linewidths=0.3, zorder=0))
    line = {"color": style.INK, "linewidth": 0.8}
    ax.boxplot(
        [scores[levels == level] for level in range(len(names))],
        positions=np.arange(len(names)) + 0.26,
        widths=0.14,
        whis=0,
        showcaps=False,
        showfliers=False,
        boxprops=line,
        medianprops=line | {"linewidth": 1.5},
    )
    style.name_levels(ax, names)
    ax.set_xlim(-0.6, len(names) - 0.4)
