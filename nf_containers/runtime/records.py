"""An instance's own account of which flows' packets it has seen."""

import os
from contextlib import suppress
from typing import NamedTuple

from nf_containers.packets.packet import STAGE_AT
from nf_containers.runtime.policer import FULL_FRAME_BYTES

MAX_RECORDS = 65536
_TCP_CLUMP_BYTES = 32_768  # TCP's frames come a window or a response at a time


class Offered(NamedTuple):
    """`clump_bytes` is how much of it one chance event may bring."""

    bytes: int
    clump_bytes: int


class Record:
    """What one flow has sent in one direction at one position of its chain."""

    __slots__ = (
        "bytes", "fast_bytes", "fast_packets", "first_seen_s", "has_tcp", "packets", "queue_drops", "verdict_drops",
    )  # fmt: skip

    def __init__(self, now_s: float) -> None:
        self.first_seen_s = now_s
        self.packets = self.fast_packets = self.queue_drops = self.verdict_drops = 0
        self.bytes = self.fast_bytes = 0
        self.has_tcp = False


class Records:
    """When full, it forgets the oldest."""

    def __init__(self) -> None:
        self._records: dict[tuple[int, int], Record] = {}
        self.sightings_fd: int | None = None  # A file that gets each first sighting at once, and so outlasts a crash.

    def of(self, frame: bytes, now_s: float) -> Record:
        key = frame[10] << 8 | frame[11], frame[STAGE_AT]
        record = self._records.get(key)
        if record is None:
            if len(self._records) >= MAX_RECORDS:
                del self._records[next(iter(self._records))]
            record = self._records[key] = Record(now_s)
            if self.sightings_fd is not None and not key[1] & 1:
                with suppress(OSError):
                    os.write(self.sightings_fd, b"%d %d %d\n" % (key[0], key[1] >> 1, round(now_s * 1e9)))
        return record

    def offered_by_flow_and_direction(self) -> dict[tuple[int, int], Offered]:
        """Safe to call from another thread."""
        totals: dict[tuple[int, int], Offered] = {}
        for (flow, stage), record in self._records.copy().items():
            size, clump_bytes = totals.get((flow, stage & 1), (0, 0))
            clump_bytes += _TCP_CLUMP_BYTES if record.has_tcp else FULL_FRAME_BYTES
            totals[flow, stage & 1] = Offered(size + record.bytes + record.fast_bytes, clump_bytes)
        return totals

    def rows(self) -> list[dict[str, int | None]]:
        """One for each flow and position. Safe to call from another thread."""
        records, unseen = self._records.copy(), Record(0.0)
        rows = []
        for flow, position in sorted({(flow, stage >> 1) for flow, stage in records}):
            forward, reply = (records.get((flow, position * 2 + bit), unseen) for bit in (0, 1))
            rows.append(
                {
                    "flow": flow,
                    "position": position,
                    "forward": forward.packets + forward.fast_packets,
                    "reply": reply.packets + reply.fast_packets,
                    "first_seen_ns": None if forward is unseen else round(forward.first_seen_s * 1e9),
                    "queue_drops": forward.queue_drops + reply.queue_drops,
                    "verdict_drops": forward.verdict_drops + reply.verdict_drops,
                }
            )
        return rows
