"""Natural policy gradient."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv

from cclqr_gym import Controller, InputError, InputWarning
from cclqr_gym.agents.common.checking.delivery import Milestones
from cclqr_gym.agents.common.estimation.advantages import usual_eta
from cclqr_gym.agents.common.estimation.gradient import GradientEstimate, exploration_cost, policy_gradient
from cclqr_gym.agents.common.estimation.limits import NotLinear
from cclqr_gym.agents.common.estimation.mlp_critic import MLPCritic
from cclqr_gym.agents.common.estimation.quadratic_critic import MAX_DIRECT, QuadraticCritic
from cclqr_gym.agents.common.estimation.smoothing import SmoothedRisks, is_centred
from cclqr_gym.agents.common.initialization import find_start, max_exploration, untrained
from cclqr_gym.agents.common.multiplier import SCHEDULES, MultiplierSearch
from cclqr_gym.agents.common.on_policy_algorithm import CRITIC, TRIALS, OnPolicyAlgorithm, Samplers
from cclqr_gym.agents.common.sb3 import arguments as sb3_arguments
from cclqr_gym.core import validation as check
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.problem.arguments import risk_levels
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler
from cclqr_gym.sampling.batch import Batch
from cclqr_gym.sampling.rewards import size_of_cost

from .backtracking import Backtracking
from .ending import Ending
from .exploration import adapt_exploration
from .iterate import Iterate
from .state import NPGState, Training
from .step_size import adaptive_step_size, fixed_step_size, newton_share
from .update import Update, plain_scalars

CRITICS: dict[str, Callable[[int, int], MLPCritic | QuadraticCritic]] = {
    "quadratic": lambda n, seed: QuadraticCritic(),
    "mlp": MLPCritic.untrained,
}
MIN_BATCH_SIZE, STEP_SIZES = 16, (1e-12, 100)  # anything beyond these is a slip of the hand
# γ and η for tasks that can terminate. Endless ones are not discounted: that would move their optimum.
EPISODIC = 0.99, 0.9
# The multiplier takes at least this many correlation times to go its whole way, since the risk lags it.
MULTIPLIER_LAG = 4


class NPG(OnPolicyAlgorithm):
    """Natural policy gradient: Algorithm 1 of Naha and Dey (arXiv 2403.16767), for u = -Kx + noise.

    A linear policy is for holding a plant near a set point, and needs Box spaces. On this package's own environment
    it collects in large batches. After `learn`, see `controller` and `status` and, with a delta, `lam` and `verdict`.

    Args:
        policy: "LinearPolicy".
        env: An environment, its id, or a `VecEnv`.
        initial_gain: A stabilising K or `Controller`. By default the problem's, or else one found by interaction.
        exploration: The noise's standard deviation on each input. By default the problem's, or else adapted.
        critic: "quadratic", or the paper's "mlp".
        affine: Learn an offset too: u = -Kx + offset.
        delta: Ignore the environment's multiplier, and search for the one that gives this risk (Algorithm 3).
        schedule: How that search moves: "pi", or the "paper"'s steps that fall as i^(-1/2).
        step_size: A fixed G'F⁻¹G for every step, as the paper's α_a = 0.005. By default steps adapt.
        average: Deliver the "tail" average of the iterates, or the paper's average of the ten "best".
        batch_size: Steps for each update, rounded up to a whole step of every copy: of 512 or more on this package's
            own environment. By default it grows with the run and with the loop's slowness.
        gamma: The discount. By default none, or 0.99 if episodes terminate.
        gae_lambda: The paper's η. By default it suits the critic, and is larger if the state is hidden.
        overtime: A run that has not converged by `total_timesteps` goes on, up to this multiple of it.
        history: The past steps whose observations and actions the policy sees too. By default it suits the
            problem's sensors and delays, and is 0 on any other environment.
        n_steps: The batch's size as Stable-Baselines3 gives it: in steps of each environment.
        tolerance: End before `total_timesteps`, once the saving that is left is estimated under this share of the cost.
    """

    _state_class = NPGState
    _hyperparameters = ("critic", "average", "schedule", "step_size", "batch_size", "gamma", "gae_lambda", "history")
    _state: NPGState
    tolerance: float | None = None

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        *,
        initial_gain: ArrayLike | Controller | None = None,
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
        history: int | None = None,
        seed: int | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        device: Any = "cpu",
        _init_setup_model: bool = True,
        n_steps: int | None = None,
        stats_window_size: int = 100,
        tolerance: float | None = None,
        **others: Any,
    ) -> None:
        sb3_arguments.refuse(
            type(self).__name__, others, sb3_arguments.ON_POLICY, inspect.signature(NPG.__init__).parameters
        )
        sb3_arguments.warn_of_device(type(self).__name__, device)
        logging = {"tensorboard_log": tensorboard_log, "verbose": verbose}
        super().__init__(
            policy, env, seed=seed, stats_window_size=check.count("stats_window_size", stats_window_size), **logging
        )
        if n_steps is not None:
            if batch_size is not None:
                raise InputError("there are no minibatches, so batch_size is n_steps times the environments; give one")
            if (batch_size := check.count("n_steps", n_steps) * self.n_envs) < MIN_BATCH_SIZE:
                note = f"n_steps gives batches of {batch_size} steps, so the least, {MIN_BATCH_SIZE}, is used instead"
                warnings.warn(note, InputWarning, stacklevel=2)
                batch_size = MIN_BATCH_SIZE
        self.critic = check.choice("critic", critic, CRITICS)
        self.schedule = check.choice("schedule", schedule, SCHEDULES)
        self.average = check.choice("average", average, ("tail", "best"))
        sb3_arguments.warn_of_schedule(self.schedule, delta)
        self.affine = check.flag("affine", affine or False)
        self.delta = None if delta is None else risk_levels(delta, None)
        self.batch_size = None if batch_size is None else check.count("batch_size", batch_size, MIN_BATCH_SIZE)
        self.step_size = None if step_size is None else check.within("step_size", step_size, *STEP_SIZES)
        self.gamma = None if gamma is None else check.within("gamma", gamma, 0, 1)
        self.gae_lambda = None if gae_lambda is None else check.within("gae_lambda", gae_lambda, 0, 1)
        self.overtime = check.within("overtime", overtime, 1, np.inf)
        self.tolerance = None if tolerance is None else check.within("tolerance", tolerance, 0, 1)
        self._state = NPGState(entropy=np.random.SeedSequence(self.seed).entropy)
        if _init_setup_model:
            if self.env is None:
                raise InputError(f"{type(self).__name__} needs an environment")
            prior = self._choose_start(history, initial_gain, exploration)
            self._setup_model()
            self._deliver(untrained(prior, self.initial_gain, self.exploration, self.initial_offset), prior)

    @property
    def iterate(self) -> Array:
        """The gain that is collecting samples. The delivered `controller` is an average of these."""
        training = self._state.training
        return self.controller.K if training is None else -training.iterate.actor.weights[:, :-1]

    @property
    def setbacks(self) -> int:
        """How many updates the data showed to be bad, so that they were taken back."""
        return 0 if self._state.training is None else self._state.training.backtracking.setbacks

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        super().set_env(env, force_reset)
        if self._state.training is not None and not self._make_sampler(0).has_own_copies:
            self._state.training.objective = ""  # nothing tells whether it is the same task

    def _update(self, training: Training, batch: Batch, rewards: Array) -> Update:
        """One pass of Algorithm 1."""
        iterate, actor = training.iterate, training.iterate.actor
        assert actor.exploration is not None

        estimate = self._estimate(training, batch, rewards)
        direction = self._inverse_metric(batch, estimate)
        step_size = self._step_size(training, batch, estimate, direction)
        step = step_size * direction

        iterate.actor = actor.moved(actor.exploration @ step @ batch.to_weights)
        return Update(actor, batch, float(rewards.mean()), estimate, step)

    def _estimate(self, training: Training, batch: Batch, rewards: Array) -> GradientEstimate:
        """The gradient, from the critic's advantages. The curvature is brought up to date."""
        iterate, known = training.iterate, 0 * training.iterate.curvature.matrix
        if iterate.risks is not None:  # the exploration's own cost would be most of the noise
            known = iterate.curvature.matrix
            rewards = rewards + exploration_cost(batch, known)
        estimate = policy_gradient(batch, training.critic.fit(batch, rewards, *self._gamma_and_eta(training)))
        estimate = replace(estimate, curvature=estimate.curvature + known)
        iterate.curvature = iterate.curvature.updated(estimate)
        return estimate

    def _gamma_and_eta(self, training: Training) -> tuple[float, float]:
        gamma, eta = EPISODIC if training.episodic else (1.0, usual_eta(training.critic, training.prior))
        return gamma if self.gamma is None else self.gamma, eta if self.gae_lambda is None else self.gae_lambda

    def _inverse_metric(self, batch: Batch, estimate: GradientEstimate) -> Array:
        """F⁻¹G. In the batch's whitened coordinates the Fisher matrix F is the identity."""
        return estimate.gradient

    def _step_size(self, training: Training, batch: Batch, estimate: GradientEstimate, direction: Array) -> float:
        if not estimate.gradient.any():
            return 0.0
        iterate, scale = training.iterate, training.backtracking.step_scale
        if self.step_size is not None:
            return scale * fixed_step_size(estimate, direction, self.step_size)
        # A loop whose episodes terminate is never stationary, so there is no stationary spread to guard.
        noise_gain = 0.0 if training.episodic else iterate.correlation_time * batch.exploration_share
        return scale * adaptive_step_size(estimate, direction, iterate.curvature, noise_gain)

    def _run_iteration(self, samplers: Samplers) -> dict[str, Any]:
        training, scalars = self._state.training, {}
        assert training is not None
        if collected := self._collect_rollouts(training, samplers.training):
            update = self._update(training, *collected)
            training.iterate.add_to_average(update, training.cost)
            scalars = update.scalars(training.iterate.search)
            scalars |= self._evaluate(training, update, samplers)
            self._update_exploration(training, update, samplers.training)
        else:
            training.iterate = training.backtracking.roll_back()
            samplers.reset()
        self._deliver_average(training, samplers.training.copies)
        self._state.milestones = self._state.milestones.after(self.num_timesteps, self._average(training).weights)
        if self.exact_reference is not None and self.logger.output_formats:  # `exact/` is of the iterates' average
            scalars["iterate/spectral_radius"] = self.exact_reference.spectral_radius(self.iterate, self.policy.filter)
        return scalars | {"train/steps_taken_back": self.setbacks}

    def _should_continue(self, total_timesteps: int) -> bool:
        training = self._state.training
        if self.tolerance and training and self._state.converged and training.saving() <= self.tolerance:
            return False
        return super()._should_continue(total_timesteps)

    def _collect_rollouts(self, training: Training, sampler: Sampler) -> tuple[Batch, Array] | None:
        """A batch and its rewards, or None if it shows that the last step was bad."""
        iterate = training.iterate
        training.paired = sampler.paired = sampler.can_pair and self._may_pair(sampler)
        size = self.batch_size or training.batch_size(sampler, bool(self.tolerance))
        rollout, xi = sampler.collect(iterate.actor, size)
        if rollout.diverged.any():
            return None
        batch, rewards = Batch(rollout, xi, training.prior.target, self.affine), iterate.rewards(rollout)
        if not training.backtracking.accepts(iterate, batch, rewards):
            return None
        iterate.observe_correlation_time(batch)
        training.episodic |= bool(rollout.terminated.any())
        return batch, rewards

    def _evaluate(self, training: Training, update: Update, samplers: Samplers) -> dict[str, Any]:
        """Run the new actor without exploration, if a multiplier or smoothed risks need that. It returns curves."""
        iterate, rollout = training.iterate, update.batch.rollout
        if iterate.search is not None or iterate.risks is not None:
            size = iterate.evaluation_share * update.batch.size
            rollout = samplers.evaluation.collect(iterate.actor.deterministic(), size)[0]
        training.cost = size_of_cost(rollout)
        if iterate.search is not None:  # one pass of Algorithm 3
            by_actor = newton_share(update.estimate, update.step, iterate.curvature)
            by_plant = len(rollout.rewards) / (MULTIPLIER_LAG * iterate.correlation_time)
            iterate.search.update(rollout, min(by_actor, by_plant))
        elif iterate.risks is None:
            training.exploring_risk = update.batch.risk
        return {} if iterate.risks is None else self._update_risks(training, update, rollout, samplers)

    def _update_risks(self, training: Training, update: Update, plain: Rollout, samplers: Samplers) -> dict[str, Any]:
        """Smooth the risks anew, or go back to the indicators for good if the samples show that to be unsound."""
        iterate = training.iterate
        assert iterate.risks is not None
        if self.affine or is_centred(plain, training.prior.target):
            with suppress(NotLinear):
                if not plain.diverged.any():
                    iterate.risks = iterate.risks.updated(update.batch.rollout, plain, self.delta, self.affine)
                return plain_scalars(plain, iterate.search)
        start = training.backtracking.history[0]
        training.iterate = Iterate.first(replace(start.actor, weights=update.actor.weights), iterate.search, None)
        training.backtracking = Backtracking([replace(start, risks=None), training.iterate.copy()])
        samplers.reset()
        return {}

    def _update_exploration(self, training: Training, update: Update, sampler: Sampler) -> None:
        iterate, backtracking = training.iterate, training.backtracking
        if iterate.risks is not None:
            size = iterate.widening * backtracking.step_scale**2 * training.cost
            adapt_exploration(iterate, size, max_exploration(sampler), False)
        elif self.exploration is None and iterate.average.samples:
            dominates = iterate.search is not None and iterate.search.exploration_dominates(update.batch.risk)
            reward_std = backtracking.reward_std
            if training.episodic or not reward_std:  # what varies most is then an episode's length
                reward_std = float(update.estimate.advantages.std())
            adapt_exploration(iterate, reward_std, max_exploration(sampler), dominates)

    def _average(self, training: Training) -> Actor:
        actor, average = training.iterate.actor, training.iterate.average
        if not average.samples:
            return actor
        return replace(actor, weights=average.of_best() if self.average == "best" else average.means["weights"])

    def _deliver_average(self, training: Training, copies: int) -> None:
        """Deliver the average of the iterates, and judge from the data whether it has converged."""
        self._deliver(self._average(training), training.prior)
        self.converged, self.verdict = training.has_converged(copies), None
        self.lam = training.iterate.average.means.get("lam")

    def _setup_training(self, samplers: Samplers) -> None:
        training, prior, controller = self._state.training, samplers.training.prior, self.controller
        objective = repr((prior.task, np.asarray(self.delta).tolist(), self.affine, self.critic, self.schedule))
        untouched = self._policy_is_delivered()
        if training is None:
            gain = self.initial_gain if untouched else controller.K
            actor = find_start(samplers.training, gain, self.exploration, self.initial_offset)
        elif untouched and training.objective == objective:
            training.prior = prior
            self._deliver_average(training, samplers.training.copies)  # an earlier `learn` may have trimmed it
            return
        else:  # another objective, or parameters set from outside: what was averaged no longer counts
            actor = Actor.from_law(controller.K, controller.offset, training.iterate.usual_exploration, prior)
        critic = CRITICS[self.critic](len(prior.target), int(self._seed(CRITIC).generate_state(1)[0]))
        search, risks = None if self.delta is None else MultiplierSearch(self.delta, self.schedule), None
        if (may_smooth := self._may_smooth(samplers.training)) or search is not None:
            size = samplers.evaluation.affordable(critic.min_batch_size)
            plain = samplers.evaluation.collect(actor.deterministic(), size)[0]
            risks = SmoothedRisks.unknown(prior, plain) if may_smooth else None
            if search is not None:
                search.update(plain, 0.0)
        iterate = Iterate.first(actor, search, risks)
        self._state.training = Training(prior, objective, critic, iterate, Backtracking([iterate.copy()]))
        self._state.milestones = Milestones([actor.weights], self.num_timesteps)
        self._deliver_average(self._state.training, samplers.training.copies)

    def _may_smooth(self, sampler: Sampler) -> bool:
        """Whether the plant stays linear and fully seen under any exploration, and the user has left that open."""
        prior = sampler.prior
        is_linear = sampler.is_cheap and prior.input_limit is None and not prior.hidden_state
        chosen = self.exploration, self.step_size, self.gamma, self.batch_size
        return is_linear and self.critic == "quadratic" and self.average == "tail" and all(x is None for x in chosen)

    def _may_pair(self, sampler: Sampler) -> bool:
        """Whether to compare copies under the same noise. That pays where the exploration cannot grow to drown it."""
        prior = sampler.prior
        is_plain = self.critic == "quadratic" and self.delta is None and self.gamma is None and not prior.hidden_state
        return is_plain and self.exploration is not None and len(prior.target) <= MAX_DIRECT

    def _finish(self, sampler: Sampler, is_interrupted: bool) -> None:
        if (training := self._state.training) is None:
            self._conclude("interrupted", "it was stopped in the search for a start, so the controller is untrained")
            return
        ending = Ending(training, sampler, self.lam, self.affine, self.converged, self.overtime)
        latest = replace(self._average(training), exploration=training.iterate.usual_exploration)
        test = None if self.delta is None or is_interrupted else ending.test
        seed = self._seed(TRIALS, self._n_updates)
        delivery = self._best_actor(sampler, seed, latest, training.iterate.correlation_time, test)
        self._deliver(delivery.trial.actor, training.prior)
        if is_interrupted:
            self._conclude("interrupted")
            return
        longer = partial(self._make_sampler, seed) if self.history and training.prior.hidden_state else None
        is_discounted = self.gamma is not None and self.gamma < 1 and training.prior.is_linear
        self._conclude(*ending.status(delivery, self.exploration is None, is_discounted, longer), delivery.verdict)
