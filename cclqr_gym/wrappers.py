"""The public names of the wrappers."""

from .envs.wrappers import SafetyGymnasiumStep, StabilisedActions

__all__ = ["SafetyGymnasiumStep", "StabilisedActions"]
