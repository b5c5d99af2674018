"""Which tests a study gets, and running them."""

from dataclasses import dataclass, field
from typing import Any

from fconn import parallel
from fconn.curves import Curves
from fconn.errors import warn
from fconn.inference.compare import compare_groups
from fconn.inference.result import Comparison
from fconn.io.store.results import BASELINE, CONDITIONS, COUPLING, MAIN, OVER_TIME
from fconn.resources import FLOPS_PER_CORE, TooLargeError, memory_limit
from fconn.study.options.analysis import StudyOptions
from fconn.study.roster import Roster

SURFACE_HOURS = 2
BY_PRECEDENCE = (CONDITIONS, COUPLING, OVER_TIME, MAIN, "comparison-lag", "comparison-surface")


@dataclass
class Tests:
    done: dict[str, Comparison] = field(default_factory=dict)  # by folder
    subjects: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of each of those
    skipped: list[dict[str, str]] = field(default_factory=list)

    @property
    def primary(self) -> str | None:
        """Fixed by the options alone, never by the p-values."""
        return next((name for name in (*BY_PRECEDENCE, BASELINE) if name in self.done), None)

    def skip(self, test: str, reason: str) -> None:
        warn(reason)
        self.skipped.append({"test": test, "reason": reason})


def run_tests(curves: Curves, whole: Curves, roster: Roster, options: StudyOptions) -> Tests:
    """`curves` are those of the networks; `whole` are neither cropped nor smoothed."""
    tests = Tests()
    if not options.permutations or (roster.score is None and roster.groups.nunique() < 2):
        return tests
    usual = "lag" if options.estimator == "lag" else "surface"
    asked = options.tests or (usual, "pearson")
    names = [name for name in ("surface", "lag", "pearson", "coupling") if name in asked]
    if "surface" in names and (obstacle := _surface_obstacle(curves, roster, options)):
        tests.skip("surface", obstacle)
        names.remove("surface")
    for name in names:
        folder = MAIN if name == usual else f"comparison-{name}"
        tested = whole if name == "coupling" else curves
        try:
            tests.done[folder] = compare_groups(
                tested, estimator=name, max_lag=options.max_lag, **design(tested, roster, options)
            )
            tests.subjects[folder] = tested.subjects
        except TooLargeError as error:
            if name != "surface":
                raise
            tests.skip(name, f"The surface test is skipped. {error}")
    return tests


def design(curves: Curves, roster: Roster, options: StudyOptions) -> dict[str, Any]:
    kept = list(curves.subjects)
    return {
        "groups": (roster.groups if roster.score is None else roster.score)[kept],
        "covariates": roster.covariates.loc[kept] if len(roster.covariates.columns) else None,
        "blocks": None if roster.blocks is None else roster.blocks[kept],
        "continuous": roster.score is not None,
        "n_permutations": options.permutations,
        "random_state": options.seed,
        "n_jobs": options.n_jobs,
    }


def _surface_obstacle(curves: Curves, roster: Roster, options: StudyOptions) -> str:
    """Why not to run the one test whose cost grows with the square of the subjects, or ""."""
    n, _, p = curves.values.shape
    needed = 4.0 * n * n * (p + 40) + 32.0 * curves.values.size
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
