"""The system calls for namespaces and mounts that Python 3.11's `os` lacks."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager

_CLONE_NEWNS, _CLONE_NEWNET = 0x00020000, 0x40000000
_MS_REC_PRIVATE, _MS_REMOUNT = 0x4000 | 0x40000, 0x20

_libc = ctypes.CDLL(None, use_errno=True)


def _call(name: str, *arguments: object) -> None:
    if getattr(_libc, name)(*arguments):
        raise OSError(ctypes.get_errno(), f"{name}: {os.strerror(ctypes.get_errno())}")


@contextmanager
def new_network_namespace() -> Iterator[None]:
    """The calling thread is inside for the block. The namespace lasts as long as what was opened or started there."""
    with _returning():
        _call("unshare", _CLONE_NEWNET)
        yield


@contextmanager
def in_network_namespace(descriptor: int) -> Iterator[None]:
    with _returning():
        _call("setns", descriptor, _CLONE_NEWNET)
        yield


def open_network_namespace() -> int:
    """The calling thread's."""
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


@contextmanager
def _returning() -> Iterator[None]:
    home = open_network_namespace()
    try:
        yield
    finally:
        _call("setns", home, _CLONE_NEWNET)
        os.close(home)


def make_mounts_private() -> None:
    """What the calling thread mounts from here on is seen by no other process, and goes when this one ends."""
    _call("unshare", _CLONE_NEWNS)
    _call("mount", None, b"/", None, ctypes.c_ulong(_MS_REC_PRIVATE), None)


def remount(target: str) -> None:
    """An overlay then forgets which files it has found below."""
    _call("mount", None, os.fsencode(target), None, ctypes.c_ulong(_MS_REMOUNT), None)


def mount(kind: str, target: str, options: str = "") -> None:
    _call("mount", kind.encode(), os.fsencode(target), kind.encode(), ctypes.c_ulong(0), options.encode())
