"""Lets Mininet's `intf.config(delay="10ms")` change a link."""

import re
from collections.abc import Callable
from typing import Any

from mininet.link import Intf

from cluspr.errors import InputError

_UNITS_MS = {"s": 1000, "sec": 1000, "ms": 1, "msec": 1, "us": 0.001, "usec": 0.001}


def milliseconds(time: object) -> float | None:
    """A time as tc writes it. A bare number is refused: tc would take it for microseconds, which few intend."""
    if time is None:
        return None
    if time in (0, "0"):
        return 0
    if (parts := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([a-z]+)", str(time))) and parts[2] in _UNITS_MS:
        return float(parts[1]) * _UNITS_MS[parts[2]]
    raise InputError(f"{time!r} is no time such as '10ms', '0.5s' or '200us'")


class ShapedInterface(Intf):
    """`reshape` changes the direction that leaves by this interface. Only links between switches have it."""

    reshape: Callable[..., None] | None = None

    def config(
        self,
        bw: float | None = None,
        delay: object = None,
        jitter: object = None,
        loss: float | None = None,
        **other: Any,
    ) -> None:
        """Takes `bw` in Mbit/s and `loss` in percent, as Mininet does. What is not given stays as it is."""
        if other:
            raise InputError(f"config takes bw, delay, jitter and loss here, but not {', '.join(other)}")
        if (bw, delay, jitter, loss) == (None,) * 4:
            return
        if self.reshape is None:
            raise InputError("the link to a host has no delay or limit. Change a link between two switches.")
        self.reshape(capacity_mbps=bw, delay_ms=milliseconds(delay), jitter_ms=milliseconds(jitter), loss_percent=loss)
