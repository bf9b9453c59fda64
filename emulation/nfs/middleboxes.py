"""What a user does to running instances and services: reloads them, runs commands beside them, hears their advice."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.parse import quote

from cluspr.errors import ClusprError, InputError, unknown
from cluspr.model import Scenario
from emulation.nfs.entrance import Entrance
from emulation.nfs.instances import Instances
from emulation.nfs.process import NFProcess
from emulation.nfs.programs import nf_config_of, real_name
from emulation.nfs.services import GB, Services
from nf_containers.runtime.catalogue import check_config, manifest_paths, settings_files_of


class Middleboxes:
    """`configs` is what `instances` reads too. A reload adds the files that have appeared in `config_folder`."""

    def __init__(
        self,
        scenario: Scenario,
        instances: Instances,
        services: Services,
        configs: dict[str, Path],
        config_folder: Path | None,
        hosts_file: Path,
        directory: Path,
    ) -> None:
        self.services = services
        self._instances, self._configs, self._config_folder = instances, configs, config_folder
        self._memory_gb = {nf_type.name: nf_type.memory_gb for nf_type in scenario.nf_types}
        self._hosts_file, self._directory = hosts_file, directory
        instances.more_arguments = self._arguments_for
        for nf_type in configs.keys() - manifest_paths().keys():
            with suppress(InputError):  # Its instances will say so.
                self._checked_config(nf_type)

    def reload(self, name: str) -> list[str]:
        """Of a service, an instance or all of a type's. Returns the names of those that took the new settings."""
        if name in self.services.by_name:
            self.services.find(name).nf.call("reload")
            return [name]
        running = [each for each in self._instances.running() if each.nf.state != "failed"]
        if name not in self._memory_gb and real_name(name) in self._memory_gb:  # as with --real-nfs
            name = real_name(name)
        chosen = [each for each in running if each.instance.id == name]
        if not chosen and name not in self._memory_gb:
            known = [*self._memory_gb, *self.services.by_name, *(each.instance.id for each in running)]
            raise InputError(unknown("NF type, instance or service", name, known))
        nf_type = chosen[0].instance.type if chosen else name
        config = self._checked_config(nf_type)
        earlier = self._configs.get(nf_type)
        self._configs.update({nf_type: config} if config else {})  # first, or an instance that starts now would miss it
        reloaded: list[str] = []
        for each in chosen or [each for each in self._instances.running() if each.instance.type == nf_type]:
            try:
                each.nf.call("reload", config=config and str(config))
                reloaded.append(each.instance.id)
            except InputError as error:
                if not earlier and not reloaded:
                    self._configs.pop(nf_type, None)
                others = f" But {', '.join(reloaded)} took the new ones." if reloaded else ""
                raise InputError(f"{each.instance.id} refuses the new settings.{others} {error}") from None
            except ClusprError:
                if chosen or each.nf.state != "failed":  # Its successor reads the files itself.
                    raise
        return reloaded

    def process_of(self, name: str) -> NFProcess:
        return (self.services.by_name.get(name) or self._instances.find(name)).nf

    def entrance(self, name: str) -> Entrance | None:
        """None for a Python function, which has no sandbox."""
        if (answer := self.process_of(name).call("entrance")) is None:
            return None
        with ExitStack() as opened:
            namespaces = {}
            for kind, path in answer["namespaces"].items():
                try:
                    namespaces[kind] = os.open(path, os.O_RDONLY)
                except OSError:
                    raise ClusprError(f"the program of {name} has just ended") from None
                opened.callback(os.close, namespaces[kind])
            opened.pop_all()
        return Entrance(namespaces, answer["arguments"])

    def notes(self) -> Iterator[str]:
        """The advice of all that have run, by their last counters. Several instances of a type say each thing once."""
        services = self.services.by_name.copy()
        sources = [(each.instance.type, each.nf) for each in self._instances.with_stats()]
        sources += [(name, service.nf.with_stats()) for name, service in services.items()]
        yield from dict.fromkeys(f"{name}: {text}" for name, nf in sources for text in nf.stats.get("advice", ()))

    def _checked_config(self, nf_type: str) -> Path | None:
        """A Python function's file is then known to work, and is kept. Only a program can judge its own files."""
        config = nf_config_of(nf_type, self._config_folder) or self._configs.get(nf_type)
        is_program = nf_type in manifest_paths()
        if not config and not is_program:
            where = f"Put {nf_type}.toml in {self._config_folder}" if self._config_folder else "It needs --nf-config"
            raise InputError(f"{nf_type} has no file of settings to reload. {where}.")
        try:
            files = settings_files_of(nf_type, None, None if is_program else self._last_good(nf_type))
            files.change(str(config) if config else None, lambda path: check_config(nf_type, path))
        except ValueError as error:
            raise InputError(f"{nf_type} refuses the new settings. {error}") from None
        return config

    def _arguments_for(self, nf_type: str) -> list[str]:
        memory_bytes = round(self._memory_gb.get(nf_type, 0) * GB)
        return [
            f"--hosts={self._hosts_file}",
            f"--memory-bytes={memory_bytes}",
            f"--last-good={self._last_good(nf_type)}",
        ]

    def _last_good(self, nf_type: str) -> str:
        return str(self._directory / "last-good" / quote(nf_type, safe="")[:200])
