import fcntl
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

import cluspr
from cluspr.measurements import Fidelity, FlowMeasurement, Measurements
from cluspr.sweeps.design.settings import Sweep
from emulation import Result, sweeps
from tests.cluspr.samples import diamond, flow

SCENARIO = diamond(flow("f", max_delay_ms=50))


def run_with(monkeypatch, delays_ms, plan=None):
    """A stand-in testbed measures these delays in turn. It cannot be trusted while they are over 100 ms."""
    net = SimpleNamespace(results=[])

    def run(*_, **__):
        delay_ms = delays_ms[len(net.results)]
        flows = (FlowMeasurement("f", 6, delay_ms, 10, 1, ()),)
        measurements = Measurements("userspace", 1, flows, fidelity=Fidelity(delay_ms <= 100, ("frames were late",)))
        net.results.append(Result(SCENARIO, plan or cluspr.plan(SCENARIO, "e2"), measurements))
        return measurements

    net.run = run
    monkeypatch.setattr(sweeps.Settings, "testbed", lambda *_: nullcontext(net))
    return sweeps.LiveTrial(SCENARIO, "e2", {}, 0).run()


def test_an_untrustworthy_trial_is_repeated_and_then_left_out(monkeypatch):
    found = run_with(monkeypatch, [500, 400, 7])
    names = ("attempts", "measured_delay_ms", "median_error_ms", "measured_met_on_average", "loss_share")
    assert [found[name] for name in names] == [3, 7, 1, 1, 0.1]
    failure = run_with(monkeypatch, [500, 400, 300, 7])
    assert (failure.status, failure.error) == ("untrustworthy", "after 3 attempts: frames were late")


def test_a_crash_that_the_controller_outlived_is_not_taken_for_a_rejection(monkeypatch):
    plan = cluspr.Plan("e2", (), (), (cluspr.Rejection("f", "e2 failed: KeyError"),))
    assert run_with(monkeypatch, [7], plan).status == "crashed"


def test_a_trial_has_its_machine_to_itself(monkeypatch, tmp_path):
    monkeypatch.setattr(sweeps, "LOCK", tmp_path / "lock")
    for check in ("require_root", "require_packages"):
        monkeypatch.setattr(sweeps, check, lambda: None)
    with (tmp_path / "lock").open("w") as other:
        with sweeps.LiveTrial(SCENARIO, "e2", {}, 0).prepared(), pytest.raises(BlockingIOError):
            fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)


@pytest.mark.parametrize("setting", [{"attempts": 0}, {"duration_s": 0}, {"dilation": -1}, {"sender": "ipref"}])
def test_a_wrong_setting_of_the_testbed_is_named(setting):
    with pytest.raises(cluspr.InputError, match=next(iter(setting))):
        sweeps.Live(Sweep(algorithms=["e2"], testbed=setting))
