"""A comparison as a whole: every edge's effect, pairs of modules, and what chance would give."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Rectangle

from fconn.errors import InputError
from fconn.inference import phrases, significance
from fconn.inference.question import SCORE
from fconn.inference.result import Comparison
from fconn.plotting import style
from fconn.plotting.edges import looks_key
from fconn.plotting.grids import colour_limit, draw_cells, draw_matrix, name_ticks
from fconn.plotting.legends import add_legend

MAX_NUMBERED_MODULES = 12
FEW_EDGES = 10


def plot_difference(
    test: Comparison, ax: Axes | None = None, *, alpha: float = 0.05, score: str = SCORE
) -> Axes:
    """Draw every edge's effect below the diagonal, and above it only the significant ones.

    For a coupling test the effect is that of steady coupling. Significant edges of the other kinds
    have the colours that `plot_circle` gives them.

    Parameters
    ----------
    test : Comparison
    ax : matplotlib.axes.Axes, optional
    alpha : float
        The level of the false discovery rate and of family-wise error. Passing either is enough.
    score : str
        What to call a continuous score.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax, test = style.axes(ax, 3.2, square=True), test.naming(score)
    first, p = test.by_measure[0], len(test.regions)
    pairs = significance.significant(test, alpha)
    place = np.argsort(style.module_order(test.modules, p)[0])
    below = place[:, None] > place
    shown = np.where(below | significance.passes(test, alpha), first.estimates, np.nan)
    draw_effects(ax, test, shown, test.modules)
    looks = significance.looks(test, pairs)
    if first is not test and (other := looks > 1).any():
        marks = np.full((p, p), np.nan)
        rows, columns = np.sort(place[pairs[other]], axis=1).T
        marks[rows, columns] = looks[other]
        colours = [look.colour for look in looks_key(test)]
        draw_cells(ax, marks, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(colours) - 0.5)
    ax.plot([0, 1], [1, 0], transform=ax.transAxes, color="0.6", linewidth=0.5)
    return style.label(
        ax,
        f"{phrases.capital(significance.name_of(test))}: {phrases.p_text(test.p_global)}\n"
        f"Below: all edges. Above: {len(pairs):,} significant",
    )


def plot_modules(
    test: Comparison,
    ax: Axes | None = None,
    *,
    alpha: float = 0.05,
    score: str = SCORE,
    grouping: Sequence[str] | None = None,
) -> Axes:
    """Draw a module-by-module matrix of a comparison.

    A cell's colour is the mean effect of its edges (of steady coupling, in a coupling test), and
    its number counts the significant ones. A frame marks a pair of modules that is significant as
    a whole, by the false discovery rate over the pairs.

    Parameters
    ----------
    test : Comparison
    ax : matplotlib.axes.Axes, optional
    alpha, score
        As in `plot_difference`.
    grouping : sequence of str, optional
        A label per region, such as its lobe, in place of the modules. Pairs of these were not
        tested, so none gets a frame.

    Returns
    -------
    matplotlib.axes.Axes
    """
    labels, test = checked_grouping(test, grouping), test.naming(score)
    if labels is None:
        raise InputError("These regions have no modules: give `grouping`, one label per region.")
    ax, names = style.axes(ax, 3.1, square=True), list(dict.fromkeys(labels))
    members = 1.0 * (np.array(names)[:, None] == np.array(labels))

    def totals(matrix: np.ndarray) -> np.ndarray:
        sums = members @ np.triu(np.nan_to_num(matrix), 1) @ members.T
        return np.tril(sums) + np.tril(sums.T, -1)

    tested = np.ones(test.p_fwe.shape) if test.tested is None else test.tested
    sizes, found = totals(tested), totals(significance.passes(test, alpha))
    means = totals(test.by_measure[0].estimates) / np.where(sizes, sizes, np.nan)
    # A mean over a few edges is mostly noise, and would leave all the other cells pale.
    limit = colour_limit(means[sizes >= min(FEW_EDGES, sizes.max())])
    beyond = "both" if colour_limit(means) > limit else "neither"
    image = ax.imshow(means, cmap=style.SIGNED_COLOURS, vmin=-limit, vmax=limit)
    name_ticks(ax, np.arange(len(names)), style.short_names(names, 24), slanted=True)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    for a, b in np.argwhere(found) if len(names) <= MAX_NUMBERED_MODULES else ():
        ink = "white" if abs(means[a, b]) > 0.6 * limit else style.INK
        ax.text(b, a, f"{found[a, b]:.0f}", ha="center", va="center", size=6.5, color=ink)
    notes = ["numbers: significant edges"] if ax.texts else []
    if grouping is None:
        table = test.module_table()
        framed = table.loc[table["q"] <= alpha, ["module_1", "module_2"]].to_numpy()
        for pair in framed:
            corner = np.sort(list(map(names.index, pair))) - 0.45
            for ink, width in (("white", 2.2), ("black", 1)):  # to show on the deepest colours too
                ax.add_patch(Rectangle(corner, 0.9, 0.9, fill=False, color=ink, linewidth=width))
        notes.append("frames: significant pairs" if len(framed) else "no pair is significant")
    style.add_colour_bar(image, ax, phrases.unit(test), beyond)
    return style.label(ax, "Mean over edges\n" + phrases.capital("; ".join(notes)))


