"""A repair keeps to growing cores, named resources, strict bounds and the price of servers, all at once."""

import subprocess
from dataclasses import replace

import cluspr
from cluspr.model import Flow, Link, NFType, Node, Prices, Scenario
from emulation import Testbed
from scripts.rigs.observing import api
from tests.live.command import BIN
from tests.live.support import BUSY_MS

# Each lies on a way of its own from a to z, which takes twice this many ms.
HOSTS = {
    Node("first", "core", 8, 16, {"gpu": 1}): 10,
    Node("no-gpu", "core", 8, 16): 12,
    Node("small", "core", 2, 16, {"gpu": 1}): 14,
    Node("last", "core", 8, 16, {"gpu": 1}): 30,
}
NETWORK = Scenario(
    (Node("a", "access"), Node("z", "access"), *HOSTS),
    tuple(Link(end, host.id, delay_ms, 100) for host, delay_ms in HOSTS.items() for end in "az"),
    (NFType("dpi", cores_per_mbps=0.5, needs={"gpu": 1}), NFType("firewall")),
    prices=Prices(core_price=10, hop_price=0, server_price=100),
)
FLOWS = (
    Flow("video", "a", "z", ("dpi",), 4, max_delay_ms=60, strict=True),  # its instance takes 3 cores
    Flow("voice", "a", "z", ("firewall",), 1, max_delay_ms=20, strict=True),
    Flow("web", "a", "z", ("firewall",), 1),
)


def test_a_repair_keeps_to_all_four(tmp_path):
    with Testbed(NETWORK) as net:
        check_repair(net, tmp_path)


def check_repair(net, folder):
    def round_trip_ms(flow):
        command = ["ping", "-nqc3", "-i0.02", f"-W{0.3 * net.dilation}", flow.match["dst_ip"]]
        times = net["a"].run(command).stdout.partition(" = ")[2]
        return float(times.split("/")[0]) / net.dilation if times else None

    video, voice, web = (
        net.add_flow(
            "a", "z", each.chain, id=each.id, rate_mbps=each.rate_mbps, max_delay_ms=each.max_delay_ms,
            strict=each.strict, protocol="icmp", dst_ip=f"10.0.2.{100 + number}",
        )
        for number, each in enumerate(FLOWS)
    )  # fmt: skip
    assert {flow.path[1] for flow in (video, voice, web)} == {"first"} and round_trip_ms(voice) >= 40
    api(net).move_flows({"flows": [{"id": "web", "instances": [web.instances[0].id], "priorities": [2]}]}, wait_s=30)

    net.switch("first").kill()
    for flow in video, web:  # The one needs a GPU and the cores. The other then spares a second server.
        flow.wait_until(lambda flow: flow.state == "active" and flow.path == ("a", "last", "z"))
        assert 120 <= round_trip_ms(flow) <= 120 + BUSY_MS
    assert (voice.state, round_trip_ms(voice)) == ("unserved", None) and "strict" in voice.reason
    assert [event["flows"] for event in net.controller.events() if event["kind"] == "flows_unserved"] == [["voice"]]
    assert web.priorities == (2,) and api(net).network()["cost_per_hour"] == (3 + 1) * 10 + 100

    cluspr.save(replace(NETWORK, flows=FLOWS), folder / "scenario.json")
    cluspr.save(net.plan(), folder / "plan.json")
    subprocess.run([BIN / "cluspr", "check", "scenario.json", "plan.json"], cwd=folder, check=True)

    net.switch("first").restore()
    voice.wait_until(lambda flow: flow.state == "active")
    assert 40 <= round_trip_ms(voice) <= 40 + BUSY_MS
