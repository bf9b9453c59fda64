"""Switches, links and their controller."""

from dataclasses import dataclass
from typing import Any

from cluspr.errors import ClusprError
from cluspr.formats.writing import StrPath
from emulation.handles.base import Handle
from emulation.network.links.shape import LinkShape


@dataclass(frozen=True)
class Switch(Handle):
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
class LiveLink(Handle):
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
class Controller(Handle):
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
