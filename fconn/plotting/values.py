"""Each subject's value for one edge, by group or against a score."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from fconn.atlas import find_name
from fconn.coupling.kinds import CHANGING, DELAYED, STEADY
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
    if not isinstance(test, CouplingComparison):
        raise InputError(
            "Only coupling tests keep each subject's values: use estimator='coupling'."
        )
    j, k = (find_name("region", test.regions, end) for end in (j, k))
    series = test.subject_values(j, k)
    values, kind, levels = series.to_numpy(float), str(series.name), test.subject_levels
    ax = style.axes(ax, 2.4)
    random = np.random.default_rng(0)
    drawn = random.permutation(len(values))[:MAX_DOTS]
    dots: dict[str, Any] = {"s": np.clip(700 / len(drawn), 2, 9), "alpha": 0.55, "linewidths": 0}
    if test.continuous:
        look = significance.looks(test, np.array([[j, k]]))[0]
        ax.scatter(levels[drawn], values[drawn], color=style.FAINT, **dots)
        _draw_trend(ax, levels, values, style.LOOK_COLOURS[look])
    else:
        alone = significance.within_subjects(test)
        names = (
            [significance.contrast(test)]
            if alone
            else style.cut_names(test.levels, max(5, 30 // len(test.levels)))
        )
        spread = levels[drawn] + random.uniform(-0.28, 0.12, len(drawn))
        ax.scatter(spread, values[drawn], color=list(map(style.line_colour, levels[drawn])), **dots)
        for level in range(len(names)):
            middle, *ends = (
                (test.estimate[j, k], test.ci_low[j, k], test.ci_high[j, k])
                if alone
                else _mean_interval(values[levels == level], fisher=kind == STEADY)
            )
            ax.plot([level + 0.25] * 2, ends, color=style.INK, linewidth=1.2)
            ax.plot(level + 0.25, middle, "o", color=style.INK, markersize=3)
        ax.set_xticks(range(len(names)), list(map(style.literal, names)))
        ax.set_xlim(-0.6, len(names) - 0.4)
    if values.min() < 0 < values.max():
        ax.axhline(0, color="0.75", linewidth=0.6, zorder=0)
    x = [score.removeprefix("the ")] * test.continuous
    x += [f"({MAX_DOTS:,} of {len(values):,} subjects drawn)"] * (len(values) > MAX_DOTS)
    return label_edge(ax, test, j, k, " ".join(x), _value_name(test, j, k, kind))


def label_edge(ax: Axes, test: CouplingComparison, j: int, k: int, x: str, y: str) -> Axes:
    """Title a chart with its edge and estimate, small enough for a third of a page's width."""
    names = style.short_names(test.regions, 22)
    joint = " – " if len(names[j] + names[k]) <= 38 else " –\n"
    kind = test.kinds[test.kind_codes[j, k]]
    title = (
        (f"Within {names[j]}" if j == k else f"{names[j]}{joint}{names[k]}")
        + "\n"
        + f"{kind.capitalize()}: " * (len(test.kinds) > 1)
        + significance.estimate_text(test, j, k)
        + " per SD" * test.continuous
    )
    style.chart(ax, title, x, y).title.set(fontsize=style.SMALL, x=0.46)
    return ax


def _value_name(test: CouplingComparison, j: int, k: int, kind: str) -> str:
    if kind == CHANGING:
        relative = " − average" * significance.within_subjects(test)
        return f"r at {test.peak_time[j, k]:.0f} {test.time_unit}{relative}"
    if kind == DELAYED:
        return f"Lead of {style.short_names(test.regions, 16)[j]}"
    if kind == STEADY:
        return "Correlation (r)"
    return (
        "Difference in r"
        if significance.within_subjects(test)
        else f"r, {significance.contrast(test)}"
    )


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
