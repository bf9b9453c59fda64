from dataclasses import replace
from itertools import pairwise, product

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cluspr
from cluspr import Link, Node, Prices, Scenario
from tests.cluspr.samples import diamond, examples, flow, host, scenarios


@examples(60)
@given(scenarios(roomy=True, most_nodes=5, most_flows=4, longest_chain=3), st.sampled_from([0.1, 3, 50]))
def test_each_flow_adds_the_least_cost_that_any_sequence_of_hosts_would(scenario, core_price):
    # Viterbi's recursion is exact only while the stages do not compete, so no chain repeats a type here.
    flows = tuple(replace(one, chain=tuple(dict.fromkeys(one.chain)), rate_mbps=1) for one in scenario.flows)
    scenario = replace(scenario, flows=flows)
    plan = cluspr.plan(scenario, "viterbi", core_price=core_price, hop_price=1, look_ahead=False)
    hops = dict(nx.shortest_path_length(nx.Graph([(link.a, link.b) for link in scenario.links])))
    cores, node_of = {kind.name: kind.cores for kind in scenario.nf_types}, {one.id: one.node for one in plan.instances}
    running = set()

    def cost(one, hosts):
        opened = sum(cores[name] for name, node in zip(one.chain, hosts, strict=True) if (name, node) not in running)
        return core_price * opened + sum(hops[a][b] for a, b in pairwise([one.src, *hosts, one.dst]))

    for one, route in zip(flows, plan.flows, strict=True):
        hosts = [node_of[name] for name in route.instances]
        assert cost(one, hosts) == pytest.approx(min(cost(one, way) for way in product(hops, repeat=len(hosts))))
        assert len(route.path) - 1 == sum(hops[a][b] for a, b in pairwise([one.src, *hosts, one.dst]))
        running |= set(zip(one.chain, hosts, strict=True))


@pytest.mark.parametrize(("prices", "instances"), [(Prices(1, 1), 2), (Prices(3, 1), 1)])
def test_the_scenarios_prices_decide_between_a_detour_and_a_new_instance(prices, instances):
    flows = flow("f", src="p", dst="p"), flow("g", src="q", dst="q")
    scenario = Scenario((host("p"), host("q")), (Link("p", "q", 1, 100),), flows=flows, prices=prices)
    assert len(cluspr.plan(scenario, "viterbi", look_ahead=False).instances) == instances


def test_looking_ahead_draws_an_instance_to_the_destination():
    scenario = Scenario((host("a"), host("z")), (Link("a", "z", 1, 100),), flows=(flow(),))
    plans = [cluspr.plan(scenario, "viterbi", look_ahead=choice) for choice in (False, True)]
    assert [plan.instances[0].node for plan in plans] == ["a", "z"]


def test_it_takes_the_fewest_hops_that_have_room():
    scenario = diamond(flow("f", rate_mbps=4), flow("g", rate_mbps=4))
    scenario = replace(scenario, nodes=(host("a"), *scenario.nodes[1:3], Node("z", "access")))
    scenario = replace(scenario, links=(*scenario.links, Link("a", "z", 50, 5)))
    assert [route.path for route in cluspr.plan(scenario, "viterbi").flows] == [("a", "z"), ("a", "quick", "z")]


def test_a_chain_that_does_not_fit_one_host_goes_on_to_the_next():
    plan = cluspr.plan(diamond(flow(chain=("nat", "ids")), cores=1), "viterbi")
    assert {instance.node for instance in plan.instances} == {"quick", "slow"}


@pytest.mark.parametrize(("server_price", "nodes"), [(0, {"p", "q"}), (3, {"p"})])
def test_a_price_on_servers_keeps_a_second_one_asleep(server_price, nodes):
    flows = flow("f", src="p", dst="p"), flow("g", src="q", dst="q", chain=("ids",))
    scenario = Scenario((host("p"), host("q")), (Link("p", "q", 1, 100),), flows=flows)
    plan = cluspr.plan(scenario, "viterbi", server_price=server_price, look_ahead=False)
    assert {instance.node for instance in plan.instances} == nodes


@pytest.mark.parametrize(("rate_mbps", "instances"), [(4, 1), (6, 2)])
def test_a_type_that_comes_twice_uses_its_first_instance_again_if_that_has_room(rate_mbps, instances):
    plan = cluspr.plan(diamond(flow(chain=("nat", "nat"), rate_mbps=rate_mbps), cores=1), "viterbi")
    assert (len(plan.flows), len(plan.instances)) == (1, instances)
