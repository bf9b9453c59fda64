import pytest

from cluspr.allocation import Allocation
from cluspr.errors import CapacityError, InputError
from cluspr.model import Flow, Link, NFType, Node
from cluspr.network import Network
from cluspr.running.engine import Engine


@pytest.fixture
def allocation():
    nodes = [Node("a", "access"), Node("b", "edge", 2, 4), Node("c", "core", 4, 2)]
    return Allocation(Network(nodes, [Link("a", "b", 3, 100), Link("b", "c", 10, 8)]), [NFType("nat", delay_ms=1)])


def test_cores_and_memory_both_limit_a_node(allocation):
    for node, room in ("a", 0), ("b", 2), ("c", 1):
        for _ in range(room):
            allocation.open("nat", node)
        with pytest.raises(CapacityError):
            allocation.open("nat", node)


def test_an_instance_used_twice_by_one_flow_is_charged_twice(allocation):
    nat = allocation.open("nat", "b").id
    with pytest.raises(CapacityError, match=nat):
        allocation.admit(Flow("f", "a", "b", ("nat", "nat"), 6), [nat, nat])
    route = allocation.admit(Flow("f", "a", "b", ("nat", "nat"), 5), [nat, nat])
    assert (route.delay_ms, allocation.free_mbps(nat)) == (5, 0)


def test_a_link_crossed_twice_is_charged_twice_and_a_refusal_changes_nothing(allocation):
    nat = allocation.open("nat", "c").id
    with pytest.raises(CapacityError, match="from b to c"):
        allocation.admit(Flow("f", "a", "c", ("nat",), 5), [nat], ["a", "b", "c", "b", "c"])
    assert (allocation.load_mbps(nat), allocation.link_free_mbps("a", "b"), dict(allocation.routes)) == (0, 100, {})


@pytest.mark.parametrize("path", [[], ["a", "b"], ["a", "c", "b"], ["b", "c", "b"], ["a", "b", "x", "b"]])
def test_a_path_must_be_a_walk_through_the_instances(allocation, path):
    nat = allocation.open("nat", "c").id
    with pytest.raises(InputError, match="no walk"):
        allocation.admit(Flow("f", "a", "b", ("nat",), 1), [nat], path)


def test_the_engine_hides_durations_and_closes_what_is_idle(allocation):
    class Wasteful:
        slot_s = 0

        def decide(self, flows, allocation):
            self.durations = [flow.duration_s for flow in flows]
            allocation.open("nat", "c")
            allocation.admit(flows[0], [allocation.open("nat", "b").id])

    engine = Engine(allocation, Wasteful())
    decisions = engine.decide([Flow(name, "a", "b", ("nat",), 1, arrival_s=0, duration_s=9) for name in "fg"])
    assert engine.algorithm.durations == [None, None]
    assert [instance.node for instance in decisions.opened] == ["b"]
    assert [rejection.id for rejection in decisions.rejected] == ["g"]
    assert engine.depart("f") == list(decisions.opened)
    assert not allocation.instances and allocation.link_free_mbps("a", "b") == 100
