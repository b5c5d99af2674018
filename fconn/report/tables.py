"""The page's tables, none of which grows with the number of subjects or edges."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fconn.errors import listing
from fconn.inference import phrases, significance
from fconn.inference.result import Comparison
from fconn.inference.sentences import signed
from fconn.io.store.demographics import demographics_table, sites_table
from fconn.report import prose
from fconn.report.overview import Overview

MAX_ROWS = 200
MAX_REASONS, MAX_NAMES = 50, 30
_HEADINGS = {
    "group": "Group",
    "site": "Site",
    "mean_fd": "Mean displacement (mm)",
    "retained_volumes": "Retained volumes",
}


class Row(NamedTuple):
    cells: dict[str, Any]
    edge: int | None = None
    marked: bool = False


class Estimate(float):
    """It is shown to as many places as its interval."""

    places = 3


def number(value: float) -> str:
    if isinstance(value, int | np.integer):
        return signed(value, ",")
    return signed(value, f".{value.places}f" if isinstance(value, Estimate) else ".3g")


def test_rows(study: Overview) -> list[Row]:
    """The tests of edges."""
    return [
        Row(
            {
                "Role": "Secondary" if place else "Primary",
                "Test": phrases.capital(significance.name_of(test)),
                "Asks whether": prose.claim(test),
                "n": study.summary["tests"][folder]["n_subjects"],
                "p, all edges": test.p_global,
                "Edges, FDR": test.count("q_edges", study.alpha),
                "Edges, FWE": test.count("p_fwe", study.alpha),
                "p, NBS": float(test.p_nbs.min()),
                "Folder": folder,
            },
            marked=not place,
        )
        for place, (folder, test) in enumerate(study.tests.items())
    ]


def overall_rows(study: Overview) -> list[Row]:
    overall: Any = study.first.overall if study.first.is_joint else {"parts": {}}
    return [
        Row({"Part": name.capitalize(), "Share": overall["shares"][name], "Its own p": p})
        for name, p in overall["parts"].items()
    ]


def frame_rows(table: pd.DataFrame) -> list[Row]:
    table = table.head(MAX_ROWS).rename(columns=lambda name: name.replace("_", " "))
    return list(map(Row, table.astype(object).where(table.notna(), "").to_dict("records")))


def region_rows(study: Overview) -> list[Row]:
    if (test := study.first.regions) is None:
        return []
    return [
        Row(
            {
                "Region": test.name(j),
                "Measure": test.wordings[m].label,
                "Unit": test.wordings[m].unit,
                **_interval_cells(test.estimate[m, j], test.ci_low[m, j], test.ci_high[m, j]),
                "p": test.p[m, j],
                "q (FDR)": test.q[m, j],
                "p (FWE)": test.p_fwe[m, j],
            },
            marked=test.p_fwe[m, j] <= study.alpha,
        )
        for m, j in test.ranked()[:MAX_ROWS]
    ]


def module_rows(study: Overview) -> list[Row]:
    test = study.primary
    if test is None or len(test.module_names) < 2:
        return []
    rows = []
    for pair in test.module_table().sort_values("p", kind="stable").head(MAX_ROWS).itertuples():
        cells = {"Module 1": pair.module_1, "Module 2": pair.module_2}
        if modules := test.of_modules:
            cells |= _estimate_cells(modules, *map(modules.regions.index, cells.values()))
        rows.append(Row(cells | {"p": pair.p, "q (FDR)": pair.q}, marked=pair.q <= study.alpha))
    return rows


def edge_rows(study: Overview) -> list[Row]:
    """The edges with the strongest evidence; without a test, those that lead the networks."""
    regions, test = study.regions, study.primary
    if test is None:
        pairs = study.leading[:MAX_ROWS]
        columns = {
            f"Strength in {study.name(name)}": fit.strength(debiased=True) * fit.sign_ + 0.0
            for name, fit in study.results.fits.items()
        }
    else:
        pairs = significance.leading(test, study.alpha, MAX_ROWS)
        columns = {
            "p": test.p_edges,
            "q (FDR)": test.q_edges,
            "p (FWE)": test.p_fwe,
            "p (NBS)": test.p_nbs,
        }
    rows = []
    for (j, k), key in zip(pairs, study.keys(pairs).tolist(), strict=True):
        cells: dict[str, Any] = {"Region 1": regions[j], "Region 2": regions[k]}
        if test is not None:
            cells |= _estimate_cells(test, j, k)
        cells |= {heading: matrix[j, k] for heading, matrix in columns.items()}
        found = test is not None and min(test.q_edges[j, k], test.p_fwe[j, k]) <= study.alpha
        rows.append(Row(cells, key, bool(found)))
    return rows


def _estimate_cells(test: Comparison, j: int, k: int) -> dict[str, Any]:
    measure, levels = test.measure_of(j, k), phrases.level_names(test)
    if not test.bounds:
        side = phrases.capital(f"{measure.comparatives[0]} in")
        return {"Effect": test.effect[j, k], side: levels[test.larger[j, k]]}
    cells = _interval_cells(*(matrix[j, k] for matrix in (test.estimates, *test.bounds)))
    if len(test.measures) > 1:
        lagged = measure.view == "lag" and measure.qualifier
        cells["Kind"] = f"{measure.name}, {lagged}" if lagged else measure.name
    if len(test.levels) > 2:
        earlier, later = sorted([test.larger[j, k], test.smaller[j, k]])
        cells["Groups"] = f"{levels[later]} − {levels[earlier]}"
    return cells


def _interval_cells(estimate: float, low: float, high: float) -> dict[str, Any]:
    shown = Estimate(estimate)
    shown.places = max(shown.places, phrases.decimals(low, high))
    ends = (signed(end, f".{shown.places}f") for end in (low, high))
    return {"Estimate": shown, "95% interval": "\xa0to\xa0".join(ends)}


def quality_rows(summary: dict[str, Any]) -> list[Row]:
    subjects = pd.DataFrame(summary["subjects"])
    subjects["retained"] = subjects["retained_volumes"] * (summary["t_r"] or 1)
    columns = {
        f"Retained time ({'s' if summary['t_r'] else 'volumes'})": ("retained", "{:.0f}"),
        "Mean displacement (mm)": ("mean_fd", "{:.2f}"),
        "Lowest region coverage": ("min_coverage", "{:.2f}"),
    }
    columns = {key: own for key, own in columns.items() if subjects[own[0]].notna().any()}
    rows = []
    for name in summary["groups"]:
        members = subjects[subjects["group"] == name]
        row: dict[str, Any] = {"Group": name, "Subjects in the network": len(members)}
        for heading, (column, form) in columns.items():
            values = members[column].dropna()
            spread = f"{form} ({form} to {form})"
            row[heading] = (
                spread.format(values.median(), values.min(), values.max())
                if len(values)
                else "not known"
            )
        rows.append(Row(row))
    return rows


def people_tables(summary: dict[str, Any]) -> dict[str, Any]:
    sites = sites_table(summary).to_dict("index") if len(summary["sites"]) > 1 else {}
    demographics = demographics_table(summary).head(MAX_ROWS).to_dict("records")
    return {
        "demographics": [
            Row({_HEADINGS.get(title, title): cell for title, cell in row.items()})
            for row in demographics
        ],
        "sites": [
            Row({"Site": site} | {f"n, {group}": count for group, count in counts.items()})
            for site, counts in list(sites.items())[:MAX_ROWS]
        ],
        "reading": [
            Row({"What": what, "As read": how}) for what, how in summary["reading"].items()
        ],
        "excluded": _excluded(summary),
        "excluded_regions": [
            Row({"Region": entry["region"], "Reason": entry["reason"]})
            for entry in summary["excluded_regions"]
        ],
    }


def _excluded(summary: dict[str, Any]) -> list[Row]:
    tested = {entry["subject"] for entry in summary["uncropped_subjects"]}
    reasons: dict[str, list[str]] = {}
    for entry in summary["excluded"]:
        partly = " (left out of the networks, and kept in tests that use whole scans)"
        reason = entry["reason"] + (partly if entry["subject"] in tested else "")
        reasons.setdefault(reason, []).append(entry["subject"])
    listed = sorted(reasons.items(), key=lambda item: -len(item[1]))
    if rest := [name for _, names in listed[MAX_REASONS:] for name in names]:
        listed[MAX_REASONS:] = [("other reasons, which summary.json gives", rest)]
    return [
        Row({"Reason": reason, "n": len(names), "Subjects": listing(names, MAX_NAMES)})
        for reason, names in listed
    ]
