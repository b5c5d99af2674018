"""The dry run: what would be read and what is wrong with it, from headers and tables alone."""

import math
import warnings

from fconn.errors import FconnWarning, InputError, counted, warn
from fconn.extraction.extract import image_bytes, rehearse
from fconn.parallel import count_cores
from fconn.resources import FLOPS_PER_CORE, memory_limit
from fconn.study.analysis import make_estimator, sensitivity_obstacle
from fconn.study.cohort import Cohort
from fconn.study.comparisons import surface_obstacle
from fconn.study.options import StudyOptions
from fconn.study.read_cohort import describe, make_cohort, survey
from fconn.study.timing import study_events
from fconn.study.unlikely_options import question_options, question_timing

# On one core. The estimate is rough: machines differ severalfold.
IMAGE_BYTES_PER_SECOND = 1e8
TABLE_VALUES_PER_SECOND = 3e6
REPORT_SECONDS = 20
VALUE_SECONDS = 1e-7  # to make and summarise one value of one subject and edge
# For one permutation of one edge.
EDGE_SECONDS = {"coupling": 70e-9, "surface": 20e-9, "lag": 20e-9, "pearson": 10e-9}
VALUES_PER_EDGE = {"coupling": 26, "lag": 11, "pearson": 1}  # The surface test has one per subject.
BASE_BYTES, WORKER_BYTES, PAIR_BYTES = 5e8, 2e8, 2000


def check(options: StudyOptions) -> tuple[str, bool]:
    """The text to show, and whether the study can run. No voxel is read, and nothing is written."""
    reading: dict[str, str] = {}
    faults, outlook = "", []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FconnWarning)
        try:
            question_options(options)
            known = survey(options)
            n_bytes = image_bytes(known.plans)
            runs = rehearse(known.plans, known.settings)
            reading = describe(runs, known, options)
            cohort = make_cohort(runs, known, options)
            question_timing(options, cohort.curves)
            study_events(cohort, options)
            reading = cohort.reading
            outlook = _outlook(cohort, n_bytes, options)
        except (InputError, OSError) as error:
            faults = str(error)
    width = max(map(len, reading), default=0)
    parts = ["\n  ".join(["Would read:", *(f"{k:{width}}  {v}" for k, v in reading.items())])]
    notes = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, FconnWarning))
    parts = parts * bool(reading) + [f"Warning: {note}" for note in notes] + outlook
    verdict = "No faults were found in the headers and tables."
    parts.append(f"The study cannot run.\n{faults}" if faults else verdict)
    return "\n".join(parts), not faults


def _outlook(cohort: Cohort, n_image_bytes: int, options: StudyOptions) -> list[str]:
    curves, whole = cohort.curves, cohort.whole
    n, n_times, p = curves.values.shape
    sizes = cohort.roster.groups[list(curves.subjects)].value_counts(sort=False)
    tests = set(
        options.tests or ["lag" if options.estimator == "lag" else "surface", "pearson", "coupling"]
    )
    if len(sizes) < 2 and not options.score:
        tests = {"coupling"} if options.contrast else set()
    if (
        options.permutations
        and "surface" in tests
        and (why := surface_obstacle(curves, cohort.roster, options))
    ):
        warn(why)
        tests.remove("surface")
    per_edge = sum(
        EDGE_SECONDS[test] + 2 * n * VALUES_PER_EDGE.get(test, n) / FLOPS_PER_CORE
        for test in tests & EDGE_SECONDS.keys()
    )
    n_values = n * sum(VALUES_PER_EDGE.get(test, 0) for test in tests) * bool(options.permutations)
    cells = 2 * options.max_lag + 1 if options.estimator == "lag" else n_times
    refits = options.sensitivity and not sensitivity_obstacle(
        curves, make_estimator(curves, options)
    )
    refit_cost = 3 if options.estimator == "lag" else 0.5  # Smoothed surfaces need fewer points.
    fits = 1 + refit_cost * refits + options.stability / 2
    shared = (
        n_image_bytes / IMAGE_BYTES_PER_SECOND
        + (per_edge * options.permutations + n_values * VALUE_SECONDS) * p * (p - 1) / 2
        + fits * 10.0 * n * p * p * n_times * cells / FLOPS_PER_CORE
    )
    shared += 0 if n_image_bytes else whole.values.size / TABLE_VALUES_PER_SECOND
    cores = count_cores(options.n_jobs)
    held = curves.values.nbytes + (0 if whole is curves else whole.values.nbytes)
    memory = BASE_BYTES + held + 2 * curves.values.nbytes + WORKER_BYTES * cores
    memory += PAIR_BYTES * p * p
    duration = _duration(REPORT_SECONDS + shared / cores)
    groups = ", ".join(f"{name}: {count:,}" for name, count in sizes.items())
    return [
        f"Would analyse {n:,} subjects ({groups}), {n_times:,} time points and {p:,} regions.",
        f"A rough estimate, on {counted(cores, 'core')}: {duration}, and "
        f"{memory / 1e9:,.1f} GB of the {memory_limit() / 1e9:,.1f} GB of memory.",
    ]


def _duration(seconds: float) -> str:
    if seconds < 60:
        return "under a minute"
    return (
        f"{math.ceil(seconds / 60)} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
    )
