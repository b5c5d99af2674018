"""Where one region accounts for many of a coupling test's edges."""

from typing import NamedTuple

import numpy as np

from fconn.inference.findings import CouplingComparison
from fconn.inference.regions.result import WORDS, RegionComparison
from fconn.inference.sentences import say
from fconn.inference.significance import passes

MIN_EDGES = 3
MIN_FIT = 0.5  # the share of a region's differences in r that one common factor must account for


class Explanation(NamedTuple):
    region: str
    cause: str  # "latency" or "noise"
    n_edges: int  # that it would explain
    n_significant: int  # edges in all
    text: str


def explanations(
    regions: RegionComparison, coupling: CouplingComparison, alpha: float = 0.05
) -> list[Explanation]:
    """For regions that pass FWE, the edges that pass FDR or FWE and move as the cause would have.

    A later region follows all that it is positively correlated with. More noise in a region, or
    less signal, shrinks all its correlations by one factor (Duff et al. 2018, NeuroImage 173). An
    edge is credited once, to the region with the stronger evidence.
    """
    steady = coupling.parts.get("steady")
    if steady is None or coupling.regions != regions.regions:
        return []
    unexplained = passes(coupling, alpha)
    total, found, kinds = int(np.triu(unexplained, 1).sum()), [], coupling.kind
    for measure, j in regions.ranked(alpha):
        before, after = np.nan_to_num(steady.strengths[regions.between[measure, j], j])
        usual, factor = (before + after) / 2, 0.0
        usual[j] = 0
        if regions.measures[measure] == "latency":
            cause, kind, expected = "latency", "delayed", -regions.estimate[measure, j] * usual
        elif regions.measures[measure] == "connections" and not regions.question.relative:
            change = np.where(usual != 0, after - before, 0)
            factor = change @ usual / max(usual @ usual, 1e-12)
            if factor * (change @ usual) < MIN_FIT * (change @ change):
                continue
            cause, kind, expected = "noise", "steady", factor * usual
        else:
            continue
        edges = unexplained[j] & (kinds[j] == kind) & (expected * coupling.estimate[j] > 0)
        if (count := int(edges.sum())) >= MIN_EDGES:
            unexplained[j, edges] = unexplained[edges, j] = False
            facts = {"cause": cause, "factor": factor, "count": count, "total": total}
            text = say(WORDS, "explanation", **facts, **regions.facts(measure, j))
            found.append(Explanation(regions.regions[j], cause, count, total, text))
    return sorted(found, key=lambda one: -one.n_edges)
