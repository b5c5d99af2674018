"""The data behind the page's explorer, within a fixed budget of bytes and of work."""

import base64
from collections.abc import Iterator
from typing import Any

import numpy as np

from fconn.coupling.wording import DELAYS
from fconn.inference import phrases, significance
from fconn.inference.result import Comparison
from fconn.plotting import style
from fconn.plotting.edges import looks_key, signed_strength
from fconn.report.overview import MAX_LEADING, Overview

MAX_RANKED_EDGES = 40_000  # over all groups
CHART_BYTES = 800_000
SPARE_BYTES = 300_000  # for blocks, where no significant edge needs them
BLOCK_WORK = 4e8  # values read to make the networks' blocks
SIDES = (20, 56)  # of a surface, in time bins
MAX_SIGNIFICANT = 50_000  # of one test
OTHER_EDGES = 200  # that are not significant, and whose numbers the page holds too
_EVENT_COLOURS = (*style.NODE_COLOURS[2:], *style.NODE_COLOURS[:2])


def explorer_data(study: Overview) -> dict[str, Any]:
    curves = study.results.curves
    order, modules, bounds = style.module_order(study.lobes or curves.modules, len(curves.regions))
    charts = [*_tested_curves(study), _blocks(study)]
    types = sorted({event["trial_type"] for event in study.summary["events"]})
    return {
        "regions": study.regions,
        "order": order.tolist(),
        "modules": modules,
        "bounds": bounds.tolist(),
        "unit": "s" if curves.t_r else "volumes",
        "colours": style.COLOURS,
        "events": [
            event
            | {"colour": _EVENT_COLOURS[types.index(event["trial_type"]) % len(_EVENT_COLOURS)]}
            for event in study.summary["events"]
        ],
        "leading": study.keys(
            study.leading[: min(MAX_LEADING, max(chart["count"] for chart in charts))]
        ).tolist(),
        "tests": [_found(study, test) for test in study.tests.values()],
        "charts": charts,
        "elsewhere": "To keep this page small, it holds the curves of the leading edges only. "
        "In Python, fconn.load opens the results and fconn.plotting draws any edge.",
        **_networks(study),
    }


