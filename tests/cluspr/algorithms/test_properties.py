"""What holds for every algorithm on any network."""

import math
from collections import Counter
from itertools import pairwise
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cluspr
from cluspr.algorithms import online_algorithm
from cluspr.algorithms.paper.clustering import cluster_nodes, group_flows
from cluspr.algorithms.paper.sizing import minimum_counts
from cluspr.running.engine import Engine
from tests.cluspr.samples import examples, ledger, scenarios

OFFLINE = [
    ("cluspr", {}),
    ("cluspr", {"sizing": "proportional", "order": "listed", "k": 1}),
    ("cluspr", {"sizing": "per-group", "clusters": 3, "balance": False}),
    ("cluspr", {"weights": "unserved", "order": "late-last", "utilisation": 0.7}),
    ("e2", {}),
    ("deploying", {}),
    ("viterbi", {}),
]


@examples(100)
@given(scenarios())
def test_offline_plans_keep_every_capacity_and_order(scenario):
    for name, options in [*OFFLINE, ("cluspr", {"reading": "printed"})]:
        plan = cluspr.plan(scenario, name, **options)
        assert cluspr.check_plan(scenario, plan) == []
        assert not any("gave no reason" in rejection.reason for rejection in plan.rejected)
    for flow in scenario.flows[:3]:
        assert cluspr.explain_flow(scenario, plan, flow.id).startswith(f"Flow {flow.id}:")


@examples(100)
@given(scenarios(online=True), st.sampled_from([0, 0.4, 1]), st.sampled_from([0, 0.1, 4]))
def test_simulated_plans_are_valid_and_every_instance_stops(scenario, alpha, slot_s):
    plan = cluspr.simulate(scenario, alpha=alpha, slot_s=slot_s)
    assert cluspr.check_plan(scenario, plan) == []
    flows = {flow.id: flow for flow in scenario.flows}
    assert all(0 <= route.start_s - flows[route.id].arrival_s <= slot_s for route in plan.flows)
    for instance in plan.instances:
        users = [route for route in plan.flows if instance.id in route.instances]
        assert instance.start_s == min(route.start_s for route in users)
        assert instance.stop_s == max(route.start_s + flows[route.id].duration_s for route in users)


@examples(60)
@given(scenarios(), st.randoms(use_true_random=False))
def test_the_last_departure_leaves_nothing_allocated_even_after_failures(scenario, random):
    allocation = ledger(scenario)
    whole, engine = allocation.network, Engine(allocation, online_algorithm("icluspr"))
    engine.decide(scenario.flows[::2])
    cut = [(link.a, link.b) for link in scenario.links if random.random() < 0.3]
    dead = random.choice(scenario.nodes).id
    allocation.network = whole.without(cut, [dead])
    for flow in scenario.flows[1::2]:
        decided = engine.decide([flow])
        assert all(instance.node != dead for instance in decided.opened)
        for route in decided.admitted:
            assert all(b in allocation.network.neighbours[a] for a, b in zip(route.path, route.path[1:], strict=False))
    allocation.network = whole
    for flow_id in random.sample(list(allocation.routes), len(allocation.routes)):
        engine.depart(flow_id)
    assert not allocation.instances
    for link in scenario.links:
        assert (
            allocation.link_free_mbps(link.a, link.b) == link.capacity_mbps == allocation.link_free_mbps(link.b, link.a)
        )


