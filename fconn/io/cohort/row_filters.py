"""Conditions such as `DX != 0 and Age < 12`. They are parsed here, and never run as code."""

import math
import operator
import re
from collections.abc import Callable
from typing import Any, NoReturn

import pandas as pd

from fconn.errors import InputError, listing, warn
from fconn.io.formats.text import tidy

COMPARISONS = {
    "==": operator.eq,
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_TOKEN = re.compile(
    r"""\s*("[^"]*"|'[^']*'|`[^`]*`|[<>=!]=|[<>=()\[\],]|&+|\|+|[^\s"`<>=!()\[\],&|]+)"""
)
# What word processors make of a condition that is pasted through them.
_PLAIN = str.maketrans(
    {"\u201c": '"', "\u201d": '"', "\u2264": "<=", "\u2265": ">=", "\u2260": "!="}
)
_AND, _OR = ("and", "&", "&&"), ("or", "|", "||")
_STOPS = {*COMPARISONS, *_AND, *_OR, *"()[],", "in", "not", ""}


def evaluate(condition: str, column: Callable[[str], pd.Series]) -> pd.Series:
    """True, False, or NA where a missing value leaves the condition open.

    `column(name)` gives floats if the column is numeric, else text; missing values are NaN.
    """
    parser = _Parser(tidy(condition).translate(_PLAIN), column)
    try:
        result = parser.either()
    except RecursionError:
        parser.fail("it is nested too deeply")
    if parser.tokens:
        parser.fail(f"{parser.tokens[0]!r} is out of place")
    return result


def columns_in(condition: str) -> list[str]:
    names: list[str] = []

    def column(name: str) -> pd.Series:
        names.append(name)
        return pd.Series([math.nan])

    evaluate(condition, column)
    return names


class _Parser:
    def __init__(self, condition: str, column: Callable[[str], pd.Series]) -> None:
        self.condition, self.column = condition, column
        self.tokens: list[str] = _TOKEN.findall(condition)
        if "".join("".join(self.tokens).split()) != "".join(condition.split()):
            self.fail("a quote is unclosed, or a symbol is unknown")

    def fail(self, cause: str) -> NoReturn:
        raise InputError(
            f"Cannot read the condition {self.condition!r}: {cause}. Write COLUMN == VALUE "
            "(or !=, <, <=, >, >=, in [A, B]), joined by and, or, not; quote unusual names."
        )

    def take(self, *options: str) -> str:
        found = bool(self.tokens) and self.tokens[0].lower() in options
        return self.tokens.pop(0).lower() if found else ""

    def either(self) -> pd.Series:
        result = self.both()
        while self.take(*_OR):
            result |= self.both()
        return result

    def both(self) -> pd.Series:
        result = self.single()
        while self.take(*_AND):
            result &= self.single()
        return result

    def single(self) -> pd.Series:
        if self.take("not"):
            return ~self.single()
        if not self.take("("):
            return self.comparison()
        result = self.either()
        if not self.take(")"):
            self.fail("a bracket is unclosed")
        return result

    def comparison(self) -> pd.Series:
        name = self.phrase("a column")
        values = self.column(name)
        negated = self.take("not")
        if self.take("in"):
            if not self.take("[", "("):
                self.fail("`in` needs a list")
            options = [self.literal(name, values)]
            while self.take(","):
                options.append(self.literal(name, values))
            if not self.take("]", ")"):
                self.fail("the list is unclosed")
            result = values.isin(options) ^ bool(negated)
        elif not negated and (symbol := self.take(*COMPARISONS)):
            if symbol[0] in "<>" and values.dtype != float:
                self.fail(f"column {name!r} holds text, which has no order")
            result = COMPARISONS[symbol](values, self.literal(name, values))
        else:
            self.fail(f"{name!r} is not compared with anything")
        return result.astype("boolean").mask(values.isna())

    def phrase(self, expected: str) -> str:
        """A quoted text, or bare words up to the next operator."""
        if self.tokens and re.fullmatch(r"""(["'`]).*\1""", self.tokens[0], re.S):
            return self.tokens.pop(0)[1:-1]
        words = []
        while self.tokens and self.tokens[0].lower() not in _STOPS:
            words.append(self.tokens.pop(0))
        return " ".join(words) if words else self.fail(f"{expected} is missing")

    def literal(self, name: str, values: pd.Series) -> Any:
        text = self.phrase("a value")
        if values.isna().all():  # No value meets any condition.
            return math.nan
        if values.dtype != float:
            if text not in (levels := list(values.dropna().unique())):
                warn(
                    f"No subject has {name} {text!r}; the values are {listing(map(repr, levels))}.",
                    "fix",
                )
            return text
        if not re.fullmatch(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)", text, re.IGNORECASE):
            self.fail(f"column {name!r} holds numbers, and {text!r} is not one")
        return float(text)
