"""The surface, lag and Pearson tests: is there any distance between the groups' mean functions?"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fconn.coupling.tiles import Tile, as_matrix, module_codes
from fconn.covariance.base import standardize
from fconn.curves import Curves
from fconn.inference.corrections import p_values
from fconn.inference.data import TestData, describe
from fconn.inference.designs import Design
from fconn.inference.distance_scores import studentize
from fconn.inference.permutations import Permutations
from fconn.inference.permute import Family, Tally, permute
from fconn.inference.profile_edges import ProfileEdges
from fconn.inference.result import Comparison
from fconn.inference.surface_edges import SurfaceEdges, surface_bytes
from fconn.parallel import count_workers
from fconn.resources import check_memory

MAX_TILE_SIDE = 24
BATCH_BYTES = 600_000_000


def surface_test(data: TestData, design: Design, permutations: Permutations) -> Comparison:
    curves, n = data.curves, len(data.curves)
    check_memory(
        surface_bytes(curves.values.shape, count_workers(permutations.n_jobs)),
        f"Comparing the surfaces of {n:,} subjects",
        'Use estimator="coupling" or "lag", or fewer regions.',
    )
    edges, effects = SurfaceEdges(curves, design), permutations.draw(design, len(curves.regions))
    job = _Job(edges, effects, edges.inflation(effects), permutations.nbs_threshold, 4 * n * n)
    fields, levels = _run(job, data, design, permutations)
    return Comparison("surface", **fields, **_covariance_effects(levels, edges.own_levels()))


def lag_test(data: TestData, design: Design, permutations: Permutations) -> Comparison:
    edges = ProfileEdges(data.curves, design, data.max_lag, fisher=False)
    fields, levels = _run(_job(edges, data, design, permutations), data, design, permutations)
    return Comparison("lag", **fields, **_covariance_effects(levels, edges.own_levels()))


def pearson_test(data: TestData, design: Design, permutations: Permutations) -> Comparison:
    edges = ProfileEdges(data.curves, design, 0, fisher=True)
    fields, levels = _run(_job(edges, data, design, permutations), data, design, permutations)
    return Comparison("pearson", **fields, **_correlation_effects(levels))


@dataclass
class _Job:
    edges: SurfaceEdges | ProfileEdges
    effects: np.ndarray  # (q, n, 1 + permutations)
    inflation: np.ndarray | None  # of each permutation's standard deviation
    nbs_threshold: float
    bytes_per_edge: int

    def of(self, pairs: np.ndarray) -> Self:
        return replace(self, edges=self.edges.of(np.unique(pairs)))

    def run(self, pairs: np.ndarray) -> tuple[dict[str, Tally], np.ndarray]:
        forms = self.edges.forms(Tile(pairs), self.effects)
        scores = studentize(forms, self.effects, self.inflation)
        return {"distance": Tally.by_edge(scores, self.nbs_threshold)}, forms.levels


def _job(edges: ProfileEdges, data: TestData, design: Design, permutations: Permutations) -> _Job:
    effects, size = permutations.draw(design, len(data.curves.regions)), edges.counts.size
    return _Job(edges, effects, None, permutations.nbs_threshold, 24 * size)


def _run(
    job: _Job, data: TestData, design: Design, permutations: Permutations
) -> tuple[dict[str, Any], np.ndarray]:
    """Most fields of the result, and the (p, p, ...) `Forms.levels`."""
    curves, p = data.curves, len(data.curves.regions)
    side = np.sqrt(BATCH_BYTES / (job.bytes_per_edge + 24 * permutations.count))
    tiles = data.tiles(int(np.clip(side, 1, MAX_TILE_SIDE)))
    families, levels = permute(job, tiles, p, permutations)
    (family,) = families.values()
    fields = describe(data, design, permutations) | family.matrices()
    fields |= {"p_global": float(p_values(family.total)), "p_modules": _by_module(curves, family)}
    return fields, as_matrix(p, np.concatenate(tiles), np.concatenate(levels), 0)


def _by_module(curves: Curves, family: Family) -> np.ndarray:
    if not curves.modules:
        return np.empty((0, 0))
    modules = module_codes(curves.modules, len(curves.regions))
    totals: dict[tuple[int, ...], Any] = {}
    for pairs, tally in zip(family.tiles, family.tallies, strict=True):
        ends = tuple(modules[pairs[0]])
        totals[ends] = totals.get(ends, 0) + tally.total
    matrix = np.full((modules.max() + 1,) * 2, np.nan)
    for ends, total in totals.items():
        matrix[ends] = matrix[ends[::-1]] = p_values(total)
    return matrix


def _correlation_effects(means: np.ndarray) -> dict[str, Any]:
    larger, smaller = means.argmax(axis=-1), means.argmin(axis=-1)
    return {
        "effect": np.sign(larger - smaller) * np.ptp(means, axis=-1),
        "strengths": np.where(np.eye(len(means)), 1, np.tanh(np.moveaxis(means, -1, 0))),
        "larger": larger,
        "smaller": smaller,
    }


def _covariance_effects(products: np.ndarray, own: np.ndarray) -> dict[str, Any]:
    products[np.diag_indices(len(own))] = own
    squares = np.einsum("jkaa->ajk", products)
    strengths = np.array([standardize(np.sqrt(np.maximum(s, 0))) for s in squares])
    # Ranked as the table shows them; the squared norm decides only between equal strengths.
    order = np.lexsort((squares, np.minimum(strengths, 1)), axis=0)
    smaller, larger = order[0], order[-1]
    j, k = np.indices(larger.shape)
    distance = squares[larger, j, k] + squares[smaller, j, k] - 2 * products[j, k, larger, smaller]
    np.fill_diagonal(distance, np.diag(squares.mean(axis=0)))
    size = standardize(np.sqrt(np.maximum(distance, 0))) * (j != k)
    return {
        "effect": np.sign(larger - smaller) * size,
        "strengths": np.minimum(strengths, 1),
        "larger": larger,
        "smaller": smaller,
    }
