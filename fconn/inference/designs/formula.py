"""A model's formula, such as ``arm * visit + age``, read as plain text. Nothing in it is run."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import combinations
from typing import NoReturn, TypeAlias

from fconn.atlas import find_name
from fconn.errors import InputError, listing

CATEGORY, NUMBER, TREND, CHANGE = "category", "number", "trend", "change"
READINGS = {name: name for name in (CATEGORY, NUMBER, TREND, CHANGE)}
READINGS |= {"C": CATEGORY, "factor": CATEGORY}  # as statsmodels and R spell it
MAX_ORDER, MAX_DEPTH = 4, 20
_TOKEN = re.compile(
    r"""\s*(?:(?P<quote>[`"'])(?P<quoted>.+?)(?P=quote)|\[(?P<contrast>(?:`[^`]*`|[^\]`])*)\]"""
    r"""|(?P<word>[^\s`"'+*:()\[\]~|][^`+*:()\[\]~|]*(?<!\s))|(?P<sign>\S))"""
)

Names: TypeAlias = tuple[str, ...]  # the columns of one term


@dataclass(frozen=True)
class Formula:
    """A product always brings the terms within it: ``a:b`` is fitted as ``a + b + a:b``."""

    text: str
    terms: tuple[Names, ...]
    readings: dict[str, str]  # of the columns that are wrapped, as in category(dose)

    @property
    def variables(self) -> Names:
        return tuple(term[0] for term in self.terms if len(term) == 1)

    def tested(self, effect: str | None) -> dict[str, str | None]:
        """The columns of the term to test, each with its planned contrast if it has one.

        The effect ``1`` is the mean, and has no columns.
        """
        choices = f"The model's terms are {listing((':'.join(term) for term in self.terms), 20)}."
        if effect is None:
            if self.terms and len(self.terms[-1]) < len(self.variables):
                raise InputError(f"Say which term to test, with effect (--effect). {choices}")
            return dict.fromkeys(self.variables)
        parser = _Parser("effect", effect)
        term, *others = parser.whole()
        if others:
            raise InputError(f"The effect must be one term; got {effect!r}. {choices}")
        if term and set(term) not in map(set, self.terms):
            raise InputError(f"The effect {effect!r} is not in the model {self.text!r}. {choices}")
        for name, how in parser.readings.items():
            if how not in ("", self.readings.get(name)):
                raise InputError(f"The effect has {how}({name}), so write that in the model too.")
        return {name: parser.contrasts.get(name) for name in term}


def parse_formula(model: str) -> Formula:
    parser = _Parser("model", model)
    written = parser.whole()
    if parser.contrasts:
        parser.fail("a contrast in square brackets belongs in the effect")
    parts = (
        part
        for size in range(1, MAX_ORDER + 1)
        for term in written
        for part in combinations(term, size)
    )
    readings = {name: how for name, how in parser.readings.items() if how}
    return Formula(model.strip(), tuple(_distinct(parts)), readings)


def check_columns(names: Iterable[str], available: Iterable[object]) -> None:
    present = tuple(map(str, available))
    for name in names:
        try:
            find_name("column", present, name)
        except InputError as error:
            raise InputError(f"{error} The table has {listing(map(repr, present), 20)}.") from None
        if present.count(name) > 1:
            raise InputError(f"The table has {present.count(name)} columns named {name!r}.")


def _distinct(terms: Iterable[Names]) -> list[Names]:
    first: dict[frozenset[str], Names] = {}
    for term in terms:
        first.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(first.values())


@dataclass
class _Parser:
    """A sum of products, whose factors are columns or sums in brackets."""

    role: str
    text: str
    readings: dict[str, str] = field(default_factory=dict)
    contrasts: dict[str, str] = field(default_factory=dict)
    tokens: list[re.Match[str]] = field(default_factory=list)  # those to come, the next last

    def whole(self) -> list[Names]:
        if not isinstance(self.text, str):
            self.fail('give it as text, such as "group + age"')
        self.tokens = list(_TOKEN.finditer(self.text))[::-1]
        signs = [token["sign"] for token in self.tokens]
        if "|" in signs:
            self.fail("name related scans with people and families, not in the formula")
        if "~" in signs[:-1]:
            self.fail("connectivity is always the outcome, so give only what follows the ~")
        if signs.count("(") > MAX_DEPTH:
            self.fail("it has too many brackets")
        self.take("sign", "~")
        terms = self.sum()
        if self.tokens:
            self.fail(f"{self.tokens[-1][0].strip()!r} is out of place")
        return terms

    def sum(self) -> list[Names]:
        terms = self.product()
        while self.take("sign", "+"):
            terms += self.product()
        return _distinct(terms)

    def product(self) -> list[Names]:
        terms = self.factor()
        while self.take("sign", "*") or self.take("sign", ":"):
            others = self.factor()
            terms = _distinct(term + other for term in terms for other in others)
            if max(map(len, terms)) > MAX_ORDER:
                self.fail(f"a term may multiply {MAX_ORDER} columns at most")
        return terms

    def factor(self) -> list[Names]:
        if self.take("word", "1"):
            return [()]
        if self.take("sign", "("):
            terms = self.sum()
            self.close()
            return terms
        name, how = self.name(), ""
        if self.take("sign", "("):
            if name not in READINGS:
                self.fail(f"{name}(...) is none of {listing(dict.fromkeys(READINGS.values()))}")
            name, how = self.name(), READINGS[name]
            self.close()
        if self.readings.setdefault(name, how) != how:
            self.fail(f"write {name!r} the same way each time")
        if (contrast := self.take("contrast")) is not None:
            self.contrasts[name] = contrast
        return [(name,)]

    def name(self) -> str:
        if not (name := self.take("quoted") or self.take("word")):
            where = f"before {self.tokens[-1][0].strip()!r}" if self.tokens else "at the end"
            self.fail(f"a column's name is missing {where}")
        return name

    def close(self) -> None:
        if not self.take("sign", ")"):
            self.fail("a closing bracket is missing")

    def take(self, kind: str, wanted: str | None = None) -> str | None:
        found = self.tokens[-1][kind] if self.tokens else None
        if found is None or wanted not in (None, found):
            return None
        self.tokens.pop()
        return found

    def fail(self, cause: str) -> NoReturn:
        raise InputError(
            f"The {self.role} {self.text!r} cannot be read: {cause}. Columns are joined by +, * "
            "and :, and a name that holds such signs goes in quotes."
        )
