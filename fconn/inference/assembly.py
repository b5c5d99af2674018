"""Running the engine over all edges and pairs of modules, and putting its results together."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from fconn.coupling.kinds import CHANGING, STEADY, Changing, Kind
from fconn.coupling.tiles import as_matrix, edge_tiles, module_codes
from fconn.coupling.values import Measure, profile_lags
from fconn.curves import Curves
from fconn.inference import corrections, engine
from fconn.inference.design import Design
from fconn.inference.engine import JOINT, Job, Outcome
from fconn.inference.estimates import ALPHA, Estimates, critical_value
from fconn.inference.findings import CouplingComparison
from fconn.inference.permutations import Permutations
from fconn.parallel import run_tasks

TILE_BYTES = 300_000_000
NAMING_LEVEL, NAMING_SHARE = 0.005, 0.25
DETAILED_LEVEL, MIN_DETAILED, MAX_DETAILED = 0.2, 500, 50_000
MAX_SUBJECT_VALUES = 5_000_000
POWER = 0.8
BY_KIND = ("estimate", "ci_low", "ci_high", "effect", "strengths", "larger", "smaller", "peak_time")


def run_test(
    name: str, measure: Measure, curves: Curves, design: Design, permutations: Permutations
) -> CouplingComparison:
    n, _, p = curves.values.shape
    kinds, modules = measure.kinds, module_codes(curves.modules, p)
    job = Job.make(measure, design, permutations)
    side = np.sqrt(TILE_BYTES / (4 * n * kinds[-1].rows.stop))
    tiles = edge_tiles(modules, int(np.clip(side, 8, 32 if p < 400 else 64)))
    run = partial(run_tasks, shared=job, n_jobs=permutations.n_jobs)
    tested = run(engine.run_tile, tasks=tiles, label="Permutations", cut=Job.of)
    outcomes, sums = zip(*tested, strict=True)
    common: dict[str, Any] = {
        "levels": design.levels,
        "continuous": design.continuous,
        "paired": design.paired,
        "n_permutations": int(permutations.count),
        "nbs_threshold": float(permutations.nbs_threshold),
        "regions": curves.regions,
        "modules": curves.modules,
        "coords": curves.coords,
        "t_r": curves.t_r,
        "p_modules": np.empty((0, 0)),
        "response_removed": measure.remover.response.time_locked,
        "subjects": curves.subjects,
        "subject_levels": design.subject_levels,
        "time_unit": "s" if measure.scans.in_seconds else "volumes",
    }
    result, p_timed = _assemble(name, job, tiles, outcomes, common)
    pairs, n_with_values = _detailed_edges(result, design)
    rank = as_matrix(p, pairs, np.arange(len(pairs)), -1)
    ranks = [np.sort(found[found >= 0]) for found in (rank[tuple(tile.T)] for tile in tiles)]
    tasks = [(pairs[r], int(np.sum(r < n_with_values))) for r in ranks if len(r)]
    parts = run(engine.describe_tile, tasks=tasks, label="Details", cut=lambda j, t: j.of(t[0]))
    ranked = np.concatenate(ranks)
    orders = dict.fromkeys(parts[0], np.argsort(ranked))
    orders |= {kind.name: np.argsort(ranked[ranked < n_with_values]) for kind in kinds}
    details = {key: np.concatenate([part[key] for part in parts])[orders[key]] for key in orders}
    result.details.update(details, **_axes(job, pairs, p_timed))
    if not curves.modules:
        return result
    names = {"regions": result.module_names, "modules": None, "coords": None}
    return _with_modules(result, _module_test(name, job, modules, tiles, sums, common | names))


def _module_test(
    name: str,
    job: Job,
    modules: np.ndarray,
    tiles: list[np.ndarray],
    sums: tuple[np.ndarray, ...],
    common: dict[str, Any],
) -> CouplingComparison:
    pairs, which = np.unique([modules[tile[0]] for tile in tiles], axis=0, return_inverse=True)
    values = np.zeros((*sums[0].shape, len(pairs)), dtype=np.float32)
    for index, part in zip(which.ravel(), sums, strict=True):
        values[:, :, index] += part
    values /= np.bincount(which.ravel(), [len(tile) for tile in tiles])
    for kind in job.measure.kinds:
        if kind.directed:  # Within a module, neither end comes first.
            values[:, kind.rows, pairs[:, 0] == pairs[:, 1]] = 0
    job = replace(job, n_edges=len(pairs))
    result, p_timed = _assemble(name, job, [pairs], (engine.run_values(job, values),), common)
    result.details.update(engine.describe_values(job, values), **_axes(job, pairs, p_timed))
    return result


def _with_modules(result: CouplingComparison, modules: CouplingComparison) -> CouplingComparison:
    return replace(
        result,
        by_module=modules,
        p_modules=np.where(np.isnan(modules.estimate), np.nan, modules.p_edges),
        parts={
            name: _with_modules(part, modules.parts[name]) for name, part in result.parts.items()
        },
    )


def _assemble(
    name: str,
    job: Job,
    tiles: list[np.ndarray],
    outcomes: tuple[Outcome, ...],
    common: dict[str, Any],
) -> tuple[CouplingComparison, np.ndarray]:
    """Also each edge's family-wise p-value, over all kinds, for a change over time."""
    kinds, pairs, p = job.measure.kinds, np.concatenate(tiles), len(common["regions"])
    tallies = {
        key: engine.merged([o.tallies[key] for o in outcomes]) for key in outcomes[0].tallies
    }
    means = as_matrix(p, pairs, np.concatenate([outcome.means for outcome in outcomes]), np.nan)
    shared: dict[str, Any] = common | {
        "details": {},
        "condition_values": means.T if means.size else None,
    }

    def tested(key: str, totals: dict[str, float]) -> dict[str, Any]:
        tally = tallies[key]
        p_edges = corrections.pooled_p_values(tally.counts, tally.observed)
        p_fwe = np.maximum(corrections.share_above(tally.largest, tally.observed), p_edges)
        selected = [outcome.tallies[key].selected for outcome in outcomes]
        return {
            "statistic": as_matrix(p, pairs, tally.observed, 0),
            "p_edges": as_matrix(p, pairs, p_edges, 1),
            "q_edges": as_matrix(p, pairs, corrections.fdr(p_edges), 1),
            "p_fwe": as_matrix(p, pairs, p_fwe, 1),
            "p_nbs": corrections.component_p_values(p, len(tally.largest), tiles, selected),
            "p_global": corrections.smallest_p(
                [tally.largest, *(tallies[kind].total for kind in totals)],
                [sum(totals.values()), *totals.values()],
            ),
        }

    estimates = {k.name: engine.joined([o.estimates[k.name] for o in outcomes]) for k in kinds}
    parts = {
        kind.name: CouplingComparison(
            estimator=kind.name,
            kinds=(kind.name,),
            kind_codes=np.zeros((p, p), dtype=np.int8),
            detectable=_detectable(job, (kind,), tallies[kind.name], estimates[kind.name]),
            **_estimate_matrices(kind, p, pairs, estimates[kind.name]),
            **tested(kind.name, {kind.name: 1}),
            **shared,
        )
        for kind in kinds
    }
    first = kinds[0].name
    whole = tallies.get(JOINT, tallies[first])
    result = replace(parts[first], estimator=name, parts=parts)
    if len(kinds) > 1:
        codes = _name_kinds(kinds, parts)
        chosen: dict[str, Any] = {
            key: np.choose(codes, [getattr(part, key) for part in parts.values()])
            for key in BY_KIND
        }
        result = replace(
            result,
            kinds=tuple(parts),
            kind_codes=codes,
            detectable=_detectable(job, kinds, whole, estimates[first]),
            **chosen,
            **tested(JOINT, {kind.name: kind.weight for kind in kinds}),
        )
    timed = np.ones((p, p))
    if isinstance(kinds[-1], Changing):
        score = parts[CHANGING].statistic - engine.handicap(kinds[-1], kinds)
        timed = corrections.share_above(whole.largest, score)
    return result, timed


