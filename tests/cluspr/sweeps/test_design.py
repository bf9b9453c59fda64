import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cluspr
from cluspr.sweeps import sweep
from cluspr.sweeps.design.scenarios import Recipes, key_of
from cluspr.sweeps.design.settings import Sweep, assignments


def drawn(scenario, notes=None, **settings):
    changes = {key_of(name.replace("__", ".")): value for name, value in settings.items()}
    return Recipes(scenario, Path(), [] if notes is None else notes).changed(changes).draw(3)


@pytest.mark.parametrize("source", ["net.yaml", "as1221"])
@pytest.mark.parametrize("inputs", [{"flows": 7}, {"flows": 7, "total": "fit", "chain": "nat>ids", "delays": "2ms"}])
def test_a_seed_draws_what_plan_draws(folder, source, inputs):
    assert drawn(source, **inputs) == cluspr.load_scenario(source, seed=3, **inputs)


def test_settings_change_a_scenario_as_writing_them_in_it_would(folder):
    Path("before.yaml").write_text(
        "topology: as1221\ndefaults: {nodes: {cpu: 2}}\nnf_types: {dpi: {rate: 5, cores: 2}}\n"
        "flows: {generate: 9, seed: 1, Chain length: 1, mean_duration: 9s, online: true}"
    )
    Path("after.yaml").write_text(
        "network: as1221\ndefaults: {node: {cores: 8}}\nnf_types: {dpi: {rate: 7, cores: 2}}\n"
        "prices: {core: 1, hop: 2}\n"
        "flows: {generate: 12, chain_length: [2, 3], online: true, mean_duration: 9s, arrivals_per_s: 5}"
    )
    notes, settings = [], {"chain_length": "2-3", "arrival_rate": 5, "core_price": 1, "hop_price": 2}
    made = drawn(
        "before.yaml", notes, defaults__node__cores=8, nf_types__dpi__rate_mbps=7, flows__generate=12, **settings
    )
    assert made == cluspr.load_scenario("after.yaml", seed=3)
    assert "own seed, 1" in notes[0]
    assert not drawn("before.yaml", notes, flows=4).online and "flows.generate keeps them" in notes[1]


def test_networks_and_nodes_can_be_varied(folder):
    assert drawn("as1221", network="net.yaml", flows=2) == cluspr.load_scenario("net.yaml", flows=2, seed=3)
    assert drawn("net.yaml", network="as1221", flows=2) == cluspr.load_scenario("as1221", flows=2, seed=3)
    assert drawn("net.yaml", nodes__e__cores=9).nodes[-1].cores == 9


def test_a_file_flags_and_python_describe_the_same_sweep(folder):
    Path("sub").mkdir()
    Path("sub/s.yaml").write_text(
        "scenario: as1221\nalgorithms: [e2, {name: 'm.py:f,a=[1,2]', label: Mine, options: {b: 0.5}}]\n"
        "vary: {flows: [10, 20], chain_length: '[1,2], 3'}\nseeds: 4\ntimeout: 2min"
    )
    read = Sweep.of("sub/s.yaml")
    vary = assignments("--vary", ["flows=10,20", "chain_length=[1,2],3"], are_lists=True)
    assert (
        read.vary
        == vary
        == Sweep.of("x", algorithms="e2", vary={"flows": np.array([10, 20]), "chain_length": [(1, 2), 3]}).vary
    )
    mine = read.entrants()[1]
    assert (mine.label, mine.name, mine.options) == ("Mine", "sub/m.py:f", {"a": [1, 2], "b": 0.5})
    assert (read.seeds, read.timeout_s) == (4, 120)
    changed = Sweep.of("sub/s.yaml", seeds=2, settings={"flows": 5})
    assert changed == replace(read, seeds=2, settings={"flows": 5}, vary={"chain_length": [[1, 2], 3]})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("algorithms: [e2]\nseed: 3", "line 3, seed: unknown key 'seed'; did you mean 'seeds'"),
        ("algorithms: [e2]\nversion: 2", "upgrade cluspr"),
        ("algorithms: [e2]\nvary: [flows]", "must be a mapping"),
        ("algorithms: [e2]\nvary: {flows: []}", "needs a list of values"),
        ("algorithms: [e2]\nvary: {flows: [1, 1.0]}", "one value twice"),
        ("algorithms: [e2]\nvary: {flows: [3, many]}", "with flows=many: "),
        ("algorithms: [e2]\nvary: {flows: [3]}\nset: {flows: 2}", "both given a value and varied"),
        ("algorithms: [e2]\nvary: {seed: [1, 2]}", "give --seeds"),
        ("algorithms: [e2]\nmetrics: [mett]", "did you mean 'met'"),
        ("algorithms: [e2, e2]", "given twice"),
        ("algorithms: [e2]", "has no flows"),
        ("algorithms: [e2]\nvary: {flows: [3], chain_lenght: [2]}", "did you mean 'chain_length'"),
        ("algorithms: [icluspr]\nvary: {flows: [3], alpha: [0.5, 7]}", "alpha must be"),
        ("algorithms: [m.py:f]\nvary: {flows: [3], sigma: [1]}", "say flows.rate_sigma or options.sigma"),
    ],
)
def test_a_wrong_sweep_is_refused_before_anything_is_written(folder, text, cause):
    Path("m.py").write_text("def f(flows, allocation, sigma=0): pass")
    Path("s.yaml").write_text(f"scenario: net.yaml\n{text}")
    with pytest.raises(cluspr.InputError, match=re.escape(cause)):
        sweep("s.yaml", out="out")
    assert not Path("out").exists()


def test_files_that_no_sweep_wrote_are_not_overwritten(folder):
    Path("index.html").write_text("mine")
    with pytest.raises(cluspr.InputError, match="not from a sweep"):
        sweep("net.yaml", ["e2"], vary={"flows": [1]}, out=".")
