from dataclasses import replace
from itertools import pairwise, permutations
from random import Random

import numpy as np
import pytest
from hypothesis import given

from cluspr import Link, NFType, Node, Scenario
from cluspr.algorithms.common.admission import servable
from cluspr.algorithms.plus.bound import lagrangian, relaxation
from cluspr.algorithms.plus.problem import Problem, Substrate
from cluspr.judging.metrics import metrics
from cluspr.network import Network
from cluspr.running.planning import plan
from tests.cluspr.algorithms.plus.cases import every_outcome, planned, scarce, tiny
from tests.cluspr.samples import diamond, examples, flow, host, ledger, scenarios


@pytest.fixture(autouse=True)
def fewer_rounds(monkeypatch):
    monkeypatch.setattr(lagrangian, "_ROUNDS", 200)


def problem_of(scenario):
    substrate = Substrate(Network(scenario.nodes, scenario.links), scenario.nf_types)
    return Problem(substrate, servable(scenario.flows, ledger(scenario)))


def assert_never_below(scenario, budget, met):
    # Told that one flow fewer is reached, the search goes on for as long as it could still go wrong.
    assert lagrangian.most_met(problem_of(scenario), budget, reached=met - 1) >= met


@pytest.mark.parametrize("seed", range(100, 116))
def test_the_bound_is_never_below_the_optimum(seed):
    scenario, budget = tiny(seed), 2 + seed % 3
    assert_never_below(scenario, budget, max(met for _, met in every_outcome(scenario, budget)))


@pytest.mark.parametrize("limit", ["_MOST_TYPES", "_MOST_ROUTES", "_MOST_ROUTES_A_PART", "_MOST_HOSTS_A_PART"])
def test_it_holds_where_large_cases_are_simplified(limit, monkeypatch):
    monkeypatch.setattr(relaxation, limit, 1)
    for seed in (100, 102):
        assert_never_below(tiny(seed), 3, max(met for _, met in every_outcome(tiny(seed), 3)))


@examples(8)
@given(scenarios(most_nodes=5, longest_chain=6))
def test_it_is_never_below_a_plan_on_awkward_networks(scenario):
    _, found = planned(scenario, effort=0.003)
    assert_never_below(scenario, found.instances, round(found.met * len(scenario.flows)))


def test_a_path_that_is_quicker_by_less_than_the_rounding_counts():
    links = (Link("a", "b", 1.0004, 100), Link("a", "c", 0.5001, 100), Link("c", "b", 0.5001, 100))
    nodes = (host("a"), Node("b", "access"), Node("c", "access"))
    result, found = planned(Scenario(nodes, links, flows=(flow(dst="b", max_delay_ms=1.0003),)), bound=True)
    assert (result.details["met_bound"], found.met, result.flows[0].path) == (1, 1, ("a", "c", "b"))


@pytest.mark.parametrize("seed", range(8))
def test_it_is_never_below_the_ilp_on_near_ties(seed):
    # On a ring of six whose delays all round to 1 ms, only one of the two ways to the opposite node is in time.
    draw, names = Random(seed), "abcdef"
    links = [Link(a, b, 1 + draw.uniform(-4e-4, 4e-4), 100) for a, b in pairwise(names + "a")]
    nodes = [host(name, draw.choice((1, 2))) for name in names]
    round_ms = sum(link.delay_ms for link in links)
    flows = [flow(f"f{n}", max_delay_ms=round_ms / 2, src=names[n], dst=names[n - 3]) for n in range(6)]
    scenario = Scenario(tuple(nodes), tuple(links), flows=tuple(flows))
    best = metrics(scenario, plan(scenario, "ilp"))
    assert best.met == 1
    assert_never_below(scenario, best.instances, 6)


def test_it_sees_that_whole_chains_do_not_fit_on_one_host():
    # Pricing single stages would let two thirds of each type serve two thirds of every flow.
    chains = permutations(("nat", "ids", "dpi"), 2)
    scenario = diamond(*(flow("-".join(chain), chain, max_delay_ms=2) for chain in chains), cores=2)
    assert lagrangian.most_met(problem_of(scenario), 4) == 2


def test_it_sees_the_limits_of_instances_budget_and_links(monkeypatch):
    monkeypatch.undo()  # Any number of rounds gives a bound, but a tight one takes them all.
    flows = [flow(f"f{number}", rate_mbps=5, max_delay_ms=2) for number in range(6)]
    assert lagrangian.most_met(problem_of(diamond(*flows, cores=2)), 9) == 4
    assert lagrangian.most_met(problem_of(diamond(*flows)), 1) == 2
    narrow = diamond(*flows, quick_mbps=15)
    assert lagrangian.most_met(problem_of(replace(narrow, links=narrow.links[:2])), 9) == 3
    both_ways = [*flows[:3], *(replace(one, src="z", dst="a") for one in flows[3:])]
    shared = tuple(replace(link, shared=True) for link in narrow.links[:2])
    assert lagrangian.most_met(problem_of(replace(diamond(*both_ways), links=shared)), 9) == 3


@pytest.mark.parametrize("seed", range(10))
def test_it_is_never_below_the_optimum_with_scarce_resources(seed):
    scenario, budget = scarce(seed), 3 + seed % 3
    assert_never_below(scenario, budget, max(met for _, met in every_outcome(scenario, budget)))


@pytest.mark.parametrize("limit", [{"needs": {"gpu": 1}}, {"cores_per_mbps": 0.3}])
def test_it_sees_named_resources_and_the_cores_of_the_load(limit, monkeypatch):
    monkeypatch.undo()
    scenario = diamond(*(flow(f"f{number}", rate_mbps=5, max_delay_ms=2) for number in range(6)))
    nodes = tuple(replace(node, resources={"gpu": 1}) for node in scenario.nodes)
    assert lagrangian.most_met(problem_of(replace(scenario, nodes=nodes, nf_types=(NFType("nat", **limit),))), 9) == 2


def test_a_host_is_worth_no_more_than_its_best_fitting():
    kinds = (NFType("x", 1, 3), NFType("y", 2, 1), NFType("z", 0.5, 0))
    scenario = replace(diamond(flow(chain="xyz"), cores=5), nf_types=kinds)
    problem, budget = problem_of(scenario), 7
    fittings = relaxation.list_fittings(problem, budget)
    mixes = np.array(list(np.ndindex(8, 8, 8)))
    mixes = mixes[(mixes @ problem.substrate.size <= (5, 10)).all(axis=1) & (mixes.sum(axis=1) <= budget)]
    for prices in np.random.default_rng(0).normal(size=(20, 3)):
        for mix in mixes:
            alike = fittings.present == (mix > 0) @ fittings.bit
            assert (fittings.counts[alike] @ prices).max() >= mix @ prices - 1e-9
