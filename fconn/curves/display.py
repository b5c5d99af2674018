"""How objects show themselves in a notebook and on the console."""

from collections.abc import Mapping
from html import escape


def html_table(title: str, rows: Mapping[str, str]) -> str:
    """A two-column table, less the rows that have no text."""
    left = 'style="text-align: left"'
    body = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(text)}</td></tr>"
        for name, text in rows.items()
        if text
    )
    return f"<table><caption {left}><b>{escape(title)}</b></caption>{body}</table>"


def text_table(heading: str, rows: Mapping[str, str]) -> str:
    width = max(map(len, rows), default=0)
    return "\n  ".join([heading, *(f"{name:{width}}  {text}" for name, text in rows.items())])
