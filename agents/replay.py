"""DDPG's replay buffer. This module's path is part of the `model.zip` format."""

from typing import Any

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from cclqr_gym.validation import Array


class RepricedBuffer(ReplayBuffer):
    """Hands out rewards centred and scaled and, if `lam` is set, fined at that price and not the stored one."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.lam: Array | None = None
        self.violations = np.zeros((self.buffer_size, self.n_envs, 0), dtype=np.float32)
        self.centre, self.scale = 0.0, 1.0

    def add(
        self,
        obs: Array,
        next_obs: Array,
        action: Array,
        reward: Array,
        done: Array,
        infos: list[dict[str, Any]],
    ) -> None:
        if self.lam is not None:
            if not self.violations.size:
                self.violations = np.zeros((self.buffer_size, self.n_envs, len(self.lam)), dtype=np.float32)
            self.violations[self.pos] = np.reshape(
                [i.get("violations", i.get("cost")) for i in infos], (self.n_envs, -1)
            )
            reward = np.array([-i.get("quadratic_cost", -r) for i, r in zip(infos, reward, strict=True)])
        super().add(obs, next_obs, action, reward, done, infos)

    def _get_samples(self, batch_inds: Array, env: Any = None) -> ReplayBufferSamples:
        at = batch_inds, np.random.randint(self.n_envs, size=len(batch_inds))  # noqa: NPY002  (SB3 seeds this stream)
        rewards = self.rewards[at] - (0 if self.lam is None else self.violations[at] @ self.lam)
        rewards = ((rewards - self.centre) / self.scale).astype(np.float32)
        ended = self.dones[at] * (1 - self.timeouts[at])
        parts = (
            self.observations[at],
            self.actions[at],
            self.next_observations[at],
            ended[:, None],
            rewards[:, None],
        )
        observations, actions, following, dones, scaled = map(self.to_torch, parts)
        return ReplayBufferSamples(observations, actions, following, dones, scaled)
