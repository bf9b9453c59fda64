"""Answers whoever started the instance, over a stream socket with one JSON object a line."""

import json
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
        ask = json.loads(line)["ask"]
    except (ValueError, LookupError, TypeError, RecursionError):
        ask = None
    if ask == "stats":
        return {"event": "stats", **instance.stats(port.drops())}
    if ask == "ping":
        return {"event": "pong"} if _makes_progress(instance) else None
    return {"event": "error", "reason": 'expected {"ask": "ping"} or {"ask": "stats"}'}


def _makes_progress(instance: Instance) -> bool:
    """A function that hangs on a packet must not look healthy just because this thread runs."""
    frame = instance.judging
    for _ in range(1000):
        if frame is None or instance.judging is not frame:
            return True
        time.sleep(0.002)
    return False
