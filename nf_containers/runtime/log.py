"""An instance's log: one JSON object a line."""

import json
import os
from collections import Counter
from time import monotonic, time

from nf_containers.packets.packet import Packet

LOG_VERSION = 1


class Log:
    """Appends each line with one write, so that instances can share a file and a killed one loses nothing."""

    def __init__(self, path: str, nf_type: str, number: int, lines_per_s: int, counters: Counter[str]) -> None:
        self._fd = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
        self._identity = {"nf": nf_type, "instance": number}
        self._lines_per_s = lines_per_s
        self._counters = counters
        self._second = self._lines = 0

    def write(self, event: str, packet: Packet | None, details: dict[str, object]) -> None:
        if (second := int(monotonic())) != self._second:
            self._second, self._lines = second, 0
        self._lines += 1
        if self._lines > self._lines_per_s:
            self._counters["log_lines_lost"] += 1
            return
        line = {"version": LOG_VERSION, "time_s": round(time(), 6), **self._identity, "event": event}
        try:
            os.write(self._fd, json.dumps(line | (packet.describe() if packet else {}) | details).encode() + b"\n")
        except OSError:  # A full disk must not stop the traffic.
            self._counters["log_lines_lost"] += 1
