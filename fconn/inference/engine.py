"""One permutation engine under the coupling, condition and change-over-time tests.

A measure gives per-subject values for a tile of edges. Each set of values becomes evidence, -log p,
for every permutation. An edge's score is its largest evidence after each set is charged for its
share of the error rate, and the same permutations then correct over edges and kinds together.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from fconn.coupling.kinds import Changing, Kind, Readings
from fconn.coupling.tiles import Tile, chunks
from fconn.coupling.values import Measure
from fconn.inference.corrections import pooled_counts
from fconn.inference.design import Design
from fconn.inference.estimates import Estimates, Estimator
from fconn.inference.evidence import Shuffles, precision_roots
from fconn.inference.permutations import Permutations

JOINT = "joint"
PROBED_REGIONS = 32
POOLED_SCORES, MIN_POOLED_PERMUTATIONS = 20_000_000, 500


class Scored(NamedTuple):
    scores: np.ndarray  # (edges, 1 + permutations)
    varies: np.ndarray  # (edges,): False for flat or copied regions, which stay out of the null
    weight: float  # the largest share of the error rate that a set has: a score is -log(p weight)


class Tally(NamedTuple):
    """What is kept of a batch's (edges, 1 + permutations) scores."""

    observed: np.ndarray  # (edges,)
    largest: np.ndarray  # (1 + permutations,)
    total: np.ndarray  # (1 + permutations,)
    counts: np.ndarray  # of the null pooled over edges
    selected: np.ndarray  # flat positions of the scores that enter the network-based statistic


class Outcome(NamedTuple):
    tallies: dict[str, Tally]  # by kind, and JOINT if there are several
    estimates: dict[str, Estimates]  # by kind
    means: np.ndarray  # (edges, levels, rows): of any rows that follow the last kind's


@dataclass(frozen=True)
class Job:
    measure: Measure
    shuffles: Shuffles
    estimator: Estimator
    nbs_threshold: float
    n_edges: int

    @classmethod
    def make(cls, measure: Measure, design: Design, permutations: Permutations) -> "Job":
        p = measure.scans.curves.shape[1]
        probed = np.unique(np.linspace(0, p - 1, PROBED_REGIONS).round().astype(int))
        sample = Tile(np.transpose(np.triu_indices(len(probed), 1)))
        roots = precision_roots(design, measure.of(probed).values(sample), measure.kinds)
        weighted = replace(design, roots=roots)
        shuffles = Shuffles.make(weighted, permutations.draw(weighted, p))
        n_edges = p * (p - 1) // 2
        return cls(measure, shuffles, Estimator(design), permutations.nbs_threshold, n_edges)

    def of(self, pairs: np.ndarray) -> "Job":
        return replace(self, measure=self.measure.of(np.unique(pairs)))


def _largest_weight(kinds: tuple[Kind, ...]) -> float:
    weights = [tested.weight for kind in kinds for tested in kind.tested]
    return max(weights) / sum(weights)


def handicap(kind: Kind, kinds: tuple[Kind, ...]) -> float:
    """What a kind's own score loses when it is set beside the other kinds'."""
    best = max(tested.weight for other in kinds for tested in other.tested)
    return float(np.log(best / max(tested.weight for tested in kind.tested)))


def run_tile(job: Job, pairs: np.ndarray) -> tuple[Outcome, np.ndarray]:
    """Also the (n, rows) sums of the values over these edges, for the modules."""
    values = job.measure.values(Tile(pairs))
    return run_values(job, values), values.sum(axis=2)


def run_values(job: Job, values: np.ndarray) -> Outcome:
    n, _, n_edges = values.shape
    kinds, n_scores = job.measure.kinds, job.shuffles.effects.shape[2]
    tallies: dict[str, list[Tally]] = {}
    estimates: dict[str, list[Estimates]] = {kind.name: [] for kind in kinds}
    for some in chunks(n_edges, max(n_scores, 4 * n), max(400_000, 256 * n)):
        for name, scored in score_values(job, values[:, :, some]).items():
            tallies.setdefault(name, []).append(_tally(job, scored, some))
    for some in chunks(n_edges, n, max(20_000, 16 * n)):
        for kind in kinds:
            readings = kind.readings(values[:, :, some])
            estimates[kind.name].append(job.estimator.estimates(readings, kind.fisher))
    return Outcome(
        {name: merged(parts) for name, parts in tallies.items()},
        {name: joined(parts) for name, parts in estimates.items()},
        np.tensordot(job.estimator.weights.T, values[:, kinds[-1].rows.stop :], 1).transpose(
            2, 0, 1
        ),
    )


