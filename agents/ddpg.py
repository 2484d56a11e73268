"""SB3's DDPG, set up for a linear actor."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3 import DDPG
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback
from stable_baselines3.common.utils import update_learning_rate

from cclqr_gym import Controller, InputError
from cclqr_gym import validation as check
from cclqr_gym.briefing import Briefing
from cclqr_gym.linalg import whitener
from cclqr_gym.problem import risk_levels
from cclqr_gym.storage import check_format
from cclqr_gym.validation import Array

from .attach import make_sampler
from .base import FORMAT, Learner
from .batch import Batch
from .calibration import Verdict, calibrate
from .ddpg_policy import LinearTD3Policy
from .logs import record, search_scalars
from .multiplier import SCHEDULES, MultiplierSearch, penalised
from .replay import RepricedBuffer
from .sampling import Actor
from .slopes import is_stationary
from .start import find_start, given_start, untrained

VARIANCE = 5.0, 0.01  # of the exploration noise at the start and at the end, in units of `exploration`²
HELD_SHARE = 0.1  # the actor waits this share of the run for a critic worth following
SPREAD = 3.0  # of the networks' inputs at the start: they shrink as the actor improves
RUNAWAY = 20 * SPREAD  # a state of this size shows an unstable loop
REVIEWS = 100  # logs, and updates of the multipliers, in a run


class LinearDDPG(DDPG, Learner):
    """DDPG as Algorithm 2 of Naha and Dey (arXiv 2403.16767) uses it: a linear actor and a (10, 50) tanh critic.

    Collection and updates are SB3's own. If the loop turns unstable, the actor goes back to an earlier one,
    and `setbacks` counts it. The arguments that NPG also has mean the same; others go to SB3's DDPG.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"LinearPolicy": LinearTD3Policy}
    policy: LinearTD3Policy
    replay_buffer: RepricedBuffer

    def __init__(
        self,
        policy: str | type[LinearTD3Policy],
        env: GymEnv | str,
        *,
        initial_gain: ArrayLike | None = None,
        exploration: ArrayLike | None = None,
        affine: bool = False,
        delta: Any = None,
        schedule: str = "pi",
        actor_learning_rate: float = 3e-4,
        **options: Any,
    ) -> None:
        self.format = FORMAT
        defaults: dict[str, Any] = {
            "learning_rate": 3e-3,
            "batch_size": 512,
            "buffer_size": 400_000,
            "tau": 0.05,
            "gamma": 0.9,
            "learning_starts": 10_000,
        }
        options["device"] = "cpu"  # the networks are too small to gain from a GPU
        super().__init__(policy, env, replay_buffer_class=RepricedBuffer, **defaults | options)
        self.affine, self.actor_learning_rate = affine, actor_learning_rate
        self.delta = None if delta is None else risk_levels(delta, None)
        self.search = (
            None if self.delta is None else MultiplierSearch(self.delta, check.choice("schedule", schedule, SCHEDULES))
        )
        self.converged, self.setbacks, self.check_steps = False, 0, 0
        self.lam: Array | None = None
        self.verdict: Verdict | None = None
        self._briefing: Briefing | None = None
        self._good: list[Array] = []
        self._recent: list[Array] = []
        self._reviewed = 0
        self._delivered: tuple[Array, ...] = ()
        if self.env is not None and options.get("_init_setup_model", True):
            briefing = make_sampler(self.env, 0).briefing
            self.initial_gain, self.exploration = given_start(briefing, initial_gain, exploration)
            K, offset = untrained(briefing, self.initial_gain, None).law(briefing)
            self.policy.frame.assign(K=K, offset=offset, limits=briefing.input_limit)

    @property
    def controller(self) -> Controller:
        """The actor as a matrix and an offset."""
        return self.policy.controller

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
        if self.env is None:
            raise InputError("the model has no environment; call set_env first")
        self._rng = np.random.default_rng(None if self.seed is None else [self.seed, self._n_updates])
        self._monitor = make_sampler(self.env, self._rng.integers(2**63)).fork(self._rng.integers(2**63))
        if self._briefing is None:
            self._begin()
        self._scorecard = self._monitor.scorecard(
            self.delta, self.affine, 0.0 if self.exploration is None else self.exploration**2
        )
        self.converged, self.verdict = False, None
        self._last_obs, self._reviewed = None, 0 if reset_num_timesteps else self._reviewed
        never = 2**62  # SB3 logs by episodes; `_review` logs by steps
        super().learn(int(total_timesteps), callback, never, tb_log_name, reset_num_timesteps, progress_bar)
        if self.num_timesteps >= self._total_timesteps:
            self._finish()
        return self

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        super().train(gradient_steps, batch_size)
        assert self.env is not None and isinstance(self._last_obs, np.ndarray)
        frame = self.policy.frame
        if np.abs((self._last_obs - frame.target.numpy()) @ frame.white.numpy().T).max() > RUNAWAY:
            self.setbacks += 1
            self.policy.theta[...] = self._good.pop() if self._good else 0
            self.actor_target.load_state_dict(self.actor.state_dict())
            self._last_obs = self.env.reset()  # type: ignore[assignment]
        elif self.num_timesteps - self._reviewed >= self._total_timesteps / REVIEWS:
            self._review()

    def _begin(self) -> None:
        """Find a start, and take the frame's scales from samples under it."""
        monitor = self._monitor
        self._briefing = briefing = monitor.briefing
        start = find_start(monitor, self.initial_gain, self.exploration)
        assert start.exploration is not None
        # Noise that was found by trial is already as loud as the plant can bear.
        self._std = np.diag(start.exploration) / (np.sqrt(VARIANCE[0]) if self.exploration is None else 1)
        loud = replace(start, exploration=np.diag(self._std) * np.sqrt(VARIANCE[0]))
        rollout, xi = monitor.collect(loud, 64 * max(monitor.copies, 64))
        x = rollout.before() - briefing.target[:, None]
        K, offset = start.law(briefing)
        white = whitener(x @ x.T / x.shape[1])
        self.policy.frame.assign(
            K=K,
            offset=offset,
            target=briefing.target,
            white=SPREAD * white,
            affine=self.affine,
            unit=3 * self._std,
        )
        self.gamma = max(self.gamma, 1 - 1 / (5 * Batch(rollout, xi, briefing.target, False).memory))
        if self.search is not None:
            self.search.update(monitor.collect(start.quiet(), 8192)[0], 0.0)
        rewards = rollout.rewards if self.search is None else penalised(rollout, self.search.lam)
        self._reward_scale = float(np.median(rewards)), float(rewards.std()) or 1.0
        self._prepare_buffer()

    def _prepare_buffer(self) -> None:
        self.replay_buffer.centre, self.replay_buffer.scale = self._reward_scale
        self.replay_buffer.lam = None if self.search is None else self.search.lam

    def _actor(self) -> Actor:
        assert self._briefing is not None
        return Actor.from_law(*self.policy.law(), np.diag(self._std), self._briefing)

    def _review(self) -> None:
        """Remember the actor as a stable one, move the multipliers, and log."""
        self._reviewed, self._good = self.num_timesteps, [*self._good[-9:], self.policy.theta.copy()]
        if self.search is not None:
            learning = self._current_progress_remaining < 1 - 2 * HELD_SHARE
            self.search.update(self._monitor.collect(self._actor().quiet(), 32768)[0], 0.1 * learning)
            self.lam = self.search.lam if self.lam is None else 0.8 * self.lam + 0.2 * self.search.lam
            self._prepare_buffer()
            self._last_obs = self._last_obs if self._monitor.snapshot() else self.env.reset()  # type: ignore[union-attr, assignment]
        means, self._recent = np.mean(self._recent, axis=0), []
        known = {"rollout/cost": means[1], "rollout/risk": means[2:]} if len(means) > 1 else {}
        training = {"train/steps_taken_back": self.setbacks, "train/exploration": np.mean(self._noise_std())}
        record(self.logger, {"rollout/return": means[0]} | known | training | search_scalars(self.search))
        if self._scorecard is not None and self.logger.output_formats:
            record(self.logger, self._scorecard.scalars(self.controller))
        self.dump_logs()

    def _finish(self) -> None:
        self.converged = is_stationary(self._monitor, self._actor(), self.lam, self.affine, self.num_timesteps)
        if self.search is not None:
            before, lam = self._actor(), self.search.lam if self.lam is None else self.lam
            after, self.verdict = calibrate(
                self._monitor, before, lam, self.search.delta, self.affine, 10 * self.num_timesteps
            )
            self.policy.move(after.weights - before.weights)
        self.check_steps, self._delivered = self._monitor.taken, self.policy.law()

    def _noise_std(self) -> Array:
        return self._std * np.sqrt(np.interp(self._current_progress_remaining, (0, 1), VARIANCE[::-1]))

    def _sample_action(self, learning_starts: int, action_noise: Any = None, n_envs: int = 1) -> tuple[Array, Array]:
        # Noise in physical units from the first step on: SB3's warm-up would sample the whole action box.
        K, offset = self.policy.law()
        u = offset - np.asarray(self._last_obs) @ K.T + self._noise_std() * self._rng.standard_normal((n_envs, len(K)))
        u = np.clip(u, *self.policy.frame.limits.numpy())
        return u, self.policy.scale_action(u)

    def _store_transition(
        self,
        replay_buffer: Any,
        buffer_action: Array,
        new_obs: Any,
        reward: Array,
        dones: Array,
        infos: list[dict[str, Any]],
    ) -> None:
        self._prepare_buffer()
        super()._store_transition(replay_buffer, buffer_action, new_obs, reward, dones, infos)
        ours = [[info["quadratic_cost"], *info["violations"]] for info in infos if "violations" in info]
        self._recent.append(np.r_[reward.mean(), np.mean(ours, axis=0) if ours else []])

    def _update_learning_rate(self, optimizers: Any) -> None:
        remaining = self._current_progress_remaining
        update_learning_rate(self.critic.optimizer, self.lr_schedule(remaining) * max(remaining, 0.1))
        update_learning_rate(
            self.actor.optimizer, self.actor_learning_rate * max(remaining, 0) * (remaining < 1 - HELD_SHARE)
        )

    def _setup_model(self) -> None:
        check_format("the model", self.format, FORMAT)
        super()._setup_model()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_monitor", "_scorecard", "_rng"]
