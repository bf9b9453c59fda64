"""The commands that act on a running testbed: faults to inject, and ways to look inside."""

import json
import os
import shutil
import socket
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated, Any

import typer

from cluspr.errors import ClusprError, InputError
from emulation.cli.calibrate import calibrate
from emulation.cli.terminal import printable
from emulation.debug.capture import write_pcap
from emulation.debug.control_socket import Answer, asking
from emulation.system.namespaces import CLONE_NEWNET, system_call
from emulation.system.ownership import hand_over
from emulation.system.prerequisites import require_root

tools = typer.Typer()

Node = Annotated[str, typer.Argument(metavar="NODE", help="A node's id, or its switch or host name, such as s7.")]
Instance = Annotated[str, typer.Argument(metavar="INSTANCE")]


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


@tools.command("set-link")
def set_link(
    context: typer.Context,
    a: Node,
    b: Node,
    delay_ms: Annotated[float | None, typer.Option(metavar="MS")] = None,
    capacity_mbps: Annotated[float | None, typer.Option(metavar="MBPS")] = None,
    loss_percent: Annotated[float | None, typer.Option(metavar="PERCENT")] = None,
    jitter_ms: Annotated[float | None, typer.Option(metavar="MS")] = None,
) -> None:
    """Change a link in both directions. What is not given stays as it is."""
    changes = {
        "delay_ms": delay_ms,
        "capacity_mbps": capacity_mbps,
        "loss_percent": loss_percent,
        "jitter_ms": jitter_ms,
    }
    if set(changes.values()) == {None}:
        raise InputError("set-link needs one of --delay-ms, --capacity-mbps, --loss-percent and --jitter-ms")
    _ask(context, "set-link", a, b, changes)


@tools.command("cut-link")
def cut_link(
    context: typer.Context,
    a: Node,
    b: Node,
    silent: Annotated[bool, typer.Option("--silent", help="Lose every frame, but leave the ports up.")] = False,
) -> None:
    """Cut the link between two nodes."""
    _ask(context, "cut-link", a, b, silent)


@tools.command("restore-link")
def restore_link(context: typer.Context, a: Node, b: Node) -> None:
    """Mend a cut link."""
    _ask(context, "restore-link", a, b)


@tools.command("kill-switch")
def kill_switch(context: typer.Context, node: Node) -> None:
    """Make a node's switch lose its rules, its links and its controller."""
    _ask(context, "kill-switch", node)


@tools.command("restore-switch")
def restore_switch(context: typer.Context, node: Node) -> None:
    """Bring a killed switch back, with empty tables."""
    _ask(context, "restore-switch", node)


@tools.command("kill-instance")
def kill_instance(context: typer.Context, instance: Instance) -> None:
    """Kill an NF instance's process."""
    _ask(context, "kill-instance", instance)


tools.command()(calibrate)
