"""The public names of the wrappers."""

from .envs.wrappers import History, SafetyGymnasiumStep, StabilisedActions
from .simulators.wrapper import TaskReward

__all__ = ["History", "SafetyGymnasiumStep", "StabilisedActions", "TaskReward"]