def _estimate_matrices(kind: Kind, p: int, pairs: np.ndarray, found: Estimates) -> dict[str, Any]:
    def matrix(values: np.ndarray, reverse: np.ndarray, elsewhere: float = np.nan) -> np.ndarray:
        result = as_matrix(p, pairs, values, elsewhere, reverse if kind.directed else None)
        if kind.directed:
            result[np.diag_indices(p)] = elsewhere
        return result

    times = kind.times[found.look] if isinstance(kind, Changing) else np.full(len(pairs), np.nan)
    return {
        "estimate": matrix(found.estimate, -found.estimate),
        "ci_low": matrix(found.low, -found.high),
        "ci_high": matrix(found.high, -found.low),
        "effect": matrix(found.effect, -found.effect, 0),
        "strengths": np.moveaxis(matrix(found.levels, -found.levels), 2, 0),
        "larger": matrix(found.larger, found.smaller, 0),
        "smaller": matrix(found.smaller, found.larger, 0),
        "peak_time": as_matrix(p, pairs, times.astype(np.float32), np.nan),
    }


def _name_kinds(kinds: tuple[Kind, ...], parts: dict[str, CouplingComparison]) -> np.ndarray:
    """The kind with the highest score, unless that is steady and another is convincing too.

    A delay or an episode also shifts the overall correlation, whereas a steady difference leaves
    the other kinds at chance. So the more specific kind is the better name.
    """
    scores = np.array([parts[k.name].statistic - engine.handicap(k, kinds) for k in kinds])
    for score, (name, part) in zip(scores, parts.items(), strict=True):
        if name != STEADY:
            large = part.statistic >= NAMING_SHARE * parts[STEADY].statistic
            clear = (part.p_edges <= NAMING_LEVEL) & (part.ci_low * part.ci_high > 0)
            score += (large & clear) * parts[STEADY].statistic
    return scores.argmax(axis=0).astype(np.int8)


