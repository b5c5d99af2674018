"""Each measure of each region put to the same permutations, and corrected together."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import stats

from fconn.coupling.measures.base import Readings, fisher_z
from fconn.coupling.regional import (
    REGIONAL_MEASURES,
    NotMeasurableError,
    Part,
    RegionValues,
    Signals,
)
from fconn.coupling.response import Remover
from fconn.coupling.scans import Scans
from fconn.coupling.tiles import Tile
from fconn.coupling.values import EdgeValues
from fconn.errors import InputError
from fconn.inference import corrections
from fconn.inference.contrast import contrasted
from fconn.inference.data import TestData
from fconn.inference.designs import Design
from fconn.inference.intervals import Intervals
from fconn.inference.permutations import Permutations
from fconn.inference.regions.connections import CONNECTIONS, Judge, Tested, connections
from fconn.inference.regions.result import RegionComparison
from fconn.inference.statistic import Shuffles

MATCHED_TAIL = 0.005  # where the measures' pooled nulls are made to agree
PLAIN_LEVEL = 0.01  # over regions, for one to be left out of the median


def run(data: TestData, design: Design, permutations: Permutations) -> RegionComparison:
    left_out: dict[str, str] = {}
    scan_values: dict[str, np.ndarray] = {}
    if data.contrast:
        own = next(contrasted(data, design, [data.contrast]))
        data, design, read = own.data, own.design, partial(_contrast_values, own.values)
        centred = own.values.remover.response.time_locked
        left_out = {m.wording.name: "a contrast is one of coupling" for m in REGIONAL_MEASURES}
    else:
        signals, centred = _signals(data, design)
        read = partial(_correlations, signals)
    curves, edges = data.curves, _edges(data)
    shuffles = Shuffles.make(design, permutations.draw(design, len(edges)))
    judge = Judge(shuffles, Intervals(design), centred)
    tested = {CONNECTIONS: connections(read, edges, judge, permutations.n_jobs)}
    for wording, measure in () if data.contrast else REGIONAL_MEASURES:
        try:
            values = _against_unchanged(measure(signals), judge.intervals)
        except NotMeasurableError as reason:
            left_out[wording.name] = str(reason)
            continue
        tested[wording] = _each_region(np.where(edges.any(axis=1), values, np.nan), judge)
        scan_values[wording.name] = values.astype(np.float32)
    for wording, part in list(tested.items()):
        if np.isnan(part.estimates).all():
            left_out[wording.name] = "it varies between scans in none of the regions"
            del tested[wording]
    if not tested:
        raise InputError("No region differs from one scan to another, so there is nothing to test.")
    evidence, estimates, between = (np.stack(parts) for parts in zip(*tested.values(), strict=True))
    null, p, q, p_fwe = _corrected(evidence, np.isfinite(estimates[:, :, 0]))
    return RegionComparison(
        question=design.question(),
        levels=design.levels,
        subjects=curves.subjects,
        regions=curves.regions,
        modules=curves.modules,
        coords=curves.coords,
        wordings=tuple(tested),
        left_out=left_out,
        conditions=own.names if data.contrast else (),
        estimate=estimates[:, :, 0],
        ci_low=estimates[:, :, 1],
        ci_high=estimates[:, :, 2],
        between=between,
        statistic=evidence[:, :, 0],
        p=p,
        q=q,
        p_fwe=p_fwe,
        null=null,
        scan_values=scan_values,
    )


def _edges(data: TestData) -> np.ndarray:
    """Row j marks the edges of region j, if it is tested: chosen edges are some regions' own."""
    every = ~np.eye(len(data.curves.regions), dtype=bool)
    edges = every if data.edges is None else every & data.edges
    whole = (edges == every).all(axis=1, keepdims=True)
    return edges & whole if whole.any() else edges


def _signals(data: TestData, design: Design) -> tuple[Signals, bool]:
    scans = Scans.from_curves(data.curves)
    remover = Remover.learn(
        scans, design.response_columns(), design.amplitude_columns(), len(scans.times)
    )
    locked, sizes = remover.response.time_locked, np.nanstd(data.curves.values, axis=1)
    kept = np.ones_like(sizes)
    for some in scans.batches() if locked else ():
        left = remover.residuals(scans, some)
        kept[some] = (left * scans.curves[some]).sum(axis=2) / scans.observed[some].sum(1)[:, None]
        scans.curves[some] = left
    groups = [(np.arange(len(sizes)), scans)]

    def parts() -> Iterator[Part]:
        for rows, own in groups:
            for some in own.batches(300_000):
                end = np.flatnonzero(own.observed[some].any(axis=0))[-1] + 1
                yield Part(
                    rows[some], own.curves[some, :, :end], own.observed[some, :end], own.step
                )

    return Signals(parts, sizes, kept, scans.step, scans.in_seconds), locked


def _correlations(signals: Signals, pairs: np.ndarray) -> np.ndarray:
    regions, rows = np.unique(pairs[:, 0], return_inverse=True)
    result = np.empty((len(signals.sizes), len(pairs)), np.float32, order="F")
    for part in signals.parts():
        sums = (part.curves[:, regions] @ part.curves.mT)[:, rows, pairs[:, 1]]
        result[part.rows] = fisher_z(sums / part.observed.sum(axis=1, keepdims=True, dtype="f"))
    return result


def _contrast_values(source: EdgeValues, pairs: np.ndarray) -> np.ndarray:
    return source.of(np.unique(pairs)).values(Tile(pairs))[:, 0]


def _readings(values: np.ndarray) -> Readings:
    return Readings(np.nan_to_num(values).astype(np.float32)[:, None], np.ones((1, 1), "f"))


def _against_unchanged(own: RegionValues, intervals: Intervals) -> np.ndarray:
    """A region that plainly differs would shift the median a little, and so all the others."""
    values = own.relative()
    found = intervals.estimates(_readings(values), False)
    size, bar = (
        np.abs(found.effect),
        stats.t.isf(PLAIN_LEVEL / values.shape[1] / 2, intervals.freedom),
    )
    plain = (size > bar * found.error) & (size > 2 * np.median(size))
    return own.relative(~plain) if plain.any() else values


def _each_region(values: np.ndarray, judge: Judge) -> Tested:
    readings = _readings(values)
    evidence, varies = judge.evidence(readings.terms)
    found = judge.intervals.estimates(readings, False)
    estimates = np.where(varies, [found.estimate, found.low, found.high], np.nan)
    return Tested(evidence, estimates.T, np.sort([found.smaller, found.larger], axis=0).T)


def _corrected(evidence: np.ndarray, tested: np.ndarray) -> tuple[np.ndarray, ...]:
    """The largest evidence in each permutation, and p, q and p_fwe. Evidence is scaled in place.

    The law behind the evidence fits one value better than it fits a region's many edges. So each
    measure is scaled by its own null, pooled over regions, and all share the error rate evenly.
    """
    p, q, p_fwe = np.ones((3, *tested.shape))
    for own, regions, p_values in zip(evidence, tested, p, strict=True):
        own[~regions] = 0
        pooled = own[regions]
        p_values[regions] = corrections.share_above(pooled.ravel(), pooled[:, 0])
        tail = max(MATCHED_TAIL, min(10 / pooled[:, 1:].size, 0.5))
        own *= -np.log(tail) / max(np.quantile(pooled[:, 1:], 1 - tail), 1e-6)
    null = evidence.max(axis=(0, 1))
    q[tested] = corrections.fdr(p[tested])
    p_fwe[tested] = corrections.share_above(null, evidence[:, :, 0][tested])
    return null, p, q, p_fwe
