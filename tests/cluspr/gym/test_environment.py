import runpy
import warnings
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import assume, given

import cluspr
from cluspr.algorithms.common.admission import obstacle, server_at
from cluspr.gym import FEATURES, PlacementEnv
from cluspr.gym.choices import Choices, Room
from tests.cluspr.samples import diamond, examples, flow, ledger, scenarios

EXAMPLE = Path(__file__).parents[3] / "examples" / "learn_placement.py"
example = runpy.run_path(str(EXAMPLE))


def test_gymnasiums_own_check_passes():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make("cluspr/Placement-v0", flows=20).unwrapped)


@pytest.mark.parametrize("given_flows", [0, 40])
def test_a_seed_fixes_the_episode(tmp_path, given_flows):
    cluspr.save(cluspr.generate(cluspr.load_network("as1221"), flows=given_flows, online=True), tmp_path / "s.json")
    env, episodes = PlacementEnv(tmp_path / "s.json", flows=30), []
    for seed in (1, 2, 1):
        episodes.append((example["play"](env, example["random_legal"](0), [seed]), env.scenario))
    assert episodes[0] == episodes[2] and episodes[0][1] != episodes[1][1]
    assert len(env.scenario.flows) == 30


def test_what_a_policy_sees():
    env = PlacementEnv(diamond(flow("f", rate_mbps=4), flow("g", max_delay_ms=8)), shuffle=False)
    assert env.reset()[1]["action_mask"].tolist() == [0, 1, 1, 0, 1]
    observation, reward, done, _, _ = env.step(1)
    quick, slow = (dict(zip(FEATURES, row.tolist(), strict=True)) for row in observation[1:3])
    assert (reward, done, env.action_masks().tolist()) == (0.5, False, [False, True, True, False, True])
    same = {"rest_here": 0, "rate": 0.1, "stages_left": 1, "rejects": 0}
    assert quick == pytest.approx(
        same | {"reuses": 1, "opens": 0, "free_rate": 0.6, "free_cores": 0.75, "detour": 0, "in_time": 1, "slack": 0.75}
    )
    assert slow == pytest.approx(
        same | {"reuses": 0, "opens": 1, "free_rate": 0, "free_cores": 1, "detour": 0.9, "in_time": 0, "slack": 0}
    )
    _, reward, done, _, info = env.step(2)
    assert (reward, done, info["admitted"], info["met"]) == (-0.5, True, 1, 0.5)


def test_an_illegal_choice_rejects_the_flow_and_a_users_reward_sees_it():
    outcomes = []
    env = PlacementEnv(diamond(flow(chain=("nat", "ids"))), reward=lambda outcome: outcomes.append(outcome) or 7)
    env.reset()
    with pytest.raises(cluspr.InputError, match="from 0 to 4"):
        env.step(5)
    assert [env.step(action)[1] for action in (1, 0)] == [0, 7]
    assert [(one.route, one.opened, dict(one.allocation.instances)) for one in outcomes] == [(None, 0, {})]
    with pytest.raises(cluspr.ClusprError, match="reset"):
        env.step(0)


@examples(60)
@given(scenarios())
def test_the_mask_holds_exactly_the_nodes_that_the_ledger_would_take(scenario):
    allocation, policy = ledger(scenario), example["random_legal"](0)
    room = Room(allocation)
    for one in scenario.flows:
        choices = None if obstacle(one, allocation) else Choices(one, room)
        while choices and not choices.done:
            assert choices.mask[:-1].tolist() == [
                server_at(one, allocation, node.id, choices._served) is not None
                and allocation.network.shortest_delay_ms(one.src, node.id) < np.inf
                for node in scenario.nodes
            ]
            assert ((choices.observation >= 0) & (choices.observation <= 1)).all()
            choices.choose(policy(choices.observation, choices.mask))


@examples(30)
@given(scenarios(online=True))
def test_a_policy_does_the_same_in_the_environment_and_in_the_simulator(scenario):
    assume(any(one.chain and not obstacle(one, ledger(scenario)) for one in scenario.flows))
    routes = []
    env = PlacementEnv(scenario, shuffle=False, reward=lambda outcome: routes.append(outcome.route) or 0)
    _, met = example["play"](env, example["random_legal"](5), [0])
    plan = cluspr.simulate(scenario, "cluspr.gym:PolicyAlgorithm", policy=example["random_legal"](5))
    assert cluspr.check_plan(scenario, plan) == []
    assert [replace(route, start_s=None) for route in plan.flows if route.instances] == list(filter(None, routes))
    assert cluspr.evaluate(scenario, plan).met == pytest.approx(met)


def test_the_example_learns_to_beat_a_random_policy_on_unseen_seeds(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["learn", "--flows=40", "--rounds=3"])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    random, learned = (float(line.split()[2]) for line in capsys.readouterr().out.splitlines()[-2:])
    assert learned > random + 20
    scenario = cluspr.generate(cluspr.load_network("as1221"), flows=100, seed=9, online=True)
    assert cluspr.evaluate(scenario, cluspr.simulate(scenario, f"{EXAMPLE}:Learned")).met > 0.5


def test_libraries_may_pass_a_render_mode_and_index_by_the_boolean_mask():
    env = gymnasium.make("cluspr/Placement-v0", scenario=diamond(flow("f")), render_mode=None)
    _, info = env.reset()
    assert np.arange(5)[~info["legal"]].tolist() == [0, 3]
    assert info["legal"][env.action_space.sample(info["action_mask"])]
    with pytest.raises(cluspr.InputError, match="draws nothing"):
        PlacementEnv(diamond(), render_mode="human")
