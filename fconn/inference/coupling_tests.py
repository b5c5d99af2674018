"""The coupling test, and the test of change over time: which values each puts to the edge test."""

from collections.abc import Sequence

import numpy as np

from fconn.coupling.evoked import remove_own_response
from fconn.coupling.measures import MEASURES, Measure
from fconn.coupling.measures.changing import Changing
from fconn.coupling.response import Remover
from fconn.coupling.scans import Scans
from fconn.coupling.values import EdgeValues, OwnRate
from fconn.curves import Curves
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
    scans = own_scans(data, np.arange(len(data.curves)), data.curves)
    ends = len(scans.times) - scans.observed[:, ::-1].argmax(axis=1)
    sides = design.effect[:, 0] > 0 if design.continuous else design.subject_levels
    end = min(int(np.quantile(ends[sides == side], 0.5, method="higher")) for side in set(sides))
    on_the_clock = [measure.on_the_clock for measure in measures]
    columns = design.response_columns(), design.amplitude_columns()
    remover = Remover.learn(scans, *columns, end, sides=sides, amplitudes=any(on_the_clock))
    made = [measure(scans, remover.response.window, design.one_group) for measure in measures]
    own_rates = []
    for rows, curves in () if all(on_the_clock) else data.curves.by_rate():
        if curves is not data.curves:
            own = own_scans(data, rows, curves)
            own_rates.append(OwnRate(rows, own, remover.at_rate(scans.times, rows, own)))
    locked = remover.response.time_locked
    return EdgeValues(scans, remover, made, locked, True, tuple(own_rates), bool(data.events))


def own_scans(data: TestData, rows: np.ndarray, curves: Curves) -> Scans:
    """The curves of some of the data's scans, each without its own response to its events."""
    scans = Scans.from_curves(curves)
    if data.events:
        remove_own_response(scans, [data.events[row] for row in rows], curves.run_starts)
    return scans
