"""Sizes for a journal column, colour-blind-safe colours, and text that is never read as maths."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

from fconn.inference.question import readable

COLUMN = 3.5  # inches
TEXT, SMALL = 8, 7  # points
MAX_NAMED_REGIONS = 36
MAX_NAME = 26  # characters
# Okabe and Ito's palette, for groups.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#666666")
# Paul Tol's muted palette, which keeps clear of the edges' red and blue.
NODE_COLOURS = (
    *("#DDCC77", "#44AA99", "#332288", "#88CCEE", "#999933"),
    *("#AA4499", "#117733", "#CC6677", "#882255", "#BBBBBB"),
)
MARKERS = "osD^vP"
SIGNED_COLOURS = "RdBu_r"
RED, BLUE, INK, FAINT = "#C1272D", "#2166AC", "#222222", "#666666"
# For higher and lower edges of measures that choose no colours.
EDGE_COLOURS = ((RED, BLUE), ("#A6761D", "#17A2B8"), ("#D1499A", "#5B8C00"))


def literal(text: object) -> str:
    return str(text).replace("$", r"\$")


def axes(ax: Axes | None, height: float = COLUMN, square: bool = False) -> Axes:
    return ax if ax is not None else axes_grid(1, 1, COLUMN, height, square)[0, 0]


def axes_grid(
    rows: int, columns: int, width: float, height: float, square: bool = False
) -> np.ndarray:
    """Panels that keep `square` need the slower layout, or their labels are cut off."""
    size, layout = (columns * width, rows * height), "compressed" if square else "constrained"
    return plt.subplots(rows, columns, figsize=size, layout=layout, squeeze=False)[1]


def panel_rows(
    count: int, columns: int, width: float, height: float, square: bool = False
) -> np.ndarray:
    """`count` axes in rows of at most `columns`."""
    panels = axes_grid(-(-count // columns), min(count, columns), width, height, square).ravel()
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def split(figure: Any, widths: Sequence[float] = (1,), heights: Sequence[float] = (1,)) -> Any:
    """Subfigures in these proportions, each with margins of its own. A height of 0 gets none."""
    heights = [height for height in heights if height]
    shape = len(heights), len(widths)
    return figure.subfigures(*shape, False, width_ratios=widths, height_ratios=heights).ravel()


def label(ax: Axes, title: str | None = None, x: str = "", y: str = "", size: float = TEXT) -> Axes:
    """Each text is wrapped to the room that the panel has. `size` is the title's."""
    ax.tick_params(labelsize=SMALL, width=0.6)
    across, up = room(ax)
    if (title or x) and ax.axison:  # Ticks and their label push the panel off its centre.
        ticks = [tick.get_text() for tick in ax.get_yticklabels() if not tick.get_rotation()]
        across -= text_width(ticks, SMALL) + (20 if y else 6)
    if title:
        ax.set_title(literal(fitted(title, across - 8, size)), fontsize=size, pad=4)
    ax.set_xlabel(literal(fitted(x, across - 4)), fontsize=TEXT)
    ax.set_ylabel(literal(fitted(y, 0.75 * up)), fontsize=TEXT)
    for spine in ax.spines.values():
        spine.set_linewidth(0.6)
    ax.yaxis.get_offset_text().set_fontsize(SMALL)
    return ax


def chart(ax: Axes, title: str | None = None, x: str = "", y: str = "", size: float = TEXT) -> Axes:
    """Label axes that hold lines or points, which need no frame above or to the right."""
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(locator := axis.get_major_locator(), MaxNLocator):
            locator.set_params(nbins=5)
    return label(ax, title, x, y, size)


def add_zero(ax: Axes, axis: str = "y") -> None:
    """A faint line where this axis is 0."""
    (ax.axhline if axis == "y" else ax.axvline)(0, color="0.7", linewidth=0.6, zorder=0)


def add_colour_bar(mappable: Any, ax: Any, text: str, extend: str = "neither") -> None:
    """Beside one axes, and as tall whatever its aspect; or shared by an array of them."""
    panels = np.ravel(ax)
    if len(panels) == 1:
        place = {"cax": panels[0].inset_axes((1.03, 0.2, 0.035, 0.6))}
    else:
        place = {"ax": ax, "shrink": 0.5, "aspect": 25, "pad": 0.02}
    ticks = MaxNLocator(4, symmetric=True)
    bar = panels[0].figure.colorbar(mappable, ticks=ticks, extend=extend, **place)
    label(bar.ax).set_ylabel(literal(fitted(text, 0.62 * room(panels[0])[1])), fontsize=TEXT)


