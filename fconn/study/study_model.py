"""A study's formula: from --model, or from the flags that are shorthands for one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fconn.errors import InputError, listing, warn
from fconn.inference.designs.factors import read_factor
from fconn.inference.designs.formula import CATEGORY, CHANGE, NUMBER, parse_formula
from fconn.inference.designs.rows import MAX_CODED_GROUPS
from fconn.inference.designs.term import Mean, Term, term_design
from fconn.io.cohort.variables import as_name, loose
from fconn.io.cohort.visits import visit_label
from fconn.study.options import StudyOptions
from fconn.study.scan_table import MOTION

GROUP = "group"  # the column that --group conditions make
MEAN = "1"


@dataclass
class StudyModel:
    formula: str
    effect: str
    table: pd.DataFrame  # a row per scan
    reference: dict[str, object]
    people: str  # the names of columns
    families: str | None
    sites: str | None

    @property
    def tested(self) -> tuple[str, ...]:
        """The columns of the term; none if it is the mean."""
        return tuple(parse_formula(self.formula).tested(self.effect))

    def design(self, subjects: Sequence[str], effect: str | None = None) -> Term | Mean:
        return term_design(
            tuple(subjects),
            self.table.loc[list(subjects)],
            self.formula,
            effect or self.effect,
            people=self.people,
            families=self.families,
            sites=self.sites,
            reference=self.reference,
        )

    def is_plain_text(self, name: str) -> bool:
        return self.table[name].dtype != float and name not in parse_formula(self.formula).readings

    def describe(self) -> dict[str, str]:
        """For the table of what was read. A term that cannot be tested is refused now."""
        trial = replace(self, table=self.table.copy())
        if MOTION not in self.table:  # The confounds will give it. No column explains this one.
            trial.table[MOTION] = np.random.default_rng(0).random(len(self.table))
        notes = trial.design(list(self.table.index)).model.notes
        tested = self.effect if self.tested else "the mean"
        reading = {"Model": " ".join([f"{self.formula}, testing {tested}.", *notes])}
        if self.families:
            reading["Families"] = f"{self.table[self.families].nunique()}, from {self.families}"
        return reading

    def cells(self, subjects: Sequence[str], smallest: int) -> pd.Series:
        """A group for each combination of the tested categories, or for fewer of them.

        Each has at least `smallest` of the `subjects`, so that its network can be estimated.
        """
        factors = [self._levels(name) for name in self.tested if self._has_levels(name)]
        for chosen in [factors, *([one] for one in factors), []]:
            groups = _crossed(chosen, self.table.index)
            if groups[list(subjects)].value_counts().min() >= smallest:
                break
        if len(chosen) < len(factors):
            warn(
                f"A network needs {smallest} scans, and not every "
                f"{' and '.join(str(factor.name) for factor in factors)} has so many. So the "
                f"networks are {f'by {chosen[0].name} alone' if chosen else 'of everyone together'}"
                ". The tests are not affected.",
                "networks",
            )
        return groups

    def _has_levels(self, name: str) -> bool:
        reading = parse_formula(self.formula).readings.get(name)
        if name not in self.table or reading in (NUMBER, CHANGE):
            return False
        column = self.table[name]
        return reading == CATEGORY or column.dtype != float or column.nunique() <= MAX_CODED_GROUPS

    def _levels(self, name: str) -> pd.Series:
        """With the baseline first, and named so that "1" says of what."""
        column = self.table[name]
        factor = read_factor(column, CATEGORY, self.reference.get(name), None, np.empty(0))
        are_words = all(level[0].isalpha() for level in factor.levels)
        levels = [level if are_words else f"{name} {level}" for level in factor.levels]
        return pd.Series(pd.Categorical.from_codes(factor.places, levels), column.index, name=name)


def _crossed(factors: list[pd.Series], index: pd.Index) -> pd.Series:
    codes, names = np.zeros(len(index), dtype=int), [""]
    for factor in factors:
        codes = codes * len(factor.cat.categories) + factor.cat.codes.to_numpy()
        names = [f"{a} {b}".strip() for a in names for b in factor.cat.categories]
    groups = pd.Categorical.from_codes(codes, names if factors else ["all"])
    return pd.Series(groups.remove_unused_categories(), index, name=GROUP)


def model_terms(options: StudyOptions) -> list[str]:
    """The columns that the tests adjust for or ask about, besides the groups."""
    if not options.model:
        if options.effect:
            raise InputError("--effect names a term of a model: give --model too.")
        return list(dict.fromkeys([*options.covariates, *filter(None, [options.score])]))
    if options.group_by or options.score or options.paired:
        raise InputError(
            "--model takes the place of --group-by, --score and --paired: name that column in the "
            'model instead, as in --model "group * session".'
        )
    formula = parse_formula(options.model)
    formula.tested(options.effect)
    names = list(dict.fromkeys([*formula.variables, *options.covariates]))
    if options.group and GROUP not in formula.variables:
        raise InputError(f"--group makes a column named {GROUP}, which --model does not use.")
    return [name for name in names if name != GROUP or not options.group]


def study_model(
    options: StudyOptions, columns: pd.DataFrame, groups: pd.Series, people: pd.Series
) -> StudyModel:
    """`columns` are those that the options name, for the scans that have them all."""
    table, reference = columns.copy(), {}
    if options.model:
        formula = parse_formula(options.model)
        if options.group:
            table[GROUP] = groups.astype(object)
        terms, named = [formula.text], formula.variables
        effect = options.effect or ":".join(map(_quoted, formula.tested(None))) or MEAN
        reference = _references(options.reference, table.filter([*named, *options.covariates]))
    elif options.score:
        named, effect = (options.score,), f"{NUMBER}({_quoted(options.score)})"
        terms = [effect]
    else:  # The flags' own order of the groups decides the sign.
        name = options.paired or options.group_by or _unused_name(GROUP, table)
        table[name] = groups.cat.as_ordered()
        named = (name,) if groups.nunique() > 1 else ()
        terms = list(map(_quoted, named))
        effect = "".join(terms) or MEAN
    for name in dict.fromkeys(options.covariates):
        column = table.get(name)  # None for motion that the confounds will give
        if name not in named and (column is None or column.nunique() > 1):
            # To --covariates, numbers are quantities whatever they look like.
            is_number = column is not None and column.dtype == float
            terms.append(f"{NUMBER}({_quoted(name)})" if is_number else _quoted(name))
    person = _unused_name("person", table)
    table[person] = people
    text = " + ".join(terms) or MEAN
    return StudyModel(text, effect, table, reference, person, options.families, options.blocks)


def _unused_name(name: str, table: pd.DataFrame) -> str:
    return _unused_name(f"{name}_", table) if name in table else name


def _quoted(name: str) -> str:
    quote = "" if name.isidentifier() else '"' if "`" in name else "`"
    return f"{quote}{name}{quote}"


def with_reference_first(groups: pd.Series, options: StudyOptions) -> pd.Series:
    """Estimates are each later group minus an earlier one."""
    if not options.reference:
        return groups
    if len(groups.cat.categories) < 2:
        raise InputError(
            "--reference names the baseline among groups: give --group-by, --group, --paired or "
            "--model."
        )
    table = groups.to_frame(options.group_by or options.paired or GROUP)
    (first,) = _references(options.reference, table).values()
    return groups.cat.reorder_categories([first, *groups.cat.categories.drop(first)])


def _references(given: Sequence[str], table: pd.DataFrame) -> dict[str, object]:
    """Each column's baseline, from texts such as `arm=placebo`, or `placebo` alone."""
    levels = {str(name): list(column.unique()) for name, column in table.items()}
    chosen: dict[str, object] = {}
    for text in given:
        heading, _, level = text.partition("=")
        names = [name for name in levels if loose(name) == loose(heading)] if level else []
        among, wanted = (names, level.strip()) if names else (list(levels), text)
        found = [(n, v) for n in among for v in levels[n] if as_name(v) == wanted]
        found = found or [
            (n, v) for n in among for v in levels[n] if visit_label(v) == visit_label(wanted)
        ]
        if len(found) != 1:
            choices = [f"{name}={as_name(value)}" for name, value in found] or [
                f"{n}={as_name(v)}" for n in among if len(levels[n]) <= 20 for v in levels[n]
            ]
            raise InputError(
                f"--reference {text} fits {'several levels' if found else 'no level'}. "
                f"Give one of: {listing(choices, 20)}."
            )
        name, value = found[0]
        if chosen.setdefault(name, value) != value:
            raise InputError(f"--reference gives {name} two baselines: give one.")
    return chosen
