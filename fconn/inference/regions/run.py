"""Each measure of each region put to the same permutations, and corrected together."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from fconn.coupling.measures.base import Batch, Readings
from fconn.coupling.measures.steady import Steady
from fconn.coupling.regional import (
    LINEAR_SECONDS,
    MIN_PEERS,
    REGIONAL_MEASURES,
    NotMeasurableError,
    Part,
    RegionValues,
    Signals,
)
from fconn.coupling.values import EdgeValues, OwnRate
from fconn.curves import Curves, centre
from fconn.errors import InputError, listing, warn
from fconn.inference import corrections
from fconn.inference.contrast import contrasted
from fconn.inference.coupling_tests import coupling_values
from fconn.inference.data import TestData
from fconn.inference.designs import Design
from fconn.inference.intervals import ALPHA, Intervals
from fconn.inference.permutations import Permutations
from fconn.inference.question import of_contrast
from fconn.inference.regions.connections import CONNECTIONS, Judge, Tested, connections
from fconn.inference.regions.result import RegionComparison
from fconn.inference.statistic import Calibration, Shuffles
from fconn.inference.weighting import weighted_design

MIN_VOLUMES = 20
PLAIN_LEVEL = 0.01  # over regions, for one to be left out of the median


def run(data: TestData, design: Design, permutations: Permutations) -> RegionComparison:
    left_out: dict[str, str] = {}
    scan_values: dict[str, np.ndarray] = {}
    if data.contrast:
        data, design, source, conditions, _ = next(contrasted(data, design, [data.contrast]))
        left_out = {m.wording.name: "a contrast is one of coupling" for m in REGIONAL_MEASURES}
    else:
        source = coupling_values(data, design, [Steady])
        signals = _signals(data.curves, source)
        if min(signals.sizes.shape[1] - MIN_PEERS, len(source.scans.times) - MIN_VOLUMES) < 0:
            too_few = f"it takes {MIN_PEERS} regions and {MIN_VOLUMES} volumes"
            left_out = {m.wording.name: too_few for m in REGIONAL_MEASURES}
    curves, edges = data.curves, _edges(data)
    weighted = weighted_design(design, source, data.weights)
    shuffles = Shuffles.make(weighted, permutations.draw(weighted, len(edges)))
    judge = Judge(shuffles, Intervals(weighted), source.remover.response.time_locked)
    tested = {CONNECTIONS: connections(source, edges, judge, permutations.n_jobs)}
    for wording, measure in () if left_out else REGIONAL_MEASURES:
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
    for wording, sizes, passing in zip(tested, estimates[:, :, 0], p_fwe <= ALPHA, strict=True):
        if wording.name == "latency" and np.any(np.abs(sizes[passing]) > LINEAR_SECONDS):
            warn(
                f"A latency of over {LINEAR_SECONDS:g} s is approximate: in real scans a delay "
                "of 3 s reads as about 3.7 s. The lag profiles of the region's edges show it."
            )
    return RegionComparison(
        question=of_contrast(design.question(), conditions) if data.contrast else design.question(),
        levels=design.levels,
        subjects=curves.subjects,
        regions=curves.regions,
        modules=curves.modules,
        coords=curves.coords,
        wordings=tuple(tested),
        left_out=left_out,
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


def _readings(values: np.ndarray) -> Readings:
    return Readings(np.nan_to_num(values).astype(np.float32)[:, None], np.ones((1, 1), "f"))


def _against_unchanged(own: RegionValues, intervals: Intervals) -> np.ndarray:
    """A region that plainly differs would shift the median a little, and so all the others."""
    values = own.relative()
    found = intervals.estimates(_readings(values), False)
    size = np.abs(found.effect)
    bar = stats.t.isf(PLAIN_LEVEL / len(size) / 2, intervals.freedom)
    plain = (size > bar * found.error) & (size > 2 * np.median(size))
    return own.relative(~plain) if plain.any() else values


def _each_region(values: np.ndarray, judge: Judge) -> Tested:
    readings = _readings(values)
    evidence, varies = judge.shuffles.evidence(readings.terms, judge.centred)
    found = judge.intervals.estimates(readings, False)
    estimates = np.where(varies, [found.estimate, found.low, found.high], np.nan)
    return Tested(evidence, estimates.T, np.sort([found.smaller, found.larger], axis=0).T)


def _corrected(evidence: np.ndarray, tested: np.ndarray) -> tuple[np.ndarray, ...]:
    """The largest evidence in each permutation, and p, q and p_fwe. Evidence is scaled in place.

    The law behind the evidence fits one value better than it fits a region's many edges. So each
    measure is calibrated by its own null, pooled over regions, and all share the error rate evenly.
    """
    p, q, p_fwe = np.ones((3, *tested.shape))
    for own, regions, p_values in zip(evidence, tested, p, strict=True):
        pooled = own[regions]
        p_values[regions] = corrections.share_above(pooled.ravel(), pooled[:, 0])
        own[:] = Calibration.fit(pooled[:, 1:]).apply(own) * regions[:, None]
    null = evidence.max(axis=(0, 1))
    q[tested] = corrections.fdr(p[tested])
    p_fwe[tested] = corrections.share_above(null, evidence[:, :, 0][tested])
    return null, p, q, p_fwe
