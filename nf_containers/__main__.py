"""Runs one instance of a network function."""

import argparse
import gc
import math
import os
import signal
import socket
import sys
from _thread import start_new_thread
from functools import cache, partial

from nf_containers.runtime.catalogue import load, settings_files_of
from nf_containers.runtime.control import answer
from nf_containers.runtime.function import NetworkFunction, ProgramFunction, Send
from nf_containers.runtime.instance import Instance
from nf_containers.runtime.log import Log
from nf_containers.runtime.operations import Conversation
from nf_containers.runtime.port import Port
from nf_containers.runtime.reloading import reload
from nf_containers.runtime.settings import Limits
from nf_containers.runtime.settings_files import SettingsFiles
from nf_containers.runtime.state_store import check_folder


@cache
def make_parser() -> argparse.ArgumentParser:
    # Given a width, argparse does not import shutil and its compression libraries.
    formatter = partial(argparse.HelpFormatter, width=100)
    parser = argparse.ArgumentParser(prog="python -m nf_containers", description=__doc__, formatter_class=formatter)
    parser.add_argument("type", help="firewall, nat, dpi, ids, proxy, or one of your own")
    parser.add_argument("--interface", required=True, help="where frames arrive and leave")
    parser.add_argument("--number", type=int, required=True, help="the instance's number, 1 to 65535")
    parser.add_argument("--rate-mbps", type=float, required=True, help="the service rate in each direction")
    parser.add_argument("--delay-ms", type=float, default=0.0, help="how long each packet is held")
    parser.add_argument("--config", metavar="FILE", help="settings, in TOML")
    parser.add_argument("--log", metavar="FILE", help="where to append events, one JSON object a line")
    parser.add_argument("--control-fd", type=int, metavar="FD", help="a stream socket; the instance ends with it")
    parser.add_argument("--state", metavar="FOLDER", help="where instances keep and share their flows' state")
    parser.add_argument("--dilation", type=float, default=1.0, help="how many times more slowly state ages")
    parser.add_argument("--sightings", help=argparse.SUPPRESS)  # the testbed's file for `Records`
    parser.add_argument("--hosts", help=argparse.SUPPRESS)  # a program's /etc/hosts
    parser.add_argument("--memory-bytes", type=int, default=0, help=argparse.SUPPRESS)  # what its type declares
    parser.add_argument("--last-good", help=argparse.SUPPRESS)  # the testbed's folder for `SettingsFiles`
    return parser


def _options() -> argparse.Namespace:
    parser = make_parser()
    options = parser.parse_args()
    if not 0 < options.dilation < math.inf:
        parser.error(f"--dilation must be a finite number above 0, not {options.dilation}")
    if not 1 <= options.number <= 65535:
        parser.error(f"--number must be from 1 to 65535, not {options.number}")
    if not 0 < options.rate_mbps < math.inf:
        parser.error(f"--rate-mbps must be a finite number above 0, not {options.rate_mbps}")
    if not 0 <= options.delay_ms < math.inf:
        parser.error(f"--delay-ms must be a finite number, 0 or more, not {options.delay_ms}")
    return options


def _start(options: argparse.Namespace) -> tuple[Port, Instance, NetworkFunction]:
    try:
        channel = None if options.control_fd is None else socket.socket(fileno=options.control_fd)
    except OSError as error:
        raise ValueError(f"--control-fd {options.control_fd} is not an open socket: {error.strerror}") from None
    if options.state:
        check_folder(options.state)
    conversation, files = Conversation(), settings_files_of(options.type, options.config, options.last_good)
    (function, limits, port, send), advice = files.start(partial(_start_function, options, conversation, files))
    if advice:
        function.log("advice", None, text=advice)
    instance = Instance(function, limits, options.rate_mbps, options.delay_ms, send, options.dilation)
    if options.state:
        instance.keep_state_in(options.state, options.type)
    if options.sightings:
        instance.note_sightings_in(os.open(options.sightings, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600))
    if isinstance(function, ProgramFunction):
        conversation.operations = function.operations()
    else:
        conversation.operations = {"reload": partial(reload, function, instance, limits, files)}
    if channel:
        start_new_thread(_obey, (conversation, channel, instance, port))
    return port, instance, function


def _start_function(
    options: argparse.Namespace, conversation: Conversation, files: SettingsFiles, config: str | None
) -> tuple[NetworkFunction, Limits, Port, Send]:
    """All that bad settings can make fail."""
    function, limits = load(options.type, config)
    try:
        log = options.log and Log(options.log, options.type, options.number, limits.log_lines_per_s, function.counters)
    except OSError as error:
        raise ValueError(f"cannot write the log {options.log}: {error.strerror}") from None
    function.log_to(conversation.noting_advice(log.write if log else None))
    try:
        socket.if_nametoindex(options.interface)
    except OSError:
        raise ValueError(f"there is no interface {options.interface!r}") from None
    port = Port(options.interface, options.number)
    if not isinstance(function, ProgramFunction):
        return function, limits, port, port.send
    function.rate_mbps, function.limits, function.files = options.rate_mbps, limits, files
    function.hosts_file, function.memory_bytes = options.hosts, options.memory_bytes
    return function, limits, port, function.start(config, port.send)


def _obey(conversation: Conversation, channel: socket.socket, instance: Instance, port: Port) -> None:
    conversation.hold(channel, lambda line: answer(line, instance, port))
    os._exit(0)  # The main thread is blocked on its socket, and nothing is buffered.


def _leave_real_time(*_: object) -> None:
    """The kernel says that this process has run too long without waiting. In real time it would starve a core."""
    os.sched_setscheduler(0, os.SCHED_OTHER | os.SCHED_RESET_ON_FORK, os.sched_param(0))


def main() -> int:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it with no traceback.
    signal.signal(signal.SIGXCPU, _leave_real_time)
    options = _options()
    try:
        port, instance, function = _start(options)
        gc.freeze()  # Later collections need not walk all that start-up made.
        port.serve(instance, function.pump if isinstance(function, ProgramFunction) else None)
    except ValueError as error:
        status, message = 2, str(error)
    except PermissionError:
        status, message = 1, "a packet socket needs root or CAP_NET_RAW; run this as root"
    except OSError as error:
        status, message = 1, f"cannot use interface {options.interface}: {error}"
    print(f"{options.type}: {message}", file=sys.stderr)
    return status


if __name__ == "__main__":
    sys.exit(main())
