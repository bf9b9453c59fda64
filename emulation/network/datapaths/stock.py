"""Stock Mininet on Open vSwitch's userspace datapath. It is only the baseline of the links' benchmark."""

from collections.abc import Iterable
from typing import ClassVar

from emulation.network.datapaths.base import Direction
from emulation.network.datapaths.kernel import KernelDatapath


class StockDatapath(KernelDatapath):
    """A veth pair for each link. Without netem the links have no delay, so all that iperf measures is error."""

    name = "stock"
    switch_options: ClassVar[dict[str, str]] = {"datapath": "user"}

    def _shape(self, directions: Iterable[Direction]) -> None:
        """The links stay as fast as they can be."""
