"""Several fits side by side."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fconn.covariance.base import ThresholdedCovariance
from fconn.errors import InputError, check_choice
from fconn.network import common_regions
from fconn.plotting import graphs, style
from fconn.plotting.edges import legend_entries, network_edges
from fconn.plotting.legends import add_legend
from fconn.plotting.matrices import mostly_kept, plot_matrix, plot_sparsity


def plot_groups(
    fits: Mapping[str, ThresholdedCovariance],
    kind: str = "strength",
    axes: ArrayLike | None = None,
    *,
    module: str | None = None,
    debiased: bool = True,
    max_edges: int | None = None,
) -> np.ndarray:
    """Draw one panel per group, on one scale.

    Parameters
    ----------
    fits : mapping of names to fitted estimators
    kind : {"strength", "circle", "glass_brain", "sparsity", "matrix"}
        Which plot function draws the panels.
    axes : array of matplotlib.axes.Axes, optional
        One per group.
    module, debiased, max_edges
        As in `plot_strength`. By default `max_edges` is that of the plot function.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    check_choice("kind", kind, ["sparsity", "matrix", *graphs.MAX_EDGES])
    common_regions(fits)
    panels = _checked(_panels(len(fits), kind) if axes is None else axes, (len(fits),))
    if kind == "sparsity":
        _draw_supports(fits, panels)
        return panels
    whole = [network_edges(fit, debiased) for fit in fits.values()]
    if kind == "strength" and whole[0].within(module).suits_a_circle:
        kind = "circle"
    count = graphs.MAX_EDGES.get(kind, 0) if max_edges is None else max_edges
    networks = [edges.within(module).strongest(count) for edges in whole]
    if kind == "matrix":  # It draws every edge, whichever were chosen.
        _, limit = graphs.strength_range(whole)
        for ax, (name, fit) in zip(panels, fits.items(), strict=True):
            plot_matrix(fit, ax, debiased=debiased, vmax=limit, title=name)
        return panels
    limits = graphs.strength_range(networks)
    networks = [replace(edges, limits=limits) for edges in networks]
    for ax, name, edges in zip(panels, fits, networks, strict=True):
        graphs.draw_graph(ax, kind, edges, name, keys=len(fits) == 1)
    if len(fits) > 1:
        graphs.add_strength_bar(panels, networks[0])
        figure = panels[0].figure
        points = 72 * figure.get_figure(root=True).get_figwidth() - 20
        add_legend(figure, legend_entries(networks[0]), points, loc="outside lower center")
    return panels


def plot_methods(
    fits: Mapping[str, ThresholdedCovariance], axes: ArrayLike | None = None
) -> np.ndarray:
    """Draw each group's support: adaptive, universal, and universal at the adaptive sparsity.

    Parameters
    ----------
    fits : mapping of names to fitted estimators
    axes : array of matplotlib.axes.Axes, optional
        Three per group.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes, with one row per group
    """
    if axes is None:
        axes = style.axes_grid(len(fits), 3, 2 * style.COLUMN / 3, 3.1, square=True)
    grid = _checked(axes, (len(fits), 3))
    panels: dict[str, ThresholdedCovariance] = {}
    for name, fit in fits.items():
        # A fixed threshold or an FDR level belongs to one method; the other is cross-validated.
        adaptive, universal = (
            fit if method == fit.method else fit.rethreshold(method=method, threshold="cv")
            for method in ("adaptive", "universal")
        )
        panels |= {
            f"{name}\nadaptive": adaptive,
            f"{name}\nuniversal": universal,
            f"{name}\nuniversal, matched": universal.rethreshold(sparsity=adaptive.sparsity_),
        }
    _draw_supports(panels, grid.ravel())
    for ax in grid[:, 1:].flat:
        ax.tick_params(labelleft=False)
    return grid


def _draw_supports(fits: Mapping[str, ThresholdedCovariance], panels: np.ndarray) -> None:
    graded = any(map(mostly_kept, fits.values()))
    for ax, (name, fit) in zip(panels, fits.items(), strict=True):
        plot_sparsity(fit, ax, title=name, graded=graded)


def _panels(count: int, kind: str) -> np.ndarray:
    if kind == "glass_brain":
        return style.axes_grid(count, 1, 2 * style.COLUMN, 2.6 + 0.3 / count).ravel()
    columns = min(count, 3 if count % 3 == 0 else 2)
    width = style.COLUMN * (1.15 if columns == 1 else 2 / columns)
    height = width + (-0.4 if kind == "matrix" else 0.3)
    return style.panel_rows(count, columns, width, height, kind in ("sparsity", "matrix"))


def _checked(axes: Any, shape: tuple[int, ...]) -> np.ndarray:
    if np.size(axes) != np.prod(shape):
        raise InputError(f"This figure needs {np.prod(shape)} axes; got {np.size(axes)}.")
    return np.reshape(axes, shape)
