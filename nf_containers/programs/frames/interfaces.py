"""Makes `left` and `right` in the current network namespace, and in router mode has the kernel forward between them.

They are taps. A frame that is written to one has crossed the kernel's routing and firewall when the write returns.
"""

import ctypes
import fcntl
import os
import struct
import subprocess
from contextlib import suppress
from pathlib import Path

from nf_containers.programs.frames.sfc_proxy import ROUTER_ADDRESS
from nf_containers.programs.frames.tickets import ROUTER_MAC, TICKET_MARK
from nf_containers.programs.requirements import tool

_TUNSETIFF, _IFF_TAP_NO_PI = 0x400454CA, 0x1002
_QUEUE_FRAMES = 8192
_TOWARDS_LEFT_MARK = 0x4000_0000
_LEFT_TABLE = 32000

_SETTINGS = {"ipv6/conf/default/disable_ipv6": 1}
_ROUTER_SETTINGS = {
    "ipv4/ip_forward": 1,
    "ipv4/ip_forward_update_priority": 0,
    "ipv4/conf/all/accept_local": 1,  # Other instances' ICMP errors come from the same address.
    **{f"ipv4/conf/{which}/{name}": 0 for which in ("all", "default") for name in ("rp_filter", "send_redirects")},
}

# A node can be both a source and a destination, so packets are routed by where they came in and not by address.
# Both interfaces have one address, so that an answer has the right source whichever way it is first routed.
_ROUTES = f"""
address add {ROUTER_ADDRESS}/32 dev left
address add {ROUTER_ADDRESS}/32 dev right
route add default via {ROUTER_ADDRESS + 1} dev right onlink
route add default via {ROUTER_ADDRESS + 1} dev left onlink table {_LEFT_TABLE}
rule add priority 32000 iif right lookup {_LEFT_TABLE}
rule add priority 32001 iif lo fwmark {_TOWARDS_LEFT_MARK}/{_TOWARDS_LEFT_MARK} lookup {_LEFT_TABLE}
"""

# The kernel's half of the SFC proxy. The ticket crosses as the packet's priority, which like a mark survives NAT and
# reassembly, and which leaves the mark to the program. It is copied bit by bit: nft will not write a whole priority
# into a frame, and reads one in the machine's byte order. With `flags owner`, `flush ruleset` spares these tables.
_BITS = [(f"@ll,{95 - bit},1", f"0:{1 << bit:x}") for bit in range(16)]
_READ_TICKET = "\n".join(f"{place} 1 meta priority set meta priority | {value}" for place, value in _BITS)
_WRITE_TICKET = "\n".join(f"meta priority & {value} != 0:0 {place} set 1" for place, value in _BITS)
_RULES = f"""
table netdev cluspr {{
    flags owner
    chain entering {{
        type filter hook ingress devices = {{ left, right }} priority -1000
        meta priority set {TICKET_MARK.hex()}:0
        {_READ_TICKET}
    }}
    chain leaving {{
        type filter hook egress devices = {{ left, right }} priority 1000
        meta priority & ffff:0 != {TICKET_MARK.hex()}:0 accept
        @ll,64,16 set 0x{TICKET_MARK.hex()}
        @ll,80,16 set 0
        {_WRITE_TICKET}
    }}
}}
table ip cluspr {{
    flags owner
    chain answering {{
        type route hook output priority -140
        oifname "right" ct direction reply meta mark set meta mark | {_TOWARDS_LEFT_MARK}
    }}
}}
"""


def make_interfaces(is_router: bool) -> tuple[int, int]:
    """The descriptors, which do not block, of the other ends of `left` and `right`."""
    settings, routes = (_SETTINGS | _ROUTER_SETTINGS, _ROUTES) if is_router else (_SETTINGS, "")
    left, right = _make_taps(("left", "right"), settings, routes)
    if is_router:
        _load_rules()
    return left, right


def make_mirror() -> int:
    """The same for `mirror`, the one interface of a program that only watches."""
    return _make_taps(("mirror",), _SETTINGS, "")[0]


def _make_taps(names: tuple[str, ...], settings: dict[str, int], routes: str) -> list[int]:
    for name, value in settings.items():
        with suppress(FileNotFoundError):
            Path("/proc/sys/net", name).write_text(str(value))
    taps = [_open_tap(name) for name in names]
    commands = "link set lo up\n"
    for name in names:
        commands += f"link set {name} address {ROUTER_MAC.hex(':')} arp off txqueuelen {_QUEUE_FRAMES} up\n"
    done = subprocess.run([tool("ip"), "-batch", "-"], input=commands + routes, capture_output=True, text=True)
    if done.returncode:
        raise ValueError(f"cannot set up {' and '.join(names)}: {done.stderr.strip()}")
    return taps


def _open_tap(name: str) -> int:
    tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TAP_NO_PI))
    return tap


def _load_rules() -> None:
    """Owned tables last as long as the socket that made them, so this uses nft's library and keeps its context."""
    nft = ctypes.CDLL("libnftables.so.1")
    nft.nft_ctx_new.restype, nft.nft_ctx_get_error_buffer.restype = ctypes.c_void_p, ctypes.c_char_p
    context = ctypes.c_void_p(nft.nft_ctx_new(0))
    nft.nft_ctx_buffer_error(context)
    if nft.nft_run_cmd_from_buffer(context, _RULES.encode()):
        cause = nft.nft_ctx_get_error_buffer(context).decode(errors="replace").partition("\n")[0]
        raise ValueError(f"router mode needs Linux 5.16 and nftables 1.0.1, or later; nft says: {cause}")
