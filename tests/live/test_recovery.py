"""Failures and changes on a live testbed, with iperf counting what is lost. How long an outage lasts is benchmarked."""

import os
import signal
import time
from contextlib import contextmanager

import pytest

from cluspr.model import Flow
from emulation import Testbed
from scripts.rigs.moving import Mover
from scripts.rigs.networks import square
from scripts.rigs.observing import api, flows_by_id, process_ids, rule_ages_s, until
from tests.live.support import hand_plan, output

pytestmark = pytest.mark.live

ROUTES = {"north": ("firewall@n nat@n", "a w n e z"), "south": ("ids@s", "w s e")}
FLOWS = {
    "north": Flow("north", "a", "z", ("firewall", "nat"), 0.5, max_delay_ms=8),
    "south": Flow("south", "w", "e", ("ids",), 0.5),
}

PACKETS_PER_S = 0.5e6 / 8 / 1400


@pytest.fixture(scope="module")
def running():
    # The other live tests run on Ryu where it is installed, so these run on os-ken.
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CLUSPR_FRAMEWORK", "os-ken")
        with Testbed(square()) as testbed:
            assert api(testbed).health()["framework"] == "os-ken"
            yield testbed


@pytest.fixture
def testbed(running):
    """With two flows that share no link and no instance."""
    running.use_algorithm("icluspr")
    running.add_flows(FLOWS.values(), plan=hand_plan(ROUTES, square()))
    yield running
    log = running.controller.log()
    assert not any(sign in log for sign in ("Traceback", "refused", "reports")), log


def await_flows(testbed, **paths):
    """Until these flows are active on these paths."""

    def now():
        flows = flows_by_id(testbed)
        return {name: " ".join(flows[name]["path"]) for name in paths if flows[name]["state"] == "active"}

    until(lambda: now() == paths)


@contextmanager
def traffic(testbed, after_s=0.2):
    """Both flows send from before the block until a while after. Then the dictionary holds each one's result."""
    by_id = {}
    with testbed.send(list(FLOWS)) as background:
        time.sleep(0.2)
        yield by_id
        time.sleep(after_s)
    by_id.update({flow.id: flow for flow in background.measurements.flows})


def assert_nothing_lost(results, *names):
    for name in names or FLOWS:
        assert results[name].sent > 10 and results[name].lost == 0, (name, results[name])


def assert_both_are_served(testbed):
    """Every packet arrives, and each instance of its chain has counted it."""

    instances = {instance for name in FLOWS for instance in testbed.flow(name).instances}

    def counted():
        return sum(record["forward"] for instance in instances for record in instance.counters()["flows"])

    before = counted()
    with traffic(testbed) as results:
        pass
    assert_nothing_lost(results)
    assert counted() - before >= sum(len(FLOWS[name].chain) * result.sent for name, result in results.items())


def events(testbed, kind):
    return [event["flows"] for event in testbed.controller.events() if event["kind"] == kind]


def test_a_killed_controller_loses_no_packet_and_changes_only_foreign_rules(testbed):
    flows, rules, processes = flows_by_id(testbed), rule_ages_s(testbed), process_ids(testbed)
    began = time.monotonic()
    with traffic(testbed) as results:
        testbed.controller.kill()
        for stray in "priority=7,arp,arp_op=1,reg0=5,actions=flood", "table=9,ipv6,actions=resubmit(,10)":
            testbed.switch("w").ofctl("add-flow", stray)
        testbed.controller.restore()
        assert (flows_by_id(testbed), process_ids(testbed)) == (flows, processes)
    elapsed_s, after = time.monotonic() - began, rule_ages_s(testbed)
    assert_nothing_lost(results)
    assert after.keys() == rules.keys() and min(after.values()) >= elapsed_s


def test_other_flows_come_and_go_unnoticed(testbed):
    rules, processes = rule_ages_s(testbed), process_ids(testbed)
    others = [Flow(f"other{n}", "a", "z", (("firewall", "dpi"), ("proxy", "ids"))[n % 2], 0.1) for n in range(40)]
    with traffic(testbed) as results:
        assert {flow.state for flow in testbed.add_flows(others)} == {"active"}
        assert len(process_ids(testbed)) > len(processes)
        api(testbed).remove_flows([flow.id for flow in others], wait_s=60)
    until(lambda: process_ids(testbed) == processes)
    assert_nothing_lost(results)
    assert rule_ages_s(testbed).keys() == rules.keys()


