"""DDPG's replay buffer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from cclqr_gym import InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.rewards import NO_VIOLATIONS
from cclqr_gym.sampling.stepping import reported_violations

# What is saved of a buffer: these arrays, a row a step, and the numbers that say which rows are filled.
ROWS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts", "violations")
COUNTERS = ("buffer_size", "n_envs", "pos", "full")


class LagrangianReplayBuffer(ReplayBuffer):
    """Hands out rewards centred and scaled and, if `lam` is set, penalised for the stored violations."""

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
            if (reported := reported_violations(infos)) is None:
                raise InputError(NO_VIOLATIONS)
            self.violations[self.pos] = reported
        super().add(obs, next_obs, action, reward, done, infos)

    def mean_reward(self) -> float:
        """Of the filled rows, with the penalty."""
        filled = slice(self.size())
        penalty = 0.0 if self.lam is None else self.violations[filled].mean(axis=(0, 1)) @ self.lam
        return float(self.rewards[filled].mean() - penalty)

    def to_arrays(self) -> dict[str, Any]:
        """The filled rows and the counters."""
        rows = {name: getattr(self, name)[: self.size()] for name in ROWS}
        return rows | {name: getattr(self, name) for name in COUNTERS}

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Take the place and the size of a stored buffer, which another number of environments may have filled."""
        copies = self.n_envs
        for name in COUNTERS:
            setattr(self, name, np.asarray(stored[name]).item())
        arrays = {name: stored[name][: self.size()] for name in ROWS}
        if copies != self.n_envs:
            arrays = {name: _regrouped(np.roll(rows, -self.pos, axis=0), copies) for name, rows in arrays.items()}
            self.buffer_size, self.n_envs = max(self.buffer_size * self.n_envs // copies, 1), copies
            self.full, self.pos = len(arrays["rewards"]) == self.buffer_size, len(arrays["rewards"]) % self.buffer_size
        for name, rows in arrays.items():
            setattr(self, name, np.zeros((self.buffer_size, *rows.shape[1:]), rows.dtype))
            getattr(self, name)[: len(rows)] = rows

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


def _regrouped(rows: Array, copies: int) -> Array:
    """The same steps, oldest first, in rows of `copies`. The oldest few may fill no row."""
    count, left_over = divmod(steps := rows.shape[0] * rows.shape[1], copies)
    return rows.reshape(steps, *rows.shape[2:])[left_over:].reshape(count, copies, *rows.shape[2:])


@dataclass(frozen=True)
class WithWindows:
    """Stands in for a buffer for one step, and adds the windows before and after it to SB3's observations."""

    buffer: LagrangianReplayBuffer
    before: Array
    after: Array

    def add(self, obs: Array, next_obs: Array, *rest: Any) -> None:
        self.buffer.add(np.hstack([obs, self.before]), np.hstack([next_obs, self.after]), *rest)
