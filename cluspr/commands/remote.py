"""`cluspr status`, `drain` and `flows`: the commands that talk to a running controller."""

import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cluspr.commands.inputs import Inputs, takes_inputs
from cluspr.errors import ClusprError, InputError, unknown

if TYPE_CHECKING:
    from cluspr.client import Client

commands = typer.Typer()
flows = typer.Typer(help="Add, list, inspect, move and remove the flows of a running controller.", no_args_is_help=True)
commands.add_typer(flows, name="flows")

_URL_HELP = "The controller's API [default: http://127.0.0.1:8080]. A token is taken from CLUSPR_TOKEN."
Url = Annotated[str | None, typer.Option("--controller", metavar="URL", envvar="CLUSPR_CONTROLLER", help=_URL_HELP)]
AsJson = Annotated[bool, typer.Option("--json", help="Print the API's answer.")]
Wait = Annotated[float, typer.Option(min=0, max=300, metavar="S", help="How long to wait for the outcome.")]

_RECENT_EVENTS = 5


@commands.command()
def status(controller: Url = None, as_json: AsJson = False) -> None:
    """Show a running controller's switches, flows, instances and recent failures."""
    from datetime import datetime

    client = _client(controller)
    health = client.health()
    if as_json:
        print(json.dumps(health, indent=2))
        return
    switches, openflow = health["switches"], health["openflow"]
    state = "ready" if health["ready"] else "not ready" if switches["expected"] else "waiting for a network"
    where = f"{health['framework']}, OpenFlow on {openflow['host']}:{openflow['port']}"
    rows = [("Controller", f"{state} at {client.url} ({where})")]
    if switches["expected"]:
        network = client.network()
        late = [flow["id"] for flow in client.flows()["flows"] if flow["path"] and not flow["met"]]
        down = [node["id"] for node in network["nodes"] if not node["up"]]
        drained = [node["id"] for node in network["nodes"] if node["drained"]]
        busy = [instance["id"] for instance in client.instances()["instances"] if instance["overload"]]
        cut = [f"{link['a']} - {link['b']}" for link in network["links"] if not link["up"]]
        rows += [
            ("Algorithm", f"{network['algorithm']}, slots of {network['slot_s']:g} s"),
            ("Switches", f"{switches['connected']} of {switches['expected']} connected{_some('down', down)}"),
            ("Links", f"{len(network['links']) - len(cut)} of {len(network['links'])} up{_some('down', cut)}"),
            ("Flows", _counts(health["flows"]) + _some("over their bound", late)),
            ("Instances", _counts(health["instances"]) + _some("overloaded", busy) + _some("drained", drained)),
        ]
        if network["prices"]:
            servers = sum(any(node["in_use"].values()) for node in network["nodes"])
            rows.append(("Cost", f"{network['cost_per_hour']:g} an hour, with NFs on {servers} of the nodes"))
        for event in client.events()["events"][-_RECENT_EVENTS:]:
            rows.append((f"{datetime.fromtimestamp(event['time']):%H:%M:%S}", event["message"]))
    _print_table(rows)


@commands.command()
def drain(
    node: Annotated[str, typer.Argument(help="By its id, or its switch's or host's name (s7, h7).")],
    undo: Annotated[bool, typer.Option("--undo", help="Let the node host NFs again.")] = False,
    wait: Wait = 300,
    controller: Url = None,
    as_json: AsJson = False,
) -> None:
    """Empty a node for maintenance: move every flow off its NFs without losing a packet. It goes on forwarding."""
    client = _client(controller)
    node = _node_ids(client).get(node, node)
    answer = client.undrain(node) if undo else client.drain(node, wait_s=wait)
    remaining = answer["instances"] if answer["drained"] else []
    if as_json:
        print(json.dumps(answer, indent=2))
    elif remaining:
        _print_table([(flow["id"], f"cannot leave: {flow['reason']}") for flow in answer["stuck"]])
        _print_table([(flow_id, "is moving") for flow_id in answer["moving"]])
    else:
        print(
            _plain(
                f"{node} is empty, and takes no NFs until --undo." if answer["drained"] else f"{node} takes NFs again."
            )
        )
    if answer["stuck"] or (remaining and wait):
        advice = "Its flows stay served and leave when they can; --undo stops that"
        raise ClusprError(_plain(f"{node} is not empty{_some('still running', remaining)}. {advice}."))
    if not undo and not answer["drained"]:
        raise ClusprError(_plain(f"the drain of {node} was undone before it finished"))


