"""Whether head motion, or its timing, would explain the finding."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from fconn.inference.checks.finding import ALPHA, SCORES, Finding, Slope, cleared, slope
from fconn.inference.checks.movement import Movement, departures
from fconn.inference.checks.result import Check, as_columns, not_made

MOST, NEARLY_ALL = 0.5, 0.8  # of the finding, once motion is allowed for
ENTANGLED = 0.4  # of the effect's variance: with more in motion, the two can hardly be parted
TIMING_LEVEL = 0.02
STILLER, STRATA, SPLITS = 2 / 3, 4, 3
ASPECTS = {"amount": "how much the subjects moved", "timing": "when the subjects moved"}
CAPTION = (
    "How much and when the subjects moved (bars span the quartiles and the 5th to 95th "
    "percentiles), and how the edges' correlations follow mean displacement (median, and the same "
    "percentiles), as far as these are known."
)


class Adjusted(NamedTuple):
    """The finding, once one aspect of motion is allowed for."""

    slope: Slope
    left: float  # as a share of the finding
    explains: bool  # The score follows motion at a given effect, and that takes much of it away.
    inseparable: bool  # Motion goes so closely with the effect that nothing is left to show.


def check_motion(
    findings: list[Finding],
    movement: Movement,
    steady: np.ndarray,
    distances: np.ndarray | None,
    seed: int,
) -> Check:
    """The verdict is the worst that any of the findings gets."""
    if not movement.amounts:
        return not_made("motion", "no head motion is known; give confounds, or --motion COLUMN")
    facts, drawn = movement.differences(seed), _drawn(movement)
    if movement.known.any():
        of_edges, drawn["edges"] = movement.on_edges(steady, distances)
        facts |= of_edges
    context = _context(movement, facts)
    if not findings:
        text = f"There is no finding to check; {context}."
        columns: dict[str, list[Any]] = {"fact": list(facts), "value": list(facts.values())}
        return Check("motion", None, text, facts, columns, drawn, CAPTION)
    differs = any(p <= ALPHA for name, p in facts.items() if name.startswith("p_"))
    checks = [_of_finding(finding, movement, differs) for finding in findings]
    worst = min(checks, key=lambda check: [False, None, True].index(check.passed))
    facts["is_covariate"] = movement.unadjusted.covariates.shape != movement.design.covariates.shape
    caption = f"{CAPTION} The last panel has {worst.caption}"
    text = f"{worst.text}; {context}."
    return Check("motion", worst.passed, text, facts | worst.facts, worst.columns, drawn, caption)


def _of_finding(finding: Finding, movement: Movement, differs: bool) -> Check:
    adjusted, (x, y, _) = _judged(finding, movement), finding.held_out
    whole, label = slope(x, y, finding.design), f"finding ({finding.wording.label})"
    facts: dict[str, Any] = {"measure": finding.wording.name, "unit": finding.wording.unit}
    slopes = {"all subjects": (len(x), whole)}
    shares: dict[str, float] = {}
    for aspect, one in adjusted.items():
        slopes[f"adjusted for {ASPECTS[aspect]}"] = len(x), one.slope
        facts[f"share_after_{aspect}"] = one.left
        shares["given motion"] = min(one.left, shares.get("given motion", np.inf))
    if movement.known.any():
        _, matched = slopes["stiller, matched subjects"] = _matched(finding, movement)
        facts["share_in_matched"] = shares["among stiller, matched subjects"] = _share(
            matched, whole
        )
        facts["resemblance"] = _resemblance(finding, movement)
    passed: bool | None = None
    if causes := [aspect for aspect, one in adjusted.items() if one.explains]:
        left = f"{max(adjusted[causes[0]].left, 0):.0%} of it remains given {ASPECTS[causes[0]]}"
        passed, text = False, f"The {label} may be head motion: {left}"
    elif causes := [aspect for aspect, one in adjusted.items() if one.inseparable]:
        passed, text = False, f"The {label} cannot be told apart from {ASPECTS[causes[0]]}"
    elif finding.courses is not None and "displacement" not in movement.series:
        text = f"Clearing the {label} of head motion needs the displacement at each volume"
    elif not movement.known.any():
        text = f"Clearing the {label} of head motion needs the displacement of most scans"
    elif differs and not whole.holds:
        text = f"The {label} is too faint in held-out subjects to be cleared of head motion"
    else:
        passed, text = True, f"Head motion does not explain the {label}"
        kept = [f"{max(share, 0):.0%} {how}" for how, share in shares.items() if np.isfinite(share)]
        text += f", which keeps {' and '.join(kept)}" if whole.holds and kept else ""
    rows = [{"analysis": name, "scans": n, **one.cells()} for name, (n, one) in slopes.items()]
    return Check("motion", passed, text, facts, as_columns(rows), {}, SCORES)


def _judged(finding: Finding, movement: Movement) -> dict[str, Adjusted]:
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
        claim = f"{question.about(text)} does not clearly {question.verb} {question.relation}"
        claim = question.claim(text) if p[text] * len(p) <= ALPHA else claim
        parts.append(f"{claim} (p = {p[text]:.2g})")
    if "edges_following_motion" in facts:
        share = facts["edges_following_motion"]
        parts.append(f"{share:.0%} of edges follow motion, where chance gives {ALPHA:.0%}")
    return ", and ".join(parts) or "only censoring is known"


def _drawn(movement: Movement) -> dict[str, Any]:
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
