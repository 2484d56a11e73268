"""Learners on the Stable-Baselines3 API. They see observations, actions, rewards and `info`, never the model."""

from .calibration import Verdict
from .ddpg import LinearDDPG
from .gnpg import GNPG
from .npg import NPG

__all__ = ["GNPG", "NPG", "LinearDDPG", "Verdict"]
