"""Growing cores, named resources, strict bounds and the price of servers hold through all that the controller does."""

from dataclasses import replace

import pytest

from cluspr.model import Link, NFType, Node, Prices, Scenario
from controller.api.answers import Network
from controller.flows.upkeep import REVIEW_S
from controller.state.records import ConflictError
from tests.controller.flows.test_moves import drain
from tests.controller.networks import planned, request, square
from tests.controller.world import World

# Between a and z, by p, q or r: 2, 4 or 8 ms.
WAYS = Scenario(
    (Node("a", "access"), Node("z", "access"), *(Node(name, "core", 4, 16) for name in "pqr")),
    tuple(Link(end, name, delay_ms, 1000) for name, delay_ms in zip("pqr", (1, 2, 4), strict=True) for end in "az"),
    (NFType("firewall"), NFType("nat"), NFType("dpi", needs={"gpu": 1}), NFType("ids", cores_per_mbps=0.5)),
)


@pytest.fixture
def ways(tmp_path):
    """Makes a world of WAYS, in which these nodes have a GPU."""
    made = []

    def make(gpus="p", **setup):
        nodes = tuple(replace(node, resources={"gpu": 1} if node.id in gpus else {}) for node in WAYS.nodes)
        made.append(World(replace(WAYS, nodes=nodes), tmp_path / "state.db", **setup))
        return made[-1]

    yield make
    made[-1].store.close()


def via(world, flow_id):
    world.assert_served(flow_id)
    return world.coordinator.flows[flow_id].placement.instances[0].node


def lose(world, node):
    world.kill_switch(node)
    world.wait(5)


def test_a_repair_passes_over_a_nearer_node_without_the_resource(ways):
    world = ways(gpus="pr")
    world.serve("f", "dpi@p", "a p z")
    world.restart()
    lose(world, "p")
    assert via(world, "f") == "r"
    lose(world, "r")
    assert world.states() == {"f": "unserved"}


def test_a_rejection_and_a_stuck_drain_name_the_resource(ways):
    world = ways(gpus="pq")
    world.add(*(request(name, 5000 + at, chain=["dpi"], rate_mbps=6) for at, name in enumerate("fgh")))
    world.wait(1)
    (rejected,) = (each for each in world.coordinator.flows.values() if each.state == "rejected")
    assert "gpu" in rejected.reason
    drain(world, "p")
    assert ["gpu" in reason for reason in world.coordinator.upkeep.drain("p").stuck.values()] == [True]
    flow, plan = planned("by plan", "dpi@r", "a r z", 5009)
    with pytest.raises(ConflictError, match="r has no gpu left"):
        world.add(flow, plan=plan)


def test_a_repair_counts_the_cores_that_load_takes(ways):
    world = ways()
    world.serve("there", "ids@q", "a q z", rate_mbps=3)  # 2.5 of q's 4 cores, and the instance has 7 Mbit/s free
    world.serve("f", "ids@p", "a p z", 5001, rate_mbps=4)
    lose(world, "p")
    assert via(world, "f") == "r"
    in_use = {node.id: node.in_use["cores"] for node in Network.of(world.coordinator).nodes}
    assert in_use == {"a": 0, "z": 0, "p": 0, "q": 2.5, "r": 3}


@pytest.mark.parametrize(("price", "bound_ms", "node"), [(0, None, "q"), (5, None, "r"), (5, 6, "q")])
@pytest.mark.parametrize("cause", [lose, drain])
def test_with_a_price_on_servers_a_flow_goes_to_one_that_runs_unless_it_would_be_late(
    ways, cause, price, bound_ms, node
):
    world = ways(prices=Prices(1, 0, price))
    world.serve("there", "nat@r", "a r z")
    world.serve("f", "firewall@p", "a p z", 5001, max_delay_ms=bound_ms)
    world.restart()
    cause(world, "p")
    world.wait(2)
    assert via(world, "f") == node
    assert Network.of(world.coordinator).cost_per_hour == 2 + price * len({node, "r"})


def test_a_strict_flow_is_rejected_where_another_would_be_late(ways):
    world = ways(gpus="r")
    world.add(request("strict", chain=["dpi"], max_delay_ms=5, strict=True), request("f", 5001, chain=["dpi"]))
    world.wait(1)
    assert world.states() == {"strict": "rejected", "f": "active"}
    flow, plan = planned("g", "nat@r", "a r z", 5002, max_delay_ms=5, strict=True)
    with pytest.raises(ConflictError, match="it would take 8 ms, and its bound of 5 ms is strict"):
        world.add(flow, plan=plan)
    world.serve("g", "nat@p", "a p z", 5002, max_delay_ms=5, strict=True)
    with pytest.raises(ConflictError, match="is strict"):
        world.move(plan)
    assert via(world, "g") == "p"


