"""The parts of a `Testbed`, as a script sees them. Each looks at the running network whenever it is asked.

Rates and delays are in the scenario's units. Durations and timeouts are in seconds of the wall clock.
"""

import json
import math
import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from socket import socket as Socket  # Inside Host, the name is a method's.
from typing import Any, Self

from cluspr.errors import ClusprError
from cluspr.measurements import Measurements
from cluspr.traffic import Action, Event
from emulation.debug.actions import counters, mirror
from emulation.debug.capture import write_pcap
from emulation.debug.quick_tests import iperf, ping
from emulation.debug.trace import Hop, trace
from emulation.emulator import Emulator
from emulation.measure.running.recording import Recording
from emulation.measure.running.runner import Runner
from emulation.network.hosts import TestbedHost, with_host_names
from emulation.network.links.shape import LinkShape

StrPath = str | os.PathLike[str]


@dataclass(frozen=True)
class _Handle:
    _running: Callable[[], Emulator] = field(repr=False)  # raises ClusprError once the testbed has stopped

    def _apply(self, action: Action, **fields: Any) -> None:
        self._running().apply(Event(0, action, **fields))

    def _capture(self, file: StrPath, duration_s: float, count: int | None, *names: str) -> int:
        with mirror(self._running(), *names) as (frames, instance_number), open(file, "wb") as pcap:
            return write_pcap(frames, pcap, duration_s, count, instance_number)


