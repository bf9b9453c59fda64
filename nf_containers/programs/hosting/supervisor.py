"""Runs a manifest's commands in their sandbox, reloads the program, and sees to it when it ends or is ill."""

import os
import sys
import time
from _thread import start_new_thread
from collections.abc import Callable
from dataclasses import dataclass
from threading import Lock
from typing import Any, NoReturn

from nf_containers.programs.hosting.checks import Checks
from nf_containers.programs.hosting.images import Image, open_image
from nf_containers.programs.hosting.process import Process
from nf_containers.programs.hosting.sandbox import Sandbox
from nf_containers.programs.manifest import Command, Manifest, read_manifest
from nf_containers.programs.requirements import require
from nf_containers.runtime.settings_files import SettingsFiles

_SETUP_CAPABILITIES = "NET_ADMIN", "NET_RAW"
_FIRST_PAUSE_S, _LONGEST_PAUSE_S, _SETTLED_S = 0.1, 30, 5
_HEALTH_PAUSE_S = 0.2


@dataclass(frozen=True, slots=True)
class Surroundings:
    """What the testbed gives a program. `memory_bytes` is 0 if nothing is declared."""

    files: SettingsFiles
    log: Callable[..., None]
    hosts_file: str | None = None
    memory_bytes: int = 0
    host_name: str = "nf"


