"""Running the tests of a study's plan, and the checks of their finding."""

from dataclasses import dataclass, field
from typing import Any

from fconn.errors import InputError, bullets
from fconn.inference.checks.result import Check, not_made
from fconn.inference.checks.run import run_checks
from fconn.inference.findings import CouplingComparison
from fconn.inference.overall import overall_test
from fconn.inference.permutations import Permutations
from fconn.inference.result import Comparison
from fconn.io.store.results import PATTERN, REGIONS
from fconn.report.prose import headline
from fconn.study import costs
from fconn.study.options import StudyOptions
from fconn.study.plan import Plan, Step
from fconn.study.progress import Progress
from fconn.study.roster import Roster

NBS_THRESHOLD = 0.01
CHECKS = ("motion", "sites", "size")
LISTED = ("conditions", "surface", "lag", "pearson", "coupling")  # Scripts may count on this order.


@dataclass
class Tests:
    """What came of a plan. Everything is by folder."""

    plan: Plan
    steps: dict[str, Step] = field(default_factory=dict)  # those that ran
    results: dict[str, Any] = field(default_factory=dict)
    overall: dict[str, Any] | None = None
    checks: dict[str, Check] = field(default_factory=dict)  # by name

    @property
    def primary(self) -> str | None:
        """By a fixed order, never by the p-values."""
        return next((folder for folder, step in self.steps.items() if step.is_of_edges), None)

    @property
    def of_edges(self) -> dict[str, Comparison]:
        steps = [step for step in self.steps.values() if step.is_of_edges]
        steps.sort(key=lambda step: (*LISTED, step.test.name).index(step.test.name))
        return {step.folder: self.results[step.folder] for step in steps}

    @property
    def wider(self) -> dict[str, Any]:
        return {k: self.results[k] for k, step in self.steps.items() if not step.is_of_edges}

    def subjects(self, folder: str) -> tuple[str, ...]:
        """A test may leave out some of the scans that it was given."""
        given = self.steps[folder].data.curves.subjects
        return getattr(self.results[folder], "subjects", None) or given

    def run(self, step: Step, options: StudyOptions, progress: Progress, is_main: bool) -> None:
        test, others = step.test, [s.test.name for s in self.plan.steps if s.test is not step.test]
        names = " ".join(name for name in dict.fromkeys(others) if name != "conditions")
        progress.begin(
            f"Running the {test.label}"
            + (f" of {step.data.contrast}" if step.data.contrast else ""),
            "interpret" if is_main else "info",
            costs.of_test(test, step.data, options.permutations),
            "" if is_main or not names else f"To do without it, give --tests {names}.",
        )
        permutations = Permutations(
            options.permutations, options.seed, NBS_THRESHOLD, options.n_jobs
        )
        try:
            self.results[step.folder] = test.run(step.data, step.design, permutations)
        except InputError as error:
            if step.is_asked:
                raise
            self.plan.skip(test.name, f"The {test.label} is skipped. {error}")
        else:
            self.steps[step.folder] = step


def run_tests(plan: Plan, roster: Roster, options: StudyOptions, progress: Progress) -> Tests:
    """The main question is answered, aloud, before anything secondary is begun."""
    tests = Tests(plan)
    main = [s for s in plan.steps if s is plan.steps[0] or s.folder in (PATTERN, REGIONS)]
    for step in main:
        tests.run(step, options, progress, True)
    primary, pattern, regions = map(tests.results.get, (tests.primary or "", PATTERN, REGIONS))
    if pattern or regions:
        is_joined = main[-1].follows == tests.primary  # Else its permutations are of other scans.
        tests.overall = overall_test(pattern, regions, primary if is_joined else None)
    if tests.results:
        progress.say("\n".join(headline(primary, pattern, regions, tests.overall, options.alpha)))
    tests.checks = _checks(tests, roster, options, progress)
    for step in plan.steps:
        if step not in main:
            tests.run(step, options, progress, not tests.results)
    if not tests.results and any(step.test.asks == "comparison" for step in plan.steps):
        raise InputError(bullets("No test can be made:", (row["reason"] for row in plan.skipped)))
    return tests


def _checks(
    tests: Tests, roster: Roster, options: StudyOptions, progress: Progress
) -> dict[str, Check]:
    result = tests.results.get(tests.primary or "")
    reason = "it judges the coupling test or a contrast, and neither ran"
    if tests.primary and isinstance(result, CouplingComparison):
        progress.begin("Checking the finding", "interpret")
        step = tests.steps[tests.primary]
        scans = list(step.data.curves.subjects)
        try:
            return run_checks(
                step.data,
                step.design,
                result,
                tests.results.get(REGIONS),
                found=tests.overall["p"] <= options.alpha if tests.overall else None,
                motion=None if roster.motion is None else roster.motion[scans],
                site_names=None if roster.sites is None else list(roster.sites[scans]),
                seed=options.seed,
                alpha=options.alpha,
            )
        except InputError as error:
            reason = f"a part of the subjects could not be tested ({str(error).rstrip('.')})"
    return {name: not_made(name, reason) for name in CHECKS}
