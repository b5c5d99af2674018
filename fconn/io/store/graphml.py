"""GraphML written line by line: networkx builds a tree first, which is slow for dense graphs."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape, quoteattr

import networkx as nx
import numpy as np

_TYPES: dict[Any, str] = {bool | np.bool_: "boolean", int | np.integer: "long", str: "string"}


def write_graphml(path: Path, graph: nx.Graph, digits: int | None = None) -> None:
    """Each key's ID is its attribute's name. `digits` rounds the floating-point values."""
    scopes = {
        "graph": _types([graph.graph]),
        "node": _types(data for _, data in graph.nodes(data=True)),
        "edge": _types(data for *_, data in graph.edges(data=True)),
    }
    number = "" if digits is None else f".{digits}g"
    spell: dict[str, Callable[[Any], str]] = {
        "double": f"{{:{number}}}".format,
        "string": cache(escape),
        "long": str,
        "boolean": lambda value: str(value).lower(),
    }
    quoted = cache(quoteattr)

    def cells(data: Mapping[str, Any], types: dict[str, str]) -> str:
        return "".join([f'<data key="{k}">{spell[types[k]](v)}</data>' for k, v in data.items()])

    with path.open("w", encoding="utf-8", newline="") as file:
        file.write('<?xml version="1.0" encoding="utf-8"?>\n')
        file.write('<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n')
        for scope, types in scopes.items():
            file.writelines(
                f'<key id="{key}" for="{scope}" attr.name="{key}" attr.type="{kind}"/>\n'
                for key, kind in types.items()
            )
        file.write(f'<graph edgedefault="undirected">\n{cells(graph.graph, scopes["graph"])}\n')
        file.writelines(
            f"<node id={quoted(node)}>{cells(data, scopes['node'])}</node>\n"
            for node, data in graph.nodes(data=True)
        )
        file.writelines(
            f"<edge source={quoted(a)} target={quoted(b)}>{cells(data, scopes['edge'])}</edge>\n"
            for a, b, data in graph.edges(data=True)
        )
        file.write("</graph>\n</graphml>\n")


def _types(records: Iterable[Mapping[str, Any]]) -> dict[str, str]:
    examples: dict[str, Any] = {}
    for record in records:
        examples.update(record)
    return {
        key: next((name for kind, name in _TYPES.items() if isinstance(value, kind)), "double")
        for key, value in examples.items()
    }
