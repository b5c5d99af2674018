"""Running the tests of a study's plan."""

from dataclasses import dataclass, field
from typing import Any

from fconn.errors import InputError
from fconn.inference.permutations import Permutations
from fconn.inference.result import Comparison
from fconn.study import costs
from fconn.study.options import StudyOptions
from fconn.study.plan import Plan, Step
from fconn.study.progress import Progress

NBS_THRESHOLD = 0.01
LISTED = ("conditions", "surface", "lag", "pearson", "coupling")  # Scripts may count on this order.


@dataclass
class Tests:
    """What came of a plan. Everything is by folder."""

    plan: Plan
    steps: dict[str, Step] = field(default_factory=dict)  # those that ran
    results: dict[str, Any] = field(default_factory=dict)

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
            is_last_hope = not self.results and step is self.plan.steps[-1]
            if step.is_asked or (is_last_hope and test.asks != "course"):
                raise
            self.plan.skip(test.name, f"The {test.label} is skipped. {error}")
        else:
            self.steps[step.folder] = step


def run_tests(plan: Plan, options: StudyOptions, progress: Progress) -> Tests:
    """Those that answer the main question come first."""
    tests = Tests(plan)
    main = [s for s in plan.steps if s is plan.steps[0] or s.follows == plan.steps[0].folder]
    for step in main:
        tests.run(step, options, progress, True)
    for step in plan.steps:
        if step not in main:
            tests.run(step, options, progress, not tests.results)
    return tests
