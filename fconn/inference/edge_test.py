"""Testing some measures on all edges and pairs of modules, and putting the result together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from fconn.coupling.measures import Measure
from fconn.coupling.tiles import as_matrix, module_codes
from fconn.coupling.values import EdgeValues
from fconn.inference import corrections
from fconn.inference.data import TestData, what_was_tested
from fconn.inference.designs import Design
from fconn.inference.edge_scores import JOINT, EdgeJob, Outcome, handicap, joined
from fconn.inference.findings import CouplingComparison
from fconn.inference.intervals import ALPHA, Estimates, critical_value
from fconn.inference.permutations import Permutations
from fconn.inference.permute import Family, permute
from fconn.parallel import run_tasks

TILE_BYTES = 300_000_000
NAMING_LEVEL, NAMING_SHARE = 0.005, 0.25
DETAILED_LEVEL, MIN_DETAILED, MAX_DETAILED = 0.2, 500, 50_000
MAX_SUBJECT_VALUES = 5_000_000
POWER = 0.8
BY_KIND = ("estimate", "ci_low", "ci_high", "effect", "strengths", "larger", "smaller", "peak_time")


def edge_test(
    name: str, source: EdgeValues, data: TestData, design: Design, permutations: Permutations
) -> CouplingComparison:
    curves = data.curves
    n, _, p = curves.values.shape
    side = np.sqrt(TILE_BYTES / (4 * n * source.n_rows))
    tiles = data.tiles(int(np.clip(side, 8, 32 if p < 400 else 64)))
    job = EdgeJob.make(source, design, permutations, sum(map(len, tiles)), data.weights)
    working = job.intervals.design.working
    families, outcomes = permute(job, tiles, permutations.n_jobs, EdgeJob.of)
    common = what_was_tested(data, design, permutations) | {
        "p_modules": np.empty((0, 0)),
        "response_removed": source.beyond_response or source.events_removed,
        "response": {
            "events": source.events_removed,
            "shared": source.beyond_response,
            "own_rates": bool(source.own_rates),
            "within_unit": working.own if working else 0.0,
            "between_relatives": working.relatives if working else 0.0,
        },
        "weights": working.weights if working else np.ones(n),
        "smallest_p": job.smallest_p,
        "subjects": curves.subjects,
        "subject_levels": design.subject_levels,
        "time_unit": "s" if source.scans.in_seconds else "volumes",
    }
    result = _assemble(name, job, families, outcomes, common)
    pairs, details = _details(result, job, tiles, permutations)
    result.details.update(details, **_axes(job, pairs, result, families))
    if not curves.modules:
        return result
    common |= {"regions": result.module_names, "modules": None, "coords": None, "tested": None}
    modules = module_codes(curves.modules, p)
    return _with_modules(result, _module_test(name, job, modules, tiles, outcomes, common))


def _module_test(
    name: str,
    job: EdgeJob,
    modules: np.ndarray,
    tiles: list[np.ndarray],
    outcomes: list[Outcome],
    common: dict[str, Any],
) -> CouplingComparison:
    pairs, which = np.unique([modules[tile[0]] for tile in tiles], axis=0, return_inverse=True)
    values = np.zeros((*outcomes[0].sums.shape, len(pairs)), dtype=np.float32)
    for index, outcome in zip(which.ravel(), outcomes, strict=True):
        values[:, :, index] += outcome.sums
    values /= np.bincount(which.ravel(), [len(tile) for tile in tiles])
    for measure, own in job.source.split(values):
        if measure.directed:  # Within a module, neither end comes first.
            own[:, :, pairs[:, 0] == pairs[:, 1]] = 0
    job = replace(job, n_edges=len(pairs))
    tallies, outcome = job.run_values(values)
    families = {key: Family([tally], [pairs]) for key, tally in tallies.items()}
    result = _assemble(name, job, families, [outcome], common)
    result.details.update(job.describe_values(values), **_axes(job, pairs, result, families))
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
    job: EdgeJob,
    families: dict[str, Family],
    outcomes: list[Outcome],
    common: dict[str, Any],
) -> CouplingComparison:
    measures, p = job.source.measures, len(common["regions"])
    pairs = np.concatenate(families[measures[0].name].batches)
    shared: dict[str, Any] = common | {"details": {}}
    for key in outcomes[0].means:
        shared[key] = as_matrix(
            p, pairs, np.concatenate([o.means[key] for o in outcomes]), np.nan
        ).T
    estimates = {m.name: joined([o.estimates[m.name] for o in outcomes]) for m in measures}

    def tested(family: Family, among: Sequence[Measure], p_edges: np.ndarray) -> dict[str, Any]:
        """The whole network's p-value sees the largest score, and each measure's sum."""
        nulls = [family.largest, *(families[m.name].total for m in among)]
        shares = [sum(m.share for m in among), *(m.share for m in among)]
        return family.edge_matrices(p, p_edges) | {
            "kinds": tuple(m.name for m in among),
            "measures": tuple(m.wording for m in among),
            "null": family.largest,
            "p_global": corrections.smallest_p(nulls, shares),
            "detectable": _detectable(job, among[0], family, estimates[among[0].name]),
        }

    parts = {
        measure.name: CouplingComparison(
            estimator=measure.name,
            kind_codes=np.zeros((p, p), dtype=np.int8),
            **_estimate_matrices(measure, p, pairs, estimates[measure.name]),
            **tested(families[measure.name], [measure], families[measure.name].p_values()),
            **shared,
        )
        for measure in measures
    }
    result = replace(parts[measures[0].name], estimator=name, parts=parts)
    if len(measures) == 1:
        return result
    scores = zip(measures, np.hstack([outcome.observed for outcome in outcomes]), strict=True)
    by_measure = np.array([families[measure.name].p_values(own) for measure, own in scores])
    shares = np.array([measure.share for measure in measures])
    sizes = np.array([max(families[measure.name].counts.sum(), 1) for measure in measures])
    joint = tested(
        families[JOINT], measures, corrections.across_measures(by_measure, shares, sizes)
    )
    lagged, at_lag = _lagged(measures[0], p, families[JOINT].batches, outcomes)
    codes = _name_kinds(measures, parts, np.where(np.isnan(lagged), 0, joint["statistic"]))
    # Where r itself is convincing it is the estimate; a coupling at a long lag hardly moves it.
    lagged[(codes > 0) | (result.p_edges <= NAMING_LEVEL)] = np.nan
    for key in BY_KIND:
        joint[key] = np.choose(codes, [getattr(part, key) for part in parts.values()])
        if at_lag:
            joint[key] = np.where(np.isnan(lagged), joint[key], at_lag[key])
    peak_lag = None if np.isnan(lagged).all() else lagged
    return replace(result, kind_codes=codes, peak_lag=peak_lag, **joint)


def _lagged(
    first: Measure, p: int, tiles: list[np.ndarray], outcomes: list[Outcome]
) -> tuple[np.ndarray, dict[str, Any]]:
    """The peak lag of the edges whose lead only follows their strength, and the estimates there."""
    found = [(t[e], *rest) for t, o in zip(tiles, outcomes, strict=True) for e, *rest in o.lagged]
    if not found:
        return np.full((p, p), np.nan, np.float32), {}
    pairs, lags, estimates = zip(*found, strict=True)
    ends, lag = np.concatenate(pairs), np.concatenate(lags).astype(np.float32)
    matrices = _estimate_matrices(first, p, ends, joined(list(estimates)))
    return as_matrix(p, ends, lag, np.nan, -lag), matrices


def _estimate_matrices(
    measure: Measure, p: int, pairs: np.ndarray, found: Estimates
) -> dict[str, Any]:
    def matrix(values: np.ndarray, reverse: np.ndarray, elsewhere: float = np.nan) -> np.ndarray:
        result = as_matrix(p, pairs, values, elsewhere, reverse if measure.directed else None)
        if measure.directed:
            result[np.diag_indices(p)] = elsewhere
        return result

    return {
        "estimate": matrix(found.estimate, -found.estimate),
        "ci_low": matrix(found.low, -found.high),
        "ci_high": matrix(found.high, -found.low),
        "effect": matrix(found.effect, -found.effect, 0),
        "strengths": np.moveaxis(matrix(found.levels, -found.levels), 2, 0),
        "larger": matrix(found.larger, found.smaller, 0),
        "smaller": matrix(found.smaller, found.larger, 0),
        "peak_time": as_matrix(p, pairs, measure.look_times[found.look].astype("f"), np.nan),
    }


def _name_kinds(
    measures: Sequence[Measure], parts: dict[str, CouplingComparison], strength: np.ndarray
) -> np.ndarray:
    """The measure with the highest score, unless that is the first and another is convincing too.

    A delay or an episode also shifts the overall correlation, whereas a steady difference leaves
    the other measures at chance. So the more specific one is the better name. `strength` is
    further evidence for the first.
    """
    scores = np.array([parts[m.name].statistic - handicap(m, measures) for m in measures])
    others = list(parts.values())[1:]
    scores[0] = np.maximum(scores[0], strength)
    for score, part in zip(scores[1:], others, strict=True):
        large = part.statistic >= NAMING_SHARE * scores[0]
        clear = (part.p_edges <= NAMING_LEVEL) & (part.ci_low * part.ci_high > 0)
        score += (large & clear) * scores[0]
    return scores.argmax(axis=0).astype(np.int8)


def _detectable(job: EdgeJob, measure: Measure, family: Family, found: Estimates) -> float:
    """The t that the family-wise bar asks for, and the effect that passes it four times in five."""
    varies, freedom = found.error > 0, job.intervals.freedom
    if job.smallest_p > ALPHA:
        return float("inf")
    if not varies.any():
        return float("nan")
    # The largest scores of the permutations alone: the observed one grows with the effect.
    score = float(np.quantile(family.largest[1:], 1 - ALPHA))
    grid = np.linspace(0, 100, 1001)
    level = np.exp(-np.interp(score, job.calibrations[measure.name][0].apply(grid), grid))
    if measure.on_the_clock or len(job.shuffles.effects) > 1:
        bar = float(critical_value(level, np.median(found.length[varies]), freedom))
    else:
        t = np.geomspace(0.1, 1e4, 2000)
        laws = job.shuffles.only(np.array([0])).chi_squared(np.square(t), 1)
        bar = float(np.interp(stats.chi2.isf(level, 1), laws, t))
    shares = (np.arange(200) + 0.5) / 200
    bars = bar * np.sqrt(stats.chi2.ppf(shares, freedom) / freedom)
    shift = optimize.brentq(lambda d: special.ndtr(d - bars).mean() - POWER, 0, bars[-1] + 1)
    size = shift * np.median(found.error[varies]) / np.sqrt(stats.chi2.median(freedom) / freedom)
    return float(
        2 * np.tanh(size / 2) if measure.fisher and not job.intervals.design.relative else size
    )


def _details(
    result: CouplingComparison, job: EdgeJob, tiles: list[np.ndarray], permutations: Permutations
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The edges whose curves are kept, strongest first, and what is kept of them."""
    pairs, n_with_values = _detailed_edges(result, job)
    rank = as_matrix(len(result.regions), pairs, np.arange(len(pairs)), -1)
    ranks = [np.sort(found[found >= 0]) for found in (rank[tuple(tile.T)] for tile in tiles)]
    tasks = [(pairs[r], int(np.sum(r < n_with_values))) for r in ranks if len(r)]
    parts = run_tasks(
        EdgeJob.describe,
        job,
        tasks,
        n_jobs=permutations.n_jobs,
        label="Details",
        cut=lambda whole, task: whole.of(task[0]),
    )
    ranked = np.concatenate(ranks)
    orders = dict.fromkeys(parts[0], np.argsort(ranked))
    orders |= dict.fromkeys(result.kinds, np.argsort(ranked[ranked < n_with_values]))
    return pairs, {key: np.concatenate([p[key] for p in parts])[orders[key]] for key in orders}


