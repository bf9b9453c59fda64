"""The former names of `emulation.emulator`."""

from emulation.emulator import MAX_FLOWS, Settings
from emulation.emulator import Emulator as Testbed
from emulation.emulator import running_emulator as running_testbed

__all__ = ["MAX_FLOWS", "Settings", "Testbed", "running_testbed"]
