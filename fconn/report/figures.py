"""Which figures a study gets."""

import re
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from fconn import plotting
from fconn.inference import significance
from fconn.inference.result import Comparison
from fconn.io.store.results import file_labels
from fconn.plotting import finding, style
from fconn.plotting.checks import plot_check
from fconn.plotting.edges import usable
from fconn.plotting.legends import add_legend
from fconn.report.images import Picture, journal_style, save_figure
from fconn.report.overview import Fits, Overview

FIGURES = "figures"
IN_PAGE = re.compile(
    "finding.*|check-.*|regions|networks|strength|difference|cross-validation|smoothing|quality"
)
MAX_MODULE_FIGURES = 20
MAX_DRAWN_EDGES = 150
MAX_DOTS = 400
Named = Iterator[tuple[str, Any]]


def write_figures(folder: Path, study: Overview, formats: list[str]) -> dict[str, Picture]:
    """Save every figure, and return those that the page shows."""
    (folder / FIGURES).mkdir()
    embedded = {}
    curves, conditions = study.results.curves, [e["trial_type"] for e in study.summary["events"]]
    names = [*study.fits, study.variable, *curves.regions, *(curves.modules or ()), *conditions]
    with journal_style(dict.fromkeys(names)):
        for name, axes in chain.from_iterable(part(study) for part in PARTS):
            figure = np.ravel(axes)[0].get_figure(root=True)
            plt.close(figure)  # Only pyplot lets go of it.
            in_page = bool(IN_PAGE.fullmatch(name))
            if picture := save_figure(figure, folder / FIGURES / name, formats, in_page):
                embedded[name] = picture
    return embedded


def leads_with_components(test: Comparison, alpha: float) -> bool:
    """Whether components are all that places a significant result."""
    edges = significance.passes(test, alpha).any()
    return bool(test.p_global <= alpha and test.p_nbs.min() <= alpha and not edges)


def figure_name(study: Overview, folder: str) -> str:
    """Of a test's finding."""
    is_primary = folder == next(iter(study.questions))
    return "finding" if is_primary else f"finding-{folder.removeprefix('comparison-')}"


def _findings(study: Overview) -> Named:
    draw = partial(
        plotting.plot_finding, alpha=study.alpha, events=study.events, grouping=study.lobes
    )
    for folder, (test, pattern, regions, *_) in study.questions.items():
        name = figure_name(study, folder)
        found = test and test.bounds and significance.passes(test, study.alpha).any()
        if name == "finding" or found or pattern or regions:
            instead = bool(test and leads_with_components(test, study.alpha))
            yield name, draw(test, components=instead, pattern=pattern, regions=regions)
    if regions := study.first.regions:
        yield "regions", plotting.plot_region_estimates(regions, alpha=study.alpha)
    for name, check in study.results.checks.items():
        if check.made:
            yield f"check-{name}", plot_check(check)
    if (primary := study.primary) is None:
        return
    if primary.p_nbs.min() <= study.alpha and not leads_with_components(primary, study.alpha):
        yield "finding-components", draw(primary, components=True)
    if timed := timed_test(study):
        yield from _close_ups(study, primary, timed)
    if len(primary.module_names) > 1:
        yield "finding-modules", _modules(study, primary)
    axes = _row(len(study.tests), _matrix_height(study), square=True)
    for ax, test in zip(axes, study.tests.values(), strict=True):
        by_lobe = replace(test, modules=tuple(study.lobes)) if study.lobes else test
        plotting.plot_difference(by_lobe, ax, alpha=study.alpha)
    for ax in axes[1::2]:
        ax.tick_params(labelleft=False)
    yield "difference", axes


