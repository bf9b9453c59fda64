"""Reads the TOML file that says how to run a program as a network function."""

import os
from dataclasses import dataclass
from typing import TypeGuard

from nf_containers.runtime.settings import Settings, read_settings

SHIPPED = os.path.join(os.path.dirname(os.path.abspath(__file__)), "manifests")

# Enough to handle packets, and for a daemon to give up root.
DEFAULT_CAPABILITIES = "NET_ADMIN", "NET_RAW", "NET_BIND_SERVICE", "SETUID", "SETGID"
# The others, such as SYS_ADMIN and MKNOD, would let a program out of its sandbox.
_CAPABILITIES = (
    *DEFAULT_CAPABILITIES, "CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "IPC_LOCK", "KILL", "NET_BROADCAST", "SETPCAP",
    "SYS_CHROOT", "SYS_NICE", "SYS_RESOURCE",
)  # fmt: skip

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

    @property
    def folder(self) -> str:
        return os.path.dirname(self.path)

    @property
    def name(self) -> str:
        return os.path.basename(self.path).removesuffix(".toml")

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
        raise settings.error("mode", 'is missing: "router" if the kernel forwards, or "bridge" if the program does')

    def text(key: str) -> str | None:
        value = settings.text(key) if key in given else None
        if value and "\0" in value:
            raise settings.error(key, "holds a NUL character")
        return value

    def location(key: str) -> str | None:
        value = text(key)
        return value and os.path.normpath(os.path.join(os.path.dirname(path), value))

    manifest = Manifest(
        path,
        mode=settings.choice("mode", ("router", "bridge")),
        setup=_setup(settings),
        command=_command(settings) if "command" in given else (),
        rewrites_source=settings.flag("rewrites_source", False),
        stateless=settings.flag("stateless", False),
        image=location("image"),
        fallback_image=location("fallback_image"),
        capabilities=_capabilities(settings) if "capabilities" in given else DEFAULT_CAPABILITIES,
        ready_text=text("ready_text"),
        install=text("install"),
    )
    if manifest.mode == "bridge" and not manifest.command:
        raise settings.error("command", "is missing; in bridge mode a program must copy frames between left and right")
    if manifest.ready_text and not manifest.command:
        raise settings.error("ready_text", "needs a command that prints it")
    if manifest.image and manifest.fallback_image:
        raise settings.error("fallback_image", "cannot be given together with image")
    if manifest.stateless and manifest.rewrites_source:
        raise settings.error("stateless", "cannot be true with rewrites_source: replies need the instance's mappings")
    return manifest


def _is_command(value: object) -> TypeGuard[list[str]]:
    return (
        isinstance(value, list)
        and all(isinstance(word, str) and "\0" not in word for word in value)
        and (bool(value) and bool(value[0]))
    )


def _command(settings: Settings) -> Command:
    value = settings.value("command")
    if not _is_command(value):
        raise settings.error("command", f'must be a list of words in quotes, such as ["squid", "-N"], not {value!r}')
    return tuple(value)


def _setup(settings: Settings) -> tuple[Command, ...]:
    value = settings.value("setup", [])
    if not isinstance(value, list) or not all(map(_is_command, value)):
        example = '[["nft", "-f", "rules.nft"]]'
        raise settings.error("setup", f"must be a list of commands, each a list of words: {example}, not {value!r}")
    return tuple(map(tuple, value))


def _capabilities(settings: Settings) -> tuple[str, ...]:
    names = tuple(name.strip().upper().removeprefix("CAP_") for name in settings.texts("capabilities"))
    for name in names:
        if name not in _CAPABILITIES:
            raise settings.error("capabilities", f"cannot include {name}; choose from {', '.join(_CAPABILITIES)}")
    return names
