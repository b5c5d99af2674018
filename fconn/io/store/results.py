"""A study's results folder: tables and graphs for people, saved objects for redrawing."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from fconn import network
from fconn.covariance.base import ThresholdedCovariance
from fconn.covariance.estimators import LagSparseCovariance
from fconn.covariance.lag import pearson
from fconn.curves import Curves
from fconn.errors import InputError
from fconn.inference.result import Comparison
from fconn.io.formats.tables import write_table
from fconn.io.formats.text import path_safe, read_json
from fconn.io.store.archive import load, save
from fconn.io.store.folder import SUMMARY

FORMAT_VERSION = 1
MAIN, BASELINE = "comparison", "comparison-pearson"


@dataclass
class Results:
    summary: dict[str, Any]
    curves: Curves  # as analysed
    fits: dict[str, ThresholdedCovariance]
    tests: dict[str, Comparison]  # by folder: MAIN and BASELINE
    stability: dict[str, np.ndarray] = field(default_factory=dict)


def file_labels(names: Any) -> dict[str, str]:
    """Path-safe labels that stay distinct on file systems that ignore case."""
    labels: dict[str, str] = {}
    for index, name in enumerate(names, 1):
        label = path_safe(name)
        if len(label.encode()) > 100 or label.casefold() in map(str.casefold, labels.values()):
            label = f"{label[:30]}~{index}"
        labels[name] = label
    return labels


def write_results(folder: Path, results: Results) -> None:
    summary, curves = results.summary, results.curves
    everything = summary["regions"]

    def write_matrix(path: Path, matrix: np.ndarray) -> None:
        frame = pd.DataFrame(matrix, curves.regions, curves.regions, dtype=object)
        write_table(path, frame.reindex(index=everything, columns=everything), index=True)

    for name, fit in results.fits.items():
        group = folder / summary["groups"][name]["folder"]
        group.mkdir()
        matrices = {
            "support": fit.support_.astype(int),
            "statistic": fit.statistic_,
            "strength": fit.strength(debiased=True),
            "strength_paper": fit.strength(),
            "pearson": _mean_correlation(curves, fit.subjects_),
            "q_values": getattr(fit, "q_values_", None),
            "stability": results.stability.get(name),
        }
        if isinstance(fit, LagSparseCovariance):
            matrices |= {"peak_lag": fit.peak_lag_, "sign": fit.sign_}
        for stem, matrix in matrices.items():
            if matrix is not None:
                write_matrix(group / f"{stem}.tsv", matrix)
        graph = network.to_graph(fit)
        graph.graph["group"] = name
        nx.write_graphml(graph, group / "network.graphml", named_key_ids=True)
        write_table(
            group / "nodes.tsv", network.node_measures(graph).reindex(everything), index=True
        )
        if fit.modules_:
            write_table(group / "module_density.tsv", network.module_density(graph), index=True)
        if hasattr(fit, "cv_errors_"):
            curve = pd.DataFrame({"threshold": fit.cv_thresholds_, "error": fit.cv_errors_})
            write_table(group / "cross_validation.tsv", curve)
        save(fit, group / "fit.npz")
    for name, test in results.tests.items():
        save(test, folder / name / "test.npz")
        write_table(folder / name / "edges.tsv", test.table())
        if test.modules:
            write_table(folder / name / "modules.tsv", test.module_table())
    matched = network.mean_sparsity(results.fits)
    measures = {
        name: {
            "sparsity": matched,
            **network.graph_measures(network.to_graph(fit.rethreshold(sparsity=matched))),
        }
        for name, fit in results.fits.items()
    }
    write_table(
        folder / "graph_measures.tsv", pd.DataFrame(measures).T.rename_axis("group"), index=True
    )
    if len(results.fits) > 1:
        write_table(folder / "shared_edges.tsv", network.shared_edges(results.fits))
    write_table(folder / "subjects.tsv", pd.DataFrame(summary["subjects"]))
    save(curves, folder / "curves.npz")
    text = json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False)
    (folder / SUMMARY).write_text(text + "\n", encoding="utf-8")


def read_results(folder: Path) -> Results:
    summary = read_json(folder / SUMMARY)
    if summary.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{folder / SUMMARY} is not from `fconn run`, or is from a newer fconn.")
    fits = {
        name: load(folder / group["folder"] / "fit.npz")
        for name, group in summary["groups"].items()
    }
    tests = {name: load(folder / name / "test.npz") for name in summary["tests"]}
    return Results(summary, load(folder / "curves.npz"), fits, tests)


def _mean_correlation(curves: Curves, subjects: tuple[str, ...]) -> np.ndarray:
    """Averaged as Fisher z, a few subjects at a time."""
    batches = (curves.select(subjects[start : start + 32]) for start in range(0, len(subjects), 32))
    total = sum(np.arctanh(pearson(batch) * (1 - 1e-12)).sum(axis=0) for batch in batches)
    return np.where(np.eye(len(curves.regions)), 1, np.tanh(total / len(subjects)))
