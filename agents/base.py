"""The Stable-Baselines3 side of NPG and GNPG: the learning loop, callbacks, saving and logs."""

import time
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback
from stable_baselines3.common.vec_env import VecEnv

from cclqr_gym import Controller, InputError
from cclqr_gym.problem import limit_table
from cclqr_gym.storage import check_format
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv
from cclqr_gym.vector_env import ChanceConstrainedLQRVectorEnv

from .attach import make_sampler
from .calibration import Verdict
from .logs import record
from .policies import LinearPolicy
from .sampling import BatchedSampler, Sampler

FORMAT = 1


class _Stop(Exception):
    """A callback has asked for the end."""


def _as_sb3(env: Any) -> Any:
    """Our Gymnasium vector environment as the `VecEnv` that SB3 needs. Others pass unchanged."""
    if type(env) is ChanceConstrainedLQRVectorEnv:
        simulator = env.simulator
        return ChanceConstrainedLQRVecEnv(env.num_envs, simulator.time_limit, env.problem, simulator.dynamics.lam)
    if isinstance(env, VectorEnv):
        raise InputError(
            "Stable-Baselines3 cannot use a Gymnasium vector environment; give one environment or a VecEnv"
        )
    return env


def is_delivered(model: Any) -> bool:
    """Whether a learner's policy is still the one that it learned, and not one set from outside."""
    return all(map(np.array_equal, model._delivered, (model.controller.K, model.controller.offset)))