class Supervisor:
    """Make it and `start` it in the main thread, inside the program's network namespace.

    Packets pass through a router or a bridge, so this process ends with such a program, and is replaced. A tap's or a
    service's is started again in place.
    """

    def __init__(self, manifest: Manifest, config: str | None, surroundings: Surroundings) -> None:
        self.restarts = 0
        self.program: Process | None = None  # while it is ready
        self._manifest, self._files, self._log = manifest, surroundings.files, surroundings.log
        self._is_in_path = manifest.mode in ("router", "bridge")
        image = prepare_image(manifest)
        self._sandbox = Sandbox(manifest, image, surroundings.hosts_file, surroundings.host_name)
        self._sandbox.take_files(_folder_of(config))
        self._command = image.command if image and manifest.uses_image_command else manifest.command
        self._folder = image.folder if image and manifest.uses_image_command else None
        self._checks = Checks(manifest, surroundings.memory_bytes, self._sandbox.written_bytes, self._log)
        self._changing = Lock()  # for a reload or a restart
        self._illness: str | None = None

    @property
    def operations(self) -> dict[str, Callable[..., Any]]:
        operations: dict[str, Callable[..., Any]] = {"reload": self._reload, "entrance": self._entrance}
        return operations if self._is_in_path else operations | {"crash": self._crash}

    def start(self, works: Callable[[], bool], responds: Callable[[], bool] = lambda: True) -> None:
        """`works` says that it is ready, if the manifest has no better sign. `responds` is asked each second."""
        self._works, self._responds = works, responds
        for command in self._manifest.setup:
            Process(command, self._sandbox.spawn(command, _SETUP_CAPABILITIES), self._log).finish()
        if self._command:
            self._launch()
            start_new_thread(self._keep, ())
        if self._command or self._manifest.health:
            start_new_thread(self._watch, ())

    def _launch(self) -> None:
        process = Process(self._command, self._sandbox.spawn(self._command, folder=self._folder), self._log)
        try:
            works = (lambda: self._becomes_healthy(process)) if self._manifest.health else self._works
            process.await_ready(self._manifest.ready_text, works, idle_counts=not self._manifest.health)
        except ValueError:
            process.close()
            raise
        self.program, self._illness = process, None

    def _keep(self) -> NoReturn:
        pause_s = _FIRST_PAUSE_S
        while True:
            assert self.program
            started_s = time.monotonic()
            ending = self.program.follow(is_urgent=self._is_in_path)
            ending, self.program = self._illness or ending, None
            if self._is_in_path:
                self._give_up(ending)
            self._log("ended", reason=ending)
            if time.monotonic() - started_s > _SETTLED_S:
                pause_s = _FIRST_PAUSE_S
            while not self.program:
                cause = ending.partition("\n")[0].partition(". Its ")[0]  # without the lines, which differ each time
                self._log("advice", text=f"its program is started again, because {cause}")
                time.sleep(pause_s)
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
                ending = self._restart() or ending

    def _restart(self) -> str | None:
        """Returns why it failed."""

        def begin(config: str | None) -> None:
            self._sandbox.take_files(_folder_of(config))
            self._launch()

        try:
            with self._changing:
                _, advice = self._files.start(begin)
        except (ValueError, OSError) as error:
            self._log("ended", reason=str(error))
            return str(error)
        self.restarts += 1
        self._log("restarted")
        if advice:
            self._log("advice", text=advice)
        return None

    def _watch(self) -> NoReturn:
        while True:
            time.sleep(self._checks.interval_s)
            program = self.program
            if self._command and not program:
                continue
            # A program may be deaf while it reloads.
            if illness := self._checks.illness(program, self._responds, self._health, self._changing.locked()):
                if self._is_in_path or not program:
                    self._give_up(illness)
                if program is self.program:
                    self._illness = illness
                    program.kill()

    def _give_up(self, reason: str) -> NoReturn:
        try:
            print(f"{self._manifest.name}: {reason}", file=sys.stderr, flush=True)
        finally:
            os._exit(1)

    def _health(self, program: Process | None) -> str | None:
        """What is wrong, by the manifest's own command."""
        try:
            self._beside(program, self._manifest.health, lambda *_, **__: None).finish(self._manifest.health_interval_s)
        except (ValueError, OSError) as error:
            return str(error)
        return None

    def _becomes_healthy(self, program: Process) -> bool:
        time.sleep(_HEALTH_PAUSE_S)
        if (fault := self._health(program)) and "bwrap: execvp" in fault:
            raise self._manifest.error("health", f"cannot be run: {fault}")
        return not fault

    def _beside(self, program: Process | None, command: Command, log: Callable[..., None]) -> Process:
        return Process(command, self._sandbox.spawn_beside(command, program.pid if program else None), log)

    def _reload(self, config: str | None = None) -> None:
        manifest = read_manifest(self._manifest.path)  # Its user may just have added the commands.
        if not manifest.reload:
            raise manifest.error("reload", 'is missing. Add the commands, such as [["nft", "-f", "rules.nft"]]')

        def apply(config: str | None) -> None:
            if not (program := self.program) and self._command:
                raise ValueError("its program is not running. It takes the present files when it starts again")
            undo = self._sandbox.take_files(_folder_of(config))
            await_text = program and manifest.reloaded_text and program.expect(manifest.reloaded_text)
            try:
                for command in manifest.reload:
                    self._beside(program, command, self._log).finish()
                if await_text:
                    await_text()
            except ValueError:
                undo()
                raise

        with self._changing:
            self._files.change(config or self._files.config, apply)
        self._log("reloaded")

    def _entrance(self) -> dict[str, Any]:
        return self._sandbox.entrance(program.pid if (program := self.program) else None)

    def _crash(self) -> None:
        if program := self.program:
            program.kill()


def prepare_image(manifest: Manifest) -> Image | None:
    """Check that the program can run on this machine, and unpack its image if it has one."""
    if (path := require(manifest)) is None:
        return None
    try:
        image = open_image(path)
    except ValueError as error:
        raise manifest.error("image" if manifest.image else "fallback_image", f"{path} {error}") from None
    if manifest.uses_image_command and not image.command:
        raise manifest.error("command", f"is missing, and {path} has no ENTRYPOINT or CMD to use in its place")
    return image


def _folder_of(config: str | None) -> str | None:
    return config and os.path.abspath(config if os.path.isdir(config) else os.path.dirname(config))
