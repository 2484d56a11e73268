"""SB3's collection of steps, for a linear actor in the plant's units that may have a window of the past."""

import io
from abc import abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3 import DDPG

from cclqr_gym.agents.common import format1
from cclqr_gym.agents.common.base_class import Learner
from cclqr_gym.agents.common.sb3.files import read_file, write_file
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.base import Sampler
from cclqr_gym.sampling.episodes import EpisodeCounter
from cclqr_gym.sampling.stepping import reported_violations, require_finite

from .buffers import LagrangianReplayBuffer, WithWindows
from .policies import LinearDDPGPolicy
from .state import DDPGState


class Collector(DDPG, Learner):
    """Explores, counts the violations, and fills the replay buffer."""

    policy: LinearDDPGPolicy
    replay_buffer: LagrangianReplayBuffer
    _state: DDPGState
    _sampler: Sampler
    _rng: np.random.Generator

    def save_replay_buffer(self, path: Any) -> None:
        """Save the buffer's filled rows, as NumPy's `.npz` whatever the file is called."""
        np.savez(content := io.BytesIO(), **self.replay_buffer.to_arrays())
        write_file(path, "pkl", content.getvalue())

    def load_replay_buffer(self, path: Any, truncate_last_traj: bool = True) -> None:
        """Load a buffer that this or an earlier release saved."""
        content = read_file(path, "pkl")
        is_arrays = content.startswith(b"PK")
        self.replay_buffer.restore(np.load(io.BytesIO(content)) if is_arrays else format1.replay_buffer(content))
        self._prepare_buffer()

    def _setup_model(self) -> None:
        outputs = self.observation_space
        if self.history:  # for the networks and the buffer, whose sizes SB3 takes from this space
            size = (self.history + 1) * spaces.flatdim(outputs) + self.history * spaces.flatdim(self.action_space)
            self.observation_space = spaces.Box(-np.inf, np.inf, (size,), np.float64)
        super()._setup_model()
        self.observation_space, self.policy.history = outputs, self.history

    def _prepare_buffer(self) -> None:
        self.replay_buffer.centre, self.replay_buffer.scale = self._state.reward_scale
        self.replay_buffer.lam = None if self._state.search is None else self._state.search.lam

    def _reset_env(self) -> None:
        self._last_obs = self._require_env().reset()  # type: ignore[assignment]
        if self._vec_normalize_env is not None:
            self._last_original_obs = self._vec_normalize_env.get_original_obs()
        self._forget_past()

    def _forget_past(self) -> None:
        self._past = np.tile(self._sampler.prior.target[len(self._sampler.prior.output_target) :], (self.n_envs, 1))
        self._episodes = EpisodeCounter(self.n_envs)

    def _states(self) -> Array:
        """Each copy's observation and window, which is the state that the networks see."""
        return np.hstack([self._observations(), self._past])

    def _observations(self) -> Array:
        """In the plant's own units, as the buffer holds it. The networks scale it themselves."""
        return np.asarray(self._last_obs if self._vec_normalize_env is None else self._last_original_obs)

    def _sample_action(self, learning_starts: int, action_noise: Any = None, n_envs: int = 1) -> tuple[Array, Array]:
        # Noise in physical units from the first step on: SB3's warm-up would sample the whole action box.
        K, offset = self.policy.law()
        u = offset - self._states() @ K.T + self._noise_std() * self._rng.standard_normal((n_envs, len(K)))
        self._applied = u = np.clip(u, *self.policy.frame.limits.numpy())
        return u, self.policy.scale_action(u)

    def _update_info_buffer(self, infos: list[dict[str, Any]], dones: Array | None = None) -> None:
        """Left to `_store_transition`, which has the rewards that an episode's record needs."""

    def _store_transition(
        self,
        replay_buffer: Any,
        buffer_action: Array,
        new_obs: Any,
        reward: Array,
        dones: Array,
        infos: list[dict[str, Any]],
    ) -> None:
        original = reward if self._vec_normalize_env is None else self._vec_normalize_env.get_original_reward()
        require_finite(original, new_obs)
        crossed = reported_violations(infos)
        self.violations += 0 if crossed is None else int(crossed.any(axis=1).sum())
        self._episodes.step(original, crossed, dones, infos)
        super()._update_info_buffer(infos, dones)
        self._prepare_buffer()
        if (window := self.policy.filter) is not None:
            following = window.advance(self._past, self._observations(), self._applied)
            replay_buffer = WithWindows(replay_buffer, self._past, following)
            self._past = np.where(dones[:, None], window.start, following)
        super()._store_transition(replay_buffer, buffer_action, new_obs, reward, dones, infos)
        costs = [info.get("quadratic_cost") for info in infos]  # which this package's environment reports
        ours = [] if crossed is None or None in costs else [np.mean(np.array(costs)), *crossed.mean(axis=0)]
        self._state.recent_steps.append(np.array([original.mean(), *ours]))

    @abstractmethod
    def _noise_std(self) -> Array:
        """The exploration's present standard deviations."""
