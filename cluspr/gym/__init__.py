"""NF placement as a Gymnasium environment. Importing this registers `cluspr/Placement-v0`; see docs/learning.md."""

try:
    import gymnasium
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("cluspr.gym needs Gymnasium: pip install gymnasium", name=error.name) from None

from cluspr.gym.choices import FEATURES, PolicyAlgorithm
from cluspr.gym.environment import Outcome, PlacementEnv

__all__ = ["FEATURES", "Outcome", "PlacementEnv", "PolicyAlgorithm"]

gymnasium.register("cluspr/Placement-v0", entry_point="cluspr.gym:PlacementEnv")
