import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fconn
from fconn import network


@pytest.fixture
def fit(values):
    curves = fconn.Curves(values, regions=list("abcde"), modules=list("xxyyy"), coords=np.eye(5, 3))
    return fconn.SparseCovariance(sparsity=0.64).fit(curves)


def test_graph_carries_the_fit(fit):
    graph = network.to_graph(fit)
    assert list(graph.edges) == [("a", "b"), ("c", "d")]
    assert graph.nodes["b"] == {"name": "b", "module": "x", "x": 0, "y": 1, "z": 0}
    assert graph["a"]["b"]["weight"] == fit.strength(debiased=True)[0, 1]
    assert network.to_graph(fit, debiased=False)["a"]["b"]["weight"] == fit.strength()[0, 1]


def test_measures_of_two_separate_edges(fit):
    graph = network.to_graph(fit)
    measures = network.graph_measures(graph)
    assert [measures[key] for key in ("density", "efficiency", "modularity")] == [0.2, 0.2, 0.5]
    assert network.node_measures(graph)["degree"].tolist() == [1, 1, 1, 1, 0]
    assert_allclose(network.module_density(graph), [[1, 0], [0, 1 / 3]])
    assert np.isnan(
        network.graph_measures(network.to_graph(fit.rethreshold(threshold=9)))["modularity"]
    )


def test_shared_edges_at_matched_sparsity(fit, values):
    other = fconn.SparseCovariance().fit(
        fconn.Curves(values[:, :, [0, 1, 2, 4, 3]], regions=list("abcde"))
    )
    table = network.shared_edges({"one": fit, "two": other}, 0.64)
    assert table.to_numpy().tolist() == [
        ["a", "b", True, True, True],
        ["c", "d", True, False, False],
        ["c", "e", False, True, False],
    ]
    signed = network.shared_edges({"one": fit, "two": other}, 0.64, signs=True)
    assert signed[["sign_one", "sign_two"]].to_numpy().tolist() == [[1, 1], [-1, 0], [0, -1]]


@pytest.mark.parametrize(
    "graph",
    [nx.gnp_random_graph(30, share, seed=1) for share in (0.04, 0.2, 1)] + [nx.path_graph(30)],
)
def test_measures_equal_those_of_networkx(graph, rng):
    nx.set_node_attributes(graph, {node: "abc"[node % 3] for node in graph}, "module")
    nx.set_edge_attributes(graph, {edge: rng.uniform() for edge in graph.edges}, "weight")
    modules = [set(range(first, 30, 3)) for first in range(3)]
    assert network.graph_measures(graph) == pytest.approx(
        {
            "edges": graph.size(),
            "density": nx.density(graph),
            "mean_degree": graph.size() / 15,
            "mean_strength": graph.size("weight") / 15,
            "clustering": nx.average_clustering(graph),
            "efficiency": nx.global_efficiency(graph),
            "modularity": nx.community.modularity(graph, modules, weight=None),
        }
    )
    nodes, density = network.node_measures(graph), network.module_density(graph)
    assert_allclose(nodes["clustering"], list(nx.clustering(graph).values()))
    assert_allclose(nodes["strength"], [total for _, total in graph.degree(weight="weight")])
    assert_allclose(density.loc["a", "c"], nx.cut_size(graph, modules[0], modules[2]) / 100)
    assert_allclose(density.loc["b", "b"], nx.density(graph.subgraph(modules[1])))


def test_graphml_keeps_signs_and_edges_without_strength(values, tmp_path):
    fit = fconn.SparseCovariance(threshold=0).fit(values)
    nx.write_graphml(network.to_graph(fit), tmp_path / "network.graphml")
    graph = nx.read_graphml(tmp_path / "network.graphml")
    assert (graph["0"]["1"]["sign"], graph["2"]["3"]["sign"]) == (1, -1)
    assert graph.graph["zero_strength_edges"] == np.sum(fit.strength(debiased=True) == 0) / 2 > 0
    assert min(weight for *_, weight in graph.edges(data="weight")) > 0
