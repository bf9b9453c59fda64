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
from emulation.cli.guests import attach, detach
from emulation.cli.sweep import sweep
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
    """List the name, address and node of each host, service and guest."""
    for host, address, node in _ask(context, "hosts")["hosts"]:
        print(f"{host:5} {address:14}{printable(node)}")


@tools.command("exec", context_settings={"allow_interspersed_args": False})
def execute(
    context: typer.Context, where: Annotated[str, typer.Argument(metavar="NODE|INSTANCE|SERVICE")], command: list[str]
) -> None:
    """Run a command on a node's host, or beside the program of an instance or a service."""
    command = command[1:] if command[0] == "--" else command
    if not command:
        raise InputError("exec needs a command")
    with _asking(context, "namespace", where) as (answer, namespaces):
        pass
    if "kinds" in answer:
        from emulation.nfs.entrance import Entrance

        for namespace in namespaces:
            os.set_inheritable(namespace, True)
        entrance = Entrance(dict(zip(answer["kinds"], namespaces, strict=True)), answer["arguments"])
        command = entrance.command_line(command)
    else:
        from emulation.network.hosts import with_host_names

        system_call("setns", namespaces[0], CLONE_NEWNET)
        if not shutil.which(command[0]):
            raise InputError(f"cannot run {command[0]!r}: there is no such program")
        command = with_host_names(answer["hosts_file"], command)
    os.execvp(command[0], command)


@tools.command()
def reload(context: typer.Context, name: Annotated[str, typer.Argument(metavar="TYPE|INSTANCE|SERVICE")]) -> None:
    """Put changed settings in force, and keep the connections. Bad ones are refused."""
    reloaded = _ask(context, "reload", name)["reloaded"]
    print(
        printable(f"Reloaded {', '.join(reloaded)}" if reloaded else f"No {name} runs. The next reads the new files.")
    )


@tools.command("add-service", context_settings={"allow_interspersed_args": False})
def add_service(
    context: typer.Context,
    name: str,
    node: Node,
    program: Annotated[str, typer.Argument(metavar="MANIFEST|IMAGE")],
    command: Annotated[list[str] | None, typer.Argument(help="For an image, in place of its own.")] = None,
    memory_gb: Annotated[float, typer.Option(min=0, metavar="GB", help="Report it if it takes more.")] = 0,
) -> None:
    """Run a program at a node, with a name and an address of its own, for flows to start and end at."""
    program = os.path.abspath(program) if os.path.exists(program) else program
    command = command[1:] if command and command[0] == "--" else command or []
    print(_ask(context, "add-service", name, node, program, command, memory_gb)["ip"])


@tools.command("remove-service")
def remove_service(context: typer.Context, name: str) -> None:
    """End a service, and remove its flows."""
    _ask(context, "remove-service", name)


@tools.command()
def log(context: typer.Context, name: Annotated[str, typer.Argument(metavar="INSTANCE|SERVICE")]) -> None:
    """Print the log of an instance or a service so far, one JSON object a line."""
    print(Path(_ask(context, "log", name)["log"]).read_text(errors="replace"), end="")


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
tools.command()(attach)
tools.command()(detach)
tools.command()(calibrate)
tools.command()(sweep)
