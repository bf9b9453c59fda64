"""Frames built and checked by dpkt, which shares no code with the functions."""

import socket
import struct
from itertools import pairwise

import dpkt
from dpkt.tcp import TH_ACK

CLIENT, SERVER = "10.0.1.1", "10.0.2.1"
TAG = bytes.fromhex("0a1122334455")


def wrap(protocol, transport, *, reply=False, flow=7, position=0, number=1, client=CLIENT, server=SERVER, **ip_fields):
    src, dst = map(socket.inet_aton, (server, client) if reply else (client, server))
    ip = dpkt.ip.IP(src=src, dst=dst, p=protocol, data=transport, **ip_fields)
    return TAG + struct.pack("!BBHHH", 6, position * 2 + reply, number, flow, 0x0800) + bytes(ip)


def udp(payload=b"data", *, reply=False, client_port=40000, server_port=5001, **rest):
    sport, dport = (server_port, client_port) if reply else (client_port, server_port)
    datagram = dpkt.udp.UDP(sport=sport, dport=dport, ulen=8 + len(payload), data=payload)
    return wrap(17, datagram, reply=reply, **rest)


def tcp(payload=b"", seq=1000, ack=5000, flags=TH_ACK, *, reply=False, client_port=40000, server_port=80, **rest):
    sport, dport = (server_port, client_port) if reply else (client_port, server_port)
    segment = dpkt.tcp.TCP(sport=sport, dport=dport, seq=seq % 2**32, ack=ack % 2**32, flags=flags, data=payload)
    return wrap(6, segment, reply=reply, **rest)


def echo(identifier=77, *, reply=False, **rest):
    message = dpkt.icmp.ICMP(type=0 if reply else 8, data=dpkt.icmp.ICMP.Echo(id=identifier, seq=1, data=b"ping"))
    return wrap(1, message, reply=reply, **rest)


def error_about(frame, quoted_bytes=548, **rest):
    """The "fragmentation needed" that comes back for a frame."""
    message = dpkt.icmp.ICMP(type=3, code=4, data=(1280).to_bytes(4) + frame[14 : 14 + quoted_bytes])
    return wrap(1, message, reply=not is_reply(frame), **rest)


def fragments(frame, size, **rest):
    whole, protocol = frame[34:], frame[23]
    return [
        wrap(protocol, whole[at : at + size], id=9, mf=int(at + size < len(whole)), offset=at // 8, **rest)
        for at in range(0, len(whole), size)
    ]


def is_reply(frame):
    return bool(frame[7] & 1)


def checked(frame):
    """The IP packet, once its checksums have been verified."""
    ip = dpkt.ip.IP(frame[14:])
    header, transport = frame[14 : 14 + ip.hl * 4], frame[14 + ip.hl * 4 : 14 + ip.len]
    assert dpkt.in_cksum(header) == 0
    pseudo = b"" if ip.p == 1 else ip.src + ip.dst + struct.pack("!HH", ip.p, len(transport))
    assert dpkt.in_cksum(pseudo + transport) == 0
    return ip


def source(frame):
    ip = checked(frame)
    return socket.inet_ntoa(ip.src), ip.data.data.id if ip.p == 1 else ip.data.sport


def pieces(data, cuts):
    """(offset, bytes) for data cut at these offsets."""
    edges = sorted({0, len(data), *(cut % len(data) for cut in cuts)})
    return [(start, data[start:end]) for start, end in pairwise(edges)]