def checked_grouping(test: Comparison, grouping: Sequence[str] | None) -> Sequence[str] | None:
    if grouping is not None and len(grouping) != len(test.regions):
        raise InputError(
            f"grouping needs one label for each of {len(test.regions)} regions; "
            f"got {len(grouping)}."
        )
    return test.modules if grouping is None else tuple(map(str, grouping))


def draw_effects(
    ax: Axes, test: Comparison, shown: np.ndarray, modules: Sequence[str] | None
) -> None:
    """The scale reaches the detectable size at least, so that noise stays pale."""
    if test.tested is not None:
        shown = np.where(test.tested, shown, np.nan)
    limit = max(colour_limit(shown), significance.detectable(test))
    image = draw_matrix(
        ax, shown, test.regions, modules, cmap=style.SIGNED_COLOURS, vmin=-limit, vmax=limit
    )
    style.add_colour_bar(image, ax, phrases.unit(test))


def draw_spread(ax: Axes, test: Comparison) -> None:
    """All edges' estimates, against the size that the study was likely to detect."""
    values = test.by_measure[0].estimates[tuple(test.pairs().T)]
    size = significance.detectable(test)
    reach = 1.15 * max(colour_limit(values), size)
    counts, bins = np.histogram(
        values, 2 * int(np.clip(len(values) ** 0.5, 8, 30)), (-reach, reach)
    )
    ax.stairs(counts, bins, fill=True, color="#8794A1")
    for side in (-1, 1) if size else ():
        ax.axvspan(side * size, side * reach, color="#F3E7C9", linewidth=0, zorder=0)
    ax.set_xlim(-reach, reach)
    title = f"Shaded: over 80% power (±{size:.2g})" if size else "All edges"
    style.chart(ax, title, phrases.unit(test), "Edges")


def draw_quantiles(ax: Axes, test: Comparison, alpha: float) -> None:
    """Sorted p-values against those of chance; the false discovery rate is a parallel line."""
    p = np.sort(test.p_edges[tuple(test.pairs().T)])
    ranks = np.unique(np.geomspace(1, len(p), 400).round().astype(int))
    expected, observed = -np.log10(ranks / len(p)), -np.log10(np.maximum(p[ranks - 1], 1e-300))
    ends = np.array([0, max(expected[0], 0.5)])
    ax.plot(ends, ends - np.log10(alpha), "--", color=style.RED, lw=0.8, label=f"FDR {alpha:g}")
    ax.plot(ends, ends, color="0.6", linewidth=0.8, label="Chance")
    add_legend(ax, list(ax.lines), 75, loc="upper left")
    ax.plot(expected, observed, "o", color=style.INK, markersize=2, markeredgewidth=0)
    style.chart(ax, "Evidence, edge by edge", "Expected −log₁₀ p", "Observed −log₁₀ p")