@flows.command("add")
def add_flow(
    src: Annotated[str, typer.Argument(help="The node where the flow enters, or a service or a guest.")],
    dst: Annotated[str, typer.Argument(help="Where it leaves.")],
    chain: Annotated[list[str] | None, typer.Argument(help="NF types, in order.")] = None,
    flow_id: Annotated[str | None, typer.Option("--id", help="By default one made from the other arguments.")] = None,
    rate_mbps: Annotated[float, typer.Option(help="The rate to reserve.")] = 0.5,
    max_delay_ms: Annotated[float | None, typer.Option(help="The one-way delay bound.")] = None,
    strict: Annotated[bool, typer.Option("--strict", help="Reject it rather than serve it late.")] = False,
    protocol: Annotated[str, typer.Option(help="udp, tcp, icmp or any.")] = "any",
    src_ip: Annotated[str | None, typer.Option(help="An address or prefix. By default SRC's host.")] = None,
    dst_ip: Annotated[str | None, typer.Option(help="An address or prefix. By default DST's host.")] = None,
    src_port: int | None = None,
    dst_port: int | None = None,
    wait: Wait = 30,
    controller: Url = None,
    as_json: AsJson = False,
) -> None:
    """Steer traffic from SRC to DST through a chain. Nodes go by id, or by switch or host name (s7, h7)."""
    from hashlib import sha256

    if strict and max_delay_ms is None:
        raise InputError("--strict needs a bound to keep: give --max-delay-ms")
    client = _client(controller)
    names = _node_ids(client)
    match = {"protocol": protocol.lower(), "src_ip": src_ip, "dst_ip": dst_ip}
    request = {
        "src": names.get(src, src),
        "dst": names.get(dst, dst),
        "chain": [name.strip() for given in chain or () for name in given.split(",") if name.strip()],
        "rate_mbps": rate_mbps,
        "max_delay_ms": max_delay_ms,
        "match": match | {"src_port": src_port, "dst_port": dst_port},
    } | ({"strict": True} if strict else {})
    # The same command gives the same id, so running it twice adds one flow.
    request["id"] = "flow-" + sha256(json.dumps(request).encode()).hexdigest()[:6] if flow_id is None else flow_id
    try:
        answer = client.add_flows([request], wait_s=wait)
    except InputError as error:
        raise InputError(str(error).removeprefix("flows[0].")) from None
    if as_json:
        print(json.dumps(answer, indent=2))
    else:
        for flow in answer["flows"]:
            _print_flow(flow)
    _require_active(answer["flows"], wait)


@flows.command("load")
@takes_inputs
def load_flows(
    scenario: Annotated[str, typer.Argument(help="A scenario on the controller's network.")],
    inputs: Inputs,
    plan: Annotated[Path | None, typer.Option(help="Use this plan's instances and routes.")] = None,
    first_port: Annotated[int, typer.Option(min=1, max=65535, help="The first flow's UDP port.")] = 5001,
    wait: Wait = 60,
    controller: Url = None,
    as_json: AsJson = False,
) -> None:
    """Add all of a scenario's flows in one batch. Each takes UDP traffic to a port of its own."""
    from cluspr import formats

    loaded = inputs.load(scenario)
    given = formats.load_plan(plan) if plan else None
    if given and (advice := inputs.seed_advice(scenario, loaded, given)):
        raise InputError(f"{plan} is not valid for this scenario. {advice}")
    requests = [
        formats.to_json(flow) | {"match": {"protocol": "udp", "dst_port": port}}
        for port, flow in enumerate(loaded.flows, start=first_port)
    ]
    routes = formats.to_json(given) if given else None
    answer = _client(controller).add_flows(requests, plan=routes, wait_s=wait)
    _print_flows(answer, as_json)
    _require_active(answer["flows"], wait)


