"""One term of a model, with scans that may be related."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from fconn.covariance.gram import orthonormal_basis
from fconn.errors import InputError, listing
from fconn.inference.designs.base import MIN_GROUP, Design, shuffled_within
from fconn.inference.designs.formula import CATEGORY, check_columns, parse_formula
from fconn.inference.designs.model import Model, row_products
from fconn.inference.designs.one_sample import EVERYONE, OneSample
from fconn.inference.designs.relations import (
    firsts,
    means_within,
    varies_within,
    warn_of_ignored_relations,
)
from fconn.inference.designs.rows import aligned, standardized, subject_rows
from fconn.inference.designs.term_checks import (
    check_cells,
    check_identified,
    refuse,
    warn_of_mixed_terms,
)
from fconn.inference.designs.term_question import term_question, with_model
from fconn.inference.linear_model import LinearModel, span
from fconn.inference.question import Question

MISSING = ("", "n/a", "N/A", "nan", "NaN")  # as text, which would else be a category


@dataclass
class Term(Design):
    """The other terms are its covariates. An interaction's levels are changes or slopes."""

    model: Model = field(kw_only=True)

    @classmethod
    def of_model(cls, model: Model) -> Self:
        outer, (_, units, sites) = model.order[0], model.relations
        q = model.tested_columns([*model.tested]).sum()
        effect, covariates = np.hsplit(model.stacked(model.parts.values()), [q])
        points = np.array([model.point({outer.name: level}) for level in range(len(outer.levels))])
        fields = outer.levels, effect, points[:, 1 : 1 + q], outer.places, covariates, sites
        return cls(*fields, related=units < 0, units=units, model=model).checked()

    @property
    def people(self) -> np.ndarray:
        return self.model.relations.people

    @property
    def relative(self) -> bool:
        return len(self.model.tested) > 1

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
        terms = [term for term in self.model.formula.terms if set(term) <= set(self.model.tested)]
        return orthonormal_basis(np.hstack([self.model.columns(term) for term in [(), *terms]]))

    def select(self, rows: np.ndarray) -> Self:
        return self.of_model(self.model.select(rows))

    def question(self) -> Question:
        question = term_question(self.model, self.weights_at)
        return with_model(question, self.model, flips=self._between is None)

    @cached_property
    def _within(self) -> list[str]:
        """The tested factors that vary within units."""
        return self._varying(self.model.tested)

    def _varying(self, term: Iterable[str]) -> list[str]:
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
        if not (names := [name for name in model.tested if name not in self._within]):
            return None
        constant, tested = model.columns(names)[rows], model.tested_columns(names)
        rivals = [constant[:, ~tested]] + [
            model.columns([name for name in term if name not in self._within])[rows]
            for term in model.formula.terms
            if self._varying(term) == self._within and set(term) != set(model.tested)
        ]
        return span(LinearModel(np.hstack(rivals), 0 * rows).residuals(constant[:, tested]))

    def shuffled(self, draws: np.ndarray) -> np.ndarray:
        """The units of a site exchange what is constant in them, and keep their own visits."""
        if self._between is None:
            return self.flipped(draws)
        sites = self.blocks[firsts(self.units)]
        between = shuffled_within(sites, self._between, draws[:, : len(sites)])
        within = self.model.columns(self._within)[:, self.model.tested_columns(self._within)]
        return row_products(between[self.units], within[:, None])

    def checked(self) -> Self:
        model, q, rows = self.model, self.effect.shape[1], firsts(self.units)
        check_cells(model)
        check_identified(model, model.tested, np.eye(q, q + self.covariates.shape[1]))
        if self.relative:
            check_identified(model, [f.name for f in model.order[1:]], self.level_points[:, 1:])
        free = len(rows) - 1
        if self._between is not None:
            within_sites = LinearModel(self._between[:, :0], self.blocks[rows]).residuals
            if np.linalg.matrix_rank(within_sites(self._between), 1e-6) < self._between.shape[1]:
                refuse(model.tested, "its groups are at different sites, which exchange nobody")
            constant = [not varies_within(column, self.units) for column in self.covariates.T]
            fixed = self.covariates[np.ix_(rows, np.flatnonzero(constant))]
            free = len(rows) - LinearModel(fixed, self.blocks[rows]).rank
        if min(free, self.null_freedom) - q < MIN_GROUP - 1:
            refuse(model.tested, f"{len(rows)} {model.unit_noun} are too few for so large a model")
        return self


class ScoreTerm(Term):
    """A term whose levels lie along a number."""

    continuous = True


@dataclass
class Mean(OneSample):
    """The effect ``1``: the mean at the average of every term."""

    model: Model = field(kw_only=True)

    @classmethod
    def of_model(cls, model: Model) -> Self:
        (_, units, sites), ones = model.relations, model.columns(())
        covariates = standardized(np.hstack([ones, *model.parts.values()]))
        fields = (EVERYONE,), ones, ones[:1], 0 * units, covariates, sites, units < 0, units
        return cls(*fields, model=model).checked()

    @property
    def people(self) -> np.ndarray:
        return self.model.relations.people

    def select(self, rows: np.ndarray) -> Self:
        return self.of_model(self.model.select(rows))

    def question(self) -> Question:
        return with_model(self.words(), self.model, flips=True)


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
) -> Term | Mean:
    """See `fconn.compare`."""
    formula = parse_formula(model)
    tested = formula.tested(effect)
    given = {"people": people, "families": families, "sites": sites}
    roles = {role: name for role, name in given.items() if name is not None}
    for role, name in roles.items():
        if not isinstance(name, str):
            raise InputError(f"{role} must be a column's name; got a {type(name).__name__}.")
        if role != "sites" and name in formula.variables:
            raise InputError(f"{name} is given as {role}, so leave it out of the model.")
    if not isinstance(reference := reference or {}, Mapping):
        raise InputError('reference must map columns to levels, as {"visit": "pre"} does.')
    if stray := [name for name in reference if name not in formula.variables]:
        raise InputError(f"There is a reference for {listing(stray)}, which is not in the model.")
    table = _rows_of(subjects, table, [*formula.variables, *roles.values()])
    made = Model(table, formula, tested, reference, roles)
    warn_of_ignored_relations(table, roles, made.relations.units)
    warn_of_mixed_terms(made)
    if not tested:
        return Mean.of_model(made)
    return (Term if made.order[0].reading == CATEGORY else ScoreTerm).of_model(made)


def _rows_of(subjects: tuple[str, ...], table: Any, used: list[str]) -> pd.DataFrame:
    try:
        table = pd.DataFrame(table).rename(columns=str).infer_objects()
    except ValueError as error:
        raise InputError(f"table must be a DataFrame with a row per scan: {error}") from None
    check_columns(used, table.columns)
    table = table.iloc[subject_rows("table", table.index, subjects)].set_axis(list(subjects))
    for name in used:  # This refuses missing values.
        aligned(name, table[name].mask(table[name].isin(MISSING)).to_numpy(), subjects, single=True)
    return table
