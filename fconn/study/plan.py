"""Which tests a study gets, on which scans and with which design: for a run and --check alike."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pandas as pd

from fconn import parallel
from fconn.curves import Curves
from fconn.errors import InputError, listing, warn
from fconn.inference.chosen_edges import edge_mask
from fconn.inference.contrast import check_contrast
from fconn.inference.data import TestData
from fconn.inference.designs import Design
from fconn.inference.distance import is_plain
from fconn.inference.registry import TESTS, Test
from fconn.inference.result import Comparison
from fconn.inference.surface_edges import surface_bytes
from fconn.io.store.results import MAIN
from fconn.resources import memory_limit
from fconn.study import costs
from fconn.study.cohort import Cohort
from fconn.study.options import StudyOptions

OF_NETWORKS = ("surface", "lag")
SURFACE_HOURS = 2
AUTO_SECONDS = 60  # of one core: the dearest surface test that --estimator auto still runs


@dataclass(frozen=True, eq=False)
class Step:
    test: Test
    folder: str
    data: TestData
    design: Design
    is_asked: bool  # by name. Else the study goes on without it if it cannot be made.
    follows: str | None = None  # the folder of the test of edges that asks the same question

    @property
    def is_of_edges(self) -> bool:
        return issubclass(self.test.result, Comparison)


@dataclass
class Plan:
    steps: list[Step] = field(default_factory=list)  # in order of precedence
    skipped: list[dict[str, str]] = field(default_factory=list)

    def skip(self, test: str, reason: str) -> None:
        warn(reason, "info")
        self.skipped.append({"test": test, "reason": reason})


def make_plan(
    cohort: Cohort,
    curves: Curves,
    events: Sequence[pd.DataFrame],
    on_one_clock: bool,
    options: StudyOptions,
) -> Plan:
    """`curves` are those of the networks. Whatever cannot be tested is refused here."""
    plan, whole, roster = Plan(), cohort.whole, cohort.roster
    if not options.permutations:
        return plan
    design = roster.design(whole.subjects)
    tests = _choose(design is not None, on_one_clock, options)
    if not tests:
        return plan
    edges = edge_mask(whole.regions, whole.modules, options.edges_of) if options.edges_of else None
    data = TestData(whole, events, None, options.max_lag, options.weights, edges)
    wider = [test for test in tests if not issubclass(test.result, Comparison)]

    def add(test: Test, folder: str, data: TestData, design: Design) -> Step:
        is_asked = test.asks == "contrast" or test.name in (options.tests or ())
        plan.steps.append(Step(test, folder, data, design, is_asked))
        return plan.steps[-1]

    for test in tests:
        folder = MAIN if test.name == _own_test(options) else test.folder
        if test.asks == "contrast":
            for number, text in enumerate(options.contrasts, 1):
                own = folder if number == 1 else f"{folder}-{number}"
                asked = design or roster.one_sample(whole.subjects)
                check_contrast(add(test, own, replace(data, contrast=text), asked).data, asked)
        elif test.asks == "course":
            try:
                add(test, folder, data, roster.one_sample(whole.subjects))
            except InputError as error:
                if options.tests:
                    raise
                plan.skip(test.name, f"The {test.label} is skipped. {error}")
        elif design is None or test in wider:
            continue
        elif test.whole_scans:
            add(test, folder, data, design)
        else:
            cropped = design if curves is whole else roster.design(curves.subjects)
            step = add(test, folder, replace(data, curves=curves, events=()), cropped or design)
            if reason := _obstacle(step, options):
                plan.steps.pop()
                plan.skip(test.name, reason)
    questions = [s for s in plan.steps if s.data.contrast or s.test.name == "coupling"]
    for test in wider:
        is_asked = test.name in (options.tests or ())
        if design and not questions:
            add(test, test.folder, data, design)
        for step in questions:
            folder = test.folder if step is questions[0] else f"{step.folder}-{test.name}"
            plan.steps.append(Step(test, folder, step.data, step.design, is_asked, step.folder))
    return plan


def _own_test(options: StudyOptions) -> str:
    return "lag" if options.estimator == "lag" else "surface"


def _choose(compares: bool, on_one_clock: bool, options: StudyOptions) -> list[Test]:
    """In order of precedence: the registry's, with the networks' own test before the other."""
    own = _own_test(options)

    def is_possible(test: Test) -> bool:
        takes_contrasts = bool(options.contrasts) and not issubclass(test.result, Comparison)
        return compares or test.asks != "comparison" or takes_contrasts

    def is_usual(test: Test) -> bool:
        if test.name in OF_NETWORKS:  # Delayed coupling asks what the lag test does.
            is_spared = options.model or options.families or (options.is_auto and own == "lag")
            return test.name == own and not is_spared
        return on_one_clock or test.asks != "course"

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
    pair = [test for test in tests if test.name in OF_NETWORKS]
    ranked = iter(sorted(pair, key=lambda test: test.name != own))
    return [next(ranked) if test in pair else test for test in tests]


def _obstacle(step: Step, options: StudyOptions) -> str:
    """Why not to run the surface or the lag test, or ""."""
    if not is_plain(step.design):
        limit = "takes no interaction, and no related scans but complete pairs"
        if step.is_asked:
            raise InputError(f"The {step.test.label} {limit}: use the coupling test.")
        return f"The {step.test.label} is skipped: it {limit}."
    if step.test.cost.values_per_edge:  # Else the cost grows with the square of the subjects.
        return ""
    curves = step.data.curves
    skipped = f"The {step.test.label} is skipped: for {len(curves):,} subjects it"
    needed = surface_bytes(curves.values.shape, parallel.count_workers(options.n_jobs))
    if needed > memory_limit():
        return (
            f"{skipped} needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{memory_limit() / 1e9:,.1f} GB."
        )
    seconds = costs.of_test(step.test, step.data, options.permutations)
    here = seconds / parallel.count_cores(options.n_jobs)
    is_slow = seconds > AUTO_SECONDS if options.is_auto else here > 3600 * SURFACE_HOURS
    if is_slow and not step.is_asked:
        return (
            f"{skipped} would take about {costs.duration(here)} here. Name it in --tests to run "
            "it all the same."
        )
    return ""
