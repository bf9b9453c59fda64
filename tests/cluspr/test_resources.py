"""Named resources, cores that grow with load and strict bounds: in the ledger, the checker and every algorithm."""

from dataclasses import replace
from pathlib import Path
from random import Random

import pytest
from hypothesis import assume, given

import cluspr
from cluspr import CapacityError, Instance, Link, Move, NFType, Node, Plan, Route, Scenario
from cluspr.algorithms.common.admission import Walk, best_walk, obstacle, server_at, take
from cluspr.gym.choices import Choices, Room
from cluspr.network import Network
from tests.cluspr.samples import diamond, examples, flow, ledger, scarce_scenarios

ON_PATH = Path(__file__).parents[2] / "examples" / "on_path.py"
GROWING = (NFType("nat", 1, 1, 100, cores_per_mbps=0.1), NFType("ids", 0.5, 1, 100, cores_per_mbps=0.1))
OFFLINE = ["cluspr", "e2", "deploying", "viterbi", f"{ON_PATH}:largest_first", f"{__name__}:trusting"]
ONLINE = ["icluspr", f"{ON_PATH}:OnPath", f"{__name__}:Trusting"]


def trusting(flows, allocation):
    """A plug-in that asks before each step, and so expects no refusal."""
    for one in flows:
        chosen = []
        for name in one.chain:
            running = [each for each in allocation.instances_of(name) if allocation.free_mbps(each.id) >= one.rate_mbps]
            hosts = [node.id for node in allocation.network.nodes if allocation.can_host(name, node.id)]
            chosen += running[:1] or [allocation.open(name, node) for node in hosts[:1]]
        if len(chosen) == len(one.chain):
            assert allocation.admit(one, [each.id for each in chosen]).id == one.id


class Trusting:
    slot_s = 1

    def decide(self, flows, allocation):
        trusting(flows, allocation)


def counting_cores(flows, allocation):
    """A plug-in with books of its own, which know nothing of GPUs."""
    for one, node in zip(flows, ["slow", "quick"], strict=True):
        allocation.admit(one, [allocation.open("nat", node).id])


def growing(*flows, **network):
    return replace(diamond(*flows, **network), nf_types=GROWING)


def with_one_gpu(*flows):
    scenario = diamond(*flows)
    nodes = tuple(replace(node, resources={"gpu": 1}) if node.id == "quick" else node for node in scenario.nodes)
    return replace(scenario, nodes=nodes, nf_types=(NFType("nat", needs={"gpu": 1}),))


def run(scenario, name, **options):
    online = name in ONLINE or name == "icluspr-plus"
    plan = (cluspr.simulate if online else cluspr.plan)(scenario, name, **options)
    assert cluspr.check_plan(scenario, plan) == []
    return plan


def test_an_instance_holds_its_needs_until_it_closes():
    allocation = ledger(with_one_gpu())
    assert not allocation.can_host("nat", "slow")
    allocation.open("nat", "quick")
    assert allocation.free_on("quick") == {"cores": 3, "memory_gb": 6, "gpu": 0}
    with pytest.raises(CapacityError, match="quick has no gpu left for a nat instance"):
        allocation.open("nat", "quick")
    allocation.close_idle()
    assert allocation.can_host("nat", "quick")


def test_load_takes_cores_from_other_instances_and_gives_them_back():
    allocation = ledger(growing())
    nat, ids = allocation.open("nat", "quick").id, allocation.open("ids", "quick").id
    allocation.admit(flow(rate_mbps=20), [nat])
    assert allocation.free_mbps(ids) == pytest.approx(5)
    assert [allocation.can_host(*what) for what in [("ids", "quick"), ("ids", "quick", 1), ("nat", "quick")]] == [
        1,
        0,
        0,
    ]
    allocation.release("f")
    assert allocation.free_mbps(ids) == pytest.approx(25)


def test_two_stages_that_each_fit_a_node_may_not_fit_together():
    allocation = ledger(growing())
    chain = [allocation.open(name, "quick").id for name in ("nat", "ids")]
    with pytest.raises(CapacityError, match="quick has no cores left for 20 Mbit/s more, which take 4"):
        allocation.admit(flow(chain=["nat", "ids"], rate_mbps=20), chain)
    assert allocation.free_on("quick")["cores"] == 2.5


def test_a_move_takes_the_cores_of_its_load_along_and_leaves_those_of_the_idle_instance():
    allocation, one = ledger(growing()), flow(rate_mbps=20)
    allocation.admit(replace(one, id="other", rate_mbps=5), [first := allocation.open("nat", "quick").id])
    allocation.admit(one, [first])
    beside = Walk((("quick", 0),), ("a", "quick", "z"), 2)
    with pytest.raises(CapacityError, match="cores"):  # Two idle instances and 25 Mbit/s take 4.5 cores.
        take(one, allocation, beside)
    assert list(allocation.instances) == [first]
    allocation.release("other")
    allocation.admit(replace(one, id="other", rate_mbps=0), [first])
    take(one, allocation, beside)
    assert allocation.free_on("quick")["cores"] == 0
    allocation.release("other")
    assert allocation.close_idle() == []
    allocation.close_idle(allocation.finish_move("f"))
    assert allocation.free_on("quick")["cores"] == 1


