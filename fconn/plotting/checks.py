"""A figure for each check of a finding."""

import numpy as np
from matplotlib.axes import Axes

from fconn.inference import phrases
from fconn.inference.checks.result import Check
from fconn.inference.sentences import signed
from fconn.plotting import style
from fconn.plotting.intervals import draw_intervals

AXES = {"displacement": "Displacement", "censoring": "Share censored"}
ENDS = ["estimate", "ci_low", "ci_high"]


def plot_check(check: Check) -> np.ndarray:
    """The axes of a new figure, for a check that was made."""
    return {"motion": _motion, "sites": _sites, "size": _size}[check.name](check)


def _effect(check: Check) -> str:
    return f"Effect in held-out subjects ({check.facts['unit']})"


def _motion(check: Check) -> np.ndarray:
    drawers = {"amount": _amount, "course": _course, "edges": _edges, "analysis": _finding}
    panels = [draw for key, draw in drawers.items() if key in check.drawn | check.columns]
    across = 3 if len(panels) == 3 else 2
    axes = style.panel_rows(len(panels), across, 2 * style.COLUMN / across, 2.2)
    for draw, ax in zip(panels, axes, strict=True):
        draw(check, ax)
    return axes


def _finding(check: Check, ax: Axes) -> None:
    names = [style.fitted(name.capitalize(), 70, style.SMALL) for name in check.columns["analysis"]]
    draw_intervals(ax, names, check.table()[ENDS].to_numpy(), style.INK)
    r = check.facts.get("resemblance")
    likeness = "" if r is None else f"; its likeness to motion's pattern is r = {signed(r, '.2f')}"
    style.chart(ax, f"The finding{likeness}", _effect(check))


def _amount(check: Check, ax: Axes) -> None:
    name, sides, quantiles = check.drawn["amount"]
    for side, (least, low, middle, high, most) in enumerate(quantiles):
        ax.vlines([side] * 2, [least, low], [most, high], style.line_colour(side), lw=[1, 7])
        ax.plot(side, middle, "_", color="white", ms=7)
    style.name_levels(ax, sides)
    style.chart(ax, _title("How much", check, name), y=f"{AXES[name]}, per scan")


def _course(check: Check, ax: Axes) -> None:
    name, times, means = check.drawn["course"]
    for side, mean in enumerate(means):
        ax.plot(times, mean, color=style.line_colour(side), lw=0.8)
    style.chart(ax, _title("When", check, f"{name}_timing"), "Time", f"{AXES[name]}, mean")


def _title(text: str, check: Check, fact: str) -> str:
    p = check.facts.get(f"p_{fact}")
    return f"{text} the subjects moved" + ("" if p is None else f" ({phrases.p_text(p)})")


def _edges(check: Check, ax: Axes) -> None:
    title = f"{check.facts['edges_following_motion']:.0%} of edges follow motion"
    bands, label = check.drawn["edges"], "Correlation with motion"
    if "r_with_distance" not in check.facts:
        ax.hist(bands, 30, color=style.FAINT, density=True)
        ax.axvline(0, color=style.INK, lw=0.6)
        style.chart(ax, title, label, "Density")
        return
    distance, low, middle, high = bands.T
    style.add_zero(ax)
    ax.fill_between(distance, low, high, color=style.INK, alpha=0.15, lw=0)
    ax.plot(distance, middle, color=style.INK, lw=1.2)
    title += f"; their trend with length is r = {signed(check.facts['r_with_distance'], '.2f')}"
    style.chart(ax, title, "Length of the edge (mm)", label)


def _sites(check: Check) -> np.ndarray:
    table, facts = check.table(), check.facts
    axes = style.axes_grid(1, 2, style.COLUMN, 1.1 + 0.15 * len(table))[0]
    names = style.cut_names(check.columns["site"], 20)
    names = [f"{name} (n = {n:,})" for name, n in zip(names, table["scans"], strict=True)]
    axes[1].sharex(axes[0])
    titles = f"In each site (disagreement: {phrases.p_text(facts['p_disagreement'])})", "Without it"
    for ax, title, suffix in zip(axes, titles, ("", "_without"), strict=True):
        ax.axvspan(facts["ci_low"], facts["ci_high"], color=style.BLUE, alpha=0.12, lw=0)
        ax.axvline(facts["estimate"], color=style.BLUE, lw=0.6)
        cells = table[[end + suffix for end in ENDS]].to_numpy()
        draw_intervals(ax, [""] * len(names) if suffix else names, cells, style.INK)
        style.chart(ax, title, _effect(check))
    return axes


def _size(check: Check) -> np.ndarray:
    table, ax = check.table(), style.axes(None, 2.4)
    rank, (middle, low, high) = table["rank"], table[ENDS].to_numpy().T
    style.add_zero(ax)
    ax.plot(rank, table["found"], "o", mfc="white", color=style.FAINT, ms=4, label="Where found")
    margins = np.array([middle - low, high - middle])
    ax.errorbar(rank, middle, margins, fmt="o", color=style.BLUE, ms=4, lw=1, label="Other half")
    ax.set_xticks(rank)
    ax.figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=style.SMALL)
    x = f"Rank of the {check.drawn['noun']} in the half that chose it"
    return np.array([style.chart(ax, x=x, y=f"Effect ({check.facts['unit']})")])
