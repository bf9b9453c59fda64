"""Failures and changes on a live testbed, with iperf counting what is lost. How long an outage lasts is benchmarked."""

import signal
import time
from contextlib import contextmanager

import pytest

from cluspr.model import Flow
from emulation.emulator import Settings, running_emulator
from emulation.network.hosts import INTERFACE
from tests.controller.networks import planned, square
from tests.live import moving
from tests.live.background import sending, stream_of
from tests.live.observing import flows_by_id, process_ids, rule_ages_s, until

pytestmark = pytest.mark.live

ROUTES = {"north": ("firewall@n nat@n", "a w n e z"), "south": ("ids@s", "w s e")}
FLOWS = {
    "north": Flow("north", "a", "z", ("firewall", "nat"), 0.5, max_delay_ms=8),
    "south": Flow("south", "w", "e", ("ids",), 0.5),
}


@pytest.fixture(scope="module")
def running():
    # The other live tests run on Ryu where it is installed, so these run on os-ken.
    with running_emulator(square(), Settings(controller_environment={"CLUSPR_FRAMEWORK": "os-ken"})) as testbed:
        yield testbed


@pytest.fixture
def testbed(running):
    """With two flows that share no link and no instance."""
    running.use_algorithm("icluspr", {})
    for name, route in ROUTES.items():
        assert running.client.add_flows([running.request(FLOWS[name])], plan=planned(name, *route)[1])
    await_flows(running, north="a w n e z", south="w s e")
    yield running
    log = running.controller.log.read_text()
    assert not any(sign in log for sign in ("Traceback", "refused", "reports")), log


def await_flows(testbed, **paths):
    """Until these flows are active on these paths."""

    def now():
        flows = flows_by_id(testbed)
        return {name: " ".join(flows[name]["path"]) for name in paths if flows[name]["state"] == "active"}

    until(lambda: now() == paths)


@contextmanager
def traffic(testbed, duration_s):
    """Both flows send. Afterwards the dictionary holds each one's result."""
    by_id = {}
    with sending([stream_of(testbed, flow) for flow in FLOWS.values()], duration_s) as results:
        time.sleep(0.2)
        yield by_id
    by_id.update(zip(FLOWS, results, strict=True))


def assert_nothing_lost(results, *names):
    for name in names or FLOWS:
        assert results[name].sent > 10 and results[name].lost == 0, (name, results[name])


def assert_both_are_served(testbed):
    """Every packet arrives, and each instance of its chain has counted it."""

    def counted():
        records = [record for each in testbed.instances.with_stats() for record in each.nf.stats["flows"]]
        return sum(record["forward"] for record in records)

    before = counted()
    with traffic(testbed, 0.5) as results:
        pass
    assert_nothing_lost(results)
    assert counted() - before >= sum(len(FLOWS[name].chain) * result.sent for name, result in results.items())


def events(testbed, kind):
    return [event["flows"] for event in testbed.client.events()["events"] if event["kind"] == kind]


def test_a_killed_controller_loses_no_packet_and_changes_only_foreign_rules(testbed):
    flows, rules, processes = flows_by_id(testbed), rule_ages_s(testbed), process_ids(testbed)
    began = time.monotonic()
    with traffic(testbed, 4) as results:
        testbed.controller.kill()
        for stray in "priority=7,arp,arp_op=1,reg0=5,actions=flood", "table=9,ipv6,actions=resubmit(,10)":
            testbed.datapath.ovs.ofctl("add-flow", testbed.datapath.switches["w"].name, stray)
        testbed.controller.start()
        testbed.wait_until_ready()
    elapsed_s, after = time.monotonic() - began, rule_ages_s(testbed)
    assert_nothing_lost(results)
    assert after.keys() == rules.keys() and min(after.values()) >= elapsed_s
    assert (flows_by_id(testbed), process_ids(testbed)) == (flows, processes)


def test_other_flows_come_and_go_unnoticed(testbed):
    rules, processes = rule_ages_s(testbed), process_ids(testbed)
    others = [Flow(f"other{n}", "a", "z", (("firewall", "dpi"), ("proxy", "ids"))[n % 2], 0.1) for n in range(40)]
    with traffic(testbed, 3) as results:
        assert {flow["state"] for flow in testbed.add_flows(others).values()} == {"active"}
        assert len(process_ids(testbed)) > len(processes)
        testbed.client.remove_flows([flow.id for flow in others], wait_s=60)
    until(lambda: process_ids(testbed) == processes)
    assert_nothing_lost(results)
    assert rule_ages_s(testbed).keys() == rules.keys()


