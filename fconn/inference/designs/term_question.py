"""A model's term in plain words, and the layout in which figures draw it."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from fconn.inference.designs.factors import Factor
from fconn.inference.designs.formula import CATEGORY, CHANGE, TREND
from fconn.inference.designs.model import Model
from fconn.inference.question import WHAT, Question, in_words, of_groups, of_score


def term_question(model: Model, weights_at: Callable[[np.ndarray], np.ndarray]) -> Question:
    outer, *inner = model.order
    within, topic = model.within_people(outer), f"Connectivity and {' by '.join(model.tested)}"
    question = replace(_of_factor(outer, within), topic=topic)
    if inner or (within and outer.reading in (CATEGORY, TREND)):
        question = replace(question, **_layout(model, weights_at))
    if not inner:
        return question
    noun, subject, short = _compared(inner, model)
    unit, name = question.unit_of(short), "-by-".join(model.tested)
    question = replace(question, subject=subject, noun=noun, unit=unit, relative=True)
    if outer.reading != CATEGORY:  # not "the change changes"
        unit, relation = f"Slope in {short} {_span(outer)}", f"on {_quantity(outer)}"
        question = replace(question, verb="depend", relation=relation, unit=unit)
    elif len(outer.levels) == 2:
        question = replace(question, where=f"{question.where} than in {_named(outer)[0]}")
    return replace(question, hypothesis=f"The {name} interaction")


def with_model(question: Question, model: Model, flips: bool) -> Question:
    """Add the formula, who is related, and what is exchanged."""
    people, units, sites = model.relations
    exchange = "sign flips" if flips else "permutations"
    if units.max() + 1 < len(units):
        exchange += f" of {model.unit_noun}"
    if sites.any() and not flips:
        exchange += " within sites"
    term = ":".join(f"{name}[{plan}]" if plan else name for name, plan in model.tested.items())
    stated = f"The model was {model.formula.text}, and the tested term was {term or 'the mean'}."
    return replace(
        question,
        exchange=exchange,
        model=" ".join([stated, *model.notes]),
        people=people if people.max() + 1 < len(people) else None,
        n_families=int(units.max() + 1) if "families" in model.roles else 0,
    )


def _named(factor: Factor) -> list[str]:
    """A level such as 2 or True says nothing without its column."""
    bare = all(level[0].isdigit() or level in ("True", "False") for level in factor.levels)
    return [f"{factor.name} {level}" if bare else level for level in factor.levels]


def _of_factor(factor: Factor, within: bool) -> Question:
    levels = _named(factor)
    if factor.reading == CATEGORY:
        question = replace(of_groups(levels), level_names=tuple(levels))
        if within and len(levels) > 2:
            unit = f"Difference in {WHAT}, later − earlier {factor.name}"
            question = replace(question, where=f"in a later {factor.name}", unit=unit)
        return replace(question, hypothesis=f"The effect of {factor.name}") if within else question
    if factor.reading == TREND:
        return replace(
            of_score(factor.name),
            unit=f"Change in {WHAT} {_span(factor)}",
            per="",
            level_names=tuple(levels),
            hypothesis=f"A linear trend over {factor.name}",
        )
    return of_score(_quantity(factor))


def _quantity(factor: Factor) -> str:
    return f"{factor.name} within a person" if factor.reading == CHANGE else factor.name


def _span(factor: Factor) -> str:
    """What a number's estimate is the change over."""
    if factor.reading == TREND:
        return "along a line, from {} to {}".format(*_named(factor))
    return f"per SD of {_quantity(factor)}"


def _compared(factors: list[Factor], model: Model) -> tuple[str, str, str]:
    """What an interaction compares: in one word, as a sentence's subject, and for an axis."""
    factor, levels = factors[0], _named(factors[0])
    first, last = levels[0], levels[-1]
    if len(factors) > 1:
        names = "-by-".join(other.name for other in factors)
        return "interaction", f"the {names} interaction in {WHAT}", f"{names} interaction in {WHAT}"
    if factor.reading not in (CATEGORY, TREND):
        name = _quantity(factor)
        return "slope", f"the slope of {WHAT} on {name}", f"slope of {WHAT} {_span(factor)}"
    noun = "change" if model.within_people(factor) or factor.reading == TREND else "difference"
    extent = f"from {first} to {last}" if noun == "change" else f"between {last} and {first}"
    if len(levels) > 2:
        extent = f"over {in_words(levels)}"
    short = "change in" if noun == "change" else "gap in"
    return noun, f"the {noun} in {WHAT} {extent}", f"{short} {WHAT} ({last} − {first})"


def _layout(model: Model, weights_at: Callable[[np.ndarray], np.ndarray]) -> dict[str, Any]:
    """A number goes along the axis, or else the visits. Other numbers are split at their mean."""
    axis = max(model.order[::-1], key=lambda f: (f.reading != CATEGORY, model.within_people(f)))
    others = [factor for factor in model.order if factor is not axis]
    codes, names = np.zeros(len(axis.places), dtype=int), []
    for factor in others:
        numeric = factor.reading != CATEGORY
        places = factor.places > factor.places.mean() if numeric else factor.places
        codes = np.where((codes < 0) | (places < 0), -1, codes * len(factor.levels) + places)
        names.append(
            [f"{side} {factor.name}" for side in ("lower", "higher")] if numeric else _named(factor)
        )
    layout = {
        "drawing": "interaction",
        "axis": _quantity(axis),
        "positions": axis.places,
        "series": tuple(", ".join(cell) or "all" for cell in product(*names)),
        "series_codes": np.where((axis.reading == CATEGORY) & (axis.places < 0), -1, codes),
    }
    if axis.reading not in (CATEGORY, TREND):
        return layout
    factors = [*others, axis]
    cells = product(*([(f.name, level) for level in range(len(f.levels))] for f in factors))
    weights = weights_at(np.array([model.point(dict(cell)) for cell in cells]))
    ends = (float(axis.places.min()), float(axis.places.max())) if axis.reading == TREND else ()
    weights = weights.reshape(len(codes), -1, len(axis.levels))
    return layout | {"ticks": axis.levels, "places": ends, "cell_weights": weights}
