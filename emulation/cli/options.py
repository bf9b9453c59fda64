"""The options of a testbed run."""

import math
import time
from contextlib import closing
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from cluspr.commands.inputs import Inputs, takes_inputs
from cluspr.errors import ClusprError
from emulation.cli.subcommands import tools
from emulation.cli.terminal import Terminal
from emulation.system.containment import contain
from emulation.system.prerequisites import require_packages, require_root

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
app.add_typer(tools)


class DatapathName(StrEnum):
    auto = "auto"
    userspace = "userspace"
    kernel = "kernel"


class SenderName(StrEnum):
    auto = "auto"
    iperf = "iperf"
    builtin = "builtin"


def _positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("must be a number above zero")
    return value


def _amount(metavar: str, help_text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=help_text, callback=_positive)


def _port(what: str) -> typer.models.OptionInfo:
    return typer.Option(min=0, max=65535, metavar="N", help=f"The controller's {what} port; 0 takes a free one.")


@app.callback(invoke_without_command=True, subcommand_metavar="[COMMAND]")
@takes_inputs
def run(
    context: typer.Context,
    inputs: Inputs,
    scenario: Annotated[
        str | None, typer.Option(metavar="FILE", help="A scenario, or a network's file or name. Default: as1221.")
    ] = None,
    algorithm: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Default: icluspr. Give several, to compare them on one workload."),
    ] = None,
    option: Annotated[
        list[str] | None,
        typer.Option("--option", "-O", metavar="NAME=VALUE", help="An option of the algorithm, such as alpha=0.6."),
    ] = None,
    duration: Annotated[
        float | None, _amount("S", "How long to send, on the wall clock. Default: 10, or a whole replay.")
    ] = None,
    dilation: Annotated[
        float | None, _amount("X", "Runs in slow motion: delays grow and rates shrink by X. Default: as needed.")
    ] = None,
    rate_scale: Annotated[float | None, _amount("X", "Multiplies flow rates, NF rates and link capacities.")] = None,
    time_scale: Annotated[
        float | None, _amount("X", "Multiplies an online scenario's times: 0.02 replays 50 times as fast.")
    ] = None,
    traffic: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="For flows that state none: constant, poisson, tcp, http, or a pcap file."),
    ] = None,
    sender: Annotated[
        SenderName, typer.Option(help="What sends constant UDP. auto takes iperf for up to 100 flows at once.")
    ] = SenderName.auto,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where results go. Default: results/DATE-TIME.")
    ] = None,
    hold: Annotated[bool, typer.Option("--hold", help="Stay up afterwards, at Mininet's prompt.")] = False,
    controller: Annotated[
        str | None, typer.Option(metavar="URL", help="Use this controller instead of starting one.")
    ] = None,
    datapath: Annotated[DatapathName, typer.Option(help="auto takes the kernel's if it can.")] = DatapathName.auto,
    flows: Annotated[
        str | None,
        typer.Option(
            metavar="N|FILE", help="How many flows to generate, or a file of them. Default: the scenario's, or 30."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="For flows, traffic and algorithms.")] = 0,
    nf_config: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A folder of NF settings, such as firewall.toml or suricata.rules."),
    ] = None,
    real_nfs: Annotated[
        bool, typer.Option("--real-nfs", help="Run nftables, Suricata and Squid for firewall, nat, ids and proxy.")
    ] = False,
    api_port: Annotated[int, _port("HTTP")] = 8080,
    openflow_port: Annotated[int, _port("OpenFlow")] = 6653,
    name: Annotated[str, typer.Option(help="Tells testbeds apart when several run at once.")] = "default",
) -> None:
    """Emulate a network, steer flows through real NFs, and measure their delay. The commands act on one that is up."""
    context.obj = name
    if context.invoked_subcommand:
        return
    require_root()
    require_packages()
    contain()
    try:
        from emulation import Testbed
        from emulation.cli.run_inputs import read_algorithms, read_scenario
        from emulation.cli.run_steps import require_arrivals, run_steps
        from emulation.measure.running.results import require_writable

        loaded, contenders = read_scenario(scenario, inputs, traffic), read_algorithms(algorithm or [], option or [])
        require_writable(out := out or Path("results", time.strftime("%Y%m%d-%H%M%S")))
        with closing(Terminal()) as terminal:
            net = Testbed(
                loaded,
                dilation=dilation or "auto",
                rate_scale=rate_scale,
                time_scale=time_scale,
                nf_config=nf_config,
                real_nfs=real_nfs,
                datapath=datapath.value,
                controller_url=controller,
                api_port=api_port,
                openflow_port=openflow_port,
                name=name,
                progress=terminal.step,
                status=terminal.status,
            )
            for contender in contenders.items():
                net.check_run(*contender, sender=sender.value)
            runs = [partial(net.run, *each, duration, sender=sender.value, seed=seed) for each in contenders.items()]
            run_steps(net, runs, out, hold, terminal)
        for result in net.results:
            require_arrivals(result.measurements, nfs_may_refuse=nf_config is not None)
    except KeyboardInterrupt:
        raise ClusprError("interrupted; everything that it started is gone") from None
