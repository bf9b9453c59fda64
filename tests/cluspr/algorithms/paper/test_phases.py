"""Clustering, sizing, candidates and placement, each against the paper's text."""

from collections import Counter
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import given

import cluspr
from cluspr import Link, Node, Scenario
from cluspr.algorithms.baselines.kernighan_lin import Partition
from cluspr.algorithms.paper.candidates import Candidates, PrintedCandidates
from cluspr.algorithms.paper.clustering import cluster_nodes, group_flows
from cluspr.algorithms.paper.sizing import proportional_counts
from cluspr.network import Network
from tests.cluspr.samples import diamond, examples, flow, host, ledger, scenarios


def dunn(network, cluster_of, nodes):
    pairs = [(cluster_of[a] == cluster_of[b], network.shortest_delay_ms(a, b)) for a, b in combinations(nodes, 2)]
    widest_ms = max((delay_ms for together, delay_ms in pairs if together), default=0)
    return min((delay_ms for together, delay_ms in pairs if not together), default=0) / widest_ms if widest_ms else 0


@examples(50)
@given(scenarios(roomy=True, most_flows=0, most_nodes=12))
def test_the_chosen_clusters_have_the_highest_dunn_index(scenario):
    network = Network(scenario.nodes, scenario.links)
    access = [node.id for node in scenario.nodes if node.role == "access"] or list(network.index)
    by_count = {count: cluster_nodes(network, count) for count in range(1, len(access) + 1)}
    assert all(len(set(found.values())) == count for count, found in by_count.items())
    best = max(dunn(network, found, access) for found in by_count.values())
    assert dunn(network, cluster_nodes(network), access) == pytest.approx(best)


def test_as1221_has_one_cluster_for_each_edge_node():
    scenario = cluspr.load_network("as1221")
    network = Network(scenario.nodes, scenario.links)
    cluster_of = cluster_nodes(network)
    assert len(set(cluster_of.values())) == 17
    for node in scenario.nodes:
        if node.role == "access":
            assert cluster_of[node.id] == cluster_of[next(iter(network.neighbours[node.id]))]


def test_a_group_holds_both_directions():
    flows = [flow("there"), flow("back", src="z", dst="a"), flow("local", dst="a")]
    groups = group_flows(flows, {"a": 0, "z": 1})
    assert [[one.id for one in group] for group in groups] == [["local"], ["there", "back"]]


def test_proportional_shares_round_down_above_one_and_up_below():
    assert proportional_counts([[flow()] * 9, [flow()]], {"nat": 4}) == [{"nat": 3}, {"nat": 1}]


def branch(*flows, cores=2):
    """a - on - z, with a line of hosts one, two and three hops off the path."""
    line = ["on", "one", "two", "three"]
    nodes = (Node("a", "access"), Node("z", "access"), *(host(name, cores) for name in reversed(line)))
    links = [Link(a, b, 1, 1000) for a, b in [("a", "on"), ("on", "z"), *pairwise(line)]]
    return Scenario(nodes, tuple(links), flows=flows)


def test_candidates_are_weighed_by_flows_and_reach_two_hops():
    scenario = branch(flow("f"), flow("g", chain=("ids",), dst="one"))
    candidates = Candidates(ledger(scenario).network, scenario.flows)
    assert (candidates.weight["on"], candidates.weight["one"]) == (2, 1)
    assert list(candidates.tiers("ids")) == [["on", "one"], ["two"], ["three"]]
    assert next(candidates.tiers("nat")) == ["on"]
    alone = Candidates(candidates.network, scenario.flows[:1])
    assert [node.id for node, inside in zip(scenario.nodes, alone.mask, strict=True) if not inside] == ["three"]


def test_as_printed_a_path_node_hosts_only_what_its_flows_need():
    scenario = branch(flow("f"), flow("g", chain=("ids",), dst="one"))
    network = ledger(scenario).network
    assert list(Candidates(network, scenario.flows).tiers("nat")) == [["on"], ["one", "two"], ["three"]]
    assert list(PrintedCandidates(network, scenario.flows).tiers("nat")) == [["on"], ["two"], ["three"]]


@pytest.mark.parametrize("run", [cluspr.plan, cluspr.simulate])
def test_as_printed_flows_go_in_order_and_no_further_than_two_hops(run):
    scenario = branch(*(flow(f"f{n}", rate_mbps=10, max_delay_ms=20 - n) for n in range(4)), cores=1)
    assert not run(scenario).rejected
    plan = run(scenario, reading="printed")
    assert [max(route.path, key=["a", "z", "on", "one", "two"].index) for route in plan.flows] == ["on", "one", "two"]
    assert [(one.id, "group's instances" in one.reason) for one in plan.rejected] == [("f3", True)]


