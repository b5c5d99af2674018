"""Contrasts as people write them, among a task's conditions or a column's levels."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn, TypeAlias

from fconn.errors import InputError

MINUS = "-\N{MINUS SIGN}\N{EN DASH}"
MAX_BRACKETS = 50
_NUMBER = r"(\d+\.?\d*|\.\d+)"
_WEIGHT = re.compile(rf"{_NUMBER}(?:\s*/\s*{_NUMBER})?\s*\*\s*(?=[^{MINUS}+)\s])")
_DIVISOR = re.compile(rf"/\s*{_NUMBER}")
_SIGN = re.compile(rf"[{MINUS}+]")
_SPACED = re.compile(rf" [{MINUS}+] ")
_QUOTED = re.compile(r"""([`"'])(.+?)\1""")
_NAME_ENDS = re.compile(rf"(?=\s*(?:[{MINUS}+)/]|$))")

Weights: TypeAlias = dict[str, float]


class Side(NamedTuple):
    """One side of a contrast: a weighted mean of conditions or levels."""

    label: str
    weights: Weights  # positive, and adding up to 1


def read_contrast(
    contrast: str | Sequence[str], names: Sequence[str], kind: str, choices: str, unlisted: str = ""
) -> tuple[Side, Side]:
    """What is added and what is subtracted. `unlisted` is a name that no wildcard matches.

    Names may hold signs and spaces themselves, so two plain names are tried first.
    """
    known = {*names, unlisted} - {""}
    if isinstance(contrast, str):
        cuts = [index for index, sign in enumerate(contrast) if sign in MINUS]
        spaced = [index for index in cuts if contrast[index - 1 : index + 2 : 2] == "  "]
        pairs = [(contrast[:at].strip(), contrast[at + 1 :].strip()) for at in spaced or cuts]
    else:
        pairs = [(str(contrast[0]), str(contrast[1]))] if len(contrast) == 2 else []
    fitting = [pair for pair in pairs if known.issuperset(pair)]
    reader = _Reader(contrast, names, sorted(known, key=len, reverse=True), kind, choices)
    if len(fitting) > 1:
        reader.ambiguous()
    if fitting:
        first, second = fitting[0]
        if first == second:
            reader.fail(f"compares a {kind} with itself")
        return Side(first, {first: 1.0}), Side(second, {second: 1.0})
    if not isinstance(contrast, str):
        unknown = [name for pair in pairs for name in pair if name not in known]
        if unknown:
            reader.missing(unknown[0])
        reader.one_sided()
    weights = reader.whole()
    sides = [{name: sign * w for name, w in weights.items() if sign * w > 1e-9} for sign in (1, -1)]
    if not all(sides):
        reader.one_sided()
    added, subtracted = (sum(side.values()) for side in sides)
    if reader.weighted and abs(added - subtracted) > 0.015 * added:  # 0.33 may stand for a third.
        reader.fail(f"has weights that add up to {added - subtracted:g}, and they must add up to 0")
    return reader.side(sides[0]), reader.side(sides[1])


def read_pool(text: str, names: Sequence[str], kind: str, choices: str) -> Side:
    """Names that are only added, such as ``a + b`` or ``face_*``."""
    reader = _Reader(text, names, sorted(names, key=len, reverse=True), kind, choices)
    weights = reader.whole()
    if reader.weighted or min(weights.values()) <= 0:
        reader.fail(f"can only add {kind}s here, without weights")
    return reader.side(weights)


@dataclass
class _Reader:
    """A sum of names, patterns and bracketed sums, each perhaps with a weight."""

    contrast: str | Sequence[str]
    names: Sequence[str]
    longest_first: list[str]
    kind: str
    choices: str
    rest: str = ""
    weighted: bool = False
    patterns: dict[frozenset[str], str] = field(default_factory=dict)  # by the names they match

    def whole(self) -> Weights:
        self.rest = str(self.contrast).strip()
        if self.rest.count("(") > MAX_BRACKETS:
            self.fail("has too many brackets")
        weights = self.sum()
        if self.rest:
            self.fail(f"cannot be read from {self.rest!r} on")
        return weights

    def sum(self) -> Weights:
        total: Weights = defaultdict(float)
        sign = None if self.known_name() else self.take(_SIGN)
        while True:
            scale = -1.0 if sign and sign[0] in MINUS else 1.0
            if not self.known_name() and (weight := self.take(_WEIGHT)):
                scale *= self.ratio(weight[1], weight[2] or "1")
            part = self.operand()
            if divisor := self.take(_DIVISOR):
                scale *= self.ratio("1", divisor[1])
            for name, share in part.items():
                total[name] += scale * share
            if not (sign := self.take(_SIGN)):
                return total

    def operand(self) -> Weights:
        if name := self.known_name():
            pieces = _SIGN.split(name)
            spaced = _SPACED.search(str(self.contrast))
            if len(pieces) > 1 and not spaced and set(pieces) <= set(self.longest_first):
                self.ambiguous()
            self.skip(len(name))
            return {name: 1.0}
        if quoted := self.take(_QUOTED):
            return {quoted[2]: 1.0} if quoted[2] in self.longest_first else self.missing(quoted[2])
        if self.take(re.compile(r"\(")):
            inner = self.sum()
            if not self.take(re.compile(r"\)")):
                self.fail("lacks a closing bracket")
            return inner
        return self.pattern()

    def pattern(self) -> Weights:
        """The longest text, up to a sign, whose stars stand for any characters and fit a name."""
        stop = re.search(rf"\s[{MINUS}+]|$", self.rest)
        text = self.rest[: stop.start() if stop else None].rstrip()
        ends = [end.start() for end in _NAME_ENDS.finditer(text) if end.start()]
        if not _SPACED.search(str(self.contrast)):
            ends = ends[:1]  # Without spaces, every sign joins two names.
        if not ends:
            self.one_sided()
        wildcards = {end: ".*".join(map(re.escape, re.split(r"\*+", text[:end]))) for end in ends}
        fits = {end: [n for n in self.names if re.fullmatch(wildcards[end], n)] for end in ends}
        if not (end := max((end for end in ends if fits[end]), default=0)):
            self.missing(text.rstrip(")") if len(ends) > 1 else text[: ends[0]])
        self.patterns[frozenset(fits[end])] = text[:end]
        self.skip(end)
        return dict.fromkeys(fits[end], 1 / len(fits[end]))

    def known_name(self) -> str | None:
        starting = (name for name in self.longest_first if self.rest.startswith(name))
        if _WEIGHT.match(self.rest):
            starting = (name for name in starting if "*" in name)
        return next((name for name in starting if _NAME_ENDS.match(self.rest, len(name))), None)

    def ratio(self, above: str, below: str) -> float:
        if not float(below):
            self.fail("divides by 0")
        self.weighted = True
        return float(above) / float(below)

    def side(self, weights: Weights) -> Side:
        least, total = min(weights.values()), sum(weights.values())
        parts = [f"{w / least:.3g}×".removeprefix("1×") + name for name, w in weights.items()]
        label = f"mean({', '.join(parts)})"
        if len(weights) == 1:
            (label,) = weights
        elif parts == list(weights):
            label = self.patterns.get(frozenset(weights), label)
        return Side(label, {name: weight / total for name, weight in weights.items()})

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self.rest):
            self.skip(found.end())
        return found

    def skip(self, count: int) -> None:
        self.rest = self.rest[count:].lstrip()

    def missing(self, name: str) -> NoReturn:
        raise InputError(f"There is no {self.kind} {name!r}. {self.choices}")

    def one_sided(self) -> NoReturn:
        raise InputError(
            f'A contrast is two {self.kind}s, as "A - B", or two sets of them, as "A + B - C"; '
            f"got {self.contrast!r}. {self.choices}"
        )

    def ambiguous(self) -> NoReturn:
        self.fail(
            "can be read in two ways. Put spaces around the signs that join names, or put the "
            "names in quotes"
        )

    def fail(self, cause: str) -> NoReturn:
        raise InputError(f"The contrast {self.contrast!r} {cause}.")
