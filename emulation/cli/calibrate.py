"""The command that measures an NF type."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from cluspr.errors import InputError, unknown
from cluspr.formats import to_json
from emulation.system.containment import contain
from emulation.system.prerequisites import require_packages, require_root


def calibrate(
    nf_type: Annotated[str, typer.Argument(metavar="TYPE", help="A built-in type, or one of your own.")],
    nf_config: Annotated[Path | None, typer.Option(metavar="DIR", help="A folder of settings and rule files.")] = None,
    cores: Annotated[int, typer.Option(min=1, metavar="N", help="How many processors the instance gets.")] = 1,
    size: Annotated[int, typer.Option(min=18, max=1472, metavar="BYTES", help="Of a datagram's payload.")] = 1400,
    duration: Annotated[float, typer.Option(min=0.1, max=600, metavar="S", help="Of each trial.")] = 1,
) -> None:
    """Measure an NF's highest loss-free rate, its delay, cores and memory, and print an entry for nf_types."""
    from emulation.nfs import calibration
    from emulation.nfs.programs import find_nf_configs, require_nfs
    from nf_containers.programs.requirements import tool
    from nf_containers.runtime.catalogue import nf_names

    say = partial(print, file=sys.stderr)
    if not duration > 0:
        raise InputError("--duration must be a number")
    try:
        if nf_type not in nf_names():
            raise InputError(unknown("NF type", nf_type, nf_names()))
        require_root()
        require_packages()
        tool("nft")
    except ValueError as error:
        raise InputError(str(error)) from None
    configs = find_nf_configs(nf_config, say)
    require_nfs([nf_type], configs)
    contain()
    found = calibration.calibrate(
        nf_type, configs.get(nf_type), cores=cores, payload_bytes=size, trial_s=duration, announce=say
    )
    rate = f"{found.loss_free_mbps:.0f} Mbit/s" + (" or more; the sender is no faster" * found.is_senders_limit)
    say(f"Highest loss-free rate, with {size} bytes of UDP a packet: {rate}")
    if found.web_mbps is not None:
        say(f"It terminates web connections. One download that it cannot cache: {found.web_mbps:.0f} Mbit/s")
    say(f"Delay when idle: {found.delay_ms:.3f} ms. Memory after the trials: {found.memory_mb:.0f} MB")
    say(f"Processor time: {found.idle_cores:.3f} cores, and {found.cores_per_mbps:.3g} more for each Mbit/s")
    print(json.dumps(to_json(found.nf_type())))
