import pytest

from cluspr.model import Flow
from emulation.emulator import Settings, running_emulator
from emulation.measure.all_at_once import deploy, measure
from emulation.network.datapaths.userspace import UserspaceDatapath
from tests.live.support import NETWORK

pytestmark = pytest.mark.live


class WithoutXdp(UserspaceDatapath):
    trunk_types = ("system",)


def test_without_af_xdp_packets_still_arrive_and_the_cost_is_stated():
    flows = [Flow("f", "west", "east", ("nat", "ids"), 0.3)]
    with running_emulator(NETWORK, Settings(datapath=WithoutXdp)) as testbed:
        plan = deploy(testbed, flows)
        measurements = measure(testbed, flows, 1)
    (measured,) = measurements.flows
    assert measured.seen_by == plan.flows[0].instances
    assert measured.lost == 0 < measured.sent
    assert "AF_XDP is not available" in measurements.notes[0]
