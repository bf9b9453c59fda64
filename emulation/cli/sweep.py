"""`cluspr-testbed sweep`: the command. Heavy imports wait, so that `--help` is quick."""

from pathlib import Path
from typing import Annotated

import typer

from cluspr.commands import sweep as shared
from cluspr.commands.inputs import Inputs, takes_inputs
from emulation.system.containment import contain
from emulation.system.ownership import hand_over
from emulation.system.prerequisites import require_packages, require_root


@takes_inputs
def sweep(
    inputs: Inputs,
    source: shared.Source = None,
    algorithm: shared.Algorithms = None,
    vary: shared.Vary = None,
    setting: shared.Settings = None,
    option: shared.Options = None,
    seeds: shared.Seeds = None,
    seed: shared.FirstSeed = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="How long each trial sends. Default: 10, or a whole replay.")
    ] = None,
    attempts: Annotated[
        int | None, typer.Option(metavar="N", help="Measure an untrustworthy trial this often in all. Default: 3.")
    ] = None,
    dilation: Annotated[float | None, typer.Option(metavar="X", help="Slow motion. Default: as needed.")] = None,
    rate_scale: Annotated[float | None, typer.Option(metavar="X", help="Multiplies rates and capacities.")] = None,
    time_scale: Annotated[float | None, typer.Option(metavar="X", help="Multiplies a replay's times.")] = None,
    traffic: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="For flows that state none: constant, poisson, tcp, http, or a pcap file."),
    ] = None,
    sender: Annotated[str | None, typer.Option(metavar="NAME", help="auto, iperf or builtin.")] = None,
    datapath: Annotated[str | None, typer.Option(metavar="NAME", help="auto, userspace or kernel.")] = None,
    nf_config: Annotated[Path | None, typer.Option(metavar="DIR", help="A folder of NF settings.")] = None,
    real_nfs: Annotated[bool, typer.Option("--real-nfs", help="Run nftables, Suricata and Squid.")] = False,
    metric: shared.Metrics = None,
    timeout: shared.Timeout = None,
    include: shared.Include = None,
    retry: shared.Retry = False,
    out: shared.Out = shared.OUT,
    scheduler: shared.Scheduler = None,
) -> None:
    """Run algorithms over seeds and settings with real packets, and plot them with confidence intervals."""
    if scheduler is None:
        require_root()
        require_packages()
        contain()

    from cluspr.sweeps.output.publishing import WRITTEN, check_folder
    from emulation.sweeps import Live

    testbed = {
        "duration_s": duration,
        "attempts": attempts,
        "dilation": dilation,
        "rate_scale": rate_scale,
        "time_scale": time_scale,
        "traffic": traffic,
        "sender": sender,
        "datapath": datapath,
        "nf_config": nf_config and nf_config.absolute(),
        "real_nfs": real_nfs or None,
    }
    flags = shared.Flags(inputs, source, algorithm, vary, setting, option, seeds, metric, timeout, include)
    described = flags.sweep({name: value for name, value in testbed.items() if value is not None})
    check_folder(out)
    new_folders = [folder for folder in (out, *out.parents) if not folder.exists()]
    try:
        jobs = 1 if scheduler is None else None
        shared.run_and_show(described, out, Live(described), jobs=jobs, scheduler=scheduler, retry=retry)
    finally:
        for path in (*new_folders, *(each for name in WRITTEN for each in (out / name, *(out / name).rglob("*")))):
            hand_over(path)
