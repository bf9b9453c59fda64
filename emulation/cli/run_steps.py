"""One run from start to end: bring the testbed up, measure each algorithm, write the results, take it down."""

import time
from collections import Counter
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from cluspr import algorithms
from cluspr.errors import ClusprError, InputError
from cluspr.measurements import Measurements
from cluspr.model import Plan
from cluspr.running.planning import plan as plan_offline
from emulation.cli.prompt import hold_open
from emulation.cli.run_inputs import Contender, Job
from emulation.cli.terminal import Terminal
from emulation.emulator import Emulator, Settings
from emulation.measure.all_at_once import deploy, measure
from emulation.measure.replay import Replay
from emulation.measure.results import Results
from emulation.testbed import for_the_command


def run_job(
    job: Job,
    out: Path | None,
    hold: bool,
    name: str,
    datapath: str,
    controller_url: str | None,
    api_port: int,
    openflow_port: int,
) -> None:
    results = Results(out or Path("results", time.strftime("%Y%m%d-%H%M%S")), job.scenario)
    first_algorithm, first_options = _controller_algorithm(job.contenders[0])
    settings = Settings(
        datapath=datapath,
        rate_scale=job.rate_scale,
        dilation=job.dilation,
        algorithm=first_algorithm,
        options=first_options,
        controller_url=controller_url,
        api_port=api_port,
        openflow_port=openflow_port,
        controller_environment=_controller_environment(job),
        nf_configs=job.nf_configs,
    )
    with closing(Terminal()) as terminal:
        terminal.notes(job.notes)
        plans = {each.algorithm: _plan(job, each, terminal) for each in job.contenders if not each.online}
        with for_the_command(job.scenario, settings, name, terminal.step) as emulator:
            terminal.step(f"The network is up. Live map: {emulator.client.url}/")
            terminal.notes(emulator.datapath.notes)
            for position, contender in enumerate(job.contenders):
                if position:
                    emulator.use_algorithm(*_controller_algorithm(contender))
                plan, measurements = _run(emulator, job, contender, plans.get(contender.algorithm), terminal)
                terminal.notes(note for note in measurements.notes if note not in emulator.datapath.notes)
                measurements = replace(measurements, notes=job.notes + measurements.notes)
                folder = results.add(plan, measurements, emulator.instances.log_directory, len(job.contenders) > 1)
                terminal.results(job.scenario, plan, measurements)
            terminal.step("Writing the report")
            terminal.step(f"Results: {results.write_report()} and the JSON files beside it")
            if hold:
                terminal.close()
                hold_open(emulator)
                results.copy_logs(emulator.instances.log_directory, folder)
            terminal.step("Taking the network down")
    if not job.scenario.events:
        _require_measurements(results.runs, job)


def _controller_algorithm(contender: Contender) -> tuple[str, dict[str, object]]:
    """An offline plan is handed to the controller, whose own algorithm then only repairs failures."""
    return (contender.algorithm, contender.options) if contender.online else ("icluspr", {})


def _controller_environment(job: Job) -> dict[str, str]:
    own = [each.algorithm for each in job.contenders if each.online and each.algorithm not in algorithms.ONLINE]
    if len(own) > 1:
        raise InputError("a run takes one online algorithm of your own, beside any built-in ones")
    return {"CLUSPR_ALGORITHM": own[0]} if own else {}


def _plan(job: Job, contender: Contender, terminal: Terminal) -> Plan:
    terminal.step(f"Planning with {contender.algorithm}")
    return plan_offline(job.scenario, contender.algorithm, **{"seed": job.seed, **contender.options})


def _run(
    emulator: Emulator, job: Job, contender: Contender, plan: Plan | None, terminal: Terminal
) -> tuple[Plan, Measurements]:
    flows = job.scenario.flows
    if job.time_scale is not None:
        terminal.step(f"Replaying {len(flows)} flows through {contender.algorithm}")
        return Replay(emulator, job.time_scale, job.duration_s, job.sender, job.seed).run(
            contender.algorithm, terminal.status
        )
    terminal.step(f"Submitting {len(flows)} flows ({contender.algorithm})")
    plan = deploy(emulator, flows, plan, job.sender)
    kinds = ", ".join(f"{count} {kind}" for kind, count in sorted(Counter(i.type for i in plan.instances).items()))
    terminal.step(f"{len(plan.flows)} flows are active on {len(plan.instances)} NF processes ({kinds or 'none'})")
    assert job.duration_s is not None
    return plan, measure(
        emulator, flows, job.duration_s, terminal.step, sender=job.sender, events=job.scenario.events, seed=job.seed
    )


def _require_measurements(runs: list[tuple[Plan, Measurements]], job: Job) -> None:
    """A flow of which nothing arrived is a failure, unless the user's NFs were told to stop it."""
    for _, measurements in runs:
        silent = [flow for flow in measurements.flows if flow.measured_delay_ms is None and not flow.tcp]
        if sum(flow.lost for flow in silent) <= measurements.losses["nf_verdict"]:
            silent = []
        if not job.nf_configs:  # TCP counts no lost packets that a verdict could account for
            silent += [flow for flow in measurements.flows if flow.tcp and not flow.tcp.goodput_mbps]
        if silent:
            raise ClusprError(f"nothing arrived of {len(silent)} flows, such as {silent[0].id}")
