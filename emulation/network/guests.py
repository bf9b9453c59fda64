"""A user's own network namespace, container or spare interface, joined to a node.

The namespace gains one interface, with its routes. A spare interface is not changed at all: a macvlan on top of it
does the work. Both go with the testbed's namespaces, so there is nothing to put back, even after SIGKILL.
"""

import fcntl
import json
import os
import re
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cluspr.errors import InputError, unknown
from emulation.system.namespaces import CLONE_NEWNET, NetworkNamespace

if TYPE_CHECKING:  # The subcommand opens the namespace, and should start quickly.
    from emulation.emulator import Emulator
    from emulation.network.further_hosts import FurtherHost

_NAMED = Path("/run/netns")  # where `ip netns` keeps them
_NS_GET_NSTYPE = 0xB703
_EVERYWHERE = "default", "0.0.0.0/1", "128.0.0.0/1", "::/1", "8000::/1"  # the halves are how a VPN spells it
_ALIASES = "macvlan", "macvtap", "ipvlan"  # kinds of interface that are their parent's wire under another name


def default_name(netns: str | None, pid: int | None, interface: str | None) -> str:
    """Raises InputError unless the three name one thing to attach."""
    if netns is not None and pid is not None:
        raise InputError("give the namespace by its name or by a process, not by both")
    if netns is None and pid is None and interface is None:
        raise InputError("say what to attach: a network namespace (netns), a process (pid) or an interface")
    return re.sub(r"[^\w.-]", "-", interface or (f"pid{pid}" if netns is None else Path(netns).name), flags=re.ASCII)


def open_namespace(netns: str | None, pid: int | None) -> int | None:
    """The descriptor of the one that is named, if any. Names and process ids are the caller's, so it opens them."""
    if netns is None and pid is None:
        return None
    path = Path(f"/proc/{pid}/ns/net") if netns is None else Path(netns) if "/" in netns else _NAMED / netns
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    except (OSError, ValueError) as error:
        if netns is None:
            raise InputError(f"there is no process {pid}") from None
        if "/" in netns:
            raise InputError(f"cannot open {netns}: {getattr(error, 'strerror', error)}") from None
        names = sorted(each.name for each in _NAMED.glob("*"))
        raise InputError(f"{unknown('network namespace', netns, names)} (see `ip netns`)") from None
    with suppress(OSError):
        if fcntl.ioctl(descriptor, _NS_GET_NSTYPE) == CLONE_NEWNET:
            return descriptor
    os.close(descriptor)
    raise InputError(f"{path} is no network namespace")


def attach(emulator: "Emulator", node: str, name: str, descriptor: int | None, interface: str | None) -> "FurtherHost":
    """Join a namespace or, given one, an `interface` of it. Without a `descriptor` that is the machine's own."""
    home, datapath = emulator.home, emulator.datapath
    assert home.badge is not None
    with ExitStack() as stack:
        # With the testbed's badge, what is run there through the testbed ends with it. The user's processes have none.
        namespace = NetworkNamespace(os.dup(home.descriptor if descriptor is None else descriptor), os.dup(home.badge))
        stack.callback(namespace.close)
        hosts = *datapath.hosts.values(), *datapath.nf_hosts.values()
        if any(_is_same(namespace, each) for each in (datapath.namespace, *(host.namespace for host in hosts))):
            raise InputError("that namespace is a part of the testbed already")
        if interface is not None:
            return emulator.further_hosts.join_by_cable(name, node, namespace, _spare(namespace, interface))
        if _is_same(namespace, home):
            raise InputError(
                "that is the machine's own network, which is never attached. Give a container a network of its own."
            )
        guest = emulator.further_hosts.join(name, node, namespace, is_guest=True)
        stack.pop_all()
        return guest


def detach(emulator: "Emulator", name: str) -> None:
    """Its flows go too."""
    if name not in (guests := [each.name for each in emulator.further_hosts.by_name.values() if each.is_guest]):
        raise InputError(unknown("guest", name, guests))
    emulator.further_hosts.leave(name)


def _is_same(one: NetworkNamespace, other: NetworkNamespace) -> bool:
    return os.path.sameopenfile(one.descriptor, other.descriptor)


def _spare(namespace: NetworkNamespace, name: str) -> str:
    """The interface's own name, for it may have others. Raises InputError if it cannot be spared."""
    links = {each["ifname"]: each for each in json.loads(namespace.run(["ip", "-json", "-details", "link"]))}
    link = next((each for each in links.values() if name in (each["ifname"], *each.get("altnames", ()))), None)
    if link is None:
        raise InputError(unknown("interface", name, links))
    routes = json.loads(namespace.run(["ip", "-json", "route", "show", "table", "all"]))
    hops = (hop for route in routes if route["dst"] in _EVERYWHERE for hop in (route, *route.get("nexthops", ())))
    if _sharing_a_wire(link, links) & {hop.get("dev") for hop in hops}:
        raise InputError(f"{name} carries the default route, and so is never attached. Use a spare interface.")
    if link["link_type"] != "ether":
        raise InputError(f"{name} is no Ethernet interface")
    if "master" in link:
        raise InputError(f"{name} is a port of {link['master']}, and so is not spare")
    if "UP" not in link["flags"]:
        raise InputError(f"{name} is down, and attaching changes nothing of it. Run `ip link set {name} up` first.")
    return str(link["ifname"])


def _sharing_a_wire(link: dict[str, Any], links: dict[str, dict[str, Any]]) -> set[str]:
    """The interface, and those that send through it: its bridge or bond, its VLANs, and so on upwards."""
    names = {link["ifname"]}
    if link.get("linkinfo", {}).get("info_kind") in _ALIASES and link.get("link") in links:
        names.add(link["link"])
    while True:
        above = {name for name, each in links.items() if each.get("link") in names}
        above |= {links[name]["master"] for name in names if "master" in links[name]}
        if above <= names:
            return names
        names |= above
