"""The content of summary.json."""

import json
import os
import platform
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from importlib.metadata import version
from pathlib import Path
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd

import fconn
from fconn.atlas import Atlas
from fconn.curves import Curves
from fconn.curves.display import text_table
from fconn.errors import InputError, counted
from fconn.io.cohort.participants import read_participants
from fconn.io.store.demographics import count_sites, describe_people, sites_table
from fconn.io.store.results import FORMAT_VERSION, file_labels
from fconn.study.cohort import Cohort
from fconn.study.comparisons import Outcomes
from fconn.study.network_estimator import why_chosen
from fconn.study.networks import Networks
from fconn.study.options import StudyOptions
from fconn.study.roster import MOTION
from fconn.study.timing import SharedTiming

# Columns that a demographics table shows even if the study does not use them.
_USUAL_MEASURES = re.compile(r"(interview_)?age([ _]?(in[ _])?(yrs|years|at[ _]scan))?|sex|gender")
MAX_REASONS = 5
FEW_CODES = 2  # A column with so few values is a category, even if they are numbers.
_ABSENT = "with censored volumes counted as absent"
_ESTIMATORS = {  # What each is, and what it does with censored volumes.
    "surface": ("sample covariance function", _ABSENT),
    "smoothed": ("local linear surface smoother over the observed volumes", ""),
    "lag": ("mean cross-covariance by lag", "over pairs of uncensored volumes"),
    "shrunk": ("sample covariance function, shrunk cell by cell in a learned basis", _ABSENT),
    "precision": ("functional precision matrix, which keeps direct connections only", _ABSENT),
}
_LIBRARIES = (
    "numpy",
    "scipy",
    "scikit-learn",
    "pandas",
    "nilearn",
    "nibabel",
    "networkx",
    "matplotlib",
)


def summarise(
    options: StudyOptions,
    cohort: Cohort,
    networks: Networks,
    tests: Outcomes,
    timing: SharedTiming,
    smoothing: float,
) -> dict[str, Any]:
    curves, atlas, fits = cohort.curves, cohort.atlas, networks.fits
    people = _people(cohort, options)
    first = tests.primary or next(iter(tests.steps), None)
    tested = list(tests.subjects(first) if first else curves.subjects)
    groups, sites = cohort.roster.groups[tested], _sites(cohort, tested)
    censored = bool((~curves.observed).any())
    labels = file_labels(fits)
    summary = {
        "format_version": FORMAT_VERSION,
        "command": options.command,
        "estimator": {
            "name": options.estimator,
            "description": describe_estimator(options.estimator, censored),
            "smoothing": smoothing,
            "strength": "debiased",
            "chosen_because": why_chosen(options),
        },
        "groups": {
            name: {
                "n_subjects": len(fit.subjects_),
                "threshold": fit.threshold_,
                "sparsity": fit.sparsity_,
                "n_edges": int(np.triu(fit.support_, 1).sum()),
                "n_grid": len(fit.covariance_.grid),
                "folds": fit.cv,
                "bandwidth": getattr(fit, "bandwidth", None),
                "folder": f"group-{labels[name]}",
                "n_components": getattr(fit, "n_components_", None),
                "notes": fit.notes_,
                "fingerprint": networks.fingerprints[name],
            }
            for name, fit in fits.items()
        },
        "tests": {
            folder: {
                "estimator": test.estimator,
                "p_global": test.p_global,
                "n_edges_fdr": test.count("q_edges", options.alpha),
                "n_edges_fwe": test.count("p_fwe", options.alpha),
                "p_nbs": float(test.p_nbs.min()),
                "n_subjects": len(tests.subjects(folder)),
                "contrast": tests.steps[folder].data.contrast,
            }
            for folder, test in tests.of_edges.items()
        },
        "wider_tests": {
            folder: {"estimator": step.test.name, "follows": step.follows}
            | plain(tests.results[folder].summary(options.alpha))
            for folder, step in tests.steps.items()
            if not step.test.is_of_edges
        },
        "overall": plain(tests.overall),
        "checks": {name: plain(check.summary()) for name, check in tests.checks.items()},
        "primary_test": tests.primary,
        "skipped_tests": tests.plan.skipped,
        "time_locking": timing.verdict(options.estimator),
        "events": timing.common_events(),
        "reading": cohort.reading,
        "censoring": cohort.censoring,
        "counts": _counts(cohort, tested),
        "sites": count_sites(groups, sites),
        "demographics": describe_people(
            _measures(cohort, people, options).loc[tested], groups, sites
        ),
        "excluded": [{"subject": s, "reason": why} for s, why in curves.excluded.items()],
        "excluded_regions": [
            {"region": r, "reason": why} for r, why in curves.excluded_regions.items()
        ],
        "warnings": [],
        "smoothing_sensitivity": networks.sensitivity,
        "t_r": curves.t_r,
        "n_times": len(curves.times),
        "saved_from_zero": cohort.saved_from_zero,
        "storage": curves.values.dtype.name,
        "atlas": _atlas(atlas) if isinstance(atlas, Atlas) else None,
        "processing": cohort.processing,
        "regions": cohort.as_read.regions,
        "subjects": [people.pop(subject) for subject in curves.subjects],
        "uncropped_subjects": list(people.values()),
        "options": _recorded(options),
        "versions": {"fconn": fconn.__version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
    }
    return json.loads(json.dumps(summary, default=str))


def _recorded(options: StudyOptions) -> dict[str, Any]:
    chosen = {k: v for k, v in plain(options).items() if k not in ("check", "verbose", "scheduler")}
    first = options.contrasts[0] if options.contrasts else None
    return chosen | {"contrast": first, "contrasts": options.contrasts, "filters": options.filters}


def plain(value: Any) -> Any:
    """An option's value as JSON can hold it. Data in memory are described, not copied."""
    if isinstance(value, pd.DataFrame):
        return "<DataFrame: {} rows, {} columns>".format(*value.shape)
    if isinstance(value, Atlas | Curves):
        return repr(value)
    is_bunch = isinstance(value, Mapping) and "maps" in value  # one of nilearn's atlases
    if is_bunch or hasattr(value, "get_params") or hasattr(value, "dataobj"):
        return f"<{type(value).__name__}>"
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(plain, value))
    if isinstance(value, float | np.floating):
        return float(value) if np.isfinite(value) else None
    if isinstance(value, np.generic):
        return value.item()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def describe_reading(cohort: Cohort) -> str:
    """What was read, and the subjects by site and group, for the console."""
    lines = [text_table("What was read:", cohort.reading)]
    everyone = list(cohort.whole.subjects)
    if sites := count_sites(cohort.roster.groups[everyone], _sites(cohort, everyone)):
        table = sites_table({"sites": sites}).rename_axis(index=None, columns="site")
        lines += ["Subjects by site and group:"]
        lines += [f"  {line}" for line in table.to_string().splitlines()]
    return "\n".join(lines)