def test_a_strict_flow_leaves_instances_that_another_keeps():
    world = World(square())
    world.serve("strict", "nat@n", "a w n e z", max_delay_ms=12, strict=True)
    world.serve("f", "nat@n", "a w n e z", 5001)
    world.cut("n", "e")
    assert [world.coordinator.flows[name].placement.delay_ms for name in ("strict", "f")] == [12, 16]
    world.wait(1)
    assert (via(world, "strict"), world.events("flows_late")) == ("s", [])


def test_a_strict_flow_without_a_route_in_time_is_reported_and_returns(ways):
    world = ways()
    world.serve("f", "nat@p", "a p z", max_delay_ms=3, strict=True)
    world.cut("p", "z")
    for _ in range(2):
        world.wait(1)
        record, (event,) = world.coordinator.flows["f"], world.events("flows_unserved")
        assert (record.state, world.send("f").fate, event.flows) == ("unserved", "no rule", ("f",))
        assert "bound of 3 ms is strict" in record.reason and record.reason in event.message
        world.restart()
    world.mend("p", "z")
    world.wait(1)
    assert via(world, "f") == "p" and world.events("flows_restored")


def test_a_strict_flow_follows_links_that_become_slower(ways):
    world = ways()
    record = world.serve("f", "nat@p", "a p z", max_delay_ms=5, strict=True)
    for node, delay_ms, state in ("p", 9, "active"), ("q", 9, "unserved"), ("p", 1, "active"):
        world.link_delays_ms[frozenset(("a", node))] = delay_ms
        world.wait(15)
        assert record.state == state and (state == "unserved" or record.placement.delay_ms <= 5)
    assert via(world, "f") == "p"


def test_a_drain_does_not_make_a_strict_flow_late(ways):
    world = ways()
    world.serve("strict", "nat@p", "a p z", max_delay_ms=3, strict=True)
    world.serve("f", "nat@p", "a p z", 5001, max_delay_ms=3)
    drain(world, "p")
    world.wait(2)
    assert (via(world, "strict"), via(world, "f")) == ("p", "q")
    assert "is strict" in world.coordinator.upkeep.drain("p").stuck["strict"]


def serve_counting_waits(world, queueing, *arguments, **changes):
    flow, plan = planned(*arguments, strict=True, **changes)
    world.add(flow, plan=plan | {"details": {"queueing": queueing}})
    world.wait(0.1)
    return world.coordinator.flows[flow["id"]]


# At 95% of its rate an instance makes equals wait 10.6 ms on average. Served first, a flow waits 0.6 ms.
@pytest.mark.parametrize(
    ("queueing", "bound_ms", "shares", "kept"),
    [
        (None, 6, True, (1,)),
        ("mean", 16, True, (1,)),
        ("p99", 16, True, ()),
        ("mean", 6, True, ()),
        ("mean", 4.3, False, (1,)),
    ],
)
def test_waiting_counts_in_the_repair_of_a_strict_flow(ways, queueing, bound_ms, shares, kept):
    world = ways()
    busy = world.serve("busy", "nat@q", "a q z", rate_mbps=9, priorities=[1])
    serve_counting_waits(world, queueing, "f", "nat@p", "a p z", 5001, max_delay_ms=bound_ms, priorities=[1])
    world.restart()
    lose(world, "p")
    record = world.coordinator.flows["f"]
    assert via(world, "f") == "q"
    assert (record.placement.instances == busy.placement.instances, record.placement.priorities) == (shares, kept)


def test_a_repair_does_not_make_a_strict_flow_wait_too_long(ways):
    world = ways()
    strict = serve_counting_waits(world, "mean", "strict", "nat@q", "a q z", max_delay_ms=6)
    busy = world.serve("busy", "nat@p", "a p z", 5001, rate_mbps=9)
    lose(world, "p")
    assert via(world, "busy") == "q" and busy.placement.instances != strict.placement.instances
    assert [event.flows for event in world.events("flows_rerouted")] == [("busy",)]


def test_a_strict_flow_leaves_an_instance_that_newcomers_fill(ways):
    world = ways()
    strict = serve_counting_waits(world, "mean", "strict", "nat@p", "a p z", max_delay_ms=3)
    busy = world.serve("busy", "nat@p", "a p z", 5001, rate_mbps=9)
    world.wait(REVIEW_S / 5)
    assert via(world, "strict") == "p" and busy.placement.instances != strict.placement.instances


class Quoting:
    """Rejects every flow, and says what it thinks that a server costs."""

    slot_s = 0

    def __init__(self, server_price=None):
        self._price = server_price

    def decide(self, flows, allocation):
        for flow in flows:
            allocation.reject(flow, str(self._price))


@pytest.mark.parametrize(("options", "price"), [({}, "5"), ({"server_price": 7}, "7")])
def test_the_networks_prices_are_the_defaults_of_the_algorithms_options(ways, options, price):
    world = ways(algorithm=f"{__name__}:Quoting", options=options, prices=Prices(1, 0, 5))
    world.add(request())
    world.settle()
    assert world.coordinator.flows["f"].reason == price
