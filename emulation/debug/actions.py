"""What a running testbed does when asked over its control socket."""

import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from typing import Any

from cluspr.errors import InputError, unknown
from cluspr.traffic import Event
from cluspr.wiring import NF_PORT
from emulation.debug.control_socket import Answer
from emulation.debug.trace import trace
from emulation.emulator import Emulator
from emulation.network import guests


def counters(emulator: Emulator, instance_id: str) -> dict[str, Any]:
    """Those of its latest process, also when that has ended."""
    latest = {each.instance.id: each.nf for each in emulator.instances.with_stats()}
    if service := emulator.middleboxes.services.by_name.get(instance_id):
        latest[instance_id] = service.nf.with_stats()
    if instance_id not in latest:
        raise InputError(unknown("instance", instance_id, latest))
    return {name: value for name, value in latest[instance_id].stats.items() if name != "event"}


@contextmanager
def mirror(emulator: Emulator, name: str, other: str | None = None) -> Iterator[tuple[socket.socket, int | None]]:
    """A copy of the frames of an instance, with the number that marks its own, or of the link between two nodes."""
    datapath = emulator.datapath
    if other is None:
        running = emulator.instances.find(name)
        node, port = running.instance.node, NF_PORT
        number: int | None = running.number
    else:
        node, other = datapath.link_between(name, other)
        port, number = datapath.wiring.port[node][other], None
    with datapath.mirror(node, port) as frames:
        yield frames, number


def _way_into(emulator: Emulator, name: str, held: ExitStack) -> Answer:
    """The namespaces of a program's sandbox, or else the network of a host. A node wins over an instance."""
    datapath, nodes = emulator.datapath, {each.instance.id: each.instance.node for each in emulator.instances.running()}
    is_instance = name in nodes and name not in datapath.hosts
    if is_instance or name in emulator.middleboxes.services.by_name:
        if entrance := emulator.middleboxes.entrance(name):
            held.callback(entrance.close)
            return {"kinds": list(entrance.namespaces), "arguments": entrance.arguments}, [
                *entrance.namespaces.values()
            ]
        namespace = datapath.nf_hosts[nodes[name]].namespace
    else:
        try:
            namespace = emulator.namespace_of(name)
        except InputError:
            if name in emulator.further_hosts.by_name:
                raise
            known = [*datapath.hosts, *nodes, *emulator.further_hosts.by_name]
            raise InputError(unknown("node, instance or service", name, known)) from None
    return {"hosts_file": str(datapath.hosts_file)}, [namespace.descriptor]


def perform(emulator: Emulator, request: list[Any], held: ExitStack) -> Answer:
    """Whatever goes on `held` lasts until the client hangs up."""
    datapath = emulator.datapath
    match request:
        case ["event", dict(fields)]:
            emulator.apply(Event(**fields))
        case ["trace", str(flow)]:
            return {"hops": [asdict(hop) for hop in trace(emulator, flow)]}, []
        case ["hosts"]:
            wiring = datapath.wiring
            hosts = [[f"h{dpid}", wiring.host_ip(node), node] for node, dpid in wiring.dpid.items()]
            hosts += [[each.name, each.ip, each.node] for each in emulator.further_hosts.by_name.values()]
            return {"hosts": hosts}, []
        case ["namespace", str(name)]:
            return _way_into(emulator, name, held)
        case ["reload", str(name)]:
            return {"reloaded": emulator.middleboxes.reload(name)}, []
        case ["add-service", str(name), str(node), str(program), list(command), int() | float() as memory_gb]:
            return {"ip": emulator.middleboxes.services.add(name, node, program, command, memory_gb).host.ip}, []
        case ["remove-service", str(name)]:
            emulator.middleboxes.services.remove(name)
        case ["attach", str(node), str(name), str() | None as interface, *handed] if len(handed) < 2:
            return {"ip": guests.attach(emulator, node, name, next(iter(handed), None), interface).ip}, []
        case ["detach", str(name)]:
            guests.detach(emulator, name)
        case ["log", str(name)]:
            service = emulator.middleboxes.services.by_name.get(name)
            log = service.log if service else emulator.instances.log_of(emulator.instances.find(name).instance.id)
            return {"log": str(log)}, []
        case ["mirror", *names] if len(names) in (1, 2):
            frames, instance_number = held.enter_context(mirror(emulator, *names))
            return {"instance": instance_number}, [frames.fileno()]
        case ["counters", str(instance)]:
            return counters(emulator, instance), []
        case _:
            raise InputError("the testbed does not know this request")
    return {}, []
