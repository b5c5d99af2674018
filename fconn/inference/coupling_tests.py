"""The coupling test, and the test of change over time: which values each puts to the edge test."""

from collections.abc import Sequence

import numpy as np

from fconn.coupling.measures import MEASURES, Measure
from fconn.coupling.measures.changing import Changing
from fconn.coupling.response import Remover
from fconn.coupling.scans import Scans
from fconn.coupling.values import EdgeValues
from fconn.inference.data import TestData
from fconn.inference.designs import Design
from fconn.inference.edge_test import edge_test
from fconn.inference.findings import CouplingComparison
from fconn.inference.permutations import Permutations


def coupling_test(data: TestData, design: Design, permutations: Permutations) -> CouplingComparison:
    values = coupling_values(data, design, MEASURES)
    return edge_test("coupling", values, data, design, permutations)


def over_time_test(
    data: TestData, design: Design, permutations: Permutations
) -> CouplingComparison:
    return edge_test("time", coupling_values(data, design, [Changing]), data, design, permutations)


def coupling_values(
    data: TestData, design: Design, measures: Sequence[type[Measure]]
) -> EdgeValues:
    """The clock is followed for as long as half of every group is still being scanned."""
    scans = Scans.from_curves(data.curves)
    ends = len(scans.times) - scans.observed[:, ::-1].argmax(axis=1)
    sides = design.effect[:, 0] > 0 if design.continuous else design.subject_levels
    end = min(int(np.quantile(ends[sides == side], 0.5, method="higher")) for side in set(sides))
    remover = Remover.learn(scans, design.response_columns(), design.amplitude_columns(), end)
    made = [measure(scans, remover.response.window, design.one_group) for measure in measures]
    return EdgeValues(scans, remover, made, remover.response.time_locked)
