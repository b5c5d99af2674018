"""Who took part, by group and site: as summary.json keeps it, and as tables to read."""

from typing import Any

import pandas as pd

ALL_SITES = "all sites"


def count_sites(groups: pd.Series, sites: pd.Series | None) -> dict[str, dict[str, int]]:
    """Site to group to the number of subjects."""
    if sites is None:
        return {}
    return {
        str(site): {str(name): int(n) for name, n in members.value_counts(sort=False).items()}
        for site, members in groups.groupby(sites, observed=True)
    }


def describe_people(
    measures: pd.DataFrame, groups: pd.Series, sites: pd.Series | None
) -> list[dict[str, Any]]:
    """One row per group, then one per group and site if there are several sites."""
    parts: list[tuple[Any, str | None, pd.DataFrame]]
    parts = [(name, None, rows) for name, rows in measures.groupby(groups, observed=True)]
    if sites is not None and sites.nunique() > 1:
        by_both = measures.groupby([groups, sites], observed=True)
        parts += [(name, str(site), rows) for (name, site), rows in by_both]
    return [
        {
            "group": str(name),
            "site": site,
            "n": len(rows),
            "measures": {title: _describe(column.dropna()) for title, column in rows.items()},
        }
        for name, site, rows in parts
    ]


def _describe(known: pd.Series) -> dict[str, Any]:
    if not pd.api.types.is_numeric_dtype(known):
        counts = known.value_counts().sort_index()
        return {"n": len(known), "counts": {str(level): int(n) for level, n in counts.items()}}
    figures = {"mean": known.mean(), "sd": known.std(), "min": known.min(), "max": known.max()}
    return {"n": len(known)} | {k: None if pd.isna(v) else float(v) for k, v in figures.items()}


def sites_table(summary: dict[str, Any]) -> pd.DataFrame:
    """Subjects by site (rows) and group (columns)."""
    return pd.DataFrame.from_dict(summary["sites"], orient="index").rename_axis("site")


def demographics_table(summary: dict[str, Any]) -> pd.DataFrame:
    """As a paper prints it: "mean (SD)" for numbers, and counts for categories."""
    rows = summary["demographics"]
    by_site = any(row["site"] is not None for row in rows)
    records = []
    for row in rows:
        site = {"site": row["site"] or ALL_SITES} if by_site else {}
        record = {"group": row["group"], **site, "n": row["n"]}
        for title, measure in row["measures"].items():
            heading = f"{title} (column)" if title in ("group", "site", "n") else title
            record[heading] = _as_text(measure, row["n"])
        records.append(record)
    return pd.DataFrame(records)


def _as_text(measure: dict[str, Any], n: int) -> str:
    if not measure["n"]:
        return "n/a"
    if "counts" in measure:
        text = ", ".join(f"{level}: {count}" for level, count in measure["counts"].items())
    else:
        size = max(abs(measure["mean"]), measure["sd"] or 0)
        form = ".1f" if size >= 5 else ".2f" if size >= 0.1 else ".2g"
        text = f"{measure['mean']:{form}}"
        text += "" if measure["sd"] is None else f" ({measure['sd']:{form}})"
    return text + (f"; {n - measure['n']} unknown" if measure["n"] < n else "")
