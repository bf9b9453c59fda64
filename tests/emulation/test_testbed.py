"""What `Testbed` refuses before it starts anything."""

import math
from dataclasses import replace

import pytest

from cluspr import ClusprError, Event, Flow, InputError
from emulation import Testbed
from tests.live.support import NETWORK


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dilation": 0}, "dilation"),
        ({"dilation": "slow"}, "dilation"),
        ({"time_scale": 0.1}, "online scenario"),
        ({"rate_scale": math.nan}, "rate_scale"),
        ({"datapath": "kernal"}, "did you mean 'kernel'"),
        ({"algorithm": "cluspr"}, "add_flows"),
        ({"options": {"alfa": 1}}, "alpha"),
        ({"nf_config": "no-such-folder"}, "no-such-folder"),
    ],
)
def test_a_wrong_option_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        Testbed(NETWORK, **options)


def test_one_that_was_not_started_says_so():
    testbed = Testbed(NETWORK)
    with pytest.raises(ClusprError, match=r"call start\(\)"):
        testbed.host("west")
    testbed.stop()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"events": (Event(1, "cut-lnik", ("hub", "far")),)}, "did you mean 'cut-link'"),
        ({"events": (Event(1, "cut-link", ("west", "east")),)}, "no link joins"),
        ({"events": (Event(1, "kill-controller", node="hub"),)}, "takes no `node`"),
        ({"flows": (Flow("f", "west", "eats", (), 1),)}, "did you mean 'east'"),
    ],
)
def test_a_scenario_made_in_python_is_validated(change, cause):
    with pytest.raises(InputError, match=cause):
        Testbed(replace(NETWORK, **change))


def test_real_nfs_take_the_stand_ins_place_in_events_too():
    events = tuple(Event(1, "kill-instance", instance=name) for name in ("firewall", "nat-12", "dpi-0"))
    renamed = Testbed(replace(NETWORK, events=events), real_nfs=True).scenario.events
    assert [event.instance for event in renamed] == ["nft-firewall", "nft-nat-12", "dpi-0"]
