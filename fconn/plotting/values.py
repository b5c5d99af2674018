"""Each subject's value for one edge, by group or against a score."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy import stats

from fconn.atlas import find_name
from fconn.errors import InputError
from fconn.inference import phrases, significance
from fconn.inference.findings import CouplingComparison
from fconn.inference.question import SCORE
from fconn.plotting import style
from fconn.plotting.edges import looks_key
from fconn.plotting.interaction import plot_interaction

MAX_DOTS = 1000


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
    estimate in the title is. Of more than 1,000 subjects a random 1,000 get a dot, and the
    intervals still come from all.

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
    if not len(test.kept()):
        raise InputError(
            "Only coupling tests keep each subject's values: use estimator='coupling'."
        )
    j, k = (find_name("region", test.regions, end) for end in (j, k))
    test = test.naming(score)
    asked, measure = test.asked, test.measure_of(j, k)
    values = test.subject_values(j, k).to_numpy(float)
    ax, x = style.axes(ax, 2.4), asked.axis
    if asked.drawing == "interaction":
        plot_interaction(values, asked, ax)
    else:
        drawn = np.random.default_rng(0).permutation(len(values))[:MAX_DOTS]
        draw = _draw_along_score if asked.drawing == "score" else _draw_by_level
        draw(ax, test, j, k, values, drawn)
        if len(values) > MAX_DOTS:
            x = f"{x} ({MAX_DOTS:,} of {len(values):,} subjects drawn)".strip()
    if values.min() < 0 < values.max():
        ax.axhline(0, color="0.75", linewidth=0.6, zorder=0)
    y = measure.axis or phrases.capital(measure.label)
    y = phrases.about_edge(y, test, j, k, style.region_names(test.regions, 16)[j])
    if asked.drawing == "alone" and measure.view == "time":
        y += " − average"
    return label_edge(ax, test, j, k, x, y)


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


def _dots(count: int) -> dict[str, Any]:
    return {"s": np.clip(700 / count, 2, 9), "alpha": 0.55, "linewidths": 0}


def _draw_by_level(
    ax: Axes, test: CouplingComparison, j: int, k: int, values: np.ndarray, drawn: np.ndarray
) -> None:
    """A line joins each person's scans, where they lie in several levels."""
    asked, levels = test.asked, test.subject_levels
    names = asked.ticks or phrases.level_names(test)
    drawn = drawn[levels[drawn] >= 0]
    people = np.arange(len(values)) if asked.people is None else asked.people
    spread = levels + np.random.default_rng(0).uniform(-0.28, 0.12, people.max() + 1)[people]
    colours = list(map(style.line_colour, levels[drawn]))
    ax.scatter(spread[drawn], values[drawn], color=colours, **_dots(len(drawn)))
    if test.paired:
        order = np.lexsort((levels, people))
        points = np.column_stack([spread, values])[order]
        lines = np.split(points, np.flatnonzero(np.diff(people[order])) + 1)[: MAX_DOTS // 4]
        ax.add_collection(LineCollection(lines, colors="0.8", linewidths=0.3, zorder=0))
    for level in range(len(names)):
        if asked.drawing == "alone":
            middle, *ends = (matrix[j, k] for matrix in (test.estimates, *test.bounds))
        else:
            middle, *ends = _mean_interval(values[levels == level], test.measure_of(j, k).bounded)
        ax.plot([level + 0.25] * 2, ends, color=style.INK, linewidth=1.2)
        ax.plot(level + 0.25, middle, "o", color=style.INK, markersize=3)
    style.name_levels(ax, names)
    ax.set_xlim(-0.6, len(names) - 0.4)


def _draw_along_score(
    ax: Axes, test: CouplingComparison, j: int, k: int, values: np.ndarray, drawn: np.ndarray
) -> None:
    scores = test.subject_levels if test.asked.positions is None else test.asked.positions
    ax.scatter(scores[drawn], values[drawn], color=style.FAINT, **_dots(len(drawn)))
    look = looks_key(test)[significance.looks(test, np.array([[j, k]]))[0]]
    _draw_trend(ax, scores, values, look.colour)


def _mean_interval(values: np.ndarray, fisher: bool) -> np.ndarray:
    if fisher:
        return np.tanh(_mean_interval(np.arctanh(values * (1 - 1e-9)), False))
    margin = stats.t.isf(0.025, len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values))
    return values.mean() + margin * np.array([0, -1, 1])


def _draw_trend(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    """The least-squares line, with a 95% band for its height."""
    centred, along = x - x.mean(), np.linspace(x.min(), x.max(), 40)
    slope = centred @ y / (centred @ centred)
    variance = np.sum(np.square(y - y.mean() - slope * centred)) / (len(x) - 2)
    leverage = 1 / len(x) + np.square(along - x.mean()) / (centred @ centred)
    line = y.mean() + slope * (along - x.mean())
    margin = stats.t.isf(0.025, len(x) - 2) * np.sqrt(variance * leverage)
    ax.fill_between(along, line - margin, line + margin, color=colour, alpha=0.22, linewidth=0)
    ax.plot(along, line, color=colour, linewidth=1.3)