@pytest.mark.parametrize("silent", [False, True])
def test_traffic_goes_round_a_cut_link_and_comes_back(testbed, silent):
    rules = rule_ages_s(testbed)
    with traffic(testbed, 1.5) as results:
        testbed.datapath.cut_link("n", "e", silent=silent)
        await_flows(testbed, north="a w n w s e z")
    assert_nothing_lost(results, "south")
    assert events(testbed, "flows_late") == [["north"]]
    with traffic(testbed, 1.5) as results:
        testbed.datapath.restore_link("n", "e")
        await_flows(testbed, north="a w n e z")
    assert_nothing_lost(results)
    assert rule_ages_s(testbed).keys() == rules.keys()


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_nf_is_restarted(testbed, how):
    processes = process_ids(testbed)
    with traffic(testbed, 1) as results:
        testbed.instances.find("nat@n").nf.process.send_signal(how)
    assert_nothing_lost(results, "south")
    until(lambda: events(testbed, "instance_restarted"))
    assert {name for name, pid in process_ids(testbed).items() if pid != processes[name]} == {"nat@n"}
    assert_both_are_served(testbed)


def test_no_packet_passes_an_nf_that_is_not_working(testbed):
    frozen = testbed.instances.find("nat@n").nf
    frozen.process.send_signal(signal.SIGSTOP)
    with traffic(testbed, 0.5) as results:
        pass
    # On a slow machine its replacement may be up in time, and has then counted whatever arrived.
    frozen.process.kill()
    until(lambda: events(testbed, "instance_restarted"))
    testbed.instances.with_stats()
    served = sum(record["forward"] for record in testbed.instances.find("nat@n").nf.stats["flows"])
    assert results["north"].sent - results["north"].lost <= served


def test_a_dead_switchs_instances_move_and_return(testbed):
    testbed.datapath.kill_switch("n")
    await_flows(testbed, north="a w s e z")
    assert_both_are_served(testbed)
    testbed.datapath.restore_switch("n")
    await_flows(testbed, north="a w n e z")
    assert_both_are_served(testbed)
    until(lambda: sorted(process_ids(testbed)) == ["firewall@n", "ids@s", "nat@n"])


def test_a_flow_that_cannot_be_served_says_so_and_returns(testbed):
    testbed.datapath.cut_link("e", "z")
    until(lambda: events(testbed, "flows_unserved") == [["north"]])
    assert testbed.client.flow("north")["reason"] == "no working path leads from a to z"
    testbed.datapath.restore_link("e", "z")
    await_flows(testbed, north="a w n e z")
    assert_both_are_served(testbed)


def test_a_flow_that_is_added_while_its_end_is_down_is_served_when_that_returns(testbed):
    testbed.client.remove_flows(["north"])
    testbed.datapath.kill_switch("z")
    until(lambda: events(testbed, "switch_down"))
    assert testbed.add_flows([FLOWS["north"]])["north"]["state"] == "unserved"
    testbed.datapath.restore_switch("z")
    until(lambda: testbed.client.flow("north")["state"] == "active")
    assert_both_are_served(testbed)


def test_a_host_where_nfs_cannot_start_is_avoided_and_breaks_no_move(testbed):
    testbed.client.remove_flows(["north"], wait_s=60)
    run = testbed.datapath.nf_hosts["n"].namespace.run
    run(["sh", "-c", f"ip link set {INTERFACE} down && ip link set {INTERFACE} name gone"])
    try:
        added = testbed.add_flows([FLOWS["north"]])["north"]
        assert (added["state"], added["path"]) == ("active", list("awsez")) and events(testbed, "node_barred")
        processes = process_ids(testbed)
        with traffic(testbed, 1) as results:
            stuck = testbed.client.drain("s", wait_s=60)["stuck"]
    finally:
        run(["sh", "-c", f"ip link set gone name {INTERFACE} && ip link set {INTERFACE} up"])
    assert_nothing_lost(results)
    assert {each["id"] for each in stuck} == set(FLOWS) and ["south"] in events(testbed, "move_failed")
    assert process_ids(testbed).items() >= {name: processes[name] for name in [*added["instances"], "ids@s"]}.items()


def test_moves_lose_no_packet_connection_or_signature(running):
    running.use_algorithm("icluspr", {})
    udp = moving.add_flows(running, 1)
    with moving.watched_traffic(running, udp, 3) as found:
        assert [moving.move_all(running) for _ in range(2)] == [3, 3]
    assert found.download_is_whole and found.datagrams and found.short_downloads, found
    assert (found.lost, found.unseen, found.resets, found.failed_downloads) == (0, 0, 0, 0), found
    assert found.matches == found.signatures > 0, found


def test_a_flow_that_a_slower_link_makes_late_moves_by_itself(testbed):
    late = Flow("late", "a", "z", ("dpi",), 0.5, max_delay_ms=12.5)
    testbed.client.add_flows([testbed.request(late)], plan=planned("late", "dpi@n", "a w n e z")[1], wait_s=60)
    testbed.datapath.set_link("n", "e", delay_ms=20)
    try:
        until(lambda: testbed.client.flow("late")["path"] == list("awsez"))
        assert events(testbed, "link_delay_changed") and testbed.client.flow("late")["met"]
        with sending([stream_of(testbed, late)], 0.3) as results:
            pass
        assert results[0].sent > 0 == results[0].lost
    finally:
        testbed.datapath.set_link("n", "e", delay_ms=2)
