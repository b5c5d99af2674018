"""A figure's files, and its picture for the page, from one layout and one rendering."""

import base64
import gc
import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from PIL import Image

from fconn.errors import listing, warn

DPI = 300
PAGE_DPI = 128  # CSS pixels to the inch: two journal columns fill the page
_FONTS = (
    ("Arial", "Liberation Sans"),
    ("Noto Sans CJK JP", "Noto Sans CJK SC", "Arial Unicode MS", "Microsoft YaHei"),
)


@dataclass(frozen=True)
class Picture:
    png: str  # base64
    width: int
    height: int
    file: str


@cache
def _settings() -> dict[str, Any]:
    """Arial or its twin where installed, and text that stays editable in vector files."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    main, fallback = ([name for name in names if name in installed][:1] for names in _FONTS)
    return {
        "font.family": [*main, "DejaVu Sans", *fallback],
        "pdf.fonttype": 42,
        "svg.fonttype": "none",
        "axes.titley": 1.0,  # Finding each title's place takes a fifth of the time.
    }


@contextmanager
def journal_style(names: Iterable[str]) -> Iterator[None]:
    """Also warns once, and not for every letter and figure, of `names` that no font can draw."""
    with matplotlib.rc_context(_settings()), warnings.catch_warnings():  # type: ignore[arg-type]
        families = _settings()["font.family"]
        paths = [font_manager.findfont(FontProperties(family=[name])) for name in families]
        known = set().union(*(font_manager.get_font(path).get_charmap() for path in paths))
        if lacking := [name for name in names if not known.issuperset(map(ord, name))]:
            warn(
                f"No font here has all the letters of {listing(lacking, 3)}, so figures show boxes "
                "for them. Install Noto Sans CJK, or use --format svg, which keeps text as text."
            )
        warnings.filterwarnings(
            "ignore", "Glyph .* missing from font|Matplotlib currently does not support"
        )
        # Drawing makes so many objects that the collector would sweep the whole study many times.
        gc.freeze()
        try:
            yield
        finally:
            gc.unfreeze()


def save_figure(figure: Figure, stem: Path, formats: list[str], embed: bool) -> Picture | None:
    figure.set_dpi(DPI)
    paths = {extension: stem.with_name(f"{stem.name}.{extension}") for extension in formats}
    if embed or "png" in paths:
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        figure.set_layout_engine("none")
        image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    for extension, path in paths.items():
        if extension == "png":
            image.save(path, dpi=(DPI, DPI), compress_level=1)
        else:
            figure.savefig(path, dpi=DPI)
    if not embed:
        return None
    width, height = np.round(PAGE_DPI * figure.get_size_inches()).astype(int).tolist()
    return Picture(_small_png(image), width, height, paths[formats[0]].name)


def _small_png(image: Image.Image) -> str:
    """In 256 colours, which takes a third of the bytes."""
    indexed = image.quantize(256, Image.Quantize.FASTOCTREE)
    palette = np.reshape(indexed.getpalette() or [], (-1, 3))
    palette[palette.min(axis=1) > 248] = 255  # The background is averaged with its neighbours.
    indexed.putpalette(palette.ravel().tolist())
    buffer = io.BytesIO()
    indexed.save(buffer, "png")
    return base64.b64encode(buffer.getvalue()).decode()
