"""An option as one declaration, which is a flag, a keyword and an attribute.

Nothing heavy is imported here or by the records of options, so that --help is instant.
"""

import argparse
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

from fconn.errors import InputError, check_choice

Given = TypeVar("Given")
Held = TypeVar("Held")


class Flag(Generic[Given, Held]):
    """A field of a dataclass: it is `Given` in Python or as text, and `Held` once checked.

    `settings` are argparse's. `section` is the heading in --help of this flag and those after it.
    `takes` names the classes that Python may pass and a command line cannot; they are held as they
    are. None always stands for the default.
    """

    def __init__(
        self,
        text: str,
        default: Any = None,
        *,
        spelt: Sequence[str] = (),
        section: str = "",
        takes: Sequence[str] = (),
        **settings: Any,
    ) -> None:
        is_shown = default is not None and not isinstance(default, bool | list)
        self.text = text + (f" (default: {default})" if is_shown else "")
        self.default, self.spelt, self.section = default, spelt, section
        self.takes, self.settings = takes, settings

    def __set_name__(self, record: type, name: str) -> None:
        self.name = name
        self.spelt = self.spelt or ["--" + name.replace("_", "-")]

    def __get__(self, options: Any, record: type | None = None) -> Held:
        return vars(options)[self.name] if options is not None else None  # type: ignore[return-value]

    def __set__(self, options: Any, value: Given | None) -> None:
        usual = list(self.default) if isinstance(self.default, list) else self.default
        vars(options)[self.name] = usual if value is None else self.parse(value)

    @property
    def keyword(self) -> str:
        """As it is spelt on the command line, which may differ from the attribute's name."""
        return self.spelt[-1].lstrip("-").replace("-", "_")

    def add_to(self, parser: Any, **changes: Any) -> None:
        settings = {"help": self.text, "default": self.default, **self.settings, **changes}
        is_named = self.spelt[0].startswith("-")
        parser.add_argument(*self.spelt, **settings, **({"dest": self.name} if is_named else {}))

    def parse(self, value: Any) -> Any:
        """What the command line would make of the same value."""
        if self.takes and type(value).__name__ == "ndarray":
            value = value.tolist()
        classes = {kind.__name__ for kind in type(value).__mro__}
        if classes.union(["Mapping"] if isinstance(value, Mapping) else []) & set(self.takes):
            return value
        if isinstance(value, bool) or (isinstance(value, Iterable) and not isinstance(value, str)):
            usage = f"{self.spelt[-1]} {self.settings.get('metavar', self.name.upper())}"
            kind = type(value).__name__
            raise InputError(f"{self.name} cannot be a {kind}: it takes what `{usage}` takes.")
        convert = self.settings.get("type", str)
        try:
            parsed = convert(os.fspath(value) if isinstance(value, os.PathLike) else str(value))
        except argparse.ArgumentTypeError as error:
            raise InputError(f"{self.name}: {error}.") from None
        except ValueError:
            number = "a whole number" if convert is int else "a number"
            raise InputError(f"{self.name} must be {number}; got {value!r}.") from None
        if "choices" in self.settings:
            check_choice(self.name, parsed, self.settings["choices"])
        return parsed


class Switch(Flag[bool, bool]):
    """One that is on by default is spelt --no-NAME."""

    def __init__(self, text: str, default: bool = False, **settings: Any) -> None:
        action = "store_false" if default else "store_true"
        super().__init__(text, default, action=action, **settings)

    def __set_name__(self, record: type, name: str) -> None:
        self.name, self.spelt = name, [("--no-" if self.default else "--") + name.replace("_", "-")]

    def parse(self, value: Any) -> bool:
        check_choice(self.name, value, (True, False))
        return bool(value)


class Several(Flag[Given, Held]):
    """A list, of which Python may give a single item."""

    def __init__(self, text: str, default: Any = None, **settings: Any) -> None:
        nargs = None if settings.get("action") == "append" else "+"
        super().__init__(text, default, **{"nargs": nargs, **settings})

    def parse(self, value: Any) -> Any:
        if isinstance(value, Mapping) and "Mapping" in self.takes:
            return dict(value)
        if isinstance(value, Mapping) and "=" in self.settings.get("metavar", ""):
            value = [f"{key}={item}" for key, items in value.items() for item in listed(items)]
        items = [Flag.parse(self, item) for item in listed(value)]
        if not items and self.default != []:
            raise InputError(f"{self.name} is empty: give at least one value, or leave it out.")
        return items


class NamedConditions(Several[Mapping[str, str] | Sequence[tuple[str, str]], list[list[str]]]):
    def parse(self, value: Any) -> list[list[str]]:
        pairs = value.items() if isinstance(value, Mapping) else listed(value)
        if any(isinstance(pair, str) or len(listed(pair)) != 2 for pair in pairs):
            raise InputError("group maps names to conditions, such as {'old': 'age > 60'}.")
        return [[Flag.parse(self, word) for word in pair] for pair in pairs]


PathLike: TypeAlias = str | os.PathLike[str]
One: TypeAlias = Flag[Held, Held]
Text: TypeAlias = Flag[str, str | None]
File: TypeAlias = Flag[PathLike, str | None]
Number: TypeAlias = Flag[float, float | None]
Words: TypeAlias = Several[str | int | Sequence[str | int], list[str]]
Pairs: TypeAlias = Several[Mapping[str, Any] | str | Sequence[str], list[str]]


def listed(value: Any) -> list[Any]:
    is_one = isinstance(value, str) or hasattr(value, "columns") or not isinstance(value, Iterable)
    return [value] if is_one else list(value)


def flags_of(record: type) -> dict[str, Flag]:
    """By attribute, in the order of their declarations."""
    members = (item for kind in reversed(record.__mro__) for item in vars(kind).items())
    return {name: flag for name, flag in members if isinstance(flag, Flag)}


def add_flags(parser: argparse.ArgumentParser, record: type) -> None:
    group: Any = parser
    for flag in flags_of(record).values():
        group = parser.add_argument_group(flag.section) if flag.section else group
        flag.add_to(group)


def word_or(number: Callable[[str], Any], *words: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return text if text in words else number(text)
        except ValueError:
            expected = f"expected {', '.join(words)} or a number; got {text!r}"
            raise argparse.ArgumentTypeError(expected) from None

    return parse


def seconds_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        if re.fullmatch(r"[\d.,]+ ?(m?s|sec)?", text):
            raise argparse.ArgumentTypeError(
                f"give seconds as a plain number, such as 0.72; got {text!r}"
            ) from None
        return text


def key_and_value(text: str) -> str:
    if not all(text.partition("=")):
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, such as res=2; got {text!r}")
    return text
