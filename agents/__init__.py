"""Learners on the Stable-Baselines3 API. They see observations, actions, rewards and `info`, never the model."""

from cclqr_gym.certification.verdict import Verdict

from .common.policies import LinearPolicy
from .ddpg.ddpg import LinearDDPG
from .ddpg.policies import LinearDDPGPolicy
from .gnpg.gnpg import GNPG
from .lagrangian import LagrangianCallback
from .npg.npg import NPG
from .sysid.sysid import SysID

__all__ = ["GNPG", "NPG", "LagrangianCallback", "LinearDDPG", "LinearDDPGPolicy", "LinearPolicy", "SysID", "Verdict"]
