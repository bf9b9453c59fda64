"""Stock Mininet on Open vSwitch's userspace datapath. It is only the baseline of the links' benchmark."""

from typing import Any, ClassVar

from mininet.link import Link as MininetLink

from cluspr.model import Link
from emulation.network.datapaths.kernel import KernelDatapath


class StockDatapath(KernelDatapath):
    """A veth pair for each link. Without netem the links have no delay, so all that iperf measures is error."""

    name = "stock"
    switch_options: ClassVar[dict[str, str]] = {"datapath": "user"}

    def _link_options(self, link: Link) -> dict[str, Any]:
        return {"cls": MininetLink}

    def _check_shaping(self) -> None:
        """There is none."""