def test_as_printed_cluspr_clusters():
    scenario = cluspr.generate(cluspr.load_network("as1221"), flows=100)
    assert [cluspr.plan(scenario, reading=name).details["clusters"] for name in ("improved", "printed")] == [1, 17]


def test_popular_types_go_first_and_each_node_gets_different_ones():
    flows = [flow(f"f{number}", chain=("ids", "nat"), rate_mbps=5) for number in range(5)] + [flow("g")]
    placed = [(instance.type, instance.node) for instance in cluspr.plan(branch(*flows)).instances]
    assert placed == [(name, node) for node in ("on", "one", "two") for name in ("nat", "ids")]


@pytest.mark.parametrize(("threshold", "instances"), [(0.5, 1), (0.4, 2)])
def test_consolidation_shares_an_instance_loaded_below_the_threshold(threshold, instances):
    scenario = branch(flow("local", dst="a", rate_mbps=4), flow("across"))
    assert len(cluspr.plan(scenario, sizing="per-group", clusters=2, threshold=threshold).instances) == instances


@pytest.mark.parametrize(("alpha", "instances"), [(0.4, 1), (0.5, 2), (0.8, 2)])
def test_an_instance_is_reused_while_its_free_share_is_above_alpha(alpha, instances):
    flows = flow("f", rate_mbps=5, arrival_s=1, duration_s=100), flow("g", arrival_s=50, duration_s=100)
    assert len(cluspr.simulate(diamond(*flows), alpha=alpha).instances) == instances


def test_flows_wait_for_the_end_of_their_slot():
    flows = [flow(f"f{time_s}", arrival_s=time_s, duration_s=1) for time_s in (0.31, 0, 0.3, 0.21)]
    plan = cluspr.simulate(diamond(*flows), slot_s=0.1)
    assert {route.id: route.start_s for route in plan.flows} == pytest.approx(
        {"f0": 0, "f0.21": 0.3, "f0.3": 0.3, "f0.31": 0.4}
    )


def test_a_departure_frees_room_for_an_arrival_at_the_same_moment():
    scenario = diamond(*(flow(f"f{n}", rate_mbps=10, arrival_s=n, duration_s=1) for n in range(3)), cores=1)
    plan = cluspr.simulate(scenario, slot_s=0)
    assert [route.path[1] for route in plan.flows] == ["quick"] * 3
    assert cluspr.evaluate(scenario, plan).mean_instances == 1


def test_either_kind_of_algorithm_takes_either_kind_of_scenario(caplog):
    timed = diamond(flow(arrival_s=5, duration_s=1))
    assert cluspr.check_plan(timed, cluspr.plan(timed)) == []
    assert "as if all flows ran at once" in caplog.text
    assert cluspr.simulate(diamond(flow())).flows[0].start_s is None


def test_kernighan_lin_accepts_a_loss_on_the_way_to_a_gain():
    # Vertices 0 and 1 are cheaper on node 1, but moving either alone parts them at a loss.
    partition = Partition(
        distance=np.array([[0.0, 1], [1, 0]]),
        traffic=[{1: 10}, {0: 10}],
        fixed_cost=np.array([[0.0, 1], [5, 0]]),
        needs=np.ones((2, 1)),
        room=np.full((2, 1), 2.0),
    )
    for vertex in (0, 1):
        partition.move(vertex, partition.nodes_with_room(vertex)[0])
    assert partition.node.tolist() == [0, 0]
    partition.improve()
    assert partition.node.tolist() == [1, 1]


def test_e2_balances_load_and_deploying_fills_one_instance_first():
    scenario = diamond(*(flow(f"f{number}") for number in range(12)))
    for name, loads in (("e2", [6, 6]), ("deploying", [2, 10])):
        assert sorted(Counter(route.instances for route in cluspr.plan(scenario, name).flows).values()) == loads


def test_memory_limits_placement_as_cores_do():
    scenario = diamond(flow(chain=("nat", "ids")))
    scenario = replace(
        scenario, nodes=tuple(replace(node, memory_gb=min(node.memory_gb, 2)) for node in scenario.nodes)
    )
    assert {instance.node for instance in cluspr.plan(scenario).instances} == {"quick", "slow"}
