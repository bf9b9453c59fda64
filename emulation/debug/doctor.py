"""Finds out whether the testbed can run on this machine, by checking its parts and then trying a small one."""

import os
import platform
import shutil
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Literal

from cluspr.errors import ClusprError
from cluspr.model import Link, Node, Scenario
from emulation.system.namespaces import run
from emulation.system.prerequisites import as_root, require_packages, require_root
from emulation.system.scheduling import prioritise

_TRIAL_DELAY_MS = 5
_TRIAL = Scenario((Node("a", "access"), Node("z", "access", 1, 2)), (Link("a", "z", _TRIAL_DELAY_MS, 100),))


@dataclass(frozen=True, slots=True)
class Finding:
    """With a `note` the testbed runs, but less exactly or not in every way."""

    level: Literal["ok", "note", "MISSING"]
    text: str


def examine() -> Iterator[Finding]:
    yield Finding("ok", f"Linux {platform.release()} on {platform.machine()}, Python {platform.python_version()}")
    faults = []
    for requirement in require_packages, require_root:
        try:
            requirement()
        except ClusprError as error:
            faults.append(Finding("MISSING", str(error)))
    yield from faults
    if not faults:
        try:
            yield from _examine_as_root()
        except (ClusprError, OSError) as error:
            yield Finding("MISSING", str(error))


def _examine_as_root() -> Iterator[Finding]:
    from emulation.debug.quick_tests import ping
    from emulation.emulator import Settings, running_emulator
    from emulation.network.datapaths.choice import missing_kernel_features

    yield Finding("ok", run(["ovs-vswitchd", "--version"]).splitlines()[0])
    yield Finding("ok", f"the controller runs on {'Ryu' if find_spec('ryu') else 'os-ken, as Ryu is not installed'}")
    if missing := missing_kernel_features():
        yield Finding(
            "ok",
            f"datapath: userspace, because this kernel has no {' and no '.join(missing)}. "
            "Most distributions' own kernels have them; a container uses its host's modules.",
        )
    else:
        yield Finding("ok", "datapath: kernel, because it has the openvswitch module, netem, prio and tbf")
    if not _may_use_real_time():
        yield Finding(
            "note",
            "real-time priority is refused, so other programs can delay packets. "
            "Give a container --privileged, and its cgroup real-time runtime.",
        )
    with running_emulator(_TRIAL, Settings()) as emulator:
        yield from (Finding("note", note) for note in emulator.datapath.notes)
        request = {"id": "trial", "src": "a", "dst": "z", "chain": ["firewall"], "rate_mbps": 1}
        flow = emulator.submit([request | {"match": {"protocol": "icmp"}}])["trial"]
        if flow["state"] == "active" and not shutil.which("ping"):
            yield Finding(
                "note", f"a trial network came up. To ping it, run {as_root('apt-get install iputils-ping')}."
            )
            return
        if not (times_ms := ping(emulator, "a", "z", 10, 0.05)):
            raise ClusprError(f"no ping crossed a trial network; its flow is {flow['state']}. {flow['reason'] or ''}")
    yield Finding(
        "ok", f"a trial ping through a firewall took {min(times_ms):.1f} ms; the links hold {2 * _TRIAL_DELAY_MS}"
    )


def _may_use_real_time() -> bool:
    policies = []

    def try_it() -> None:
        prioritise(threading.get_native_id())
        policies.append(os.sched_getscheduler(0))

    thread = threading.Thread(target=try_it)
    thread.start()
    thread.join()
    return policies[0] & ~os.SCHED_RESET_ON_FORK == os.SCHED_FIFO
