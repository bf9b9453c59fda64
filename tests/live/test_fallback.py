import re
from contextlib import closing
from pathlib import Path
from shutil import which

import pytest

from cluspr.model import Flow
from emulation import Testbed
from emulation.network.datapaths.userspace import UserspaceDatapath
from emulation.network.links.shared_trunk import SharedTrunk
from tests.live.support import NETWORK

pytestmark = pytest.mark.live


class WithoutXdp(UserspaceDatapath):
    trunk_types = ("system",)


class WithoutSharing(UserspaceDatapath):
    """As an Open vSwitch that has libxdp built in, and so never calls our stand-ins."""

    def _start_open_vswitch(self, stack):
        self._shared = stack.enter_context(closing(SharedTrunk()))
        stack.enter_context(self.ovs.running(self.settings))


@pytest.mark.parametrize(
    ("datapath", "note"),
    [(UserspaceDatapath, "^$"), (WithoutSharing, "does not share memory|AF_XDP"), (WithoutXdp, "AF_XDP is not")],
)
def test_packets_arrive_on_each_kind_of_trunk_and_a_slow_one_is_noted(datapath, note, monkeypatch):
    if datapath is UserspaceDatapath and b"xsk_socket__create" not in Path(which("ovs-vswitchd")).read_bytes():
        pytest.skip("this Open vSwitch was built without AF_XDP")
    monkeypatch.setattr("emulation.network.datapaths.choice.UserspaceDatapath", datapath)
    with Testbed(NETWORK, datapath="userspace") as net:
        net.add_flows([Flow("f", "west", "east", ("nat", "ids"), 0.3)])
        plan, measurements = net.plan(), net.measure(0.5)
    (measured,) = measurements.flows
    assert measured.seen_by == plan.flows[0].instances
    assert measured.lost == 0 < measured.sent
    assert re.search(note, " ".join(measurements.notes))
