"""Filling the templates of prose with facts. Each macro of a template is one passage."""

import re
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from fconn.errors import counted, listing
from fconn.inference.question import in_words
from fconn.plotting import significance
from fconn.plotting.style import p_text

_NEXT = "\0"  # parts one sentence or paragraph from the next


def passages(template: str, name: str, /, **facts: Any) -> list[str]:
    """A template's line breaks become spaces, except before punctuation."""
    text = getattr(_environment().get_template(f"{template}.txt").make_module(facts), name)()
    text = re.sub(r"\s*\n\s*([.,;:)]+(?=\s|\0|$))", r"\1", text)
    parts = (part.strip() for part in re.sub(r"\s*\n\s*", " ", text).split(_NEXT))
    return list(filter(None, parts))


def say(template: str, name: str, /, **facts: Any) -> str:
    return " ".join(passages(template, name, **facts))


@cache
def _environment() -> Environment:
    """The result is plain text, which the page escapes."""
    environment = Environment(loader=PackageLoader("fconn.report"), undefined=StrictUndefined)
    environment.globals["next"] = _NEXT
    environment.filters |= {
        "capital": significance.capital,
        "counted": counted,
        "filled": significance.filled,
        "fmt": format,
        "in_words": lambda items, *joint: in_words(list(items), *joint),
        "listing": listing,
        "n": "{:,}".format,
        "name": significance.name_of,
        "p": p_text,
    }
    return environment
