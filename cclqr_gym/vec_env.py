"""The public name of the batched Stable-Baselines3 environment."""

from .envs.vec_env import ChanceConstrainedLQRVecEnv

__all__ = ["ChanceConstrainedLQRVecEnv"]
