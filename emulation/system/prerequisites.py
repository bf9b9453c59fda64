"""What the testbed needs of the machine. Standard library only: run.py asks before anything is installed."""

import os
import shutil
import sys

from cluspr.errors import ClusprError

# Debian's package for each program that the testbed or Mininet runs.
PACKAGES = {
    "ovs-vswitchd": "openvswitch-switch",
    "mnexec": "mininet",
    "iperf": "iperf",
    "ip": "iproute2",
    "ethtool": "ethtool",
    "ifconfig": "net-tools",
    "modprobe": "kmod",
}


def as_root(command: str) -> str:
    """How this user runs a command as root, for a message. Many containers have no sudo."""
    if "SUDO_UID" in os.environ or (os.geteuid() != 0 and shutil.which("sudo")):
        return f"`sudo {command}`"
    return f"`{command}`" if os.geteuid() == 0 else f"`{command}` as root"


def require_root() -> None:
    if os.geteuid() != 0:
        program = os.path.abspath(sys.argv[0])
        if os.path.basename(program) != "cluspr-testbed":
            program = f"{sys.executable} {sys.argv[0]}".strip()
        raise ClusprError(
            f"the testbed creates network namespaces, which needs root. Run {as_root(f'{program} ...')}. "
            "`cluspr plan` and `cluspr simulate` need no root."
        )


def missing_packages() -> list[str]:
    path = os.environ.get("PATH", os.defpath).split(":")
    # `su` without a login leaves these off the path.
    os.environ["PATH"] = ":".join(dict.fromkeys([*path, "/usr/local/sbin", "/usr/sbin", "/sbin"]))
    return [package for program, package in PACKAGES.items() if not shutil.which(program)]


def require_packages() -> None:
    if missing := missing_packages():
        raise ClusprError(f"system packages are missing. Run {as_root('apt-get install ' + ' '.join(missing))}.")
