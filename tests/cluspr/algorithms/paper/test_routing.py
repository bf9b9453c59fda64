from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cluspr
from cluspr.algorithms.paper.routing import Router
from scripts.rigs import oracle
from tests.cluspr.samples import diamond, examples, flow, ledger, scenarios


def assert_same_routes(allocation, flows, k, balance=True, mask=None):
    router, network = Router(allocation, k, balance), allocation.network
    cost = network.delay_ms.tolist()
    for one in flows:
        stages, ends = oracle.stages_of(one, allocation, mask), (network.index[one.src], network.index[one.dst])
        expected = oracle.choose(cost, *ends, stages, oracle.budget_ms(one, allocation), k, balance)
        assert router.choose(one, mask) == expected
        if expected is not None:
            router.admit(one, expected)


@examples(100)
@given(scenarios(), st.integers(1, 4), st.booleans(), st.randoms(use_true_random=False))
def test_routes_are_the_oracles_on_random_networks(scenario, k, balance, random):
    allocation = ledger(scenario)
    for node in scenario.nodes:
        for name in random.sample("xxyyzz", 6):
            if allocation.can_host(name, node.id):
                allocation.open(name, node.id)
    mask = np.array([random.random() < 0.8 for _ in scenario.nodes])
    assert_same_routes(allocation, scenario.flows, k, balance, random.choice([None, mask]))


@pytest.mark.parametrize("k", [1, 3])
def test_routes_are_the_oracles_on_wide_stages(k):
    scenario = cluspr.generate(cluspr.load_network("as1221"), flows=120, mean_rate_mbps=3, seed=k)
    allocation = ledger(scenario)
    cores = [node.id for node in scenario.nodes for _ in range(int(node.cores))]
    for turn, node in enumerate(cores):
        allocation.open(scenario.nf_types[turn % 5].name, node)
    assert_same_routes(allocation, scenario.flows, k)


@pytest.mark.parametrize(
    ("max_delay_ms", "balance", "node"),
    [(20, True, "slow"), (19, True, "quick"), (1, True, "quick"), (20, False, "quick")],
)
def test_load_is_balanced_only_among_routes_in_time(max_delay_ms, balance, node):
    allocation = ledger(diamond())
    allocation.admit(flow("earlier"), [allocation.open("nat", "quick").id])
    allocation.open("nat", "slow")
    Router(allocation, balance=balance).route(flow(max_delay_ms=max_delay_ms))
    assert allocation.routes["f"].path == ("a", node, "z")


def test_the_whole_network_is_tried_when_the_candidates_are_full():
    allocation = ledger(diamond())
    allocation.admit(flow("earlier", rate_mbps=10), [allocation.open("nat", "quick").id])
    outside = allocation.open("nat", "slow")
    Router(allocation).route(flow(), np.array([True, True, False, True]))
    assert allocation.routes["f"].instances == (outside.id,)


@pytest.mark.parametrize("name", ["cluspr", "e2", "deploying", "ilp", "icluspr"])
class TestEveryAlgorithm:
    @staticmethod
    def run(name, scenario):
        plan = (cluspr.simulate if name == "icluspr" else cluspr.plan)(scenario, name)
        assert cluspr.check_plan(scenario, plan) == []
        return plan

    def test_no_flows(self, name):
        for scenario in (diamond(), cluspr.Scenario((), ())):
            plan = self.run(name, scenario)
            assert plan.instances == plan.flows == plan.rejected == ()
            assert cluspr.evaluate(scenario, plan).met == 1

    def test_an_empty_chain_takes_the_shortest_path(self, name):
        plan = self.run(name, diamond(flow(chain=(), max_delay_ms=19)))
        assert (plan.instances, plan.flows[0].path) == ((), ("a", "quick", "z"))

    def test_a_flow_to_its_own_source_goes_out_and_back(self, name):
        assert self.run(name, diamond(flow(dst="a", max_delay_ms=19))).flows[0].path == ("a", "quick", "a")

    def test_a_repeated_nf_loads_its_instances_twice(self, name):
        plan = self.run(name, diamond(flow(chain=("nat", "nat"), rate_mbps=6)))
        assert len(set(plan.flows[0].instances)) == 2

    def test_a_flow_larger_than_an_instance_is_rejected_and_nothing_is_opened_for_it(self, name):
        plan = self.run(name, diamond(flow(rate_mbps=11)))
        assert not plan.instances
        assert "more than one nat instance serves" in plan.rejected[0].reason

    def test_a_full_link_is_routed_around(self, name):
        plan = self.run(name, diamond(flow("f", rate_mbps=3), flow("g", rate_mbps=3), quick_mbps=4))
        assert not plan.rejected
        assert any("slow" in route.path for route in plan.flows)

    def test_a_network_without_hosts_still_carries_empty_chains(self, name):
        plan = self.run(name, diamond(flow("f"), flow("g", chain=()), cores=0))
        assert [rejection.id for rejection in plan.rejected] == ["f"]

    def test_a_network_of_zero_delay_links_without_access_nodes(self, name):
        scenario = diamond(flow(chain=("nat", "ids"), max_delay_ms=0))
        nodes = tuple(cluspr.Node(node.id, "edge", 4, 8) for node in scenario.nodes)
        scenario = replace(scenario, nodes=nodes, links=tuple(replace(link, delay_ms=0) for link in scenario.links))
        found = cluspr.evaluate(scenario, self.run(name, scenario))
        assert (found.met, found.mean_normalised_delay) == (1, None)


def test_a_link_that_the_route_would_cross_twice_must_have_room_twice():
    nodes = tuple(cluspr.Node(name, "edge", 1, 2) for name in ("a", "z"))
    for capacity_mbps, admitted in ((3, False), (4, True)):
        allocation = ledger(cluspr.Scenario(nodes, (cluspr.Link("a", "z", 1, capacity_mbps),)))
        allocation.open("nat", "z")
        allocation.open("ids", "a")
        Router(allocation).route(flow(chain=("nat", "ids"), rate_mbps=2))
        assert ("f" in allocation.routes) == admitted
