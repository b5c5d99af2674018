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
from fconn.curves import Curves
from fconn.errors import FconnWarning, InputError
from fconn.inference.stability import edge_stability
from fconn.io.formats.tables import write_table
from fconn.io.store.folder import STATE, owned_files, results_folder
from fconn.io.store.result_files import REDRAWN, write_redrawn, write_results
from fconn.io.store.results import Results, read_results
from fconn.report.figures import FIGURES
from fconn.report.page import REPORT, write_report
from fconn.study import analysis, unlikely_options
from fconn.study.check import check
from fconn.study.comparisons import run_tests
from fconn.study.options import StudyOptions
from fconn.study.read_cohort import Cohort, gather
from fconn.study.roster import MIN_CROSS_VALIDATED
from fconn.study.summary import describe_reading, summarise
from fconn.study.timing import study_timing


def run(
    options: StudyOptions, announce: Callable[[str], None], given: Curves | None = None
) -> Results:
    """`announce` gets the progress and what was read; `given` curves stand in for the inputs."""
    with results_folder(options.output) as staging, _recorded_warnings() as recorded:
        unlikely_options.question_options(options)
        announce("Checking and reading the inputs...")
        cohort = gather(options, curves=given)
        results = _analyse(cohort, options, announce)
        announce("Writing tables, figures and the report...")
        results.summary["warnings"] = list(recorded)
        if (read := cohort.as_read).coverage is not None:
            coverage = pd.DataFrame(read.coverage, read.subjects, read.regions)
            write_table(staging / "coverage.tsv", coverage.rename_axis("subject"), index=True)
        del cohort  # It may hold a second set of curves.
        write_results(staging, results)
        write_report(staging, results, options.formats)
    return results


def _analyse(cohort: Cohort, options: StudyOptions, announce: Callable[[str], None]) -> Results:
    unlikely_options.question_timing(options, cohort.curves)
    smoothing = analysis.smoothing_bandwidth(cohort.curves, options)
    timing = study_timing(cohort, options)
    if cohort.curves.compact:
        cohort.reading["Storage"] = "single precision (seven digits), to save memory"
    announce(describe_reading(cohort))
    curves = smooth_curves(cohort.curves, smoothing) if smoothing else cohort.curves
    # The tests come first, so that their working memory is free again before the fits keep theirs.
    tests = run_tests(curves, cohort, timing, options, announce)
    announce("Estimating {} subjects, {} time points, {} regions...".format(*curves.values.shape))
    estimator = analysis.make_estimator(curves, options)
    fits = analysis.fit_groups(estimator, curves, cohort.roster)
    unlikely_options.question_fits(options, fits)
    unlikely_options.question_tests(options, tests.done)
    sensitivity = []
    if options.sensitivity and min(len(f.subjects_) for f in fits.values()) >= MIN_CROSS_VALIDATED:
        if obstacle := analysis.sensitivity_obstacle(cohort.curves, estimator):
            tests.skip("sensitivity", obstacle)
        else:
            sensitivity = analysis.smoothing_sensitivity(
                cohort.curves, cohort.roster, estimator, fits, smoothing
            )
    stability = {
        name: edge_stability(fit, options.stability, random_state=options.seed)
        for name, fit in fits.items()
        if options.stability
    }
    summary = summarise(options, cohort, fits, tests, timing, smoothing)
    summary["smoothing_sensitivity"] = sensitivity
    return Results(summary, curves, fits, tests.done, stability, timing.shared, options.output)


def dry_run(options: StudyOptions) -> tuple[str, bool]:
    """What `check` says, after any doubts about the options themselves."""
    unlikely_options.question_options(options)
    return check(options)


def redraw(folder: Path, sparsity: float | None, formats: list[str] | None) -> None:
    """Replace the figures, the report and the redrawn graphs; the run's other files stay."""
    if not (folder / STATE / "run").is_dir():
        raise InputError(
            f"{folder} is not a results folder of `fconn run` (it has no {STATE} folder)."
        )
    with results_folder(folder) as staging:
        results = read_results(folder)
        for name in owned_files(folder):
            is_drawn = name.startswith((f"{FIGURES}/", f"{REDRAWN}/"))
            if name != REPORT and not is_drawn and (folder / name).exists():
                (staging / name).parent.mkdir(exist_ok=True)
                try:
                    os.link(folder / name, staging / name)
                except OSError:
                    shutil.copy2(folder / name, staging / name)
        if sparsity is not None:
            write_redrawn(staging, results, sparsity)
        write_report(staging, results, formats or results.summary["options"]["formats"], sparsity)


@contextmanager
def _recorded_warnings() -> Iterator[dict[str, None]]:
    """Keep all of fconn's warnings for the summary; show each once, if the user's filters allow."""
    recorded: dict[str, None] = {}
    show, filters = warnings.showwarning, list(warnings.filters)

    def record(message: Any, category: type[Warning], file: str, line: int, *_: Any) -> None:
        if not issubclass(category, FconnWarning):
            show(message, category, file, line)
        elif str(message) not in recorded:
            recorded[str(message)] = None
            with warnings.catch_warnings():
                warnings.filters, warnings.showwarning = filters, show
                warnings.warn_explicit(message, category, file, line)

    with warnings.catch_warnings():
        warnings.simplefilter("always", FconnWarning)
        warnings.showwarning = record  # type: ignore[assignment]
        yield recorded
