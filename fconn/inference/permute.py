"""The one permutation driver: tiles of edges in, corrected p-values out.

A test gives a job, which scores any tile of edges for the observed data and every permutation.
Only tallies of those scores are kept, so memory does not grow with edges times permutations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from fconn.coupling.tiles import as_matrix, chunks
from fconn.inference import corrections
from fconn.inference.permutations import Permutations
from fconn.parallel import run_tasks

POOLED_SCORES, MIN_POOLED_PERMUTATIONS = 20_000_000, 500


class Tally(NamedTuple):
    """What is kept of some edges' (edges, 1 + permutations) scores."""

    observed: np.ndarray  # (edges,)
    largest: np.ndarray  # (1 + permutations,)
    total: np.ndarray  # (1 + permutations,)
    selected: np.ndarray  # flat positions of the scores that enter the network-based statistic
    own_p: np.ndarray  # (edges,), or empty where the null is pooled
    counts: np.ndarray  # of the null pooled over edges, or empty

    @classmethod
    def by_edge(cls, scores: np.ndarray, nbs_threshold: float) -> "Tally":
        """Each edge is ranked among its own permutations."""
        count, tallies = int(nbs_threshold * scores.shape[1]), []
        for some in chunks(len(scores), scores.shape[1], 200_000):
            part = scores[some]
            p = corrections.p_values(part)
            tallies.append(cls._of(part, _highest(part, count), p, np.empty(0, int)))
        return cls.merged(tallies)

    @classmethod
    def pooled(cls, scores: np.ndarray, pooling: np.ndarray, level: float, n_edges: int) -> "Tally":
        """Scores are -log p, so the edges in a mask share one null. `level` selects."""
        null = scores[:, : max(MIN_POOLED_PERMUTATIONS, POOLED_SCORES // n_edges)]
        counts = corrections.pooled_counts(null if pooling.all() else null[pooling])
        selected = np.flatnonzero(scores > np.float32(-np.log(max(level, 1e-300))))
        return cls._of(scores, selected, np.empty(0), counts)

    @classmethod
    def _of(
        cls, scores: np.ndarray, selected: np.ndarray, own_p: np.ndarray, counts: np.ndarray
    ) -> "Tally":
        total, observed = scores.sum(axis=0).astype(float), scores[:, 0].copy()
        return cls(observed, scores.max(axis=0), total, selected.astype(np.uint32), own_p, counts)

    @classmethod
    def merged(cls, tallies: Sequence["Tally"]) -> "Tally":
        observed, largest, total, selected, own_p, counts = zip(*tallies, strict=True)
        starts = len(largest[0]) * np.cumsum([0, *map(len, observed)])
        kind: Any = np.uint32 if starts[-1] < 2**32 else np.int64
        return cls(
            np.concatenate(observed),
            np.max(largest, axis=0),
            np.sum(total, axis=0),
            np.concatenate([s + kind(at) for s, at in zip(selected, starts, strict=False)]),
            np.concatenate(own_p),
            np.sum(counts, axis=0),
        )


class Job(Protocol):
    def of(self, pairs: np.ndarray) -> Self:
        """The part of the job that these edges need."""

    def run(self, pairs: np.ndarray) -> tuple[dict[str, Tally], Any]:
        """A tally for each family of scores, and whatever else the test keeps of these edges."""


@dataclass(frozen=True)
class Family:
    """One score of all edges, with its corrections."""

    n_regions: int
    tiles: list[np.ndarray]
    tallies: list[Tally]  # by tile

    @property
    def largest(self) -> np.ndarray:
        return np.max([tally.largest for tally in self.tallies], axis=0)

    @property
    def total(self) -> np.ndarray:
        return np.sum([tally.total for tally in self.tallies], axis=0)

    @property
    def observed(self) -> np.ndarray:
        return np.concatenate([tally.observed for tally in self.tallies])

    @property
    def counts(self) -> np.ndarray:
        return np.sum([tally.counts for tally in self.tallies], axis=0)

    def p_values(self, scores: np.ndarray | None = None) -> np.ndarray:
        """Of each edge; where the null is pooled, of any scores."""
        if len(own := np.concatenate([tally.own_p for tally in self.tallies])):
            return own
        return corrections.pooled_p_values(self.counts, self.observed if scores is None else scores)

    def matrices(self, p_edges: np.ndarray) -> dict[str, Any]:
        """The p x p fields of a result."""
        p, pairs, largest = self.n_regions, np.concatenate(self.tiles), self.largest
        scores, selected = self.observed, [tally.selected for tally in self.tallies]
        p_fwe = np.maximum(corrections.share_above(largest, scores), p_edges)
        return {
            "statistic": as_matrix(p, pairs, scores.astype(float), 0),
            "p_edges": as_matrix(p, pairs, p_edges, 1),
            "q_edges": as_matrix(p, pairs, corrections.fdr(p_edges), 1),
            "p_fwe": as_matrix(p, pairs, p_fwe, 1),
            "p_nbs": corrections.component_p_values(p, len(largest), self.tiles, selected),
        }


def permute(
    job: Job, tiles: list[np.ndarray], n_regions: int, permutations: Permutations
) -> tuple[dict[str, Family], list[Any]]:
    """The job's families of scores, and what else it kept of each tile."""
    done = run_tasks(_run, job, tiles, n_jobs=permutations.n_jobs, label="Permutations", cut=_cut)
    families = {
        name: Family(n_regions, tiles, [tallies[name] for tallies, _ in done])
        for name in done[0][0]
    }
    return families, [kept for _, kept in done]


def _cut(job: Job, pairs: np.ndarray) -> Job:
    return job.of(pairs)


def _run(job: Job, pairs: np.ndarray) -> tuple[dict[str, Tally], Any]:
    return job.run(pairs)


def _highest(scores: np.ndarray, count: int) -> np.ndarray:
    """Flat positions of the scores that clearly beat each row's next after its `count` highest.

    Ranking whole rows would take most of a test's time. The maxima of a few interleaved groups
    give a bound that little else passes, so only that is ranked.
    """
    n_rows, n_scores = scores.shape
    width = min(4 * (count + 1), n_scores)
    maxima = scores[:, : n_scores - n_scores % width].reshape(n_rows, -1, width).max(axis=1)
    cutoff = np.partition(maxima, -count - 1, axis=1)[:, -count - 1].copy()
    positions = np.flatnonzero(scores > cutoff[:, None])
    rows, values = positions // n_scores, scores.take(positions)
    passing = np.bincount(rows, minlength=n_rows)
    ranked = np.repeat(cutoff[:, None], max(passing.max(), count + 1), axis=1)
    ranked[rows, np.arange(len(rows)) - (np.cumsum(passing) - passing)[rows]] = values
    cutoff = np.partition(ranked, -count - 1, axis=1)[:, -count - 1]
    return positions[values > cutoff[rows] + corrections.TIE]
