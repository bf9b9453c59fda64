"""Loads the compiled C of this folder."""

import ctypes
from importlib.util import find_spec

from cluspr.errors import ClusprError
from emulation.system.prerequisites import as_root


def library_path() -> str:
    spec = find_spec("emulation.network.links._loop")
    if spec is None or spec.origin is None:
        raise ClusprError(
            "cluspr was installed without a C compiler, so the emulated links are missing. "
            f"Run {as_root('apt-get install gcc libc6-dev')}, then install cluspr again."
        )
    return spec.origin


def load_library() -> ctypes.CDLL:
    library = ctypes.CDLL(library_path(), use_errno=True)
    if not hasattr(library, "links_limit_tick"):
        raise ClusprError("the emulated links were compiled for an older cluspr. Run scripts/setup.sh.")
    handle, number, nanoseconds = ctypes.c_void_p, ctypes.c_int, ctypes.c_int64
    library.links_new.argtypes, library.links_new.restype = (number,) * 5, handle
    library.links_shape.argtypes = handle, number, *[nanoseconds] * 3, *[ctypes.c_double] * 2
    library.links_counters.restype = library.links_lateness.restype = ctypes.POINTER(ctypes.c_uint64)
    library.links_shared_bytes.restype = ctypes.c_size_t
    return library
