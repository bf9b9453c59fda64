"""A run's traffic when its sender's process dies, with stand-ins for that and for the network."""

import time
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from cluspr.clock import Clock
from cluspr.errors import ClusprError
from cluspr.model import Flow
from emulation.measure.running import traffic as module
from emulation.measure.running.traffic import Booking, Traffic

FLOWS = [Flow(name, "a", "z", (), 1, traffic="poisson") for name in ("first", "second")]


@pytest.fixture
def senders(monkeypatch):
    """Every one that has been started."""
    started = []

    def start(*_):
        started.append(Mock(**{"prepare.return_value": 0, "finished.return_value": {}}))
        return started[-1]

    monkeypatch.setattr(module, "Generator", start)
    return started


@pytest.fixture
def traffic(senders, monkeypatch):
    """The first flow is sending."""
    monkeypatch.setattr(Traffic, "_streams", lambda self, _: [("packets", SimpleNamespace(number=next(self._numbers)))])
    with Traffic(Mock(), FLOWS, "builtin", (), 0, Clock()) as traffic:
        traffic._journal, traffic._tally = [], Mock()
        send(traffic, FLOWS[0])
        yield traffic


def send(traffic, flow):
    traffic.prepare([Booking(flow, {"delay_ms": 1}, 60)])
    traffic.start(time.time())


def kill(sender):
    sender.finished.side_effect = sender.prepare.side_effect = ClusprError("it was killed")


def test_a_dead_sender_is_replaced_before_the_next_flow_needs_it_but_not_for_ever(traffic, senders):
    for _ in range(3):
        kill(senders[-1])
        traffic.finished()
        assert len(senders) == 2
    assert str(traffic.failure) == "it was killed" and not traffic.sending


def test_a_flow_that_arrives_just_after_the_death_is_sent(traffic, senders):
    kill(senders[0])
    send(traffic, FLOWS[1])
    assert list(traffic.sending) == ["second"] and senders[1].start.called


def test_it_is_not_replaced_when_no_flow_is_to_come(traffic, senders):
    send(traffic, FLOWS[1])
    kill(senders[0])
    traffic.finished()
    assert len(senders) == 1 and traffic.failure
