from unittest.mock import Mock

import pytest

from emulation.measure.running.runner import Runner


def test_ctrl_c_keeps_the_measurement_although_it_has_closed_the_output():
    """As in `cluspr-testbed | tee log`, where tee ends first."""
    runner = Runner(Mock(), Mock(), Mock(), Mock(side_effect=BrokenPipeError), Mock(), began=0)
    recording = Mock(**{"ended.wait.side_effect": KeyboardInterrupt})
    with pytest.raises(BrokenPipeError):
        runner.wait(recording)
    recording.stop.assert_called_once_with("the run was interrupted")
