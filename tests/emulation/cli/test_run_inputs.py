from dataclasses import replace

import pytest

from cluspr.clock import Clock
from cluspr.commands.inputs import Inputs
from cluspr.errors import InputError
from cluspr.formats import load_network, save
from cluspr.model import Flow, NFType
from cluspr.traffic import Event
from cluspr.workloads import generate
from emulation import Testbed
from emulation.cli.run_inputs import read_algorithms, read_scenario
from emulation.cli.terminal import printable
from emulation.measure.running.pacing import Pacing
from emulation.measure.running.scaling import default_dilation, default_time_scale

DEFAULT = read_scenario(None, Inputs())


def prepare(scenario=DEFAULT, names=(), options=(), **settings):
    """What the command does before it starts anything."""
    net = Testbed(scenario, **settings)
    for contender in read_algorithms(names, options).items():
        net.check_run(*contender)


def test_the_default_job_is_thirty_flows_on_as1221():
    assert (len(DEFAULT.nodes), len(DEFAULT.links), len(DEFAULT.flows)) == (104, 151, 30)
    assert {len(flow.chain) for flow in DEFAULT.flows} == {2, 3, 4}
    assert read_algorithms([], []) == {"icluspr": {}}


def test_a_heavy_workload_is_dilated_with_a_note_unless_a_scale_or_dilation_is_given():
    heavy = read_scenario(None, Inputs(flows="3000"))
    timing = Pacing(heavy, "auto").first()
    assert timing.clock.rate_scale == 1 < timing.clock.dilation == Testbed(heavy, dilation="auto").dilation
    assert f"shrunk by {timing.clock.dilation:g}" in timing.notes[0]
    for given, expected in (("auto", 0.5), Clock(1, 0.5)), ((3,), Clock(3)):
        timing = Pacing(heavy, *given).first()
        assert (timing.clock, timing.notes) == (expected, ())


def test_paths_too_short_to_measure_are_dilated_and_a_default_run_outlasts_its_events():
    assert default_dilation(DEFAULT, cores=2) == (1, None)
    short = replace(DEFAULT, links=tuple(replace(link, delay_ms=0.05) for link in DEFAULT.links))
    timing = Pacing(replace(short, events=(Event(2, "kill-instance", instance="nat"),)), "auto").first()
    assert 20 <= timing.clock.dilation <= 200 and "too short" in timing.notes[0]
    assert timing.duration_s > 2 * timing.clock.dilation


def test_looking_for_a_slower_pace_does_not_go_through_the_workload_again(monkeypatch):
    pacing = Pacing(DEFAULT, "auto")
    first = pacing.first()
    monkeypatch.delattr("emulation.measure.running.pacing.default_dilation")
    assert pacing.slower(None, first, excess=10, spent_s=20, longest_path_ms=150).clock.dilation > 1


def test_a_disturbed_run_is_repeated_as_slowly_as_it_needs_and_two_minutes_allow():
    def again(scenario=DEFAULT, dilation="auto", asked_s=None, excess=10, spent_s=20):
        pacing = Pacing(scenario, dilation, rate_scale=1)
        timing = pacing.slower(asked_s, pacing.first(asked_s), excess, spent_s, longest_path_ms=150)
        return timing and (timing.clock.dilation, timing.duration_s)

    assert (again(), again(excess=1.1), again(asked_s=3), again(asked_s=600)) == ((20, 20), (4, 20), (20, 3), (20, 600))
    assert again(dilation=1) is again(excess=0) is again(spent_s=90) is None
    # Its events come later in slow motion, and must still happen.
    eventful = replace(DEFAULT, events=(Event(8, "kill-instance", instance="nat"),))
    assert again(eventful) == (6, 60) and again(eventful, asked_s=9) == (6, 54)


def test_traffic_is_chosen_for_all_flows_and_a_wrong_one_is_refused(tmp_path):
    assert {flow.traffic for flow in read_scenario(None, Inputs(), "Poisson").flows} == {"poisson"}
    with pytest.raises(InputError, match="did you mean 'poisson'"):
        read_scenario(None, Inputs(), "poison")
    with pytest.raises(InputError, match="no such capture"):
        prepare(read_scenario(None, Inputs(), str(tmp_path / "gone.pcap")))


def test_only_flows_that_overlap_in_time_add_up():
    together = generate(load_network("as1221"), flows=2000)
    in_turn = [replace(flow, arrival_s=number, duration_s=5) for number, flow in enumerate(together.flows)]
    assert default_dilation(together, cores=2)[0] > default_dilation(together, cores=4)[0] > 1
    assert default_dilation(replace(together, flows=tuple(in_turn)), cores=2)[0] == 1


def test_a_replay_is_fitted_to_its_duration_but_never_rushed():
    def flows(count):
        return [Flow(str(n), "a", "b", (), 1, arrival_s=1000 * (n + 1) / count, duration_s=1000) for n in range(count)]

    assert default_time_scale(flows(10), 20) == 0.01
    assert default_time_scale(flows(3000), 20) == 0.17


def test_a_fast_replay_leaves_processor_time_for_setting_flows_up():
    scenario = generate(load_network("as1221"), flows=2000, online=True)
    assert default_dilation(scenario, 0.1, cores=2)[0] > 1.3 * default_dilation(scenario, 10, cores=2)[0]


def test_an_option_goes_to_the_algorithms_that_take_it():
    assert read_algorithms(["icluspr,e2"], ["alpha=0.6"]) == {"icluspr": {"alpha": 0.6}, "e2": {}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"names": ["iclusper"]}, "did you mean 'icluspr'"),
        ({"names": ["e2", "e2"]}, "twice"),
        ({"options": ["alhpa=1"]}, "did you mean 'alpha'"),
        ({"options": ["alpha"]}, "NAME=VALUE"),
        ({"time_scale": 0.1}, "needs an online scenario"),
    ],
)
def test_wrong_options_are_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        prepare(**change)


def test_an_nf_without_a_program_and_a_wrong_nf_setting_are_refused(tmp_path):
    network = load_network("as1221")
    flow = Flow("f", network.nodes[0].id, network.nodes[1].id, ("vpn",), 1)
    save(replace(network, nf_types=(NFType("vpn"),), flows=(flow,)), tmp_path / "vpn.json")
    with pytest.raises(InputError, match="unknown NF type 'vpn'"):
        prepare(read_scenario(str(tmp_path / "vpn.json"), Inputs()))
    (tmp_path / "proxy.toml").write_text("deny_host = ['a.example']")
    with pytest.raises(InputError, match=r"proxy\.toml.*deny_host"):
        prepare(nf_config=tmp_path)


def test_names_cannot_steer_the_terminal():
    assert printable("Zürich\x1b[2J\n") == "Zürich\\x1b[2J\\n"


def test_a_seed_draws_other_flows_that_keep_the_chain_and_the_total():
    first, second = (read_scenario(None, Inputs(chain="nat,ids", total="12", seed=seed)).flows for seed in (0, 1))
    assert [flow.src for flow in first] != [flow.src for flow in second]
    assert {flow.chain for flow in second} == {("nat", "ids")}
    assert sum(flow.rate_mbps for flow in second) == pytest.approx(12, rel=1e-3)