def _detectable(job: Job, kinds: tuple[Kind, ...], tally: engine.Tally, found: Estimates) -> float:
    varies, freedom = found.error > 0, job.estimator.freedom
    if not varies.any():
        return float("nan")
    level = np.exp(-min(float(np.quantile(tally.largest, 1 - ALPHA)), 100))
    bar = critical_value(level, np.median(found.length[varies]), freedom)
    return float((bar + stats.t.ppf(POWER, freedom)) * np.median(found.error[varies]))


def _detailed_edges(result: CouplingComparison, design: Design) -> tuple[np.ndarray, int]:
    """The edges whose curves are kept, strongest first; and how many keep subjects' values too."""
    pairs = np.transpose(np.triu_indices(len(result.regions), 1))
    ends = tuple(pairs.T)
    least = np.minimum(result.q_edges, result.p_fwe)[ends]
    by_part = np.min([part.p_fwe[ends] for part in result.parts.values()], axis=0)
    notable = np.minimum(least, by_part) <= DETAILED_LEVEL
    pairs = pairs[np.lexsort((-result.statistic[ends], ~notable))]
    count = max(int(notable.sum()), MIN_DETAILED)
    with_values = min(count, MAX_SUBJECT_VALUES // len(result.subjects))
    everything = design.one_group and CHANGING in result.kinds
    return pairs[: MAX_DETAILED if everything else min(count, MAX_DETAILED)], with_values


def _axes(job: Job, pairs: np.ndarray, p_timed: np.ndarray) -> dict[str, Any]:
    scans, last = job.measure.scans, job.measure.kinds[-1]
    axes = {
        "pairs": pairs,
        "lags": profile_lags(scans) * scans.step,
        "directed": tuple(kind.name for kind in job.measure.kinds if kind.directed),
    }
    if isinstance(last, Changing):
        axes |= {
            "times": last.times,
            "widths": last.widths,
            "course_times": last.times[last.widths == last.widths[0]],
            "p_timed": p_timed[tuple(pairs.T)],
            "freedom": job.estimator.freedom,
            "contrasts": max(len(job.estimator.pairs), 1),
        }
    return axes
