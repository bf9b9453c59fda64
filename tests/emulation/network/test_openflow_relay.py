"""The relay between a stand-in switch and a stand-in controller, both on loopback."""

import gc
import itertools
import select
import socket
import struct
import sys
import threading
import time
import warnings
from contextlib import ExitStack, closing, nullcontext, suppress
from queue import Empty, SimpleQueue
from types import SimpleNamespace

import pytest

from cluspr.errors import ClusprError
from controller.openflow.encoding import flow_mod
from controller.steering.rules import Rule, Table, key
from emulation.network.openflow_relay import OpenFlowRelay

HERE = SimpleNamespace(entered=nullcontext)
ECHO, BARRIER_REQUEST, BARRIER_REPLY = 2, 20, 21
GATE, STOP, STANDING = (Rule(key(table, 10, in_port=1)) for table in (Table.ENTRY, Table.STOPS, Table.ROUTE))


def message(kind, xid):
    return struct.pack("!BBHI", 4, kind, 8, xid)


def receive(connection, size):
    data = b""
    while len(data) < size and (part := connection.recv(size - len(data))):
        data += part
    return data


class Cache:
    """Each wait for it lasts until the test ends that."""

    def __init__(self):
        self.waits = SimpleQueue()

    def wait(self):
        self.waits.put(outcome := SimpleQueue())
        if error := outcome.get(timeout=60):
            raise error

    def end_a_wait(self, error=None):
        self.waits.get(timeout=60).put(error)


class Rig(ExitStack):
    def __init__(self):
        super().__init__()
        self.server, self.cache = self.enter_context(socket.create_server(("127.0.0.1", 0))), Cache()
        self.server.settimeout(60)

    def start(self):
        self.relay = OpenFlowRelay(HERE, 1, lambda: None, self.cache.wait)
        self.relay.lead_to(self.server.getsockname())
        return self.relay

    def dial(self):
        return self.enter_context(socket.create_connection(("127.0.0.1", self.relay.port), timeout=60))

    def connect(self):
        switch, controller = self.dial(), self.enter_context(self.server.accept()[0])
        controller.settimeout(60)
        return switch, controller


@pytest.fixture
def idle():
    with Rig() as rig:
        yield rig


@pytest.fixture
def rig(idle):
    with closing(idle.start()):
        yield idle


@pytest.fixture
def complaints(monkeypatch, caplog):
    """Returns what a user would have seen printed."""
    gc.collect()
    printed = []
    monkeypatch.setattr(sys, "unraisablehook", lambda report: printed.append(repr(report.exc_value)))
    monkeypatch.setattr(threading, "excepthook", lambda report: printed.append(repr(report.exc_value)))
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("ignore", ResourceWarning)  # as Python does by default

        def so_far():
            gc.collect()
            return printed + caplog.messages + [str(each.message) for each in warned]

        yield so_far


def update(switch, controller, change, xid=7):
    """What the controller hears of a change before it hears an echo that the switch sent later."""
    request = change + message(BARRIER_REQUEST, xid)
    controller.sendall(request)
    assert receive(switch, len(request)) == request
    switch.sendall(message(BARRIER_REPLY, xid))
    return heard_before_an_echo(switch, controller)


def heard_before_an_echo(switch, controller):
    switch.sendall(message(ECHO, 0))
    return list(iter(lambda: receive(controller, 8), message(ECHO, 0)))


def ctrl_c_at(step):
    """A tracer that raises where Python would: as a function starts, or a call into C returns."""
    steps = itertools.count()

    def tracer(frame, event, _):
        # Starting and forgetting any thread has such moments, which no caller can mend.
        is_ours = frame.f_globals["__name__"] not in ("threading", "_weakrefset")
        if event in ("call", "c_return") and is_ours and next(steps) == step:
            raise KeyboardInterrupt

    return tracer


def test_ctrl_c_at_any_step_of_starting_prints_nothing_and_leaves_no_thread(idle, complaints):
    before = set(threading.enumerate())
    for step in itertools.count():
        with suppress(KeyboardInterrupt), ExitStack() as stack:
            stack.callback(lambda: hasattr(idle, "relay") and idle.relay.close())
            stack.callback(sys.setprofile, None)
            sys.setprofile(ctrl_c_at(step))
            idle.start().interrupt(silent=True)
            idle.relay.resume()
            sys.setprofile(None)
            break
    assert step > 10
    assert complaints() == []
    deadline = time.monotonic() + 60
    while left := set(threading.enumerate()) - before:
        assert time.monotonic() < deadline, left
        time.sleep(0.01)


