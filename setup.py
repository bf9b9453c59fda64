"""Builds the links' inner loop. Everything else is declared in setup.cfg."""

from setuptools import Extension, setup

# Optional, because planning and simulating need no C compiler. The testbed says so if it is missing.
setup(
    ext_modules=[
        Extension(
            "emulation.network.links._loop",
            [f"emulation/network/links/{name}.c" for name in ("loop", "trunk", "in_switch")],
            depends=[f"emulation/network/links/{name}.h" for name in ("trunk", "shared_trunk")],
            extra_compile_args=["-O2"],
            optional=True,
        )
    ]
)