def _detailed_edges(result: CouplingComparison, job: EdgeJob) -> tuple[np.ndarray, int]:
    """Those edges, and how many of them keep the subjects' values too."""
    pairs = np.argwhere(np.triu(~np.isnan(result.estimate), 1))
    ends = tuple(pairs.T)
    least = np.minimum(result.q_edges, result.p_fwe)[ends]
    by_part = np.min([part.p_fwe[ends] for part in result.parts.values()], axis=0)
    notable = np.minimum(least, by_part) <= DETAILED_LEVEL
    pairs = pairs[np.lexsort((-result.statistic[ends], ~notable))]
    count = max(int(notable.sum()), MIN_DETAILED)
    with_values = min(count, MAX_SUBJECT_VALUES // len(result.subjects))
    everything = job.intervals.design.one_group and job.source.measures[0].on_the_clock
    return pairs[: MAX_DETAILED if everything else min(count, MAX_DETAILED)], with_values


def _axes(
    job: EdgeJob, pairs: np.ndarray, result: CouplingComparison, families: dict[str, Family]
) -> dict[str, Any]:
    measures = job.source.measures
    axes = {"pairs": pairs, "directed": tuple(m.name for m in measures if m.directed)}
    for measure in measures:
        axes |= measure.axes()
        if measure.on_the_clock:
            score = result.parts[measure.name].statistic - handicap(measure, measures)
            largest = families.get(JOINT, families[measure.name]).largest
            axes |= {
                "p_timed": corrections.share_above(largest, score[tuple(pairs.T)]),
                "freedom": job.intervals.freedom,
                "contrasts": job.intervals.n_contrasts,
            }
    return axes
