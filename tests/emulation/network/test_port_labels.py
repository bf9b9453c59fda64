"""The labels, as the far end of a host's link sees them."""

import socket
from contextlib import closing

import pytest
from dpkt.ethernet import Ethernet
from dpkt.ip import IP
from dpkt.udp import UDP

from emulation.network.port_labels import label_ports
from emulation.system.namespaces import WITHOUT_IPV6, NetworkNamespace

pytestmark = pytest.mark.root

ADDRESSES = {"src": bytes([10, 0, 1, 1]), "dst": bytes([10, 0, 2, 1]), "p": 17}


@pytest.fixture
def macs_of():
    with closing(NetworkNamespace.create()) as host:
        host.configure(WITHOUT_IPV6)
        host.run(["ip", "-batch", "-"], stdin="link add eth0 type veth peer far\nlink set eth0 up\nlink set far up")
        assert label_ports([host], "eth0") == []
        with host.entered():
            near, far = (socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2))
        with near, far:
            near.bind(("eth0", 0x800))
            far.bind(("far", 0x800))
            far.settimeout(10)

            def send(packet):
                near.send(bytes(Ethernet(dst=b"\x0a" + bytes(5), src=bytes(6), data=packet)))
                frame = far.recv(2048)
                assert frame[14:] == bytes(packet)
                return frame[:6].hex(), frame[6:12].hex()

            yield send


def first(identifier, port):
    return IP(id=identifier, mf=1, data=UDP(sport=1, dport=port, data=bytes(64)), **ADDRESSES)


def later(identifier):
    return IP(id=identifier, offset=9, data=bytes(64), **ADDRESSES)


def test_each_fragment_gets_the_ports_of_its_own_datagram(macs_of):
    packets = first(7, 2), first(8, 3), later(7), later(8), first(7, 4), later(7)  # two sockets may use one identifier
    assert list(map(macs_of, packets)) == [("0a000a000101", f"0e110001000{port}") for port in (2, 3, 2, 3, 4, 4)]


def test_whole_packets_and_fragments_of_no_known_datagram_get_no_label(macs_of):
    for packet in IP(data=UDP(data=bytes(64)), **ADDRESSES), later(9):
        assert macs_of(packet) == ("0a0000000000", "000000000000")
