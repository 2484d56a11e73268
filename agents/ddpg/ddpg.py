"""SB3's DDPG, set up for a linear actor."""

import inspect
import io
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from stable_baselines3 import DDPG
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback
from stable_baselines3.common.utils import update_learning_rate

from cclqr_gym import Controller, InputError
from cclqr_gym.agents.common import format1, run_log
from cclqr_gym.agents.common.base_class import Learner, LearnerState, StateField, read_file, write_file
from cclqr_gym.agents.common.estimation.improvement import predicted_improvement
from cclqr_gym.agents.common.estimation.sensitivity import gradient_frontier
from cclqr_gym.agents.common.initialization import find_start, untrained
from cclqr_gym.agents.common.logger import record, search_scalars
from cclqr_gym.agents.common.multiplier import SCHEDULES, MultiplierSearch
from cclqr_gym.agents.common.policies import assign
from cclqr_gym.agents.common.sb3 import arguments as sb3_arguments
from cclqr_gym.agents.common.sb3.adjustments import frozen_normalisation, without_penalty
from cclqr_gym.certification.budget import TOLERANCE, Budget
from cclqr_gym.certification.delivery import Milestones
from cclqr_gym.certification.frontier import Frontier
from cclqr_gym.core import validation as check
from cclqr_gym.core.linalg import whitener
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.arguments import risk_levels
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.batch import Batch
from cclqr_gym.sampling.episodes import EpisodeCounter
from cclqr_gym.sampling.rewards import penalised
from cclqr_gym.sampling.stepping import reported_violations, require_finite

from .buffers import LagrangianReplayBuffer, WithWindows
from .policies import LinearDDPGPolicy

# SB3's own defaults suit networks a hundred times larger, and one environment. These were tuned on the UAV.
# The objective is a long-run mean, so there is next to no discount. The buffer holds only recent steps: in older
# ones the state is wider, and a risk responds otherwise to the gain.
DEFAULTS = {
    "learning_rate": 3e-3,
    "batch_size": 512,
    "buffer_size": 300_000,
    "tau": 0.15,
    "gamma": 0.995,
    "learning_starts": 10_000,
}
# Of the exploration at the start and at the end, in units of `exploration`². The paper's falls to 0.01, which leaves
# the critic too little to tell the inputs' effect by.
VARIANCE = 3.0, 1.0
AVERAGED = 0.5  # the last share of the run, whose actors are averaged
WARM_UP = 0.1  # the actor waits this share of the run for a critic worth following, and the multiplier twice that
MIN_CRITIC_RATE = 0.3  # of the first: the critic has to follow the actor to the end
STATE_SCALE = 3.0  # of the networks' inputs at the start: they shrink as the actor improves
ACTION_SCALE = 3  # standard deviations of the exploration, which then stays within the critic's unit range
HORIZON = 5  # correlation times that the discount spans at least, or it would hide a step's effects
DIVERGED = 20 * STATE_SCALE  # a state of this size shows an unstable loop
EPOCHS = 100  # logs, and updates of the multipliers, in a run
STABLE_ACTORS = 10  # kept to go back to, an epoch apart: a tenth of the run
SCALE_STEPS, SCALE_COPIES = 64, 64  # a rollout that is enough for the scales of states and rewards
FIRST_RISK_SAMPLES, RISK_SAMPLES = 8192, 32768  # the first only sets the multiplier's unit; the others steer it
MULTIPLIER_PROGRESS = 0.1  # about the share of the way to its optimum that the actor goes in an epoch
LAM_RATE = 0.2  # the reported multiplier is smoothed over the last few epochs
SAVING_ERRORS = 2  # standard errors, which the predicted improvement must allow for
EFFORT = 10  # cheap steps that one of DDPG's is worth at least, since its updates are slow