def test_a_flow_keeps_its_cores_on_a_drained_node_while_another_stage_moves():
    allocation, one = ledger(growing()), flow(chain=["nat", "ids"], rate_mbps=10)
    chain = [allocation.open(name, "quick").id for name in one.chain]
    allocation.admit(one, chain)
    allocation.network = allocation.network.barring(["quick"])
    route = take(one, allocation, best_walk(one, allocation, keep=[chain[0], None]))
    assert [allocation.instances[name].node for name in route.instances] == ["quick", "slow"]


def test_a_strict_flow_is_refused_a_late_route():
    allocation, one = ledger(diamond()), flow(max_delay_ms=5, strict=True)
    quick, slow = (allocation.open("nat", node).id for node in ("quick", "slow"))
    with pytest.raises(CapacityError, match="would take 20 ms, and its bound of 5 ms is strict"):
        allocation.admit(one, [slow])
    allocation.admit(one, [quick])
    with pytest.raises(CapacityError, match="strict"):
        allocation.move("f", [slow])
    with allocation.bearing_lateness():
        assert allocation.move("f", [slow]).delay_ms == 20
    with pytest.raises(CapacityError, match="strict"):
        allocation.admit(replace(one, id="g"), [slow])


def test_a_strict_flow_that_a_link_makes_late_stays_and_may_move_to_a_lesser_delay():
    scenario = diamond()
    allocation = ledger(scenario)
    quick, slow = (allocation.open("nat", node).id for node in ("quick", "slow"))
    allocation.admit(flow(max_delay_ms=5, strict=True), [quick])
    allocation.network = Network(scenario.nodes, (Link("a", "quick", 30, 1000), *scenario.links[1:]))
    assert [route.delay_ms for route in allocation.update_delays()] == [31]
    assert allocation.move("f", [slow]).delay_ms == 20
    with pytest.raises(CapacityError, match="strict"):
        allocation.move("f", [quick])


@pytest.mark.parametrize(
    ("scenario", "node", "fault"),
    [
        (with_one_gpu(flow()), "slow", "node slow: uses 1 of 0 gpu"),
        (growing(flow(rate_mbps=31)), "slow", "node slow: uses 4.1 of 4 cores"),
        (diamond(flow(max_delay_ms=5, strict=True)), "slow", "flow f: takes 20 ms, but its bound of 5 ms is strict"),
    ],
)
def test_the_checker_finds_each_broken_rule(scenario, node, fault):
    plan = Plan("x", (Instance("n", "nat", node),), (Route("f", ("n",), ("a", node, "z"), 20),))
    assert cluspr.check_plan(scenario, plan) == [fault]


@pytest.mark.parametrize(("second_s", "faults"), [(10, []), (9, ["node quick: uses 5 of 4 cores at 9 s"])])
def test_the_checker_moves_the_cores_of_a_load_when_the_flow_moves(second_s, faults):
    flows = [flow(name, rate_mbps=20, arrival_s=at_s, duration_s=50) for name, at_s in (("f", 0), ("g", second_s))]
    away = Move(10, ("m",), ("a", "slow", "z"), 20)
    routes = (
        Route("f", ("n",), ("a", "quick", "z"), 2, 0, (away,)),
        Route("g", ("n",), ("a", "quick", "z"), 2, second_s),
    )
    plan = Plan("x", (Instance("n", "nat", "quick"), Instance("m", "nat", "slow")), routes)
    assert cluspr.check_plan(growing(*flows), plan) == faults


@examples(30)
@given(scarce_scenarios())
def test_every_offline_plan_is_valid(scenario):
    assume(not ledger(scenario).is_plain(scenario.flows))
    for name in OFFLINE:
        run(scenario, name)
    run(scenario, "cluspr", reading="printed")


@examples(30)
@given(scarce_scenarios(online=True))
def test_every_online_plan_is_valid(scenario):
    assume(not ledger(scenario).is_plain([]))
    for name in ONLINE:
        run(scenario, name)


@pytest.mark.parametrize("name", [OFFLINE[-1], ONLINE[-1]])
def test_a_plug_in_that_expects_no_refusal_goes_on_with_the_other_flows(name):
    flows = [
        flow("small"),
        flow("twice", ["nat", "ids"], rate_mbps=15),
        flow("late", max_delay_ms=1, strict=True),
        flow("last"),
    ]
    plan = run(growing(*flows), name)
    assert [route.id for route in plan.flows] == ["small", "last"]
    twice, late = (rejection.reason for rejection in plan.rejected)
    assert "no cores left" in twice and "strict" in late


