"""The work on one tile of edges, for the coupling, condition and change-over-time tests.

Each set of a measure's values becomes evidence, -log p, for every permutation. An edge's score is
the largest over sets of the evidence plus log(share of the error rate), and the same permutations
then correct over edges and measures together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from fconn.coupling.measures.base import Measure, Readings
from fconn.coupling.tiles import Tile
from fconn.coupling.values import EdgeValues
from fconn.inference.designs import Design
from fconn.inference.intervals import Estimates, Intervals
from fconn.inference.lagged_strength import follows_strength
from fconn.inference.permutations import Permutations, repeats_observed
from fconn.inference.permute import Tally
from fconn.inference.statistic import Calibration, Shuffles
from fconn.inference.weighting import probe, weighted_design
from fconn.resources import chunks

JOINT = "joint"
CALIBRATING_PERMUTATIONS = 500
NOTABLE_LEAD = -np.log(0.01)


class Scored(NamedTuple):
    scores: np.ndarray  # (edges, 1 + permutations)
    varies: np.ndarray  # (edges,): False for flat or copied regions, which stay out of the null
    share: float  # the largest that a set has of the error rate: a score is -log(p share)


class Outcome(NamedTuple):
    estimates: dict[str, Estimates]  # by measure
    means: dict[str, np.ndarray]  # (edges, levels, rows): see `Measure.level_means`
    lagged: list[tuple[np.ndarray, np.ndarray, Estimates]]  # edges, peak lags, and r at those
    observed: np.ndarray  # (measures, edges): scores, before any lead is set aside
    sums: np.ndarray  # (n, rows): of the values over these edges, for the modules


@dataclass(frozen=True)
class EdgeJob:
    source: EdgeValues
    shuffles: Shuffles
    intervals: Intervals
    nbs_threshold: float
    n_edges: int
    calibrations: dict[str, list[Calibration]]  # by measure, for each of its sets
    smallest_p: float

    @classmethod
    def make(
        cls,
        source: EdgeValues,
        design: Design,
        permutations: Permutations,
        n_edges: int,
        weights: bool = True,
    ) -> Self:
        probed = probe(source)
        design = weighted_design(design, source, weights, probed)
        shuffles = Shuffles.make(design, permutations.draw(design, source.scans.curves.shape[1]))
        repeats = repeats_observed(shuffles.effects)
        null = shuffles.only(np.flatnonzero(~repeats)[:CALIBRATING_PERMUTATIONS])
        calibrations = {}
        for measure, values in source.split(probed):
            centred = _is_centred(source, measure)
            sets = (null.evidence(values[:, rows], centred) for rows in measure.tested)
            calibrations[measure.name] = [Calibration.fit(e[varies]) for e, varies in sets]
        level, least = permutations.nbs_threshold, float(repeats.mean())
        return cls(source, shuffles, Intervals(design), level, n_edges, calibrations, least)

    def of(self, pairs: np.ndarray) -> Self:
        return replace(self, source=self.source.of(np.unique(pairs)))

    def run(self, pairs: np.ndarray) -> tuple[dict[str, Tally], Outcome]:
        return self.run_values(self.source.values(Tile(pairs)))

    def run_values(self, values: np.ndarray) -> tuple[dict[str, Tally], Outcome]:
        n, _, n_edges = values.shape
        tallies: dict[str, list[Tally]] = {}
        lagged, observed = [], []
        for some in chunks(
            n_edges, max(self.shuffles.count, 4 * n), max(400_000, 800 * min(n, 3200))
        ):
            scored = self.scores(values[:, :, some])
            observed.append(np.array([scored[m.name].scores[:, 0] for m in self.source.measures]))
            lagged += self._set_aside_lagged(values[:, :, some], scored, some.start)
            for name, (scores, varies, share) in scored.items():
                tally = Tally.pooled(scores, varies, self.nbs_threshold * share, self.n_edges)
                tallies.setdefault(name, []).append(tally)
        estimates, means = {}, {}
        for measure, own in self.source.split(values):
            parts = (own[:, :, some] for some in chunks(n_edges, n, max(20_000, 16 * n)))
            found = [self.intervals.estimates(measure.readings(v), measure.fisher) for v in parts]
            estimates[measure.name] = joined(found)
            for name, rows in measure.level_means(own).items():
                means[name] = np.tensordot(self.intervals.weights.T, rows, 1).transpose(2, 0, 1)
        merged = {name: Tally.merged(parts) for name, parts in tallies.items()}
        return merged, Outcome(estimates, means, lagged, np.hstack(observed), values.sum(axis=2))

    def scores(self, values: np.ndarray) -> dict[str, Scored]:
        """By measure, and JOINT if there are several."""
        measures = self.source.measures
        scored = {m.name: self._score(m, own) for m, own in self.source.split(values)}
        if len(measures) > 1:
            joint = (scored[m.name].scores - handicap(m, measures) for m in measures)
            nothing = np.zeros(values.shape[2], bool)  # An edge's p combines the measures' own.
            share = max(map(_set_share, measures)) / sum(m.share for m in measures)
            scored[JOINT] = Scored(reduce(np.maximum, joint), nothing, share)
        return scored

    def _score(self, measure: Measure, values: np.ndarray) -> Scored:
        centred = _is_centred(self.source, measure)
        sets = [
            self.shuffles.evidence(values[:, rows], centred, calibration)
            for rows, calibration in zip(
                measure.tested, self.calibrations[measure.name], strict=True
            )
        ]
        scores, varies = zip(*sets, strict=True)
        return Scored(reduce(np.maximum, scores), np.any(varies, axis=0), 1 / len(sets))

    def _set_aside_lagged(
        self, values: np.ndarray, scored: dict[str, Scored], start: int
    ) -> list[tuple[np.ndarray, np.ndarray, Estimates]]:
        """A lead that only follows strength counts for the edge, but not for its own measure."""
        found = []
        for measure, own in self.source.split(values) if JOINT in scored else ():
            observed = scored[measure.name].scores[:, 0]
            edges = np.flatnonzero(observed > NOTABLE_LEAD)
            if not len(edges) or not (profile := measure.profile(own[:, :, edges])):
                continue
            follows, peak = follows_strength(self.intervals, profile[1])
            if follows.any():
                observed[edges[follows]] = 0
                at_peak = Readings.of_values(profile[1][:, peak[follows], follows])
                estimates = self.intervals.estimates(at_peak, False)
                found.append((start + edges[follows], profile[0][peak[follows]], estimates))
        return found

    def describe(self, task: tuple[np.ndarray, int]) -> dict[str, np.ndarray]:
        """The task holds some edges, and for how many of the first to keep each scan's value."""
        tile, n_with_values = Tile(task[0]), task[1]
        values = self.source.values(tile)
        batches = chunks(len(tile), len(values), 200_000)
        parts = [self.describe_values(values[:, :, some]) for some in batches]
        details = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        details |= {m.name: details[m.name][:n_with_values].copy() for m in self.source.measures}
        del values, parts
        for name, values in self.source.drawn(tile).items():
            readings = Readings(values, np.eye(values.shape[1], dtype=np.float32))
            details[name], details[f"{name}_margin"] = self.intervals.bands(readings)
        return details

    def describe_values(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """What is drawn of some edges; every array has the edges first."""
        details = {}
        for measure, own in self.source.split(values):
            readings = measure.readings(own)
            field = self.intervals.field(readings)
            peaks = readings.looks[np.abs(field.t).argmax(axis=0)]
            at_peak = np.einsum("ice,ec->ei", readings.terms, peaks)
            details[measure.name] = np.tanh(at_peak) if measure.fisher else at_peak
            for name, curve in measure.curves(own).items():
                details[name], details[f"{name}_margin"] = self.intervals.bands(curve)
            if measure.on_the_clock:
                details |= {"t": field.t.T, "difference": field.difference.T}
                details["length"] = field.length
        return details


def _is_centred(source: EdgeValues, measure: Measure) -> bool:
    return source.beyond_response or measure.on_the_clock


def _set_share(measure: Measure) -> float:
    return measure.share / len(measure.tested)


def handicap(measure: Measure, measures: Sequence[Measure]) -> float:
    """What a measure's own score loses when it is set beside the others'."""
    return float(np.log(max(map(_set_share, measures)) / _set_share(measure)))


def joined(estimates: list[Estimates]) -> Estimates:
    return Estimates(*map(np.concatenate, zip(*estimates, strict=True)))
