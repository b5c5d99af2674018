"""The dry run: what would be read and what is wrong with it, from headers and tables alone."""

import warnings

from fconn.curves.display import text_table
from fconn.errors import FconnWarning, InputError, counted, listing
from fconn.inference.registry import TESTS
from fconn.parallel import count_cores
from fconn.resources import memory_limit
from fconn.study import costs
from fconn.study.cohort import Cohort
from fconn.study.network_estimator import sensitivity_obstacle, suit_estimator
from fconn.study.options import StudyOptions
from fconn.study.plan import Plan, make_plan
from fconn.study.read_cohort import Survey
from fconn.study.summary import describe_left_out
from fconn.study.timing import study_events
from fconn.study.unlikely_options import check_times, warn_of_options

# On one core. The estimate is rough: machines differ severalfold.
IMAGE_BYTES_PER_SECOND = 1e8
TABLE_VALUES_PER_SECOND = 3e6
REPORT_SECONDS = 20
BASE_BYTES, WORKER_BYTES, PAIR_BYTES = 5e8, 2e8, 2000


def dry_run(options: StudyOptions) -> tuple[str, bool]:
    """The text to show, and whether the study can run. No voxel is read, and nothing is written."""
    reading: dict[str, str] = {}
    faults, outlook = "", []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FconnWarning)
        try:
            warn_of_options(options)
            survey = Survey(options)
            n_bytes, runs = survey.extraction.image_bytes, survey.extraction.rehearse()
            reading = survey.describe(runs)
            cohort = survey.make_cohort(runs)
            check_times(options, cohort.curves)
            reading, events = cohort.reading, study_events(cohort, options)
            options = suit_estimator(options, on_one_clock=False)  # Only the signals can tell.
            plan = make_plan(cohort, cohort.curves, events, False, options)
            outlook = _outlook(cohort, plan, n_bytes, options)
        except (InputError, OSError) as error:
            faults = str(error)
    parts = [text_table("Would read:", reading)] if reading else []
    notes = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, FconnWarning))
    parts += [f"Warning: {note}" for note in notes] + outlook
    verdict = "No faults were found in the headers and tables."
    parts.append(f"The study cannot run.\n{faults}" if faults else verdict)
    return "\n".join(parts), not faults


def _outlook(cohort: Cohort, plan: Plan, n_image_bytes: int, options: StudyOptions) -> list[str]:
    curves, whole = cohort.curves, cohort.whole
    n, n_times, p = curves.values.shape
    scans = list(curves.subjects)
    sizes = cohort.roster.groups[scans].value_counts(sort=False)
    refits = options.sensitivity and not sensitivity_obstacle(curves, options)
    shared = (
        n_image_bytes / IMAGE_BYTES_PER_SECOND
        + sum(costs.of_test(step.test, step.data, options.permutations) for step in plan.steps)
        + costs.of_fits(curves, options) * (1 + options.stability / 2)
        + costs.of_refits(curves, options) * refits
    )
    shared += 0 if n_image_bytes else whole.values.size / TABLE_VALUES_PER_SECOND
    cores = count_cores(options.n_jobs)
    held = curves.values.nbytes + (0 if whole is curves else whole.values.nbytes)
    memory = BASE_BYTES + held + 2 * curves.values.nbytes + WORKER_BYTES * cores
    memory += PAIR_BYTES * p * p
    duration = costs.duration(REPORT_SECONDS + shared / cores)
    groups = ", ".join(f"{name}: {count:,}" for name, count in sizes.items())
    labels = list(dict.fromkeys(step.test.label for step in plan.steps))
    if options.permutations and not options.tests:
        labels.append(f"{TESTS['time'].label} (if the scans prove to be time-locked)")
    people = cohort.roster.people
    who = "subjects" if people is None else f"scans of {people[scans].nunique():,} people"
    return [
        *filter(None, [describe_left_out(curves.excluded)]),
        f"Would analyse {n:,} {who} ({groups}), {n_times:,} time points and {p:,} regions.",
        f"Would run: {listing(labels) or 'no test'}.",
        f"A rough estimate, on {counted(cores, 'core')}: {duration}, and "
        f"{memory / 1e9:,.1f} GB of the {memory_limit() / 1e9:,.1f} GB of memory.",
    ]
