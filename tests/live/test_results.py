"""Results say what happened, and are never thrown away."""

import os
import resource
import signal
import threading
import time
from contextlib import contextmanager
from dataclasses import replace

import psutil
import pytest

from cluspr import ClusprError, Event, Flow, InputError, Link, Node, Scenario, check_plan
from cluspr.client import Client, UnreachableError
from cluspr.formats import load_measurements
from cluspr.reports.findings import Findings
from emulation import Testbed
from scripts.rigs.observing import until

pytestmark = pytest.mark.live

LINE = Scenario(
    (Node("a", "access"), Node("z", "access"), Node("m", "core", 8, 16), Node("n", "core", 8, 16)),
    (Link("a", "m", 15, 100), Link("m", "n", 20, 100), Link("n", "z", 15, 100)),
)
KINDS = "constant", "poisson", "tcp", "http"


@pytest.fixture(scope="module")
def running():
    with Testbed(LINE) as net:
        yield net


@pytest.fixture
def net(running):
    running.use_algorithm("icluspr")
    yield running
    running.scenario = LINE


def with_events(net, *events):
    net.scenario = replace(LINE, events=events)


@contextmanager
def after(delay_s, net, action):
    """Does it so long after the next measurement's first packet has reached an NF."""

    def packets():
        return sum(each.counters()["counters"].get("packets", 0) for each in net.instances)

    def act(before):
        deadline = time.monotonic() + 60
        while packets() == before and time.monotonic() < deadline:
            time.sleep(0.1)
        time.sleep(delay_s)
        action()

    thread = threading.Thread(target=act, args=[packets()])
    thread.start()
    try:
        yield
    finally:
        thread.join()


def children(*words):
    return [each for each in psutil.Process().children() if all(word in " ".join(each.cmdline()) for word in words)]


def test_ctrl_c_keeps_every_kind_of_traffic_as_partial(net, tmp_path):
    for kind in KINDS:
        net.add_flow("a", "z", ["dpi" if kind == "tcp" else "firewall"], traffic=kind, id=kind)
    with after(3, net, lambda: os.kill(os.getpid(), signal.SIGINT)), pytest.raises(KeyboardInterrupt):
        net.measure(60)
    net.save(tmp_path)
    measurements = load_measurements(tmp_path / "measurements.json")
    constant, poisson, tcp, http = measurements.flows
    assert measurements.partial and "interrupted" in measurements.notes[0] and 1 < measurements.duration_s < 30
    assert constant.sent == pytest.approx(measurements.duration_s * 1e6 / 8 / 1400, rel=0.2)
    assert constant.lost == poisson.lost == 0 < poisson.sent and constant.measured_delay_ms >= 50
    assert tcp.tcp.goodput_mbps > 1 and http.tcp.requests > 0 == http.tcp.failed_requests
    assert "This run is partial" in (tmp_path / "report.html").read_text()


def test_a_failed_call_to_the_controller_costs_nothing(net, monkeypatch):
    net.add_flow("a", "z", ["nat"])
    ask, failed = Client._ask, set()

    def fail_once(client, method, route, *body, **query):
        if (method, route) not in failed:
            failed.add((method, route))
            raise UnreachableError("no answer")
        return ask(client, method, route, *body, **query)

    monkeypatch.setattr(Client, "_ask", fail_once)
    measurements = net.measure(0.5)
    assert {("GET", "events"), ("GET", "flows"), ("PUT", "measurements")} <= failed
    assert not measurements.partial and measurements.flows[0].lost == 0 < measurements.flows[0].sent


def test_a_sender_that_dies_costs_only_its_own_flows(net):
    for kind in "constant", "poisson":
        net.add_flow("a", "z", ["nat"], traffic=kind)
    with after(0.5, net, lambda: children("generator", "packets")[0].kill()), pytest.raises(ClusprError, match="ended"):
        net.measure(2)
    measurements = net.results[0].measurements
    assert measurements.partial and "the sender of 1 flows failed" in " ".join(measurements.fidelity.reasons)
    assert [flow.sent > 100 for flow in measurements.flows] == [True, False]


@pytest.mark.parametrize("by_event", [True, False])
def test_a_killed_nf_keeps_its_place_among_the_witnesses(net, by_event):
    flow = net.add_flow("a", "z", ["firewall", "nat"])
    planned, pid = tuple(each.id for each in flow.instances), flow.instances[0].pid
    if by_event:
        with_events(net, Event(0.5, "kill-instance", instance="firewall"))
        measurements = net.measure(2)
        assert [each.what for each in measurements.events] == [f"kill-instance {planned[0]}"]
    else:  # a crash, of which the testbed has no warning
        with net.send([flow]) as traffic:
            time.sleep(0.5)
            os.kill(pid, signal.SIGKILL)
            flow.wait_until(lambda flow: flow.instances[0].pid not in (pid, None))
            flow.wait_until(lambda flow: flow.instances[0].counters()["flows"])
        measurements = traffic.measurements
    (result,) = net.results
    assert measurements.flows[0].seen_by == planned
    assert Findings("", result.scenario, result.plan, measurements).oddities() == []


