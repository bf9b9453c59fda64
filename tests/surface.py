"""What programs may rely on, as one line for each name, argument, flag and route.

public-surface.txt holds the lines that are promised. `python -m tests.surface` adds new ones, and never drops any.
"""

import inspect
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import typer

PROMISED = Path(__file__).with_name("public-surface.txt")

# None stands for the module's `__all__`.
MODULES = {
    "cluspr": None,
    "cluspr.client": ["Client", "UnreachableError"],
    "cluspr.formats": None,
    "cluspr.gym": None,
    "cluspr.reports.drawing": ["draw_network"],
    "cluspr.reports.run": ["render_run_report"],
    "cluspr.sweeps": None,
    "cluspr.workloads": ["core_setup", "edge_setup", "generate", "nine_node_scenario"],
    "emulation": None,
    "nf_containers": None,
}
# Of these classes only the members that the manual lists are public.
MEMBERS = {
    "Allocation": "open admit reject move can_host load_mbps free_mbps link_free_mbps instances flows routes "
    "instances_of instances_on flows_on free_on"
}


def arguments(name, function):
    """A caller may rely on an argument's name, on its position if it has one, and on being able to leave it out."""
    try:
        parameters = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    except ValueError:
        return
    for position, one in enumerate(parameters):
        if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            continue
        if one.kind is not one.POSITIONAL_ONLY:
            yield f"{name}({one.name}=)"
        if one.kind is not one.KEYWORD_ONLY:
            yield f"{name}({one.name} at {position})"
    needed = [one.name for one in parameters if one.default is one.empty and "VAR" not in one.kind.name]
    yield f"{name} needs {', '.join(needed) or 'nothing'}"


def python_lines():
    for module_name, names in MODULES.items():
        module = import_module(module_name)
        for name in names or module.__all__:
            value, full_name = getattr(module, name), f"{module_name}.{name}"
            yield full_name
            if inspect.isfunction(value) or (inspect.isclass(value) and not getattr(value, "_is_protocol", False)):
                yield from arguments(full_name, value)
            if inspect.isclass(value) and not issubclass(value, Exception):
                for member, what in vars(value).items():
                    if member[0] != "_" and member in MEMBERS.get(name, member).split():
                        yield f"{full_name}.{member}"
                        if inspect.isfunction(what):
                            yield from arguments(f"{full_name}.{member}", what)


def algorithm_lines():
    from cluspr import algorithms

    for name in [*algorithms.OFFLINE, *algorithms.ONLINE]:
        yield f"--algorithm {name}"
        yield from (f"--algorithm {name} -O {option.name}" for option in algorithms._options(name))


def command_lines(name, command):
    yield name
    for parameter in command.params:
        yield from (f"{name} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts) if flag[0] == "-")
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from command_lines(f"{name} {word}", subcommand)


def module_command_lines():
    for module in ("nf_containers", "cluspr.algorithms.plus"):
        usage = subprocess.check_output([sys.executable, "-m", module, "--help"], text=True)
        yield from (f"python -m {module} {flag}" for flag in re.findall(r"--[a-z][\w-]+", usage))


def route_lines():
    from controller.api.routes import Api

    yield from (f"{one.route.method} {one.route.path}" for one in vars(Api).values() if hasattr(one, "route"))


def present():
    from cluspr.commands import build
    from emulation.cli.options import app

    commands = {"cluspr": build(), "cluspr-testbed": app}
    flags = (line for name, one in commands.items() for line in command_lines(name, typer.main.get_command(one)))
    return {*python_lines(), *algorithm_lines(), *flags, *module_command_lines(), *route_lines()}


def broken(promised, lines):
    """The promised lines that no longer hold. Needing fewer arguments than before breaks nothing."""
    needs = dict(line.split(" needs ") for line in lines if " needs " in line)

    def needs_fewer(line):
        name, _, before = line.partition(" needs ")
        return name in needs and before and set(needs[name].split(", ")) <= {*before.split(", "), "nothing"}

    return sorted(line for line in promised - lines if not needs_fewer(line))


if __name__ == "__main__":
    PROMISED.write_text("".join(f"{line}\n" for line in sorted({*PROMISED.read_text().splitlines(), *present()})))