def score_values(job: Job, values: np.ndarray) -> dict[str, Scored]:
    """By kind, and JOINT if there are several."""
    kinds = job.measure.kinds
    scored = {kind.name: _score(job, kind, values) for kind in kinds}
    if len(kinds) > 1:
        joint = reduce(np.maximum, (scored[k.name].scores - handicap(k, kinds) for k in kinds))
        varies = np.any([part.varies for part in scored.values()], axis=0)
        scored[JOINT] = Scored(joint, varies, _largest_weight(kinds))
    return scored


def _score(job: Job, kind: Kind, values: np.ndarray) -> Scored:
    """A kind's sets have equal weights."""
    centred = job.measure.remover.response.time_locked or isinstance(kind, Changing)
    sets = [job.shuffles.evidence(values[:, tested.rows], centred) for tested in kind.tested]
    scores, varies = zip(*sets, strict=True)
    return Scored(reduce(np.maximum, scores), np.any(varies, axis=0), _largest_weight((kind,)))


def _tally(job: Job, scored: Scored, some: slice) -> Tally:
    scores = scored.scores
    pooled = scores[:, : max(MIN_POOLED_PERMUTATIONS, POOLED_SCORES // job.n_edges)]
    cutoff = -np.log(max(job.nbs_threshold * scored.weight, 1e-300))
    selected = np.flatnonzero(scores > np.float32(cutoff)) + some.start * scores.shape[1]
    return Tally(
        scores[:, 0].copy(),
        scores.max(axis=0),
        scores.sum(axis=0).astype(float),
        pooled_counts(pooled if scored.varies.all() else pooled[scored.varies]),
        selected.astype(np.uint32),
    )


def merged(tallies: list[Tally]) -> Tally:
    observed, largest, total, counts, selected = zip(*tallies, strict=True)
    return Tally(
        np.concatenate(observed),
        np.max(largest, axis=0),
        np.sum(total, axis=0),
        np.sum(counts, axis=0),
        np.concatenate(selected),
    )


def joined(estimates: list[Estimates]) -> Estimates:
    return Estimates(*map(np.concatenate, zip(*estimates, strict=True)))


def describe_tile(job: Job, task: tuple[np.ndarray, int]) -> dict[str, np.ndarray]:
    """The task holds some edges, and for how many of the first to keep each subject's value."""
    tile, n_with_values = Tile(task[0]), task[1]
    values = job.measure.values(tile)
    parts = [describe_values(job, values[:, :, s]) for s in chunks(len(tile), len(values), 200_000)]
    details = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    details |= {k.name: details[k.name][:n_with_values].copy() for k in job.measure.kinds}
    del values, parts
    for name, values in job.measure.extras(tile).items():
        readings = Readings(values, np.eye(values.shape[1], dtype=np.float32))
        details[name], details[f"{name}_margin"] = job.estimator.bands(readings)
    return details


def describe_values(job: Job, values: np.ndarray) -> dict[str, np.ndarray]:
    """What is drawn of some edges; every array has the edges first."""
    details = {}
    for kind in job.measure.kinds:
        readings = kind.readings(values)
        field = job.estimator.field(readings)
        peaks = readings.looks[np.abs(field.t).argmax(axis=0)]
        at_peak = np.einsum("ice,ec->ei", readings.terms, peaks)
        details[kind.name] = np.tanh(at_peak) if kind.fisher else at_peak
        if isinstance(kind, Changing):
            terms, looks = kind.readings(values, relative=False)
            course = Readings(terms, looks[kind.widths == kind.widths[0]])
            details["course"], details["course_margin"] = job.estimator.bands(course)
            details |= {"t": field.t.T, "difference": field.difference.T, "length": field.length}
    return details
