"""Drawing a region-by-region matrix, ordered and ruled by module."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fconn.plotting import style

MAX_CELLS = 400  # along a side


def colour_limit(values: np.ndarray) -> float:
    return float(np.nanmax(np.abs(values), initial=0)) or 1.0


def draw_matrix(
    ax: Axes,
    matrix: np.ndarray,
    regions: Sequence[str],
    modules: Sequence[str] | None,
    **colours: Any,
) -> Any:
    p = len(regions)
    order, names, bounds = style.module_order(modules, p)
    image = draw_cells(ax, matrix[np.ix_(order, order)], **colours)
    for bound in bounds[1:-1] - 0.5:
        ax.axhline(bound, color="0.55", linewidth=0.4)
        ax.axvline(bound, color="0.55", linewidth=0.4)
    if p <= style.MAX_NAMED_REGIONS // 2 or (not names and p <= style.MAX_NAMED_REGIONS):
        places, texts = np.arange(p), style.short_names([regions[j] for j in order], 18)
    elif 0 < len(names) <= style.MAX_NAMED_REGIONS:
        places, texts = (bounds[:-1] + bounds[1:] - 1) / 2, style.short_names(names, 24)
        places = _apart(places, min(p / 19, p / len(names)), p)
    else:
        places = np.unique(np.linspace(0, p - 1, 6).astype(int))
        texts = [regions[j] if regions[j].isdecimal() else str(j) for j in order[places]]
    if len(texts) <= 2 and np.diff(bounds).min() > p / 5:
        ax.set_xticks(places, list(map(style.literal, texts)))
        ax.set_yticks(places, list(map(style.literal, texts)), rotation=90, va="center")
    else:
        name_ticks(ax, places, texts, slanted=len(texts) <= 12)
    ax.tick_params(length=0 if names else 2)
    return image


def draw_cells(ax: Axes, matrix: np.ndarray, **colours: Any) -> Any:
    """Where cells would be too small to print, each block of them shows its largest in size."""
    p = len(matrix)
    side = -(-p // MAX_CELLS)
    count = -(-p // side)
    if side > 1:
        padded = np.pad(matrix.astype(np.float32), (0, count * side - p), constant_values=np.nan)
        blocks = padded.reshape(count, side, count, side).swapaxes(1, 2).reshape(count, count, -1)
        largest = np.nan_to_num(np.abs(blocks), nan=-1).argmax(axis=2, keepdims=True)
        matrix = np.take_along_axis(blocks, largest, axis=2)[:, :, 0]
    end = count * side - 0.5
    image = ax.imshow(matrix, interpolation="none", extent=(-0.5, end, end, -0.5), **colours)
    ax.set(xlim=(-0.5, p - 0.5), ylim=(p - 0.5, -0.5))
    return image


def name_ticks(ax: Axes, places: np.ndarray, names: Sequence[str], slanted: bool) -> None:
    texts = list(map(style.literal, names))
    ax.set_yticks(places, texts)
    if len(texts) * (style.text_width(texts, style.SMALL) + 3) < 0.55 * min(style.room(ax)):
        ax.set_xticks(places, texts)
    elif slanted:
        ax.set_xticks(places, texts, rotation=55, ha="right", va="center", rotation_mode="anchor")
    else:
        ax.set_xticks(places, texts, rotation=90)


def _apart(places: np.ndarray, gap: float, p: int) -> np.ndarray:
    """Move the names of small neighbouring modules until they no longer overlap."""
    steps = gap * np.arange(len(places))
    up = np.maximum.accumulate(places - steps)
    down = np.minimum.accumulate((places - steps)[::-1])[::-1]
    return np.clip((up + down) / 2, 0, p - 1 - steps[-1]) + steps
