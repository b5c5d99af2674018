"""Regions around a ring, with room made for the names that matter."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.text import Text

from fconn.plotting import style
from fconn.plotting.edges import Edges, draw_edges

NAMED_SLOT = 1 / 76  # of the ring: what a name needs at the smallest size that is drawn
NAME_SIZES = (5, 6.5)  # points
_LETTER = 0.55  # a letter's usual width, as a share of its size
_RING, _NAMES = (1.02, 1.075), 1.11  # radii


def draw_circle(ax: Axes, edges: Edges, named: np.ndarray, numbers: bool = False) -> None:
    """Each hemisphere takes its own side. The regions `named` get their names, or `numbers`."""
    p = len(edges.regions)
    left = np.zeros(p, bool) if edges.coords is None else edges.coords[:, 0] < 0
    sided = 0.2 < left.mean() < 0.8
    left &= sided
    rank = np.argsort(np.argsort(edges.codes, kind="stable"))
    order = np.lexsort((np.where(left, -rank, rank), left))
    arcs = np.cumsum(np.r_[0, np.diff((2 * edges.codes + left)[order]) != 0])
    starts, ends = _slots(np.isin(order, named), arcs, 1 / 60 if numbers else NAMED_SLOT)
    angles = np.empty(p)
    angles[order] = (starts + ends) / 2
    positions = _polar(angles, 1)
    draw_edges(ax, edges, positions, bend=0.75)

    bands, colours = [], []
    for arc in range(arcs[-1] + 1):
        span = np.linspace(starts[arcs == arc][0], ends[arcs == arc][-1], 180)
        bands.append(np.r_[_polar(span, _RING[0]), _polar(span[::-1], _RING[1])])
        colours.append(style.module_style(edges.codes[order][arcs == arc][0])[0])
    ax.add_collection(PolyCollection(bands, facecolors=colours, linewidths=0))
    x, y = _polar(angles[named], np.mean(_RING)).T
    ax.scatter(x, y, 3, style.INK, linewidths=0)

    texts = []
    for number, region in enumerate(named, 1):
        if numbers:
            style.add_number(ax, _polar(angles[region], 1.14), number)
        else:
            texts.append(_add_name(ax, angles[region], edges.names[region]))
    if sided:
        for x, side in ((0.07, "L"), (0.91, "R")):
            ax.text(
                x, 0.97, side, transform=ax.transAxes, size=style.SMALL, color=style.FAINT, va="top"
            )
    names = [] if numbers else [edges.names[region] for region in named]
    ax.add_artist(_RoomForNames(texts, names, np.abs(_polar(angles[named], 1))))


def _add_name(ax: Axes, turns: float, name: str) -> Text:
    """Pointing outwards, and never upside down."""
    x, y = _polar(turns, _NAMES)
    text = ax.text(x, y, style.literal(name), ha="right" if x < 0 else "left", va="center")
    rotation = np.degrees(np.arctan2(y, x)) + 180 * (x < 0)
    text.set(rotation=rotation, rotation_mode="anchor", in_layout=False)
    return text


def _slots(named: np.ndarray, arcs: np.ndarray, slot: float) -> tuple[np.ndarray, np.ndarray]:
    """Where each region's stretch of the ring starts and ends, in turns."""
    gap = min(0.008, 0.12 / (arcs[-1] + 1)) * (arcs[-1] > 0)
    room = 1 - gap * (arcs[-1] + 1)
    wide = max(room / len(named), min(slot, 0.9 * room / max(named.sum(), 1)))
    widths = np.where(named, wide, (room - wide * named.sum()) / max((~named).sum(), 1))
    ends = np.cumsum(widths) + gap * (arcs + 0.5)
    return ends - widths, ends


def _polar(turns: Any, radius: Any) -> np.ndarray:
    """Clockwise from the top."""
    return radius * np.stack([np.sin(2 * np.pi * turns), np.cos(2 * np.pi * turns)], axis=-1)


class _RoomForNames(Artist):
    """Keeps the ring round, and as large as the names allow, once the axes have their size."""

    zorder = -1

    def __init__(self, texts: list[Text], names: list[str], directions: np.ndarray) -> None:
        super().__init__()
        self.set_in_layout(False)
        self._texts, self._names, self._directions = texts, names, directions
        self._fitted: tuple[float, ...] = ()

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        if tuple(ax.bbox.size) == self._fitted:
            return
        self._fitted = tuple(ax.bbox.size)
        point = ax.figure.dpi / 72
        half = np.maximum(ax.bbox.size / point / 2, 12)  # across and up
        longest = max(map(len, self._names), default=1)
        size = np.clip(0.5 * half.min() / (_LETTER * longest), *NAME_SIZES)
        names = style.cut_names(self._names, max(7, int(0.55 * half.min() / (_LETTER * size))))
        lengths = np.full(len(self._directions), 10.0)  # A number's disc needs this much.
        for row, (text, name) in enumerate(zip(self._texts, names, strict=True)):
            text.set(text=style.literal(name), fontsize=size)
            font = text.get_fontproperties()
            lengths[row] = renderer.get_text_width_height_descent(name, font, False)[0]
            lengths[row] /= renderer.points_to_pixels(1)
        room = (half - size / 2) / np.maximum(self._directions, 1e-9) - lengths[:, None]
        radius = max(room.min(initial=half.min()) / _NAMES, 0.25 * half.min())
        x, y = half / radius
        ax.set(xlim=(-x, x), ylim=(-y, y))
        spacing = 2 * np.pi * radius * _NAMES * max(NAMED_SLOT, 0.8 / (len(names) + 9))
        for text in self._texts:
            text.set_fontsize(min(size, spacing))
