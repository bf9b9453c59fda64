"""Priorities reach the instances, and stay with a flow through repairs, drains, moves and restarts."""

import pytest

from cluspr.algorithms.common.admission import admit_anywhere
from cluspr.errors import InputError
from controller.api.answers import Flow, PresentPlan
from controller.state.records import ConflictError
from tests.controller.flows.test_moves import drain, watch
from tests.controller.networks import planned, request, square
from tests.controller.world import World


class NewestFirst:
    """Each arrival puts every running flow one place back."""

    slot_s = 0

    def decide(self, flows, allocation):
        for name, route in list(allocation.routes.items()):
            allocation.move(name, route.instances, route.path, [max(route.priorities, default=0) + 1])
        for flow in flows:
            admit_anywhere(flow, allocation)


def told(world):
    """What the testbed would tell each instance, by the flow's id."""
    processes, names = world.coordinator.processes, {r.number: name for name, r in world.coordinator.flows.items()}
    return {
        (each.instance.type, each.instance.node): {names[n]: at for n, at in processes.priorities(number).items()}
        for number, each in processes.records.items()
    }


def test_each_visit_has_its_own_priority(world):
    record = world.serve("f", "nat@n ids@n nat@n", "a w n e z", priorities=[2, 0, 1])
    assert told(world) == {("nat", "n"): {"f": {0: 2, 2: 1}}, ("ids", "n"): {}}
    assert Flow.of(record, world.coordinator).priorities == (2, 0, 1)
    plan = PresentPlan.of(world.coordinator).model_dump()
    assert (plan["version"], plan["flows"][0]["priorities"]) == (3, (2, 0, 1))


def test_a_plan_without_priorities_keeps_its_old_form(world):
    record = world.serve("f", "nat@n", "a w n e z", priorities=[0])
    plan = PresentPlan.of(world.coordinator).model_dump()
    assert plan["version"] == 1 and "priorities" not in plan["flows"][0]
    assert Flow.of(record, world.coordinator).priorities == (0,)


def test_they_survive_a_repair_a_restart_and_an_outage(world):
    world.serve("f", "nat@n", "a w n e z", priorities=[3])
    world.kill_switch("n")
    world.wait(5)
    assert told(world) == {("nat", "s"): {"f": {0: 3}}}
    assert world.events("flows_rerouted")[-1].routes[0].priorities == (3,)
    world.restart()
    assert told(world) == {("nat", "s"): {"f": {0: 3}}}  # before any switch is read
    world.cut("a", "w")
    world.wait(2)
    assert world.states() == {"f": "unserved"}
    world.mend("a", "w")
    world.wait(2)
    assert told(world) == {("nat", "s"): {"f": {0: 3}}}


def test_the_instance_that_is_left_keeps_the_old_priority_while_packets_come(world):
    world.serve("f", "nat@n", "a w n e z", priorities=[3])
    world.move(planned("f", "nat@s", "a w s e z", priorities=[1])[1])
    for _ in range(2):
        assert told(world) == {("nat", "n"): {"f": {0: 3}}, ("nat", "s"): {"f": {0: 1}}}
        world.restart()
    world.wait(2)
    drain(world, "s")
    world.wait(2)
    assert told(world) == {("nat", "n"): {"f": {0: 1}}}


def test_a_plug_in_changes_priorities_and_no_rule():
    world = World(square(), algorithm=f"{__name__}:NewestFirst")
    world.add(request("old"))
    world.wait(1)
    old, revision = world.coordinator.flows["old"], world.logic.instances_revision
    itinerary, tables = old.live, world.tables()
    world.add(request("new", 5001))
    watch(world, old)
    assert (old.state, old.live, old.retiring) == ("active", itinerary, ())
    assert all(tables[node].items() <= table.items() for node, table in world.tables().items())
    world.wait(1)
    assert told(world) == {("firewall", "n"): {"old": {0: 1}}} and world.logic.instances_revision > revision


def test_by_hand_even_a_pinned_flow_changes_its_priority():
    world = World(square(), unmovable=frozenset({"nat"}))
    record = world.serve("f", "nat@n", "a w n e z", priorities=[2])
    world.wait(1)
    changes, revision = world.changes, world.logic.instances_revision
    world.move(planned("f", "nat@n", "a w n e z")[1])
    assert (record.state, record.origin) == ("active", None)
    world.wait(1)
    assert told(world) == {("nat", "n"): {}}
    assert world.changes == changes and world.logic.instances_revision > revision
    with pytest.raises(ConflictError, match="it is pinned"):
        world.move(planned("f", "nat@s", "a w s e z")[1])


def test_a_refused_move_by_hand_moves_no_flow(world):
    world.serve("f", "nat@n", "a w n e z")
    world.serve("g", "ids@n", "a w n e z", 5001)
    good, before = planned("f", "nat@n", "a w n e z", priorities=[1])[1], PresentPlan.of(world.coordinator)
    drain(world, "s")
    for (_, bad), complaint in [
        (planned("g", "ids@s", "a w s e z"), "ids@s is on s, which is drained"),
        (planned("g", "ids@n", "a w n e z", priorities=[0, 0]), "has 2 priorities for 1 instances"),
        (planned("gg", "ids@n", "a w n e z"), "did you mean 'g'"),
    ]:
        with pytest.raises(InputError, match=complaint):
            world.move({key: good[key] + bad[key] for key in good})
        assert PresentPlan.of(world.coordinator).flows == before.flows
        assert set(world.coordinator.ledger.instances) == {"nat@n", "ids@n"}
