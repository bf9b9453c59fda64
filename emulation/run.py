#!/usr/bin/env python3
"""Runs the testbed from a checkout: installs what is missing, then starts again inside .venv/."""

import os
import subprocess
import sys

CHECKOUT = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
PYTHON = os.path.join(CHECKOUT, ".venv", "bin", "python")


def main() -> None:
    asks_for_help = "--help" in sys.argv[1:]
    if os.geteuid() != 0 and not asks_for_help:
        sys.exit(
            "cluspr-testbed: the testbed creates network namespaces, which needs root. "
            "Run `sudo python3 emulation/run.py`, or the same without sudo in a root shell."
        )
    needs_setup = not (asks_for_help and os.path.exists(PYTHON))
    if needs_setup and subprocess.call([os.path.join(CHECKOUT, "scripts", "setup.sh")], stdin=subprocess.DEVNULL):
        sys.exit("cluspr-testbed: scripts/setup.sh failed; its messages are above.")
    # Root's bytecode would leave files in the checkout that its owner cannot delete.
    os.environ["PYTHONDONTWRITEBYTECODE"] = "1"
    # -P keeps the working folder, which may hold a controller.py of the user's, off the import path.
    os.execv(PYTHON, [PYTHON, "-P", "-m", "emulation.cli.main", *sys.argv[1:]])


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("cluspr-testbed: interrupted during set-up, which goes on next time.")