@flows.command("move")
def move_flow(
    flow_id: Annotated[str, typer.Argument(metavar="ID")],
    instances: Annotated[
        list[str] | None,
        typer.Argument(metavar="[INSTANCE]...", help="One for each NF: a running one, or a node to start one on."),
    ] = None,
    priorities: Annotated[
        str | None, typer.Option(metavar="N,N", help="One for each NF, which serves the lowest first.")
    ] = None,
    wait: Wait = 30,
    controller: Url = None,
    as_json: AsJson = False,
) -> None:
    """Give a running flow other instances or priorities, without losing a packet. What is not given stays."""
    if not instances and priorities is None:
        raise InputError("name the instances to move to, or give --priorities")
    client = _client(controller)
    flow = client.flow(flow_id)
    route = {key: flow[key] for key in ("id", "instances", "path", "priorities")}
    if priorities is not None:
        if not all(each.strip().isdecimal() for each in priorities.split(",")):
            raise InputError(f"--priorities is {priorities!r}; it must be whole numbers from 0 up, such as 0,2")
        route["priorities"] = [int(each) for each in priorities.split(",")]
    targets = _instances_for(client, flow, instances) if instances else []
    if targets:
        route |= {"instances": [each["id"] for each in targets], "path": []}
    try:
        answer = client.move_flows(
            {"instances": list({each["id"]: each for each in targets}.values()), "flows": [route]}, wait_s=wait
        )
    except InputError as error:
        raise InputError(str(error).partition(": ")[2] or str(error)) from None
    (moved,) = answer["flows"]
    if as_json:
        print(json.dumps(answer, indent=2))
    else:
        _print_flow(moved)
    if wait and moved["instances"] != route["instances"]:
        raise ClusprError(_plain(f"{flow_id} has not moved. `cluspr status` shows the latest events."))


@flows.command("list")
def list_flows(controller: Url = None, as_json: AsJson = False) -> None:
    """List the flows, with their state and delay."""
    _print_flows(_client(controller).flows(), as_json)


@flows.command("show")
def show_flow(
    flow_id: Annotated[str, typer.Argument(metavar="ID")], controller: Url = None, as_json: AsJson = False
) -> None:
    """Show one flow's classifier, instances and path."""
    flow = _client(controller).flow(flow_id)
    if as_json:
        print(json.dumps(flow, indent=2))
    else:
        _print_flow(flow)


@flows.command("remove")
def remove_flows(
    flow_ids: Annotated[list[str] | None, typer.Argument(metavar="[ID]...")] = None,
    everything: Annotated[bool, typer.Option("--all", help="Remove every flow.")] = False,
    wait: Wait = 10,
    controller: Url = None,
) -> None:
    """Remove flows, and the instances that serve only them."""
    if bool(flow_ids) == everything:
        raise InputError("name the flows to remove, or give --all, but not both")
    client = _client(controller)
    held = dict.fromkeys(flow["id"] for flow in client.flows()["flows"])
    for flow_id in flow_ids or ():
        if flow_id not in held:
            raise InputError(f"nothing is removed: {unknown('flow', flow_id, held)}")
    count = len(client.remove_flows(flow_ids or held, wait_s=wait)["removed"])
    print(f"Removed {count} flow{'' if count == 1 else 's'}.")


def _client(url: str | None) -> "Client":
    from cluspr.client import DEFAULT_URL, Client

    return Client(url or DEFAULT_URL, os.environ.get("CLUSPR_TOKEN"))


def _node_ids(client: "Client") -> dict[str, str]:
    """By each name that a node goes by."""
    nodes = client.network()["nodes"]
    return {f"{kind}{node['dpid']}": node["id"] for node in nodes for kind in "sh"} | {n["id"]: n["id"] for n in nodes}


def _instances_for(client: "Client", flow: dict[str, Any], places: Sequence[str]) -> list[dict[str, str]]:
    """As a plan lists them. A node stands for a new instance there, which later moves to that node share."""
    if len(places) != len(flow["chain"]):
        raise InputError(_plain(f"name an instance or a node for each NF of {' > '.join(flow['chain']) or 'no NF'}"))
    running, nodes = {each["id"]: each for each in client.plan()["instances"]}, _node_ids(client)
    for place in places:
        if place not in running and place not in nodes:
            raise InputError(unknown("instance or node", place, [*running, *nodes]))
    return [
        running.get(place) or {"id": f"{nf_type}@{nodes[place]}", "type": nf_type, "node": nodes[place]}
        for nf_type, place in zip(flow["chain"], places, strict=True)
    ]


