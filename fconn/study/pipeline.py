"""`fconn run` and `fconn report`."""

import os
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from fconn.covariance.smoothed.presmoothing import smooth_curves
from fconn.errors import FconnWarning, InputError, warn
from fconn.inference.stability import edge_stability
from fconn.io.formats.tables import write_table
from fconn.io.store.folder import STATE, owned_files, results_folder
from fconn.io.store.results import Results, read_results, write_results
from fconn.report.figures import FIGURES
from fconn.report.page import REPORT, write_report
from fconn.study import analysis
from fconn.study.gathering import gather
from fconn.study.options.analysis import StudyOptions
from fconn.study.roster import MIN_CROSS_VALIDATED
from fconn.study.summary import summarise

SMALL_GROUP = 20


def run(options: StudyOptions, announce: Callable[[str], None]) -> Results:
    with results_folder(options.output) as staging, _recorded_warnings() as recorded:
        announce("Checking and reading the inputs")
        cohort = gather(options)
        smoothing = analysis.smoothing_bandwidth(cohort.curves, options)
        curves = smooth_curves(cohort.curves, smoothing) if smoothing else cohort.curves
        if curves.t_r is None:
            warn("The repetition time is unknown, so times and lags count volumes: give --t-r.")
        announce("Estimating {} subjects, {} time points, {} regions".format(*curves.values.shape))
        tests = analysis.compare(curves, cohort.roster, options)
        estimator = analysis.make_estimator(curves, options)
        fits = analysis.fit_groups(estimator, curves, cohort.roster)
        smallest = min(len(fit.subjects_) for fit in fits.values())
        if smallest < SMALL_GROUP:
            warn(
                f"With only {smallest} subjects in a group, "
                "expect the network to change from sample to sample."
            )
        results = Results(summarise(options, cohort, fits, tests, smoothing), curves, fits, tests)
        if options.stability:
            results.stability = {
                name: edge_stability(fit, options.stability, random_state=options.seed)
                for name, fit in fits.items()
            }
        if options.sensitivity and smallest >= MIN_CROSS_VALIDATED:
            results.summary["smoothing_sensitivity"] = analysis.smoothing_sensitivity(
                cohort.curves, cohort.roster, estimator, fits, smoothing
            )
        announce("Writing tables, figures and the report")
        results.summary["warnings"] = list(recorded)
        write_results(staging, results)
        if (read := cohort.as_read).coverage is not None:
            coverage = pd.DataFrame(read.coverage, read.subjects, read.regions)
            write_table(staging / "coverage.tsv", coverage.rename_axis("subject"), index=True)
        write_report(staging, results, options.formats)
    return results


def redraw(folder: Path, sparsity: float | None, formats: list[str] | None) -> None:
    """Replace the figures and the report; every other file stays as the run wrote it."""
    if not (folder / STATE / "run").is_dir():
        raise InputError(
            f"{folder} is not a results folder of `fconn run` (it has no {STATE} folder)."
        )
    with results_folder(folder) as staging:
        results = read_results(folder)
        for name in owned_files(folder):
            if name != REPORT and not name.startswith(f"{FIGURES}/") and (folder / name).exists():
                (staging / name).parent.mkdir(exist_ok=True)
                try:
                    os.link(folder / name, staging / name)
                except OSError:
                    shutil.copy2(folder / name, staging / name)
        write_report(staging, results, formats or results.summary["options"]["formats"], sparsity)


@contextmanager
def _recorded_warnings() -> Iterator[dict[str, None]]:
    """Keep fconn's warnings for the summary, and show each once."""
    recorded: dict[str, None] = {}
    with warnings.catch_warnings():
        show = warnings.showwarning

        def record(message: Any, category: type[Warning], *where: Any) -> None:
            if str(message) not in recorded:
                show(message, category, *where)
            if issubclass(category, FconnWarning):
                recorded[str(message)] = None

        warnings.simplefilter("always", FconnWarning)
        warnings.showwarning = record  # type: ignore[assignment]
        yield recorded