class Learner(BaseAlgorithm):
    """What every learner shares. Its findings are about the policy that it delivered, and lapse with that."""

    converged: bool
    verdict: Verdict | None

    def set_parameters(self, load_path_or_dict: Any, exact_match: bool = True, device: Any = "auto") -> None:
        super().set_parameters(load_path_or_dict, exact_match, device)
        if not is_delivered(self):
            self.converged, self.verdict = False, None

    @staticmethod
    def _wrap_env(env: GymEnv, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        return BaseAlgorithm._wrap_env(_as_sb3(env), verbose, monitor_wrapper)


class LinearAlgorithm(Learner):
    """An on-policy algorithm for `LinearPolicy`. A subclass supplies `_begin`, `_iterate` and `_finish`."""

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"LinearPolicy": LinearPolicy}
    policy: LinearPolicy
    overtime: float

    def __init__(self, policy: str | type[BasePolicy], env: GymEnv | str | None, **options: Any) -> None:
        if isinstance(policy, str) and policy != "LinearPolicy":
            raise InputError(f'{type(self).__name__} has one policy, "LinearPolicy", but found {policy!r}')
        # The policy is a small matrix, so the device is always the processor.
        super().__init__(policy, env, 0.0, support_multi_env=True, device="cpu", **options)
        if env is not None and not isinstance(self.action_space, spaces.Box):
            raise InputError(f"a linear policy needs continuous actions, but found {self.action_space}")
        self.format = FORMAT
        self.check_steps = self._start_steps = 0
        self._entropy = np.random.SeedSequence(self.seed).entropy
        self._snapshots: list[dict[str, Any] | None] = [None, None]
        self._stopping = False

    @property
    def controller(self) -> Controller:
        """The controller that is delivered: `predict(..., deterministic=True)` as a matrix and an offset."""
        limits = self.policy.limits.numpy()
        input_limit = limit_table(limits) if np.isfinite(limits).all() else None
        return Controller(self.policy.K.numpy(), self.policy.offset.numpy(), input_limit=input_limit)

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 1,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train for at least `total_timesteps` steps, in whole batches."""
        if self.env is None:
            raise InputError("the model has no environment; call set_env first")
        watched = callback is not None or progress_bar
        name = tb_log_name or type(self).__name__
        total_timesteps, callback = self._setup_learn(
            int(total_timesteps), callback, reset_num_timesteps, name, progress_bar
        )
        self._stopping, self._start_steps = False, 0 if reset_num_timesteps else self._start_steps
        sampler, monitor = self._samplers(callback, watched)
        callback.on_training_start(locals(), globals())
        try:
            self._begin(sampler, monitor)
            self._account(sampler, monitor)
            if not self._n_updates:
                self._start_steps = max(self._start_steps, self.num_timesteps)
            scorecard = self._scorecard(sampler) if self.logger.output_formats else None
            while True:
                # However long the search for a start took, half of the steps asked for go to learning.
                end = max(total_timesteps, self._start_steps + total_timesteps / 2)
                if self._stopping or self.num_timesteps >= end * (1 if self.converged else self.overtime):
                    break
                callback.on_rollout_start()
                scalars = self._iterate(sampler, monitor)
                self._n_updates += 1
                self._account(sampler, monitor)
                self._update_current_progress_remaining(min(self.num_timesteps, total_timesteps), total_timesteps)
                record(self.logger, scalars)
                callback.on_rollout_end()
                if self.logger.output_formats and log_interval and self._n_updates % log_interval == 0:
                    record(self.logger, scorecard.scalars(self.controller) if scorecard else {})
                    self.dump_logs()
        except _Stop:
            pass
        callback.on_training_end()
        if not self._stopping:
            checker = sampler.fork(self._seed(2, self._n_updates))
            checker.on_step, before = None, checker.taken
            self._finish(checker)
            self.check_steps = checker.taken - before
        return self

    def dump_logs(self) -> None:
        seconds = max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        self.logger.record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / seconds))
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        if self.ep_info_buffer:
            self.logger.record("rollout/ep_rew_mean", np.mean([episode["r"] for episode in self.ep_info_buffer]))
            self.logger.record("rollout/ep_len_mean", np.mean([episode["l"] for episode in self.ep_info_buffer]))
        self.logger.dump(step=self.num_timesteps)

    def set_random_seed(self, seed: int | None = None) -> None:
        super().set_random_seed(seed)
        if seed is not None and seed != self._entropy:
            self._entropy, self._snapshots = seed, [None, None]

    @abstractmethod
    def _begin(self, sampler: Sampler, monitor: Sampler) -> None:
        """Make ready to iterate, from nothing or from where the last `learn` ended."""

    @abstractmethod
    def _iterate(self, sampler: Sampler, monitor: Sampler) -> dict[str, Any]:
        """Collect a batch, update, and return what to log. `monitor` is for rollouts without exploration."""

    @abstractmethod
    def _finish(self, checker: Sampler) -> None:
        """Check the result on fresh samples, and leave the training state as it is."""

    @abstractmethod
    def _scorecard(self, sampler: Sampler) -> Any:
        """The exact scores to log, or None."""

    def _setup_model(self) -> None:
        check_format("the model", self.format, FORMAT)
        self.set_random_seed(self.seed)
        self.policy = LinearPolicy(self.observation_space, self.action_space)

    def _seed(self, *stream: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._entropy, spawn_key=stream)

    def _samplers(self, callback: BaseCallback, watched: bool) -> tuple[Sampler, Sampler]:
        assert self.env is not None
        sampler = make_sampler(self.env, self._seed(0, self._n_updates))
        monitor = sampler.fork(self._seed(1, self._n_updates))
        batched, self._first_step = isinstance(sampler, BatchedSampler), self.num_timesteps

        def on_step(make_locals: Callable[[], dict[str, Any]]) -> None:
            self.num_timesteps += self.n_envs
            if not self._stopping:
                found = make_locals()
                if not batched:
                    self._update_info_buffer(found["infos"], found["dones"])
                callback.update_locals(found)
                self._stopping = not callback.on_step()
                # A batched rollout is over before its steps are announced, so its update still goes ahead.
                if self._stopping and not batched:
                    raise _Stop

        for each, snapshot in zip((sampler, monitor), self._snapshots, strict=True):
            each.restore(snapshot)
            each.on_step = on_step if watched or not batched else None
        return sampler, monitor

    def _account(self, sampler: Sampler, monitor: Sampler) -> None:
        """Bring the step count and the snapshots up to date, so that a model saved now resumes exactly."""
        self.num_timesteps = self._first_step + sum(each.taken for each in {sampler, monitor})
        self._snapshots = [sampler.snapshot(), monitor.snapshot()]
