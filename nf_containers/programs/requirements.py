"""Finds what a manifest needs of this machine, or says how to install it."""

import os
import shlex
import shutil

from nf_containers.programs.manifest import Manifest

# Debian's package for what we run ourselves, and for programs whose package has another name.
_PACKAGES = {"bwrap": "bubblewrap", "nft": "nftables", "ip": "iproute2", "tc": "iproute2", "sysctl": "procps"}
_PACKAGES |= {"nsenter": "util-linux"}
_SYSTEM_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def search_path(in_image: bool = False) -> str:
    return _SYSTEM_PATH if in_image else f"{os.environ.get('PATH', os.defpath)}:{_SYSTEM_PATH}"


def tool(name: str) -> str:
    """The path of a tool that every program needs, or every archive."""
    if path := shutil.which(name, path=search_path()):
        return path
    raise ValueError(f"{name} is not installed. As root, run: apt-get install {_PACKAGES.get(name, name)}")


def require(manifest: Manifest) -> str | None:
    """The image to run in, or None for the machine's own files. Raises ValueError if anything is missing."""
    image = manifest.image
    if image and not os.path.exists(image):
        raise manifest.error("image", f"is {image}, which does not exist{_advice(manifest)}")
    if not image and (missing := _missing_program(manifest)):
        key, program = missing
        if not (manifest.fallback_image and os.path.exists(manifest.fallback_image)):
            guess = None if "/" in program else f"apt-get install {shlex.quote(_PACKAGES.get(program, program))}"
            raise manifest.error(key, f"runs {program!r}, which is not installed{_advice(manifest, guess)}")
        image = manifest.fallback_image
    unpackers = ["skopeo", "umoci"] if image and not os.path.isdir(image) else []
    for name in "bwrap", "ip", *(["nft"] if manifest.mode == "router" else []), *unpackers:
        tool(name)
    return image


def _missing_program(manifest: Manifest) -> tuple[str, str] | None:
    commands = [*(("setup", each) for each in manifest.setup), ("command", manifest.command)]
    commands.append(("health", manifest.health))
    for index, (key, command) in enumerate(commands):
        if not command:
            continue
        if "/" not in command[0]:
            if not shutil.which(command[0], path=search_path()):
                return key, command[0]
        # A later command may be a file that an earlier one makes.
        elif index == 0 and not os.path.exists(os.path.join(manifest.folder, command[0])):
            return key, command[0]
    return None


def _advice(manifest: Manifest, guess: str | None = None) -> str:
    if manifest.install:
        return f". As root, run: {manifest.install.replace('{folder}', shlex.quote(manifest.folder))}"
    return f". As root, try: {guess}" if guess else ""
