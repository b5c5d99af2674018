"""Each measure of each region put to the same permutations, and corrected together."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import stats

from fconn.coupling.measures.base import Batch, Readings
from fconn.coupling.measures.steady import Steady
from fconn.coupling.regional import (
    MIN_PEERS,
    REGIONAL_MEASURES,
    NotMeasurableError,
    Part,
    RegionValues,
    Signals,
)
from fconn.coupling.values import EdgeValues, OwnRate
from fconn.curves import Curves
from fconn.curves.arrays import centre
from fconn.errors import InputError, listing, warn
from fconn.inference.contrast import contrasted
from fconn.inference.coupling_tests import coupling_values
from fconn.inference.data import TestData
from fconn.inference.designs import Design
from fconn.inference.intervals import ALPHA, Intervals
from fconn.inference.permutations import Permutations
from fconn.inference.permute import Family, Tally, permute
from fconn.inference.question import of_contrast
from fconn.inference.regions.connections import CONNECTIONS
from fconn.inference.regions.job import RegionJob
from fconn.inference.regions.result import RegionComparison
from fconn.inference.statistic import Calibration, Shuffles
from fconn.inference.weighting import weighted_design

MIN_VOLUMES = 20
HELD_VALUES, MAX_BATCH = 40_000_000, 32  # of scans and edges, and regions, in one batch
PLAIN_LEVEL = 0.01  # over regions, for one to be left out of the median


def regional_test(data: TestData, design: Design, permutations: Permutations) -> RegionComparison:
    if data.contrast:
        data, design, source, conditions, _ = contrasted(data, design)
        question = of_contrast(design.question(), conditions)
    else:
        source, question = coupling_values(data, design, [Steady]), design.question()
    curves, edges = data.curves, _edges(data)
    weighted = weighted_design(design, source, data.weights)
    shuffles = Shuffles.make(weighted, permutations.draw(weighted, len(edges)))
    intervals, regions = Intervals(weighted), np.flatnonzero(edges.any(axis=1))
    scan_values, left_out = _own_measures(data, source, intervals)
    size = np.clip(HELD_VALUES // (len(curves) * len(edges)), 1, MAX_BATCH)
    job = RegionJob(source, edges, scan_values, shuffles, intervals)
    batches = np.array_split(regions, -(-len(regions) // size))
    families, found = permute(job, batches, permutations.n_jobs)
    if not families:
        raise InputError("No region differs from one scan to another, so there is nothing to test.")
    constant = [name for name in found[0] if name not in families]
    left_out |= dict.fromkeys(constant, "it varies between scans in none of the regions")
    wordings = [CONNECTIONS, *(measure.wording for measure in REGIONAL_MEASURES)]
    wordings = [wording for wording in wordings if wording.name in families]
    estimates = np.full((len(wordings), len(edges), 3), np.nan)
    between = np.zeros((len(wordings), len(edges), 2), np.int8)
    for batch, sizes in zip(batches, found, strict=True):
        for row, wording in enumerate(wordings):
            estimates[row, batch], between[row, batch] = sizes[wording.name]
    result = RegionComparison(
        question=question,
        levels=design.levels,
        subjects=curves.subjects,
        regions=curves.regions,
        modules=curves.modules,
        coords=curves.coords,
        wordings=tuple(wordings),
        left_out=left_out,
        estimate=estimates[:, :, 0],
        ci_low=estimates[:, :, 1],
        ci_high=estimates[:, :, 2],
        between=between,
        scan_values=scan_values,
        preparation=data.preparation(source.beyond_response),
        **_corrected([families[w.name] for w in wordings], np.isfinite(estimates[:, :, 0])),
    )
    _warn_of_large_estimates(result)
    return result


def _own_measures(
    data: TestData, source: EdgeValues, intervals: Intervals
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """By measure: each scan's (n, p) values, or else why there are none."""
    names = [measure.wording.name for measure in REGIONAL_MEASURES]
    if data.contrast:
        return {}, dict.fromkeys(names, "a contrast is one of coupling")
    signals, values, left_out = _signals(data.curves, source), {}, {}
    if len(data.curves.regions) < MIN_PEERS or len(source.scans.times) < MIN_VOLUMES:
        return {}, dict.fromkeys(names, f"it takes {MIN_PEERS} regions and {MIN_VOLUMES} volumes")
    for name, measure in zip(names, REGIONAL_MEASURES, strict=True):
        try:
            values[name] = _against_unchanged(measure.read(signals), intervals).astype(np.float32)
        except NotMeasurableError as reason:
            left_out[name] = str(reason)
    return values, left_out


