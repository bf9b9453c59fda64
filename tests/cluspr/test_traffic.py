import pytest

from cluspr.traffic import Event, event_faults, traffic_faults, traffic_kind

NODES, LINKS = {"a", "m", "z"}, {frozenset("am"), frozenset("mz")}


@pytest.mark.parametrize(
    ("event", "fault"),
    [
        (Event(1, "set-link", link=("m", "a"), delay_ms=0, loss_percent=100), None),
        (Event(0, "kill-instance", instance="nat"), None),
        (Event(1, "cut-lnk", link=("a", "m")), "did you mean 'cut-link'"),
        (Event(1, "cut-link"), "needs `link`"),
        (Event(1, "cut-link", link=("a", "m"), delay_ms=3), "takes no `delay_ms`"),
        (Event(1, "cut-link", link=("a", "z")), "no link joins a and z"),
        (Event(1, "cut-link", link="am"), "two ends"),
        (Event(1, "set-link", link=("a", "m")), "needs one of"),
        (Event(1, "set-link", link=("a", "m"), loss_percent=101), "at most 100"),
        (Event(1, "set-link", link=("a", "m"), capacity_mbps=0), "above 0"),
        (Event(-1, "kill-switch", node="m"), "at_s must be"),
        (Event(1, "kill-switch", node="q"), "unknown node 'q'"),
    ],
)
def test_an_events_fault_is_named(event, fault):
    found = list(event_faults(event, NODES, LINKS))
    assert found == [] if fault is None else fault in found[0]


def test_kinds_of_traffic():
    assert [traffic_kind(each) for each in (None, "tcp", "calls/One.PCAP")] == ["constant", "tcp", "pcap"]
    assert not [*traffic_faults("http", 5000), *traffic_faults("x.pcapng", None), *traffic_faults(None, None)]
    assert "did you mean 'poisson'" in next(traffic_faults("poison", None))
    assert "needs `traffic: http`" in next(traffic_faults("tcp", 5000))
