"""Groups' lines and bands, and the events that go under a time axis."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from fconn.errors import InputError, listing
from fconn.plotting import style
from fconn.plotting.legends import add_legend_above

MAX_EVENT_ROWS = 8
_ROW = 6.5  # points


def add_line(ax: Axes, x: np.ndarray, y: np.ndarray, label: str, with_zero: bool = True) -> Axes:
    """In the next group's colour and dashes."""
    earlier = [line for line in ax.lines if line.get_gid() == "group"]
    if not earlier:
        zero = Line2D([0, 1], [0, 0], color="0.7", lw=0.6, transform=ax.get_yaxis_transform())
        (ax.add_line if with_zero else ax.add_artist)(zero)
    colour, dashes = style.line_colour(len(earlier)), ("-", "--", ":")[len(earlier) % 3]
    drawn = earlier + ax.plot(x, y, dashes, color=colour, linewidth=1.1, gid="group")
    drawn[-1].set_label(label)
    ax.margins(x=0)
    add_legend_above(ax, [line for line in drawn if line.get_label()])
    return ax


def add_bands(ax: Axes, table: pd.DataFrame, x: str, names: Sequence[str]) -> None:
    """From a test's table of level, `x`, correlation, ci_low and ci_high."""
    short = style.cut_names(names, 13)
    for code, (_, rows) in enumerate(table.groupby("level", observed=True)):
        colour = style.line_colour(code)
        ax.fill_between(rows[x], rows["ci_low"], rows["ci_high"], color=colour, alpha=0.22, lw=0)
        label = short[code] if len(names) > 1 else ""
        add_line(ax, rows[x].to_numpy(), rows["correlation"].to_numpy(), label, with_zero=False)


def add_events(ax: Axes, events: pd.DataFrame | None) -> None:
    """One named row per condition, between the plot and its time axis."""
    drawn = any(bars.get_gid() == "events" for bars in ax.collections)
    if events is None or not len(events) or drawn:
        return
    if lacking := [name for name in ("onset", "duration", "trial_type") if name not in events]:
        raise InputError(f"The events lack the columns {listing(lacking)}.")
    types = events["trial_type"].astype(str)
    names = sorted(set(types))
    if len(names) > MAX_EVENT_ROWS:
        names, types = ["events"], pd.Series("events", types.index)
    figure, (first, last) = ax.get_figure(root=True), ax.get_xlim()
    for row, (name, short) in enumerate(zip(names, style.cut_names(names, 10), strict=True)):
        onsets, durations = events.loc[types == name, ["onset", "duration"]].to_numpy(float).T
        ends = onsets + np.maximum(np.nan_to_num(durations), (last - first) / 250)
        spans = np.clip(np.column_stack([onsets, ends]), first, last)
        time, frame = (
            offset_copy(transform, figure, y=-_ROW * (row + 0.7), units="points")
            for transform in (ax.get_xaxis_transform(), ax.transAxes)
        )
        bars = LineCollection(
            list(np.dstack([spans, 0 * spans])),
            transform=time,
            colors="#56616C",
            linewidths=0.65 * _ROW,
            capstyle="butt",
            clip_on=False,
            in_layout=False,
            gid="events",
        )
        ax.add_collection(bars, autolim=False)
        ax.text(-0.015, 0, style.literal(short), transform=frame, ha="right", va="center", size=6)
    ax.spines["bottom"].set_position(("outward", _ROW * (len(names) + 0.5)))
