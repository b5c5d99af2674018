"""Terms that the data cannot identify, or that may not mean what they seem to."""

from collections.abc import Iterable
from itertools import product
from typing import NoReturn

import numpy as np

from fconn.errors import InputError, listing, warn
from fconn.inference.designs.base import MIN_GROUP
from fconn.inference.designs.formula import CATEGORY, CHANGE, NUMBER, Names
from fconn.inference.designs.groups import MAX_GROUPS
from fconn.inference.designs.model import Model
from fconn.inference.linear_model import LinearModel, span


def refuse(term: Iterable[str], cause: str) -> NoReturn:
    raise InputError(f"The term {':'.join(term)} cannot be tested: {cause}.")


def check_cells(model: Model) -> None:
    units, who = model.relations.units, model.unit_noun
    counted, cells = np.ones(len(units), dtype=bool), []
    for factor in model.order:
        name, levels, places = factor.name, factor.levels, factor.places
        if len(levels) > MAX_GROUPS:
            cause = (
                f"{name} has over {MAX_GROUPS} levels. If it is a quantity, write number({name})"
            )
            refuse(model.tested, cause)
        if factor.reading == CATEGORY:
            cells.append({level: places == code for code, level in enumerate(levels)})
        if factor.reading == CHANGE:
            counted &= np.abs(places) > 1e-9 * places.std()
            who += f" whose {name} changes"
    for cell in product(*cells):
        members = [masks[level] for masks, level in zip(cells, cell, strict=True)]
        if (count := len(set(units[np.all([counted, *members], axis=0)]))) < MIN_GROUP:
            found = f"{', '.join(cell) or 'the study'} has {count}"
            refuse(model.tested, f"each of its cells needs {MIN_GROUP} {who}, and {found}")


def check_identified(model: Model, term: Iterable[str], points: np.ndarray) -> None:
    """`points` are rows over the model's columns, which the data must be able to estimate."""
    columns, sites = model.stacked(model.parts.values()), model.relations.sites
    owners = [owner for owner, part in model.parts.items() for _ in part.T]

    def identified(blocks: np.ndarray, without: Names = ()) -> bool:
        kept = [owner != without for owner in owners]
        within = LinearModel(columns[:, :0], blocks).residuals(columns[:, kept])
        return span(np.vstack([within, points[:, kept]])).shape[1] == span(within).shape[1]

    if identified(sites):
        return
    others = [other for other in model.parts if not set(other) <= set(model.tested)]
    blamed = [":".join(other) for other in others if identified(sites, without=other)]
    if identified(0 * sites):
        blamed.append("the sites")
    refuse(
        term,
        f"in these data it cannot be told from {listing(blamed) or 'the other terms'}. Look for "
        "combinations of levels that no scan has, and for columns that say the same thing",
    )


def warn_of_mixed_terms(model: Model) -> None:
    people = model.relations.people
    for factor in filter(model.within_people, model.order):
        name, distinct = factor.name, model.table[factor.name].groupby(people).nunique()
        if factor.reading == NUMBER and name not in model.formula.readings:
            warn(
                f"{name} differs both between and within people, and its slope mixes the two. "
                f"Write change({name}) for change against change, or number({name}) for both."
            )
        elif (distinct > 1).sum() < min(MIN_GROUP, np.sum(np.bincount(people) > 1) / 2):
            who = model.table[model.roles["people"]][distinct.to_numpy()[people] > 1].unique()
            warn(f"{name} changes between scans only for {listing(who)}. Check the table.")
