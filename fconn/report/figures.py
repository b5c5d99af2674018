"""Which figures a study gets."""

import base64
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from fconn import plotting
from fconn.covariance.base import ThresholdedCovariance
from fconn.covariance.estimators import LagSparseCovariance
from fconn.io.store.results import MAIN, Results, file_labels
from fconn.plotting import style
from fconn.plotting.graphs import has_coordinates

FIGURES = "figures"
IN_PAGE = ("sparsity", "strength", "difference", "cross-validation", "smoothing", "quality")
MAX_MODULE_FIGURES = 20
Fits = dict[str, ThresholdedCovariance]


def write_figures(folder: Path, results: Results, fits: Fits, formats: list[str]) -> dict[str, str]:
    """Save every figure, and return those that the page shows as base64 PNG."""
    (folder / FIGURES).mkdir()
    embedded = {}
    # Text stays editable in vector files, as journals ask.
    with plt.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}):
        for name, axes in _figures(results, fits):
            figure: Figure = np.ravel(axes)[0].figure
            try:
                for extension in formats:
                    figure.savefig(folder / FIGURES / f"{name}.{extension}", dpi=300)
                if name in IN_PAGE:
                    buffer = io.BytesIO()
                    figure.savefig(buffer, format="png", dpi=200)
                    embedded[name] = base64.b64encode(buffer.getvalue()).decode()
            finally:
                plt.close(figure)
    return embedded


def leading_edges(results: Results) -> np.ndarray:
    """(edges, 2): by turns the best evidence of a difference and each group's highest statistic."""
    pairs = np.transpose(np.triu_indices(len(results.curves.regions), 1))
    sources = [results.tests[MAIN].statistic] if results.tests else []
    sources += [fit.statistic_ for fit in results.fits.values()]
    turns = np.transpose([np.argsort(-m[tuple(pairs.T)], kind="stable") for m in sources]).ravel()
    return pairs[turns[np.sort(np.unique(turns, return_index=True)[1])]]


def _figures(results: Results, fits: Fits) -> Iterator[tuple[str, Any]]:
    first = next(iter(fits.values()))
    for kind in ("sparsity", "strength", "circle", *["glass_brain"] * has_coordinates(first)):
        yield kind.replace("_", "-"), plotting.plot_groups(fits, kind)
    modules = file_labels(dict.fromkeys(first.modules_ or ()))
    if 1 < len(modules) <= MAX_MODULE_FIGURES:
        for module, label in modules.items():
            yield f"strength-module-{label}", plotting.plot_groups(fits, module=module)
    if all(hasattr(fit, "cv_errors_") for fit in results.fits.values()):
        axes = _row(len(fits))
        for ax, (name, fit) in zip(axes, results.fits.items(), strict=True):
            plotting.plot_cross_validation(fit, ax, title=name)
        yield "cross-validation", axes
        if first.method == "adaptive":
            yield "adaptive-vs-universal", plotting.plot_methods(fits)
    if results.tests:
        axes = _row(len(results.tests), 3.2)
        for ax, test in zip(axes, results.tests.values(), strict=True):
            plotting.plot_difference(test, ax, alpha=results.summary["options"]["alpha"])
        yield "difference", axes
    axes = _row(len(fits))
    for ax, (name, fit) in zip(axes, fits.items(), strict=True):
        plotting.plot_curves(results.curves, fit.subjects_[0], ax=ax)
        style.label(ax, f"{name}: subject {fit.subjects_[0]}", ax.get_xlabel())
    yield "curves", axes
    yield from _edge_figures(fits, *leading_edges(results)[0])
    if results.summary["smoothing_sensitivity"]:
        yield "smoothing", _smoothing(results.summary)
    yield from _quality(results.summary)


def _row(count: int, height: float = 2.4) -> np.ndarray:
    """Panels in rows of two."""
    axes = style.axes_grid(-(-count // 2), min(count, 2), style.COLUMN, height).ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _edge_figures(fits: Fits, j: int, k: int) -> Iterator[tuple[str, Any]]:
    plots: list[Any] = [plotting.plot_lag_profile]
    if not isinstance(next(iter(fits.values())), LagSparseCovariance):
        plots.insert(0, plotting.plot_time_course)
        limit = max(
            np.abs(f.covariance_.block(j, k, thresholded=False)).max() for f in fits.values()
        )
        axes = _row(len(fits), 2.9)
        for ax, (name, fit) in zip(axes, fits.items(), strict=True):
            plotting.plot_surface(fit, j, k, ax, vmax=limit).set_title(
                style.literal(name), fontsize=style.TEXT
            )
        yield "edge-surface", axes
    axes = _row(len(plots))
    for ax, plot in zip(axes, plots, strict=True):
        for name, fit in fits.items():
            plot(fit, j, k, ax, label=name)
    yield "edge-profiles", axes


def _smoothing(summary: dict[str, Any]) -> Any:
    ax, rows = _row(1)[0], summary["smoothing_sensitivity"]
    for index, name in enumerate(summary["groups"]):
        zeros = [100 * row["sparsity"][name] for row in rows]
        marker = style.MARKERS[index % len(style.MARKERS)]
        ax.plot(
            [row["bandwidth"] for row in rows],
            zeros,
            marker=marker,
            markersize=3,
            color=style.line_colour(index),
        )
    ax.legend(
        ax.lines, list(map(style.literal, summary["groups"])), fontsize=style.SMALL, frameon=False
    )
    ax.set_ylim(0, 102)
    return style.label(
        ax, x=f"Smoothing bandwidth ({'s' if summary['t_r'] else 'volumes'})", y="Zeros (%)"
    )


def _quality(summary: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    titles = {
        "mean_fd": "Mean displacement (mm)",
        "retained_volumes": "Retained volumes",
        "min_coverage": "Lowest region coverage",
    }
    subjects, groups = summary["subjects"], list(summary["groups"])
    varying = [key for key in titles if len({s[key] for s in subjects} - {None}) > 1]
    if not varying:
        return
    axes = style.axes_grid(1, len(varying), 2 * style.COLUMN / 3, 2.2)[0]
    for ax, key in zip(axes, varying, strict=True):
        for place, name in enumerate(groups):
            values = [s[key] for s in subjects if s["group"] == name and s[key] is not None]
            spread = np.linspace(-0.2, 0.2, len(values))
            ax.plot(place + spread, values, "o", markersize=2.5, color=style.line_colour(place))
        ax.set_xticks(range(len(groups)), list(map(style.literal, groups)))
        style.label(ax, y=titles[key])
    yield "quality", axes
