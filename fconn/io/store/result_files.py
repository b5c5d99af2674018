"""Writing a study's results: tables and graphs for people, saved objects for redrawing."""

import json
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from fconn import network
from fconn.covariance.base import ThresholdedCovariance
from fconn.covariance.lag import pearson
from fconn.curves import Curves
from fconn.curves.gaps import from_time_zero
from fconn.io.formats.tables import write_table
from fconn.io.store.archive import save
from fconn.io.store.demographics import demographics_table, sites_table
from fconn.io.store.folder import SUMMARY
from fconn.io.store.graphml import write_graphml
from fconn.io.store.results import CHECKS, Results
from fconn.resources import chunks

REDRAWN = "redrawn"
MANY_REGIONS, FEW_DIGITS = 400, 6  # Beyond this, full digits make tables of hundreds of MB.
BATCH_CELLS = 2_000_000
Fits = dict[str, ThresholdedCovariance]


def write_results(folder: Path, results: Results) -> None:
    summary = results.summary
    for name in results.fits:
        _write_group(folder / summary["groups"][name]["folder"], results, name)
    for name, test in (results.tests | results.wider).items():
        _write_test(folder / name, test, summary["options"]["alpha"])
    for name, check in results.checks.items():
        save(check, folder / CHECKS / f"{name}.npz")
        if check.made:
            write_table(folder / CHECKS / f"{name}.tsv", check.table())
    _write_matched(folder, results.fits, network.mean_sparsity(results.fits))
    write_table(folder / "subjects.tsv", pd.DataFrame(summary["subjects"]))
    write_table(folder / "demographics.tsv", demographics_table(summary))
    if summary["sites"]:
        write_table(folder / "sites.tsv", sites_table(summary), index=True)
    reading = pd.DataFrame(summary["reading"].items(), columns=["item", "as read"])
    write_table(folder / "reading.tsv", reading)
    curves = from_time_zero(results.curves) if summary.get("saved_from_zero") else results.curves
    save(curves, folder / "curves.npz")
    text = json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False)
    # A path that is not valid UTF-8 becomes JSON's own escapes.
    (folder / SUMMARY).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def write_redrawn(folder: Path, results: Results, sparsity: float) -> None:
    """The graphs and their measures at the sparsity at which the figures are redrawn."""
    (folder / REDRAWN).mkdir()
    _write_matched(folder / REDRAWN, results.fits, sparsity)
    for name, fit in results.fits.items():
        prefix = folder / REDRAWN / f"{results.summary['groups'][name]['folder']}_"
        _write_graph(str(prefix), fit.rethreshold(sparsity=sparsity), name, results)


def _digits(regions: tuple[str, ...]) -> int | None:
    return FEW_DIGITS if len(regions) > MANY_REGIONS else None


def _write_group(folder: Path, results: Results, name: str) -> None:
    fit, everything = results.fits[name], results.summary["regions"]
    folder.mkdir()
    matrices = {
        "support": fit.support_.astype(int),
        "sign": fit.sign_,
        "statistic": fit.statistic_,
        "strength": fit.strength(debiased=True),
        "strength_paper": fit.strength(),
        "pearson": _mean_correlation(results.curves, fit.subjects_),
        "q_values": getattr(fit, "q_values_", None),
        "stability": results.stability.get(name),
        "peak_lag": getattr(fit, "peak_lag_", None),
    }
    if shared := results.intersubject.get(name):
        table = pd.concat([shared.isc, shared.shared, shared.locked.astype("Int8")], axis=1)
        write_table(folder / "isc.tsv", table.reindex(everything), index=True)
        save(shared, folder / "intersubject.npz")
        if shared.time_locked or len(everything) <= MANY_REGIONS:  # Else megabytes of noise.
            matrices["isfc"] = shared.isfc.to_numpy()
    for stem, matrix in matrices.items():
        if matrix is not None:
            frame = pd.DataFrame(matrix, fit.regions_, fit.regions_)
            frame = frame.reindex(index=everything, columns=everything)
            # Whole numbers became floats if a region was left out; few digits print them whole.
            digits = FEW_DIGITS if matrix.dtype.kind == "i" else _digits(fit.regions_)
            write_table(folder / f"{stem}.tsv", frame, index=True, digits=digits)
    _write_graph(f"{folder}/", fit, name, results)
    if hasattr(fit, "cv_errors_"):
        curve = pd.DataFrame({"threshold": fit.cv_thresholds_, "error": fit.cv_errors_})
        write_table(folder / "cross_validation.tsv", curve)
    save(fit, folder / "fit.npz")


def _write_graph(prefix: str, fit: ThresholdedCovariance, name: str, results: Results) -> None:
    graph: nx.Graph = network.to_graph(fit)
    graph.graph["group"] = name
    write_graphml(Path(f"{prefix}network.graphml"), graph, _digits(fit.regions_))
    nodes = network.node_measures(graph).reindex(results.summary["regions"])
    write_table(Path(f"{prefix}nodes.tsv"), nodes, index=True)
    if fit.modules_:
        write_table(Path(f"{prefix}module_density.tsv"), network.module_density(graph), index=True)


def _write_matched(folder: Path, fits: Fits, sparsity: float) -> None:
    measures = {
        name: {"sparsity": sparsity}
        | network.graph_measures(network.to_graph(fit.rethreshold(sparsity=sparsity)))
        for name, fit in fits.items()
    }
    table = pd.DataFrame(measures).T.rename_axis("group")
    write_table(folder / "graph_measures.tsv", table, index=True)
    if len(fits) > 1:
        write_table(folder / "shared_edges.tsv", network.shared_edges(fits, sparsity, signs=True))


def _write_test(folder: Path, test: Any, alpha: float) -> None:
    save(test, folder / "test.npz")
    for stem, table in test.tables(alpha).items():
        is_large = len(table) > MANY_REGIONS * (MANY_REGIONS - 1) / 2
        is_large |= stem == "subjects" and table.size > MANY_REGIONS**2
        digits = FEW_DIGITS if is_large else None
        write_table(folder / f"{stem}.tsv", table, index=bool(table.index.name), digits=digits)


def _mean_correlation(curves: Curves, subjects: tuple[str, ...]) -> np.ndarray:
    """Averaged as Fisher z, a few subjects at a time."""
    p, wanted = len(curves.regions), set(subjects)
    rows = [row for row, subject in enumerate(curves.subjects) if subject in wanted]
    parts = chunks(len(rows), p * max(p, len(curves.times)), BATCH_CELLS)
    batches = (curves.values[rows[part]] for part in parts)
    total = sum(np.arctanh(pearson(batch) * (1 - 1e-12)).sum(axis=0) for batch in batches)
    return np.where(np.eye(p), 1, np.tanh(total / len(rows)))
