"""Someone else changes the rules, on switches that tell of it and on those that must be asked."""

import pytest

from controller.network.messages import ReadTable
from controller.steering.rules import Rule
from tests.controller.networks import square
from tests.controller.world import World

PATH = "a w n e z"
DROP = Rule((0, 999, ()))


@pytest.fixture(params=["monitored", "monitored, dilated", "polled", "polled, dilated"])
def world(tmp_path, request):
    dilation = 50 if "dilated" in request.param else 1
    made = World(square(), tmp_path / "state.db", has_monitors="monitored" in request.param, dilation=dilation)
    made.serve("f", "nat@n", PATH)
    made.wait(1.3)
    yield made
    made.store.close()


def kinds(world):
    return [event.kind for event in world.coordinator.event_log.events]


def assert_undone(world, tables):
    world.wait(4)
    assert world.tables() == tables and world.coordinator.fabric.ready
    world.assert_served("f")


@pytest.mark.parametrize("nodes", ["n", "a", "spur", "a w n e z s spur"])
def test_emptied_tables_are_filled_and_no_link_is_blamed(world, nodes):
    tables = world.tables()
    for node in nodes.split():
        world.tamper(node, remove=tables[node])
    assert_undone(world, tables)
    world.wait(60)
    assert kinds(world) == ["rules_restored"] * len(nodes.split())
    told = {event.message.partition(" of its rules back")[0] for event in world.events("rules_restored")}
    assert told == {f"switch {node} has {len(tables[node])}" for node in nodes.split()}


def test_each_rule_is_put_back_when_it_is_deleted_or_changed(world):
    tables = world.tables()
    for place, rule in tables["n"].items():
        world.tamper("n", remove=[place])
        assert_undone(world, tables)
        world.tamper("n", add=[Rule(place, (("udp_dst", 9),))])
        assert_undone(world, tables)
        deleted, changed = world.events("rules_restored")[-2:]
        assert deleted.message.endswith("was deleted") and changed.message.endswith("actions=set_field:9->udp_dst")
        assert f"table={rule.key[0]},priority={rule.key[1]}" in deleted.message
    assert kinds(world) == ["rules_restored"] * 2 * len(tables["n"])


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (DROP, "table=0,priority=999 actions=drop"),
        (
            Rule((2, 11, (("eth_type", 0x800),)), expires=True),
            "priority=11,eth_type=0x0800 actions=drop with a timeout",
        ),
        (Rule((200, 0, ()), foreign=True), "table=200,priority=0 actions=..."),
    ],
)
@pytest.mark.parametrize("away", [None, "switch", "controller"])
def test_a_foreign_rule_is_removed_and_named(world, rule, words, away):
    tables = world.tables()
    if away:
        world.disconnect("n")
    world.tamper("n", add=[rule])
    if away == "controller":
        world.restart()
    world.reconnect("n")
    assert_undone(world, tables)
    (event,) = world.coordinator.event_log.events
    assert event.kind == "foreign_rules" and "switch n " in event.message and event.message.endswith(words)


def test_a_foreign_rule_that_looks_like_ours_is_named_too(world):
    tables = world.tables()
    (table, priority, match), rule = next(each for each in tables["a"].items() if each[1].set_fields and each[1].goto)
    world.tamper("a", add=[rule._replace(key=(table, priority + 1, match))])
    assert_undone(world, tables)
    assert kinds(world) == ["foreign_rules"]


def test_the_rules_of_forgotten_flows_are_not_foreign(world):
    world.serve("g", "ids@s", "a w s e n spur", 5001)
    world.logic.set_network(world.coordinator.setup, True, world.now)
    world.wait(4)
    assert (kinds(world), world.tables()) == ([], World(square()).tables())


def test_a_flow_is_not_active_while_its_rule_is_missing(world):
    world.refuses = lambda node, rule: True
    world.tamper("z", remove=world.tables()["z"])
    world.wait(4)
    assert world.states()["f"] != "active" and "rules_restored" not in kinds(world)


def test_someone_who_never_stops_does_not_hold_up_our_changes(world):
    world.remove("f")
    for priority in range(100):
        world.now += 0.05
        world.tamper("z", add=[Rule((9, priority, ()))])
        while world.mail:
            world.deliver()
    assert not world.coordinator.rollout.leaving
    assert 1 <= len(world.events("foreign_rules")) <= 21


def test_a_switch_that_tells_of_changes_is_not_read_again():
    world = World(square())
    for _ in range(100):
        world.now += 0.25
        world.step()
        assert not any(isinstance(message, ReadTable) for message in world.mail)
        world.settle()


def test_a_silent_cut_is_still_found_among_polled_switches():
    world = World(square(), has_monitors=False)
    world.serve("f", "", PATH)
    world.cut("n", "e", silent=True)
    world.wait(2)
    assert world.send("f").path == ["a", "w", "s", "e", "z"]
