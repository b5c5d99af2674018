"""The dry run: what would be read and what is wrong with it, from headers and tables alone."""

import math
import warnings

from fconn.errors import FconnWarning, InputError
from fconn.extraction.extract import image_bytes, rehearse
from fconn.io.cohort.events import read_events
from fconn.parallel import count_workers
from fconn.resources import memory_limit
from fconn.study.cohort import Cohort
from fconn.study.gathering import describe, make_cohort, survey
from fconn.study.options.analysis import StudyOptions

# What one core does in a second. The estimate is rough: machines differ severalfold.
IMAGE_BYTES = 1e8
OPERATIONS = 5e10
REPORT_SECONDS = 20
BASE_BYTES = 5e8


def check(options: StudyOptions) -> tuple[str, bool]:
    """The text to show, and whether the study can run. No voxel is read, and nothing is written."""
    reading: dict[str, str] = {}
    faults, outlook = "", []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FconnWarning)
        try:
            known = survey(options)
            n_bytes = image_bytes(known.plans)
            runs = rehearse(known.plans, known.settings)
            reading = describe(runs, known, options)
            cohort = make_cohort(runs, known, options)
            _check_events(cohort, options)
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


def _check_events(cohort: Cohort, options: StudyOptions) -> None:
    if options.contrast:
        cohort.check_clock()
        read_events(cohort.event_files if options.events is None else options.events, cohort.whole)


def _outlook(cohort: Cohort, n_image_bytes: int, options: StudyOptions) -> list[str]:
    n, n_times, p = cohort.curves.values.shape
    sizes = cohort.roster.groups[list(cohort.curves.subjects)].value_counts(sort=False)
    if options.estimator == "lag":
        fitting = 20.0 * n * p**2 * n_times * (2 * options.max_lag + 1)
    else:
        grid = min(n_times, options.n_grid) if isinstance(options.n_grid, int) else n_times
        fitting = 10.0 * n * (p * grid) ** 2
    fitting *= 1 + 3 * options.sensitivity + options.stability / 2
    is_compared = len(sizes) > 1 or options.score or options.contrast
    testing = options.permutations * p**2 / 2 * n * min(n, 2000) * 2 if is_compared else 0
    seconds = n_image_bytes / IMAGE_BYTES + (fitting + testing) / OPERATIONS
    workers = count_workers(options.n_jobs)
    held = cohort.curves.values.nbytes + cohort.whole.values.nbytes * (
        cohort.whole is not cohort.curves
    )
    memory = BASE_BYTES + held + 3 * cohort.curves.values.nbytes + 2e8 * workers
    groups = ", ".join(f"{name}: {count:,}" for name, count in sizes.items())
    return [
        f"Would analyse {n:,} subjects ({groups}), {n_times:,} time points and {p:,} regions.",
        f"A rough estimate, on {workers} core{'s' * (workers > 1)}: "
        f"{_duration(REPORT_SECONDS + seconds / workers)}, and {memory / 1e9:,.1f} GB of the "
        f"{memory_limit() / 1e9:,.1f} GB of memory.",
    ]


def _duration(seconds: float) -> str:
    if seconds < 60:
        return "under a minute"
    return (
        f"{math.ceil(seconds / 60)} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
    )
