"""An instance with no interface, on a clock that the test moves."""

import socket
import tempfile
from contextlib import suppress

from nf_containers.runtime.catalogue import load
from nf_containers.runtime.instance import Instance
from nf_containers.runtime.port import pump


class Bench:
    def __init__(self, name, config="", rate_mbps=1e6, delay_ms=0, send=None, shortcuts=True, state=None):
        with tempfile.NamedTemporaryFile("w", suffix=".toml", encoding="utf-8") as file:
            file.write(config)
            file.flush()
            function, limits = load(name, file.name)
        if not shortcuts:
            function.shortcut = function.tcp_shortcut = lambda packet: None
        self.now_s, self.sent, self.log = 100.0, [], []
        function.log_to(
            lambda event, packet, details: self.log.append({"event": event, **packet.describe(), **details})
        )
        self.instance = Instance(function, limits, rate_mbps, delay_ms, send or self._note)
        if state:
            self.instance.keep_state_in(str(state), name)

    def _note(self, frame):
        self.sent.append((self.now_s, frame))

    def __call__(self, *frames):
        """What comes out at once when these frames go in."""
        before = len(self.sent)
        for frame in frames:
            self.instance.take(frame, self.now_s)
            self.instance.release(self.now_s)
        return [frame for _, frame in self.sent[before:]]

    def advance_to(self, time_s):
        while (due_s := self.instance.release(self.now_s)) is not None and due_s <= time_s:
            self.now_s = due_s
        self.now_s = time_s

    @property
    def counters(self):
        return self.instance.stats()["counters"]

    def logged(self, event, field):
        return [line.get(field) for line in self.log if line["event"] == event]


def pumped(name, frames, config="", **options):
    """Run frames through the real packet loop, with its fast path, over a socket pair. Returns bench and output."""
    ours, theirs = socket.socketpair(type=socket.SOCK_DGRAM)
    with ours, theirs:
        ours.setblocking(False)
        theirs.setblocking(False)
        bench, output = Bench(name, config, send=theirs.send, **options), []
        for frame in frames:
            ours.send(frame)
            with suppress(BlockingIOError):
                pump(theirs, bench.instance)
            with suppress(BlockingIOError):
                while True:
                    output.append(ours.recv(65536))
    return bench, output
