"""Runs a service: a program that is an end of flows, in the network namespace that this process was started in.

The testbed starts it, and talks to it as to an instance.
"""

import argparse
import json
import os
import socket
import sys
from collections import Counter
from functools import partial

from nf_containers.programs.hosting.readiness import serves
from nf_containers.programs.hosting.supervisor import Supervisor, Surroundings
from nf_containers.programs.manifest import read_manifest
from nf_containers.runtime.log import Log
from nf_containers.runtime.operations import Answer, Conversation
from nf_containers.runtime.settings import Limits, Settings
from nf_containers.runtime.settings_files import SettingsFiles


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in "manifest", "name", "log", "hosts", "last-good":
        parser.add_argument(f"--{name}", required=True)
    for name in "control-fd", "memory-bytes":
        parser.add_argument(f"--{name}", type=int, required=True)
    return parser.parse_known_args()[0]


def _serve(options: argparse.Namespace) -> None:
    manifest, conversation, counters = read_manifest(options.manifest), Conversation(), Counter[str]()
    write = conversation.noting_advice(
        Log(options.log, options.name, 0, Limits(Settings()).log_lines_per_s, counters).write
    )
    files = SettingsFiles(manifest.name, None, options.last_good, manifest.settings_files)
    surroundings = Surroundings(
        files, lambda event, **details: write(event, None, details), options.hosts, options.memory_bytes, options.name
    )
    supervisor = Supervisor(manifest, None, surroundings)
    files.change(None, lambda _: supervisor.start(serves))
    conversation.operations = supervisor.operations
    conversation.hold(socket.socket(fileno=options.control_fd), partial(_answer, supervisor, counters))


def _answer(supervisor: Supervisor, counters: Counter[str], line: bytes) -> Answer:
    if json.loads(line)["ask"] != "stats":
        return None
    return {"event": "stats", "counters": {**counters, "restarts": supervisor.restarts}, "flows": []}


if __name__ == "__main__":
    try:
        _serve(_options())
    except (ValueError, OSError) as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(2)
    os._exit(0)
