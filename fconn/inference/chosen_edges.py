"""The edges of chosen regions or modules, for a test that corrects over those alone."""

from collections.abc import Sequence

import numpy as np

from fconn.atlas import find_name
from fconn.errors import InputError


def edge_mask(
    regions: Sequence[str], modules: Sequence[str] | None, names: str | int | Sequence[str | int]
) -> np.ndarray:
    """p x p: the edges with at least one end in the named regions or modules."""
    regions, modules = tuple(regions), tuple(modules or ())
    chosen = np.zeros(len(regions), dtype=bool)
    for name in [names] if isinstance(names, str | int | np.integer) else names:
        if not isinstance(name, str):
            chosen[find_name("region", regions, name)] = True
            continue
        find_name("region or module", regions + tuple(dict.fromkeys(modules)), name)
        readings = [np.array(kind, object) == name for kind in (regions, modules) if name in kind]
        if not np.array_equal(readings[0], readings[-1]):
            raise InputError(f"{name!r} names both a region and a module. Rename one of them.")
        chosen |= readings[0]
    if not chosen.any():
        raise InputError("edges_of needs at least one region or module.")
    return (chosen | chosen[:, None]) & ~np.eye(len(regions), dtype=bool)
