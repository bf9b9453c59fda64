"""Learn where to place NFs, with NumPy alone, and use the result wherever an online algorithm goes.

pip install gymnasium
python examples/learn_placement.py                  # trains, and writes policy.json
cluspr compare examples/online.yaml --algorithm icluspr --algorithm examples/learn_placement.py:Learned
"""

import argparse
import json
from collections.abc import Callable, Iterable
from pathlib import Path

import gymnasium
import numpy as np

from cluspr import InputError
from cluspr.gym import FEATURES, PolicyAlgorithm

Policy = Callable[[np.ndarray, np.ndarray], int]


def linear(weights: np.ndarray) -> Policy:
    """Score each action by a weighted sum of its features, and take the best legal one."""
    return lambda observation, mask: int(np.where(mask, observation @ weights, -np.inf).argmax())


def random_legal(seed: int) -> Policy:
    """Any node with room. It rejects a flow only if there is none."""
    random = np.random.default_rng(seed)
    return lambda _, mask: int(random.choice(np.flatnonzero(mask[:-1]))) if mask[:-1].any() else len(mask) - 1


def play(env: gymnasium.Env, policy: Policy, seeds: Iterable[int]) -> tuple[float, float]:
    """The mean reward of an episode, and the mean share of flows within their delay bound."""
    episodes = []
    for seed in seeds:
        (observation, info), total, done = env.reset(seed=seed), 0.0, False
        while not done:
            observation, reward, done, _, info = env.step(policy(observation, info["action_mask"]))
            total += reward
        episodes.append((total, info["met"]))
    return tuple(np.mean(episodes, axis=0))


def train(env: gymnasium.Env, rounds: int, population: int = 20) -> np.ndarray:
    """The cross-entropy method: try random weights, and draw the next ones around the best quarter."""
    random, mean, spread = np.random.default_rng(0), np.zeros(len(FEATURES)), np.ones(len(FEATURES))
    for seed in range(rounds):
        tried = random.normal(mean, spread, (population, len(FEATURES)))
        rewards = [play(env, linear(weights), [seed])[0] for weights in tried]
        best = tried[np.argsort(rewards)[-population // 4 :]]
        mean, spread = best.mean(axis=0), best.std(axis=0) + 0.1
        print(f"round {seed + 1} of {rounds}: mean reward {np.mean(rewards):.0f}")
    return mean


class Learned(PolicyAlgorithm):
    """The trained policy as an online algorithm. `-O weights=FILE` names another file."""

    def __init__(self, *, weights: str = "policy.json") -> None:
        if not Path(weights).is_file():
            raise InputError(f"there is no {weights}: run this file first, to train a policy")
        by_feature = json.loads(Path(weights).read_text())
        super().__init__(linear(np.array([by_feature[name] for name in FEATURES])))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train a placement policy.")
    parser.add_argument("scenario", nargs="?", default="as1221")
    parser.add_argument("--flows", type=int, default=300, help="flows in an episode")
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--out", type=Path, default=Path("policy.json"))
    arguments = parser.parse_args()
    environment = gymnasium.make("cluspr/Placement-v0", scenario=arguments.scenario, flows=arguments.flows)
    learned = train(environment, arguments.rounds)
    arguments.out.write_text(json.dumps(dict(zip(FEATURES, learned.tolist(), strict=True)), indent=1))
    for name, policy in (("random", random_legal(0)), ("learned", linear(learned))):
        reward, met = play(environment, policy, range(1000, 1005))
        print(f"{name}: reward {reward:.0f} and {met:.1%} of flows in time, on five unseen seeds")
