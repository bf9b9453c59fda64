"""Answers whoever started the instance, over a stream socket with one JSON object a line."""

import json
import math
import socket
import time
from contextlib import suppress

from nf_containers.runtime.instance import Instance
from nf_containers.runtime.port import Port


def answer_until_closed(channel: socket.socket, instance: Instance, port: Port) -> None:
    """This blocks, in a thread of its own, so that the packet loop has only one socket to wait for."""
    channel.setblocking(True)
    with suppress(OSError), channel.makefile("rb") as lines:
        channel.sendall(b'{"event": "ready"}\n')
        for line in lines:
            if answer := _answer(line, instance, port):
                channel.sendall(json.dumps(answer).encode() + b"\n")


def _answer(line: bytes, instance: Instance, port: Port) -> dict[str, object] | None:
    try:
        message = json.loads(line)
        ask = message["ask"]
        rates_mbps = {int(flow): float(rate) for flow, rate in message.get("flows", {}).items()}
        priorities = {
            int(flow): {int(position): int(priority) for position, priority in visits.items()}
            for flow, visits in message.get("priorities", {}).items()
        }
        if not all(0 <= rate < math.inf for rate in rates_mbps.values()):
            ask = None
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        ask = None
    if ask == "stats":
        return {"event": "stats", **instance.stats(port.drops())}
    if ask == "ping":
        return {"event": "pong", **instance.troubles(time.monotonic())} if _makes_progress(instance) else None
    if ask == "book":
        instance.book(rates_mbps, priorities)
        instance.allow_bursts(bool(message.get("bursts", True)))
        return None
    expected = '{"ask": "ping"}, {"ask": "stats"} or {"ask": "book", "flows": {NUMBER: MBPS}}'
    return {"event": "error", "reason": f"expected {expected}"}


def _makes_progress(instance: Instance) -> bool:
    """A function that hangs on a packet must not look healthy just because this thread runs."""
    frame = instance.judging
    for _ in range(1000):
        if frame is None or instance.judging is not frame:
            return True
        time.sleep(0.002)
    return False
