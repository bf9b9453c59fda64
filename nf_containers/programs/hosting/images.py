"""Unpacks an OCI or Docker archive once, with skopeo and umoci, into a cache that instances share."""

import fcntl
import hashlib
import json
import os
import shutil
import subprocess
import tarfile
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from nf_containers.programs.requirements import tool

_DEFAULT_CACHE = "/var/cache/cluspr/images"
_CACHE_LAYOUT = 2
_ZSTD_MAGIC = bytes.fromhex("28b52ffd")


@dataclass(frozen=True, slots=True)
class Image:
    """`command` is its ENTRYPOINT and CMD, and `folder` its WORKDIR."""

    root: str
    environment: dict[str, str] = field(default_factory=dict)
    command: tuple[str, ...] = ()
    folder: str = "/"


def open_image(path: str) -> Image:
    """A root folder is used as it is. An archive's unpacked copy stays in the cache while this process lives.

    Raises ValueError with the cause, as the end of a sentence that begins with the image's name.
    """
    if os.path.isdir(path):
        if not any(os.path.lexists(os.path.join(path, name)) for name in ("bin", "usr", "etc")) and (
            os.path.exists(os.path.join(path, "oci-layout"))
        ):
            raise ValueError(f"is an OCI layout and not a root folder. Pack it: tar -C {path} -cf image.tar .")
        return Image(path)
    path = os.path.realpath(path)
    cache = Path(os.environ.get("CLUSPR_IMAGE_CACHE") or _DEFAULT_CACHE)
    try:
        # An image may hold set-user-ID programs, which the machine's other users must not reach.
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        with (cache / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            entry = cache / f"image-{_fingerprint(path)}"
            if not (entry / "source").exists():
                _remove_unused(cache)
                _unpack(path, entry)
            fcntl.flock(os.open(entry, os.O_RDONLY), fcntl.LOCK_SH)
    except OSError as error:
        raise ValueError(f"cannot be unpacked into {cache}: {error}") from None
    root, config = entry / "bundle/rootfs", json.loads((entry / "config.json").read_text()).get("config") or {}
    environment = {"TERM": "xterm", **_home_of(config.get("User") or "0", root)}
    environment |= dict(each.split("=", 1) for each in config.get("Env") or [] if "=" in each)
    command = *(config.get("Entrypoint") or ()), *(config.get("Cmd") or ())
    return Image(str(root), environment, command, os.path.join("/", config.get("WorkingDir") or ""))


def _home_of(user: str, root: Path) -> dict[str, str]:
    """Nothing, if the image does not know its own USER."""
    users = root / "etc/passwd"
    for line in users.read_text(errors="replace").splitlines() if users.is_file() else ():
        if len(fields := line.split(":")) > 5 and user.partition(":")[0] in (fields[0], fields[2]):
            return {"HOME": fields[5]}
    return {}


def _fingerprint(path: str) -> str:
    status = os.stat(path)
    marks = _CACHE_LAYOUT, path, status.st_size, status.st_mtime_ns, status.st_ino
    return hashlib.sha256(ascii(marks).encode()).hexdigest()[:24]


def _remove_unused(cache: Path) -> None:
    """Remove copies of archives that have changed or gone, and what an interrupted unpacking left."""
    for entry in cache.glob("image-*"):
        with suppress(OSError):
            if entry.name == f"image-{_fingerprint(os.fsdecode((entry / 'source').read_bytes()))}":
                continue
        in_use = os.open(entry, os.O_RDONLY)
        with suppress(BlockingIOError):
            fcntl.flock(in_use, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(entry)
        os.close(in_use)


def _unpack(path: str, entry: Path) -> None:
    transport = _transport(path)
    entry.mkdir(mode=0o700)
    try:
        (entry / "archive").symlink_to(path)  # skopeo would take a colon in the path for a tag
        # The policy is about signatures from registries. This is a file that the user named.
        skopeo = ["skopeo", "--insecure-policy", "--tmpdir", str(entry)]
        # umoci 0.4.7 cannot read zstd. It would overwrite HOME and refuse an unknown USER, so it unpacks only files.
        _run(
            [*skopeo, "copy", "--quiet", "--dest-compress-format=gzip", f"{transport}:archive", "oci:layout:nf"], entry
        )
        (entry / "config.json").write_text(_run([*skopeo, "inspect", "--config", "oci:layout:nf"], entry))
        (entry / "bundle").mkdir()
        _run(["umoci", "raw", "unpack", "--image", "layout:nf", "bundle/rootfs"], entry)
        shutil.rmtree(entry / "layout")
        (entry / "source").write_bytes(os.fsencode(path))
    except BaseException:
        shutil.rmtree(entry, ignore_errors=True)
        raise


def _run(command: list[str], folder: Path) -> str:
    name, *arguments = command
    done = subprocess.run([tool(name), *arguments], cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise ValueError(f"cannot be unpacked; {name} says: {done.stderr.strip()[-500:]}")
    return done.stdout


def _transport(path: str) -> str:
    try:
        with tarfile.open(path) as archive:
            names = {os.path.normpath(name) for name in archive.getnames()}
    except (tarfile.TarError, EOFError):
        with open(path, "rb") as file:
            if file.read(4) == _ZSTD_MAGIC:
                raise ValueError("is compressed with zstd. Name the file that `unzstd` makes of it") from None
        raise ValueError("is not a whole tar archive. Make one with `docker save` or `buildah push`") from None
    # Since version 25, `docker save` writes both.
    if "manifest.json" in names:
        return "docker-archive"
    if "oci-layout" in names:
        return "oci-archive"
    raise ValueError("is neither an OCI nor a Docker archive. If it holds a root, unpack it and name that folder")
