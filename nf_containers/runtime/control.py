"""Answers whoever started the instance, in a thread of its own, so that the packet loop waits for one socket only."""

import json
import math
import time

from nf_containers.runtime.instance import Instance
from nf_containers.runtime.port import Port


def answer(line: bytes, instance: Instance, port: Port) -> dict[str, object] | None:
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
