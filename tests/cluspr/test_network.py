import math
from itertools import pairwise

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cluspr.errors import CapacityError
from cluspr.model import Link, Node
from cluspr.network import Network


@st.composite
def networks(draw):
    """Few distinct delays, zero among them, so that ties are common. Some are not connected."""
    size = draw(st.integers(2, 9))
    pairs = draw(st.sets(st.sampled_from([(a, b) for a in range(size) for b in range(a)]), min_size=1))
    links = [Link(f"n{a}", f"n{b}", draw(st.sampled_from([0, 0.1, 0.2, 0.3, 3])), 10) for a, b in sorted(pairs)]
    return Network([Node(f"n{number}", "core") for number in range(size)], links)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(networks())
def test_paths_are_as_short_as_networkx_finds(network):
    graph = nx.empty_graph(network.index)
    graph.add_weighted_edges_from((link.a, link.b, link.delay_ms) for link in network.links)
    for src, distances in nx.all_pairs_dijkstra_path_length(graph):
        for dst in network.index:
            assert network.shortest_delay_ms(src, dst) == pytest.approx(distances.get(dst, math.inf))
            if dst in distances:
                assert nx.path_weight(graph, network.path(src, dst), "weight") == pytest.approx(distances[dst])
            else:
                with pytest.raises(CapacityError, match="no working path"):
                    network.path(src, dst)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(networks(), st.data())
def test_a_cut_changes_only_the_paths_that_crossed_it(network, data):
    cut = data.draw(st.sampled_from(network.links))
    after = network.without([(cut.a, cut.b)])
    for src in network.index:
        for dst in network.index:
            if network.shortest_delay_ms(src, dst) < math.inf:
                path = network.path(src, dst)
                if {cut.a, cut.b} not in map(set, pairwise(path)):
                    assert after.path(src, dst) == path
