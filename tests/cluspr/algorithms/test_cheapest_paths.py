from collections import Counter
from itertools import pairwise, permutations

import networkx as nx
import numpy as np
import pytest

import cluspr
from cluspr.algorithms.baselines.hops import hop_counts
from cluspr.algorithms.common.cheapest_paths import CheapestPaths
from cluspr.allocation import Allocation
from cluspr.network import Network


@pytest.fixture
def network():
    scenario = cluspr.load_network("sndlib/polska")
    return Network(scenario.nodes, scenario.links)


def test_costs_walks_and_loads_are_those_that_networkx_finds(network):
    costs = dict(zip(network.arcs, np.random.default_rng(0).uniform(1, 9, len(network.arcs)), strict=True))
    graph = nx.DiGraph([(*arc, {"weight": cost}) for arc, cost in costs.items()])
    paths, pairs, loads = CheapestPaths.over(network, costs), list(permutations(network.index, 2)), Counter()
    for a, b in pairs:
        cost, path = nx.single_source_dijkstra(graph, a, b)
        assert (paths.costs[network.index[a], network.index[b]], paths.walk([a, b])) == (pytest.approx(cost), path)
        loads.update(pairwise(path))
    rows, ends = np.array([(network.index[a], network.index[b]) for a, b in pairs]).T
    assert paths.loads_mbps(rows, ends, np.ones(len(pairs))).tolist() == [loads[arc] for arc in costs]


def test_delay_only_breaks_ties_between_hop_counts(network):
    network = network.without(nodes=[network.nodes[0].id])
    hops = hop_counts(Allocation(network, ()))
    graph = nx.Graph(list(network.arcs))
    graph.add_nodes_from(network.index)
    fewest = nx.floyd_warshall_numpy(graph, list(network.index))
    assert np.array_equal(np.floor(hops), fewest)
    assert np.array_equal(np.sort(hops[fewest == 2]), hops[fewest == 2][np.argsort(network.delay_ms[fewest == 2])])
    assert len(set(hops[fewest == 2])) > 1
