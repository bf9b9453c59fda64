from collections import Counter
from dataclasses import asdict, replace
from functools import cache
from itertools import pairwise, product

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cluspr
from cluspr.algorithms.ilp import solver
from cluspr.judging.metrics import objective
from cluspr.workloads import nine_node_scenario
from tests.cluspr.algorithms.plus.cases import scarce
from tests.cluspr.samples import diamond, examples, flow, scarce_scenarios, scenarios


@cache
def fewest_instances(rates, capacity):
    """By trying every assignment."""
    fits = lambda bins: all(sum(r for r, b in zip(rates, bins, strict=True) if b == one) <= capacity for one in bins)  # noqa: E731
    counts = range(1, len(rates) + 1)
    return next((n for n in counts if any(map(fits, product(range(n), repeat=len(rates))))), float("inf"))


def brute_force(scenario, prices=None):
    """The least objective over every admission, every host for each stage and every simple path between them.

    With prices it is the cost, less 10,000 for each flow in time.
    """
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
        named = Counter()
        cost = prices.server_price * len({node for _, hosts, _ in choice for node in hosts}) if prices else 0
        for one, hosts, hops in choice:
            for site in zip(one.chain, hosts, strict=True):
                rates.setdefault(site, []).append(one.rate_mbps)
            for hop in hops:
                link = graph.edges[hop]["link"]
                on_link[link if link.shared else hop] += one.rate_mbps / link.capacity_mbps
                cost += prices.hop_price * one.rate_mbps if prices else 0
        for (name, node), served in rates.items():
            if (count := fewest_instances(tuple(served), kinds[name].rate_mbps)) > len(served):
                return 0
            used = count * kinds[name].cores + sum(served) * kinds[name].cores_per_mbps
            cores[node] += used / nodes[node].cores
            cost += prices.core_price * used if prices else 0
            named.update({(node, need): count * amount for need, amount in kinds[name].needs.items()})
            memory_gb[node] += count * kinds[name].memory_gb / nodes[node].memory_gb
        if any(amount > nodes[node].resources.get(need, 0) for (node, need), amount in named.items()):
            return 0
        if max([*on_link.values(), *cores.values(), *memory_gb.values()], default=0) > 1 + 1e-9:
            return 0
        return cost - 10_000 * len(choice) if prices else cores.total() + on_link.total() - len(choice)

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


@examples(30)
@given(scenarios(most_nodes=3, most_flows=3, longest_chain=1), st.sampled_from([(1, 1), (5, 0.1), (0, 2), (1, 0)]))
def test_the_least_cost_equals_brute_force_also_on_shared_links(scenario, price_pair):
    prices = cluspr.Prices(*price_pair)
    scenario = replace(scenario, links=tuple(replace(link, shared=True) for link in scenario.links))
    plan = cluspr.plan(scenario, "ilp", objective="cost", **asdict(prices))
    assert cluspr.check_plan(scenario, plan) == []
    assert plan.details["status"] == "optimal"
    assert plan.details["objective"] == pytest.approx(cluspr.usage(scenario, plan, prices).cost, abs=1e-6)
    assert plan.details["objective"] - 10_000 * len(plan.flows) == pytest.approx(
        brute_force(scenario, prices), abs=1e-4
    )


@examples(40)
@given(scenarios(most_nodes=3, most_flows=2, longest_chain=2))
def test_the_steps_for_large_models_enclose_the_optimum(scenario):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solver, "_MOST_FOR_ONE_STEP", 0)
        patch.setattr(solver, "_MOST_FOR_WHOLE_MODEL", 0)
        plan = cluspr.plan(scenario, "ilp")
    assert cluspr.check_plan(scenario, plan) == []
    assert plan.details["objective"] == pytest.approx(objective(scenario, plan))
    assert plan.details["bound"] - 1e-5 <= brute_force(scenario) <= plan.details["objective"] + 1e-5


def assert_cheapest(scenario):
    plan = cluspr.plan(scenario, "ilp", objective="cost")
    assert cluspr.check_plan(scenario, plan) == []
    assert plan.details["status"] == "optimal"
    least = brute_force(scenario, scenario.prices)
    assert plan.details["objective"] - 10_000 * len(plan.flows) == pytest.approx(least, abs=1e-4)
    return plan


@examples(30)
@given(scarce_scenarios(most_nodes=3, most_flows=2, longest_chain=2), st.sampled_from([(1, 1, 20), (0, 0.1, 1)]))
def test_equals_brute_force_with_scarce_resources_on_awkward_networks(scenario, prices):
    assert_cheapest(replace(scenario, prices=cluspr.Prices(*prices)))
    assert cluspr.plan(scenario, "ilp").details["objective"] == pytest.approx(brute_force(scenario), abs=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_equals_brute_force_where_flows_compete_for_scarce_resources(seed):
    assert_cheapest(scarce(seed, flows=3))


@pytest.mark.parametrize(("server_price", "servers"), [(0, 2), (5, 1)])
def test_a_price_on_servers_gathers_instances(server_price, servers):
    flows = flow("f", src="quick", dst="z"), flow("g", ["ids"], src="slow", dst="z")
    plan = assert_cheapest(replace(diamond(*flows), prices=cluspr.Prices(1, 1, server_price)))
    assert len({instance.node for instance in plan.instances}) == servers


def test_a_dense_network_of_hundreds_of_nodes_gets_a_plan_and_a_gap():
    network = cluspr.load_network(nx.barabasi_albert_graph(315, 3, seed=0), roles="flat", delays="5ms")
    scenario = cluspr.generate(network, flows=30, delay_factor=(3, 3))
    plan = cluspr.plan(scenario, "ilp", time_limit_s=1)
    assert plan.details["variables"] > 100_000 and len(plan.flows) > 20 and plan.details["gap"] < 1
    assert cluspr.check_plan(scenario, plan) == []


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
    scenario = cluspr.generate(cluspr.load_network("as1221"), flows=7200)
    with pytest.raises(cluspr.InputError, match=r"variables.*cluspr-plus"):
        cluspr.plan(scenario, "ilp")
