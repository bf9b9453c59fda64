import socket

import dpkt
import pytest
from dpkt.ip import IP

from cluspr.errors import InputError
from emulation.measure.senders.generator.captures import read_capture

ADDRESSES = socket.inet_aton("10.0.1.1") + socket.inet_aton("10.0.2.254")


def ip(payload):
    protocol = 6 if isinstance(payload, dpkt.tcp.TCP) else 17
    return bytes(IP(src=b"\xc0\0\2\1", dst=b"\xc0\0\2\2", id=77, p=protocol, data=payload))


def udp(data):
    return ip(dpkt.udp.UDP(sport=5060, dport=5061, ulen=8 + len(data), data=data))


def ethernet(packet, kind=b"\x08\0"):
    return bytes(12) + kind + packet


def replayed(tmp_path, frames, writer=dpkt.pcap.Writer, link_type=1):
    with open(tmp_path / "it.pcap", "wb") as file:
        capture = writer(file, linktype=link_type)
        for number, frame in enumerate(frames):
            capture.writepkt(frame, ts=100 + number / 10)
    capture = read_capture(str(tmp_path / "it.pcap"))
    return capture, [bytes(packet.addressed(ADDRESSES, 9)) for packet in capture.packets]


def has_right_checksums(datagram):
    pseudo_header = datagram[12:20] + bytes([0, datagram[9]]) + (len(datagram) - 20).to_bytes(2)
    return dpkt.in_cksum(datagram[:20]) == dpkt.in_cksum(pseudo_header + datagram[20:]) == 0


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
@pytest.mark.parametrize(
    ("link_type", "header"),
    [
        (1, ethernet(b"")),
        (1, ethernet(b"\0\5\x08\0", b"\x81\0")),
        (113, bytes(14) + b"\x08\0"),
        (276, b"\x08\0" + bytes(18)),
        (0, b"\2\0\0\0"),
        (101, b""),
    ],
)
def test_packets_get_the_flows_addresses_and_keep_all_else(tmp_path, writer, link_type, header):
    capture, packets = replayed(tmp_path, [header + udp(b"odd"), header + udp(b"even")], writer, link_type)
    assert [(IP(each).data.dport, IP(each).data.data) for each in packets] == [(5061, b"odd"), (5061, b"even")]
    assert all(each[12:20] == ADDRESSES and has_right_checksums(each) for each in packets)
    assert capture.rate_mbps == pytest.approx((45 + 46) * 8 / 0.2 / 1e6, rel=1e-3)


def test_a_segment_left_to_the_card_is_cut_to_size_and_given_its_checksum(tmp_path):
    data = bytes(range(251)) * 16
    segment = dpkt.tcp.TCP(seq=2**32 - 2000, flags=dpkt.tcp.TH_ACK | dpkt.tcp.TH_FIN, sum=1234, data=data)
    _, packets = replayed(tmp_path, [ethernet(ip(segment))])
    pieces = [IP(each).data for each in packets]
    assert b"".join(piece.data for piece in pieces) == data and max(map(len, packets)) == 1500
    assert [(piece.seq, piece.flags & dpkt.tcp.TH_FIN) for piece in pieces] == [
        (2**32 - 2000, 0),
        (2**32 - 540, 0),
        (920, 1),
    ]
    assert all(map(has_right_checksums, packets))


def test_a_large_datagram_is_fragmented(tmp_path):
    _, packets = replayed(tmp_path, [ethernet(udp(b"x" * 2000))])
    assert [(IP(each).mf, IP(each).offset) for each in packets] == [(1, 0), (0, 185)]
    assert has_right_checksums(packets[0] + packets[1][20:])


def test_other_frames_are_counted_and_a_short_snapshot_is_filled_up(tmp_path):
    capture, packets = replayed(tmp_path, [ethernet(bytes(28), b"\x08\6"), b"\1", ethernet(udp(b"x" * 900))[:96]])
    assert (capture.skipped, list(map(len, packets))) == (2, [928]) and has_right_checksums(packets[0])


def test_what_cannot_be_replayed_is_refused_with_the_cause(tmp_path):
    with pytest.raises(InputError, match="no IPv4 packet"):
        replayed(tmp_path, [ethernet(bytes(40), b"\x86\xdd")])
    with pytest.raises(InputError, match="link type 105"):
        replayed(tmp_path, [bytes(60)], link_type=105)
    for content in b"", b"not a capture at all, but some text":
        (tmp_path / "it.pcap").write_bytes(content)
        with pytest.raises(InputError, match="not a pcap"):
            read_capture(str(tmp_path / "it.pcap"))