@pytest.mark.parametrize("silent", [False, True])
def test_closing_while_switches_connect_prints_nothing(idle, complaints, silent):
    for count in range(40):
        with closing(idle.start()) as relay:
            relay.interrupt(silent=silent)
            for _ in range(count % 5):
                idle.dial()
    assert complaints() == []


def test_an_interruption_hangs_up_on_both_and_refuses_until_it_is_over(rig):
    switch, controller = rig.connect()
    assert heard_before_an_echo(switch, controller) == []
    rig.relay.interrupt()
    assert switch.recv(1) == controller.recv(1) == rig.dial().recv(1) == b""
    rig.relay.resume()
    assert heard_before_an_echo(*rig.connect()) == []


@pytest.mark.parametrize("rule", [GATE, STOP])
@pytest.mark.parametrize("outcome", [None, ClusprError("ovs-vswitchd ended")])
def test_a_flows_rule_is_confirmed_only_after_the_wait_for_the_cache(rig, rule, outcome):
    switch, controller = rig.connect()
    assert update(switch, controller, flow_mod(rule, 1)) == []
    assert update(switch, controller, b"", xid=8) == [message(BARRIER_REPLY, 8)]  # as follows probes
    rig.cache.end_a_wait(outcome)
    assert receive(controller, 8) == message(BARRIER_REPLY, 7)


@pytest.mark.parametrize("change", [flow_mod(STANDING, 1), flow_mod(GATE, 1, delete=True)], ids=["repair", "removal"])
def test_other_changes_do_not_wait(rig, change):
    assert update(*rig.connect(), change) == [message(BARRIER_REPLY, 7)]


def test_a_wait_that_began_before_a_change_neither_confirms_it_nor_holds_it_up(rig):
    first, second, third = (rig.connect() for _ in range(3))
    waits = []
    for ends in first, second, third:
        update(*ends, flow_mod(GATE, 1))
        waits.append(rig.cache.waits.get(timeout=60))
    waits[1].put(None)
    assert receive(second[1], 8) == message(BARRIER_REPLY, 7)
    assert heard_before_an_echo(*first) == heard_before_an_echo(*third) == []
    for wait, (_, controller) in (waits[0], first), (waits[2], third):
        wait.put(None)
        assert receive(controller, 8) == message(BARRIER_REPLY, 7)


def test_switches_share_their_waits(rig):
    connections = [rig.connect() for _ in range(20)]
    for ends in connections:
        assert update(*ends, flow_mod(GATE, 1)) == []
    unconfirmed, waits = {controller for _, controller in connections}, 0
    while unconfirmed:
        with suppress(Empty):
            rig.cache.waits.get(timeout=0.01).put(None)
            waits += 1
        unconfirmed -= set(select.select(list(unconfirmed), [], [], 0)[0])
    assert 0 < waits < 10


def test_messages_may_come_in_pieces(rig):
    switch, controller = rig.connect()
    for byte in flow_mod(GATE, 1) + message(BARRIER_REQUEST, 7):
        controller.sendall(bytes([byte]))
        assert switch.recv(1) == bytes([byte])
    switch.sendall(message(ECHO, 1) + message(BARRIER_REPLY, 7)[:3])
    assert receive(controller, 8) == message(ECHO, 1)
    switch.sendall(message(BARRIER_REPLY, 7)[3:])
    assert heard_before_an_echo(switch, controller) == []
    rig.cache.end_a_wait()
    assert receive(controller, 8) == message(BARRIER_REPLY, 7)


def test_a_silent_channel_keeps_a_held_confirmation_too(rig):
    switch, controller = rig.connect()
    update(switch, controller, flow_mod(GATE, 1))
    rig.relay.interrupt(silent=True)
    rig.cache.end_a_wait()
    controller.settimeout(0.2)
    with pytest.raises(TimeoutError):
        controller.recv(1)
    controller.settimeout(60)
    rig.relay.resume()
    assert receive(controller, 8) == message(BARRIER_REPLY, 7)
