"""Natural policy gradient. This module's path is part of the `model.zip` format."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv

from cclqr_gym import InputError
from cclqr_gym import validation as check
from cclqr_gym.briefing import Briefing, Scorecard
from cclqr_gym.problem import risk_levels
from cclqr_gym.validation import Array

from .attach import make_sampler
from .averaging import TOLERANCE, Average
from .base import LinearAlgorithm, is_delivered
from .batch import Batch, Critic, Estimate, estimate
from .calibration import Verdict, calibrate
from .guard import Guard, Progress
from .logs import update_scalars
from .mlp_critic import MLPCritic
from .multiplier import SCHEDULES, MultiplierSearch, penalised
from .pacing import Pace
from .quadratic_critic import QuadraticCritic
from .sampling import Actor, BatchedSampler, Sampler
from .start import find_start, given_start, largest_exploration, untrained

CRITICS: dict[str, Callable[[int, int], Critic]] = {"quadratic": lambda n, seed: QuadraticCritic(), "mlp": MLPCritic}
LARGEST_BATCH = 65536
# γ and η for tasks that can terminate. Endless ones are not discounted: that would move their optimum.
EPISODIC = 0.99, 0.9


@dataclass
class Training:
    """All that one update hands to the next."""

    briefing: Briefing
    goal: str
    critic: Critic
    guard: Guard
    progress: Progress
    episodic: bool = False


class NPG(LinearAlgorithm):
    """Natural policy gradient: Algorithm 1 of Naha and Dey (arXiv 2403.16767), for u = -Kx + noise.

    It learns on any environment with Box spaces. On this package's own, it collects in large batches.
    After `learn`, see `controller` and `converged` and, with a delta, `lam` and `verdict`.

    Args:
        policy: "LinearPolicy".
        env: An environment, its id, or a `VecEnv`.
        initial_gain: A stabilising K. By default the problem's or, failing that, one found by interaction.
        exploration: The noise's standard deviation on each input. By default the problem's, or else adapted.
        critic: "quadratic", or the paper's "mlp".
        affine: Learn an offset too: u = -Kx + offset.
        delta: Ignore the environment's multiplier, and search for the one that gives this risk (Algorithm 3).
        schedule: How that search moves: "pi", or the "paper"'s steps that fall as i^(-1/2).
        step_size: A fixed G'F⁻¹G for every step, as the paper's α_a = 0.005. By default steps adapt.
        average: Deliver the "tail" average of the iterates, or the paper's average of the ten "best".
        batch_size: Steps for each update. By default it grows with the run and with the loop's slowness.
        gamma: The discount. By default none, or 0.99 if episodes terminate.
        gae_lambda: The paper's η. By default it suits the critic.
        overtime: A run that has not converged by `total_timesteps` goes on, up to this multiple of it.
    """

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        *,
        initial_gain: ArrayLike | None = None,
        exploration: ArrayLike | None = None,
        critic: str = "quadratic",
        affine: bool = False,
        delta: Any = None,
        schedule: str = "pi",
        step_size: float | None = None,
        average: str = "tail",
        batch_size: int | None = None,
        gamma: float | None = None,
        gae_lambda: float | None = None,
        overtime: float = 1.0,
        seed: int | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        device: Any = "cpu",
        _init_setup_model: bool = True,
    ) -> None:
        super().__init__(policy, env, seed=seed, tensorboard_log=tensorboard_log, verbose=verbose)
        self.critic = check.choice("critic", critic, CRITICS)
        self.schedule = check.choice("schedule", schedule, SCHEDULES)
        self.average = check.choice("average", average, ("tail", "best"))
        self.affine = affine
        self.delta = None if delta is None else risk_levels(delta, None)
        self.batch_size = None if batch_size is None else check.count("batch_size", batch_size, 16)
        self.step_size = None if step_size is None else check.within("step_size", step_size, 1e-12, 100)
        self.gamma = None if gamma is None else check.within("gamma", gamma, 0, 1)
        self.gae_lambda = None if gae_lambda is None else check.within("gae_lambda", gae_lambda, 0, 1)
        self.overtime = check.within("overtime", overtime, 1, np.inf)
        self.converged = False
        self.lam: Array | None = None
        self.verdict: Verdict | None = None
        self._training: Training | None = None
        if _init_setup_model:
            if self.env is None:
                raise InputError(f"{type(self).__name__} needs an environment")
            briefing = make_sampler(self.env, 0).briefing
            self.initial_gain, self.exploration = given_start(briefing, initial_gain, exploration)
            self._setup_model()
            self._deliver(untrained(briefing, self.initial_gain, self.exploration), briefing)

    @property
    def iterate(self) -> Array:
        """The gain that is collecting samples. The delivered `controller` is an average of these."""
        return self.controller.K if self._training is None else -self._training.progress.actor.weights[:, :-1]

    @property
    def setbacks(self) -> int:
        """How many updates the data showed to be bad, so that they were taken back."""
        return 0 if self._training is None else self._training.guard.taken_back

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        super().set_env(env, force_reset)
        assert self.env is not None
        if self._training is not None and not isinstance(make_sampler(self.env, 0), BatchedSampler):
            self._training.goal = ""  # nothing tells whether it is the same task

    def _direction(self, batch: Batch, found: Estimate) -> Array:
        """F⁻¹G. In the batch's whitened coordinates the Fisher matrix F is the identity."""
        return found.gradient

    def _iterate(self, sampler: Sampler, monitor: Sampler) -> dict[str, Any]:
        training = self._training
        assert training is not None
        guard, now = training.guard, training.progress
        rollout, xi = sampler.collect(now.actor, self._next_batch_size(training, sampler.copies))
        rewards = rollout.rewards if now.search is None else penalised(rollout, now.search.lam)
        batch = None if rollout.diverged.any() else Batch(rollout, xi, training.briefing.target, self.affine)
        if batch is not None and guard.accepts(now, batch, rewards):
            scalars = self._update(training, batch, rewards, monitor)
        else:
            training.progress, scalars = guard.retreat(), {}
            sampler.reset()
            monitor.reset()
        self._conclude(training, sampler.copies)
        return scalars | {"train/steps_taken_back": guard.taken_back}

    def _update(self, training: Training, batch: Batch, rewards: Array, monitor: Sampler) -> dict[str, Any]:
        """One pass of Algorithm 1, and of Algorithm 3 if there is a delta. It returns what to log."""
        now, guard = training.progress, training.guard
        actor, search, reward = now.actor, now.search, float(rewards.mean())
        assert actor.exploration is not None
        now.memory = max(batch.memory, float(np.sqrt(now.memory * batch.memory)))
        training.episodic |= bool(batch.rollout.terminated.any())

        advantages = training.critic.fit(batch, rewards, *self._gamma_and_eta(training))
        found = estimate(batch, advantages)
        now.pace.observe(found)
        step = guard.trust * self._step(now, batch, found)
        now.actor = actor.moved(actor.exploration @ step @ batch.to_weights)

        dual = {} if search is None else {"lam": search.lam, "risk": search.risk}
        now.average.add(batch.size, reward, found.error, weights=actor.weights, gradient=found.gradient, **dual)
        scalars = update_scalars(batch, found, step, actor.exploration, reward, search)
        if search is not None:
            quiet = monitor.collect(now.actor.quiet(), batch.size / 2)[0]
            search.update(quiet, min(now.pace.progress(found, step), len(quiet.rewards) / (4 * now.memory)))
        if self.exploration is None:
            swamped = search is not None and search.is_swamped(batch.risk)
            scale = guard.reward_std or float(found.advantages.std())
            now.actor = now.pace.reshaped(now.actor, scale, largest_exploration(monitor), swamped)
        return scalars

    def _gamma_and_eta(self, training: Training) -> tuple[float, float]:
        gamma, eta = EPISODIC if training.episodic else (1.0, training.critic.eta)
        return gamma if self.gamma is None else self.gamma, eta if self.gae_lambda is None else self.gae_lambda

    def _step(self, now: Progress, batch: Batch, found: Estimate) -> Array:
        """The change of the actor, in standard deviations of its exploration for each whitened regressor."""
        if not found.gradient.any():
            return found.gradient
        direction = self._direction(batch, found)
        if self.step_size is None:
            return now.pace.step(found, direction, now.memory * batch.exploration_share)
        return np.sqrt(self.step_size / np.sum(found.gradient * direction)) * direction

    def _next_batch_size(self, training: Training, copies: int) -> float:
        """Small while any direction will do, larger as noise takes over, and long enough for a slow loop."""
        if self.batch_size is not None:
            return self.batch_size
        now, n = training.progress, len(training.briefing.target)
        least = max(training.critic.least_batch, 8 * copies, 400 * n)
        slow = min(2 * now.memory * max(copies, 64), 4 * LARGEST_BATCH, 2**22 / n)
        return max(least, slow, min(now.average.samples / 16, LARGEST_BATCH))

    def _conclude(self, training: Training, copies: int) -> None:
        """Deliver the average of the iterates, and judge from the data whether it has converged."""
        now, average = training.progress, training.progress.average
        self.converged, self.verdict = False, None
        if not average.samples:
            self._deliver(now.actor, training.briefing)
            return
        weights = average.of_best() if self.average == "best" else average.means["weights"]
        self._deliver(Actor(weights, now.actor.exploration), training.briefing)
        self.lam = None if now.search is None else average.means["lam"]
        shortfall = average.shortfall(float(now.pace.curvatures()[0].mean()))
        settled = average.samples / copies >= 30 * now.memory and training.guard.trust > 0.5
        settled = settled and (now.search is None or now.search.has_settled(average.means["risk"]))
        self.converged = bool(settled and shortfall <= TOLERANCE * training.guard.reward_std)

    def _deliver(self, actor: Actor, briefing: Briefing) -> None:
        K, offset = self._delivered = actor.law(briefing)
        self.policy.assign(K=K, offset=offset, exploration=actor.exploration, limits=briefing.input_limit)

    def _begin(self, sampler: Sampler, monitor: Sampler) -> None:
        state, briefing, controller = self._training, sampler.briefing, self.controller
        self.delta = None if self.delta is None else risk_levels(self.delta, None)  # `load` may have replaced it
        goal = repr((briefing.task, np.asarray(self.delta).tolist(), self.affine, self.critic, self.schedule))
        untouched = is_delivered(self)
        if state is None and untouched:
            actor = find_start(sampler, self.initial_gain, self.exploration)
        elif state is None:
            actor = find_start(sampler, controller.K, self.exploration)
        elif untouched and state.goal == goal:
            return
        else:  # another goal, or parameters set from outside: what was averaged no longer counts
            actor = Actor.from_law(controller.K, controller.offset, state.progress.actor.exploration, briefing)
        critic = CRITICS[self.critic](len(briefing.target), int(self._seed(3).generate_state(1)[0]))
        search = None if self.delta is None else MultiplierSearch(self.delta, self.schedule)
        if search is not None:
            search.update(monitor.collect(actor.quiet(), critic.least_batch)[0], 0.0)
        # A multiplier moves for longer than the gradient shows, so with one, early iterates are worth less.
        average = Average(power=1, travelling=True) if search is None else Average(power=3, travelling=False)
        progress = Progress(actor, Pace(np.zeros((len(actor.weights),) * 2)), average, search)
        self._training = Training(briefing, goal, critic, Guard([progress.copy()]), progress)
        self._conclude(self._training, sampler.copies)

    def _finish(self, checker: Sampler) -> None:
        training = self._training
        assert training is not None
        if self.delta is not None:
            self._conclude(training, checker.copies)
            now = training.progress
            assert now.search is not None
            actor = Actor.from_law(*self._delivered, now.actor.exploration, training.briefing)
            lam = now.search.lam if self.lam is None else self.lam
            # A narrow margin takes long to measure. That is worth it only once converged, and on a fast simulator.
            thorough = self.converged and isinstance(checker, BatchedSampler)
            budget = 4 * now.average.samples if thorough else now.average.samples // 2
            actor, self.verdict = calibrate(checker, actor, lam, self.delta, self.affine, budget)
            self._deliver(actor, training.briefing)

    def _scorecard(self, sampler: Sampler) -> Scorecard | None:
        return sampler.scorecard(self.delta, self.affine, 0.0 if self.exploration is None else self.exploration**2)
