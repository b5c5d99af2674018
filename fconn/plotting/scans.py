"""A dot for each scan, by level or along a score, and the intervals that go with the dots."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy import stats

from fconn.inference.question import Question
from fconn.plotting import style

MAX_DOTTED, MAX_JOINED = 1000, 300  # people
BESIDE = 0.25  # how far to the right of a level its summary stands


def dot_table(
    values: np.ndarray, x: np.ndarray | None, series: np.ndarray | int, question: Question
) -> pd.DataFrame:
    """Without the scans whose series is -1: they are on neither side of a planned contrast."""
    people = np.arange(len(values)) if question.people is None else question.people
    scans = pd.DataFrame({"value": values, "x": x, "series": series, "person": people})
    return scans[scans["series"] >= 0]


def draw_dots(ax: Axes, scans: pd.DataFrame, jitter: float, colours: Sequence[str]) -> None:
    """In their series' colour. A line joins a person's scans, if they stand at different places."""
    random = np.random.default_rng(0)
    people = random.permutation(scans["person"].unique())[:MAX_DOTTED]
    shifts = pd.Series(random.uniform(-jitter, jitter, len(people)), people)
    scans = scans.assign(x=scans["x"] + scans["person"].map(shifts)).dropna().sort_values("x")
    palette = np.take(colours, scans["series"], mode="wrap")
    size = np.clip(700 / len(scans), 2, 9)
    ax.scatter(scans["x"], scans["value"], size, palette, alpha=0.55, linewidths=0)

    places = scans.groupby("person")["x"].nunique()[people]
    joined = scans[scans["person"].isin(places.index[places > 1][:MAX_JOINED])]
    paths, inks = [], []
    for _, own in joined.groupby("person"):
        paths.append(own[["x", "value"]].to_numpy())
        first, *others = own["series"].unique()
        inks.append("0.6" if others else colours[first % len(colours)])
    alpha = np.clip(2.2 / np.sqrt(max(len(paths), 1)), 0.12, 0.5)
    ax.add_collection(LineCollection(paths, colors=inks, linewidths=0.5, alpha=alpha, zorder=0))


def draw_by_level(
    ax: Axes, values: np.ndarray, levels: np.ndarray, question: Question, names: Sequence[str]
) -> list[pd.DataFrame]:
    """Returns each level's scans, for a summary to go `BESIDE` them."""
    names = question.ticks or question.level_names or names
    scans = dot_table(values, levels - 0.1, levels, question)
    draw_dots(ax, scans, 0.2, style.COLOURS)
    style.name_levels(ax, names)
    return [scans[scans["series"] == level] for level in range(len(names))]


def draw_along_score(
    ax: Axes, y: np.ndarray, x: np.ndarray, question: Question, colour: str, band: bool
) -> None:
    """With the least-squares line, whose 95% `band` needs scans that are independent."""
    draw_dots(ax, dot_table(y, x, 0, question), 0, [style.FAINT])
    slope, intercept = np.polyfit(x, y, 1)
    along, freedom = np.linspace(x.min(), x.max(), 40), len(x) - 2
    line = intercept + slope * along
    ax.plot(along, line, color=colour, linewidth=1.3)
    if band and question.people is None and not question.n_families:
        variance = np.sum(np.square(y - intercept - slope * x)) / freedom
        leverage = (1 + np.square(along - x.mean()) / x.var()) / len(x)
        margin = stats.t.isf(0.025, freedom) * np.sqrt(variance * leverage)
        ax.fill_between(along, line - margin, line + margin, color=colour, alpha=0.22, linewidth=0)


def mean_and_margin(scans: pd.DataFrame, question: Question) -> tuple[float, float]:
    """Over people, for 95%. Relatives narrow the scatter, so with families the margin is NaN."""
    own = scans.groupby("person")["value"].mean()
    margin = np.nan if question.n_families else stats.t.isf(0.025, len(own) - 1) * own.sem()
    return own.mean(), margin


def axis_label(name: str, question: Question, n_scans: int) -> str:
    """It says if some people got no dot."""
    count = n_scans if question.people is None else len(np.unique(question.people))
    if count <= MAX_DOTTED:
        return name
    return f"{name} ({MAX_DOTTED:,} of {count:,} subjects drawn)".strip()
