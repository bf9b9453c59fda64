"""Reads the TOML file that says how to run a program as a network function."""

import os
from dataclasses import dataclass
from typing import TypeGuard

from nf_containers.runtime.settings import Settings, read_settings

SHIPPED = os.path.join(os.path.dirname(os.path.abspath(__file__)), "manifests")

# Enough to handle packets, and for a daemon to give up root.
DEFAULT_CAPABILITIES = "NET_ADMIN", "NET_RAW", "NET_BIND_SERVICE", "SETUID", "SETGID"
# A server, or an image's own entry point, also expects to manage its files and workers, as Docker lets it.
_SERVER_CAPABILITIES = (
    *DEFAULT_CAPABILITIES, "CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "SETPCAP", "SYS_CHROOT",
)  # fmt: skip
# The others, such as SYS_ADMIN and MKNOD, would let a program out of its sandbox.
_CAPABILITIES = *_SERVER_CAPABILITIES, "IPC_LOCK", "NET_BROADCAST", "SYS_NICE", "SYS_RESOURCE"
_MODES = {
    "router": "the kernel forwards",
    "bridge": "the program copies frames between left and right",
    "tap": "the program reads a copy of them on the interface mirror",
    "service": "flows start or end at the program",
}

Command = tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Manifest:
    """Paths are absolute. `command` is empty if there is none."""

    path: str
    mode: str
    setup: tuple[Command, ...] = ()
    command: Command = ()
    rewrites_source: bool = False
    stateless: bool = False
    image: str | None = None
    fallback_image: str | None = None
    capabilities: tuple[str, ...] = DEFAULT_CAPABILITIES
    ready_text: str | None = None
    install: str | None = None
    uses_image_command: bool = False
    reload: tuple[Command, ...] = ()
    reloaded_text: str | None = None
    health: Command = ()
    health_interval_s: int = 2
    enforce_memory: bool = False

    @property
    def has_program(self) -> bool:
        return bool(self.command) or self.uses_image_command

    @property
    def folder(self) -> str:
        return os.path.dirname(self.path)

    @property
    def name(self) -> str:
        return os.path.basename(self.path).removesuffix(".toml")

    def settings_files(self, config: str | None) -> list[str]:
        """The files beside it that its commands name, and then the user's own, which replace those."""
        names = {os.path.normpath(word) for command in (*self.setup, self.command) for word in command}
        paths = [os.path.join(self.folder, name) for name in sorted(names) if "/" not in name]
        folder = config and (config if os.path.isdir(config) else os.path.dirname(os.path.abspath(config)))
        if folder and os.path.isdir(folder) and not os.path.samefile(folder, self.folder):
            paths += (os.path.join(folder, name) for name in os.listdir(folder))
        return paths

    def error(self, key: str, problem: str) -> ValueError:
        return ValueError(f"{self.path}: {key} {problem}")


def read_manifest(path: str) -> Manifest:
    """Raises ValueError with the file, the key and the cause. Whether the program is installed is not checked."""
    path = os.path.abspath(path)
    settings = read_settings(path)
    # A misspelt key is named first, rather than the key that it leaves missing.
    given = {key for key in Manifest.__slots__ if key != "path" and key in settings}
    settings.reject_unknown_keys()
    if "mode" not in given:
        raise settings.error("mode", "is missing: " + "; ".join(f'"{mode}" if {how}' for mode, how in _MODES.items()))

    def text(key: str) -> str | None:
        value = settings.text(key) if key in given else None
        if value and "\0" in value:
            raise settings.error(key, "holds a NUL character")
        return value

    def location(key: str) -> str | None:
        value = text(key)
        return value and os.path.normpath(os.path.join(os.path.dirname(path), value))

    mode = settings.choice("mode", list(_MODES))
    # A router needs no command, so it has to ask for the image's.
    needs_one = mode != "router" and "command" not in given and "image" in given
    uses_image_command = settings.flag("uses_image_command", needs_one)
    capabilities = _SERVER_CAPABILITIES if mode == "service" or uses_image_command else DEFAULT_CAPABILITIES
    manifest = Manifest(
        path,
        mode=mode,
        setup=_commands(settings, "setup"),
        command=_command(settings, "command"),
        rewrites_source=settings.flag("rewrites_source", False),
        stateless=settings.flag("stateless", False),
        image=location("image"),
        fallback_image=location("fallback_image"),
        capabilities=_capabilities(settings) if "capabilities" in given else capabilities,
        ready_text=text("ready_text"),
        install=text("install"),
        uses_image_command=uses_image_command,
        reload=_commands(settings, "reload"),
        reloaded_text=text("reloaded_text"),
        health=_command(settings, "health"),
        health_interval_s=settings.integer("health_interval_s", 2, least=1, most=3600),
        enforce_memory=settings.flag("enforce_memory", False),
    )
    _check_together(manifest, settings)
    return manifest


def _check_together(manifest: Manifest, settings: Settings) -> None:
    if manifest.mode != "router" and not manifest.has_program:
        how = _MODES[manifest.mode]
        raise settings.error("command", f"is missing; in {manifest.mode} mode {how}. An image can bring its own")
    if manifest.uses_image_command and (manifest.command or not manifest.image):
        raise settings.error("uses_image_command", "needs an image, and no command")
    for key in "ready_text", "reloaded_text":
        if getattr(manifest, key) and not manifest.has_program:
            raise settings.error(key, "needs a command that prints it")
    if manifest.rewrites_source and manifest.mode in ("tap", "service"):
        raise settings.error("rewrites_source", f"cannot be true: no packet passes through a {manifest.mode}'s program")
    if manifest.image and manifest.fallback_image:
        raise settings.error("fallback_image", "cannot be given together with image")
    if manifest.stateless and manifest.rewrites_source:
        raise settings.error("stateless", "cannot be true with rewrites_source: replies need the instance's mappings")


def _is_command(value: object) -> TypeGuard[list[str]]:
    return (
        isinstance(value, list)
        and all(isinstance(word, str) and "\0" not in word for word in value)
        and (bool(value) and bool(value[0]))
    )


def _command(settings: Settings, key: str) -> Command:
    if key not in settings:
        return ()
    if not _is_command(value := settings.value(key)):
        raise settings.error(key, f'must be a list of words in quotes, such as ["squid", "-N"], not {value!r}')
    return tuple(value)


def _commands(settings: Settings, key: str) -> tuple[Command, ...]:
    value = settings.value(key, [])
    if not isinstance(value, list) or not all(map(_is_command, value)):
        example = '[["nft", "-f", "rules.nft"]]'
        raise settings.error(key, f"must be a list of commands, each a list of words: {example}, not {value!r}")
    return tuple(map(tuple, value))


def _capabilities(settings: Settings) -> tuple[str, ...]:
    names = tuple(name.strip().upper().removeprefix("CAP_") for name in settings.texts("capabilities"))
    for name in names:
        if name not in _CAPABILITIES:
            raise settings.error("capabilities", f"cannot include {name}; choose from {', '.join(_CAPABILITIES)}")
    return names