def _warning(flow: dict[str, Any]) -> str:
    if flow["overloaded"] and flow["offered_mbps"] is not None:
        return f"sends {flow['offered_mbps']:.3g} Mbit/s, which overloads {', '.join(flow['overloaded'])}"
    if flow["overloaded"]:
        return f"shares overloaded {', '.join(flow['overloaded'])}"
    return "moving" if flow["moving"] else ""


def _require_active(answered: Sequence[dict[str, Any]], wait_s: float) -> None:
    unwell = [flow for flow in answered if flow["state"] != "active" and (wait_s or flow["state"] != "pending")]
    if unwell:
        first = unwell[0]
        others = f"; {len(unwell) - 1} more are not active either" if len(unwell) > 1 else ""
        advice = ". To try again, remove it first" if first["state"] in ("rejected", "failed") else ""
        raise ClusprError(_plain(f"{first['id']} is {first['state']}: {first['reason']}{others}{advice}"))


def _counts(by_state: dict[str, int]) -> str:
    return ", ".join(f"{count} {state}" for state, count in by_state.items() if count) or "none"


def _some(what: str, names: Sequence[str], most: int = 5) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return f"; {what}: {', '.join(names[:most])}{more}" if names else ""


def _ms(value: float | None) -> str:
    return "-" if value is None else f"{value:.1f} ms"


def _traffic(match: dict[str, Any]) -> str:
    src, dst = (
        match[f"{end}_ip"] + (f":{match[f'{end}_port']}" if match[f"{end}_port"] else "") for end in ("src", "dst")
    )
    return f"{match['protocol']} {src} > {dst}"


def _print_flow(flow: dict[str, Any]) -> None:
    bound = "no bound" if flow["max_delay_ms"] is None else f"bound {_ms(flow['max_delay_ms'])}"
    bound = f"strict {bound}" if flow["strict"] and flow["max_delay_ms"] is not None else bound
    rows = [
        ("Flow", flow["id"]),
        ("State", flow["state"] + (f": {flow['reason']}" if flow["reason"] else "")),
        ("Traffic", f"{_traffic(flow['match'])}, {flow['rate_mbps']:g} Mbit/s"),
        ("Chain", " > ".join(flow["instances"] or flow["chain"]) or "empty"),
    ]
    if any(flow["priorities"]):
        rows.append(("Priorities", ", ".join(map(str, flow["priorities"]))))
    if flow["path"]:
        measured = "" if flow["measured_delay_ms"] is None else f", {_ms(flow['measured_delay_ms'])} measured"
        rows.append(("Path", " > ".join(flow["path"])))
        rows.append(("Delay", f"{_ms(flow['delay_ms'])} planned{measured}; {bound}{'' if flow['met'] else ', missed'}"))
    if notes := [note for note in (_warning(flow), "pinned to its instances" if flow["pinned"] else "") if note]:
        rows.append(("Note", "; ".join(notes)))
    _print_table(rows)


def _print_flows(answer: dict[str, Any], as_json: bool) -> None:
    if as_json or not answer["flows"]:
        print(json.dumps(answer, indent=2) if as_json else "No flows.")
        return
    rows = [("FLOW", "STATE", "TRAFFIC", "PLANNED", "MEASURED", "BOUND", "CHAIN", "")]
    for flow in answer["flows"]:
        delays = _ms(flow["delay_ms"]), _ms(flow["measured_delay_ms"]), _ms(flow["max_delay_ms"])
        chain = " > ".join(flow["instances"] or flow["chain"]) or "-"
        note = flow["reason"] or _warning(flow) or ("" if flow["met"] else "over its bound")
        rows.append((flow["id"], flow["state"], _traffic(flow["match"]), *delays, chain, note))
    _print_table(rows)


def _plain(text: str) -> str:
    """Names are other people's text, and must not be able to drive the terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _print_table(rows: Iterable[Sequence[str]]) -> None:
    cells = [[_plain(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
