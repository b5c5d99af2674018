"""Whether head motion, or its timing, would explain the finding."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from fconn.inference.checks.motion_facts import MotionFacts, departures
from fconn.inference.checks.result import Check, not_made, worded
from fconn.inference.checks.scoring import ALPHA, Finding, Slope, cleared, slope

MOST, NEARLY_ALL = 0.5, 0.8  # of the finding, once motion is allowed for
ENTANGLED = 0.4  # of the effect's variance: with more in motion, the two can hardly be parted
TIMING_LEVEL = 0.02
STILLER, STRATA, SPLITS = 2 / 3, 4, 3
ASPECTS = {"amount": "how much the subjects moved", "timing": "when the subjects moved"}
MEASURED = ("displacement", "censoring", "displacement_timing", "censoring_timing")
PASSED = {"explained": False, "inseparable": False, "cleared": True}  # Other verdicts are open.


class Adjusted(NamedTuple):
    """The finding, once one aspect of motion is allowed for."""

    slope: Slope
    left: float  # as a share of the finding
    explains: bool  # The score follows motion at a given effect, and that takes much of it away.
    inseparable: bool  # Motion goes so closely with the effect that nothing is left to show.


class Verdict(NamedTuple):
    """On one finding."""

    label: str
    reason: str
    aspect: str  # of motion, that is to blame
    left: dict[str, float]  # of the finding, given each aspect
    kept: dict[str, float]  # of a finding that holds: at worst once "adjusted", and when "matched"
    facts: dict[str, Any]
    rows: list[dict[str, Any]]


def check_motion(
    findings: list[Finding],
    movement: MotionFacts,
    steady: np.ndarray,
    distances: np.ndarray | None,
    seed: int,
) -> Check:
    """The verdict is the worst that any of the findings gets."""
    if not movement.amounts:
        return not_made("motion", "no_motion")
    facts, drawn = movement.differences(seed), _drawn(movement)
    if movement.known.any():
        of_edges, drawn["edges"] = movement.on_edges(steady, distances)
        facts |= of_edges
    words = _context(movement, facts) | {"aspects": ASPECTS}
    if not findings:
        rows = [{"fact": name, "value": value} for name, value in facts.items()]
        return worded("motion", None, facts, rows, drawn, verdict=None, **words)
    differs = any(p <= ALPHA for name, p in facts.items() if name.startswith("p_"))
    verdicts = [_verdict(finding, movement, differs) for finding in findings]
    worst = min(verdicts, key=lambda one: [False, None, True].index(PASSED.get(one.reason)))
    facts["is_covariate"] = movement.unadjusted.covariates.shape != movement.design.covariates.shape
    facts |= worst.facts
    passed = PASSED.get(worst.reason)
    return worded("motion", passed, facts, worst.rows, drawn, verdict=worst, **words)


def _verdict(finding: Finding, movement: MotionFacts, differs: bool) -> Verdict:
    adjusted, (x, y, _) = _judged(finding, movement), finding.held_out
    whole, left = slope(x, y, finding.design), {key: one.left for key, one in adjusted.items()}
    facts: dict[str, Any] = {"measure": finding.wording.name, "unit": finding.wording.unit}
    facts |= {f"share_after_{aspect}": share for aspect, share in left.items()}
    slopes = {"all subjects": (len(x), whole)}
    slopes |= {f"adjusted for {ASPECTS[key]}": (len(x), one.slope) for key, one in adjusted.items()}
    kept = {"adjusted": min(left.values(), default=np.nan)}
    if movement.known.any():
        _, matched = slopes["stiller, matched subjects"] = _matched(finding, movement)
        facts["share_in_matched"] = kept["matched"] = _share(matched, whole)
        facts["resemblance"] = _resemblance(finding, movement)
    if blamed := [aspect for aspect, one in adjusted.items() if one.explains]:
        reason = "explained"
    elif blamed := [aspect for aspect, one in adjusted.items() if one.inseparable]:
        reason = "inseparable"
    elif finding.courses is not None and "displacement" not in movement.series:
        reason = "no_series"
    elif not movement.known.any():
        reason = "no_means"
    else:
        reason = "faint" if differs and not whole.holds else "cleared"
    kept = {how: share for how, share in kept.items() if whole.holds and np.isfinite(share)}
    rows = [{"analysis": name, "scans": n, **one.cells()} for name, (n, one) in slopes.items()]
    return Verdict(finding.wording.label, reason, next(iter(blamed), ""), left, kept, facts, rows)


def _judged(finding: Finding, movement: MotionFacts) -> dict[str, Adjusted]:
    design, result = finding.design, {}
    if not design.one_group:
        columns = [f(v) for v in movement.amounts.values() for f in (np.asarray, stats.rankdata)]
        result["amount"] = _adjusted(finding, np.column_stack(columns), timed=False)
    if finding.courses is not None and movement.series:
        # Each scan's motion, weighed over time as the finding weighs its coupling.
        weights = np.einsum("r,irt->it", finding.held_out.shape, finding.courses)
        columns = [np.sum(departures(one) * weights, axis=1) for one in movement.series.values()]
        result["timing"] = _adjusted(finding, np.column_stack(columns), timed=True)
    return result


def _adjusted(finding: Finding, columns: np.ndarray, timed: bool) -> Adjusted:
    """Only the part of the effect that motion predicts can move the estimate, so it is tested."""
    design, (x, y, _) = finding.design, finding.held_out
    everyone = np.ones(len(x), dtype=bool)
    free, rest = cleared(design, np.column_stack([x, y]), everyone, columns).T
    whole, after = slope(x, y, design), slope(free, rest, design)
    predicted, left = cleared(design, x, everyone) - free, _share(after, whole)
    given = cleared(design, np.column_stack([predicted, y]), everyone, x[:, None]).T
    survives = after.holds and left >= (NEARLY_ALL if timed else MOST)
    explains = slope(given[0], given[1], design).holds and left < NEARLY_ALL
    by_chance = min(2 * columns.shape[1] / design.null_freedom, 1)
    overlap = (predicted @ predicted / (x @ x) - by_chance) / max(1 - by_chance, 1e-9)
    inseparable = overlap > ENTANGLED and not survives
    if timed:
        # A displacement says too little of the harm at that moment for adjusting to clear it.
        links = [slope(x, one, design).p for one in cleared(design, columns, everyone).T]
        linked = any(2 * min(p, 1 - p) * len(links) <= TIMING_LEVEL for p in links)
        inseparable = linked and (overlap > ENTANGLED / 2 or not survives)
    return Adjusted(after, left, explains and not survives, bool(inseparable))


def _share(part: Slope, whole: Slope) -> float:
    """A finding that is lost in its own noise is not blown up by dividing by it."""
    return float(1 - (whole.estimate - part.estimate) / max(whole.estimate, whole.error))


def _matched(finding: Finding, movement: MotionFacts) -> tuple[int, Slope]:
    """Among the stiller scans, compared only with those that moved about as much."""
    design, mean = finding.design, movement.amounts["displacement"]
    cuts = np.quantile(mean[movement.known], np.linspace(0, STILLER, STRATA + 1)[1:])
    rows = movement.known & (mean <= cuts[-1])
    strata = None if design.one_group else np.eye(STRATA + 1)[np.searchsorted(cuts, mean)]
    x, y = cleared(design, np.column_stack(finding.held_out[:2]), rows, strata).T
    return int(rows.sum()), slope(x, y, design)


def _resemblance(finding: Finding, movement: MotionFacts) -> float:
    """The correlation over edges of the effect in one half, and of motion's in the other.

    It is positive if the side that moved more differs as more motion would have it.
    """
    masks, amount = finding.halves(SPLITS), movement.amounts["displacement"]
    side = amount @ cleared(
        movement.unadjusted, finding.design.effect @ finding.axes, movement.known
    )
    effects = np.einsum("q,sqrc->src", side, finding.effects(masks))
    contrasts = np.stack([movement.regressor(~rows) for rows in masks])[:, :, None]
    maps = [v.reshape(len(masks), -1) for v in (effects, finding.scores(contrasts, ~masks))]
    first, second = (v - v.mean(axis=1, keepdims=True) for v in maps)
    sizes = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    return float(np.mean(np.sum(first * second, axis=1) / np.maximum(sizes, 1e-30)))


def _context(movement: MotionFacts, facts: dict[str, Any]) -> dict[str, Any]:
    """Which measure of motion goes most closely with the effect, and whether it does so clearly."""
    p = {name: facts[f"p_{name}"] for name in MEASURED if f"p_{name}" in facts}
    if movement.design.one_group or not p:
        return {"closest": ""}
    closest, asked = min(p, key=p.__getitem__), movement.design.question()
    return {"closest": closest, "differs": p[closest] * len(p) <= ALPHA, "asked": asked}


def _drawn(movement: MotionFacts) -> dict[str, Any]:
    """Each side's amounts and mean course. The sides of a score are its lower and upper half."""
    design, question = movement.design, movement.design.question()
    sides, names = design.subject_levels, question.level_names or design.levels
    if question.series_codes is not None and len(question.series) > 1:
        sides, names = question.series_codes, question.series
    elif question.positions is not None and question.ticks:
        sides, names = question.positions, question.ticks
    elif design.continuous:
        sides, names = sides > np.median(sides), ("lower half", "upper half")
    members = {name: sides == code for code, name in enumerate(names) if np.any(sides == code)}
    name, amount = next(iter(movement.amounts.items()))
    quantiles = [np.quantile(amount[m], [0.05, 0.25, 0.5, 0.75, 0.95]) for m in members.values()]
    drawn: dict[str, Any] = {"amount": (name, tuple(members), np.array(quantiles))}
    for name, series in movement.series.items():  # The last is the displacement, if it is known.
        means = np.ma.stack([np.ma.masked_invalid(series[m]).mean(0) for m in members.values()])
        drawn["course"] = name, movement.times, means.filled(np.nan)
    return drawn
