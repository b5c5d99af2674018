"""The surface, lag and Pearson tests: is there any distance between the groups' mean functions?"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fconn.coupling.tiles import Tile, as_matrix, edge_tiles, module_codes
from fconn.covariance.base import standardize
from fconn.covariance.edge_tests import q_values
from fconn.curves import Curves
from fconn.inference.corrections import component_p_values, p_values, share_above
from fconn.inference.design import Design
from fconn.inference.distance_scores import Batch, studentize, summarise
from fconn.inference.permutations import Permutations
from fconn.inference.profile_edges import ProfileEdges
from fconn.inference.result import Comparison
from fconn.inference.surface_edges import SurfaceEdges, surface_bytes
from fconn.parallel import count_workers, run_tasks
from fconn.resources import check_memory

MAX_TILE_SIDE = 24
BATCH_BYTES = 600_000_000


@dataclass
class _Job:
    edges: SurfaceEdges | ProfileEdges
    effects: np.ndarray  # (q, n, 1 + permutations)
    inflation: np.ndarray | None  # of each permutation's standard deviation
    nbs_threshold: float


def distance_test(
    curves: Curves, design: Design, estimator: str, max_lag: int, permutations: Permutations
) -> Comparison:
    n, _, p = curves.values.shape
    edges: SurfaceEdges | ProfileEdges
    if estimator == "surface":
        check_memory(
            surface_bytes(curves.values.shape, count_workers(permutations.n_jobs)),
            f"Comparing the surfaces of {n:,} subjects",
            'Use estimator="coupling" or "lag", or fewer regions.',
        )
        edges, per_edge = SurfaceEdges(curves, design), 4 * n * n
    else:
        edges = ProfileEdges(curves, design, max_lag, fisher=estimator == "pearson")
        per_edge = 24 * n * len(edges.lags)
    effects = permutations.draw(design, p)
    inflation = edges.inflation(effects) if isinstance(edges, SurfaceEdges) else None
    side = np.sqrt(BATCH_BYTES / (per_edge + 24 * permutations.count))
    modules = module_codes(curves.modules, p)
    tiles = edge_tiles(modules, int(np.clip(side, 1, MAX_TILE_SIDE)))
    job = _Job(edges, effects, inflation, permutations.nbs_threshold)
    batches = run_tasks(
        _run_batch, job, tiles, n_jobs=permutations.n_jobs, label="Permutations", cut=_piece
    )
    pairs = np.concatenate(tiles)

    def square(name: str, diagonal: object) -> np.ndarray:
        return as_matrix(p, pairs, np.concatenate([getattr(b, name) for b in batches]), diagonal)

    statistic, p_edges = square("observed", 0), square("p_values", 1)
    largest = np.max([batch.largest for batch in batches], axis=0)
    return Comparison(
        estimator=estimator,
        levels=design.levels,
        continuous=design.continuous,
        paired=design.paired,
        n_permutations=int(permutations.count),
        nbs_threshold=float(permutations.nbs_threshold),
        regions=curves.regions,
        modules=curves.modules,
        coords=curves.coords,
        t_r=curves.t_r,
        p_global=float(p_values(np.sum([batch.total for batch in batches], axis=0))),
        p_modules=_module_p_values(modules, tiles, batches) if curves.modules else np.empty((0, 0)),
        statistic=statistic,
        p_edges=p_edges,
        q_edges=q_values(p_edges),
        p_fwe=np.maximum(share_above(largest, statistic), p_edges),
        p_nbs=component_p_values(p, len(largest), tiles, [batch.selected for batch in batches]),
        **(
            _correlation_effects(square("levels", 0))
            if estimator == "pearson"
            else _covariance_effects(square("levels", edges.own_levels()))
        ),
    )


def _piece(job: _Job, pairs: np.ndarray) -> _Job:
    return replace(job, edges=job.edges.of(np.unique(pairs)))


def _run_batch(job: _Job, pairs: np.ndarray) -> Batch:
    forms = job.edges.forms(Tile(pairs), job.effects)
    return summarise(studentize(forms, job.effects, job.inflation), forms.levels, job.nbs_threshold)


def _module_p_values(
    modules: np.ndarray, tiles: list[np.ndarray], batches: list[Batch]
) -> np.ndarray:
    totals: dict[tuple[int, ...], Any] = {}
    for pairs, batch in zip(tiles, batches, strict=True):
        ends = tuple(modules[pairs[0]])
        totals[ends] = totals.get(ends, 0) + batch.total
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


def _covariance_effects(products: np.ndarray) -> dict[str, Any]:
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