def _modules(study: Overview, test: Comparison) -> Any:
    """The matrix, and the subjects of the leading pair where the test keeps them."""
    options: dict[str, Any] = {"alpha": study.alpha, "grouping": study.lobes}
    modules: Any = test.of_modules
    if modules is None:
        return plotting.plot_modules(test, style.axes_grid(1, 1, 4.2, 3.3)[0, 0], **options)
    figure = plt.figure(figsize=(2 * style.COLUMN, 3.3), layout="constrained")
    left, right = (part.subplots() for part in style.split(figure, [3, 2]))
    best = np.where(np.isnan(modules.estimate), -np.inf, modules.statistic).argmax()
    plotting.plot_values(modules, *divmod(int(best), len(modules.regions)), right)
    plotting.plot_modules(test, left, **options).set_aspect("auto")
    return left


def timed_test(study: Overview) -> Comparison | None:
    """The test whose time courses show the primary's edges. A contrast keeps none of its own."""
    tests = list(study.tests.values())
    same = [
        t for t in tests if t is tests[0] or t.asked.drawing == tests[0].asked.drawing == "alone"
    ]
    return next((test for test in same if len(test.kept("course"))), None)


def _close_ups(study: Overview, test: Any, timed: Any) -> Named:
    """A row per edge: its subjects, and whichever curves there are."""
    kept = set(study.keys(timed.kept("course")).tolist())
    pairs = finding.examples(test, study.alpha, 3)
    if not pairs or not kept.issuperset(study.keys(np.array(pairs)).tolist()):
        return
    lagged = len(timed.kept("profile")) > 0
    height = 2 + 0.09 * min(len({event["trial_type"] for event in study.summary["events"]}), 8)
    widths = [1, 1, 1] if lagged else [1, 2]
    _, axes = plt.subplots(
        len(pairs),
        len(widths),
        figsize=(2 * style.COLUMN, height * len(pairs)),
        width_ratios=widths,
        layout="constrained",
        squeeze=False,
    )
    for (j, k), row in zip(pairs, axes, strict=True):
        plotting.plot_values(test, j, k, row[0])
        if lagged:
            plotting.plot_lag_profile(timed, j, k, row[1]).set_title("")
        plotting.plot_time_course(
            timed, j, k, row[-1], events=study.events, alpha=study.alpha
        ).set_title("")
    yield "finding-edges", axes


def _networks(study: Overview) -> Named:
    fits, first = study.fits, next(iter(study.fits.values()))
    drawn = {name: _by_lobe(fit, study.lobes) for name, fit in fits.items()}
    yield "networks", _matrices(study, drawn)
    yield "sparsity", plotting.plot_groups(fits, "sparsity")
    kinds = ["strength", "circle"] + ([] if usable(first.coords_) is None else ["glass_brain"])
    for kind in kinds:
        yield kind.replace("_", "-"), plotting.plot_groups(drawn, kind, max_edges=MAX_DRAWN_EDGES)
    modules = file_labels(dict.fromkeys(first.modules_ or ()))
    if 1 < len(modules) <= MAX_MODULE_FIGURES:
        for module, label in modules.items():
            count = min(MAX_DRAWN_EDGES, 3 * (first.modules_ or ()).count(module))
            axes = plotting.plot_groups(fits, module=module, max_edges=count)
            yield f"strength-module-{label}", axes


def _matrices(study: Overview, fits: Fits) -> np.ndarray:
    """Two groups stand side by side, their supports above their strengths; more get a row each."""
    axes = style.axes_grid(len(fits), 2, style.COLUMN, _matrix_height(study), square=True)
    supports, strengths = axes if len(fits) == 2 else axes.T
    plotting.plot_groups(fits, "sparsity", supports)
    plotting.plot_groups(fits, "matrix", strengths)
    if len(fits) == 2:
        strengths[0].images[0].colorbar.ax.set_visible(False)
    for ax in axes[:, 1]:
        ax.tick_params(labelleft=False)
    return axes


def _by_lobe(fit: Any, lobes: list[str] | None) -> Any:
    if lobes:
        fit = copy(fit)
        fit.modules_ = tuple(lobes)
    return fit


