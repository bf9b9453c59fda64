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


def require_root() -> None:
    if os.geteuid() != 0:
        command = sys.argv[0] if sys.argv[0].endswith("run.py") else os.path.abspath(sys.argv[0])
        prefix = "python3 " if command.endswith(".py") else ""
        raise ClusprError(
            f"the testbed creates network namespaces, which needs root. Run it again as `sudo {prefix}{command} ...`. "
            "`cluspr plan` and `cluspr simulate` need no root."
        )


def require_packages() -> None:
    # `su` without a login leaves these off the path.
    os.environ["PATH"] = os.environ.get("PATH", os.defpath) + ":/usr/local/sbin:/usr/sbin:/sbin"
    if missing := [package for program, package in PACKAGES.items() if not shutil.which(program)]:
        raise ClusprError(f"system packages are missing. Run `sudo apt-get install {' '.join(missing)}`.")
