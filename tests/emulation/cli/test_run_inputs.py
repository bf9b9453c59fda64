from dataclasses import replace

import pytest

from cluspr.commands.inputs import Inputs
from cluspr.errors import InputError
from cluspr.formats import load_network, save
from cluspr.model import Flow, NFType
from cluspr.traffic import Event
from cluspr.workloads import generate
from emulation.cli.run_inputs import prepare, read_scenario
from emulation.cli.terminal import printable
from emulation.measure.scaling import default_dilation, default_time_scale

DEFAULTS = {"scenario": read_scenario(None, Inputs()), "seed": 0, "names": [], "options": []}
DEFAULTS |= dict.fromkeys(["duration_s", "rate_scale", "time_scale", "nf_config"])


def test_the_default_job_is_thirty_flows_on_as1221():
    job = prepare(**DEFAULTS)
    assert (len(job.scenario.nodes), len(job.scenario.links), len(job.scenario.flows)) == (104, 151, 30)
    assert {len(flow.chain) for flow in job.scenario.flows} == {2, 3, 4}
    assert [contender.algorithm for contender in job.contenders] == ["icluspr"]


def test_a_heavy_workload_is_dilated_with_a_note_unless_a_scale_or_dilation_is_given():
    heavy = DEFAULTS | {"scenario": read_scenario(None, Inputs(flows="3000"))}
    job = prepare(**heavy)
    assert job.rate_scale == 1 < job.dilation and f"shrunk by {job.dilation:g}" in job.notes[0]
    for given, expected in ({"rate_scale": 0.5}, (0.5, 1, ())), ({"dilation": 3}, (1, 3, ())):
        job = prepare(**heavy | given)
        assert (job.rate_scale, job.dilation, job.notes) == expected


def test_paths_too_short_to_measure_are_dilated_and_a_default_run_outlasts_its_events():
    scenario = DEFAULTS["scenario"]
    assert default_dilation(scenario, cores=2) == (1, None)
    short = replace(scenario, links=tuple(replace(link, delay_ms=0.05) for link in scenario.links))
    job = prepare(**DEFAULTS | {"scenario": replace(short, events=(Event(2, "kill-instance", instance="nat"),))})
    assert 50 <= job.dilation <= 200 and "too short" in job.notes[0]
    assert job.duration_s > 2 * job.dilation


def test_traffic_is_chosen_for_all_flows_and_a_wrong_one_is_refused(tmp_path):
    assert {flow.traffic for flow in read_scenario(None, Inputs(), "Poisson").flows} == {"poisson"}
    with pytest.raises(InputError, match="did you mean 'poisson'"):
        read_scenario(None, Inputs(), "poison")
    with pytest.raises(InputError, match="no such capture"):
        prepare(**DEFAULTS | {"scenario": read_scenario(None, Inputs(), str(tmp_path / "gone.pcap"))})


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
    job = prepare(**DEFAULTS | {"names": ["icluspr,e2"], "options": ["alpha=0.6"]})
    assert [contender.options for contender in job.contenders] == [{"alpha": 0.6}, {}]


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
        prepare(**DEFAULTS | change)


def test_an_nf_without_a_program_and_a_wrong_nf_setting_are_refused(tmp_path):
    network = load_network("as1221")
    flow = Flow("f", network.nodes[0].id, network.nodes[1].id, ("vpn",), 1)
    save(replace(network, nf_types=(NFType("vpn"),), flows=(flow,)), tmp_path / "vpn.json")
    with pytest.raises(InputError, match="unknown NF type 'vpn'"):
        read_scenario(str(tmp_path / "vpn.json"), Inputs())
    (tmp_path / "proxy.toml").write_text("deny_host = ['a.example']")
    with pytest.raises(InputError, match=r"proxy\.toml.*deny_host"):
        prepare(**DEFAULTS | {"nf_config": tmp_path})


def test_names_cannot_steer_the_terminal():
    assert printable("Zürich\x1b[2J\n") == "Zürich\\x1b[2J\\n"


def test_a_seed_draws_other_flows_that_keep_the_chain_and_the_total():
    first, second = (read_scenario(None, Inputs(chain="nat,ids", total="12", seed=seed)).flows for seed in (0, 1))
    assert [flow.src for flow in first] != [flow.src for flow in second]
    assert {flow.chain for flow in second} == {("nat", "ids")}
    assert sum(flow.rate_mbps for flow in second) == pytest.approx(12, rel=1e-3)
