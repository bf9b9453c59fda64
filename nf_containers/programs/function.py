"""The network function that stands for a manifest: it starts the program, and ends when the program does."""

import os
import socket
import sys
from _thread import start_new_thread
from contextlib import suppress
from typing import Any, ClassVar, NoReturn

from nf_containers.packets.packet import MalformedError, Packet
from nf_containers.programs.frames.interfaces import make_interfaces
from nf_containers.programs.frames.relay import Relay
from nf_containers.programs.frames.sfc_proxy import IPV4, SfcProxy
from nf_containers.programs.hosting.images import Image, open_image
from nf_containers.programs.hosting.linux import new_network_namespace
from nf_containers.programs.hosting.process import Process
from nf_containers.programs.hosting.readiness import BridgeProbe, listens
from nf_containers.programs.hosting.rule_log import RuleLog
from nf_containers.programs.hosting.sandbox import Sandbox
from nf_containers.programs.manifest import Command, Manifest, read_manifest
from nf_containers.programs.requirements import require
from nf_containers.runtime.function import NetworkFunction, ProgramFunction, Send, Shortcut
from nf_containers.runtime.instance import Instance
from nf_containers.runtime.settings import Settings, read_settings

_SETUP_CAPABILITIES = "NET_ADMIN", "NET_RAW"


class _PassAll(NetworkFunction):
    def process(self, packet: Packet) -> bytes:
        return packet.frame

    def shortcut(self, packet: Packet) -> Shortcut:
        return Shortcut()

    def tcp_shortcut(self, packet: Packet) -> Shortcut:
        return Shortcut()


class Program(_PassAll, ProgramFunction):
    manifest: ClassVar[Manifest]
    config_folder: ClassVar[str | None] = None

    @classmethod
    def read_config(cls, path: str | os.PathLike[str] | None) -> Settings:
        """`path` is a folder of the user's own files, or the TOML file in it with the settings that all types share."""
        if path is None:
            return Settings()
        path = os.path.abspath(path)
        if os.path.isdir(path):
            cls.config_folder, path = path, os.path.join(path, f"{cls.manifest.name}.toml")
            if not os.path.exists(path):
                return Settings()
        cls.config_folder = os.path.dirname(path)
        return Settings() if os.path.realpath(path) == os.path.realpath(cls.manifest.path) else read_settings(path)

    def configure(self, settings: Settings) -> None:
        require(self.manifest)

    def start(self, number: int, send: Send) -> Send:
        manifest, is_router = self.manifest, self.manifest.mode == "router"
        image = prepare_image(manifest)
        try:
            with new_network_namespace():
                taps = make_interfaces(is_router)
                sandbox = Sandbox(manifest, image, self.config_folder)
                for command in manifest.setup:
                    self._run(sandbox, command, _SETUP_CAPABILITIES).finish()
                if manifest.command:
                    process = self._run(sandbox, manifest.command)
                    process.await_ready(manifest.ready_text, listens if is_router else BridgeProbe(taps))
                    start_new_thread(self._end_with, (process,))
                rule_log = RuleLog()
        except OSError as error:
            raise ValueError(f"cannot make the program's sandbox, which needs a privileged root: {error}") from None
        self._proxy = SfcProxy(manifest, self.counters, self._note, self._max_connections, self._idle_timeout_s)
        pacer = Instance(_PassAll(Settings()), self.limits, self.rate_mbps, 0, send)
        self._relay = Relay(self._proxy, taps, is_router, pacer, send)
        start_new_thread(self._log_rules, (rule_log,))
        return self._relay.enter

    def pump(self, source: socket.socket, instance: Instance) -> NoReturn:
        self._relay.pump(source, instance)

    def amend_stats(self, stats: dict[str, Any]) -> None:
        self._relay.amend_stats(stats)

    def forget(self, flow: int) -> None:
        self._proxy.forget(flow)

    def _run(self, sandbox: Sandbox, command: Command, more_capabilities: tuple[str, ...] = ()) -> Process:
        return Process(command, sandbox.spawn(command, more_capabilities), self._note)

    def _end_with(self, process: Process) -> NoReturn:
        """An instance that has lost its program ends, so that it is replaced."""
        try:
            print(f"{self.manifest.name}: {process.follow()}", file=sys.stderr, flush=True)
        finally:
            os._exit(1)

    def _log_rules(self, rule_log: RuleLog) -> None:
        for prefix, source_mac, ip_packet in rule_log:
            packet = None
            if tag := self._proxy.tag_for(source_mac):
                with suppress(MalformedError):
                    packet = Packet(tag + IPV4 + ip_packet)
            self.log("rule", packet, prefix=prefix)

    def _note(self, event: str, **details: object) -> None:
        self.log(event, None, **details)


def function_class(path: str) -> type[Program]:
    """A new class for the manifest in this file. Raises ValueError if it is a bad one."""
    manifest = read_manifest(path)
    traits = {"manifest": manifest, "rewrites_source": manifest.rewrites_source, "movable": manifest.stateless}
    return type("Program", (Program,), traits)


def prepare_image(manifest: Manifest) -> Image | None:
    """Check that the program can run on this machine, and unpack its image if it has one."""
    if (path := require(manifest)) is None:
        return None
    try:
        return open_image(path)
    except ValueError as error:
        raise manifest.error("image" if manifest.image else "fallback_image", f"{path} {error}") from None
