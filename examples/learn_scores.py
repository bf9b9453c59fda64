"""Train one small neural network that scores each action's row, with Stable-Baselines3, and use it on any network.

pip install gymnasium sb3-contrib
python examples/learn_scores.py                     # trains, and writes scores.pt
cluspr compare examples/online.yaml --algorithm icluspr --algorithm examples/learn_scores.py:Scores
"""

import argparse
from pathlib import Path

import gymnasium
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.env_util import make_vec_env
from torch import nn

from cluspr import InputError
from cluspr.gym import FEATURES, PolicyAlgorithm

WIDTH = 32
torch.set_num_threads(1)  # The network is too small to gain from more.


class RowScorer(nn.Module):
    """Gives each row a score from that row alone, so what it learns of one node holds for all, in any network."""

    latent_dim_pi, latent_dim_vf = 1, WIDTH

    def __init__(self) -> None:
        super().__init__()
        self.score = nn.Sequential(nn.Linear(len(FEATURES), WIDTH), nn.ReLU(), nn.Linear(WIDTH, 1))
        self.summary = nn.Sequential(nn.Linear(len(FEATURES), WIDTH), nn.ReLU())

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(observations), self.forward_critic(observations)

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        return self.score(rows(observations)).squeeze(-1)

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        """How good the state is depends on the best that any row offers."""
        return self.summary(rows(observations).amax(dim=1))


def rows(observations: torch.Tensor) -> torch.Tensor:
    """Stable-Baselines3 flattens each observation of a batch."""
    return observations.reshape(len(observations), -1, len(FEATURES))


class RowPolicy(MaskableActorCriticPolicy):
    def _build_mlp_extractor(self) -> None:
        self.mlp_extractor = RowScorer()

    def _build(self, lr_schedule) -> None:
        super()._build(lr_schedule)
        self.action_net = nn.Identity()  # The stock layer has weights for each node, which tie it to one network.


def train(scenario: str, flows: int, steps: int, seed: int) -> RowScorer:
    environments = make_vec_env(
        lambda: gymnasium.make("cluspr/Placement-v0", scenario=scenario, flows=flows), n_envs=8, seed=seed
    )
    # A choice mostly decides the reward of its own flow, a few steps later, so the horizon is short.
    agent = MaskablePPO(
        RowPolicy, environments, learning_rate=0.01, n_steps=256, batch_size=256, n_epochs=3, gamma=0.8, seed=seed
    )
    return agent.learn(steps).policy.mlp_extractor


class Scores(PolicyAlgorithm):
    """The trained network as an online algorithm. `-O weights=FILE` names another file."""

    def __init__(self, *, weights: str = "scores.pt") -> None:
        if not Path(weights).is_file():
            raise InputError(f"there is no {weights}: run this file first, to train a network")
        self.scorer = RowScorer()
        self.scorer.load_state_dict(torch.load(weights, weights_only=True))
        super().__init__(self.best_legal)

    @torch.no_grad()
    def best_legal(self, observation: np.ndarray, mask: np.ndarray) -> int:
        scores = self.scorer.score(torch.from_numpy(observation)).numpy().ravel()
        return int(np.where(mask, scores, -np.inf).argmax())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train a network that scores each placement.")
    parser.add_argument("scenario", nargs="?", default="as1221")
    parser.add_argument("--flows", type=int, default=300, help="flows in an episode")
    parser.add_argument("--steps", type=int, default=80_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("scores.pt"))
    arguments = parser.parse_args()
    torch.save(train(arguments.scenario, arguments.flows, arguments.steps, arguments.seed).state_dict(), arguments.out)
    print(f"Wrote {arguments.out}")