def describe_left_out(excluded: Mapping[str, str]) -> str:
    """The commonest reasons, for the console; "" if nobody is left out."""
    commonest = Counter(excluded.values()).most_common(MAX_REASONS)
    lines = [f"{counted(n, 'subject')}: {shorten(why, 100)}" for why, n in commonest]
    if rest := len(excluded) - sum(count for _, count in commonest):
        lines.append(f"{counted(rest, 'subject')}: other reasons")
    heading = f"Left out: {counted(len(excluded), 'subject')}, whom summary.json lists."
    return "\n  ".join([heading, *lines]) if excluded else ""


def _atlas(atlas: Atlas) -> dict[str, Any]:
    return {
        "name": atlas.name,
        "citation": atlas.citation,
        "kind": atlas.kind,
        "individual": atlas.is_individual,
        "radii": sorted(set(atlas.shapes)) if atlas.kind == "spheres" else None,
    }


def _counts(cohort: Cohort, scans: list[str]) -> dict[str, int | None]:
    people, families = cohort.roster.people, cohort.roster.families
    return {
        "scans": len(scans),
        "people": len(scans) if people is None else people[scans].nunique(),
        "families": None if families is None else families[scans].nunique(),
    }


def _sites(cohort: Cohort, subjects: list[str]) -> pd.Series | None:
    return None if cohort.roster.sites is None else cohort.roster.sites[subjects]


def _people(cohort: Cohort, options: StudyOptions) -> dict[str, dict[str, Any]]:
    """A row for each subject, including those whom only the uncropped tests use."""
    roster, rows = cohort.roster, {}
    groups = roster.groups.to_dict()
    sites = {} if roster.sites is None else roster.sites.dropna().map(str).to_dict()
    scores = {} if roster.score is None else roster.score.to_dict()
    motion = roster.motion.to_dict() if options.motion and roster.motion is not None else {}
    read = cohort.as_read.select(cohort.curves.subjects)
    retained = dict(zip(read.subjects, read.observed.sum(axis=1), strict=True))
    for curves in (cohort.whole, cohort.curves):
        for i, (subject, seen) in enumerate(zip(curves.subjects, curves.observed, strict=True)):
            rows[subject] = {
                "subject": subject,
                "group": groups[subject],
                **({} if roster.people is None else {"person": roster.people[subject]}),
                "retained_volumes": retained.get(subject, seen.sum()),
                "mean_fd": motion.get(subject, None if curves.motion is None else curves.motion[i]),
                "min_coverage": None if curves.coverage is None else curves.coverage[i].min(),
                "site": sites.get(subject),
                "score": scores.get(subject),
                **cohort.acquisition[subject],
            }
    return plain(rows)


def _measures(
    cohort: Cohort, people: dict[str, dict[str, Any]], options: StudyOptions
) -> pd.DataFrame:
    """The columns of the demographics table, by subject."""
    roster = cohort.roster
    table = roster.table if len(roster.table.columns) else _unused_table(list(people), options)
    usual = [name for name in table if _USUAL_MEASURES.fullmatch(str(name).casefold())]
    columns = {name: table[name] for name in usual}
    if options.score and roster.score is not None:
        columns[options.score] = roster.score
    for name, column in roster.covariates.items():
        if name != MOTION or name in roster.table:
            columns[name] = column
    for name, column in columns.items():
        is_code = name in usual and "age" not in name.casefold()
        if is_code or column.nunique() <= FEW_CODES:
            columns[name] = column.map(_as_level, na_action="ignore").astype(object)
    quality = pd.DataFrame(people.values(), people)[["mean_fd", "retained_volumes"]]
    for name, column in quality.astype(float).dropna(axis=1, how="all").items():
        columns.setdefault(name, column)
    return pd.DataFrame(columns).reindex(people)


def _unused_table(subjects: list[str], options: StudyOptions) -> pd.DataFrame:
    """The inputs' participants.tsv, which no option needed: so a fault in it stops nothing."""
    for path in filter(os.path.isfile, (Path(item, "participants.tsv") for item in options.inputs)):
        with suppress(InputError):
            return read_participants(
                path, subjects, id_column=options.id_column, na_values=options.na_values
            )
    return pd.DataFrame()


def _as_level(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def describe_estimator(name: str, censored: bool) -> str:
    whole, with_gaps = _ESTIMATORS[name]
    return f"{whole}, {with_gaps}" if censored and with_gaps else whole
