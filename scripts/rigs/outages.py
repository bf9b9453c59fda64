"""Checks that an outage of the control plane costs no packet."""

import socket
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import dpkt

from emulation import Testbed
from scripts.rigs.observing import api, process_ids, until
from scripts.rigs.promises import SoakError


def ping_through(
    net: Testbed, src: str, dst: str, begin: Callable[[], object], end: Callable[[], object], seconds: float
) -> int:
    """Ping during a fault of the control plane, and until all is in step again. Returns how many were sent.

    Raises SoakError if any is lost, an NF is replaced, or the controller takes anything for failed.
    """
    processes, events = process_ids(net), net.controller.events()
    sent, answered = 0, set()
    pinger = net[src].socket(socket.SOCK_RAW, socket.AF_INET, socket.IPPROTO_ICMP)

    def ping_for(duration_s: float, sending: bool = True) -> None:
        nonlocal sent
        ends_at = time.monotonic() + duration_s
        while time.monotonic() < ends_at:
            if sending:
                request = dpkt.icmp.ICMP(type=8, data=dpkt.icmp.ICMP.Echo(id=1, seq=sent))
                pinger.sendto(bytes(request), (net[dst].ip, 0))
                sent += 1
            time.sleep(0.02)
            with suppress(BlockingIOError):
                while True:
                    answered.add(dpkt.ip.IP(pinger.recv(2048, socket.MSG_DONTWAIT)).data.data.seq)

    with pinger, ThreadPoolExecutor(1) as pool:
        begin()
        try:
            ping_for(seconds)
        finally:
            ended = pool.submit(end)  # it may wait for the switches
        while not ended.done():
            ping_for(0.1)
        ended.result()
        until(lambda: ping_for(0.2) or api(net).health()["ready"])
        ping_for(min(seconds / 4, 10))
        with suppress(TimeoutError):
            until(lambda: ping_for(0.02, sending=False) or len(answered) == sent)
    news = net.controller.events()[len(events) :]
    if len(answered) != sent or news or process_ids(net) != processes:
        raise SoakError(f"{len(answered)} of {sent} answered; {processes} became {process_ids(net)}; {news}")
    return sent
