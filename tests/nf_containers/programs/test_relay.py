import socket
from types import SimpleNamespace

from nf_containers.programs.frames.relay import Relay


def test_a_frame_that_is_swallowed_just_after_another_came_out_is_not_forgotten():
    ours, programs = socket.socketpair(type=socket.SOCK_DGRAM)
    with ours, programs:
        proxy, probes = SimpleNamespace(enter=lambda frame, now_s: frame, leave=lambda *_: None), []
        relay = Relay(proxy, (ours.fileno(), ours.fileno()), False, None, None)
        programs.send(bytes(64))
        relay._read(0)
        relay.enter(bytes(64))
        assert [relay.responds(lambda: probes.append(1)) for _ in range(3)] == [True, False, False]
        assert len(probes) == 2
        programs.send(bytes(64))
        relay._read(0)
        assert [relay.responds(lambda: probes.append(1)) for _ in range(2)] == [True, True]
