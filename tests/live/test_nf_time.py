"""The links make up for their own lateness at an NF, and must never make up for the time that the NF takes."""

import pytest

from cluspr import Link, NFType, Node, Scenario
from emulation import Testbed
from tests.live.support import withdraw

pytestmark = pytest.mark.live

OWN_MS = 4
SLOW_NF = f"""
import time

from nf_containers import NetworkFunction


class Slow(NetworkFunction):
    def process(self, packet):
        time.sleep({OWN_MS / 1000})
        return packet.frame
"""
# The links are long enough to hide all that the NFs take, if they were to.
NETWORK = Scenario(
    nodes=(Node("a", "access"), Node("m", "core", 8, 16), Node("z", "access")),
    links=(Link("a", "m", 15, 100), Link("m", "z", 15, 100)),
    nf_types=(NFType("slow"), NFType("slower"), NFType("nat"), NFType("ids"), NFType("firewall", delay_ms=3)),
)


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nfs")
    (folder / "slow.py").write_text(SLOW_NF)
    (folder / "slower.py").write_text(SLOW_NF.replace("sleep(", "sleep(2 * "))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CLUSPR_NF_PATH", str(folder))
        with Testbed(NETWORK) as testbed:
            yield testbed


@pytest.mark.parametrize(
    ("chain", "own_ms"),
    [(["slow"], OWN_MS), (["slow", "nat", "slower"], 3 * OWN_MS), (["nat", "firewall", "ids"], 0)],
    ids=["one", "three on a node", "a declared delay"],
)
def test_no_round_trip_is_shorter_than_the_plan_and_the_nfs_own_time(net, chain, own_ms):
    flow = net.add_flow("a", "z", chain, protocol="icmp")
    try:
        planned_ms, round_trips_ms = flow.delay_ms, net.host("a").ping("z", 20, 0.03)
    finally:
        withdraw(net, flow)
    assert len(round_trips_ms) == 20
    assert min(round_trips_ms) >= 2 * (planned_ms + own_ms)
