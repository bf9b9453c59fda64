"""What an instance's commands can see and do. bubblewrap enforces it."""

import os
import stat
import subprocess
from collections.abc import Iterable
from pathlib import Path

from nf_containers.programs.hosting.images import Image
from nf_containers.programs.hosting.linux import make_mounts_private, mount
from nf_containers.programs.manifest import SHIPPED, Command, Manifest
from nf_containers.programs.requirements import search_path, tool

# In this process alone, a folder that every machine has is covered with the instance's own files.
_SCRATCH = "/dev/shm"
_FOLDER_IN_IMAGE, _SHIPPED_FOLDER, _CONFIG_FOLDER = "/nf", "/run/nf", "/run/nf-config"


def replaced_files(manifest_folder: str, config_folder: str) -> list[str]:
    """The files beside a manifest of which the user has a version of their own."""
    if os.path.samefile(manifest_folder, config_folder):
        return []
    return [
        name
        for name in sorted(os.listdir(config_folder))
        if not name.endswith(".toml")
        and all(os.path.isfile(os.path.join(folder, name)) for folder in (config_folder, manifest_folder))
    ]


class Sandbox:
    """Make it inside the instance's network namespace. Its commands share one writable layer, which is in memory."""

    def __init__(self, manifest: Manifest, image: Image | None, config_folder: str | None) -> None:
        make_mounts_private()
        mount("tmpfs", _SCRATCH, "mode=700")
        mount("sysfs", _make_folder("sys"))  # the machine's own would list the machine's interfaces
        is_in_place = not image and manifest.folder != SHIPPED
        folder = os.path.realpath(manifest.folder) if is_in_place else _FOLDER_IN_IMAGE if image else _SHIPPED_FOLDER
        if image:
            files = ["--bind", _layer("root", image.root), "/", "--bind", _layer("nf", manifest.folder), folder]
        else:
            # An empty /run hides the sockets of the machine's services.
            files = ["--ro-bind", "/", "/", "--bind", _make_folder("run"), "/run"]
            files += ["--bind", _layer("var", "/var"), "/var", "--bind", _layer("tmp", "/tmp"), "/tmp"]
            files += ["--bind" if is_in_place else "--ro-bind", manifest.folder, folder]
        read = [Path(manifest.folder), *Path(manifest.folder).iterdir(), *(Path(folder).parents if is_in_place else ())]
        if config_folder:
            read += Path(config_folder), *Path(config_folder).iterdir()
            files += ["--ro-bind", config_folder, _CONFIG_FOLDER]
            for name in replaced_files(manifest.folder, config_folder):
                target = os.path.join(folder, name)
                files += [
                    "--ro-bind",
                    os.path.join(config_folder, name),
                    os.path.realpath(target) if is_in_place else target,
                ]
        self._arguments = [
            tool("bwrap"), "--die-with-parent", "--new-session", "--unshare-pid", "--unshare-ipc", "--unshare-uts",
            "--hostname", "nf", *files, "--dev", "/dev", "--perms", "1777", "--tmpfs", "/dev/shm", "--proc", "/proc",
            "--ro-bind", "/proc/sys", "/proc/sys", "--bind", "/proc/sys/net", "/proc/sys/net",
            "--ro-bind", f"{_SCRATCH}/sys", "/sys", "--chdir", folder, "--clearenv", "--cap-drop", "ALL",
        ]  # fmt: skip
        environment = {"PATH": search_path(in_image=bool(image)), "HOME": "/tmp", "PYTHONUNBUFFERED": "1"}
        for name, value in (environment | (image.environment if image else {})).items():
            self._arguments += ["--setenv", name, value]
        # Without a capability, root may not use the files of whoever called sudo.
        written = [image.root] if image else [folder] if is_in_place else []
        is_barred = any(map(_is_private, read)) or any(os.stat(path).st_uid for path in written)
        self._capabilities = {*manifest.capabilities, *(["DAC_OVERRIDE"] if is_barred else [])}

    def spawn(self, command: Command, more_capabilities: Iterable[str] = ()) -> "subprocess.Popen[bytes]":
        """Call this from the main thread: the command ends with the thread that started it."""
        capabilities = [
            word for name in {*self._capabilities, *more_capabilities} for word in ("--cap-add", f"CAP_{name}")
        ]
        process = subprocess.Popen(
            [*self._arguments, *capabilities, "--", *command],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            bufsize=0,
            env={},  # bubblewrap's own can be read in /proc
        )
        assert process.stdout
        os.fchmod(process.stdout.fileno(), 0o666)  # so that a daemon can open /dev/stdout after it gives up root
        return process


def _is_private(path: Path) -> bool:
    return path.exists() and path.stat().st_uid != 0 and not path.stat().st_mode & stat.S_IROTH


def _make_folder(name: str) -> str:
    os.makedirs(path := f"{_SCRATCH}/{name}")
    return path


def _layer(name: str, below: str) -> str:
    """A view of a folder that keeps all changes to itself."""
    upper, work, merged = (_make_folder(f"{name}/{part}") for part in ("upper", "work", "merged"))
    os.chmod(upper, os.stat(below).st_mode)
    os.symlink(below, lower := f"{_SCRATCH}/{name}/lower")  # a comma or a colon in the path would split the options
    try:
        mount("overlay", merged, f"lowerdir={lower},upperdir={upper},workdir={work}")
    except OSError as error:
        raise ValueError(f"cannot put a writable layer over {below} with overlayfs: {error.strerror}") from None
    return merged
