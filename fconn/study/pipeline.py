"""`fconn run` and `fconn report`."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from fconn.covariance.smoothed.presmoothing import smooth_curves
from fconn.curves import Curves
from fconn.errors import InputError
from fconn.io.formats.tables import write_table
from fconn.io.store.folder import STATE, owned_files, results_folder
from fconn.io.store.result_files import REDRAWN, write_redrawn, write_results
from fconn.io.store.results import Results, read_results
from fconn.report.figures import FIGURES
from fconn.report.page import REPORT, write_report
from fconn.study import network_estimator, unlikely_options
from fconn.study.cohort import Cohort
from fconn.study.comparisons import run_tests
from fconn.study.networks import estimate_networks
from fconn.study.options import StudyOptions
from fconn.study.plan import make_plan
from fconn.study.progress import Progress
from fconn.study.read_cohort import gather
from fconn.study.summary import describe_reading, summarise
from fconn.study.timing import SharedTiming, study_timing


def run(
    options: StudyOptions, announce: Callable[[str], None], given: Curves | None = None
) -> Results:
    """`announce` gets the progress and what was read; `given` curves stand in for the inputs."""
    progress = Progress(announce, options.n_jobs, action="fix")
    with results_folder(options.output) as staging, progress.recording():
        unlikely_options.warn_of_options(options)
        progress.begin("Checking and reading the inputs", "check")
        cohort, timing, options = _read(options, given)
        results = _analyse(cohort, timing, options, progress)
        progress.begin("Writing tables, figures and the report", "info")
        results.summary["warnings"] = list(progress.notes)
        results.summary["notes"] = [{"text": k, "action": v} for k, v in progress.notes.items()]
        if (read := cohort.as_read).coverage is not None:
            coverage = pd.DataFrame(read.coverage, read.subjects, read.regions)
            write_table(staging / "coverage.tsv", coverage.rename_axis("subject"), index=True)
        del cohort  # It may hold a second set of curves.
        write_results(staging, results)
        write_report(staging, results, options.formats)
    return results


def _read(options: StudyOptions, given: Curves | None) -> tuple[Cohort, SharedTiming, StudyOptions]:
    """The options come back with an estimator in place of "auto", which reads scans whole."""
    cohort = gather(options, curves=given)
    timing = study_timing(cohort, options)
    chosen = network_estimator.suit_estimator(options, timing.on_one_clock)
    is_padded = not cohort.curves.observed[:, -1].all()
    if given is None and is_padded and chosen.cohort_options() != options.cohort_options():
        del cohort
        return _read(chosen, given)
    return cohort, timing, chosen


def _analyse(
    cohort: Cohort, timing: SharedTiming, options: StudyOptions, progress: Progress
) -> Results:
    progress.action = "fix"
    unlikely_options.check_times(options, cohort.curves)
    smoothing = network_estimator.smoothing_bandwidth(cohort.curves, options)
    if cohort.curves.compact:
        cohort.reading["Storage"] = "single precision (seven digits), to save memory"
    progress.say(describe_reading(cohort))
    if reason := network_estimator.why_chosen(options):
        progress.say(f"The networks are those of --estimator {options.estimator}: {reason}.")
    curves = smooth_curves(cohort.curves, smoothing) if smoothing else cohort.curves
    progress.action = "interpret"
    plan = make_plan(cohort, curves, timing.events, timing.on_one_clock, options)
    # The tests come first, so that their working memory is free again before the fits keep theirs.
    tests = run_tests(plan, cohort.roster, progress)
    unlikely_options.warn_of_tests(options, tests.of_edges, bool(tests.results))
    networks = estimate_networks(curves, cohort, smoothing, plan, progress, timing.time_locked)
    return Results(
        summarise(options, cohort, networks, tests, timing, smoothing),
        curves,
        networks.fits,
        tests.of_edges,
        networks.stability,
        timing.shared,
        options.output,
        tests.wider,
        tests.checks,
    )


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
