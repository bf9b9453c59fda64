"""What the command does with results, on a stand-in for the testbed."""

from contextlib import AbstractContextManager
from dataclasses import replace
from types import SimpleNamespace

import pytest

from cluspr.errors import ClusprError
from cluspr.measurements import LOSS_CAUSES, Happening
from emulation import Result
from emulation.cli.run_steps import require_arrivals, run_steps
from tests.cluspr.reports.samples import diamond


class Net(AbstractContextManager):
    controller = SimpleNamespace(url="")

    def __init__(self):
        self.results, self.saved = [], []

    def __exit__(self, *_):
        pass

    def run(self):
        self.results.append(Result(*diamond()))

    def save(self, _):
        self.saved = list(self.results)


class ClosingTerminal:
    """Its reader goes away after so many messages."""

    def __init__(self, messages):
        self._left = messages

    def step(self, *_):
        self._left -= 1
        if self._left < 0:
            raise BrokenPipeError

    results = step


@pytest.mark.parametrize("messages", range(1, 8))
def test_what_was_measured_is_saved_whenever_the_output_is_closed(messages, tmp_path):
    net = Net()
    with pytest.raises(BrokenPipeError):
        run_steps(net, [net.run, net.run], tmp_path, False, ClosingTerminal(messages))
    assert net.saved == net.results != []


def test_a_silent_flow_is_a_failure_unless_an_event_took_place_or_an_nf_refused_it():
    losses = dict.fromkeys(LOSS_CAUSES, 0)
    silent = replace(diamond()[2], losses=losses, notes=("The event at 1 s (kill-instance x) did not happen",))
    for unexcused in silent, replace(silent, losses=losses | {"nf_verdict": 99}):
        with pytest.raises(ClusprError, match="nothing arrived of 1 flows, such as f3"):
            require_arrivals(unexcused, nfs_may_refuse=False)
    require_arrivals(replace(silent, losses=losses | {"nf_verdict": 100}), nfs_may_refuse=False)
    require_arrivals(replace(silent, events=(Happening(0, "cut-link west - hub"),)), nfs_may_refuse=False)