@examples(50)
@given(scenarios(roomy=True, most_flows=25), st.integers(1, 4))
def test_theorems_1_and_2(scenario, clusters):
    allocation = ledger(scenario)
    least = {}
    for kind in scenario.nf_types:
        load_mbps = sum(flow.rate_mbps * flow.chain.count(kind.name) for flow in scenario.flows)
        least[kind.name] = math.ceil(round(load_mbps / kind.rate_mbps, 6))
    for name, options in OFFLINE:
        plan = cluspr.plan(scenario, name, **options)
        assert not plan.rejected
        assert Counter(instance.type for instance in plan.instances) >= Counter(least)
    assert cluspr.plan(scenario).details["placed_instances"] == sum(least.values())

    groups = group_flows(scenario.flows, cluster_nodes(allocation.network, clusters))
    sized = sum((Counter(minimum_counts(group, allocation.nf_types)) for group in groups), Counter())
    assert all(least[name] <= sized[name] <= least[name] + (clusters**2 + clusters) / 2 for name in least)
    unshared = cluspr.plan(scenario, sizing="per-group", clusters=clusters, threshold=0)
    assert unshared.details["placed_instances"] == sized.total()


@pytest.fixture(scope="module")
def paper_workload():
    return cluspr.generate(cluspr.load_network("as1221"), flows=720, chain_length=(2, 2), seed=7)


def test_default_cluspr_serves_the_papers_workload_near_the_minimum(paper_workload):
    ours, e2, deploying = (
        cluspr.evaluate(paper_workload, cluspr.plan(paper_workload, name)) for name in ("cluspr", "e2", "deploying")
    )
    assert ours.admitted >= 0.99 and ours.met >= 0.88
    for found in (ours, e2, deploying):
        assert found.instances <= found.minimum_instances + 4
    # The baselines are at least as good as the paper found E2 to be.
    assert 0.6 <= e2.met < ours.met and 0.6 <= deploying.met < ours.met


def test_weighing_unserved_flows_meets_more_bounds_on_short_chains(paper_workload):
    paths, unserved = (cluspr.plan(paper_workload, weights=weights) for weights in ("paths", "unserved"))
    assert cluspr.evaluate(paper_workload, unserved).met > cluspr.evaluate(paper_workload, paths).met


@pytest.mark.parametrize("name", ["cluspr", "e2", "deploying", "icluspr"])
@pytest.mark.parametrize(
    ("small", "big", "other_host"),
    [((1, 1), (4, 1), (1, 8)), ((1, 1), (1, 8), (4, 1))],
    ids=["cores", "memory"],
)
def test_a_small_nf_leaves_the_only_room_for_a_large_one(name, small, big, other_host):
    scenario = cluspr.Scenario(
        (cluspr.Node("p", "edge", 4, 8), cluspr.Node("q", "edge", *other_host)),
        (cluspr.Link("p", "q", 1, 1000),),
        (cluspr.NFType("small", *small), cluspr.NFType("big", *big)),
        (cluspr.Flow("f", "p", "q", ("small", "big"), 1), cluspr.Flow("g", "p", "q", ("small",), 1)),
    )
    plan = (cluspr.simulate if name == "icluspr" else cluspr.plan)(scenario, name)
    assert not plan.rejected
    assert {(instance.type, instance.node) for instance in plan.instances} == {("big", "p"), ("small", "q")}


@pytest.mark.parametrize("name", ["cluspr", "e2", "deploying"])
@pytest.mark.parametrize("seed", range(5))
def test_three_sizes_that_fill_the_nodes_exactly_all_find_room(name, seed):
    random = Random(seed)
    sizes = {"x": 1, "y": 2, "z": 4}
    needed = [random.choice("xxyz") for _ in range(12)]
    cores = [sum(sizes[kind] for kind in needed[start : start + 2]) for start in range(0, 12, 2)]
    nodes = tuple(cluspr.Node(f"n{number}", "edge", count, 100) for number, count in enumerate(cores))
    scenario = cluspr.Scenario(
        nodes,
        tuple(cluspr.Link(a.id, b.id, 1, 1000) for a, b in pairwise(nodes)),
        tuple(cluspr.NFType(kind, count) for kind, count in sizes.items()),
        tuple(cluspr.Flow(f"f{n}", random.choice(nodes).id, "n0", (kind,), 10) for n, kind in enumerate(needed)),
    )
    assert not cluspr.plan(scenario, name).rejected
