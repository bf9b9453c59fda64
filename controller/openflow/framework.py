"""The one module that knows Ryu from os-ken. It takes Ryu where that is installed, or what CLUSPR_FRAMEWORK names."""

import os
import socket
import sys
import warnings
from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

from cluspr.errors import InputError

_PACKAGES = {"ryu": "ryu", "os-ken": "os_ken"}


def _choose() -> str:
    for name, package in _PACKAGES.items():
        if f"{package}.base.app_manager" in sys.modules:  # its own manager has loaded us
            return name
    name = os.environ.get("CLUSPR_FRAMEWORK") or ("ryu" if find_spec("ryu") else "os-ken")
    if name not in _PACKAGES:
        raise InputError(f"CLUSPR_FRAMEWORK is {name!r}; it must be ryu or os-ken")
    if not find_spec(_PACKAGES[name]):
        raise InputError(f"{name} is not installed. scripts/setup.sh installs it; or unset CLUSPR_FRAMEWORK.")
    return name


NAME = _choose()


def load(module: str) -> Any:
    """A module of the framework, by its name within the package."""
    return import_module(f"{_PACKAGES[NAME]}.{module}")


def load_manager() -> Any:
    """The framework's `cmd.manager`. Call this before anything else is imported."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # eventlet announces its retirement, which our users cannot act on
        import eventlet

        # The manager leaves threads until it has imported everything, and by then locks have been made.
        eventlet.monkey_patch()
        import eventlet.wsgi

        # Ryu 4.34 imports this name, which eventlet has dropped. It is the body of the answer after a WebSocket.
        if not hasattr(eventlet.wsgi, "ALREADY_HANDLED"):
            eventlet.wsgi.ALREADY_HANDLED = ()
        return load("cmd.manager")


def refuse_foreign_apps() -> None:
    """os-ken loads an app of Ryu's without a word, and never runs it."""
    if NAME == "os-ken" and "ryu.base.app_manager" in sys.modules:
        raise InputError("one of the apps is written for Ryu, and this is os-ken. Set CLUSPR_FRAMEWORK=ryu.")


def app_class() -> Any:
    return getattr(load("base.app_manager"), "RyuApp" if NAME == "ryu" else "OSKenApp")


def leave_unparsed(reply_class: Any, xid: int | None = None) -> None:
    """Have the framework pass over the body of this kind of multipart reply. It stays in the reply's `buf`.

    Given an `xid`, the replies to other apps' requests are parsed as usual.
    """
    usual = reply_class.cls_stats_body_cls

    def parse(message: bytes, offset: int) -> Any:
        is_ours = xid in (None, int.from_bytes(message[4:8]))
        return SimpleNamespace(length=len(message) - offset) if is_ours else usual.parser(message, offset)

    reply_class.cls_stats_body_cls = SimpleNamespace(parser=parse)


def openflow_address() -> tuple[str, int]:
    """Where the command line says to listen for switches. The framework's own default is every address."""
    options = load("cfg").CONF
    options.set_default("ofp_listen_host", "127.0.0.1")
    port = options.ofp_ssl_listen_port if options.ctl_privkey and options.ctl_cert else options.ofp_tcp_listen_port
    return options.ofp_listen_host, 6653 if port is None else port


def accept_switches_on(listener: socket.socket) -> None:
    """Have the framework use this socket alone.

    Left to itself it also listens on 6633, and shares a port that is taken without a word.
    """
    controller = load("controller.controller")
    make_server = controller.StreamServer

    def on_listener(_address: object, *arguments: Any, **options: Any) -> Any:
        server = make_server(("127.0.0.1", 0), *arguments, **options)
        server.server.close()
        server.server = listener
        return server

    controller.StreamServer = on_listener
    controller.CONF.set_override("ofp_tcp_listen_port", listener.getsockname()[1])
