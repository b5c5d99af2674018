"""Which tests a study gets, on which scans and with which design: for a run and --check alike."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from fconn import parallel
from fconn.curves import Curves
from fconn.errors import InputError, listing, warn
from fconn.inference.chosen_edges import edge_mask
from fconn.inference.data import TestData
from fconn.inference.designs import Design
from fconn.inference.permutations import Permutations
from fconn.inference.registry import TESTS, Test
from fconn.io.store.results import MAIN
from fconn.resources import memory_limit
from fconn.study import costs
from fconn.study.cohort import Cohort
from fconn.study.network_estimator import check_networks
from fconn.study.options import StudyOptions

NBS_THRESHOLD = 0.01
SLOWEST_HOURS = 2
AUTO_SECONDS = 60  # of one core: the dearest such test that --estimator auto still runs


@dataclass(frozen=True, eq=False)
class Step:
    test: Test
    folder: str
    data: TestData
    design: Design
    follows: str | None = None  # the folder of the test of edges that asks the same question


@dataclass
class Plan:
    options: StudyOptions
    steps: list[Step] = field(default_factory=list)  # in order of precedence
    skipped: list[dict[str, str]] = field(default_factory=list)

    @property
    def permutations(self) -> Permutations:
        options = self.options
        return Permutations(options.permutations, options.seed, NBS_THRESHOLD, options.n_jobs)

    def is_asked(self, test: Test) -> bool:
        """By name. A study goes on without any other test that cannot be made."""
        return test.asks == "contrast" or test.name in (self.options.tests or ())

    def add(self, step: Step) -> None:
        self.permutations.check_size(step.design, len(step.data.curves.regions))
        try:
            if step.test.check:
                step.test.check(step.data, step.design)
        except InputError as error:
            self.refuse(step.test, error)
            return
        if reason := self._too_large(step):
            self.skip(step.test.name, f"The {step.test.label} is skipped: {reason}")
        else:
            self.steps.append(step)

    def refuse(self, test: Test, error: InputError) -> None:
        if self.is_asked(test):
            raise error
        self.skip(test.name, f"The {test.label} is skipped. {error}")

    def skip(self, test: str, reason: str) -> None:
        warn(reason, "info")
        self.skipped.append({"test": test, "reason": reason})

    def _too_large(self, step: Step) -> str:
        """Why not to run a test whose cost grows with the square of the subjects, or ""."""
        curves, options = step.data.curves, self.options
        if (n_bytes := step.test.cost.n_bytes) is None:
            return ""
        needed = n_bytes(curves.values.shape, parallel.count_workers(options.n_jobs))
        if needed > memory_limit():
            return (
                f"for {len(curves):,} subjects it needs about {needed / 1e9:,.1f} GB of memory, "
                f"and there are {memory_limit() / 1e9:,.1f} GB."
            )
        seconds = costs.of_test(step.test, step.data, options.permutations)
        here = seconds / parallel.count_cores(options.n_jobs)
        is_slow = seconds > AUTO_SECONDS if options.is_auto else here > 3600 * SLOWEST_HOURS
        if is_slow and not self.is_asked(step.test):
            return (
                f"for {len(curves):,} subjects it would take about {costs.duration(here)} here. "
                "Name it in --tests to run it all the same."
            )
        return ""


def make_plan(
    cohort: Cohort,
    curves: Curves,
    events: Sequence[pd.DataFrame],
    on_one_clock: bool,
    options: StudyOptions,
) -> Plan:
    """`curves` are those of the networks. Whatever cannot be tested or estimated is refused."""
    plan, whole, roster = Plan(options), cohort.whole, cohort.roster
    check_networks(curves, roster, options)
    if not options.permutations:
        return plan
    design = roster.design(whole.subjects)
    if not (tests := _choose(design is not None, on_one_clock, options)):
        return plan
    edges = edge_mask(whole.regions, whole.modules, options.edges_of) if options.edges_of else None
    data = TestData(whole, events, None, options.max_lag, options.weights, edges)
    for test in tests:
        if test.asks == "contrast":
            asked = design or roster.one_sample(whole.subjects)
            for number, text in enumerate(options.contrasts, 1):
                folder = test.folder if number == 1 else f"{test.folder}-{number}"
                plan.add(Step(test, folder, replace(data, contrast=text), asked))
        elif test.asks == "course":
            try:
                everyone = roster.one_sample(whole.subjects)
            except InputError as error:
                plan.refuse(test, error)
            else:
                plan.add(Step(test, test.folder, data, everyone))
        elif design and test.networks:
            folder = MAIN if options.estimator in test.networks else test.folder
            cropped = design if curves is whole else roster.design(curves.subjects)
            plan.add(Step(test, folder, replace(data, curves=curves, events=()), cropped or design))
        elif design and test.is_of_edges:
            plan.add(Step(test, test.folder, data, design))
    followed = [step for step in plan.steps if step.test.is_followed]
    for test in (test for test in tests if not test.is_of_edges):
        if design and not followed:
            plan.add(Step(test, test.folder, data, design))
        for step in followed:
            folder = test.folder if step is followed[0] else f"{step.folder}-{test.name}"
            plan.add(Step(test, folder, step.data, step.design, follows=step.folder))
    return plan


def _choose(compares: bool, on_one_clock: bool, options: StudyOptions) -> list[Test]:
    """In order of precedence: the registry's, with the networks' own test before the other."""

    def is_possible(test: Test) -> bool:
        follows_contrast = bool(options.contrasts) and not test.is_of_edges
        return compares or test.asks != "comparison" or follows_contrast

    def is_usual(test: Test) -> bool:
        if not test.networks:
            return on_one_clock or test.asks != "course"
        # Where auto finds no common clock, delayed coupling asks what the networks' test would.
        is_spared = options.model or options.families or (options.is_auto and not on_one_clock)
        return options.estimator in test.networks and not is_spared

    def is_wanted(test: Test) -> bool:
        if test.asks == "contrast":
            return bool(options.contrasts)
        return test.name in options.tests if options.tests else is_usual(test) and is_possible(test)

    tests = list(filter(is_wanted, TESTS.values()))
    if idle := [test.name for test in tests if not is_possible(test)]:
        raise InputError(
            f"--tests {listing(idle)} needs two groups or a score, and there is one group. "
            "Give --group-by, --group, --score, --paired or --model."
        )
    of_networks = [test for test in tests if test.networks]
    ranked = iter(sorted(of_networks, key=lambda test: options.estimator not in test.networks))
    return [next(ranked) if test.networks else test for test in tests]
