"""The one permutation driver: places in, corrected p-values out.

A test gives a job, which scores a batch of places for the observed data and every permutation.
The places are edges, regions, or parts of the whole network. Of edges only tallies are kept, so
memory does not grow with edges times permutations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from fconn.coupling.tiles import as_matrix
from fconn.inference import corrections
from fconn.parallel import run_tasks
from fconn.resources import chunks

POOLED_SCORES, MIN_POOLED_PERMUTATIONS = 20_000_000, 500


class Tally(NamedTuple):
    """What is kept of some (places, 1 + permutations) scores."""

    observed: np.ndarray  # (places,)
    largest: np.ndarray  # (1 + permutations,)
    total: np.ndarray  # (1 + permutations,)
    selected: np.ndarray  # flat positions of the scores that enter the network-based statistic
    own_p: np.ndarray  # (places,), or empty where the null is pooled
    counts: np.ndarray  # of the null pooled over edges, or empty
    scores: np.ndarray = np.empty(0)  # all of them, or none

    @classmethod
    def whole(cls, scores: np.ndarray) -> "Tally":
        """Where places are few, every score is kept."""
        return cls._of(scores, np.empty(0), np.empty(0), np.empty(0))._replace(scores=scores)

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
        observed, largest, total, selected, own_p, counts, scores = zip(*tallies, strict=True)
        starts = len(largest[0]) * np.cumsum([0, *map(len, observed)])
        kind: Any = np.uint32 if starts[-1] < 2**32 else np.int64
        return cls(
            np.concatenate(observed),
            np.max(largest, axis=0),
            np.sum(total, axis=0),
            np.concatenate([s + kind(at) for s, at in zip(selected, starts, strict=False)]),
            np.concatenate(own_p),
            np.sum(counts, axis=0),
            np.concatenate(scores),
        )


class Job(Protocol):
    def run(self, batch: Any) -> tuple[dict[str, Tally], Any]:
        """A tally for each family of scores, and whatever else the test keeps of these places."""


@dataclass(frozen=True)
class Family:
    """One score of all places, with its corrections."""

    tallies: list[Tally] = field(default_factory=list)
    batches: list[Any] = field(default_factory=list)  # from which the tallies came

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

    @property
    def scores(self) -> np.ndarray:
        return np.concatenate([tally.scores for tally in self.tallies])

    def p_values(self, observed: np.ndarray | None = None) -> np.ndarray:
        """Of each place; where the null is pooled, of any scores."""
        if len(own := np.concatenate([tally.own_p for tally in self.tallies])):
            return own
        observed = self.observed if observed is None else observed
        if len(every := self.scores):
            return corrections.share_above(every.ravel(), observed)
        return corrections.pooled_p_values(self.counts, observed)

    def corrected(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each place's q-value and family-wise p-value, given its own p."""
        p_fwe = corrections.share_above(self.largest, self.observed)
        return corrections.fdr(p), np.maximum(p_fwe, p)

    def edge_matrices(self, p: int, p_edges: np.ndarray) -> dict[str, Any]:
        """The p x p fields of a result, where the batches are tiles of edges."""
        pairs, selected = np.concatenate(self.batches), [tally.selected for tally in self.tallies]
        q, p_fwe = self.corrected(p_edges)
        return {
            "statistic": as_matrix(p, pairs, self.observed.astype(float), 0),
            "p_edges": as_matrix(p, pairs, p_edges, 1),
            "q_edges": as_matrix(p, pairs, q, 1),
            "p_fwe": as_matrix(p, pairs, p_fwe, 1),
            "p_nbs": corrections.component_p_values(p, len(self.largest), self.batches, selected),
        }


def permute(
    job: Job,
    batches: Sequence[Any],
    n_jobs: int | None,
    cut: Callable[[Any, Any], Job] | None = None,
) -> tuple[dict[str, Family], list[Any]]:
    """The job's families of scores, and what else it kept of each batch.

    `cut` gives the part of the job that one batch needs.
    """
    done = run_tasks(type(job).run, job, batches, n_jobs=n_jobs, label="Permutations", cut=cut)
    families: dict[str, Family] = {}
    for batch, (tallies, _) in zip(batches, done, strict=True):
        for name, tally in tallies.items():
            family = families.setdefault(name, Family())
            family.tallies.append(tally)
            family.batches.append(batch)
    return families, [kept for _, kept in done]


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
