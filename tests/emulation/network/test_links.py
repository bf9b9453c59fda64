import math

import pytest

from cluspr.clock import Clock
from cluspr.errors import InputError
from emulation.network.datapaths.userspace import read_thread_counters
from emulation.network.links.interface import milliseconds
from emulation.network.links.shape import LinkShape


@pytest.mark.parametrize("capacity_mbps", [1, 1000])
def test_dilation_stretches_times_and_leaves_the_queue_as_many_bytes_long(capacity_mbps):
    shape = LinkShape(3, capacity_mbps, loss_percent=2, jitter_ms=1)
    plain, slow = shape.on_the_wall_clock(Clock(1, 0.5)), shape.on_the_wall_clock(Clock(10, 0.5))
    assert (slow.delay_ms, slow.jitter_ms, slow.loss_percent, slow.capacity_mbps) == (30, 10, 2, capacity_mbps / 20)
    assert slow.queue_ms * slow.capacity_mbps == pytest.approx(plain.queue_ms * plain.capacity_mbps)


@pytest.mark.parametrize(
    ("name", "value"),
    [("delay_ms", -1), ("delay_ms", "5ms"), ("capacity_mbps", 0), ("loss_percent", 101), ("jitter_ms", math.nan)],
)
def test_a_value_that_no_link_can_have_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=name):
        LinkShape().changed(**{name: value})


def test_times_are_read_as_tc_writes_them_but_never_without_a_unit():
    assert [milliseconds(time) for time in ("10ms", "0.5s", "200us", 0, None)] == [10, 500, 0.2, 0, None]
    for time in 10, "10", "-1ms", "soon":
        with pytest.raises(InputError, match="such as '10ms'"):
            milliseconds(time)


@pytest.mark.parametrize(
    "thread",
    [
        "  packets received: 70\n  miss with success upcall: 9\n  miss with failed upcall: 2\n",
        "  Rx packets:       70  (0 Kpps)\n  - Upcalls:     9  ( 12.9 %)\n  - Lost upcalls:    2  (  2.9 %)\n",
    ],
    ids=["pmd-stats-show", "pmd-perf-show"],
)
def test_open_vswitchs_counters_are_read_from_either_report(thread):
    assert read_thread_counters(2 * thread) == (140, 4)
