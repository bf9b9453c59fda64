"""`cluspr-testbed attach` and `detach`."""

import sys
from typing import Annotated

import typer

from cluspr.wiring import GATEWAY_IP
from emulation.debug.control_socket import asking
from emulation.debug.fault_commands import Node
from emulation.network.guests import default_name, open_namespace
from emulation.system.prerequisites import require_root


def attach(
    context: typer.Context,
    node: Node,
    netns: Annotated[str | None, typer.Option(metavar="NAME|FILE", help="A network namespace.")] = None,
    pid: Annotated[
        int | None, typer.Option(metavar="N", help="The namespace of this process, such as a container's.")
    ] = None,
    interface: Annotated[
        str | None, typer.Option(metavar="NAME", help="A spare interface, with a machine behind it.")
    ] = None,
    guest: Annotated[str | None, typer.Option("--as", metavar="NAME", help="The guest's name.")] = None,
) -> None:
    """Join a namespace, a container or a spare interface to a node, as a guest. Prints its address."""
    usual_name = default_name(netns, pid, interface)
    require_root()
    name, descriptor = usual_name if guest is None else guest, open_namespace(netns, pid)
    handed = [] if descriptor is None else [descriptor]
    with asking(context.obj, "attach", node, name, interface, handing=handed) as (answer, _):
        print(answer["ip"])
    advice = f" Give the machine behind it {answer['ip']}/8, with the gateway {GATEWAY_IP}." if interface else ""
    print(f"Flows can now start and end at {name}.{advice}", file=sys.stderr)


def detach(context: typer.Context, guest: str) -> None:
    """Leave a guest as it was before, and remove its flows."""
    require_root()
    with asking(context.obj, "detach", guest):
        pass