def name_levels(ax: Axes, names: Sequence[str]) -> None:
    """Under the places 0, 1, ...: level if they fit side by side, and else slanted."""
    ax.set_xlim(-0.6, len(names) - 0.4)
    each = (room(ax)[0] - 50) / np.ptp(ax.get_xlim()) - 4
    if each >= min(text_width(names, SMALL), 45):
        ax.set_xticks(range(len(names)), [literal(fitted(name, each, SMALL)) for name in names])
    else:
        texts = list(map(literal, cut_names(names, 14)))
        slant: dict[str, Any] = {"rotation": 45 if each > 10 else 90, "ha": "right", "va": "center"}
        ax.set_xticks(range(len(names)), texts, rotation_mode="anchor", **slant)


def add_number(ax: Axes, spot: np.ndarray, number: int) -> None:
    disc = {"boxstyle": "circle,pad=0.15", "fc": "white", "ec": FAINT, "lw": 0.35}
    x, y = spot
    ax.text(
        x, y, str(number), ha="center", va="center_baseline", size=6, bbox=disc, in_layout=False
    )


def module_order(modules: Sequence[str] | None, p: int) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Regions grouped by module; the modules' names; and where each starts and ends."""
    if modules is None:
        return np.arange(p), [], np.array([0, p])
    names = list(dict.fromkeys(modules))
    codes = np.array([names.index(module) for module in modules])
    return np.argsort(codes, kind="stable"), names, np.r_[0, np.cumsum(np.bincount(codes))]


def line_colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def line_marker(index: int) -> str:
    return MARKERS[index % len(MARKERS)]


def module_style(index: int) -> tuple[str, str]:
    """A colour, and a shape that keeps modules apart once the colours run out."""
    turn, place = divmod(index, len(NODE_COLOURS))
    return NODE_COLOURS[place], line_marker(turn)


def region_names(regions: Sequence[str], limit: int = MAX_NAME) -> list[str]:
    return short_names(readable(regions, "region"), limit)


def short_names(names: Sequence[str], limit: int = MAX_NAME) -> list[str]:
    """Long names lose the words that all share, such as "7Networks", and are cut if need be."""
    if max(map(len, names), default=0) <= 14:
        return cut_names(names, limit)
    words = [name.split("_") for name in names]
    shared = set.intersection(*(set(parts[:-1]) for parts in words)) if len(names) > 1 else set()
    whole = ["_".join([*(w for w in parts[:-1] if w not in shared), parts[-1]]) for parts in words]
    if len(set(whole)) < len(set(names)):
        whole = list(names)
    return cut_names(whole, limit)


def cut_names(whole: Sequence[str], limit: int) -> list[str]:
    """Cut in the middle. Names that a cut would make equal stay whole."""
    head = (limit - 1) // 2
    cut = [n if len(n) <= limit else f"{n[:head]}…{n[head + 1 - limit :]}" for n in whole]
    counts = Counter(cut)
    return [short if counts[short] == 1 else name for short, name in zip(cut, whole, strict=True)]


def text_width(texts: Iterable[str], size: float) -> float:
    """Of the widest, in points."""
    font = FontProperties(size=size)
    longest = sorted((line for text in texts for line in text.split("\n")), key=len)[-4:]
    measure = text_to_path.get_text_width_height_descent
    return max((measure(text, font, ismath=False)[0] for text in longest), default=0.0)


def room(ax: Axes) -> np.ndarray:
    """The width and height in points of a panel's place in its figure, labels included."""
    if (place := ax.get_subplotspec()) is None:
        return np.array(ax.bbox.size) * 72 / ax.figure.dpi + 40
    grid = place.get_gridspec()
    spans = (grid.get_width_ratios(), place.colspan), (grid.get_height_ratios(), place.rowspan)
    shares = [np.take(ratios, span).sum() / np.sum(ratios) for ratios, span in spans]
    return np.array(ax.figure.bbox.size) * 72 / ax.figure.dpi * shares


def fitted(text: str, points: float, size: float = TEXT) -> str:
    """Each line wrapped evenly to a width. What needs more than four rows loses its middle."""
    lines = []
    for line in text.split("\n"):
        rows = [line]
        letters = int(len(line) * points / max(text_width(rows, size), 1e-9))
        while letters > 8 and text_width(rows, size) > points:
            rows = textwrap.wrap(" ".join(cut_names(line.split(" "), letters)), letters)
            even = textwrap.wrap(" ".join(rows), sum(map(len, rows)) // len(rows) + 6)
            rows = even if len(even) == len(rows) and text_width(even, size) <= points else rows
            letters -= 1
        lines += rows if len(rows) <= 4 else [rows[0], f"{rows[1][:-2]}…", *rows[-2:]]
    return "\n".join(lines)