def test_a_plug_in_with_books_of_its_own_loses_only_the_flows_that_break_a_rule():
    plan = run(with_one_gpu(flow("f"), flow("g")), f"{__name__}:counting_cores")
    assert [(each.id, each.reason) for each in plan.rejected] == [("f", "slow has no gpu left for a nat instance")]


def test_a_refusal_that_gets_through_in_the_papers_problem_is_still_an_error():
    with pytest.raises(CapacityError, match="link"):
        cluspr.plan(diamond(flow(rate_mbps=5), quick_mbps=1), f"{__name__}:trusting")


BUILT_IN = ["cluspr", "e2", "deploying", "viterbi", "ilp", "icluspr"]


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_rejection_names_the_missing_resource(name):
    (rejection,) = run(with_one_gpu(flow("f", rate_mbps=6), flow("g", rate_mbps=6)), name).rejected
    assert "for lack of gpu" in rejection.reason
    (rejection,) = run(growing(*(flow(each, rate_mbps=20) for each in "fgh")), name).rejected
    assert "for lack of cores" in rejection.reason


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (growing(flow(rate_mbps=40)), "nat needs 5 cores at 40 Mbit/s, and the largest node has 4"),
        (
            replace(with_one_gpu(flow()), nf_types=(NFType("nat", needs={"gpu": 2}),)),
            "nat needs 2 gpu, and nodes with enough cores and memory have at most 1",
        ),
        (
            with_one_gpu(flow(src="slow", max_delay_ms=11, strict=True)),
            "its bound of 11 ms is strict, and no route takes less than 12 ms",
        ),
    ],
)
def test_a_flow_that_cannot_be_served_even_alone_is_told_why(scenario, reason):
    assert [rejection.reason for rejection in run(scenario, "cluspr").rejected] == [reason]


@pytest.mark.parametrize("name", ["cluspr", "e2", "icluspr"])
def test_instances_are_placed_with_the_cores_of_their_load(name):
    # Four idle instances would fill the quick node, and leave no core for any flow.
    kinds = (NFType("nat", cores_per_mbps=0.1),)
    assert not run(replace(diamond(*(flow(each, rate_mbps=10) for each in "fghi")), nf_types=kinds), name).rejected


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_strict_flow_gets_an_instance_of_its_own_if_it_would_be_late_on_the_others(name):
    flows = [
        flow(node, src=node, max_delay_ms=delay_ms, strict=True) for node, delay_ms in (("quick", 1), ("slow", 10))
    ]
    assert not run(diamond(*flows), name).rejected


@pytest.mark.parametrize(("strict", "served"), [(False, "f0"), (True, "f1")])
def test_a_flow_that_can_never_be_in_time_keeps_no_other_out_if_it_is_strict(strict, served):
    flows = (
        flow("f0", rate_mbps=8, max_delay_ms=5, arrival_s=0, duration_s=500, strict=strict),
        flow("f1", rate_mbps=8, max_delay_ms=50, arrival_s=100, duration_s=100, strict=strict),
    )
    nodes = Node("a", "access"), Node("m", "edge", 1, 2), Node("z", "access")
    scenario = Scenario(nodes, (Link("a", "m", 5, 1000), Link("m", "z", 5, 1000)), flows=flows)
    assert [route.id for route in run(scenario, "icluspr").flows] == [served]


@examples(30)
@given(scarce_scenarios())
def test_the_gymnasium_mask_holds_exactly_the_nodes_that_keep_to_the_rules(scenario):
    allocation, draw = ledger(scenario), Random(0)
    room, delay_ms = Room(allocation), allocation.network.shortest_delay_ms
    for one in scenario.flows:
        choices = None if obstacle(one, allocation) else Choices(one, room)
        here, so_far_ms = one.src, sum(allocation.nf_types[name].delay_ms for name in one.chain)
        while choices and not choices.done:
            totals_ms = [so_far_ms + delay_ms(here, node.id) + delay_ms(node.id, one.dst) for node in scenario.nodes]
            assert choices.mask[:-1].tolist() == [
                server_at(one, allocation, node.id, choices._served) is not None
                and total_ms < float("inf")
                and (one.is_met_by(total_ms) or not one.strict)
                for node, total_ms in zip(scenario.nodes, totals_ms, strict=True)
            ]
            legal = choices.mask[:-1].nonzero()[0].tolist()
            choices.choose(action := draw.choice(legal or [len(scenario.nodes)]))
            if legal:
                here, so_far_ms = scenario.nodes[action].id, so_far_ms + delay_ms(here, scenario.nodes[action].id)
        if choices and one.id not in allocation.routes:  # Only a link can refuse what the mask allowed.
            assert allocation.take_rejection(one.id).startswith(("the link", "no node"))
