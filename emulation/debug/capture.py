"""Writes the frames that a mirror socket receives to a pcap file."""

import socket
import struct
import time
from typing import BinaryIO

_SO_TIMESTAMPNS = 35
_NANOSECOND_PCAP, _ETHERNET, _SNAPSHOT_BYTES = 0xA1B23C4D, 1, 65535


def write_pcap(
    mirror: socket.socket, file: BinaryIO, duration_s: float, most_frames: int | None, instance_number: int | None
) -> int:
    """Capture until the time is up, enough frames are in, or Ctrl-C. Returns how many there were.

    An NF host's port carries all its instances' frames; `instance_number` picks one's by the source MAC.
    """
    mirror.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    file.write(struct.pack("=IHHiIII", _NANOSECOND_PCAP, 2, 4, 0, 0, _SNAPSHOT_BYTES, _ETHERNET))
    deadline, count = time.monotonic() + duration_s, 0
    try:
        while count != most_frames and (left_s := deadline - time.monotonic()) > 0:
            mirror.settimeout(left_s)
            frame, ancillary, _, _ = mirror.recvmsg(_SNAPSHOT_BYTES, 64)
            if instance_number is None or frame[8:10] == instance_number.to_bytes(2):
                seconds, nanoseconds = struct.unpack("@ll", ancillary[0][2])
                file.write(struct.pack("=IIII", seconds, nanoseconds, len(frame), len(frame)) + frame)
                count += 1
    except (TimeoutError, KeyboardInterrupt):
        pass
    return count
