"""A formula's columns for given scans: the tested term, the rest, and where to read it."""

from collections.abc import Iterable, Mapping, Sequence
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

    def columns(self, term: Sequence[str]) -> np.ndarray:
        ones = np.ones((len(self.table), 1))
        return reduce(row_products, (self.factors[name].columns for name in term), ones)

    def tested_columns(self, term: Sequence[str]) -> np.ndarray:
        """Which of a term's columns lie along every planned contrast in it."""
        return reduce(row_products, (self.factors[name].tested for name in term), np.array([True]))

    @cached_property
    def parts(self) -> dict[Names, np.ndarray]:
        """Each term's columns. The tested term is the first."""
        terms = sorted(self.formula.terms, key=lambda term: set(term) != set(self.tested))
        parts = {term: self.columns(term) for term in terms}
        for name, factor in self.factors.items():
            if factor.reading == CHANGE:
                means = self.table[name].to_numpy(float) - factor.places
                parts[f"each person's mean {name}",] = standardized(means.round(9)[:, None])
        return parts

    def stacked(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        """Arrays like `parts` side by side, less the columns' means, with the effect's first."""
        columns = np.hstack([*parts]) - np.hstack([*self.parts.values()]).mean(axis=0)
        tested = self.tested_columns(next(iter(self.parts)))
        columns[:, : len(tested)] = columns[:, np.argsort(~tested, kind="stable")]
        return columns

    def point(self, at: Mapping[str, int]) -> np.ndarray:
        """The cell `at` given levels of the tested factors, as `Design.weights_at` takes it.

        The levels of a factor that interacts with those count equally. All else is at its mean.
        """
        near = {name for term in self.formula.terms if set(term) & set(at) for name in term}

        def row(term: Names, columns: np.ndarray) -> np.ndarray:
            if not near.issuperset(term):
                return columns.mean(axis=0)
            if not set(at).issuperset(term):
                return np.zeros(columns.shape[1])
            return reduce(row_products, (self.factors[name].at_levels[at[name]] for name in term))

        return np.r_[1, self.stacked(row(*part)[None] for part in self.parts.items())[0]]


def row_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each column of the first times each of the second."""
    products = first[..., :, None] * second[..., None, :]
    return products.reshape(*products.shape[:-2], -1)
