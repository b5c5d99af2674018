"""Filling the templates of prose with facts. Each macro of a template is one passage."""

import re
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from fconn.errors import counted, listing
from fconn.inference import phrases
from fconn.inference.question import in_words

_NEXT = "\0"  # parts one sentence or paragraph from the next


def passages(template: str, macro: str, /, **facts: Any) -> list[str]:
    """`template` is a path in the package. Its line breaks become spaces, but not before stops."""
    text = getattr(_environment().get_template(template).make_module(facts), macro)()
    text = re.sub(r"\s*\n\s*([.,;:)]+(?=\s|\0|$))", r"\1", text)
    parts = (part.strip() for part in re.sub(r"\s*\n\s*", " ", text).split(_NEXT))
    return list(filter(None, parts))


def say(template: str, macro: str, /, **facts: Any) -> str:
    return " ".join(passages(template, macro, **facts))


def signed(value: float, form: str) -> str:
    """With a true minus sign."""
    return re.sub("^-", "\N{MINUS SIGN}", format(value, form))


@cache
def _environment() -> Environment:
    """The result is plain text, which the page escapes."""
    environment = Environment(loader=PackageLoader("fconn", ""), undefined=StrictUndefined)
    environment.globals["next"] = _NEXT
    environment.filters |= {
        "capital": phrases.capital,
        "counted": counted,
        "filled": phrases.filled,
        "fmt": format,
        "in_words": lambda items, *joint: in_words(list(items), *joint),
        "listing": listing,
        "n": "{:,}".format,
        "of": lambda key, table: table[key],
        "p": phrases.p_text,
        "signed": signed,
        "uncapital": lambda text: text[:1].lower() + text[1:],
    }
    return environment
