"""The testbed: Mininet, emulated links, NFs and traffic. Its interfaces are the command line and `Testbed`."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from emulation.handles import Background, Controller, Guest, Host, LiveFlow, LiveInstance, LiveLink, Service, Switch
    from emulation.measure.running.recording import Result
    from emulation.testbed import Testbed

__all__ = [
    "Background",
    "Controller",
    "Guest",
    "Host",
    "LiveFlow",
    "LiveInstance",
    "LiveLink",
    "Result",
    "Service",
    "Switch",
    "Testbed",
]

if not TYPE_CHECKING:  # Each is imported on first use, so that the subcommands start quickly.

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = {"Testbed": "testbed", "Result": "measure.running.recording"}.get(name, "handles")
        return getattr(import_module(f"{__name__}.{home}"), name)

    def __dir__() -> list[str]:
        return __all__
