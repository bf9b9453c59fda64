from collections import Counter
from itertools import pairwise, product

import networkx as nx
import pytest
from hypothesis import given

import cluspr
from cluspr.metrics import objective
from cluspr.workloads import nine_node_scenario
from tests.cluspr.samples import diamond, examples, flow, scenarios


def fewest_instances(rates, capacity):
    """By trying every assignment."""
    packings = product(range(len(rates)), repeat=len(rates))
    fits = lambda bins: all(sum(r for r, b in zip(rates, bins, strict=True) if b == one) <= capacity for one in bins)  # noqa: E731
    return min((len(set(bins)) for bins in packings if fits(bins)), default=float("inf"))


def brute_force(scenario):
    """The least objective over every admission, every host for each stage and every simple path between them."""
    graph = nx.Graph([(link.a, link.b, {"link": link}) for link in scenario.links])
    nodes, kinds = {node.id: node for node in scenario.nodes}, {kind.name: kind for kind in scenario.nf_types}
    graph.add_nodes_from(nodes)

    def ways(one):
        yield None
        for hosts in product([node.id for node in scenario.nodes if node.cores], repeat=len(one.chain)):
            stops = pairwise([one.src, *hosts, one.dst])
            for paths in product(*([[a]] if a == b else nx.all_simple_paths(graph, a, b) for a, b in stops)):
                hops = [hop for path in paths for hop in pairwise(path)]
                link_ms = sum(graph.edges[hop]["link"].delay_ms for hop in hops)
                if one.is_met_by(link_ms + sum(kinds[name].delay_ms for name in one.chain)):
                    yield one, hosts, hops

    def value(choice):
        rates, on_link, cores, memory_gb = {}, Counter(), Counter(), Counter()
        for one, hosts, hops in choice:
            for site in zip(one.chain, hosts, strict=True):
                rates.setdefault(site, []).append(one.rate_mbps)
            for hop in hops:
                on_link[hop] += one.rate_mbps / graph.edges[hop]["link"].capacity_mbps
        for (name, node), served in rates.items():
            if (count := fewest_instances(served, kinds[name].rate_mbps)) > len(served):
                return 0
            cores[node] += count * kinds[name].cores / nodes[node].cores
            memory_gb[node] += count * kinds[name].memory_gb / nodes[node].memory_gb
        if max([*on_link.values(), *cores.values(), *memory_gb.values()], default=0) > 1 + 1e-9:
            return 0
        return cores.total() + on_link.total() - len(choice)

    return min(value([way for way in choice if way]) for choice in product(*map(ways, scenario.flows)))


def assert_optimal(scenario):
    plan = cluspr.plan(scenario, "ilp")
    assert cluspr.check_plan(scenario, plan) == []
    assert (plan.details["status"], plan.details["gap"]) == ("optimal", 0)
    assert plan.details["objective"] == pytest.approx(objective(scenario, plan))
    assert plan.details["objective"] == pytest.approx(brute_force(scenario), abs=1e-5)
    return plan


@examples(40)
@given(scenarios(most_nodes=3, most_flows=2, longest_chain=2))
def test_equals_brute_force_on_chains_of_two(scenario):
    assert_optimal(scenario)


@examples(40)
@given(scenarios(most_nodes=3, most_flows=4, longest_chain=1))
def test_equals_brute_force_on_more_flows(scenario):
    assert_optimal(scenario)


def test_flows_that_fit_two_instances_only_in_sum_get_three():
    plan = assert_optimal(diamond(*(flow(f"f{number}", rate_mbps=6, max_delay_ms=2) for number in range(3))))
    assert len(plan.instances) == 3


def test_finds_a_packing_that_first_fit_misses():
    flows = [flow(f"f{number}", rate_mbps=rate, max_delay_ms=2) for number, rate in enumerate([4, 4, 3, 3, 3, 3])]
    plan = cluspr.plan(diamond(*flows, cores=2), "ilp")
    assert (len(plan.flows), len(plan.instances), plan.details["status"]) == (6, 2, "optimal")


def test_a_flow_that_must_be_late_is_rejected():
    assert "delay bound" in cluspr.plan(diamond(flow(max_delay_ms=1)), "ilp").rejected[0].reason


def test_the_nine_node_case_is_solved_and_no_heuristic_beats_it():
    scenario = nine_node_scenario()
    plan = cluspr.plan(scenario, "ilp", time_limit_s=600)
    assert (plan.details["status"], len(plan.flows)) == ("optimal", 50)
    for name in ("cluspr", "e2", "deploying"):
        assert objective(scenario, plan) <= objective(scenario, cluspr.plan(scenario, name)) + 1e-6


def test_without_time_it_gives_a_valid_plan_and_an_honest_gap():
    scenario = nine_node_scenario()
    plan = cluspr.plan(scenario, "ilp", time_limit_s=0)
    assert cluspr.check_plan(scenario, plan) == []
    assert plan.details["status"] == "time limit"
    assert plan.details["gap"] > 0 and plan.details["bound"] < plan.details["objective"]


def test_a_model_too_large_is_refused_with_advice():
    scenario = cluspr.generate(cluspr.load_network("as1221"), flows=720)
    with pytest.raises(cluspr.InputError, match=r"variables.*cluspr-plus"):
        cluspr.plan(scenario, "ilp")
