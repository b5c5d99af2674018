"""The edges of a network or of a comparison, chosen and coloured for drawing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array
from matplotlib.lines import Line2D

from fconn.coupling.wording import Wording
from fconn.covariance.base import ThresholdedCovariance
from fconn.errors import check_choice, check_count
from fconn.inference import phrases, significance
from fconn.inference.result import Comparison
from fconn.plotting import style

Limits = tuple[float, float]
NEGATIVE_SHARE = 0.2


class Look(NamedTuple):
    """How significant edges of one measure and one sign are drawn and described."""

    text: str
    colour: str
    measure: Wording


@dataclass(frozen=True)
class Edges:
    """Edges from `j` to `k`, the weakest first so that the strong lie on top.

    A network's `values` are signed strengths, coloured between `limits`. A comparison's edges have
    `looks` instead, which are positions in `key`, and their `values` are 1 if they pass
    family-wise error. `total` counts the edges before any were left out, and `module` is the one
    that they were limited to, if any.
    """

    regions: tuple[str, ...]
    modules: Sequence[str] | None
    coords: np.ndarray | None
    j: np.ndarray
    k: np.ndarray
    values: np.ndarray
    total: int
    module: str = ""
    limits: Limits = (0, 1)
    debiased: bool = True
    looks: np.ndarray | None = None
    key: Sequence[Look] = ()

    @cached_property
    def names(self) -> list[str]:
        return style.region_names(self.regions)

    @cached_property
    def codes(self) -> np.ndarray:
        """Each region's module, numbered in order of appearance."""
        return pd.factorize(np.array(self.modules or [""] * len(self.regions)))[0]

    @property
    def legend(self) -> list[Look]:
        """The looks that occur, with the one that has no opposite last."""
        present = [] if self.looks is None else np.unique(self.looks).tolist()
        return sorted((self.key[look] for look in present), key=lambda look: look.measure.directed)

    @property
    def degree(self) -> np.ndarray:
        return np.bincount(np.r_[self.j, self.k], minlength=len(self.regions))

    @property
    def suits_a_circle(self) -> bool:
        few = len(self.regions) <= style.MAX_NAMED_REGIONS
        return bool(self.module) or few or self.coords is None

    def hubs(self, count: int) -> np.ndarray:
        """The regions with most of these edges; among equals, those with the strongest."""
        sums = np.bincount(np.r_[self.j, self.k], np.tile(abs(self.values), 2), len(self.regions))
        order = np.lexsort((-sums, -self.degree))[:count]
        return order[self.degree[order] > 0]

    def strongest(self, count: int) -> "Edges":
        """All if `count` is 0. Negative edges, seldom the strongest, keep up to a fifth of it."""
        check_count("max_edges", count, 0)
        rows, negative = np.arange(len(self.j)), self.values < 0
        if not 0 < count < len(rows):
            return self
        reserved = rows[negative][::-1][: int(count * min(negative.mean(), NEGATIVE_SHARE))]
        rest = rows[~np.isin(rows, reserved)][::-1][: count - len(reserved)]
        return self._keep(np.sort(np.r_[reserved, rest]))

    def within(self, module: str | None) -> "Edges":
        if module is None:
            return self
        check_choice("module", module, dict.fromkeys(self.modules or ()))
        inside = np.array(self.modules) == module
        kept, places = self._keep(inside[self.j] & inside[self.k]), np.cumsum(inside) - 1
        return replace(
            kept,
            regions=tuple(np.array(self.regions)[inside].tolist()),
            modules=(module,) * inside.sum(),
            coords=None if self.coords is None else self.coords[inside],
            j=places[kept.j],
            k=places[kept.k],
            total=len(kept.j),
            module=module,
        )

    def _keep(self, rows: Any) -> "Edges":
        looks = None if self.looks is None else self.looks[rows]
        return replace(self, j=self.j[rows], k=self.k[rows], values=self.values[rows], looks=looks)


def signed_strength(fit: ThresholdedCovariance, debiased: bool = True) -> np.ndarray:
    return fit.strength(debiased=debiased) * np.where(fit.sign_ < 0, -1, 1)


def network_edges(fit: ThresholdedCovariance, debiased: bool) -> Edges:
    j, k = np.nonzero(np.triu(fit.support_, 1))
    values = signed_strength(fit, debiased)[j, k]
    order = np.argsort(np.abs(values), kind="stable")
    drawn = j[order], k[order], values[order]
    return Edges(fit.regions_, fit.modules_, usable(fit.coords_), *drawn, len(j), debiased=debiased)


def found_edges(test: Comparison, alpha: float, components: bool = False) -> Edges:
    """The significant edges, or all edges of the significant components."""
    pairs = significance.significant(test, alpha, components)[::-1]
    looks, j, k = significance.looks(test, pairs), pairs[:, 0], pairs[:, 1]
    turned = (looks % 2 == 0) & (test.estimates[j, k] < 0)  # Only arrows have one look.
    return Edges(
        test.regions,
        test.modules,
        usable(test.coords),
        np.where(turned, k, j),
        np.where(turned, j, k),
        np.where(test.p_fwe[j, k] <= alpha, 1.0, 0.15),
        len(pairs),
        looks=looks,
        key=looks_key(test),
    )


