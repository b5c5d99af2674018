"""The surface, lag and Pearson tests: is there any distance between the groups' mean functions?"""

import dataclasses
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fconn.coupling.measures.steady import Steady
from fconn.coupling.response import Remover
from fconn.coupling.scans import Scans
from fconn.coupling.tiles import Tile, as_matrix, module_codes
from fconn.coupling.values import EdgeValues
from fconn.covariance.base import standardize
from fconn.curves import Curves
from fconn.curves.gaps import check_shared_times
from fconn.curves.lags import observed_pairs
from fconn.errors import InputError
from fconn.inference.corrections import p_values
from fconn.inference.data import TestData, what_was_tested
from fconn.inference.designs import Design
from fconn.inference.distance_scores import studentize
from fconn.inference.edge_test import edge_test
from fconn.inference.permutations import Permutations, repeats_observed
from fconn.inference.permute import Family, Tally, permute
from fconn.inference.profile_edges import ProfileEdges
from fconn.inference.result import Comparison
from fconn.inference.surface_edges import SurfaceEdges, surface_bytes
from fconn.parallel import count_workers
from fconn.resources import check_memory

MAX_TILE_SIDE = 32
BATCH_BYTES = 600_000_000
LABELS = ("subjects", "regions", "t_r", "modules", "coords", "compact")


def surface_test(data: TestData, design: Design, permutations: Permutations) -> Comparison:
    curves, n = data.curves, len(data.curves)
    check_surface(data, design)
    check_memory(
        surface_bytes(curves.values.shape, count_workers(permutations.n_jobs)),
        f"Comparing the surfaces of {n:,} subjects",
        'Use estimator="coupling" or "lag", or fewer regions.',
    )
    edges, effects = SurfaceEdges(curves, design), permutations.draw(design, len(curves.regions))
    job = _Job(
        edges, effects, edges.inflation(effects), permutations.nbs_threshold, edges.bytes_per_edge
    )
    fields, levels = _run(job, data, design, permutations)
    return Comparison("surface", **fields, **_covariance_effects(levels, edges.own_levels()))


def lag_test(data: TestData, design: Design, permutations: Permutations) -> Comparison:
    check_lag(data, design)
    edges = ProfileEdges(data.curves, design, data.max_lag, fisher=False)
    fields, levels = _run(_job(edges, data, design, permutations), data, design, permutations)
    return Comparison("lag", **fields, **_covariance_effects(levels, edges.own_levels()))


def pearson_test(data: TestData, design: Design, permutations: Permutations) -> Comparison:
    data = replace(data, curves=_own_volumes(data.curves))
    if not _is_plain(design):
        return _pearson_by_unit(data, design, permutations)
    edges = ProfileEdges(data.curves, design, 0, fisher=True)
    fields, levels = _run(_job(edges, data, design, permutations), data, design, permutations)
    return Comparison("pearson", **fields, **_correlation_effects(levels))


def check_surface(data: TestData, design: Design) -> None:
    _check_plain("surface", design)
    check_shared_times(data.curves)


def check_lag(data: TestData, design: Design) -> None:
    _check_plain("lag", design)
    observed_pairs(data.curves, data.max_lag)


def _is_plain(design: Design) -> bool:
    """Whether the distance between the levels' mean functions answers the design's question."""
    return not (design.clustered or design.relative or design.one_group)


def _check_plain(name: str, design: Design) -> None:
    if not _is_plain(design):
        raise InputError(
            f"The {name} test takes no interaction, and no related scans but complete pairs. Use "
            "the coupling, pattern, regions or Pearson test."
        )


def _own_volumes(curves: Curves) -> Curves:
    """Each scan as it was acquired. A correlation does not mind that their clocks then differ."""
    parts = curves.by_rate()
    if parts[0][1] is curves:
        return curves
    shape = len(curves), max(len(own.times) for _, own in parts), len(curves.regions)
    values = np.full(shape, np.nan, curves.values.dtype)
    for rows, own in parts:
        values[rows, : len(own.times)] = own.values
    labels: dict[str, Any] = {key: getattr(curves, key) for key in LABELS}
    return Curves(values, **labels)


def _pearson_by_unit(data: TestData, design: Design, permutations: Permutations) -> Comparison:
    """By the coupling test's statistic, which knows related scans, with nothing removed."""
    scans, everyone = Scans.from_curves(data.curves), design.amplitude_columns()
    end = len(scans.times)
    unused = Remover.learn(scans, everyone, everyone, end, faint=False, amplitudes=False)
    source = EdgeValues(scans, unused, [Steady(scans, slice(0, end), False)], False)
    test = edge_test("pearson", source, replace(data, weights=False), design, permutations)
    kept = {field.name: getattr(test, field.name) for field in dataclasses.fields(Comparison)}
    kept.update(measures=(), strengths=np.where(np.eye(len(test.regions)), 1, test.strengths))
    return Comparison(**kept)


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
    families, levels = permute(job, tiles, permutations.n_jobs, _Job.of)
    (family,) = families.values()
    fields = what_was_tested(data, design, permutations) | family.edge_matrices(
        p, family.p_values()
    )
    fields |= {"p_global": float(p_values(family.total)), "p_modules": _by_module(curves, family)}
    fields |= {"null": family.largest, "smallest_p": float(repeats_observed(job.effects).mean())}
    return fields, as_matrix(p, np.concatenate(tiles), np.concatenate(levels), 0)


def _by_module(curves: Curves, family: Family) -> np.ndarray:
    if not curves.modules:
        return np.empty((0, 0))
    modules = module_codes(curves.modules, len(curves.regions))
    totals: dict[tuple[int, ...], Any] = {}
    for pairs, tally in zip(family.batches, family.tallies, strict=True):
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
