"""One term of a model, with scans that may be related."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from fconn.covariance.gram import orthonormal_basis
from fconn.errors import InputError, listing, warn
from fconn.inference.designs.base import MIN_GROUP, Design
from fconn.inference.designs.formula import CATEGORY, CHANGE, NUMBER, check_columns, parse_formula
from fconn.inference.designs.groups import MAX_GROUPS
from fconn.inference.designs.model import Model, row_products
from fconn.inference.designs.one_sample import EVERYONE, OneSample
from fconn.inference.designs.relations import (
    firsts,
    means_within,
    varies_within,
    warn_of_ignored_relations,
)
from fconn.inference.designs.rows import aligned, standardized
from fconn.inference.designs.term_question import term_question
from fconn.inference.linear_model import LinearModel, span
from fconn.inference.question import Question

_T = TypeVar("_T", bound="Term")


@dataclass
class Term(Design):
    """The other terms are its covariates. An interaction's levels are changes or slopes."""

    model: Model = field(kw_only=True)

    @property
    def tested(self) -> tuple[str, ...]:
        return tuple(self.model.tested)

    @property
    def notes(self) -> tuple[str, ...]:
        """How the columns were read."""
        return self.model.notes

    @property
    def people(self) -> np.ndarray:
        return self.model.relations.people

    @property
    def relative(self) -> bool:
        return len(self.tested) > 1

    @cached_property
    def level_points(self) -> np.ndarray:
        """For each level of the first factor, the last minus the first level of the others."""
        outer, *inner = self.model.order
        points = np.zeros((len(self.levels), 1 + self.effect.shape[1] + self.covariates.shape[1]))
        for level, *ends in product(range(len(points)), *[(0, -1)] * len(inner)):
            at = dict(zip((f.name for f in (outer, *inner)), (level, *ends), strict=True))
            points[level] += (-1) ** ends.count(0) * self.model.point(at)
        return points

    def amplitude_columns(self) -> np.ndarray:
        """Every cell of the term has its own amplitude."""
        terms = [term for term in self.model.formula.terms if set(term) <= set(self.tested)]
        return orthonormal_basis(np.hstack([self.model.columns(term) for term in [(), *terms]]))

    def select(self, rows: np.ndarray) -> Self:
        return _of_model(type(self), self.model.select(rows))

    def question(self) -> Question:
        return term_question(self.model, self.weights_at, flips=self._between is None)

    @cached_property
    def _within(self) -> list[str]:
        """The tested factors that vary within units."""
        return self._varying(self.tested)

    def _varying(self, term: tuple[str, ...]) -> list[str]:
        factors = self.model.factors
        return sorted(name for name in term if varies_within(factors[name].columns, self.units))

    @cached_property
    def _between(self) -> np.ndarray | None:
        """(units, b): the part of the term that is constant within units, if there is one.

        It is cleared of what else multiplies the same visits: in ``(arm + age) * visit``, of age.
        """
        model, rows = self.model, firsts(self.units)
        if not self._within:
            return orthonormal_basis(means_within(self.exchanged, self.units))
        if not (names := [name for name in self.tested if name not in self._within]):
            return None
        own, tested = model.columns(names)[rows], model.tested_columns(names)
        rivals = [own[:, ~tested]] + [
            model.columns([name for name in term if name not in self._within])[rows]
            for term in model.formula.terms
            if self._varying(term) == self._within and set(term) != set(self.tested)
        ]
        return span(LinearModel(np.hstack(rivals), 0 * rows).residuals(own[:, tested]))

    def shuffled(self, draws: np.ndarray) -> np.ndarray:
        """The units of a site exchange what is constant in them, and keep their own visits."""
        if self._between is None:
            return self.flipped(draws)
        sites = self.blocks[firsts(self.units)]
        between = np.empty((len(sites), len(draws), self._between.shape[1]))
        order = np.argsort(sites + draws[:, : len(sites)], axis=1)
        between[np.argsort(sites, kind="stable")] = self._between[order.T]
        within = self.model.columns(self._within)[:, self.model.tested_columns(self._within)]
        return row_products(between[self.units], within[:, None])

    def checked(self) -> Self:
        name, q = ":".join(self.tested), self.effect.shape[1]
        self._check_cells(name)
        self._check_identified(name, np.eye(self.level_points.shape[1])[1 : 1 + q, 1:])
        if self.relative:
            spanned = " and ".join(factor.name for factor in self.model.order[1:])
            self._check_identified(spanned, self.level_points[:, 1:])
        rows = firsts(self.units)
        free = len(rows) - 1
        if self._between is not None:
            sites = LinearModel(self._between[:, :0], self.blocks[rows])
            if _rank(sites.residuals(self._between * len(rows) ** 0.5)) < self._between.shape[1]:
                raise InputError(
                    f"The term {name} cannot be tested: its groups are at different sites, and "
                    "people are exchanged only within a site."
                )
            constant = [not varies_within(column, self.units) for column in self.covariates.T]
            fixed = self.covariates[np.ix_(rows, np.flatnonzero(constant))]
            free = len(rows) - LinearModel(fixed, self.blocks[rows]).rank
        if min(free, self.null_freedom) - q < MIN_GROUP - 1:
            raise InputError(
                f"The term {name} cannot be tested: {len(rows)} independent {self.model.unit_noun} "
                "are too few for so many terms and sites."
            )
        return self

    def _check_cells(self, name: str) -> None:
        factors = [factor for factor in self.model.order if factor.reading == CATEGORY]
        for factor in factors:
            if len(factor.levels) > MAX_GROUPS:
                raise InputError(
                    f"{factor.name} has {len(factor.levels)} levels, and a tested column may have "
                    f"{MAX_GROUPS}. If it is a quantity, write number({factor.name})."
                )
        changing = [f for f in self.model.order if f.reading == CHANGE]
        counted = np.all([np.abs(f.places) > 1e-9 * f.places.std() for f in changing], axis=0)
        counted = np.broadcast_to(counted, self.units.shape)
        few = []
        for cell in product(*(enumerate(factor.levels) for factor in factors)):
            members = [f.places == code for f, (code, _) in zip(factors, cell, strict=True)]
            count = len(np.unique(self.units[np.all([counted, *members], axis=0)]))
            if count < MIN_GROUP:
                few.append(f"{', '.join(level for _, level in cell) or 'the study'} has {count}")
        if few:
            who = self.model.unit_noun + "".join(f" whose {f.name} changes" for f in changing)
            raise InputError(
                f"The term {name} cannot be tested: each of its cells needs {MIN_GROUP} {who}, "
                f"and {'; '.join(few[:6])}."
            )

    def _check_identified(self, name: str, points: np.ndarray) -> None:
        """Refuse points that the data cannot estimate, and name the terms that are to blame."""
        columns, terms, tested = self.model.matrix
        columns = np.hstack([columns[:, tested], columns[:, ~tested]])
        terms = [terms[index] for index in np.argsort(~tested, kind="stable")]

        def identified(kept: list[bool] | slice, blocks: np.ndarray) -> bool:
            within = LinearModel(columns[:, :0], blocks).residuals(columns[:, kept])
            return _rank(np.vstack([within, points[:, kept]])) == _rank(within)

        if identified(slice(None), self.blocks):
            return
        others = [term for term in dict.fromkeys(terms) if not set(term) <= set(self.tested)]
        blamed = [
            ":".join(term)
            for term in others
            if identified([other != term for other in terms], self.blocks)
        ] + ["the sites"] * identified(slice(None), 0 * self.blocks)
        raise InputError(
            f"The term {name} cannot be tested: in these data it cannot be told from "
            f"{listing(blamed) or 'the other terms'}. Look for combinations of levels that no scan "
            "has, and for columns that say the same thing."
        )


