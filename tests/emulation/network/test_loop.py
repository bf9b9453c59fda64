"""The link loop alone. The test plays the switch, two hosts and an NF, and is slow where it wants lateness.

Each bound comes from clock readings around the steps, so it holds however busy the machine is.
"""

import socket
import struct
import time
from contextlib import ExitStack, closing

import pytest

from cluspr.clock import Clock
from emulation.network.links.loop import LinkLoop, lateness_bin_ms
from emulation.network.links.shared_trunk import SharedTrunk
from emulation.system.namespaces import WITHOUT_IPV6, NetworkNamespace, run

pytestmark = pytest.mark.root

SOURCE, NF, DESTINATION = 1, 3, 5  # their VLANs
TRAILER_BYTES = 16
PAUSE_S = 0.03


def datagram(identifier=1, address=1):
    ip = struct.pack("!BxHH2xBBHII", 0x45, 68, identifier, 64, 17, address, address, 2)
    return (
        bytes.fromhex("020000000001 060000010001 0800") + ip + struct.pack("!4H", address, 7, 48, address) + bytes(40)
    )


class Rig:
    def __init__(self, stack):
        run(["ip", "link", "add", "switch", "type", "veth", "peer", "name", "links"])
        for side in "switch", "links":
            run(["ip", "link", "set", side, "up"])
        self._switch = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        self._switch.bind(("switch", 3))  # every protocol
        self._switch.settimeout(10)
        self._hosts, taps = {}, {}
        for vlan in SOURCE, NF, DESTINATION:
            self._hosts[vlan], taps[vlan] = map(stack.enter_context, socket.socketpair(type=socket.SOCK_DGRAM))
            self._hosts[vlan].settimeout(10)
            taps[vlan].setblocking(False)
        self._loop = LinkLoop("links", "switch", stack.enter_context(closing(SharedTrunk())))
        stack.callback(self._loop.close)
        for vlan, tap in taps.items():
            self._loop.connect(vlan, vlan + 1, tap_of_b=tap.fileno())
        self._loop.set_clock(Clock())
        self._loop.start()

    def send(self, vlan, frame):
        """From a host to the switch. Returns the frame with its trailer, and when that says it was due, in seconds."""
        self._hosts[vlan].send(frame)
        carried = self._switch.recv(2000)  # the kernel has taken the tag off
        assert carried[:-TRAILER_BYTES] == frame
        return carried, struct.unpack_from("q", carried, len(frame))[0] / 1e9

    def forward(self, vlan, carried):
        """From the switch to a host. Returns times before and after the host got it."""
        before_s = time.monotonic()
        self._switch.send(carried[:12] + struct.pack("!HH", 0x8100, vlan) + carried[12:])
        assert self._hosts[vlan].recv(2000) == carried[:-TRAILER_BYTES]
        return before_s, time.monotonic()

    def lateness_ms(self):
        return [lateness_bin_ms(number) for number, count in enumerate(self._loop.lateness()) for _ in range(count)]


@pytest.fixture
def rig():
    with ExitStack() as stack:
        namespace = stack.enter_context(closing(NetworkNamespace.create()))
        namespace.configure(WITHOUT_IPV6)
        with namespace.entered():
            rig = Rig(stack)
        yield rig


@pytest.mark.parametrize("passed", [datagram(), datagram(address=9)], ids=["unchanged", "translated"])
def test_a_visit_costs_the_nfs_own_time_and_not_the_lateness_before_it(rig, passed):
    carried, due_s = rig.send(SOURCE, datagram())
    time.sleep(PAUSE_S)
    before_s, got_s = rig.forward(NF, carried)
    time.sleep(PAUSE_S)
    sent_s = time.monotonic()
    _, left_s = rig.send(NF, passed)
    assert sent_s - got_s <= left_s - due_s <= time.monotonic() - before_s


@pytest.mark.parametrize(("vlan", "frame"), [(NF, datagram(2)), (SOURCE, datagram())], ids=["new", "from elsewhere"])
def test_another_frame_gains_nothing_from_a_late_one(rig, vlan, frame):
    carried, _ = rig.send(SOURCE, datagram())
    time.sleep(PAUSE_S)
    rig.forward(NF, carried)
    sent_s = time.monotonic()
    assert rig.send(vlan, frame)[1] >= sent_s


def test_a_frame_gains_nothing_from_a_later_one_that_looks_the_same(rig):
    first, due_s = rig.send(SOURCE, datagram())
    _, got_s = rig.forward(NF, first)
    second, _ = rig.send(SOURCE, datagram())
    time.sleep(PAUSE_S)
    rig.forward(NF, second)
    sent_s = time.monotonic()
    assert rig.send(NF, datagram())[1] - due_s >= sent_s - got_s


def test_lateness_is_noted_at_the_nf_where_it_arose_and_at_a_host_that_it_reaches(rig):
    carried, _ = rig.send(SOURCE, datagram())
    time.sleep(PAUSE_S)
    rig.forward(NF, carried)
    (first_ms,) = rig.lateness_ms()
    assert first_ms >= 1000 * PAUSE_S

    sent_s = time.monotonic()
    carried, _ = rig.send(NF, datagram())
    _, got_s = rig.forward(NF, carried)
    noted_ms = rig.lateness_ms()
    noted_ms.remove(first_ms)
    assert noted_ms[0] <= 1000 * (got_s - sent_s) + 10  # the widest bin

    rig.forward(DESTINATION, rig.send(NF, datagram())[0])
    assert sum(late_ms >= first_ms for late_ms in rig.lateness_ms()) >= 2
