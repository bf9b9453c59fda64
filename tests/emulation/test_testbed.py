"""What `Testbed` refuses before it starts anything."""

import math

import pytest

from cluspr import ClusprError, InputError
from emulation import Testbed
from tests.live.support import NETWORK


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dilation": 0}, "dilation"),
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
