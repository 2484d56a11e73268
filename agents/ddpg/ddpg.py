"""SB3's DDPG, set up for a linear actor."""

import inspect
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3 import DDPG
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback
from stable_baselines3.common.utils import update_learning_rate

from cclqr_gym import Controller, InputError
from cclqr_gym.agents.common import run_log
from cclqr_gym.agents.common.base_class import StateField
from cclqr_gym.agents.common.estimation.improvement import predicted_improvement
from cclqr_gym.agents.common.estimation.sensitivity import gradient_frontier
from cclqr_gym.agents.common.logger import record, search_scalars
from cclqr_gym.agents.common.multiplier import PRIMAL_DUAL, SCHEDULES, MultiplierSearch
from cclqr_gym.agents.common.policies import assign
from cclqr_gym.agents.common.sb3 import arguments as sb3_arguments
from cclqr_gym.agents.common.sb3.adjustments import frozen_normalisation, without_penalty
from cclqr_gym.agents.common.start import find_start, untrained
from cclqr_gym.certification.budget import TOLERANCE, Budget
from cclqr_gym.certification.delivery import Milestones, deliver
from cclqr_gym.certification.frontier import Frontier
from cclqr_gym.core import validation as check
from cclqr_gym.core.linalg import whitener
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.arguments import risk_levels
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.batch import Batch
from cclqr_gym.sampling.rewards import penalised

from .buffers import LagrangianReplayBuffer
from .collection import Collector
from .policies import LinearDDPGPolicy
from .state import DDPGState
from .variants import EPOCHS, Improved, Printed

DIVERGED = 20  # times the start's standard deviation: a state of this size shows an unstable loop
SCALE_STEPS = 64  # of at least as many copies: enough for the scales of states and rewards
RISK_SAMPLES = 32768  # in each epoch, for the multipliers
IMPROVEMENT_ERRORS = 2  # standard errors, which the predicted improvement must allow for
EFFORT = 10  # cheap steps that one of DDPG's is worth at least, since its updates are slow


