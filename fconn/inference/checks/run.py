"""Which findings to check, and their values."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fconn.coupling.measures import MEASURES
from fconn.coupling.measures.steady import Steady
from fconn.coupling.tiles import Tile
from fconn.coupling.values import EdgeValues
from fconn.coupling.wording import Wording
from fconn.inference.checks.motion import check_motion
from fconn.inference.checks.motion_facts import MotionFacts
from fconn.inference.checks.result import WORDS, Check, not_made
from fconn.inference.checks.scoring import ALPHA, Finding
from fconn.inference.checks.sites import check_sites
from fconn.inference.checks.size import check_size
from fconn.inference.contrast import contrasted
from fconn.inference.coupling_tests import coupling_values
from fconn.inference.data import TestData
from fconn.inference.designs import Design
from fconn.inference.findings import CouplingComparison
from fconn.inference.regions.result import RegionComparison
from fconn.inference.sentences import say
from fconn.inference.significance import passes

MIN_UNITS = 12
MAJOR_KIND = 0.2  # of the significant edges
DIFFUSE_SHARE = 0.05  # of the edges, where only the whole network differs
HELD_VALUES, TILE_SIDE = 200_000_000, 32


def run_checks(
    data: TestData,
    design: Design,
    coupling: CouplingComparison,
    regions: RegionComparison | None = None,
    *,
    found: bool | None = None,
    motion: ArrayLike | None = None,
    site_names: Sequence[object] | None = None,
    seed: int = 0,
    alpha: float = ALPHA,
) -> dict[str, Check]:
    """`found` says whether any test found something; `motion` and `site_names` are per scan."""
    if design.units.max() + 1 < MIN_UNITS:
        return none_made("few_units", needed=MIN_UNITS)
    everyone, tiles = pd.Index(data.curves.subjects), data.tiles(TILE_SIDE)
    counts, pairs = _significant(coupling, alpha), np.concatenate(tiles)
    alike = regions is not None and regions.subjects == data.curves.subjects and not data.contrast
    regional = _regional(regions if alike else None, alpha)
    if not counts and not regional and (coupling.p_global <= alpha if found is None else found):
        counts = {coupling.kinds[0]: math.ceil(DIFFUSE_SHARE * len(pairs))}
    measures = [m for m in MEASURES if m is Steady or m.name in counts]
    cells = len(everyone) * len(pairs) * sum(measure.n_rows for measure in measures)
    if cells > HELD_VALUES:
        draws = np.random.default_rng(seed).random(design.units.max() + 1)
        kept = draws[design.units] < HELD_VALUES / cells
        data, design = data.select(kept), design.select(kept)
    edges = {}
    if data.contrast:
        data, design, source = contrasted(data, design)[:3]
        edges = _findings(source, tiles, design, seed)
    edges |= _findings(coupling_values(data, design, measures), tiles, design, seed)
    findings = [replace(edges[kind], count=count) for kind, count in counts.items()]
    curves, rows = data.curves, everyone.get_indexer(data.curves.subjects)
    for wording, values, count in regional:
        findings.append(Finding(wording, design, values[rows, None], count, seed, "region"))
    mean = curves.motion if motion is None else np.asarray(motion, dtype=float)[rows]
    if mean is None and curves.displacement is not None:
        mean = np.ma.masked_invalid(curves.displacement).mean(axis=1).filled(np.nan)
    mean = np.full(len(rows), np.nan) if mean is None else np.asarray(mean, dtype=float)
    movement = MotionFacts(design, mean, curves.displacement, curves.observed, curves.times)
    distances = None
    if curves.coords is not None:
        distances = np.linalg.norm(np.subtract(*curves.coords[pairs.T]), axis=1)
    steady = edges[Steady.name].values[:, 0]
    checks = [check_motion(findings, movement, steady, distances, seed)]
    if findings:
        names = None if site_names is None else np.asarray(site_names, dtype=object)[rows]
        checks += [check_sites(findings[0], names), check_size(findings[0])]
    else:
        checks += [not_made(name, "no_finding") for name in ("sites", "size")]
    if cells > HELD_VALUES:
        note = say(WORDS, "sampled", read=len(rows), scans=len(everyone))
        checks = [replace(c, text=f"{c.text} {note}") if c.made else c for c in checks]
    return {check.name: check for check in checks}


def none_made(reason: str, **facts: object) -> dict[str, Check]:
    return {name: not_made(name, reason, **facts) for name in ("motion", "sites", "size")}


def _significant(coupling: CouplingComparison, alpha: float) -> dict[str, int]:
    """How many edges each major kind has, the commonest first. A stray FDR edge makes none."""
    passing = np.triu(passes(coupling, alpha), 1)
    counts = Counter(coupling.kind[passing].tolist()).most_common()
    sure = set(coupling.kind[coupling.p_fwe <= alpha])
    return {
        kind: count
        for rank, (kind, count) in enumerate(counts)
        if not rank or (count >= MAJOR_KIND * passing.sum() and (count > 2 or kind in sure))
    }


def _regional(
    regions: RegionComparison | None, alpha: float
) -> list[tuple[Wording, np.ndarray, int]]:
    """The regional test's strongest finding, unless that is of connections, which are edges."""
    if regions is None or not regions.count(alpha):
        return []
    measure = regions.ranked(alpha)[0, 0]
    if (values := regions.scan_values.get(regions.measures[measure])) is None:
        return []
    tested, count = np.isfinite(regions.estimate[measure]), np.sum(regions.p_fwe[measure] <= alpha)
    return [(regions.wordings[measure], values[:, tested], int(count))]


def _findings(
    source: EdgeValues, tiles: list[np.ndarray], design: Design, seed: int
) -> dict[str, Finding]:
    """One for each of the source's measures, as yet without a count."""
    ends = np.cumsum([0, *map(len, tiles)])
    values = np.empty((len(design.units), source.n_rows, ends[-1]), np.float32, order="F")
    for pairs, start in zip(tiles, ends, strict=False):
        values[:, :, start : start + len(pairs)] = source.of(np.unique(pairs)).values(Tile(pairs))
    findings, window = {}, source.remover.response.window
    for measure, own in source.split(values):
        sets = tuple(rows.stop - rows.start for rows in measure.tested)
        if (courses := measure.courses()) is not None:
            outside = window.start, len(source.scans.times) - window.stop
            courses = np.pad(courses, [(0, 0), (0, 0), outside])
        own, wording = np.asfortranarray(own[:, measure.tested[-1]]), measure.wording
        if measure.fisher or courses is not None:
            wording = replace(wording, unit="Fisher z")
        if own.shape[1] > 1:  # Over the lags, or over time.
            wording = replace(wording, unit=f"{wording.unit}, root mean square")
            own /= np.sqrt(own.shape[1]) if courses is None else 1
        findings[measure.name] = Finding(wording, design, own, 0, seed, "edge", sets, courses)
    return findings
