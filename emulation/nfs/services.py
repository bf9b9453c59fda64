"""Programs that are ends of flows, such as load balancers and explicit proxies. Each is a further host at a node."""

import json
import math
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cluspr.errors import ClusprError, InputError, unknown
from emulation.network.further_hosts import FurtherHost, FurtherHosts
from emulation.nfs.process import NFProcess
from emulation.system.namespaces import NetworkNamespace
from nf_containers.programs.hosting.supervisor import prepare_image
from nf_containers.programs.manifest import read_manifest
from nf_containers.runtime.catalogue import manifest_paths

GB = 1 << 30


@dataclass(frozen=True, slots=True)
class RunningService:
    host: FurtherHost
    nf: NFProcess
    log: Path
    held: ExitStack


class Services:
    def __init__(self, hosts: FurtherHosts, home: NetworkNamespace, hosts_file: Path, directory: Path) -> None:
        self.by_name: dict[str, RunningService] = {}
        self._hosts, self._home, self._hosts_file, self._directory = hosts, home, hosts_file, directory
        self._is_closing = False

    def find(self, name: str) -> RunningService:
        if name not in self.by_name:
            raise InputError(unknown("service", name, self.by_name))
        return self.by_name[name]

    def add(self, name: str, node: str, program: str, command: Sequence[str], memory_gb: float) -> RunningService:
        """Returns when it is ready. If it cannot start, nothing is left of it."""
        if not 0 <= memory_gb < math.inf:
            raise InputError(f"memory_gb must be a finite number, 0 or more, not {memory_gb}")
        with ExitStack() as held:
            folder = Path(held.enter_context(tempfile.TemporaryDirectory(prefix="service-", dir=self._directory)))
            manifest = _manifest_for(program, command, folder)
            with self._home.entered():
                namespace = held.enter_context(closing(NetworkNamespace.create()))
            host = self._hosts.join(name, node, namespace)
            held.callback(self._leave, host)
            options = {"manifest": manifest, "name": name, "log": (log := folder / "log"), "hosts": self._hosts_file}
            options |= {"last-good": folder / "last-good", "memory-bytes": round(memory_gb * GB)}
            arguments, changed = [f"--{key}={value}" for key, value in options.items()], threading.Event()
            nf = NFProcess(_launch, namespace, arguments, folder / "errors", changed.set)
            held.callback(nf.close)
            changed.wait()  # It gives up by itself on a program that does not become ready.
            if nf.state != "ready":
                raise ClusprError(f"service {name} did not start: {nf.reason}")
            self.by_name[name] = RunningService(host, nf, log, held.pop_all())
        return self.by_name[name]

    def remove(self, name: str) -> None:
        """Its flows go with it."""
        service = self.find(name)
        self._hosts.leave(name)  # first, as that may fail
        del self.by_name[name]
        service.held.close()

    def close(self) -> None:
        """The hosts go with the network, so the controller is not waited for."""
        self._is_closing = True
        while self.by_name:
            self.by_name.popitem()[1].held.close()

    def _leave(self, host: FurtherHost) -> None:
        with suppress(ClusprError):
            if not self._is_closing and self._hosts.by_name.get(host.name) is host:
                self._hosts.leave(host.name)


def _launch(
    namespace: NetworkNamespace, arguments: Sequence[str], control: int, output: int
) -> "subprocess.Popen[Any]":
    command = [sys.executable, "-P", "-m", "nf_containers.programs.service", *arguments, f"--control-fd={control}"]
    return namespace.spawn(command, pass_fds=[control], stdout=output, stderr=output)


def _manifest_for(program: str, command: Sequence[str], folder: Path) -> str:
    """`program` is a manifest's name or file, or an image, which gets a manifest in `folder`."""
    made = folder / "nf" / "service.toml"
    try:
        known = manifest_paths()
        path = known[program] if program in known else os.path.abspath(program)
        if not os.path.exists(path):
            raise InputError(f"there is no manifest or image {program!r}")
        if not path.endswith(".toml"):
            keys = {"mode": "service", "image": path} | ({"command": list(command)} if command else {})
            made.parent.mkdir()
            lines = (f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in keys.items())
            made.write_text("".join(lines), encoding="utf-8")
            path = str(made)
        elif command:
            raise InputError(f"a command can be given with an image only. Put it in {path}")
        if (manifest := read_manifest(path)).mode != "service":
            raise manifest.error(
                "mode", f'is "{manifest.mode}", for a place in a chain. A service has mode = "service"'
            )
        prepare_image(manifest)
    except ValueError as error:
        raise InputError(str(error).removeprefix(f"{made}: ")) from None
    return path