def _edges(data: TestData) -> np.ndarray:
    """Row j marks the edges of region j, if it is tested: chosen edges are some regions' own."""
    every = ~np.eye(len(data.curves.regions), dtype=bool)
    edges = every if data.edges is None else every & data.edges
    whole = (edges == every).all(axis=1, keepdims=True)
    return edges & whole if whole.any() else edges


def _signals(curves: Curves, source: EdgeValues) -> Signals:
    """The scans as the coupling test reads them, and their sizes before they were z-scored."""
    rates = source.own_rates or [OwnRate(np.arange(len(curves)), source.scans, source.remover)]

    def parts(rates: Sequence[OwnRate] = rates) -> Iterator[Part]:
        for rows, scans, remover in rates:
            for some in scans.batches(300_000):
                batch = Batch(scans, remover, some, source.beyond_response)
                yield Part(rows[some], batch.curves, batch.observed, scans.step)

    sizes, cleaned = np.empty((2, len(curves), len(curves.regions)))
    for rate, (rows, own) in zip(rates, curves.by_rate(), strict=True):
        for part in parts([rate]):
            given = own.values[np.searchsorted(rows, part.rows)]
            given, counts = centre(given, axis=1), part.observed.sum(axis=1, keepdims=True)
            sizes[part.rows] = np.sqrt(np.einsum("itj,itj->ij", given, given) / counts)
            cleaned[part.rows] = np.einsum("itj,ijt->ij", given, part.curves) / counts
    if (flat := np.flatnonzero((sizes == 0).any(axis=0) & sizes.any(axis=0))).size:
        warn(
            f"Regions {listing(curves.regions[j] for j in flat)} are flat in some scans, where the "
            "regional test gives them the cohort's mean. curves.drop_missing() leaves those out."
        )
    slowest = max(rate.scans.step for rate in rates)
    return Signals(parts, sizes, cleaned, slowest, source.scans.in_seconds)


def _against_unchanged(own: RegionValues, intervals: Intervals) -> np.ndarray:
    """A region that plainly differs would shift the median a little, and so all the others."""
    values = own.relative()
    found = intervals.estimates(Readings.of_values(np.nan_to_num(values)), False)
    size = np.abs(found.effect)
    bar = stats.t.isf(PLAIN_LEVEL / len(size) / 2, intervals.freedom)
    plain = (size > bar * found.error) & (size > 2 * np.median(size))
    return own.relative(~plain) if plain.any() else values


def _corrected(families: list[Family], tested: np.ndarray) -> dict[str, Any]:
    """The result's fields, from a family for each row of the (measures, regions) mask `tested`.

    The law behind the evidence fits one value better than it fits a region's many edges. So each
    measure is calibrated by its own null, pooled over regions, and all share the error rate evenly.
    """
    calibrated = (Calibration.fit(own.scores[:, 1:]).apply(own.scores) for own in families)
    joint = Family([Tally.whole(scores.astype(np.float32)) for scores in calibrated])
    statistic, (p, q, p_fwe) = np.zeros(tested.shape, np.float32), np.ones((3, *tested.shape))
    statistic[tested] = joint.observed
    p[tested] = np.concatenate([family.p_values() for family in families])
    q[tested], p_fwe[tested] = joint.corrected(p[tested])
    return {"statistic": statistic, "p": p, "q": q, "p_fwe": p_fwe, "null": joint.largest}


def _warn_of_large_estimates(result: RegionComparison) -> None:
    passing = np.where(result.p_fwe <= ALPHA, np.abs(result.estimate), 0)
    largest = dict(zip(result.measures, passing.max(axis=1), strict=True))
    for measure in REGIONAL_MEASURES:
        if largest.get(measure.wording.name, 0) > measure.reach:
            warn(measure.beyond_reach)
