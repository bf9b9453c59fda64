"""The controller's settings, which come from the environment because `ryu-manager` owns the command line."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path

from cluspr.errors import InputError
from controller.logic import PROBE_INTERVAL_S

_SHORTEST_PROBE_INTERVAL_S = 0.02


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


@dataclass(frozen=True, slots=True)
class Settings:
    host: str = "127.0.0.1"
    port: int = 8080
    token: str | None = None
    state: Path | None = None
    algorithm: str | None = None
    probe_interval_s: float = PROBE_INTERVAL_S
    state_is_synced: bool = True

    @classmethod
    def from_environment(cls, environment: Mapping[str, str] = os.environ) -> "Settings":
        listen = environment.get("CLUSPR_LISTEN") or "127.0.0.1:8080"
        host, _, port = listen.rpartition(":")
        if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65535):
            raise InputError(f"CLUSPR_LISTEN is {listen!r}; it must be a host and a port, such as 127.0.0.1:8080")
        host, token = host.strip("[]") or "127.0.0.1", environment.get("CLUSPR_TOKEN") or None
        if not is_loopback(host) and not token:
            raise InputError(f"other machines could reach the API on {host}, so set CLUSPR_TOKEN to a long secret")
        if token and not (token.isascii() and token.isprintable() and token == token.strip()):
            raise InputError("CLUSPR_TOKEN must be printable ASCII, with no space at either end")
        if (sync := environment.get("CLUSPR_STATE_SYNC") or "1") not in ("0", "1"):
            raise InputError(f"CLUSPR_STATE_SYNC is {sync!r}; it must be 1 to wait for the disk, or 0 not to")
        return cls(
            host,
            int(port),
            token,
            _state_file(environment, host, int(port)),
            environment.get("CLUSPR_ALGORITHM") or None,
            _probe_interval_s(environment.get("CLUSPR_PROBE_S")),
            sync == "1",
        )


def _state_file(environment: Mapping[str, str], host: str, port: int) -> Path | None:
    """By default each API address has its own file, so a restart finds its flows and a second controller does not."""
    if given := environment.get("CLUSPR_STATE"):
        return None if given == ":memory:" else Path(given).expanduser().absolute()
    if port == 0:
        return None
    folder = Path(environment.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    return folder / "cluspr" / f"controller-{host}-{port}.db"


def _probe_interval_s(text: str | None) -> float:
    try:
        seconds = float(text) if text else PROBE_INTERVAL_S
    except ValueError:
        seconds = math.nan
    if seconds != 0 and not _SHORTEST_PROBE_INTERVAL_S <= seconds < math.inf:
        least = _SHORTEST_PROBE_INTERVAL_S
        raise InputError(f"CLUSPR_PROBE_S is {text!r}; it must be at least {least} seconds, or 0 for no probes")
    return seconds
