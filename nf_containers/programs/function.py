"""The network functions that stand for manifests. Each starts its program, and carries frames to it."""

import os
import socket
from _thread import start_new_thread
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, ClassVar, NoReturn

from nf_containers.packets.packet import MalformedError, Packet
from nf_containers.programs.frames.interfaces import make_interfaces, make_mirror
from nf_containers.programs.frames.mirror import Mirror
from nf_containers.programs.frames.relay import Relay
from nf_containers.programs.frames.sfc_proxy import IPV4, SfcProxy
from nf_containers.programs.hosting.linux import new_network_namespace
from nf_containers.programs.hosting.readiness import BridgeProbe, listens, packet_sockets
from nf_containers.programs.hosting.rule_log import RuleLog
from nf_containers.programs.hosting.supervisor import Supervisor, Surroundings
from nf_containers.programs.manifest import Manifest, read_manifest
from nf_containers.programs.requirements import require
from nf_containers.runtime.function import NetworkFunction, ProgramFunction, Send, Shortcut
from nf_containers.runtime.instance import Instance
from nf_containers.runtime.settings import Settings, read_settings


class _PassAll(NetworkFunction):
    def process(self, packet: Packet) -> bytes:
        return packet.frame

    def shortcut(self, packet: Packet) -> Shortcut:
        return Shortcut()

    def tcp_shortcut(self, packet: Packet) -> Shortcut:
        return Shortcut()


class Program(_PassAll, ProgramFunction):
    manifest: ClassVar[Manifest]

    @classmethod
    def read_config(cls, path: str | os.PathLike[str] | None) -> Settings:
        """`path` is a folder of the user's own files, or the TOML file in it with the settings that all types share."""
        if path is None:
            return Settings()
        if os.path.isdir(path) and not os.path.exists(path := os.path.join(path, f"{cls.manifest.name}.toml")):
            return Settings()
        is_manifest = os.path.realpath(path) == os.path.realpath(cls.manifest.path)
        return Settings() if is_manifest else read_settings(os.path.abspath(path))

    @classmethod
    def settings_files(cls, config: str | None) -> list[str]:
        return cls.manifest.settings_files(config)

    def configure(self, settings: Settings) -> None:
        if self.manifest.mode == "service":
            advice = "Start it with add_service or `cluspr-testbed add-service`, and lead flows to it"
            raise self.manifest.error("mode", f'is "service", which cannot stand in a chain. {advice}')
        require(self.manifest)

    def start(self, config: str | None, send: Send) -> Send:
        surroundings = Surroundings(self.files, self._note, self.hosts_file, self.memory_bytes)
        try:
            with new_network_namespace():
                self._supervisor = Supervisor(self.manifest, config, surroundings)
                return self._connect(send)
        except OSError as error:
            raise ValueError(f"cannot make the program's sandbox, which needs a privileged root: {error}") from None

    def operations(self) -> dict[str, Callable[..., Any]]:
        return self._supervisor.operations

    def _connect(self, send: Send) -> Send:
        """Make its interfaces, and start the supervisor."""
        raise NotImplementedError

    def _note(self, event: str, **details: object) -> None:
        self.log(event, None, **details)


class _InPath(Program):
    """A router or a bridge: packets pass through the program."""

    def _connect(self, send: Send) -> Send:
        is_router = self.manifest.mode == "router"
        taps = make_interfaces(is_router)
        self._proxy = SfcProxy(self.manifest, self.counters, self._note, self._max_connections, self._idle_timeout_s)
        self._pacer = Instance(_PassAll(Settings()), self.limits, self.rate_mbps, 0, send)
        relay = self._relay = Relay(self._proxy, taps, is_router, self._pacer, send)
        if is_router:
            self._supervisor.start(listens)
        else:
            probe = BridgeProbe(taps)
            self._supervisor.start(probe, lambda: not probe.has_crossed or relay.responds(probe.send))
        start_new_thread(self._log_rules, (RuleLog(),))
        return relay.enter

    def pump(self, source: socket.socket, instance: Instance) -> NoReturn:
        self._relay.pump(source, instance)

    def amend_stats(self, stats: dict[str, Any]) -> None:
        self._relay.amend_stats(stats)

    def book(self, rates_mbps: Mapping[int, float], priorities: Mapping[int, Mapping[int, int]]) -> None:
        self._pacer.book(rates_mbps, priorities)

    def forget(self, flow: int) -> None:
        self._proxy.forget(flow)

    def _log_rules(self, rule_log: RuleLog) -> None:
        for prefix, source_mac, ip_packet in rule_log:
            packet = None
            if tag := self._proxy.tag_for(source_mac):
                with suppress(MalformedError):
                    packet = Packet(tag + IPV4 + ip_packet)
            self.log("rule", packet, prefix=prefix)


class _Tap(Program):
    """Packets pass the program by."""

    def _connect(self, send: Send) -> Send:
        supervisor = self._supervisor
        mirror = self._mirror = Mirror(make_mirror(), lambda: supervisor.program)
        supervisor.start(lambda: bool(packet_sockets()))

        def send_and_copy(frame: bytes) -> None:
            send(frame)
            mirror.copy(frame)

        return send_and_copy

    def amend_stats(self, stats: dict[str, Any]) -> None:
        stats["counters"] |= self._mirror.counters() | {"restarts": self._supervisor.restarts}


def function_class(path: str) -> type[Program]:
    """A new class for the manifest in this file. Raises ValueError if it is a bad one."""
    manifest = read_manifest(path)
    traits = {"manifest": manifest, "rewrites_source": manifest.rewrites_source, "movable": manifest.stateless}
    return type("Program", (_Tap if manifest.mode == "tap" else _InPath,), traits)
