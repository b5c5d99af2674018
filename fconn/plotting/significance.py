"""What any comparison found, in the terms that figures, tables and sentences share."""

import re
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from fconn.coupling.wording import Wording
from fconn.inference.question import SCORE as SCORE
from fconn.inference.registry import TESTS
from fconn.inference.result import Comparison
from fconn.plotting import style


class Look(NamedTuple):
    """How significant edges of one measure and one sign are drawn and described."""

    text: str
    colour: str
    measure: Wording


def name_of(test: Comparison) -> str:
    return TESTS[test.estimator].label if test.estimator in TESTS else f"{test.estimator} test"


def passes(test: Comparison, alpha: float) -> np.ndarray:
    """p x p: significant by the false discovery rate or by family-wise error."""
    return (test.q_edges <= alpha) | (test.p_fwe <= alpha)


def significant(test: Comparison, alpha: float, components: bool = False) -> np.ndarray:
    """(edges, 2), clearest first: the significant ones, or those of significant components."""
    pairs = np.argwhere(np.triu(test.p_nbs <= alpha if components else passes(test, alpha), 1))
    return pairs[np.argsort(-test.statistic[tuple(pairs.T)], kind="stable")]


def leading(test: Comparison, alpha: float, count: int) -> np.ndarray:
    """(count, 2): the significant edges, and then the others, each by their evidence."""
    j, k = test.pairs().T
    order = np.lexsort((-test.statistic[j, k], ~passes(test, alpha)[j, k]))[:count]
    return np.column_stack([j[order], k[order]])


def looks(test: Comparison, pairs: np.ndarray) -> np.ndarray:
    """Each edge's position in `key`. A sign that only says which end leads makes no new look."""
    ends = tuple(pairs.T)
    codes = test.measure_codes[ends].astype(int)
    directed = np.array([measure.directed for measure in test.measures])[codes]
    return 2 * codes + ((test.estimates[ends] < 0) & ~directed)


def key(test: Comparison) -> list[Look]:
    """For each measure, the look of higher edges and then that of lower ones."""
    asked, spare, found = test.asked, cycle(style.EDGE_COLOURS), []
    for measure in test.measures:
        colours = measure.colours or next(spare)
        for side, way in enumerate(measure.trends if asked.trend else measure.comparatives):
            text = " ".join(filter(None, [measure.qualifier, asked.noun, way, asked.where]))
            if asked.legend:
                text = asked.legend[side]
            elif len(test.measures) > 1:
                text = f"{measure.name}: {text}"
            found.append(Look(capital(text), colours[side % len(colours)], measure))
    return found


def doubtful_codes(test: Comparison, alpha: float) -> list[int]:
    """Measures with no more edges than FDR lets through falsely, none firm in their own test."""
    pairs = significant(test, alpha)
    found = test.measure_codes[tuple(pairs.T)]
    return [
        code
        for code, part in enumerate(test.by_measure)
        if 0 < np.sum(found == code) <= alpha * len(found)
        and part.p_fwe[tuple(pairs[found == code].T)].min() > alpha
    ]


def detectable(test: Comparison) -> float:
    """The effect that a typical edge needs for 80% power, or 0 if that is not known."""
    size = getattr(test, "detectable", 0.0)
    return size if np.isfinite(size) else 0.0


def level_names(test: Comparison) -> tuple[str, ...]:
    return test.asked.level_names or test.levels


def curve_name(test: Comparison) -> str:
    """What a level's lag profile or time course is."""
    return capital(f"{test.asked.noun} in r") if test.asked.relative else "Correlation (r)"


def unit(test: Comparison, measure: Wording | None = None) -> str:
    """What an estimate of this measure is; by default, of the first."""
    measure, per = measure or test.measures[0], test.asked.per
    if measure.is_size:
        return f"Effect per SD of {per}" if per else "Effect, in units of strength"
    return test.asked.unit_of(measure.unit)


def filled(phrase: str, **blanks: str) -> str:
    """A measure's phrase. Braces around anything else stay as they are."""
    return re.sub(r"\{(\w+)\}", lambda blank: blanks.get(blank[1], blank[0]), phrase)


def about_edge(phrase: str, test: Any, j: int, k: int, first: str) -> str:
    return filled(phrase, first=first, time=f"{test.peak_time[j, k]:.0f} {test.time_unit}")


def estimate_text(test: Comparison, j: int, k: int, interval: str = "") -> str:
    """Such as "+0.12 (0.05 to 0.19)", with `interval` at the start of the brackets."""
    value, ends = float(test.estimates[j, k]), [bound[j, k] for bound in test.bounds]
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