def looks_key(test: Comparison) -> list[Look]:
    """For each measure, the look of higher edges and then that of lower ones."""
    asked, spare, found = test.asked, cycle(style.EDGE_COLOURS), []
    for measure in test.measures:
        colours = measure.colours or next(spare)
        for side, way in enumerate(measure.trends if asked.trend else measure.comparatives):
            text = " ".join(filter(None, [measure.qualifier, asked.noun, way, asked.where]))
            if asked.legend:
                text = asked.legend[side]
            elif len(test.measures) > 1:
                text = f"{measure.name}: {text}"
            found.append(Look(phrases.capital(text), colours[side % len(colours)], measure))
    return found


def usable(coords: np.ndarray | None) -> np.ndarray | None:
    return coords if coords is not None and np.isfinite(coords).all() else None


def strength_title(debiased: bool) -> str:
    return "Signed strength " + ("(debiased)" if debiased else "(paper's form)")


def strength_colours(values: np.ndarray, limits: Limits) -> np.ndarray:
    """Red for positive and blue for negative; even the weakest edge stays visible."""
    depth = 0.24 + 0.26 * _relative(values, limits)
    return matplotlib.colormaps[style.SIGNED_COLOURS](0.5 + np.copysign(depth, values))


def strength_scale(limits: Limits) -> ScalarMappable:
    colours = strength_colours(np.linspace(-limits[1], limits[1], 256), limits)
    return ScalarMappable(Normalize(-limits[1], limits[1]), ListedColormap(colours))


def draw_edges(
    ax: Axes, edges: Edges, positions: np.ndarray, bend: float, thin: bool = False
) -> None:
    """Straight, or bent towards the origin: the further apart the ends, the deeper."""
    start, end = positions[edges.j][:, None], positions[edges.k][:, None]
    along = np.linspace(0, 1, 21 if bend else 2)[:, None]
    pull = bend * np.minimum(0.25 + np.linalg.norm(end - start, axis=2, keepdims=True), 1)
    control = (1 - pull) * (start + end) / 2
    paths = (1 - along) ** 2 * start + 2 * along * (1 - along) * control + along**2 * end
    relative = _relative(edges.values, edges.limits)
    ink = len(paths) + 2 * np.sum(relative == 1)
    width = np.clip(12 / np.sqrt(max(ink, 1)), 0.3, 1.5) * (0.8 if thin else 1)
    if edges.looks is None:
        colours, dashes = strength_colours(edges.values, edges.limits), ["solid"]
    else:
        colours = to_rgba_array([look.colour for look in edges.key])[edges.looks]
        colours[:, 3] = 0.55 + 0.4 * relative if len(paths) > 40 else 0.9
        dashes = [_dashes(edges.key[look]) for look in edges.looks] or ["solid"]
    ax.add_collection(
        LineCollection(
            list(paths),
            colors=colours,
            linewidths=width * (0.45 + 0.75 * relative),
            linestyles=dashes,
            rasterized=len(paths) > 3000,
            zorder=1,
        )
    )
    size = (0.06 if bend else 5.5) * min(1, 0.4 + width / 3)
    for code, look in enumerate(edges.key):
        if look.measure.directed and np.any(led := edges.looks == code):
            _draw_arrows(ax, start[led, 0], control[led, 0], end[led, 0], size, look.colour)


def legend_entries(edges: Edges) -> list[Line2D]:
    entries = [
        Line2D(
            [],
            [],
            color=look.colour,
            linestyle=_dashes(look),
            linewidth=1.3,
            marker=">" if look.measure.directed else "",
            markersize=3.5,
            label=look.text,
        )
        for look in edges.legend
    ]
    names = list(dict.fromkeys(edges.modules or ()))
    if 1 < len(names) <= 30:
        for code, name in enumerate(style.short_names(names, 40)):
            colour, marker = style.module_style(code)
            dot: dict[str, Any] = {"mec": style.INK, "mew": 0.3, "ms": 4.5, "ls": ""}
            entries.append(Line2D([], [], color=colour, marker=marker, label=name, **dot))
    return entries


def _dashes(look: Look) -> Any:
    return (0, (2.6, 1.1)) if look.measure.line == "dashed" else "solid"


def _relative(values: np.ndarray, limits: Limits) -> np.ndarray:
    return np.clip((np.abs(values) - limits[0]) / (limits[1] - limits[0]), 0, 1)


def _draw_arrows(
    ax: Axes, start: np.ndarray, control: np.ndarray, end: np.ndarray, size: float, colour: str
) -> None:
    """Heads part of the way along, where no node hides them."""
    t = 0.62
    at = (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end
    heading = (1 - t) * (control - start) + t * (end - control)
    heading *= size / np.maximum(np.linalg.norm(heading, axis=1, keepdims=True), 1e-9)
    across = 0.4 * heading[:, ::-1] * [1, -1]
    heads = np.stack([at + heading / 2, at - heading / 2 + across, at - heading / 2 - across], 1)
    ax.add_collection(PolyCollection(list(heads), facecolors=colour, zorder=2))
