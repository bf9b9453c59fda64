"""Builds the links' inner loop. Everything else is declared in setup.cfg."""

from setuptools import Extension, setup

# Optional, because planning and simulating need no C compiler. The testbed says so if it is missing.
setup(
    ext_modules=[
        Extension(
            "emulation.network.links._loop",
            ["emulation/network/links/loop.c", "emulation/network/links/in_switch.c"],
            depends=["emulation/network/links/shared_trunk.h"],
            extra_compile_args=["-O2"],
            optional=True,
        )
    ]
)