@dataclass(frozen=True)
class Host(_Handle):
    """A node's traffic host. It shares the machine's files, and reaches other hosts by address or by node id."""

    node: str
    ip: str

    def run(
        self, command: str | Sequence[str], *, input: str = "", timeout_s: float | None = None, check: bool = False
    ) -> "subprocess.CompletedProcess[str]":
        """Like `subprocess.run`, with the output captured as text. A string goes to a shell, and a list does not."""
        pipes: dict[str, Any] = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        with self.popen(command, **pipes, text=True, errors="replace") as process:
            try:
                output, errors = process.communicate(input, timeout_s)
            except BaseException:
                _end_group(process)
                raise
        done = subprocess.CompletedProcess(command, process.returncode, output, errors)
        if check:
            done.check_returncode()
        return done

    def cmd(self, command: str) -> str:
        """As in Mininet: run a shell command, and return what it printed. One that ends in & is left running."""
        with tempfile.TemporaryFile("a+", errors="replace") as output:  # a pipe would wait for the background
            process = self.popen(command, stdout=output, stderr=output)
            try:
                process.wait()
            except BaseException:
                _end_group(process)
                raise
            output.seek(0)
            return output.read()

    def popen(self, command: str | Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
        """Start a program, with the options of `subprocess.Popen`. It ends with the testbed at the latest."""
        words = ["bash", "-c", command] if isinstance(command, str) else list(map(str, command))
        process = self._host().namespace.spawn(with_host_names(self._running().datapath.hosts_file, words), **options)
        process.args = command
        return process

    def socket(self, kind: int = socket.SOCK_STREAM, family: int = socket.AF_INET, protocol: int = 0) -> Socket:
        """A socket on this host, for use in the script itself."""
        with self._host().namespace.entered():
            return socket.socket(family, kind, protocol)

    def ping(self, other: "Host | str", count: int = 3, interval_s: float = 0.2) -> list[float]:
        """The round trip, in ms, of each ping that was answered. It needs a flow that carries ICMP."""
        return ping(self._running(), self.node, node_of(other), count, interval_s)

    def iperf(self, other: "Host | str", duration_s: float = 5, *, udp_mbps: float | None = None) -> float:
        """The Mbit/s of payload that reach the other host, over TCP or, given a rate, over UDP.

        It takes the two hosts' flow or, if they have none, a way without NFs.
        """
        return iperf(self._running(), self.node, node_of(other), duration_s, udp_mbps)

    def _host(self) -> TestbedHost:
        return self._running().datapath.hosts[self.node]


class NFHost(Host):
    """Where a node's instances run. It has no address."""

    def _host(self) -> TestbedHost:
        return self._running().datapath.nf_hosts[self.node]


def node_of(host: Host | str) -> str:
    return host.node if isinstance(host, Host) else host


def _end_group(process: "subprocess.Popen[Any]") -> None:
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@dataclass(frozen=True)
class Switch(_Handle):
    node: str

    def rules(self) -> list[str]:
        """Its OpenFlow rules, as `ovs-ofctl dump-flows` prints them."""
        return [line.strip() for line in self.ofctl("dump-flows").splitlines() if "actions=" in line]

    def ofctl(self, command: str, *arguments: str) -> str:
        """Run `ovs-ofctl COMMAND SWITCH ARGUMENTS`, and return what it printed."""
        datapath = self._running().datapath
        return datapath.ovs.ofctl(command, datapath.switches[self.node].name, *arguments)

    def kill(self) -> None:
        """It loses its controller, its rules and its links."""
        self._apply("kill-switch", node=self.node)

    def disconnect(self) -> None:
        """It loses its controller only, and goes on forwarding."""
        self._apply("disconnect-switch", node=self.node)

    def restore(self) -> None:
        self._apply("restore-switch", node=self.node)


@dataclass(frozen=True)
class LiveLink(_Handle):
    """Its properties are those of the direction from `a` to `b`. Nobody tells the controller of a change."""

    a: str
    b: str

    @property
    def delay_ms(self) -> float:
        return self._shape().delay_ms

    @property
    def capacity_mbps(self) -> float:
        return self._shape().capacity_mbps

    @property
    def loss_percent(self) -> float:
        return self._shape().loss_percent

    @property
    def jitter_ms(self) -> float:
        return self._shape().jitter_ms

    def set(
        self,
        *,
        delay_ms: float | None = None,
        capacity_mbps: float | None = None,
        loss_percent: float | None = None,
        jitter_ms: float | None = None,
        both_ways: bool = True,
    ) -> None:
        """What is not given stays as it is."""
        settings = {"delay_ms": delay_ms, "capacity_mbps": capacity_mbps, "loss_percent": loss_percent}
        if any(value is not None for value in (*settings.values(), jitter_ms)):
            self._apply("set-link", link=(self.a, self.b), one_way=not both_ways, jitter_ms=jitter_ms, **settings)

    def cut(self, *, silent: bool = False) -> None:
        """Both switches see their port go down. A silent cut only loses every frame."""
        self._apply("cut-link", link=(self.a, self.b), silent=silent)

    def restore(self) -> None:
        self._apply("restore-link", link=(self.a, self.b))

    def capture(self, file: StrPath, duration_s: float = 10, count: int | None = None) -> int:
        """Write its frames of both directions to a pcap file, for so long or up to so many. Returns how many."""
        return self._capture(file, duration_s, count, self.a, self.b)

    def _shape(self) -> LinkShape:
        return self._running().datapath.shapes[self.a, self.b]


@dataclass(frozen=True)
class LiveInstance(_Handle):
    id: str
    type: str
    node: str

    @property
    def pid(self) -> int | None:
        """Its process's id, while one runs."""
        alive = (each for each in self._running().instances.running() if each.nf.state != "failed")
        return next((each.nf.process.pid for each in alive if each.instance.id == self.id), None)

    def events(self) -> list[dict[str, Any]]:
        """What the NF has written to its log."""
        log = self._running().instances.log_of(self.id)
        lines = log.read_text().splitlines(keepends=True) if log.exists() else []
        return [json.loads(line) for line in lines if line.endswith("\n")]

    def capture(self, file: StrPath, duration_s: float = 10, count: int | None = None) -> int:
        """As a link's, of the frames that enter and leave it."""
        return self._capture(file, duration_s, count, self.id)

    def counters(self) -> dict[str, Any]:
        """What the NF has counted, as `cluspr-testbed counters` prints it. One that has stopped keeps its last."""
        return counters(self._running(), self.id)

    def kill(self) -> None:
        """SIGKILL its process. The controller has it started again."""
        self._apply("kill-instance", instance=self.id)


def instances_of(running: Callable[[], Emulator]) -> dict[str, LiveInstance]:
    """Those that the controller wants or, while it is down, those that run."""
    emulator = running()
    if emulator.faults.controller_is_down:
        wanted = [asdict(each.instance) for each in emulator.instances.running()]
    else:
        wanted = emulator.client.instances()["instances"]
    return {each["id"]: LiveInstance(running, each["id"], each["type"], each["node"]) for each in wanted}


@dataclass(frozen=True)
class LiveFlow(_Handle):
    """Its properties are the controller's present view, so they follow repairs and moves."""

    id: str
    src: str
    dst: str
    chain: tuple[str, ...]

    @property
    def state(self) -> str:
        """pending, active, rejected, failed or unserved."""
        return str(self._view()["state"])

    @property
    def reason(self) -> str | None:
        """Why it is not active."""
        return self._view()["reason"]

    @property
    def delay_ms(self) -> float:
        """The planned one-way delay. It is infinite while the flow has no route."""
        delay_ms = self._view()["delay_ms"]
        return math.inf if delay_ms is None else float(delay_ms)

    @property
    def path(self) -> tuple[str, ...]:
        return tuple(self._view()["path"])

    @property
    def instances(self) -> tuple[LiveInstance, ...]:
        ids, known = self._view()["instances"], instances_of(self._running)
        return tuple(known[each] for each in ids if each in known)

    @property
    def match(self) -> dict[str, Any]:
        """The protocol, addresses and ports of the packets that belong to it."""
        return dict(self._view()["match"])

    def trace(self) -> list[Hop]:
        """Its way through the rules that the switches really hold."""
        return list(trace(self._running(), self.id))

    def wait_until(self, condition: Callable[["LiveFlow"], object], timeout_s: float = 30) -> None:
        """Wait for the controller to act, as in `flow.wait_until(lambda flow: "m" not in flow.path)`."""
        deadline = time.monotonic() + timeout_s
        while not condition(self):
            if time.monotonic() > deadline:
                raise TimeoutError(f"after {timeout_s:g} s, flow {self.id} is {self.state} on the path {self.path}")
            time.sleep(0.05)

    def remove(self) -> None:
        """Returns when its rules are gone."""
        self._running().client.remove_flows([self.id], wait_s=30)

    def _view(self) -> dict[str, Any]:
        return self._running().client.flow(self.id)


@dataclass(frozen=True)
class Controller(_Handle):
    """`url` is that of its API, for `cluspr.client.Client`, and of its live page."""

    url: str

    def events(self) -> list[dict[str, Any]]:
        """The failures, repairs and moves that it has handled."""
        return list(self._running().client.events()["events"])

    def log(self) -> str:
        """What its process has printed."""
        if (process := self._running().controller) is None:
            raise ClusprError("this testbed did not start its controller, and so does not have its log")
        return process.log.read_text(errors="replace")

    def kill(self) -> None:
        self._apply("kill-controller")

    def freeze(self) -> None:
        """Stop its process, leaving its connections open."""
        self._apply("freeze-controller")

    def disconnect(self, *, silent: bool = False) -> None:
        """Close its OpenFlow connections and refuse new ones. If `silent`, they stay open and nothing passes."""
        self._apply("disconnect-controller", silent=silent)

    def restore(self) -> None:
        """Undo any of those. Returns when it has every live switch in step again."""
        self._apply("restore-controller")


class Background:
    """Traffic that goes on while the script does other things. A `with` block stops it at its end."""

    def __init__(self, _runner: Runner, _recording: Recording) -> None:
        self._runner, self._recording = _runner, _recording

    @property
    def measurements(self) -> Measurements:
        if not self._recording.ended.is_set():
            raise ClusprError("the traffic still runs. Call stop() or wait() first.")
        return self._recording.measurements()

    def stop(self) -> Measurements:
        """End it now. Returns when its last packets have arrived."""
        self._recording.stop()
        return self.measurements

    def wait(self) -> Measurements:
        """Until its duration is over."""
        return self._runner.wait(self._recording)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if error is None:
            self.stop()
        else:
            self._recording.stop(f"the script ended with {type(error).__name__}")
