"""What any comparison found, in the terms that figures, tables and sentences share."""

import numpy as np

from fconn.coupling.kinds import CHANGING, DELAYED, STEADY
from fconn.inference.findings import CouplingComparison
from fconn.inference.result import Comparison

SCORE = "the score"
# How a significant edge is drawn and described: by its kind, and by its sign unless that only
# says which end leads.
LOOKS: tuple[str, ...] = ("higher", "lower", "delayed", "changing higher", "changing lower")
_MEASURES = {
    "surface": "covariance functions",
    "lag": "lagged covariance",
    "pearson": "Pearson correlation",
    "conditions": "coupling by condition",
    "time": "coupling over time",
    "coupling": "coupling",
}


def measure(test: Comparison) -> str:
    return _MEASURES.get(test.estimator, f"{test.estimator} coupling")


def passes(test: Comparison, alpha: float) -> np.ndarray:
    """p x p: significant by the false discovery rate or by family-wise error."""
    return (test.q_edges <= alpha) | (test.p_fwe <= alpha)


def ranked(test: Comparison, among: np.ndarray | None = None) -> np.ndarray:
    """(edges, 2): all edges, or those in a p x p mask, the strongest evidence first."""
    j, k = np.nonzero(np.triu(np.ones_like(test.p_fwe, bool) if among is None else among, 1))
    return np.column_stack([j, k])[np.argsort(-test.statistic[j, k], kind="stable")]


def significant(test: Comparison, alpha: float, components: bool = False) -> np.ndarray:
    """(edges, 2): the significant edges, or all edges of the significant components."""
    return ranked(test, test.p_nbs <= alpha if components else passes(test, alpha))


def leading(test: Comparison, alpha: float, count: int) -> np.ndarray:
    """(count, 2): the significant edges, and then the others, each by their evidence."""
    j, k = np.triu_indices(len(test.regions), 1)
    order = np.lexsort((-test.statistic[j, k], ~passes(test, alpha)[j, k]))[:count]
    return np.column_stack([j[order], k[order]])


def estimates(test: Comparison) -> np.ndarray:
    return test.estimate if isinstance(test, CouplingComparison) else test.effect


def kinds(test: Comparison, pairs: np.ndarray) -> np.ndarray:
    if isinstance(test, CouplingComparison):
        return np.array(test.kinds)[test.kind_codes[tuple(pairs.T)]]
    return np.full(len(pairs), STEADY)


def looks(test: Comparison, pairs: np.ndarray) -> np.ndarray:
    """Each edge's position in `LOOKS`."""
    kind, lower = kinds(test, pairs), estimates(test)[tuple(pairs.T)] < 0
    return np.where(kind == DELAYED, 2, 3 * (kind == CHANGING) + lower)


def doubtful_kinds(test: Comparison, alpha: float) -> list[str]:
    """Kinds with no more edges than FDR lets through falsely, none firm in that kind's own test."""
    if not isinstance(test, CouplingComparison):
        return []
    pairs = significant(test, alpha)
    found = kinds(test, pairs)
    return [
        kind
        for kind, part in test.parts.items()
        if 0 < np.sum(found == kind) <= alpha * len(found)
        and part.p_fwe[tuple(pairs[found == kind].T)].min() > alpha
    ]


def first_kind(test: Comparison) -> Comparison:
    """The part that speaks for edges where nothing was found, since their kind is then chance."""
    if isinstance(test, CouplingComparison) and len(test.kinds) > 1:
        return test.parts[test.kinds[0]]
    return test


def contrast(test: Comparison) -> str:
    """The two conditions, with a minus between them, if the test is of a contrast."""
    return " − ".join(test.conditions) if isinstance(test, CouplingComparison) else ""


def within_subjects(test: Comparison) -> bool:
    """Whether one group is tested, between conditions or over time."""
    return isinstance(test, CouplingComparison) and not np.ptp(test.subject_levels)


def level_names(test: Comparison, score: str = SCORE) -> list[str]:
    return [f"{score} {sign}½ SD" for sign in "−+"] if test.continuous else list(test.levels)


def key(test: Comparison, score: str = SCORE) -> list[str]:
    """What each of `LOOKS` means in this comparison."""
    if len(test.levels) == 1:
        return ["", "", "", "Peaks above its average", "Dips below its average"]
    sized = test.estimator in ("surface", "lag")
    if test.continuous:
        verbs = ("strengthens", "weakens") if sized else ("rises", "falls")
        where, lead = f"with {score}", "lead grows"
    else:
        verbs = ("stronger", "weaker") if sized else ("higher", "lower")
        where = f"in {test.levels[1]}" if len(test.levels) == 2 else "in a later group"
        lead = "leads more"
    texts = [f"{verb} {where}" for verb in verbs]
    if contrast(test) and within_subjects(test):
        texts = [f"{text} than in {test.levels[0]}" for text in texts]
    elif contrast(test):
        texts = [f"contrast {text}" for text in texts]
    several = first_kind(test) is not test
    return [
        *(f"Steady: {text}" if several else capital(text) for text in texts),
        f"Delayed: {lead} {where}",
        *(f"Changing: at times {text}" for text in texts),
    ]


def unit(test: Comparison, kind: str = "", score: str = SCORE) -> str:
    """What an estimate of this kind is; by default, of the first kind."""
    if isinstance(test, CouplingComparison):
        kind = kind or test.kinds[0]
        what = {DELAYED: "lead", CHANGING: "r at its peak"}.get(kind, "r")
    elif test.estimator == "pearson":
        what = "Fisher z"
    else:
        return f"Effect per SD of {score}" if test.continuous else "Effect, in units of strength"
    if len(test.levels) == 1:
        return "Peak r minus the edge's average"
    if contrast(test) and not within_subjects(test):
        what = "the contrast"
    if test.continuous:
        return f"Change in {what} per SD of {score}"
    order = " − ".join(test.levels[::-1]) if len(test.levels) == 2 else "later − earlier group"
    return f"Difference in {what}, {order}"


def estimate_text(test: Comparison, j: int, k: int, interval: str = "") -> str:
    """Such as "+0.12 (0.05 to 0.19)", with `interval` at the start of the brackets."""
    value = float(estimates(test)[j, k])
    ends = [test.ci_low[j, k], test.ci_high[j, k]] if isinstance(test, CouplingComparison) else []
    places = decimals(value, *ends)
    text = f"{value:+.{places}f}"
    if ends:
        text += f" ({interval}{ends[0]:.{places}f} to {ends[1]:.{places}f})"
    return text.replace("-", "−")


def decimals(*values: float) -> int:
    """At least two: enough for two significant digits of the largest, and to part the ends."""
    sizes = max(map(abs, values)), 5 * np.ptp(values)
    return int(np.clip(1 - np.floor(np.log10(min(filter(None, sizes), default=1))), 2, 6))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]
