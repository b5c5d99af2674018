"""Running the tests of a study's plan, and the checks of their finding."""

from dataclasses import dataclass, field
from typing import Any

from fconn.errors import InputError, bullets
from fconn.inference.checks.result import Check
from fconn.inference.checks.run import none_made, run_checks
from fconn.inference.overall import overall_test
from fconn.inference.result import Comparison
from fconn.io.store.results import PATTERN, REGIONS
from fconn.report.prose import headline
from fconn.study import costs
from fconn.study.plan import Plan, Step
from fconn.study.progress import Progress
from fconn.study.roster import Roster

LISTED = ("conditions", "surface", "lag", "pearson", "coupling")  # Scripts may count on this order.


@dataclass
class Outcomes:
    """What came of a plan. Everything is by folder."""

    plan: Plan
    steps: dict[str, Step] = field(default_factory=dict)  # those that ran
    results: dict[str, Any] = field(default_factory=dict)
    overall: dict[str, Any] | None = None
    checks: dict[str, Check] = field(default_factory=dict)  # by name

    @property
    def primary(self) -> str | None:
        """By a fixed order, never by the p-values."""
        return next((folder for folder, step in self.steps.items() if step.test.is_of_edges), None)

    @property
    def ask_alike(self) -> bool:
        """Whether the tests of the whole network and of regions ask what the primary test does."""
        wider = (self.steps[folder] for folder in (PATTERN, REGIONS) if folder in self.steps)
        return any(step.follows == self.primary for step in wider)

    @property
    def of_edges(self) -> dict[str, Comparison]:
        steps = [step for step in self.steps.values() if step.test.is_of_edges]
        steps.sort(key=lambda step: (*LISTED, step.test.name).index(step.test.name))
        return {step.folder: self.results[step.folder] for step in steps}

    @property
    def wider(self) -> dict[str, Any]:
        return {k: self.results[k] for k, step in self.steps.items() if not step.test.is_of_edges}

    def subjects(self, folder: str) -> tuple[str, ...]:
        """A test may leave out some of the scans that it was given."""
        given = self.steps[folder].data.curves.subjects
        return getattr(self.results[folder], "subjects", None) or given

    def run(self, step: Step, progress: Progress, is_main: bool) -> None:
        test, permutations = step.test, self.plan.permutations
        others = (s.test for s in self.plan.steps if s.test is not test)
        names = " ".join(dict.fromkeys(other.name for other in others if other.asks != "contrast"))
        progress.begin(
            f"Running the {test.label}"
            + (f" of {step.data.contrast}" if step.data.contrast else ""),
            "interpret" if is_main else "info",
            costs.of_test(test, step.data, permutations.count),
            "" if is_main or not names else f"To do without it, give --tests {names}.",
        )
        try:
            self.results[step.folder] = test.run(step.data, step.design, permutations)
        except InputError as error:
            self.plan.refuse(test, error)
        else:
            self.steps[step.folder] = step


def run_tests(plan: Plan, roster: Roster, progress: Progress) -> Outcomes:
    """The main question is answered, aloud, before anything secondary is begun."""
    tests, alpha = Outcomes(plan), plan.options.alpha
    main = [s for s in plan.steps if s is plan.steps[0] or s.folder in (PATTERN, REGIONS)]
    for step in main:
        tests.run(step, progress, is_main=True)
    primary, pattern, regions = map(tests.results.get, (tests.primary or "", PATTERN, REGIONS))
    if pattern or regions:
        tests.overall = overall_test(pattern, regions, primary if tests.ask_alike else None)
    if tests.results:
        progress.say(headline(primary, pattern, regions, tests.overall, alpha))
    tests.checks = _checks(tests, roster, progress)
    for step in plan.steps:
        if step not in main:
            tests.run(step, progress, is_main=not tests.results)
    if not tests.results and any(step.test.asks == "comparison" for step in plan.steps):
        raise InputError(bullets("No test can be made:", (row["reason"] for row in plan.skipped)))
    return tests


def _checks(tests: Outcomes, roster: Roster, progress: Progress) -> dict[str, Check]:
    step, options = tests.steps.get(tests.primary or ""), tests.plan.options
    if step is None or not step.test.is_doubted:
        return none_made("no_test")
    progress.begin("Checking the finding", "interpret")
    scans, overall = list(step.data.curves.subjects), tests.overall if tests.ask_alike else None
    try:
        return run_checks(
            step.data,
            step.design,
            tests.results[step.folder],
            tests.results.get(REGIONS) if overall else None,
            found=overall["p"] <= options.alpha if overall else None,
            motion=None if roster.motion is None else roster.motion[scans],
            site_names=None if roster.sites is None else list(roster.sites[scans]),
            seed=options.seed,
            alpha=options.alpha,
        )
    except InputError as error:
        return none_made("refused", error=error)