def _edge_figures(study: Overview) -> Named:
    fits: Fits = study.fits
    j, k = study.leading[0]
    axes = _row(len(fits))
    for ax, (name, fit) in zip(axes, fits.items(), strict=True):
        plotting.plot_curves(study.results.curves, fit.subjects_[0], ax=ax, events=study.events)
        style.label(ax, f"{name}: subject {fit.subjects_[0]}", ax.get_xlabel())
    yield "curves", axes
    blocks = [fit.covariance_.block(j, k, thresholded=False) for fit in fits.values()]
    if is_surface := blocks[0].ndim == 2:
        axes, limit = _row(len(fits), 2.9), max(np.abs(block).max() for block in blocks)
        for ax, (name, fit) in zip(axes, fits.items(), strict=True):
            plotting.plot_surface(fit, j, k, ax, vmax=limit)
            ax.set_title(style.literal(style.fitted(name, 170)), fontsize=style.TEXT)
        yield "edge-surface", axes
    axes = _row(1 + is_surface)
    for name, fit in fits.items():
        plotting.plot_lag_profile(fit, j, k, axes[-1], label=name)
        if is_surface:
            plotting.plot_time_course(fit, j, k, axes[0], label=name, events=study.events)
    yield "edge-profiles", axes


def _thresholds(study: Overview) -> Named:
    fits, summary = study.results.fits, study.summary
    if all(hasattr(fit, "cv_errors_") for fit in fits.values()):
        axes = _row(len(fits))
        for ax, (name, fit) in zip(axes, fits.items(), strict=True):
            plotting.plot_cross_validation(fit, ax, title=study.name(name))
            ax.sharey(axes[0])
        axes[0].autoscale(axis="y")
        yield "cross-validation", axes
        if next(iter(fits.values())).method == "adaptive":
            yield "adaptive-vs-universal", plotting.plot_methods(study.fits)
    if rows := summary["smoothing_sensitivity"]:
        ax = _row(1)[0]
        names, widths = style.cut_names(list(study.fits), 30), [row["bandwidth"] for row in rows]
        for index, (group, name) in enumerate(zip(fits, names, strict=True)):
            zeros = [100 * row["sparsity"][group] for row in rows]
            colour, marker = style.line_colour(index), style.line_marker(index)
            ax.plot(widths, zeros, color=colour, marker=marker, markersize=3, label=name)
        add_legend(ax, list(ax.lines), 150)
        ax.set_ylim(0, 102)
        unit = "s" if summary["t_r"] else "volumes"
        yield "smoothing", style.chart(ax, x=f"Smoothing bandwidth ({unit})", y="Zeros (%)")


def _quality(study: Overview) -> Named:
    titles = {
        "mean_fd": "Mean displacement (mm)",
        "retained_volumes": "Retained volumes",
        "min_coverage": "Lowest region coverage",
    }
    subjects, groups = study.summary["subjects"], list(study.results.fits)
    varying = [key for key in titles if len({s[key] for s in subjects} - {None}) > 1]
    if not varying:
        return
    axes = style.axes_grid(1, len(varying), 2 * style.COLUMN / 3, 2.2)[0]
    for ax, key in zip(axes, varying, strict=True):
        for place, name in enumerate(groups):
            values = np.sort(
                [s[key] for s in subjects if s["group"] == name and s[key] is not None]
            )
            # Evenly through the ranks, which keeps both extremes.
            ranks = np.linspace(0, len(values) - 1, min(len(values), MAX_DOTS)).round().astype(int)
            spread = np.random.default_rng(0).uniform(-0.25, 0.25, len(ranks))
            ax.plot(place + spread, values[ranks], "o", ms=2.5, color=style.line_colour(place))
        style.name_levels(ax, list(study.fits))
        style.chart(ax, y=titles[key])
    yield "quality", axes


def _matrix_height(study: Overview) -> float:
    """In inches, with room for slanted names."""
    names = study.lobes or study.results.curves.modules or [""]
    return 3.05 + 0.025 * min(max(map(len, names)), 24)


def _row(count: int, height: float = 2.4, square: bool = False) -> np.ndarray:
    return style.panel_rows(count, 2, style.COLUMN, height, square)


PARTS = (_findings, _networks, _edge_figures, _thresholds, _quality)
