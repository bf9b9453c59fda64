"""iperf traffic that goes on while a test or a benchmark does something to the network."""

import random
import time
from contextlib import contextmanager

from emulation.measure.senders.iperf import Stream, listen
from emulation.measure.senders.streams import Endpoint
from emulation.system.scheduling import processors_awake


def stream_of(testbed, flow):
    match, hosts = testbed.matches.of(flow), testbed.datapath.hosts
    source = Endpoint(hosts[flow.src].namespace, match["src_ip"], match["src_port"])
    destination = Endpoint(hosts[flow.dst].namespace, match["dst_ip"], match["dst_port"])
    return Stream(source, destination, flow.rate_mbps * testbed.datapath.rate_factor, testbed.directory)


@contextmanager
def sending(streams, duration_s):
    """Enter once every stream is sending; all go on for `duration_s`. The results are filled in on leaving."""
    results = []
    try:
        at, phases = listen(streams) + time.time(), random.Random(0)
        for stream in streams:
            offset_s = phases.uniform(0, 0.1)
            stream.send(at + offset_s, duration_s + 0.1 - offset_s)
        with processors_awake():
            time.sleep(max(0.0, at + 0.1 - time.time()))
            for stream in streams:
                stream.calm()
            yield results
            measured = {}
            while len(measured) < len(streams):
                time.sleep(0.05)
                measured |= {each: packets for each in streams if each not in measured and (packets := each.advance())}
        results += [result for stream in streams if (result := measured[stream].by_iperf)]
    finally:
        for stream in streams:
            stream.close()
