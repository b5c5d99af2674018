"""Each subject's value for one edge, by group or against a score."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fconn.atlas import find_name
from fconn.errors import InputError
from fconn.inference import phrases, significance
from fconn.inference.findings import CouplingComparison
from fconn.inference.question import SCORE
from fconn.plotting import scans, style
from fconn.plotting.edges import looks_key
from fconn.plotting.interaction import draw_interaction


def plot_values(
    test: CouplingComparison,
    j: int | str,
    k: int | str,
    ax: Axes | None = None,
    *,
    score: str = SCORE,
) -> Axes:
    """Draw each subject's value for one edge, of that edge's kind, by group or against the score.

    The dots, and the means or line with their 95% intervals, are not adjusted for covariates. The
    estimate in the title is. Intervals count each person once, and are left out where that would
    not be enough: among relatives, and around a line through repeated scans. Of more than 1,000
    subjects a random 1,000 get a dot, and the intervals still come from all.

    Parameters
    ----------
    test : CouplingComparison
        Give its ``by_module`` to draw a pair of modules.
    j, k : int or str
        The two regions, by position or name.
    ax : matplotlib.axes.Axes, optional
    score : str
        What to call a continuous score.

    Returns
    -------
    matplotlib.axes.Axes
    """
    test, j, k = tested_edge(test, j, k, score)
    ax, asked, measure = style.axes(ax, 2.4), test.asked, test.measure_of(j, k)
    values = test.subject_values(j, k).to_numpy(float)
    if asked.drawing == "interaction":
        draw_interaction(ax, values, asked)
    elif asked.drawing == "score":
        scores = test.subject_levels if asked.positions is None else asked.positions
        look = looks_key(test)[significance.looks(test, np.array([[j, k]]))[0]]
        scans.draw_along_score(ax, values, scores, asked, look.colour, band=True)
    else:
        cells = scans.draw_by_level(ax, values, test.subject_levels, asked, test.levels)
        for level, cell in enumerate(cells):
            middle, *ends = _mean_interval(cell, test, j, k)
            ax.plot([level + scans.BESIDE] * 2, ends, color=style.INK, linewidth=1.2)
            ax.plot(level + scans.BESIDE, middle, "o", color=style.INK, markersize=3)
    if values.min() < 0 < values.max():
        style.add_zero(ax)
    y = measure.axis or phrases.capital(measure.label)
    y = phrases.about_edge(y, test, j, k, style.region_names(test.regions, 16)[j])
    if asked.drawing == "alone" and measure.view == "time":
        y += " − average"
    return label_edge(ax, test, j, k, scans.axis_label(asked.axis, asked, len(values)), y)


def tested_edge(test: Any, j: int | str, k: int | str, score: str) -> tuple[Any, int, int]:
    """The test with its score named, and the positions of the two regions."""
    if not len(test.kept()):
        raise InputError(
            "Only coupling tests keep curves and each subject's values: use estimator='coupling'."
        )
    j, k = (find_name("region", test.regions, end) for end in (j, k))
    return test.naming(score), j, k


def label_edge(ax: Axes, test: CouplingComparison, j: int, k: int, x: str, y: str) -> Axes:
    """Title a chart with its edge and estimate, small enough for a third of a page's width."""
    names = style.region_names(test.regions, 22)
    size = phrases.estimate_text(test, j, k) + (" per SD" if test.asked.per else "")
    if len(test.measures) > 1:
        measure = test.measure_of(j, k)
        lagged = measure.qualifier if measure.view == "lag" else ""
        size = f"{phrases.capital(lagged or measure.name)}: {size}"
    title = f"Within {names[j]}\n{size}" if j == k else f"{names[j]} – {names[k]}\n{size}"
    return style.chart(ax, title, x, y, style.SMALL)


def _mean_interval(cell: pd.DataFrame, test: CouplingComparison, j: int, k: int) -> np.ndarray:
    """A level's mean, and the ends of its interval. One group alone has the test's own."""
    if test.asked.drawing == "alone":
        return np.array([matrix[j, k] for matrix in (test.estimates, *test.bounds)])
    if bounded := test.measure_of(j, k).bounded:
        cell = cell.assign(value=np.arctanh(cell["value"] * (1 - 1e-9)))
    mean, margin = scans.mean_and_margin(cell, test.asked)
    interval = np.array([mean, mean - margin, mean + margin])
    return np.tanh(interval) if bounded else interval
