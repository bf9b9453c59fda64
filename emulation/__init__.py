"""The testbed: Mininet, emulated links, NFs and traffic. Its interfaces are the command line and `Testbed`."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from emulation.handles import Controller, Host, LiveFlow, LiveInstance, LiveLink, Switch
    from emulation.testbed import Testbed

__all__ = ["Controller", "Host", "LiveFlow", "LiveInstance", "LiveLink", "Switch", "Testbed"]

if not TYPE_CHECKING:  # Each is imported on first use, so that the subcommands start quickly.

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("emulation.testbed" if name == "Testbed" else "emulation.handles"), name)

    def __dir__() -> list[str]:
        return __all__