@pytest.mark.parametrize("silent", [False, True])
def test_traffic_goes_round_a_cut_link_and_comes_back(testbed, silent):
    rules = rule_ages_s(testbed)
    with traffic(testbed) as results:
        testbed.link("n", "e").cut(silent=silent)
        await_flows(testbed, north="a w n w s e z")
    assert_nothing_lost(results, "south")
    assert events(testbed, "flows_late") == [["north"]]
    with traffic(testbed) as results:
        testbed.link("n", "e").restore()
        await_flows(testbed, north="a w n e z")
    assert_nothing_lost(results)
    assert rule_ages_s(testbed).keys() == rules.keys()


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_a_dead_nf_lets_no_packet_pass_and_is_restarted(testbed, how):
    processes = process_ids(testbed)
    with traffic(testbed) as results:
        os.kill(processes["nat@n"], how)
        died_at = time.time()
        until(lambda: events(testbed, "instance_restarted"))
    assert_nothing_lost(results, "south")
    # Its replacement is started only after the controller has heard. A frozen one is noticed after seconds.
    noticed_at = next(event["time"] for event in testbed.controller.events() if event["kind"] == "instance_failed")
    assert results["north"].lost >= (noticed_at - died_at - 0.2) * PACKETS_PER_S
    assert {name for name, pid in process_ids(testbed).items() if pid != processes[name]} == {"nat@n"}
    assert_both_are_served(testbed)


def test_a_dead_switchs_instances_move_and_return(testbed):
    testbed.switch("n").kill()
    await_flows(testbed, north="a w s e z")
    assert_both_are_served(testbed)
    testbed.switch("n").restore()
    await_flows(testbed, north="a w n e z")
    assert_both_are_served(testbed)
    until(lambda: sorted(process_ids(testbed)) == ["firewall@n", "ids@s", "nat@n"])


def test_a_flow_that_cannot_be_served_says_so_and_returns(testbed):
    testbed.link("e", "z").cut()
    until(lambda: events(testbed, "flows_unserved") == [["north"]])
    assert testbed.flow("north").reason == "no working path leads from a to z"
    testbed.link("e", "z").restore()
    await_flows(testbed, north="a w n e z")
    assert_both_are_served(testbed)


def test_a_flow_that_is_added_while_its_end_is_down_is_served_when_that_returns(testbed):
    testbed.flow("north").remove()
    testbed.switch("z").kill()
    until(lambda: events(testbed, "switch_down"))
    request = {"id": "north", "src": "a", "dst": "z", "chain": FLOWS["north"].chain, "rate_mbps": 0.5}
    assert api(testbed).add_flows([request], wait_s=60)["flows"][0]["state"] == "unserved"
    testbed.switch("z").restore()
    until(lambda: testbed.flow("north").state == "active")
    assert_both_are_served(testbed)


def test_a_host_where_nfs_cannot_start_is_avoided_and_breaks_no_move(testbed):
    testbed.flow("north").remove()
    output(testbed.nf_host("n"), "ip link set eth0 down && ip link set eth0 name gone")
    try:
        (added,) = testbed.add_flows([FLOWS["north"]])
        assert (added.state, added.path) == ("active", tuple("awsez")) and events(testbed, "node_barred")
        processes = {each.id: each.pid for each in (*added.instances, testbed.instance("ids@s"))}
        with traffic(testbed) as results:
            stuck = testbed.drain("s")
    finally:
        output(testbed.nf_host("n"), "ip link set gone name eth0 && ip link set eth0 up")
    assert_nothing_lost(results)
    assert {flow.id for flow in stuck} == set(FLOWS) and ["south"] in events(testbed, "move_failed")
    assert process_ids(testbed).items() >= processes.items()


def test_moves_lose_no_packet_connection_or_signature(running):
    running.use_algorithm("icluspr")
    mover = Mover(running, udp_count=1)
    with mover.watched_traffic() as found:
        assert [mover.move_all() for _ in range(2)] == [3, 3]
    assert found.download_is_whole and found.datagrams and found.short_downloads, found
    assert (found.lost, found.unseen, found.resets, found.failed_downloads) == (0, 0, 0, 0), found
    assert found.matches == found.signatures > 0, found


def test_a_flow_that_a_slower_link_makes_late_moves_by_itself(testbed):
    late = Flow("late", "a", "z", ("dpi",), 0.5, max_delay_ms=12.5)
    (flow,) = testbed.add_flows([late], plan=hand_plan({"late": ("dpi@n", "a w n e z")}, square()))
    testbed.link("n", "e").set(delay_ms=20)
    try:
        until(lambda: flow.path == tuple("awsez"))
        assert events(testbed, "link_delay_changed") and api(testbed).flow("late")["met"]
        (measured,) = testbed.send([flow], duration_s=0.3).wait().flows
        assert measured.sent > 0 == measured.lost
    finally:
        testbed.link("n", "e").set(delay_ms=2)
