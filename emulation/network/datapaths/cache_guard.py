"""Keeps the userspace datapath's cache true on the versions of Open vSwitch that update the wrong entry.

An entry of that cache matches only the header bits that the rules looked at when it was made. After rules have come
and gone, a narrow entry can therefore lie inside a wide one. Until upstream's commit 21410ff800cc ("dpif-netdev: Fix
dpif_netdev_flow_put"), an update meant for the narrow entry could land on the wide one, and the narrow one then kept
its old actions for good. So each arriving frame first passes rules that look at every bit that the controller's rules
ever could. Which bits those are depends on the frame alone, so no two entries overlap, and nothing has to be flushed.
"""

import re
from collections.abc import Iterable

from cluspr.wiring import HOST_PORT, NF_PORT, SWITCH_TAG_MASK, switch_tag
from emulation.system.namespaces import run

_MENDED_IN = {(2, 17): 8, (3, 0): 5, (3, 1): 3, (3, 2): 1}
_FROM_HOST, _FROM_LINK = 3, 4  # tables of the hidden bridge


def is_needed() -> bool:
    found = re.search(r"(\d+)\.(\d+)\.(\d+)", run(["ovs-vswitchd", "--version"]))
    if not found:
        return True
    series, patch = (int(found[1]), int(found[2])), int(found[3])
    return patch < _MENDED_IN[series] if series in _MENDED_IN else series < min(_MENDED_IN)


def actions(dpid: int, port: int) -> str:
    """What the hidden bridge does to a frame before it hands it to this port of this switch."""
    if port == HOST_PORT:
        return f"{_MACS}resubmit(,{_FROM_HOST}),"
    return _MACS if port == NF_PORT else f"set_field:{dpid}->reg0,resubmit(,{_FROM_LINK}),"


def rules(dpids: Iterable[int]) -> list[str]:
    """The tables that `actions` use."""
    addresses = _read("ip_src", "ip_dst")
    ports = {"tcp": ("tcp_src", "tcp_dst"), "udp": ("udp_src", "udp_dst"), "ip": ()}
    from_host = [
        f"table={_FROM_HOST},priority={len(fields)},{protocol},actions={addresses}{_read(*fields)}"
        for protocol, fields in ports.items()
    ]
    # A frame that only passes through shares its entry with all that head for the same switch. Probes head for 0.
    stopping = [(f"reg0={dpid},", dpid) for dpid in dpids] + [("", 0)]
    from_link = [
        f"table={_FROM_LINK},{here}eth_dst={switch_tag(dpid)}/{SWITCH_TAG_MASK},actions={_MACS}"
        for here, dpid in stopping
    ]
    return from_host + from_link


def _read(*fields: str) -> str:
    """Actions that look at these fields and change nothing."""
    return "".join(f"push:{field},pop:{field}," for field in fields)


_MACS = _read("eth_src", "eth_dst")