@dataclass(kw_only=True)
class DDPGState(LearnerState):
    """DDPG's state besides its networks and replay buffer. `prior` is None until the first `learn`."""

    prior: PriorKnowledge | None = None
    search: MultiplierSearch | None = None
    exploration: Array | None = None  # the standard deviations that `VARIANCE` scales
    reward_scale: tuple[float, float] = (0.0, 1.0)  # the median and the standard deviation at the start
    stable_actors: list[Array] = field(default_factory=list)
    setbacks: int = 0
    epoch_start: int = 0
    late_actors: list[Array] = field(default_factory=list)
    correlation_time: float = 1.0
    recent_steps: list[Array] = field(default_factory=list)  # the mean reward, cost and risks of each since then


class LinearDDPG(DDPG, Learner):
    """DDPG as Algorithm 2 of Naha and Dey (arXiv 2403.16767) uses it: a linear actor and a (10, 50) tanh critic.

    Collection and updates are SB3's own. If the loop turns unstable, the actor goes back to an earlier one,
    and `setbacks` counts it. The arguments that NPG also has mean the same; others go to SB3's DDPG. But:

    - `exploration` is the noise at the end of the run. Its variance starts three times as high.
    - `actor_learning_rate` and the critic's `learning_rate` are those at the start, unless the latter is a schedule.
    - Without `gamma`, the discount is 0.995, or nearer to 1 if the loop is slow.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"LinearPolicy": LinearDDPGPolicy}
    _state_class = DDPGState
    _hyperparameters = ("learning_rate", "actor_learning_rate", "batch_size", "gamma", "tau", "history")
    policy: LinearDDPGPolicy
    replay_buffer: LagrangianReplayBuffer
    _state: DDPGState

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
        actor_learning_rate: float = 2.5e-3,
        history: int | None = None,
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
        options = DEFAULTS | options | {"device": "cpu"}
        set_up = options.pop("_init_setup_model", True)  # it has to wait until the window is known
        super().__init__(policy, env, replay_buffer_class=LagrangianReplayBuffer, _init_setup_model=False, **options)
        self.affine, self.adapts_gamma = check.flag("affine", affine or False), gamma is None
        self.actor_learning_rate = check.within("actor_learning_rate", actor_learning_rate, 0, np.inf)
        self._stats_window_size, schedule = window_size, check.choice("schedule", schedule, SCHEDULES)
        sb3_arguments.warn_of_schedule(schedule, delta)
        self.delta = None if delta is None else risk_levels(delta, None)
        self._state = DDPGState()
        if self.delta is not None:
            self._state.search = MultiplierSearch(self.delta, schedule)
        if set_up:
            self.policy_kwargs = {"quadratic": True} | self.policy_kwargs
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
        """Train for `total_timesteps` steps, over which the exploration and the actor's rate fall."""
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
            self._state.epoch_start, self._state.late_actors, self.violations = 0, [], 0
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
        frame, stable_actors = self.policy.frame, self._state.stable_actors
        if np.abs((self._known() - frame.target.numpy()) @ frame.white.numpy().T).max() > DIVERGED:
            self.setbacks += 1
            self.policy.theta[...] = stable_actors.pop() if stable_actors else self._starting_theta()
            self.actor_target.load_state_dict(self.actor.state_dict())
            self._reset_env()
        elif self.num_timesteps - self._state.epoch_start >= self._total_timesteps / EPOCHS:
            self._end_epoch()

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

    def _setup_learn(self, *arguments: Any, **options: Any) -> tuple[int, BaseCallback]:
        prepared = super()._setup_learn(*arguments, **options)  # which makes the logger
        run_log.log_start(self, self._sampler)
        return prepared

    def _setup_training(self) -> None:
        """Find a start, and take the networks' scales from samples under it."""
        sampler, state = self._sampler, self._state
        state.prior = prior = sampler.prior
        start = find_start(sampler, self.initial_gain, self.exploration, self.initial_offset)
        assert start.exploration is not None
        # Noise that was found by trial is already as strong as the plant can bear.
        state.exploration = np.diag(start.exploration) / (np.sqrt(VARIANCE[0]) if self.exploration is None else 1)
        exploring = replace(start, exploration=np.diag(state.exploration) * np.sqrt(VARIANCE[0]))
        rollout, xi = sampler.collect(exploring, SCALE_STEPS * max(sampler.copies, SCALE_COPIES))
        x = rollout.before() - prior.target[:, None]
        K, offset = start.law(prior)
        assign(
            self.policy.frame,
            K=K,
            offset=offset,
            target=prior.target,
            white=STATE_SCALE * whitener(x @ x.T / x.shape[1]),
            affine=self.affine,
            unit=ACTION_SCALE * state.exploration,
        )
        state.correlation_time = Batch(rollout, xi, prior.target, False).correlation_time
        state.milestones = Milestones([start.weights])
        if self.adapts_gamma and self.gamma == DEFAULTS["gamma"]:  # `load` or the user may have replaced it
            self.gamma = max(self.gamma, 1 - 1 / (HORIZON * state.correlation_time))
        if state.search is not None:
            state.search.update(sampler.collect(start.deterministic(), sampler.affordable(FIRST_RISK_SAMPLES))[0], 0.0)
        rewards = rollout.rewards if state.search is None else penalised(rollout, state.search.lam)
        state.reward_scale = float(np.median(rewards)), float(rewards.std()) or 1.0
        self._prepare_buffer()

    def _follow_delta(self) -> None:
        """Aim at today's `delta`, which `load` or the user may have replaced."""
        search = self._state.search
        if (self.delta is None) != (search is None):
            raise InputError("DDPG's critic has learned for a lam or for a delta; to change that, make a new model")
        if search is not None:
            self.delta = search.delta = risk_levels(self.delta, None)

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

    def _known(self) -> Array:
        """Each copy's reading and window, which is the state that the networks see."""
        return np.hstack([self._reading(), self._past])

    def _reading(self) -> Array:
        """In the plant's own units, as the buffer holds it. The networks scale it themselves."""
        return np.asarray(self._last_obs if self._vec_normalize_env is None else self._last_original_obs)

    def _setup_model(self) -> None:
        readings = self.observation_space
        if self.history:  # for the networks and the buffer, whose sizes SB3 takes from this space
            size = (self.history + 1) * spaces.flatdim(readings) + self.history * spaces.flatdim(self.action_space)
            self.observation_space = spaces.Box(-np.inf, np.inf, (size,), np.float64)
        super()._setup_model()
        self.observation_space, self.policy.history = readings, self.history

    def _starting_theta(self) -> Array:
        """The start's parameters in today's coordinates."""
        start = self._state.milestones.weights[:1]
        return (
            self.policy.theta + self.policy.in_frame(start[0] - self._actor().weights)
            if start
            else 0 * self.policy.theta
        )

    def _actor(self) -> Actor:
        assert self._state.prior is not None and self._state.exploration is not None
        return Actor.from_law(*self.policy.law(), np.diag(self._state.exploration), self._state.prior)

    def _end_epoch(self) -> None:
        """Remember the actor as a stable one, move the multipliers, and log."""
        state = self._state
        state.epoch_start = self.num_timesteps
        shift = self.policy.recentre()
        state.stable_actors, state.late_actors = (
            [each - shift for each in kept] for kept in (state.stable_actors, state.late_actors)
        )
        state.stable_actors = [*state.stable_actors, self.policy.theta.copy()][-STABLE_ACTORS:]
        if self._current_progress_remaining < AVERAGED:
            state.late_actors = [*state.late_actors, self.policy.theta.copy()]
        else:
            state.late_actors = []
        if self._current_progress_remaining < 1 - WARM_UP:
            state.milestones = state.milestones.after(self.num_timesteps, self._actor().weights)
        if state.search is not None:
            self._update_multiplier(state.search)
        self._centre_rewards()
        means, state.recent_steps = np.mean(state.recent_steps, axis=0), []
        known = {"rollout/cost": means[1], "rollout/risk": means[2:]} if len(means) > 1 else {}
        training = {"train/steps_taken_back": self.setbacks, "train/exploration": np.mean(self._noise_std())}
        record(self.logger, {"rollout/return": means[0]} | known | training | search_scalars(state.search))
        self._epochs += 1
        if self._log_interval and self._epochs % self._log_interval == 0:
            run_log.record_progress(self, self._sampler)
            self.dump_logs()

    def _centre_rewards(self) -> None:
        """Keep the rewards' mean at zero. Another is multiplied by the discount's horizon, and swamps the critic."""
        self._state.reward_scale = self.replay_buffer.mean_reward(), self._state.reward_scale[1]

    def _update_multiplier(self, search: MultiplierSearch) -> None:
        warmed_up = self._current_progress_remaining < 1 - 2 * WARM_UP
        rollout = self._sampler.collect(self._actor().deterministic(), self._sampler.affordable(RISK_SAMPLES))[0]
        search.update(rollout, MULTIPLIER_PROGRESS * warmed_up)
        self.lam = search.lam if self.lam is None else (1 - LAM_RATE) * self.lam + LAM_RATE * search.lam
        self._prepare_buffer()
        if not self._sampler.has_own_copies:  # it has stepped the very environment that SB3 collects from
            self._reset_env()

    def _finish(self, is_interrupted: bool) -> None:
        """Deliver the best of the run's actors, of which the latest is the average of the last ones."""
        state, sampler = self._state, self._sampler
        if state.late_actors and not is_interrupted:  # a resumed run goes on from the actor that the critic knows
            self.policy.theta[...] = np.mean(state.late_actors, axis=0)
        latest, search = self._actor(), state.search
        lam = None if search is None else search.lam if self.lam is None else self.lam
        budget, time = Budget.after(sampler, self.num_timesteps, EFFORT), state.correlation_time

        def frontier(actor: Actor) -> Frontier:
            assert lam is not None
            return gradient_frontier(sampler, actor, lam, self.affine, budget, time)

        seed = np.random.SeedSequence(self._rng.integers(2**63))
        delivery = self._delivery(sampler, seed, latest, budget, time, frontier, not is_interrupted)
        self.policy.theta[...] += self.policy.in_frame(delivery.trial.actor.weights - latest.weights)
        if is_interrupted:
            return
        saving = predicted_improvement(sampler, delivery.trial.actor, lam, self.affine, budget.worth / 2)
        has_converged = saving.share + SAVING_ERRORS * saving.error <= TOLERANCE
        self._conclude(*delivery.status(has_converged, lam), delivery.verdict)

    def _noise_std(self) -> Array:
        return self._state.exploration * np.sqrt(np.interp(self._current_progress_remaining, (0, 1), VARIANCE[::-1]))

    def _sample_action(self, learning_starts: int, action_noise: Any = None, n_envs: int = 1) -> tuple[Array, Array]:
        # Noise in physical units from the first step on: SB3's warm-up would sample the whole action box.
        K, offset = self.policy.law()
        u = offset - self._known() @ K.T + self._noise_std() * self._rng.standard_normal((n_envs, len(K)))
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
            following = window.advance(self._past, self._reading(), self._applied)
            replay_buffer = WithWindows(replay_buffer, self._past, following)
            self._past = np.where(dones[:, None], window.start, following)
        super()._store_transition(replay_buffer, buffer_action, new_obs, reward, dones, infos)
        costs = [info.get("quadratic_cost") for info in infos]  # which this package's environment reports
        ours = [] if crossed is None or None in costs else [np.mean(np.array(costs)), *crossed.mean(axis=0)]
        self._state.recent_steps.append(np.array([original.mean(), *ours]))

    def _update_learning_rate(self, optimizers: Any) -> None:
        remaining = self._current_progress_remaining
        warmed_up = remaining < 1 - WARM_UP
        decay = 1.0 if callable(self.learning_rate) else max(remaining, MIN_CRITIC_RATE)
        update_learning_rate(self.critic.optimizer, self.lr_schedule(remaining) * decay)
        update_learning_rate(self.actor.optimizer, self.actor_learning_rate * max(remaining, 0) * warmed_up)

    def _excluded_save_params(self) -> list[str]:
        of_one_run = "_sampler", "_rng", "_past", "_applied", "_episodes", "_log_interval", "_epochs"
        return [*super()._excluded_save_params(), "replay_buffer_class", *of_one_run]
