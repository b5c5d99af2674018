"""Each subject's held-out score, by group or against what was tested."""

import numpy as np
from matplotlib.axes import Axes

from fconn.inference.pattern.result import PatternComparison
from fconn.inference.phrases import capital
from fconn.inference.sentences import signed
from fconn.plotting import scans, style
from fconn.plotting.interaction import draw_interaction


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
    x = question.axis
    if question.drawing == "interaction":
        draw_interaction(ax, scores, question)
    elif question.drawing == "score":
        # Scores of different folds depend on one another, so a band would be too narrow.
        scans.draw_along_score(ax, scores, result.observed, question, style.INK, band=False)
        x += ", adjusted" if result.adjusted else ""
    else:
        cells = scans.draw_by_level(ax, scores, result.observed, question, result.levels)
        line = {"color": style.INK, "linewidth": 0.8}
        ax.boxplot(
            [cell["value"] for cell in cells],
            positions=np.arange(len(cells)) + scans.BESIDE,
            widths=0.14,
            whis=0,
            showcaps=False,
            showfliers=False,
            manage_ticks=False,
            boxprops=line,
            medianprops=line | {"linewidth": 1.5},
        )
    style.add_zero(ax)
    size, low, high = (signed(v, ".2f") for v in (result.accuracy, *result.accuracy_interval))
    title = f"{capital(result.accuracy_name)} {size}\n(95% CI {low} to {high})"
    x = scans.axis_label(x, question, len(scores))
    return style.chart(ax, title, x, "Held-out score", style.SMALL)