class ScoreTerm(Term):
    """A term whose levels lie along a number."""

    continuous = True


def term_design(
    subjects: tuple[str, ...],
    table: Any,
    model: str,
    effect: str | None = None,
    *,
    people: str | None = None,
    families: str | None = None,
    sites: str | None = None,
    reference: Mapping[str, object] | None = None,
) -> Design:
    """A `Term`; or for the effect ``1``, the test of the mean. See `fconn.compare`."""
    formula = parse_formula(model)
    tested = formula.tested(effect)
    given = {"people": people, "families": families, "sites": sites}
    roles = {role: name for role, name in given.items() if name is not None}
    for role, name in roles.items():
        if not isinstance(name, str):
            raise InputError(
                f"{role} is the name of a column of the table; got a {type(name).__name__}."
            )
        if role != "sites" and name in formula.variables:
            raise InputError(f"{name} is given as {role}, so leave it out of the model.")
    if not isinstance(reference := reference or {}, Mapping):
        raise InputError(
            f'reference maps columns to levels, as {{"visit": "pre"}}; got {reference!r}.'
        )
    if stray := [name for name in reference if name not in formula.variables]:
        raise InputError(f"There is a reference for {listing(stray)}, which is not in the model.")
    table = pd.DataFrame(table).rename(columns=str).infer_objects()
    check_columns(used := [*formula.variables, *roles.values()], table.columns)
    rows = aligned("table", pd.Series(range(len(table)), table.index), subjects, single=True)
    table = table.iloc[rows.iloc[:, 0]].set_axis(list(subjects))
    for name in used:
        aligned(name, table[name].reset_index(drop=True), tuple(subjects), single=True)
    made = Model(table, formula, tested, reference, roles)
    warn_of_ignored_relations(table, roles, made.relations.units)
    for factor in made.order:
        if (
            factor.reading == NUMBER
            and made.within_people(factor)
            and factor.name not in formula.readings
        ):
            warn(
                f"{factor.name} differs both between and within people, and its slope mixes the "
                f"two. Write change({factor.name}) for change against change, or "
                f"number({factor.name}) to keep the mixture."
            )
    if tested:
        return _of_model(Term if made.order[0].reading == CATEGORY else ScoreTerm, made)
    _, units, blocks = made.relations
    ones, covariates = np.ones((len(table), 1)), standardized(made.matrix[0])
    alone = np.zeros(len(table), dtype=bool)
    return OneSample(
        (EVERYONE,), ones, ones[:1], 0 * units, covariates, blocks, alone, units
    ).checked()


def _of_model(kind: type[_T], model: Model) -> _T:
    (columns, _, tested), outer = model.matrix, model.order[0]
    columns = columns - columns.mean(axis=0)
    q = int(tested.sum())
    return kind(
        levels=outer.levels,
        effect=columns[:, tested],
        at_levels=np.array(
            [model.point({outer.name: i})[1 : 1 + q] for i in range(len(outer.levels))]
        ),
        subject_levels=outer.places,
        covariates=columns[:, ~tested],
        blocks=model.relations.sites,
        related=np.zeros(len(columns), dtype=bool),
        units=model.relations.units,
        model=model,
    ).checked()


def _rank(columns: np.ndarray) -> int:
    return span(columns).shape[1]
