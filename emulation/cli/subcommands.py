"""The commands that act on a running testbed: faults to inject, and ways to look inside."""

import json
import os
import shutil
import socket
from contextlib import AbstractContextManager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from cluspr.errors import ClusprError, InputError
from emulation.cli.calibrate import calibrate
from emulation.cli.terminal import printable
from emulation.debug.capture import write_pcap
from emulation.debug.control_socket import Answer, asking
from emulation.debug.fault_commands import Instance, Node, add_fault_commands
from emulation.system.namespaces import CLONE_NEWNET, system_call
from emulation.system.ownership import hand_over
from emulation.system.prerequisites import require_root

tools = typer.Typer()


def _asking(context: typer.Context, *request: object) -> AbstractContextManager[Answer]:
    require_root()
    return asking(context.obj, *request)


def _ask(context: typer.Context, *request: object) -> dict[str, Any]:
    with _asking(context, *request) as (answer, _):
        return answer


@tools.command()
def doctor() -> None:
    """Say which datapath this machine gets and why, what is missing, and how to mend it."""
    from emulation.debug.doctor import examine

    healthy = True
    for finding in examine():
        print(f"{finding.level:8}{finding.text}", flush=True)
        healthy &= finding.level != "MISSING"
    if not healthy:
        raise ClusprError("the testbed cannot run here until what is MISSING is mended")


@tools.command()
def hosts(context: typer.Context) -> None:
    """List each node's host name and address."""
    for host, address, node in _ask(context, "hosts")["hosts"]:
        print(f"{host:6}{address:14}{printable(node)}")


@tools.command("exec", context_settings={"allow_interspersed_args": False})
def execute(context: typer.Context, node: Node, command: list[str]) -> None:
    """Run a command on a node's host."""
    command = command[1:] if command[0] == "--" else command
    if not command:
        raise InputError("exec needs a command")
    with _asking(context, "namespace", node) as (answer, (namespace,)):
        system_call("setns", namespace, CLONE_NEWNET)
    if not shutil.which(command[0]):
        raise InputError(f"cannot run {command[0]!r}: there is no such program")
    from emulation.network.hosts import with_host_names

    command = with_host_names(answer["hosts_file"], command)
    os.execvp(command[0], command)


@tools.command()
def trace(context: typer.Context, flow: str) -> None:
    """Follow a flow through the rules that the switches hold."""
    endings = {"link": "over the link to", "instance": "through", "host": "delivered to", "drop": "DROPPED at"}
    for hop in _ask(context, "trace", flow)["hops"]:
        print(printable(f"{hop['node']} ({hop['switch']}), in on port {hop['in_port']}"))
        for line in *hop["rules"], f"-> {endings[hop['to']]} {hop['target']}":
            print(f"    {printable(line)}")


@tools.command()
def capture(
    context: typer.Context,
    where: Annotated[list[str], typer.Argument(metavar="INSTANCE | NODE NODE")],
    out: Annotated[Path, typer.Option(metavar="FILE")] = Path("capture.pcap"),
    duration: Annotated[float, typer.Option(min=0, max=86400, metavar="S")] = 10,
    count: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after this many frames.")] = None,
) -> None:
    """Write the frames of an instance or a link to a pcap file."""
    if len(where) > 2:
        raise InputError("capture takes one instance, or the two nodes of a link")
    with _asking(context, "mirror", *where) as (answer, (mirror,)), socket.socket(fileno=mirror) as frames:
        with out.open("wb") as file:
            written = write_pcap(frames, file, duration, count, answer["instance"])
        hand_over(out)
    print(f"{written} frames in {out}")


@tools.command()
def counters(context: typer.Context, instance: Instance) -> None:
    """Print an NF instance's counters as JSON."""
    print(json.dumps(_ask(context, "counters", instance), indent=1))


add_fault_commands(tools, lambda context, event: _ask(context, "event", asdict(event)))
tools.command()(calibrate)
