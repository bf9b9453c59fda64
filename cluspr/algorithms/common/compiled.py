"""How the algorithms' hot loops are compiled and cached."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar
from zlib import crc32

import numpy as np
from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counts, which would double compile and run time.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
# A call would copy a dozen array headers, so helpers are inlined.
_HELPER_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": True}

# Numba compiles a helper again for each literal that it is given, but only once for `any_int(literal)`.
any_int: Callable[[int], Any] = np.int64


def helper(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return njit(**_HELPER_OPTIONS)(function)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and its machine code is kept on disk.

    Numba keeps it beside the source, or else in the user's cache folder. Where neither is
    writable, each process compiles it anew.
    """
    # Numba would not notice a change to a helper in another file, so the name under which it caches does.
    function.__qualname__ += f"_{_sources_digest():08x}"
    try:
        return njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:
        return njit(nogil=True, **_OPTIONS)(function)


@cache
def _sources_digest() -> int:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return crc32(b"".join(source for source in sources if b"\n@helper" in source or b"from numba" in source))
