"""Legends that fit the room they have."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from fconn.plotting import style

_STYLE = {
    "fontsize": style.SMALL,
    "title_fontsize": style.SMALL,
    "frameon": False,
    "handlelength": 1.7,
    "handletextpad": 0.3,
    "columnspacing": 1,
    "labelspacing": 0.35,
    "borderaxespad": 0.1,
}
_HANDLE, _ROW = 22, 11  # points: beside an entry's text, and from row to row


def add_legend(
    owner: Any, entries: Sequence[Line2D], points: float, **options: Any
) -> Legend | None:
    """To axes or a figure, in as many columns as fit in a width of `points`."""
    if not entries:
        return None
    texts = _texts(entries, points)
    return owner.legend(entries, texts, ncols=_columns(texts, points), **_STYLE | options)


def add_legend_above(ax: Axes, entries: Sequence[Line2D]) -> None:
    """Inside the axes, whose limits make room for it above the data. May be called again."""
    across, up = style.room(ax) - 50  # for the ticks, labels and title
    height = 0
    if legend := add_legend(ax, entries, across, loc="upper right", borderpad=0.1):
        legend.set_in_layout(False)
        texts = _texts(entries, across)
        lines = len(texts) + sum(text.count("\n") for text in texts)
        height = _ROW * -(-lines // _columns(texts, across))
    low, high = ax.dataLim.intervaly
    span, share = (high - low) or 1, height / max(up - height, 50)
    ax.set_ylim(low - 0.06 * span, high + (0.06 + share) * span, auto=None)


def _texts(entries: Sequence[Line2D], points: float) -> list[str]:
    texts = (str(entry.get_label()) for entry in entries)
    return [style.literal(style.fitted(text, points - _HANDLE, style.SMALL)) for text in texts]


def _columns(texts: list[str], points: float) -> int:
    """The fewest that need no more rows than the most that fit."""
    widths = sorted((style.text_width([t], style.SMALL) + _HANDLE for t in texts), reverse=True)
    most = max(1, int(np.sum(np.cumsum(widths) <= points)))
    rows = -(-len(texts) // most)
    return -(-len(texts) // rows)
