"""Whether head motion, or its timing, would explain the finding."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from fconn.inference.checks.finding import ALPHA, Finding, Slope, cleared, slope
from fconn.inference.checks.movement import Movement, departures
from fconn.inference.checks.result import Check, as_columns, not_made

MOST, NEARLY_ALL = 0.5, 0.8  # of the finding, once motion is allowed for
ENTANGLED = 0.4  # of the effect's variance: with more in motion, the two can hardly be parted
TIMING_LEVEL = 0.02
STILLER, STRATA, SPLITS = 2 / 3, 4, 3
AMOUNT, TIMING = "how much the subjects moved", "when the subjects moved"


class Adjusted(NamedTuple):
    """The finding, once one aspect of motion is allowed for."""

    slope: Slope
    left: float  # as a share of the finding
    explains: bool  # The score follows motion at a given effect, and that takes much of it away.
    inseparable: bool  # Motion goes so closely with the effect that nothing is left to show.

    @property
    def fails(self) -> bool:
        return self.explains or self.inseparable


def check_motion(
    findings: list[Finding],
    movement: Movement,
    steady: np.ndarray,
    distances: np.ndarray | None,
    seed: int,
) -> Check:
    """The verdict is for the first of `findings` that fails, or else for the first."""
    if not (movement.amounts or movement.series):
        return not_made("motion", "no head motion is known; give confounds, or --motion COLUMN")
    design, known = movement.design, movement.known
    facts: dict[str, Any] = {"scans_with_motion": known.sum(), **movement.differences(seed)}
    facts["is_covariate"] = movement.unadjusted.covariates.shape != design.covariates.shape
    drawn = _drawn(movement)
    if known.any():
        of_edges, pictured = movement.on_edges(steady, distances)
        facts, drawn = facts | of_edges, drawn | pictured
    context = _context(movement, facts)
    if not findings:
        return Check("motion", None, f"There is no finding to check; {context}.", facts)
    judged = [(finding, _judged(finding, movement)) for finding in findings]
    failing = [(f, by) for f, by in judged if any(one.fails for one in by.values())]
    untimed = [
        (f, by) for f, by in judged if f.courses is not None and movement.displacement is None
    ]
    finding, adjusted = (failing or untimed or judged)[0]
    x, y, _ = finding.held_out
    whole = slope(x, y, design)
    slopes = {"all subjects": (len(x), whole)}
    slopes |= {f"adjusted for {name}": (len(x), one.slope) for name, one in adjusted.items()}
    facts |= {"measure": finding.wording.name, "unit": finding.wording.unit}
    for key, name in (("share_after_amount", AMOUNT), ("share_after_timing", TIMING)):
        facts |= {key: adjusted[name].left} if name in adjusted else {}
    if known.any():
        count, matched = slopes["stiller, matched subjects"] = _matched(finding, movement)
        facts |= {"scans_matched": count, "share_in_matched": _share(matched, whole)}
        facts["resemblance"] = _resemblance(finding, movement)
    label, passed = f"The finding ({finding.wording.label})", None
    if failing:
        name, one = next((name, one) for name, one in adjusted.items() if one.fails)
        passed, text = False, f"{label} cannot be told apart from {name}"
        if one.explains:
            text = f"{label} may be head motion: {max(one.left, 0):.0%} of it remains given {name}"
    elif untimed or not known.any():
        needed = "at each volume" if untimed else "of most scans"
        text = f"{label} cannot be cleared of head motion without the displacement {needed}"
    else:
        passed, text = True, f"Head motion does not explain the finding ({finding.wording.label})"
        shares = {"given motion": min((one.left for one in adjusted.values()), default=np.nan)}
        shares["among the stiller, matched subjects"] = facts["share_in_matched"]
        left = [f"{max(share, 0):.0%} {how}" for how, share in shares.items() if np.isfinite(share)]
        if whole.holds and left:
            text += f", which keeps {' and '.join(left)}"
    rows = [{"analysis": name, "scans": n, **one.cells()} for name, (n, one) in slopes.items()]
    caption = (
        "How much and when the subjects moved (bars span the quartiles and the 5th to 95th "
        "percentiles); how the edges' correlations follow mean displacement (median, and the same "
        "percentiles); and the effect on each subject's score for the finding, with 95% intervals. "
        "The pattern that scores a subject was chosen on other subjects."
    )
    return Check("motion", passed, f"{text}; {context}.", facts, as_columns(rows), drawn, caption)


def _judged(finding: Finding, movement: Movement) -> dict[str, Adjusted]:
    design, result = finding.design, {}
    if movement.amounts and not design.one_group:
        columns = [f(v) for v in movement.amounts.values() for f in (np.asarray, stats.rankdata)]
        result[AMOUNT] = _adjusted(finding, np.column_stack(columns), timed=False)
    if finding.courses is not None and movement.series:
        # Each scan's motion, weighed over time as the finding weighs its coupling.
        weights = np.einsum("r,irt->it", finding.held_out.shape, finding.courses)
        columns = [np.sum(departures(one) * weights, axis=1) for one in movement.series.values()]
        result[TIMING] = _adjusted(finding, np.column_stack(columns), timed=True)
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


def _matched(finding: Finding, movement: Movement) -> tuple[int, Slope]:
    """Among the stiller scans, compared only with those that moved about as much."""
    design, mean = finding.design, movement.amounts["displacement"]
    cuts = np.quantile(mean[movement.known], np.linspace(0, STILLER, STRATA + 1)[1:])
    rows = movement.known & (mean <= cuts[-1])
    strata = None if design.one_group else np.eye(STRATA + 1)[np.searchsorted(cuts, mean)]
    x, y = cleared(design, np.column_stack(finding.held_out[:2]), rows, strata).T
    return int(rows.sum()), slope(x, y, design)


def _resemblance(finding: Finding, movement: Movement) -> float:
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


def _context(movement: Movement, facts: dict[str, Any]) -> str:
    question, parts = movement.design.question(), []
    subjects = {"displacement": "head motion", "censoring": "censoring"}
    subjects |= {f"{name}_timing": f"the timing of {text}" for name, text in subjects.items()}
    p = {text: facts[f"p_{name}"] for name, text in subjects.items() if f"p_{name}" in facts}
    if p and not movement.design.one_group:
        text = min(p, key=p.__getitem__)
        claim = question.claim(text) if p[text] * len(p) <= ALPHA else ""
        claim = (
            claim or f"{question.about(text)} does not clearly {question.verb} {question.relation}"
        )
        parts.append(f"{claim} (p = {p[text]:.2g})")
    if "edges_following_motion" in facts:
        share = facts["edges_following_motion"]
        parts.append(f"{share:.0%} of edges follow motion, where chance gives {ALPHA:.0%}")
    return ", and ".join(parts) or "only censoring is known"


def _drawn(movement: Movement) -> dict[str, Any]:
    """Each side's amounts and mean course: its level's, or the lower and upper half of a score."""
    design = movement.design
    sides, names = design.subject_levels, design.question().level_names or design.levels
    if design.continuous or design.relative:
        sides = cleared(design, design.effect[:, 0], np.ones(len(sides), dtype=bool)) > 0
        names = ("lower half", "upper half")
    members = {name: sides == code for code, name in enumerate(names) if np.any(sides == code)}
    drawn: dict[str, Any] = {"sides": tuple(members), "times": movement.times}
    for name, amount in list(movement.amounts.items())[:1]:
        shares = [0.05, 0.25, 0.5, 0.75, 0.95]
        drawn["amount"] = name, np.array([np.quantile(amount[m], shares) for m in members.values()])
    for name, series in list(movement.series.items())[-1:]:
        means = [
            np.ma.masked_invalid(series[m]).mean(axis=0).filled(np.nan) for m in members.values()
        ]
        drawn["course"] = name, np.array(means)
    return drawn
