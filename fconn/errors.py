"""Errors, warnings and the checks that word them."""

import math
import numbers
import sys
import warnings
from collections import Counter
from collections.abc import Collection, Iterable
from types import FrameType
from typing import Any


class InputError(ValueError):
    """The data or options cannot be used. The message gives the cause and the way out."""


class MissingFileError(InputError, FileNotFoundError):
    """A file that the user named does not exist."""


class FconnWarning(UserWarning):
    """Something that bears on how a result should be read."""

    action = ""


def warn(message: str, action: str = "") -> None:
    """Warn, pointing at the user's own line.

    A report sorts its notes by `action`: "fix" for a likely mistake, "interpret" for what bears on
    the findings, "report" for what was left out or changed, "networks" and "info".
    """
    warning, level = FconnWarning(message), 2
    warning.action = action
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_globals.get("__name__", "").startswith("fconn."):
        level, frame = level + 1, frame.f_back
    warnings.warn(warning, stacklevel=level)


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}" if count else f"no {noun}"


def bullets(heading: str, problems: Iterable[str]) -> str:
    return "\n  - ".join([heading, *problems])


def check_choice(name: str, value: object, allowed: Collection[Any]) -> None:
    if not ((value is None or isinstance(value, str | numbers.Integral)) and value in allowed):
        raise InputError(f"{name} must be one of {listing(map(repr, allowed), 30)}; got {value!r}.")


def check_number(name: str, value: Any, low: float, high: float = math.inf) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and low <= value <= high):
        span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be a number {span}; got {value!r}.")
    return float(value)


def check_count(name: str, value: Any, low: int, high: float = math.inf) -> int:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_whole and low <= value <= high):
        span = f"of at least {low}" if high == math.inf else f"from {low} to {int(high)}"
        raise InputError(f"{name} must be a whole number {span}; got {value!r}.")
    return int(value)


def check_names(kind: str, names: Iterable[object]) -> tuple[str, ...]:
    """Names as text: distinct, and free of characters that GraphML and tables cannot hold."""
    texts = tuple(str(name) for name in names)
    if repeated := [name for name, count in Counter(texts).items() if count > 1]:
        raise InputError(f"{kind} names must be distinct; repeated: {listing(repeated)}.")
    if broken := [name for name in texts if not name or min(name) < " "]:
        raise InputError(
            f"{kind} names must not be empty or hold control characters; "
            f"got {listing(map(repr, broken))}."
        )
    return texts
