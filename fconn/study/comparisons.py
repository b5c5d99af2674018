"""Which tests a study gets, and running them."""

from collections.abc import Callable
from dataclasses import dataclass, field

from fconn import parallel
from fconn.curves import Curves
from fconn.errors import InputError, listing, warn
from fconn.inference.compare import compare_groups, coupling_over_time
from fconn.inference.contrast import contrast_test
from fconn.inference.data import TestData
from fconn.inference.designs import make_design
from fconn.inference.findings import CouplingComparison
from fconn.inference.permutations import Permutations
from fconn.inference.result import Comparison
from fconn.inference.surface_edges import surface_bytes
from fconn.io.store.results import BASELINE, CONDITIONS, COUPLING, MAIN, OVER_TIME
from fconn.resources import FLOPS_PER_CORE, TooLargeError, memory_limit
from fconn.study.cohort import Cohort
from fconn.study.options import StudyOptions
from fconn.study.roster import Roster
from fconn.study.timing import SharedTiming

SURFACE_HOURS = 2
NBS_THRESHOLD = 0.01
OF_GROUPS = ("surface", "lag", "pearson", "coupling")
UNCROPPED = ("conditions", "coupling", "time")  # These tests read every volume, unsmoothed.
BY_PRECEDENCE = (
    CONDITIONS,
    COUPLING,
    MAIN,
    "comparison-lag",
    "comparison-surface",
    BASELINE,
    OVER_TIME,
)


@dataclass
class Tests:
    done: dict[str, Comparison] = field(default_factory=dict)  # by folder
    subjects: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of each of those
    skipped: list[dict[str, str]] = field(default_factory=list)

    @property
    def primary(self) -> str | None:
        """By a fixed order, never by the p-values."""
        return next((name for name in BY_PRECEDENCE if name in self.done), None)

    def skip(self, test: str, reason: str) -> None:
        warn(reason)
        self.skipped.append({"test": test, "reason": reason})


def run_tests(
    curves: Curves,
    cohort: Cohort,
    timing: SharedTiming,
    options: StudyOptions,
    announce: Callable[[str], None],
) -> Tests:
    """`curves` are those of the networks: the cohort's, smoothed if that was asked for."""
    tests, usual = Tests(), "lag" if options.estimator == "lag" else "surface"
    names = _choose(cohort.roster, timing, options, usual)
    if "surface" in names and (obstacle := surface_obstacle(curves, cohort.roster, options)):
        tests.skip("surface", obstacle)
        names.remove("surface")
    for name in names:
        announce(f"Running the {name.replace('pearson', 'Pearson')} test...")
        tested = cohort.whole if name in UNCROPPED else curves
        try:
            test = _run(name, tested, cohort.roster, timing, options)
        except InputError as error:
            # The other tests are still worth having, unless this one was asked for by name.
            is_extra = name in ("coupling", "time") and not options.tests
            if not is_extra and not (name == "surface" and isinstance(error, TooLargeError)):
                raise
            tests.skip(name, f"The {name} test is skipped. {error}")
            continue
        folder = MAIN if name == usual else f"comparison-{name}"
        tests.done[folder] = test
        tests.subjects[folder] = (test if isinstance(test, CouplingComparison) else tested).subjects
    return tests


def _choose(roster: Roster, timing: SharedTiming, options: StudyOptions, usual: str) -> list[str]:
    if not options.permutations:
        return []
    asked = options.tests or [usual, "pearson", "coupling"]
    names = [name for name in OF_GROUPS if name in asked]
    if not _compares(roster):
        if names and options.tests:
            raise InputError(
                f"--tests {listing(names)} needs two groups or a score, and there is one group. "
                "Give --group-by, --group, --score or --paired."
            )
        names = []
    on_one_clock = timing.time_locked and not timing.events_differ
    over_time = "time" in options.tests if options.tests else on_one_clock
    return ["conditions"] * bool(options.contrast) + names + ["time"] * over_time


def _compares(roster: Roster) -> bool:
    return roster.score is not None or roster.groups.nunique() > 1


def _run(
    name: str, curves: Curves, roster: Roster, timing: SharedTiming, options: StudyOptions
) -> Comparison:
    kept, continuous = list(curves.subjects), roster.score is not None
    labels = (roster.groups if roster.score is None else roster.score)[kept]
    covariates = roster.covariates.loc[kept] if len(roster.covariates.columns) else None
    blocks = None if roster.blocks is None else roster.blocks[kept]
    count, seed, n_jobs = options.permutations, options.seed, options.n_jobs
    if name == "time":
        return coupling_over_time(curves, covariates, blocks, count, seed, n_jobs=n_jobs)
    if name == "conditions":
        groups = labels if _compares(roster) else None
        return contrast_test(
            TestData(curves, timing.events, options.contrast[0]),
            make_design(curves.subjects, groups, covariates, blocks, continuous),
            Permutations(count, seed, NBS_THRESHOLD, n_jobs),
        )
    return compare_groups(
        curves,
        labels,
        covariates,
        blocks,
        count,
        seed,
        estimator=name,
        max_lag=options.max_lag,
        continuous=continuous,
        n_jobs=n_jobs,
    )


def surface_obstacle(curves: Curves, roster: Roster, options: StudyOptions) -> str:
    """Why not to run the one test whose cost grows with the square of the subjects, or ""."""
    n, _, p = curves.values.shape
    needed = surface_bytes(curves.values.shape, parallel.count_workers(options.n_jobs))
    if needed > memory_limit():
        return (
            f"The surface test is skipped: for {n:,} subjects it needs about {needed / 1e9:,.1f} "
            f"GB of memory, and there are {memory_limit() / 1e9:,.1f} GB."
        )
    contrasts = max(1, roster.groups.nunique() - 1)
    flops = float(n * n) * p * (p - 1) * contrasts * options.permutations
    hours = flops / (FLOPS_PER_CORE * parallel.count_cores(options.n_jobs)) / 3600
    if hours > SURFACE_HOURS and not options.tests:
        return (
            f"The surface test is skipped: for {n:,} subjects it would take about {hours:,.0f} "
            "hours here. Name it in --tests to run it all the same."
        )
    return ""
