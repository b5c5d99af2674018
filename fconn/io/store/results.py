"""A study's results, and reading them back from their folder."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fconn.coupling.intersubject import Intersubject
from fconn.covariance.base import ThresholdedCovariance
from fconn.curves import Curves
from fconn.curves.display import html_table, text_table
from fconn.curves.gaps import without_empty_ends
from fconn.errors import InputError, MissingFileError
from fconn.inference.registry import TESTS
from fconn.inference.result import Comparison
from fconn.io.formats.text import path_safe, read_json
from fconn.io.store import archive
from fconn.io.store.folder import SUMMARY

FORMAT_VERSION = 1
MAIN = "comparison"  # the folder of the test that is of the networks' own kind
PATTERN, REGIONS = TESTS["pattern"].folder, TESTS["regions"].folder
CHECKS = "checks"

# What every summary.json has had since format 1. A list holds the shape of its items, and the key
# `str` that of all a dictionary's values.
_NUMBER = int | float
_SHAPE = {
    "command": str,
    "estimator": {"name": str, "description": str, "smoothing": _NUMBER},
    "groups": {str: {"folder": str, "n_subjects": int, "n_edges": int, "sparsity": _NUMBER}},
    "tests": {str: {"p_global": _NUMBER, "n_edges_fdr": int, "n_edges_fwe": int}},
    "excluded": [{"subject": str, "reason": str}],
    "excluded_regions": [{"region": str, "reason": str}],
    "warnings": [str],
    "smoothing_sensitivity": [{"bandwidth": _NUMBER, "sparsity": dict}],
    "t_r": _NUMBER | None,
    "n_times": int,
    "atlas": dict | None,
    "processing": list,
    "regions": [str],
    "subjects": [{"subject": str, "group": str, "retained_volumes": int}],
    "options": {"alpha": _NUMBER, "formats": [str], "permutations": int, "scale": str},
    "versions": {"fconn": str},
}
_LATER_SHAPE = {
    "wider_tests": {str: {"p_global": _NUMBER}},
    "checks": {str: {"text": str}},
    "notes": [{"text": str, "action": str}],
}


@dataclass(repr=False)
class Results:
    """A whole study, as `run_study` returns it and `load` reads it from its folder.

    Attributes
    ----------
    summary : dict
        The content of ``summary.json``: what was read, who was left out, options and warnings.
    curves : Curves
        The curves from which the networks were estimated: scaled, and cropped or smoothed if so.
    fits : dict
        Each group's fitted estimator, by the group's name.
    tests : dict
        The result of each test of edges, by the name of its folder, such as
        ``"comparison-coupling"``. ``summary["primary_test"]`` names the one to report.
    stability : dict
        Each group's edge stability, if it was asked for.
    intersubject : dict
        Each group's inter-subject correlation and connectivity, as `intersubject` gives them.
    folder : pathlib.Path
        Where the tables, figures and ``report.html`` are.
    wider : dict
        The pattern and regional tests, by the names of their folders.
    checks : dict
        The checks of the finding: ``"motion"``, ``"sites"`` and ``"size"``.
    """

    summary: dict[str, Any]
    curves: Curves
    fits: dict[str, ThresholdedCovariance]
    tests: dict[str, Comparison]
    stability: dict[str, np.ndarray] = field(default_factory=dict)
    intersubject: dict[str, Intersubject] = field(default_factory=dict)
    folder: Path | None = None
    wider: dict[str, Any] = field(default_factory=dict)
    checks: dict[str, Any] = field(default_factory=dict)

    @property
    def pattern(self) -> Any:
        """The whole-network test of the primary question, or None."""
        return self.wider.get(PATTERN)

    @property
    def regions(self) -> Any:
        """The regional test of the primary question, or None."""
        return self.wider.get(REGIONS)

    def __repr__(self) -> str:
        return text_table(self._title(), {k: text for k, text in self._rows().items() if text})

    def _repr_html_(self) -> str:
        return html_table(self._title(), self._rows())

    def _title(self) -> str:
        return "Results of a study" + (f", in {self.folder}" if self.folder else "")

    def _rows(self) -> dict[str, str]:
        summary = self.summary
        rows = {"curves": repr(self.curves).removeprefix("<Curves: ").removesuffix(">")}
        for name, group in summary["groups"].items():
            rows[f"fits[{name!r}]"] = (
                f"{summary['estimator']['name']} network of {group['n_subjects']:,} subjects: "
                f"{group['n_edges']:,} edges, {group['sparsity']:.1%} zeros"
            )
        for name in sorted(summary["tests"], key=lambda name: name != summary["primary_test"]):
            test = summary["tests"][name]
            rows[f"tests[{name!r}]"] = (
                f"{'primary' if name == summary['primary_test'] else 'secondary'}: "
                f"p = {test['p_global']:.3g}; edges at {summary['options']['alpha']:g}: "
                f"{test['n_edges_fdr']:,} by FDR, {test['n_edges_fwe']:,} by FWE"
            )
        for name, test in summary.get("wider_tests", {}).items():
            rows[f"wider[{name!r}]"] = f"p = {test['p_global']:.3g}"
        for key in ("skipped_tests", "excluded", "excluded_regions", "warnings"):
            rows[f"summary[{key!r}]"] = f"{len(summary[key]):,} on record" if summary[key] else ""
        return rows


def load(path: str | os.PathLike[str]) -> Any:
    """Open a study's results folder, or a file from `save`, of this or any earlier release.

    Parameters
    ----------
    path : str or path
        The output folder of `run_study` or ``fconn run``, or a saved file.

    Returns
    -------
    Results, or the object that was saved
    """
    if Path(path).name == SUMMARY:
        return read_results(Path(path).parent)
    return read_results(Path(path)) if Path(path).is_dir() else archive.load(path)


def read_results(folder: Path) -> Results:
    summary = read_summary(folder)
    fits, stability, shared = {}, {}, {}
    for name, group in summary["groups"].items():
        fits[name] = archive.load(folder / group["folder"] / "fit.npz")
        if (table := folder / group["folder"] / "stability.tsv").exists():
            stability[name] = _read_matrix(table, summary["regions"], fits[name].regions_)
        if (saved := folder / group["folder"] / "intersubject.npz").exists():
            shared[name] = archive.load(saved)
    tests, wider = (
        {name: archive.load(folder / name / "test.npz") for name in summary[key]}
        for key in ("tests", "wider_tests")
    )
    checks = {name: archive.load(folder / CHECKS / f"{name}.npz") for name in summary["checks"]}
    curves = without_empty_ends(archive.load(folder / "curves.npz"))
    return Results(summary, curves, fits, tests, stability, shared, folder, wider, checks)


def file_labels(names: Any) -> dict[str, str]:
    """Path-safe labels that stay distinct on file systems that ignore case."""
    labels: dict[str, str] = {}
    for index, name in enumerate(names, 1):
        label = path_safe(name)
        if len(label.encode()) > 100 or label.casefold() in map(str.casefold, labels.values()):
            label = f"{label[:30]}~{index}"
        labels[name] = label
    return labels


def read_summary(folder: Path) -> dict[str, Any]:
    path, way_out = folder / SUMMARY, "Restore it from a copy, or run the study again."
    if not path.exists():
        raise MissingFileError(f"{folder} holds no results of `fconn run`: it has no {SUMMARY}.")
    try:
        summary = read_json(path)
    except InputError as error:
        raise InputError(f"{error} {way_out}") from None
    if summary.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{path} is not from `fconn run`, or is from a newer fconn.")
    if fault := _misshapen(summary, _SHAPE, ""):
        raise InputError(f"{path} is damaged: {fault[1:]} is missing or wrong. {way_out}")
    summary = _with_later_keys(summary)
    if fault := _misshapen(summary, _LATER_SHAPE, ""):
        raise InputError(f"{path} is damaged: {fault[1:]} is wrong. {way_out}")
    folders = [*summary["tests"], *summary["wider_tests"], *summary["checks"]]
    folders += [*(group["folder"] for group in summary["groups"].values())]
    if not summary["groups"] or any(Path(name).name != name or name == ".." for name in folders):
        raise InputError(f"{path} is damaged: it does not name the results' folders. {way_out}")
    return summary


def _misshapen(value: Any, shape: Any, place: str) -> str:
    """The first place at which `value` departs from `shape`, or ""."""
    if not isinstance(shape, dict | list):
        return "" if isinstance(value, shape) else place
    if isinstance(shape, list) and isinstance(value, list):
        parts = [(item, shape[0], f"{place}[{i}]") for i, item in enumerate(value)]
    elif not (isinstance(shape, dict) and isinstance(value, dict)):
        return place
    elif str in shape:
        parts = [(item, shape[str], f"{place}.{key}") for key, item in value.items()]
    else:
        parts = [(value.get(key, ...), inner, f"{place}.{key}") for key, inner in shape.items()]
    return next(filter(None, (_misshapen(*part) for part in parts)), "")


def _with_later_keys(summary: dict[str, Any]) -> dict[str, Any]:
    """Give a summary from an earlier release the keys that were added since, empty."""

    def fill(record: dict[str, Any], **empty: Any) -> None:
        record.update({key: value for key, value in empty.items() if key not in record})

    fill(summary, primary_test=MAIN if MAIN in summary["tests"] else None, time_locking=None)
    fill(summary, reading={}, sites={}, demographics=[], skipped_tests=[], events=[])
    fill(summary, storage="float64", uncropped_subjects=[])
    fill(summary, wider_tests={}, overall=None, checks={}, counts=None, censoring=None)
    fill(summary, notes=[{"text": text, "action": "check"} for text in summary["warnings"]])
    fill(summary["estimator"], chosen_because=None)
    options = summary["options"]
    fill(options, tests=None, contrast=None, events=None, weights=True, edges_of=None)
    fill(options, model=None, effect=None, families=None, reference=[], motion=None)
    fill(options, contrasts=[options["contrast"]] if options["contrast"] else [])
    for group in summary["groups"].values():
        fill(group, notes=[], n_components=None)
    for test in summary["tests"].values():
        fill(test, n_subjects=len(summary["subjects"]))
    for subject in summary["subjects"]:
        fill(subject, site=None, score=None, t_r=None, n_volumes=None)
    return summary


def _read_matrix(path: Path, written: list[str], kept: tuple[str, ...]) -> np.ndarray:
    places = [written.index(region) for region in kept]
    try:
        header, *rows = (line.split("\t") for line in path.read_text("utf-8").split("\n"))
        if any(rows[j][0] != header[j + 1] for j in places):
            raise ValueError("The rows were sorted.")
        return np.array([[rows[j][k + 1] for k in places] for j in places], dtype=float)
    except (IndexError, ValueError):
        raise InputError(f"{path} is no longer the matrix that `fconn run` wrote.") from None
