"""Fits as networkx graphs, and measures on them."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

from fconn.covariance.base import ThresholdedCovariance
from fconn.errors import InputError

__all__ = ["graph_measures", "module_density", "node_measures", "shared_edges", "to_graph"]

LEAST_WEIGHT = 1e-12  # Gephi drops an edge whose weight is 0.
MAX_PRODUCT_STEPS = 12  # Longer paths mean a sparse graph, which a search crosses faster.


def to_graph(fit: ThresholdedCovariance, *, debiased: bool = True) -> nx.Graph:
    """Turn a fit into a graph, with regions as nodes and the support as edges.

    Parameters
    ----------
    fit : fitted estimator
        Any of fconn's estimators.
    debiased : bool, default True
        Weigh edges by the debiased strength, so that graphs of unequal groups can be set side by
        side. Note that ``fit.strength()`` has the opposite default.

    Returns
    -------
    networkx.Graph
        Nodes have ``name`` and, where known, ``module``, ``x``, ``y`` and ``z``. Edges have
        ``weight``, ``sign`` (1 or -1), ``statistic`` and ``paper_strength``, which is always the
        paper's form. Lag fits add ``peak_lag``, the volumes by which the region named in
        ``leader`` runs ahead.

    Notes
    -----
    An edge can pass the threshold and have a debiased strength of 0. Since Gephi drops edges of
    weight 0, it gets a weight of 1e-12. The graph's ``zero_strength_edges`` counts such edges.
    """
    pairs = np.nonzero(np.triu(fit.support_, 1))
    weights = fit.strength(debiased=debiased)[pairs]
    graph = nx.Graph(
        strength="debiased" if debiased else "paper",
        sparsity=fit.sparsity_,
        zero_strength_edges=int(np.sum(weights == 0)),
    )
    for j, name in enumerate(fit.regions_):
        graph.add_node(name, name=name)
        if fit.modules_ is not None:
            graph.nodes[name]["module"] = fit.modules_[j]
        if fit.coords_ is not None and np.isfinite(fit.coords_[j]).all():
            graph.nodes[name].update(zip("xyz", fit.coords_[j].tolist(), strict=True))
    first, second = (np.array(fit.regions_, dtype=object)[ends] for ends in pairs)
    columns = {
        "weight": np.where(weights == 0, LEAST_WEIGHT, weights),
        "paper_strength": fit.strength()[pairs],
        "statistic": fit.statistic_[pairs],
        "sign": fit.sign_[pairs],
    }
    if hasattr(fit, "peak_lag_"):
        lags = fit.peak_lag_[pairs]
        leaders = np.where(lags > 0, first, np.where(lags < 0, second, ""))
        columns |= {"peak_lag": np.abs(lags), "leader": leaders}
    records: list[dict[str, Any]] = [{} for _ in first]
    for name, column in columns.items():
        for record, value in zip(records, column.tolist(), strict=True):
            record[name] = value
    graph.add_edges_from(zip(first, second, records, strict=True))
    return graph


def node_measures(graph: nx.Graph) -> pd.DataFrame:
    """Describe each region's place in a network.

    Parameters
    ----------
    graph : networkx.Graph
        As made by `to_graph`.

    Returns
    -------
    pandas.DataFrame
        One row per region: ``degree``, ``strength`` (the summed weight of its edges) and
        ``clustering`` (the share of pairs of its neighbours that are linked).
    """
    measures = {
        "degree": [degree for _, degree in graph.degree()],
        "strength": _strengths(graph),
        "clustering": _clustering(_adjacency(graph)),
    }
    return pd.DataFrame(measures, list(graph)).rename_axis("region")


def graph_measures(graph: nx.Graph) -> dict[str, float]:
    """Describe a whole network. Every measure moves with density, so match groups' sparsity.

    Parameters
    ----------
    graph : networkx.Graph
        As made by `to_graph`.

    Returns
    -------
    dict
        ``edges``, ``density``, ``mean_degree``, ``mean_strength``, ``clustering`` (the mean over
        regions), ``efficiency`` (the mean inverse path length) and ``modularity`` (of the atlas's
        own modules; NaN without modules or edges). Only ``mean_strength`` uses the weights, and
        none uses the signs.
    """
    adjacency, n_edges, size = _adjacency(graph), graph.number_of_edges(), len(graph)
    _, links = _module_links(graph, adjacency)
    modularity = np.nan
    if n_edges and len(links):
        shares = links / (2 * n_edges)
        modularity = float(np.trace(shares) - np.square(shares.sum(axis=0)).sum())
    return {
        "edges": n_edges,
        "density": 2 * n_edges / max(size * (size - 1), 1),
        "mean_degree": 2 * n_edges / size,
        "mean_strength": sum(_strengths(graph)) / size,
        "clustering": float(_clustering(adjacency).mean()),
        "efficiency": _efficiency(adjacency),
        "modularity": modularity,
    }


def module_density(graph: nx.Graph) -> pd.DataFrame:
    """Give the share of possible edges that are present within and between modules.

    Parameters
    ----------
    graph : networkx.Graph
        As made by `to_graph`, from curves that have modules.

    Returns
    -------
    pandas.DataFrame
        Modules by modules. The diagonal is within a module, and NaN for a module of one region.
    """
    sizes, links = _module_links(graph, _adjacency(graph))
    counts = list(sizes.values())
    possible = np.outer(counts, counts) - np.diag(counts)
    shares = links / np.where(possible > 0, possible, np.nan)
    return pd.DataFrame(shares, list(sizes), list(sizes)).rename_axis("module")


def shared_edges(
    fits: Mapping[str, ThresholdedCovariance], sparsity: float | None = None, *, signs: bool = False
) -> pd.DataFrame:
    """List every edge that any group has, at one common sparsity.

    An edge in one group only is no evidence of a difference: `fconn.compare_groups` gives that.

    Parameters
    ----------
    fits : mapping of str to fitted estimator
        One per group, all of the same regions.
    sparsity : float, optional
        The share of zeros. By default, the groups' mean.
    signs : bool, default False
        Add a column ``sign_GROUP`` for each group: the edge's sign, or 0 if the group lacks it.

    Returns
    -------
    pandas.DataFrame
        ``region_1``, ``region_2``, a column ``in_GROUP`` for each group, and ``shared``.
    """
    regions = common_regions(fits)
    if sparsity is None:
        sparsity = mean_sparsity(fits)
    supports = {name: fit.rethreshold(sparsity=sparsity).support_ for name, fit in fits.items()}
    j, k = np.nonzero(np.triu(np.any(list(supports.values()), axis=0), 1))
    table = pd.DataFrame({f"in_{name}": support[j, k] for name, support in supports.items()})
    table["shared"] = table.all(axis=1)
    table.insert(0, "region_1", np.array(regions)[j])
    table.insert(1, "region_2", np.array(regions)[k])
    if signs:
        for name, fit in fits.items():
            table[f"sign_{name}"] = fit.sign_[j, k] * supports[name][j, k]
    return table


def common_regions(fits: Mapping[str, ThresholdedCovariance]) -> tuple[str, ...]:
    distinct = {fit.regions_ for fit in fits.values()}
    if len(distinct) != 1:
        raise InputError("Fits set side by side must have the same regions, in the same order.")
    return distinct.pop()


def mean_sparsity(fits: Mapping[str, ThresholdedCovariance]) -> float:
    return float(np.mean([fit.sparsity_ for fit in fits.values()]))


def _adjacency(graph: nx.Graph) -> np.ndarray:
    """Zeros and ones in float32, whose products count paths exactly."""
    if graph.is_directed() or graph.is_multigraph():
        raise InputError("Graph measures need an undirected graph, such as to_graph gives.")
    position = {node: index for index, node in enumerate(graph)}
    matrix = np.zeros((len(graph),) * 2, dtype=np.float32)
    for node, neighbours in graph.adjacency():
        matrix[position[node], list(map(position.__getitem__, neighbours))] = 1
    np.fill_diagonal(matrix, 0)
    return matrix


def _strengths(graph: nx.Graph) -> list[float]:
    by_node = ((edge.get("weight", 1) for edge in near.values()) for _, near in graph.adjacency())
    return [sum(weight for weight in weights if weight != LEAST_WEIGHT) for weights in by_node]


def _clustering(adjacency: np.ndarray) -> np.ndarray:
    degrees = adjacency.sum(axis=1, dtype=float)
    closed = np.sum(adjacency @ adjacency * adjacency, axis=1, dtype=float)
    return closed / np.maximum(degrees * (degrees - 1), 1)


def _efficiency(adjacency: np.ndarray) -> float:
    """Widen every region's reach by one step at a time, all in one matrix product."""
    n_pairs = max(adjacency.size - len(adjacency), 1)
    reached, frontier, total = np.eye(len(adjacency), dtype=bool), adjacency > 0, 0.0
    for length in range(1, MAX_PRODUCT_STEPS):
        if not frontier.any():
            return total / n_pairs
        total += int(frontier.sum()) / length
        reached |= frontier
        frontier = (frontier.astype(np.float32) @ adjacency > 0) & ~reached
    lengths = shortest_path(csr_array(adjacency), "D", unweighted=True)
    return float(np.sum(1 / lengths[lengths > 0])) / n_pairs


def _module_links(graph: nx.Graph, adjacency: np.ndarray) -> tuple[dict[str, int], np.ndarray]:
    """Each module's size, and the edges between modules; those within one count twice."""
    modules = [module for _, module in graph.nodes(data="module")]
    sizes = Counter(module for module in modules if module is not None)
    members = np.array([[module == name for name in sizes] for module in modules], dtype=float)
    return sizes, members.T @ adjacency @ members
