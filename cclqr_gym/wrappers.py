"""The public names of the wrappers."""

from .envs.wrappers import History, SafetyGymnasiumStep, StabilisedActions

__all__ = ["History", "SafetyGymnasiumStep", "StabilisedActions"]
