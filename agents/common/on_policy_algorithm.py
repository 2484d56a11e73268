"""The Stable-Baselines3 side of an on-policy learner: the learning loop, callbacks, step counts and logs."""

import time
from abc import abstractmethod
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback

from cclqr_gym import InputError

from .base_class import Learner, LearnerState
from .logger import record
from .policies import LinearPolicy
from .sampling.adjustments import frozen_normalisation, without_penalty
from .sampling.base import Sampler, Snapshot
from .sampling.batched import BatchedSampler

# However long the search for a start took, this share of the steps asked for goes to learning.
MIN_LEARNING_SHARE = 0.5
# The independent random streams of a run.
TRAINING, EVALUATION, TEST, CRITIC = range(4)


@dataclass(kw_only=True)
class OnPolicyState(LearnerState):
    """With the samplers' snapshots, a model that was saved between updates resumes exactly."""

    entropy: Any  # the seed, or what stands in for one
    start_steps: int = 0  # spent on the search for a start
    snapshots: list[Snapshot | None] = field(default_factory=lambda: [None, None])


class Samplers(NamedTuple):
    """One for rollouts that explore and one for those that do not. They may be the same."""

    training: Sampler
    evaluation: Sampler

    @property
    def taken(self) -> int:
        return sum(sampler.taken for sampler in set(self))


class _Stop(Exception):
    """A callback has asked for the end."""


class OnPolicyAlgorithm(Learner):
    """An on-policy algorithm for `LinearPolicy`. A subclass supplies the three abstract methods."""

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"LinearPolicy": LinearPolicy}
    policy: LinearPolicy
    _state: OnPolicyState
    overtime: float

    def __init__(self, policy: str | type[BasePolicy], env: GymEnv | str | None, **options: Any) -> None:
        if isinstance(policy, str) and policy != "LinearPolicy":
            raise InputError(f'{type(self).__name__} has one policy, "LinearPolicy", but found {policy!r}')
        # The policy is a small matrix, so the device is always the processor.
        super().__init__(policy, env, 0.0, support_multi_env=True, device="cpu", **options)
        if env is not None and not isinstance(self.action_space, spaces.Box):
            raise InputError(f"a linear policy needs continuous actions, but found {self.action_space}")
        self._stopping = False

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
        env = self._require_env()
        has_callback = callback is not None or progress_bar
        name = tb_log_name or type(self).__name__
        total_timesteps, callback = self._setup_learn(
            int(total_timesteps), callback, reset_num_timesteps, name, progress_bar
        )
        self._stopping, first_step = False, self.num_timesteps
        if reset_num_timesteps:
            self._state.start_steps = 0
        samplers = self._make_samplers(callback, has_callback)
        steps_env = not isinstance(samplers.training, BatchedSampler)
        with without_penalty(env) if self.delta is not None and steps_env else nullcontext():
            callback.on_training_start(locals(), globals())
            with suppress(_Stop):
                self._train(samplers, callback, first_step, total_timesteps, log_interval)
            callback.on_training_end()
            if not self._stopping:
                test_sampler = samplers.training.fork(self._seed(TEST, self._n_updates))
                test_sampler.on_step, before = None, test_sampler.taken
                with frozen_normalisation(env):
                    self._finish(test_sampler)
                self.check_steps = test_sampler.taken - before
        return self

    def _train(
        self, samplers: Samplers, callback: BaseCallback, first_step: int, total_timesteps: int, log_interval: int
    ) -> None:
        self._setup_training(samplers)
        self._synchronise(samplers, first_step)
        if not self._n_updates:
            self._state.start_steps = max(self._state.start_steps, self.num_timesteps)
        self._set_exact_reference(samplers.evaluation)
        while self._should_continue(total_timesteps):
            callback.on_rollout_start()
            scalars = self._run_iteration(samplers)
            self._n_updates += 1
            self._synchronise(samplers, first_step)
            self._update_current_progress_remaining(min(self.num_timesteps, total_timesteps), total_timesteps)
            record(self.logger, scalars)
            callback.on_rollout_end()
            if self.logger.output_formats and log_interval and self._n_updates % log_interval == 0:
                self._record_exact_scores()
                self.dump_logs()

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
        if seed is not None and seed != self._state.entropy:
            self._state.entropy, self._state.snapshots = seed, [None, None]

    @abstractmethod
    def _setup_training(self, samplers: Samplers) -> None:
        """Make ready to iterate, from nothing or from where the last `learn` ended."""

    @abstractmethod
    def _run_iteration(self, samplers: Samplers) -> dict[str, Any]:
        """Collect rollouts, train on them, and return what to log."""

    @abstractmethod
    def _finish(self, sampler: Sampler) -> None:
        """Check the result on fresh samples, and leave the training state as it is."""

    def _setup_model(self) -> None:
        self.set_random_seed(self.seed)
        self.policy = LinearPolicy(self.observation_space, self.action_space, history=self.history)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_stopping"]

    def _should_continue(self, total_timesteps: int) -> bool:
        end = max(total_timesteps, self._state.start_steps + MIN_LEARNING_SHARE * total_timesteps)
        return not self._stopping and self.num_timesteps < end * (1 if self._state.converged else self.overtime)

    def _seed(self, *stream: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._state.entropy, spawn_key=stream)

    def _make_samplers(self, callback: BaseCallback, has_callback: bool) -> Samplers:
        training = self._make_sampler(self._seed(TRAINING, self._n_updates))
        samplers = Samplers(training, training.fork(self._seed(EVALUATION, self._n_updates)))

        def on_step(batched: bool, make_locals: Callable[[], dict[str, Any]]) -> None:
            self.num_timesteps += self.n_envs
            if not self._stopping:
                step = make_locals()
                if not batched:
                    self._update_info_buffer(step["infos"], step["dones"])
                callback.update_locals(step)
                self._stopping = not callback.on_step()
                # A batched rollout is over before its steps are announced, so its update still goes ahead.
                if self._stopping and not batched:
                    raise _Stop

        for sampler, snapshot in zip(samplers, self._state.snapshots, strict=True):
            sampler.restore(snapshot)
            batched = isinstance(sampler, BatchedSampler)
            sampler.on_step = partial(on_step, batched) if has_callback or not batched else None
        return samplers

    def _synchronise(self, samplers: Samplers, first_step: int) -> None:
        """Bring the step count and the snapshots up to date with the samplers."""
        self.num_timesteps = first_step + samplers.taken
        self._state.snapshots = [sampler.snapshot() for sampler in samplers]