def test_witnesses_are_those_of_this_measurement_alone(net):
    flow = net.add_flow("a", "z", ["firewall", "nat"])
    first = tuple(each.id for each in flow.instances)
    assert net.measure(0.3).flows[0].seen_by == first
    net.link("a", "m").set(loss_percent=99.9999)
    try:
        (lost,) = net.measure(0.3).flows
    finally:
        net.link("a", "m").set(loss_percent=0)
    assert lost.lost == lost.sent > 0 and lost.seen_by == ()
    node = flow.instances[0].node
    assert net.drain(node) == [] and node not in {each.node for each in flow.instances}
    assert net.measure(0.3).flows[0].seen_by == tuple(each.id for each in flow.instances) != first
    net.undrain(node)


def test_many_http_requests_at_once_all_succeed_and_the_senders_own_limit_is_named(net):
    net.add_flow("a", "z", rate_mbps=4, traffic="http", response_bytes=1000)
    net.link("m", "n").set(delay_ms=120)  # 500 requests a second, each open for 0.6 s
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    try:
        http = net.measure(1.5).flows[0].tcp
        resource.setrlimit(resource.RLIMIT_NOFILE, (450, limits[1]))
        limited = net.measure(1.5)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        net.link("m", "n").set(delay_ms=20)
    assert http.requests > 600 and http.failed_requests == limited.flows[0].tcp.failed_requests == 0
    assert limited.flows[0].tcp.requests < 600 and "its own limit" in " ".join(limited.fidelity.reasons)


def test_a_flow_of_ten_bits_a_second_is_measured_beside_the_others(net):
    net.add_flows([Flow(name, "a", "z", ("firewall",), rate) for name, rate in (("usual", 1), ("tiny", 0.00001))])
    measurements = net.measure(0.5)
    assert all(flow.measured_delay_ms >= 50 and flow.lost == 0 for flow in measurements.flows)
    assert any("tiny" in note for note in measurements.notes)


def test_undoing_events_leaves_what_the_script_had_set(net):
    net.add_flow("a", "z", ["nat"])
    there, back, other = net.link("m", "n"), net.link("n", "m"), net.link("n", "z")
    back.set(delay_ms=33, both_ways=False)
    with_events(net, Event(0, "set-link", ("m", "n"), delay_ms=40), Event(0, "set-link", ("n", "z"), delay_ms=40))

    def overrule():
        until(lambda: other.delay_ms == 40)
        time.sleep(0.3)
        other.set(delay_ms=17)

    try:
        with after(0, net, overrule):
            measurements = net.measure(2.5)
        assert (there.delay_ms, back.delay_ms, other.delay_ms) == (20, 33, 17)
        assert [each.what for each in measurements.events][2:] == ["set-link n - z, delay_ms 17"]
    finally:
        there.set(delay_ms=20)
        other.set(delay_ms=15)


def test_events_fail_the_controller_and_no_packet_is_lost(net):
    flow = net.add_flow("a", "z", ["firewall", "nat"])
    with_events(net, Event(0.2, "freeze-controller"), Event(0.5, "restore-controller"), Event(0.8, "kill-controller"))
    measurements = net.measure(2)
    assert [each.what for each in measurements.events] == [event.action for event in net.scenario.events]
    assert not measurements.partial and measurements.flows[0].lost == 0 < measurements.flows[0].sent
    assert flow.state == "active" and net.controller.log().count("API on") >= 2
    with pytest.raises(InputError, match="did you mean 'kill-controller'"):
        net.apply("kill-controler")


def test_background_traffic_runs_beside_a_measurement_and_addresses_tell_flows_apart(net):
    spare_ip = net["z"].ip.removesuffix("1") + "9"
    steady = net.add_flow("a", "z", ["ids"], src_ip=net["a"].ip, dst_ip=net["z"].ip, id="steady")
    net.add_flow("a", "z", ["nat"], dst_ip=spare_ip, id="measured")
    with net.send([steady]) as background:
        with pytest.raises(InputError, match="sending already"):
            net.send(["steady"])
        (measured,) = net.measure(0.5).flows
        net["a"].run(["ping", "-c1", "-W5", spare_ip], check=True)
        net.flow("measured").remove()
        with pytest.raises(InputError, match="every active flow is sending in the background"):
            net.measure(0.5)
    (sent,) = background.measurements.flows
    assert (measured.id, measured.seen_by, sent.seen_by) == ("measured", ("nat-0",), ("ids-0",))
    assert sent.sent > measured.sent > 0 == sent.lost and not background.measurements.partial
    assert net.results[0].measurements.flows == (measured,)


def test_runs_are_compared_and_saved_after_the_block(tmp_path):
    scenario = replace(LINE, flows=(Flow("f", "a", "z", ("firewall", "nat"), 1),))
    with Testbed(scenario) as net:
        for algorithm in "cluspr", "examples/on_path.py:OnPath":
            net.run(algorithm, duration_s=0.3)
    assert "OnPath" in net.save(tmp_path).read_text()
    assert [check_plan(each.scenario, each.plan) for each in net.results] == [[], []]
    assert len(list(tmp_path.glob("*/measurements.json"))) == 2
