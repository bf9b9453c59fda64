import socket
import struct

import dpkt
import pytest
from dpkt.ip import IP

from cluspr.errors import InputError
from emulation.measure.senders.generator.captures import read_capture

ADDRESSES = socket.inet_aton("10.0.1.1") + socket.inet_aton("10.0.2.254")
PPPOE, LABEL, LAST_LABEL = b"\x11\0\0\1\0\x40", b"\0\1\0\x40", b"\0\2\1\x40"


def ip(payload):
    protocol = 6 if isinstance(payload, dpkt.tcp.TCP) else 17
    return bytes(IP(src=b"\xc0\0\2\1", dst=b"\xc0\0\2\2", id=77, p=protocol, data=payload))


def udp(data):
    return ip(dpkt.udp.UDP(sport=5060, dport=5061, ulen=8 + len(data), data=data))


def ethernet(packet, kind=b"\x08\0"):
    return bytes(12) + kind + packet


def replayed(tmp_path, frames, writer=dpkt.pcap.Writer, link_type=1, times_s=None):
    with open(tmp_path / "it.pcap", "wb") as file:
        capture = writer(file, linktype=link_type)
        for number, frame in enumerate(frames):
            capture.writepkt(frame, ts=times_s[number] if times_s else 100 + number / 10)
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
        (1, ethernet(b"\0\5\x88\xa8\0\6\x81\0\0\7\x08\0", b"\x91\0")),
        (1, ethernet(PPPOE + b"\0\x21", b"\x88\x64")),
        (1, ethernet(b"\0\5\x88\x64" + PPPOE + b"\x21", b"\x81\0")),
        (1, ethernet(LABEL + LAST_LABEL, b"\x88\x47")),
        (1, ethernet(LAST_LABEL + bytes(4) + ethernet(b""), b"\x88\x47")),
        (9, b"\xff\3\2\x81" + LAST_LABEL),
        (104, b"\x0f\0\x08\0"),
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


def pcapng(order, interfaces, packets):
    """An interface is its link type, resolution and offset. A packet is its interface, ticks and frame."""

    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + size + body + size

    blocks = [block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))]
    for link_type, resolution, offset_s in interfaces:
        blocks.append(block(1, struct.pack(f"{order}H6xHHB3xHHq4x", link_type, 9, 1, resolution, 14, 8, offset_s)))
    for number, ticks, frame in packets:
        header = struct.pack(f"{order}5I", number, *divmod(ticks, 2**32), len(frame), len(frame))
        blocks.append(block(6, header + frame))
    return b"".join(blocks)


def several_interfaces():
    first = [(0, 100_000, ethernet(udp(b"a"))), (0, 100_500, ethernet(udp(b"c"))), (1, 10_250 * 10**6, udp(b"b"))]
    content = pcapng("<", [(1, 3, 0), (101, 9, 90), (105, 6, 0)], [*first, (2, 0, bytes(60))])
    return content + pcapng(">", [(101, 0x82, 0)], [(0, 403, udp(b"d"))])


def test_each_interface_of_each_section_has_its_own_link_type_and_clock(tmp_path):
    (tmp_path / "it.pcapng").write_bytes(several_interfaces())
    capture = read_capture(str(tmp_path / "it.pcapng"))
    assert [(packet.data[-1:], packet.gap_s) for packet in capture.packets] == [
        (letter, pytest.approx(0.25)) for letter in (b"a", b"b", b"c", b"d")
    ]
    assert capture.skipped == 1


def test_a_damaged_file_is_read_or_refused_and_nothing_else(tmp_path):
    content, refused = several_interfaces(), 0
    for at in range(len(content)):
        for damaged in content[:at], content[:at] + b"\xff" + content[at + 1 :]:
            (tmp_path / "it.pcapng").write_bytes(damaged)
            try:
                assert read_capture(str(tmp_path / "it.pcapng")).rate_mbps > 0
            except InputError:
                refused += 1
    assert refused > len(content)


@pytest.mark.parametrize(("stray", "time_s"), [(0, 0), (3, 0), (3, 9000), (7, 9000)])
def test_a_stray_timestamp_does_not_take_over_the_replay(tmp_path, stray, time_s):
    times_s = [time_s if number == stray else 1000 + number / 10 for number in range(8)]
    capture, _ = replayed(tmp_path, [ethernet(udp(b"x"))] * 8, times_s=times_s)
    assert capture.shortened == 1 and max(packet.gap_s for packet in capture.packets) == pytest.approx(0.1)


def test_pauses_that_recur_are_kept(tmp_path):
    times_s = [100 + 10 * (number // 2) + number % 2 / 1000 for number in range(8)]
    capture, _ = replayed(tmp_path, [ethernet(udp(b"x"))] * 8, times_s=times_s)
    assert capture.shortened == 0 and capture.packets[1].gap_s == pytest.approx(9.999)
