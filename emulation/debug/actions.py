"""What a running testbed does when asked over its control socket."""

from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

from cluspr.errors import InputError
from cluspr.wiring import NF_PORT
from emulation.debug.control_socket import Answer
from emulation.debug.trace import trace
from emulation.emulator import Emulator


def counters(emulator: Emulator, instance_id: str) -> dict[str, Any]:
    running = emulator.instances.find(instance_id)
    emulator.instances.with_stats()
    return {name: value for name, value in running.nf.stats.items() if name != "event"}


def perform(emulator: Emulator, request: list[Any], held: ExitStack) -> Answer:
    """Whatever goes on `held` lasts until the client hangs up."""
    datapath = emulator.datapath
    match request:
        case ["cut-link", str(a), str(b), bool(silent)]:
            datapath.cut_link(a, b, silent=silent)
        case ["restore-link", str(a), str(b)]:
            datapath.restore_link(a, b)
        case ["set-link", str(a), str(b), dict(changes)]:
            datapath.set_link(a, b, **changes)
        case ["kill-switch", str(node)]:
            datapath.kill_switch(node)
        case ["restore-switch", str(node)]:
            datapath.restore_switch(node)
        case ["kill-instance", str(instance)]:
            emulator.instances.kill(instance)
        case ["trace", str(flow)]:
            return {"hops": [asdict(hop) for hop in trace(emulator, flow)]}, []
        case ["hosts"]:
            wiring = datapath.wiring
            return {"hosts": [[f"h{dpid}", wiring.host_ip(node), node] for node, dpid in wiring.dpid.items()]}, []
        case ["namespace", str(name)]:
            return {"hosts_file": str(datapath.hosts_file)}, [datapath.host(name).namespace.descriptor]
        case ["mirror", str(a), str(b)]:
            a, b = datapath.link_between(a, b)
            return {"instance": None}, [held.enter_context(datapath.mirror(a, datapath.wiring.port[a][b])).fileno()]
        case ["mirror", str(instance)]:
            running = emulator.instances.find(instance)
            mirror = held.enter_context(datapath.mirror(running.instance.node, NF_PORT))
            return {"instance": running.number}, [mirror.fileno()]
        case ["counters", str(instance)]:
            return counters(emulator, instance), []
        case _:
            raise InputError("the testbed does not know this request")
    return {}, []
