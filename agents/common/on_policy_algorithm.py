"""The Stable-Baselines3 side of an on-policy learner: the learning loop, callbacks, step counts and logs."""

import copy
import time
from abc import abstractmethod
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback

from cclqr_gym import InputError
from cclqr_gym.problem.arguments import risk_levels
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler, Snapshot

from . import run_log
from .base_class import Learner, LearnerState
from .logger import record
from .policies import LinearPolicy, assign
from .sb3 import arguments as sb3_arguments
from .sb3.adjustments import frozen_normalisation, without_penalty
from .sb3.bridge import CallbackBridge, Episodes, Stop
from .sb3.samplers import monitors_of

# However long the search for a start took, this share of the steps asked for goes to learning.
MIN_LEARNING_SHARE = 0.5
# The independent random streams of a run.
TRAINING, EVALUATION, TEST, CRITIC, TRIALS = range(5)


@dataclass(kw_only=True)
class OnPolicyState(LearnerState):
    """With the samplers' snapshots, a model that was saved between updates resumes exactly."""

    entropy: Any  # the seed, or what stands in for one
    start_steps: int = 0  # spent on the search for a start
    snapshots: list[Snapshot | None] = field(default_factory=lambda: [None, None])
    episodes: Episodes = field(default_factory=Episodes)
    replayed_steps: int = 0  # of an update that a callback cut short, and which a resumed run takes again

    def copy(self) -> Self:
        """A state that an update of this one leaves as it is."""
        return copy.copy(self)


class Samplers(NamedTuple):
    """One for rollouts that explore and one for those that do not. They may be the same."""

    training: Sampler
    evaluation: Sampler

    def reset(self) -> None:
        for sampler in self:
            sampler.reset()

    @property
    def violations(self) -> int:
        return sum(sampler.violations for sampler in set(self))


class OnPolicyAlgorithm(Learner):
    """An on-policy algorithm for `LinearPolicy`. A subclass supplies the three abstract methods."""

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"LinearPolicy": LinearPolicy}
    policy: LinearPolicy
    _state: OnPolicyState
    overtime: float

    def __init__(self, policy: str | type[BasePolicy], env: GymEnv | str | None, **options: Any) -> None:
        sb3_arguments.require_linear(type(self).__name__, policy, LinearPolicy)
        # The policy is a small matrix, so the device is always the processor.
        super().__init__(policy, env, 0.0, support_multi_env=True, device="cpu", **options)
        if env is not None and not isinstance(self.action_space, spaces.Box):
            raise InputError(f"a linear policy needs continuous actions, but found {self.action_space}")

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
        name, state = tb_log_name or type(self).__name__, self._state
        total_timesteps, callback = self._setup_learn(
            int(total_timesteps), callback, reset_num_timesteps, name, progress_bar
        )
        if reset_num_timesteps:
            state.start_steps, state.violations, state.episodes = 0, 0, Episodes()
        else:
            self.num_timesteps -= state.replayed_steps
        state.replayed_steps, samplers = 0, self._make_samplers(callback, total_timesteps)
        steps_env = not samplers.training.has_own_copies
        with without_penalty(env) if self.delta is not None and steps_env else nullcontext():
            callback.on_training_start(locals(), globals())
            self.delta = None if self.delta is None else risk_levels(self.delta, None)  # `load` may have replaced it
            self._set_exact_reference(samplers.evaluation)
            run_log.log_start(self, samplers.training, **self._settings())
            is_complete = self._train(samplers, callback, total_timesteps, log_interval)
            callback.on_training_end()
            test_sampler = samplers.training.fork(self._seed(TEST, self._n_updates))
            test_sampler.listener, before = None, test_sampler.taken
            with frozen_normalisation(env):
                self._finish(test_sampler, not is_complete)
            self.check_steps = test_sampler.taken - before
        self._note_normalisation()
        if log_interval:
            run_log.log_delivery(self, samplers.training)
        return self

    def _train(self, samplers: Samplers, callback: BaseCallback, total_timesteps: int, log_interval: int) -> bool:
        """Whether the run got to its end. If a callback stops it, the update that was under way is dropped."""
        self._state.status, self.status_reason, self._state.goal = "interrupted", "", ()
        first_violations = self.violations
        before, steps_before = self._snapshot(), self.num_timesteps
        try:
            self._setup_training(samplers)
            self._synchronise(samplers, first_violations)
            if not self._n_updates:
                self._state.start_steps = max(self._state.start_steps, self.num_timesteps)
            while self._should_continue(total_timesteps):
                callback.on_rollout_start()
                before, steps_before = self._snapshot(), self.num_timesteps
                scalars = self._run_iteration(samplers)
                self._n_updates += 1
                self._synchronise(samplers, first_violations)
                self._update_current_progress_remaining(min(self.num_timesteps, total_timesteps), total_timesteps)
                record(self.logger, scalars)
                callback.on_rollout_end()
                if self.logger.output_formats and log_interval and self._n_updates % log_interval == 0:
                    run_log.record_progress(self, samplers.training)
                    self.dump_logs()
        except Stop:
            vars(self).update(before)
            if samplers.training.has_own_copies:
                self._state.replayed_steps = self.num_timesteps - steps_before
            return False
        return True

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
    def _finish(self, sampler: Sampler, is_interrupted: bool) -> None:
        """Check the result on fresh samples, and leave the training state as it is."""

    def _snapshot(self) -> dict[str, Any]:
        """The attributes that an update changes, as they are before it."""
        return {"_state": self._state.copy()}

    def _settings(self) -> dict[str, Any]:
        """What TensorBoard's HParams tab shows, besides the `_hyperparameters`."""
        return {}

    def _setup_model(self) -> None:
        self.set_random_seed(self.seed)
        self._setup_policy()

    def _setup_policy(self) -> None:
        assert issubclass(self.policy_class, LinearPolicy)
        self.policy = self.policy_class(self.observation_space, self.action_space, history=self.history)

    def _deliver(self, actor: Actor, prior: PriorKnowledge) -> None:
        K, offset = self._state.delivered = actor.law(prior)
        self._state.plant = prior.plant
        assign(self.policy, K=K, offset=offset, exploration=actor.exploration, limits=prior.input_limit)
        assign(self.policy, target=prior.target if self.history else None)

    def _should_continue(self, total_timesteps: int) -> bool:
        end = max(total_timesteps, self._state.start_steps + MIN_LEARNING_SHARE * total_timesteps)
        return self.num_timesteps < end * (1 if self._state.converged else self.overtime)

    def _seed(self, *stream: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._state.entropy, spawn_key=stream)

    def _make_samplers(self, callback: BaseCallback, total_timesteps: int) -> Samplers:
        training = self._make_sampler(self._seed(TRAINING, self._n_updates))
        samplers = Samplers(training, training.fork(self._seed(EVALUATION, self._n_updates)))
        if training.has_own_copies:
            listener = CallbackBridge(
                self, callback, monitors_of(self._require_env()), training.time_limit, self._state.episodes
            )
        else:
            listener, training.budget = CallbackBridge(self, callback, [], None, self._state.episodes), total_timesteps
        for sampler, snapshot in zip(samplers, self._state.snapshots, strict=True):
            sampler.restore(snapshot)
            sampler.listener = listener
        return samplers

    def _synchronise(self, samplers: Samplers, first_violations: int) -> None:
        """Bring the state up to date with the samplers."""
        assert isinstance(samplers.training.listener, CallbackBridge)
        self._state.snapshots = [sampler.snapshot() for sampler in samplers]
        self._state.episodes = samplers.training.listener.episodes
        self.violations = first_violations + samplers.violations
