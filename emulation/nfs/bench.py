"""One NF instance between a client and a server, with no switch, no links and no limit on its rate."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from cluspr.errors import ClusprError
from emulation.nfs.launcher import Launcher
from emulation.nfs.process import NFProcess
from emulation.system.containment import run_directory
from emulation.system.namespaces import WITHOUT_IPV6, NetworkNamespace

CLIENT_IP, SERVER_IP = "10.0.1.1", "10.0.2.1"
_MAC = "02:00:00:00:00:01"
_UNLIMITED_MBPS = 1e6
_START_S = 120

# In place of a switch, the kernel hands frames over as those of flow 1 at instance 1.
_HANDOVER = """
table netdev bench {
    chain from_client {
        type filter hook ingress device client priority 0
        ether saddr set 06:00:00:01:00:01 fwd to instance
    }
    chain from_server {
        type filter hook ingress device server priority 0
        ether saddr set 06:01:00:01:00:01 fwd to instance
    }
    chain from_instance {
        type filter hook ingress device instance priority 0
        ether saddr 06:00:00:01:00:01 fwd to server
        fwd to client
    }
}
"""


@dataclass(frozen=True, slots=True)
class Bench:
    client: NetworkNamespace
    server: NetworkNamespace
    nf: NFProcess

    def check_alive(self) -> None:
        if self.nf.state != "ready":
            raise ClusprError(self.nf.reason or f"the instance was not ready in {_START_S} s")

    def processes(self) -> list[psutil.Process]:
        instance = psutil.Process(self.nf.process.pid)
        return [instance, *instance.children(recursive=True)]

    def processor_s(self) -> float:
        """What the instance's processes have used so far, with their children that have ended."""
        self.check_alive()
        total_s = 0.0
        for process in self.processes():
            with suppress(OSError, psutil.Error):  # It may end meanwhile.
                times = process.cpu_times()
                # The clock that clock_getcpuclockid names. /proc counts in steps of 10 ms.
                total_s += time.clock_gettime(~process.pid << 3 | 2) + times.children_user + times.children_system
        return total_s


@contextmanager
def running_bench(nf_type: str, config: Path | None, processors: set[int]) -> Iterator[Bench]:
    """The instance, and all that it starts, runs on these processors only. Needs root."""
    with ExitStack() as stack:
        directory = stack.enter_context(run_directory())
        switch, client, server, host = (stack.enter_context(closing(NetworkNamespace.create())) for _ in range(4))
        switch.configure(WITHOUT_IPV6)
        for name, end, address in (
            ("client", client, CLIENT_IP),
            ("server", server, SERVER_IP),
            ("instance", host, None),
        ):
            _connect(switch, name, end, address)
        switch.run(["nft", "-f", "-"], stdin=_HANDOVER)

        with running_on(processors):
            launcher = Launcher(directory / "launcher.log", stack.enter_context(open(os.devnull)).fileno())
        stack.callback(launcher.close)
        arguments = [nf_type, "--interface=eth0", "--number=1", f"--rate-mbps={_UNLIMITED_MBPS}"]
        arguments += [f"--log={os.devnull}", *([f"--config={config}"] if config else [])]
        changed = threading.Event()
        nf = stack.enter_context(
            closing(NFProcess(launcher.launch, host, arguments, directory / "errors.log", changed.set))
        )
        changed.wait(_START_S)
        bench = Bench(client, server, nf)
        bench.check_alive()
        yield bench


@contextmanager
def running_on(processors: set[int]) -> Iterator[None]:
    """Confine the calling thread, and what it starts meanwhile."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, processors)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def _connect(switch: NetworkNamespace, name: str, end: NetworkNamespace, address: str | None) -> None:
    end.configure(WITHOUT_IPV6 | {"ipv4/ip_forward": 0})
    peer = f"peer eth0 address {_MAC} netns /proc/{os.getpid()}/fd/{end.descriptor}"
    switch.run(["ip", "-batch", "-"], stdin=f"link add {name} type veth {peer}\nlink set {name} up")
    commands = [f"link set eth0 address {_MAC} arp off up"]
    if address:
        commands += [f"address add {address}/32 dev eth0", "route add default dev eth0"]
    end.run(["ip", "-batch", "-"], stdin="\n".join(commands))
    end.run(["ethtool", "--offload", "eth0", "tx", "off"])  # NFs need whole checksums, and frames within the MTU.
