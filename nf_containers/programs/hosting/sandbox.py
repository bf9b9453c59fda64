"""What an instance's commands can see and do. bubblewrap enforces it."""

import os
import stat
import subprocess
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from nf_containers.programs.hosting.images import Image
from nf_containers.programs.hosting.linux import (
    in_network_namespace,
    make_mounts_private,
    mount,
    open_network_namespace,
    remount,
)
from nf_containers.programs.hosting.scheduling import family
from nf_containers.programs.manifest import DEFAULT_CAPABILITIES, SHIPPED, Command, Manifest
from nf_containers.programs.requirements import search_path, tool

# In this process alone, a folder that every machine has is covered with the instance's own files.
_SCRATCH = "/dev/shm"
_FOLDER_IN_IMAGE, _SHIPPED_FOLDER, _CONFIG_FOLDER = "/nf", "/run/nf", "/run/nf-config"
# A command beside the program may change its rules, watch its packets, and signal it after it has given up root.
_CAPABILITIES_BESIDE = *DEFAULT_CAPABILITIES, "KILL"
_PROGRAM_PID = "2"  # in its own namespace, after bubblewrap's

Popen = subprocess.Popen[bytes]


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

    def __init__(self, manifest: Manifest, image: Image | None, hosts_file: str | None, host_name: str) -> None:
        self._manifest, self._image, self._network = manifest, image, open_network_namespace()
        make_mounts_private()
        mount("tmpfs", _SCRATCH, "mode=700")
        mount("sysfs", _make_folder("sys"))  # the machine's own would list the machine's interfaces
        os.chmod(shared_memory := _make_folder("shm"), 0o1777)
        self._is_in_place = not image and manifest.folder != SHIPPED
        # Where the user's files are copied to. A running program then sees a change, however an editor made it.
        self._copies = _make_folder("copies") if self._is_in_place else _layer("nf", manifest.folder)
        self._copied: dict[str, tuple[bytes, int]] = {}
        self._config_folder: str | None = None
        if image:
            self._folder = _FOLDER_IN_IMAGE
            files = ["--bind", _layer("root", image.root), "/", "--bind", self._copies, self._folder]
        else:
            self._folder = os.path.realpath(manifest.folder) if self._is_in_place else _SHIPPED_FOLDER
            # An empty /run hides the sockets of the machine's services.
            files = ["--ro-bind", "/", "/", "--bind", _make_folder("run"), "/run"]
            files += ["--bind", _layer("var", "/var"), "/var", "--bind", _layer("tmp", "/tmp"), "/tmp"]
            files += [
                *(("--bind", manifest.folder) if self._is_in_place else ("--ro-bind", self._copies)),
                self._folder,
            ]
            # The machine's name server is out of reach. A look-up that /etc/hosts cannot answer should not wait for it.
            if os.path.isfile(resolver := os.path.realpath("/etc/resolv.conf")) and not resolver.startswith("/run/"):
                Path(_SCRATCH, "resolv.conf").write_text("nameserver 127.0.0.1\n")
                files += ["--ro-bind", f"{_SCRATCH}/resolv.conf", resolver]
        if hosts_file and (image or os.path.isfile("/etc/hosts")):
            files += ["--ro-bind", hosts_file, "/etc/hosts" if image else os.path.realpath("/etc/hosts")]
        self._arguments = [
            tool("bwrap"), "--die-with-parent", "--unshare-ipc", "--unshare-uts", "--hostname", host_name, *files,
            "--dev", "/dev", "--bind", shared_memory, "/dev/shm", "--proc", "/proc",
            "--ro-bind", "/proc/sys", "/proc/sys", "--bind", "/proc/sys/net", "/proc/sys/net",
            "--ro-bind", f"{_SCRATCH}/sys", "/sys", "--clearenv", "--cap-drop", "ALL",
        ]  # fmt: skip
        environment = {"PATH": search_path(in_image=bool(image)), "HOME": "/tmp", "PYTHONUNBUFFERED": "1"}
        for name, value in (environment | (image.environment if image else {})).items():
            self._arguments += ["--setenv", name, value]

    def take_files(self, config_folder: str | None) -> Callable[[], None]:
        """Show the commands the files as they are now, with these of the user's own. Returns how to undo that."""
        before, manifest_folder = (self._config_folder, self._copied), self._manifest.folder
        sources = dict.fromkeys(self._copied, manifest_folder)
        if config_folder:
            sources |= dict.fromkeys(replaced_files(manifest_folder, config_folder), config_folder)
        try:
            files = {name: _read(Path(folder, name)) for name, folder in sources.items()}
            before = before[0], {name: _read(Path(manifest_folder, name)) for name in sources} | before[1]
        except OSError as error:
            raise ValueError(f"cannot read {error.filename}: {error.strerror}") from None
        self._show(config_folder, files)
        return lambda: self._show(*before)

    def written_bytes(self) -> int:
        """What the writable layer holds."""
        usage = os.statvfs(_SCRATCH)
        return (usage.f_blocks - usage.f_bfree) * usage.f_frsize

    def spawn(self, command: Command, more_capabilities: Iterable[str] = (), folder: str | None = None) -> Popen:
        """The command ends with the thread that started it."""
        options = ["--dir", folder] if folder else []  # as Docker makes a missing WORKDIR
        options += [*self._options(more_capabilities, folder), "--unshare-pid", "--new-session"]
        return self._start([*self._arguments, *options, "--", *command])

    def spawn_beside(self, command: Command, program: int | None) -> Popen:
        """The same, among the processes of the program that `spawn` started under this id."""
        if not (processes := _processes_of(program)):
            return self._start([*self._arguments_beside(False), "--", *command])
        namespace = os.open(processes, os.O_RDONLY)
        try:
            return self._start([*self._arguments_beside(True), "--pidns", str(namespace), "--", *command], namespace)
        finally:
            os.close(namespace)

    def entrance(self, program: int | None) -> dict[str, Any]:
        """How another process does as `spawn_beside`: the namespaces to enter first, and bubblewrap's arguments."""
        own = f"/proc/{os.getpid()}"
        namespaces = {"mount": f"{own}/ns/mnt", "pid": f"{own}/ns/pid", "net": f"{own}/fd/{self._network}"}
        if processes := _processes_of(program):
            namespaces["program"] = processes
        return {"namespaces": namespaces, "arguments": self._arguments_beside(bool(processes))}

    def _show(self, config_folder: str | None, files: dict[str, tuple[bytes, int]]) -> None:
        for name, (content, mode) in files.items():
            path = Path(self._copies, name)
            if not self._is_in_place:  # It may be a link, which must not be followed. In place, it is a mount.
                path.unlink(missing_ok=True)
            with path.open("wb" if self._is_in_place else "xb") as copy:
                copy.write(content)
                os.fchmod(copy.fileno(), mode)
        if not self._is_in_place:
            with suppress(OSError):
                remount(self._copies)
        self._config_folder, self._copied = config_folder, files

    def _arguments_beside(self, has_program: bool) -> list[str]:
        processes = ["--setenv", "MAINPID", _PROGRAM_PID] if has_program else ["--unshare-pid"]
        return [*self._arguments, *self._options(_CAPABILITIES_BESIDE), *processes]

    def _options(self, more_capabilities: Iterable[str], folder: str | None = None) -> list[str]:
        manifest, options = self._manifest, ["--chdir", folder or self._folder]
        read = [Path(manifest.folder), *Path(manifest.folder).iterdir()]
        read += Path(self._folder).parents if self._is_in_place else ()
        if self._config_folder:
            read += Path(self._config_folder), *Path(self._config_folder).iterdir()
            options += ["--ro-bind", self._config_folder, _CONFIG_FOLDER]
        for name in self._copied if self._is_in_place else ():
            options += ["--ro-bind", f"{self._copies}/{name}", os.path.realpath(f"{self._folder}/{name}")]
        # Without a capability, root may not use the files of whoever called sudo.
        written = [self._image.root] if self._image else [self._folder] if self._is_in_place else []
        is_barred = any(map(_is_private, read)) or any(os.stat(path).st_uid for path in written)
        for name in {*manifest.capabilities, *more_capabilities, *(["DAC_OVERRIDE"] if is_barred else [])}:
            options += ["--cap-add", f"CAP_{name}"]
        return options

    def _start(self, arguments: list[str], *descriptors: int) -> Popen:
        with in_network_namespace(self._network):
            process = subprocess.Popen(
                arguments,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                bufsize=0,
                env={},  # bubblewrap's own can be read in /proc
                pass_fds=descriptors,
                start_new_session=True,
            )
        assert process.stdout
        os.fchmod(process.stdout.fileno(), 0o666)  # so that a daemon can open /dev/stdout after it gives up root
        return process


def _processes_of(program: int | None) -> str | None:
    """The path of its PID namespace, which bubblewrap's child is the first in."""
    inside = family(program)[1:] if program else []
    return f"/proc/{inside[0]}/ns/pid" if inside else None


def _read(path: Path) -> tuple[bytes, int]:
    return path.read_bytes(), path.stat().st_mode & 0o777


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
