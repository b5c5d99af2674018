"""Each subject's value for one edge, by group or against a score."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from fconn.atlas import find_name
from fconn.errors import InputError
from fconn.inference.findings import CouplingComparison
from fconn.plotting import significance, style
from fconn.plotting.significance import SCORE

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
    asked, measure = test.asked, significance.measure_of(test, j, k)
    values = test.subject_values(j, k).to_numpy(float)
    levels = test.subject_levels if asked.positions is None else asked.positions
    ax = style.axes(ax, 2.4)
    random = np.random.default_rng(0)
    drawn = random.permutation(len(values))[:MAX_DOTS]
    dots: dict[str, Any] = {"s": np.clip(700 / len(drawn), 2, 9), "alpha": 0.55, "linewidths": 0}
    if asked.drawing == "score":
        look = significance.looks(test, np.array([[j, k]]))[0]
        ax.scatter(levels[drawn], values[drawn], color=style.FAINT, **dots)
        _draw_trend(ax, levels, values, significance.key(test)[look].colour)
    else:
        alone = asked.drawing == "alone"
        names = asked.ticks or significance.level_names(test)
        names = names if alone else tuple(style.cut_names(names, max(5, 30 // len(names))))
        spread = levels[drawn] + random.uniform(-0.28, 0.12, len(drawn))
        ax.scatter(spread, values[drawn], color=list(map(style.line_colour, levels[drawn])), **dots)
        for level in range(len(names)):
            middle, *ends = (
                (test.estimate[j, k], test.ci_low[j, k], test.ci_high[j, k])
                if alone
                else _mean_interval(values[levels == level], measure.bounded)
            )
            ax.plot([level + 0.25] * 2, ends, color=style.INK, linewidth=1.2)
            ax.plot(level + 0.25, middle, "o", color=style.INK, markersize=3)
        ax.set_xticks(range(len(names)), list(map(style.literal, names)))
        ax.set_xlim(-0.6, len(names) - 0.4)
    if values.min() < 0 < values.max():
        ax.axhline(0, color="0.75", linewidth=0.6, zorder=0)
    x = asked.axis
    if len(values) > MAX_DOTS:
        x = f"{x} ({MAX_DOTS:,} of {len(values):,} subjects drawn)".strip()
    y = measure.axis or significance.capital(measure.label)
    y = significance.about_edge(y, test, j, k, style.short_names(test.regions, 16)[j])
    if asked.drawing == "alone" and measure.view == "time":
        y += " − average"
    return label_edge(ax, test, j, k, x, y)


def label_edge(ax: Axes, test: CouplingComparison, j: int, k: int, x: str, y: str) -> Axes:
    """Title a chart with its edge and estimate, small enough for a third of a page's width."""
    names = style.short_names(test.regions, 22)
    joint = " – " if len(names[j] + names[k]) <= 38 else " –\n"
    size = significance.estimate_text(test, j, k) + (" per SD" if test.asked.per else "")
    if len(test.measures) > 1:
        size = f"{significance.measure_of(test, j, k).name.capitalize()}: {size}"
    title = f"Within {names[j]}\n{size}" if j == k else f"{names[j]}{joint}{names[k]}\n{size}"
    style.chart(ax, title, x, y).title.set(fontsize=style.SMALL, x=0.46)
    return ax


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
