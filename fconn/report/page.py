"""report.html: one file that needs no network."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from fconn.io.store.results import MAIN, Results
from fconn.report import prose
from fconn.report.explorer import explorer_data
from fconn.report.figures import leading_edges, write_figures

REPORT = "report.html"
TABLE_ROWS = 200


def write_report(
    folder: Path, results: Results, formats: list[str], sparsity: float | None = None
) -> None:
    fits, summary = results.fits, results.summary
    if sparsity is not None:
        fits = {name: fit.rethreshold(sparsity=sparsity) for name, fit in fits.items()}
    templates = Environment(
        loader=PackageLoader("fconn.report"), autoescape=True, undefined=StrictUndefined
    )
    test = results.tests.get(MAIN)
    excluded: dict[str, list[str]] = {}
    for entry in summary["excluded"]:
        excluded.setdefault(entry["reason"], []).append(entry["subject"])
    page = templates.get_template(REPORT).render(
        summary=summary,
        synthetic=summary["command"].startswith("fconn demo"),
        redrawn=sparsity,
        findings=prose.findings(replace(results, fits=fits)),
        methods=prose.methods(summary),
        figures=write_figures(folder, results, fits, formats),
        test=test,
        modules=test.module_table().to_dict("records") if test and test.modules else [],
        edges=_edge_rows(results),
        quality=_quality_rows(summary),
        excluded=excluded,
        explorer=explorer_data(results, fits),
    )
    (folder / REPORT).write_text(page, encoding="utf-8")


def _edge_rows(results: Results) -> list[dict[str, Any]]:
    """The edges with the strongest evidence of a difference; without a test, the leading ones."""
    regions = results.curves.regions
    if test := results.tests.get(MAIN):
        table = test.table().head(TABLE_ROWS)
        headings = {
            "effect": "Effect",
            "larger_in": "Larger in",
            "p_edges": "p",
            "q_edges": "q (FDR)",
            "p_fwe": "p (FWE)",
            "p_nbs": "p (component)",
        }
        pairs = [
            tuple(map(regions.index, pair)) for pair in table[["region_1", "region_2"]].to_numpy()
        ]
        cells = table[list(headings)].rename(columns=headings).to_dict("records")
    else:
        pairs = leading_edges(results)[:TABLE_ROWS].tolist()
        strengths = {
            f"Strength in {name}": fit.strength(debiased=True) for name, fit in results.fits.items()
        }
        cells = [{heading: matrix[j, k] for heading, matrix in strengths.items()} for j, k in pairs]
    return [
        {
            "key": j * len(regions) + k,
            "cells": {"Region 1": regions[j], "Region 2": regions[k], **row},
        }
        for (j, k), row in zip(pairs, cells, strict=True)
    ]


def _quality_rows(summary: dict[str, Any]) -> list[dict[str, str]]:
    subjects = pd.DataFrame(summary["subjects"])
    subjects["retained"] = subjects["retained_volumes"] * (summary["t_r"] or 1)
    columns = {
        f"Retained time ({'s' if summary['t_r'] else 'volumes'})": ("retained", "{:.0f}"),
        "Mean displacement (mm)": ("mean_fd", "{:.2f}"),
        "Lowest region coverage": ("min_coverage", "{:.2f}"),
    }
    rows = []
    for name in summary["groups"]:
        members = subjects[subjects["group"] == name]
        row = {"Group": name, "Subjects": str(len(members))}
        for heading, (column, form) in columns.items():
            values = members[column].dropna()
            spread = f"{form} ({form} to {form})"
            row[heading] = (
                spread.format(values.median(), values.min(), values.max())
                if len(values)
                else "not known"
            )
        rows.append(row)
    return rows
