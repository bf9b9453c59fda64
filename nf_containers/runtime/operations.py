"""The running conversation with whoever started an instance or a service: one JSON object a line, each way.

A message with a `call` number asks for an *operation*, such as a reload. That may take long, so it runs in a thread of
its own, and its answer bears the same number.
"""

import json
import socket
from _thread import allocate_lock, start_new_thread
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from nf_containers.packets.packet import Packet

Answer = dict[str, object] | None
Write = Callable[[str, Packet | None, dict[str, object]], None]

_MOST_ADVICE, _LONGEST_ADVICE = 20, 1500


class Conversation:
    """`operations` are by name. One that raises ValueError is refused, with that reason."""

    def __init__(self) -> None:
        self.operations: Mapping[str, Callable[..., Answer]] = {}
        self._advice: dict[str, None] = {}
        self._saying = allocate_lock()

    def noting_advice(self, write: Write | None) -> Write:
        """A log that also passes its `advice` events on, in each answer from then on."""

        def note(event: str, packet: Packet | None, details: dict[str, object]) -> None:
            if event == "advice" and "text" in details and len(self._advice) < _MOST_ADVICE:
                self._advice[str(details["text"])[:_LONGEST_ADVICE]] = None
            if write:
                write(event, packet, details)

        return note

    def hold(self, channel: socket.socket, answer_to: Callable[[bytes], Answer]) -> None:
        """Until the other end closes. `answer_to` takes each line that is no call."""
        channel.setblocking(True)
        with suppress(OSError), channel.makefile("rb") as lines:
            more = sorted(self.operations.keys() - {"reload"})
            self._say(channel, {"event": "ready", **({"operations": more} if more else {})})
            for line in lines:
                if call := _call_in(line):
                    start_new_thread(self._operate, (channel, call))
                elif answer := answer_to(line):
                    self._say(channel, answer | {"advice": list(self._advice.copy())} if self._advice else answer)

    def _operate(self, channel: socket.socket, call: dict[str, Any]) -> None:
        number, name = call.pop("call"), str(call.pop("ask", None))
        try:
            answer = (self.operations[name](**call) or {}) if name in self.operations else {"unknown": name}
        except ValueError as error:
            answer = {"refused": str(error)}
        except Exception as error:  # A user's `configure` may raise anything.
            answer = {"refused": f"{type(error).__name__}: {error}"}
        with suppress(OSError):
            self._say(channel, {"event": "answer", "call": number, **answer})

    def _say(self, channel: socket.socket, message: dict[str, object]) -> None:
        with self._saying:
            channel.sendall(json.dumps(message).encode() + b"\n")


def _call_in(line: bytes) -> dict[str, Any] | None:
    with suppress(ValueError, RecursionError):
        if b'"call"' in line and isinstance(message := json.loads(line), dict) and "call" in message:
            return message
    return None
