"""A formula's columns for given scans: the tested term, the rest, and where to read it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from fconn.inference.designs.factors import Factor, read_factor
from fconn.inference.designs.formula import CATEGORY, CHANGE, Formula, Names
from fconn.inference.designs.relations import Relations, read_relations, varies_within
from fconn.inference.designs.rows import standardized


@dataclass(frozen=True, eq=False)
class Model:
    table: pd.DataFrame  # a row for each scan
    formula: Formula
    tested: Mapping[str, str | None]  # the term's columns, with any planned contrasts
    reference: Mapping[str, object]
    roles: Mapping[str, str]  # the columns of people, families and sites

    def select(self, rows: np.ndarray) -> "Model":
        """Of some scans, with every column read as it was for all."""
        readings = {name: factor.reading for name, factor in self.factors.items()}
        formula = replace(self.formula, readings=readings)
        return replace(self, table=self.table.iloc[rows], formula=formula)

    @property
    def unit_noun(self) -> str:
        return "families" if "families" in self.roles else "people"

    @property
    def notes(self) -> tuple[str, ...]:
        """How the tested columns were read, and numbers that might have been codes."""
        notes = [
            factor.note
            for name, factor in self.factors.items()
            if name in self.tested or factor.reading != CATEGORY
        ]
        notes += [
            f"The test spans all levels of {f.name}; estimates are {f.levels[-1]} − {f.levels[0]}."
            for f in self.order[1:]
            if len(f.levels) > 2
        ]
        return tuple(filter(None, notes))

    @cached_property
    def relations(self) -> Relations:
        return read_relations(self.table, self.roles)

    @cached_property
    def factors(self) -> dict[str, Factor]:
        return {
            name: read_factor(
                self.table[name],
                self.formula.readings.get(name, ""),
                self.reference.get(name),
                self.tested.get(name),
                self.relations.people,
            )
            for name in self.formula.variables
        }

    @cached_property
    def order(self) -> list[Factor]:
        """The tested factors: first the one whose levels results show, then those they span.

        An interaction is read as differences along visits or a score, compared between groups.
        """

        def spanned(factor: Factor) -> tuple[bool, ...]:
            return len(factor.levels) == 2, self.within_people(factor), factor.reading != CATEGORY

        return sorted((self.factors[name] for name in self.tested), key=spanned)

    def within_people(self, factor: Factor) -> bool:
        return varies_within(factor.columns, self.relations.people)

    def columns(self, term: Sequence[str], at: Mapping[str, int] | None = None) -> np.ndarray:
        """A term's columns; or one row, `at` given levels and the average of other factors."""
        factors = [self.factors[name] for name in term]
        if at is None:
            return reduce(row_products, (f.columns for f in factors), np.ones((len(self.table), 1)))
        rows = (f.at_levels[[at.get(f.name, 0)]] * (f.name in at) for f in factors)
        return reduce(row_products, rows, np.ones((1, 1)))

    def tested_columns(self, term: Sequence[str]) -> np.ndarray:
        """Which of a term's columns lie along every planned contrast in it."""
        masks = (self.factors[name].tested[None] for name in term)
        return reduce(row_products, masks, np.ones((1, 1), dtype=bool))[0]

    @cached_property
    def matrix(self) -> tuple[np.ndarray, list[Names], np.ndarray]:
        """All columns, each one's term, and whether it is tested."""
        parts = [(term, self.columns(term)) for term in self.formula.terms]
        for name, factor in self.factors.items():
            if factor.reading == CHANGE:
                means = self.table[name].to_numpy(float) - factor.places
                parts.append(((f"mean({name})",), standardized(means.round(9)[:, None])))
        terms = [term for term, columns in parts for _ in columns.T]
        tested = np.array([set(term) == set(self.tested) for term in terms], dtype=bool)
        if self.tested:
            tested[tested] = self.tested_columns(terms[tested.argmax()])
        return (
            np.hstack([self.columns(())[:, :0], *(columns for _, columns in parts)]),
            terms,
            tested,
        )

    def point(self, at: Mapping[str, int]) -> np.ndarray:
        """A cell's mean as a row over the grand mean, the effect and the covariates.

        The levels of a factor that interacts with the tested ones count equally. All else is at
        its mean over the scans.
        """
        columns, terms, tested = self.matrix
        near = {name for term in self.formula.terms if set(term) & set(at) for name in term}
        row = np.zeros(len(terms))
        for term in self.formula.terms:
            if near.issuperset(term):
                own = np.array([other == term for other in terms])
                row[own] = self.columns(term, at)[0] - columns[:, own].mean(axis=0)
        return np.r_[1, row[tested], row[~tested]]


def row_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each column of the first times each of the second."""
    products = first[..., :, None] * second[..., None, :]
    return products.reshape(*products.shape[:-2], -1)