def _networks(study: Overview) -> dict[str, Any]:
    pairs = np.transpose(np.triu_indices(len(study.results.curves.regions), 1))
    tops, strengths = [], []
    for fit in study.fits.values():
        # Under FDR the network is ranked by evidence, not by the statistic.
        rank = (fit.p_values_ if hasattr(fit, "p_values_") else -fit.statistic_)[tuple(pairs.T)]
        tops.append(pairs[np.argsort(rank, kind="stable")[: MAX_RANKED_EDGES // len(study.fits)]])
        strengths.append(signed_strength(fit.rethreshold(threshold=0))[tuple(tops[-1].T)])
    limit = float(np.abs(strengths).max()) or 1.0
    groups = [
        {
            "name": name,
            "ranked": _encode(study.keys(top), "<u4"),
            "strengths": _encode(np.round(127 * values / limit), "i1"),
            "nEdges": int(np.triu(fit.support_, 1).sum()),
        }
        for (name, fit), top, values in zip(study.fits.items(), tops, strengths, strict=True)
    ]
    return {"groups": groups, "strongest": limit}


def _found(study: Overview, test: Comparison) -> dict[str, Any]:
    """The numbers of every significant edge, and of the next few."""
    total = len(significance.significant(test, study.alpha))
    count = min(total, MAX_SIGNIFICANT)
    pairs = significance.leading(test, study.alpha, count + OTHER_EDGES * (count == total))
    columns = {"estimate": test.estimates, "q": test.q_edges, "fwe": test.p_fwe}
    columns |= zip(("low", "high"), test.bounds, strict=False)
    role = "primary" if test is study.primary else "secondary"
    numbers = np.transpose([matrix[tuple(pairs.T)] for matrix in columns.values()])
    return {
        "name": f"{significance.name_of(test)} ({role})",
        "count": count,
        "others": "Not significant" if test.tested is None else "Not significant, or not tested,",
        "total": total,
        "keys": _encode(study.keys(pairs), "<u4"),
        "looks": _encode(significance.looks(test, pairs), "u1"),
        "columns": list(columns),
        "numbers": _encode(numbers, "<f4"),
        "key": [
            {
                "text": look.text,
                "name": phrases.capital(look.measure.name),
                "colour": look.colour,
                "unit": phrases.unit(test, look.measure),
                "directed": look.measure.directed,
            }
            for look in looks_key(test)
        ],
    }


def _tested_curves(study: Overview) -> Iterator[dict[str, Any]]:
    """Lag profiles and time courses with their bands, from the first test that has each."""
    for name, kind, axis in (("profile", "lag", "lags"), ("course", "time", "course_times")):
        test: Any = next((test for test in study.tests.values() if len(test.kept(name))), None)
        if test is None:
            continue
        details = test.details
        rows = {key: row for row, key in enumerate(study.keys(details["pairs"]).tolist())}
        keys = [key for key in study.keys(study.leading).tolist() if key in rows]
        keys = keys[: CHART_BYTES // (2 * details[name][0].size + 8)]
        kept = [rows[key] for key in keys]
        values = np.stack([details[name][kept], details[f"{name}_margin"][kept]], axis=2)
        yield _packed(np.array(keys), values) | {
            "kind": kind,
            "title": "By lag" if kind == "lag" else "Over the scan",
            "measure": phrases.curve_name(test),
            "names": phrases.level_names(test),
            "x": np.round(details[axis].astype(float), 3).tolist(),
            "note": DELAYS if kind == "lag" else "Bands are pointwise 95% intervals.",
        }


def _blocks(study: Overview) -> dict[str, Any]:
    """Each group's surface or lag profile, coarser where many edges are significant."""
    fits = list(study.fits.values())
    grid, is_surface = fits[0].covariance_.grid, fits[0].covariance_.block(0, 1).ndim == 2
    n, n_times, _ = study.results.curves.values.shape
    side = len(grid)
    wanted = len(significance.significant(study.primary, study.alpha)) if study.primary else 0
    if is_surface:
        side = int(np.clip(np.sqrt(CHART_BYTES / len(fits) / max(wanted, 1)), *SIDES))
        side = min(side, *(len(fit.covariance_.grid) for fit in fits))
    work = (n * n_times + 20_000) * (max(len(grid) / 40, 4) if is_surface else 2 * len(grid))
    size = len(fits) * side ** (1 + is_surface) + 8
    budget = min(CHART_BYTES, SPARE_BYTES + wanted * size)
    pairs = study.leading[: max(1, min(budget // size, int(BLOCK_WORK / work)))]
    values = []
    for fit in fits:
        mean = _averager(fit.covariance_.grid, side)
        blocks = (fit.covariance_.block(j, k, thresholded=False) for j, k in pairs)
        values.append([mean @ block @ mean.T if is_surface else block for block in blocks])
    return _packed(study.keys(pairs), np.swapaxes(values, 0, 1)) | {
        "kind": "surface" if is_surface else "lag",
        "title": "Network block" if is_surface else "Network block, by lag",
        "measure": fits[0].quantity.capitalize(),
        "names": list(study.fits),
        "x": np.round(grid[[0, -1]] if is_surface else grid, 3).tolist(),
        "note": "Network blocks are shown before thresholding"
        + (f", in {side} time bins." if is_surface else f". {DELAYS}"),
    }


def _packed(keys: np.ndarray, values: np.ndarray) -> dict[str, Any]:
    """One byte a value, on each edge's own scale."""
    values = np.nan_to_num(values.reshape(len(keys), -1) if len(keys) else np.empty((0, 1)))
    limits = np.abs(values).max(axis=1, keepdims=True)
    limits[limits == 0] = 1
    return {
        "count": len(keys),
        "keys": _encode(keys, "<u4"),
        "limits": _encode(limits, "<f4"),
        "values": _encode(np.round(127 * values / limits), "i1"),
    }


def _averager(grid: np.ndarray, size: int) -> np.ndarray:
    """(size, len(grid)) weights that average a grid into equal bins."""
    if size == len(grid):
        return np.eye(size)
    edges = np.linspace(grid[0], grid[-1], size + 1)[:, None]
    cells = np.r_[grid[0], (grid[1:] + grid[:-1]) / 2, grid[-1]]
    overlap = np.maximum(np.minimum(edges[1:], cells[1:]) - np.maximum(edges[:-1], cells[:-1]), 0)
    return overlap / overlap.sum(axis=1, keepdims=True)


def _encode(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()
