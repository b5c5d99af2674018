"""One p-value from several statistics of the same permutations, with shares fixed beforehand."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fconn.errors import InputError
from fconn.inference.corrections import p_values, share_above

SHARES = {"pattern": 0.6, "regions": 0.2, "edges": 0.2}
TAIL = 0.1


def overall_test(pattern: Any = None, regions: Any = None, edges: Any = None) -> dict | None:
    """Is there any difference? The results must come from the same design and integer seed."""
    results = {"pattern": pattern, "regions": regions, "edges": edges}
    nulls = {n: r.null for n, r in results.items() if getattr(r, "null", None) is not None}
    if not nulls:
        return None
    if len(set(map(len, nulls.values()))) > 1:
        raise InputError("An overall p-value needs tests with the same permutations.")
    shares = {name: SHARES[name] / sum(SHARES[name] for name in nulls) for name in nulls}
    return {
        "p": float(p_values(shared_surprise(nulls, shares))),
        "parts": {name: float(p_values(null)) for name, null in nulls.items()},
        "shares": shares,
        "carried_by": max(nulls, key=lambda name: surprise(nulls[name])[0] + np.log(shares[name])),
    }


def shared_surprise(
    statistics: Mapping[str, np.ndarray], shares: Mapping[str, float]
) -> np.ndarray:
    """For each permutation, minus the log of the smallest p / share."""
    return np.max([surprise(s) + np.log(shares[name]) for name, s in statistics.items()], axis=0)


def surprise(statistic: np.ndarray) -> np.ndarray:
    """Minus the log of each permutation's p-value among them all.

    No rank says more than 1 / count, which a small share could not make up for. So the largest
    statistic also gets its lead over the next, in units of an exponential tail's scale. The
    observed data are treated like any permutation, so the combined test stays exact.
    """
    ordered, result = np.sort(statistic), -np.log(share_above(statistic, statistic))
    tail = ordered[-max(int(TAIL * len(ordered)), 5) : -1]
    if (scale := tail.mean() - tail[0]) > 1e-6:
        result[statistic.argmax()] += (ordered[-1] - ordered[-2]) / scale
    return result
