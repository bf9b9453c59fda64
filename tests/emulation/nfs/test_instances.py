"""What is left of an instance and its flows when they have gone, seen through /proc."""

import os
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from emulation import Testbed
from scripts.rigs.observing import until
from tests.live.support import NETWORK

pytestmark = pytest.mark.live


def holdings(net):
    handles = [path for path in Path("/proc/self/fd").iterdir() if "pidfd" in os.path.realpath(path)]
    return psutil.Process().num_threads(), len(handles), list(net.log_directory.parent.glob("nf-[0-9]*"))


def test_a_stopped_instance_leaves_nothing_behind(monkeypatch):
    monkeypatch.setattr("emulation.nfs.instances._SWEEP_INTERVAL_S", 0.05)
    with Testbed(NETWORK) as net, ExitStack() as stack:
        threads, *others = holdings(net)
        flow = net.add_flow("west", "east", ["firewall", "nat"], protocol="icmp")
        assert net["west"].ping("east", 1)
        instances = flow.instances
        process = psutil.Process(instances[0].pid)
        (place,) = (word.removeprefix("--state=") for word in process.cmdline() if word.startswith("--state="))
        state = os.open(place.replace("self", str(process.pid)), os.O_RDONLY)
        stack.callback(os.close, state)
        kept = until(lambda: set(os.listdir(state)))
        time.sleep(0.3)
        assert set(os.listdir(state)) >= kept
        flow.remove()
        until(lambda: (now := holdings(net))[0] <= threads and list(now[1:]) == others and not os.listdir(state))
        assert [each.counters()["counters"]["packets"] for each in instances] == [2, 2]