class LinearDDPG(Collector):
    """DDPG with a linear actor and a (10, 50) tanh critic, after Algorithm 2 of Naha and Dey (arXiv 2403.16767).

    Collection and updates are SB3's own. If the loop turns unstable, the actor goes back to an earlier one,
    and `setbacks` counts it. The arguments that NPG also has mean the same; others go to SB3's DDPG. But:

    - `exploration` is the noise at the end of the run. Its variance starts three times as high.
    - `actor_learning_rate` and the critic's `learning_rate` are those at the start, unless the latter is a schedule.
    - Without `gamma`, the discount is 0.995, or nearer to 1 if the loop is slow.

    `paper=True` runs the algorithm as printed, and with a `delta` Algorithm 3. The variance then falls from 5 to 0.01
    times `exploration`², both rates are a constant 0.001, the discount is 0.95, and no actor is taken back.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"LinearPolicy": LinearDDPGPolicy}
    _state_class = DDPGState
    _hyperparameters = ("learning_rate", "actor_learning_rate", "batch_size", "gamma", "tau", "history")

    setbacks = StateField[int]()

    def __init__(
        self,
        policy: str | type[LinearDDPGPolicy],
        env: GymEnv | str,
        *,
        initial_gain: ArrayLike | Controller | None = None,
        exploration: ArrayLike | None = None,
        affine: bool = False,
        delta: Any = None,
        schedule: str = "pi",
        actor_learning_rate: float | None = None,
        history: int | None = None,
        paper: bool = False,
        **options: Any,
    ) -> None:
        sb3_arguments.require_linear("LinearDDPG", policy, LinearDDPGPolicy)
        known = {*inspect.signature(DDPG.__init__).parameters, *inspect.signature(LinearDDPG.__init__).parameters}
        window_size = check.count("stats_window_size", options.pop("stats_window_size", 100))
        options = {key: value for key, value in options.items() if (key, value) != ("n_steps", 1)}
        sb3_arguments.refuse("LinearDDPG", options, sb3_arguments.OFF_POLICY, known)
        options = {key: value for key, value in options.items() if key not in sb3_arguments.OFF_POLICY}
        sb3_arguments.warn_of_device("LinearDDPG", options.get("device", "cpu"))
        if (gamma := options.pop("gamma", None)) is not None:
            options["gamma"] = check.within("gamma", gamma, 0, 1)
        self.paper = check.flag("paper", paper)
        options = self._variant.options | options | {"device": "cpu"}
        set_up = options.pop("_init_setup_model", True)  # it has to wait until the window is known
        super().__init__(policy, env, replay_buffer_class=LagrangianReplayBuffer, _init_setup_model=False, **options)
        self.affine, self.adapts_gamma = check.flag("affine", affine or False), gamma is None
        rate = self._variant.actor_learning_rate if actor_learning_rate is None else actor_learning_rate
        self.actor_learning_rate = check.within("actor_learning_rate", rate, 0, np.inf)
        self._stats_window_size, schedule = window_size, check.choice("schedule", schedule, SCHEDULES)
        if self.paper and schedule != "pi":
            raise InputError("paper=True moves the multiplier by Algorithm 3, so leave out schedule")
        sb3_arguments.warn_of_schedule(schedule, delta)
        self.delta = None if delta is None else risk_levels(delta, None)
        self._state = DDPGState()
        if self.delta is not None:
            self._state.search = MultiplierSearch(self.delta, PRIMAL_DUAL if self.paper else schedule)
        if set_up:
            self.policy_kwargs = {"quadratic": self._variant.quadratic} | self.policy_kwargs
            if any(len(space.shape or ()) != 1 for space in (self.observation_space, self.action_space)):
                raise InputError(
                    "LinearDDPG needs vectors as observations and actions. Flatten them with Gymnasium's "
                    "FlattenObservation or TransformAction, or use NPG"
                )
            prior = self._choose_start(history, initial_gain, exploration)
            self._setup_model()
            K, offset = untrained(prior, self.initial_gain, None, self.initial_offset).law(prior)
            assign(self.policy.frame, K=K, offset=offset, limits=prior.input_limit, target=prior.target)

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 1,
        tb_log_name: str = "DDPG",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train for `total_timesteps` steps, over which the exploration falls."""
        env = self._require_env()
        self._rng = np.random.default_rng(None if self.seed is None else [self.seed, self._n_updates])
        self._sampler = self._make_sampler(self._rng.integers(2**63)).fork(self._rng.integers(2**63))
        self._follow_delta()
        self._set_exact_reference(self._sampler)
        self._conclude("interrupted")
        self._last_obs, self._sampler.budget = None, np.inf if self._sampler.is_cheap else total_timesteps
        self._log_interval, self._epochs = log_interval, 0
        self._forget_past()
        if reset_num_timesteps:
            self._state.epoch_start, self._state.late_actors, self._state.epochs, self.violations = 0, [], [], 0
        with nullcontext() if self.delta is None else without_penalty(env):
            if self._state.prior is None:
                self._setup_training()
            self._state.prior = self._sampler.prior
            never = 2**62  # SB3 logs by episodes; `_end_epoch` logs by steps
            super().learn(int(total_timesteps), callback, never, tb_log_name, reset_num_timesteps, progress_bar)
            with frozen_normalisation(env):
                self._finish(self.num_timesteps < self._total_timesteps)
            self.check_steps = self._sampler.taken
            self._state.delivered, self._state.plant = self.policy.law(), self._sampler.prior.plant
        if log_interval:
            run_log.log_delivery(self, self._sampler)
        return self

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        super().train(gradient_steps, batch_size)
        if self._has_run_away(self._states()).any():
            self._variant.recover(self._state, self.policy)
            self._reset_env()
        elif self.num_timesteps - self._state.epoch_start >= self._total_timesteps / EPOCHS:
            self._end_epoch()

    @property
    def _variant(self) -> Printed:
        return Printed() if self.paper else Improved()

    def _setup_learn(self, *arguments: Any, **options: Any) -> tuple[int, BaseCallback]:
        prepared = super()._setup_learn(*arguments, **options)  # which makes the logger
        run_log.log_start(self, self._sampler)
        return prepared

    def _setup_training(self) -> None:
        """Find a start, and take the networks' scales from samples under it."""
        sampler, state, variant = self._sampler, self._state, self._variant
        state.prior = prior = sampler.prior
        start = find_start(sampler, self.initial_gain, self.exploration, self.initial_offset)
        assert start.exploration is not None
        first = np.sqrt(variant.variance[0])
        # Noise that was found by trial is already as strong as the plant can bear.
        state.exploration = np.diag(start.exploration) / (first if self.exploration is None else 1)
        exploring = replace(start, exploration=np.diag(state.exploration) * first)
        rollout, xi = sampler.collect(exploring, SCALE_STEPS * max(sampler.copies, SCALE_STEPS))
        x = rollout.before() - prior.target[:, None]
        K, offset = start.law(prior)
        assign(
            self.policy.frame,
            K=K,
            offset=offset,
            target=prior.target,
            white=variant.state_size * whitener(x @ x.T / x.shape[1]),
            affine=self.affine,
            unit=variant.action_unit * state.exploration,
        )
        state.correlation_time = Batch(rollout, xi, prior.target, False).correlation_time
        state.milestones = Milestones([start.weights])
        if self.adapts_gamma and self.gamma == variant.options["gamma"]:  # `load` or the user may have replaced it
            self.gamma = variant.discount(self.gamma, state.correlation_time)
        if state.search is not None:
            state.search.update(sampler.collect(start.deterministic(), sampler.affordable(RISK_SAMPLES))[0], 0.0)
        rewards = rollout.rewards if state.search is None else penalised(rollout, state.search.lam)
        state.reward_scale = float(np.median(rewards)), variant.reward_unit * float(rewards.std()) or 1.0
        self._prepare_buffer()

    def _follow_delta(self) -> None:
        """Aim at today's `delta`, which `load` or the user may have replaced."""
        search = self._state.search
        if (self.delta is None) != (search is None):
            raise InputError("DDPG's critic has learned for a lam or for a delta; to change that, make a new model")
        if search is not None:
            self.delta = search.delta = risk_levels(self.delta, None)

    def _actor(self) -> Actor:
        return self._state.actor(self.policy)

    def _has_run_away(self, states: Array) -> Array:
        frame = self.policy.frame
        sizes = np.abs((states - frame.target.numpy()) @ frame.white.numpy().T).max(axis=1)
        return sizes > DIVERGED * self._variant.state_size

    def _end_epoch(self) -> None:
        """Move the multipliers, keep the actor, and log."""
        state, sampler, remaining = self._state, self._sampler, self._current_progress_remaining
        means, state.recent_steps, state.epoch_start = np.mean(state.recent_steps, axis=0), [], self.num_timesteps
        if state.search is not None:
            rollout = sampler.collect(self._actor().deterministic(), sampler.affordable(RISK_SAMPLES))[0]
            lam = state.search.lam if self.lam is None else self.lam
            self.lam = self._variant.move_multipliers(state.search, rollout, remaining, lam)
            self._prepare_buffer()
            if not sampler.has_own_copies:  # it has stepped the very environment that SB3 collects from
                self._reset_env()
        self._variant.end_epoch(state, self.policy, self.replay_buffer, remaining, float(means[0]))
        known = {"rollout/cost": means[1], "rollout/risk": means[2:]} if len(means) > 1 else {}
        training = {"train/steps_taken_back": self.setbacks, "train/exploration": np.mean(self._noise_std())}
        record(self.logger, {"rollout/return": means[0]} | known | training | search_scalars(state.search))
        self._epochs += 1
        if self._log_interval and self._epochs % self._log_interval == 0:
            run_log.record_progress(self, sampler)
            self.dump_logs()

    def _finish(self, is_interrupted: bool) -> None:
        """Deliver the mean of the variant's actors. As printed, it is only tested; or else it may be bettered."""
        state, sampler, last = self._state, self._sampler, self._actor()
        # A resumed run goes on from the actor that the critic knows.
        if not is_interrupted and (averaged := self._variant.averaged(state)):
            self.policy.theta[...] = np.mean(averaged, axis=0)
        mean, search = self._actor(), state.search
        lam = None if search is None else search.lam if self.lam is None else self.lam
        budget, time = Budget.after(sampler, self.num_timesteps, EFFORT), state.correlation_time

        def frontier(actor: Actor) -> Frontier:
            assert lam is not None
            return gradient_frontier(sampler, actor, lam, self.affine, budget, time)

        seed = np.random.SeedSequence(self._rng.integers(2**63))
        if self.paper:
            as_it_is = partial(deliver, sampler, seed, earlier=(), budget=budget, correlation_time=time)
            delivery = as_it_is(mean, delta=self.delta, is_tested=not is_interrupted)
            trial = as_it_is(last, delta=None).trial  # which the bounds of the actions may hold, but far out
            has_diverged = not trial.is_stable or self._has_run_away(trial.estimate.latest[-1].before().T).mean() > 0.5
        else:
            delivery = self._delivery(sampler, seed, mean, budget, time, frontier, not is_interrupted)
            has_diverged = False
        self.policy.theta[...] += self.policy.in_frame(delivery.trial.actor.weights - mean.weights)
        if is_interrupted:
            return
        if has_diverged:
            self._conclude("unstable", "training diverged, and had not recovered by its end", delivery.verdict)
            return
        left = predicted_improvement(sampler, delivery.trial.actor, lam, self.affine, budget.worth / 2)
        self._conclude(
            *delivery.status(left.share + IMPROVEMENT_ERRORS * left.error <= TOLERANCE, lam), delivery.verdict
        )

    def _noise_std(self) -> Array:
        variance = np.interp(self._current_progress_remaining, (0, 1), self._variant.variance[::-1])
        return self._state.exploration * np.sqrt(variance)

    def _update_learning_rate(self, optimizers: Any) -> None:
        critic, actor = self._variant.rates(remaining := self._current_progress_remaining)
        critic = 1.0 if callable(self.learning_rate) else critic
        update_learning_rate(self.critic.optimizer, self.lr_schedule(remaining) * critic)
        update_learning_rate(self.actor.optimizer, self.actor_learning_rate * actor)

    def _excluded_save_params(self) -> list[str]:
        of_one_run = "_sampler", "_rng", "_past", "_applied", "_episodes", "_log_interval", "_epochs"
        return [*super()._excluded_save_params(), "replay_buffer_class", *of_one_run]
