"""Natural policy gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv

from cclqr_gym import InputError
from cclqr_gym.agents.common.actor import Actor
from cclqr_gym.agents.common.calibration import calibrate
from cclqr_gym.agents.common.estimation.advantages import usual_eta
from cclqr_gym.agents.common.estimation.batch import Batch
from cclqr_gym.agents.common.estimation.gradient import GradientEstimate, policy_gradient
from cclqr_gym.agents.common.estimation.mlp_critic import MLPCritic
from cclqr_gym.agents.common.estimation.quadratic_critic import QuadraticCritic
from cclqr_gym.agents.common.initialization import find_start, max_exploration, untrained
from cclqr_gym.agents.common.multiplier import SCHEDULES, MultiplierSearch, penalised
from cclqr_gym.agents.common.on_policy_algorithm import CRITIC, OnPolicyAlgorithm, Samplers
from cclqr_gym.agents.common.policies import assign
from cclqr_gym.agents.common.sampling.base import Sampler
from cclqr_gym.agents.common.sampling.batched import BatchedSampler
from cclqr_gym.core import validation as check
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.arguments import risk_levels
from cclqr_gym.problem.prior import PriorKnowledge

from .backtracking import Backtracking
from .exploration import adapt_exploration
from .iterate import Iterate
from .state import NPGState, Training
from .step_size import adaptive_step_size, fixed_step_size, newton_share
from .update import Update

CRITICS: dict[str, Callable[[int, int], MLPCritic | QuadraticCritic]] = {
    "quadratic": lambda n, seed: QuadraticCritic(),
    "mlp": MLPCritic.untrained,
}
MIN_BATCH_SIZE, STEP_SIZES = 16, (1e-12, 100)  # anything beyond these is a slip of the hand
# γ and η for tasks that can terminate. Endless ones are not discounted: that would move their optimum.
EPISODIC = 0.99, 0.9
# The risk that steers the multiplier is measured on this share of a batch: a mean needs less than a gradient.
EVALUATION_SHARE = 0.5
# The multiplier takes at least this many correlation times to go its whole way, since the risk lags it.
MULTIPLIER_LAG = 4
# The final test's budget, as a multiple of the samples learned from. A narrow margin takes long to measure,
# which is worth it only once converged and on a fast simulator.
THOROUGH_TEST, QUICK_TEST = 4, 0.5


class NPG(OnPolicyAlgorithm):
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
        gae_lambda: The paper's η. By default it suits the critic, and is larger if the state is hidden.
        overtime: A run that has not converged by `total_timesteps` goes on, up to this multiple of it.
        history: The past steps whose observations and actions the policy sees too. By default it suits the
            problem's sensors and delays, and is 0 on any other environment.
    """

    _state_class = NPGState
    _state: NPGState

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
        history: int | None = None,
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
        self.batch_size = None if batch_size is None else check.count("batch_size", batch_size, MIN_BATCH_SIZE)
        self.step_size = None if step_size is None else check.within("step_size", step_size, *STEP_SIZES)
        self.gamma = None if gamma is None else check.within("gamma", gamma, 0, 1)
        self.gae_lambda = None if gae_lambda is None else check.within("gae_lambda", gae_lambda, 0, 1)
        self.overtime = check.within("overtime", overtime, 1, np.inf)
        self._state = NPGState(entropy=np.random.SeedSequence(self.seed).entropy)
        if _init_setup_model:
            if self.env is None:
                raise InputError(f"{type(self).__name__} needs an environment")
            prior = self._choose_start(history, initial_gain, exploration)
            self._setup_model()
            self._deliver(untrained(prior, self.initial_gain, self.exploration), prior)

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
        if self._state.training is not None and not isinstance(self._make_sampler(0), BatchedSampler):
            self._state.training.objective = ""  # nothing tells whether it is the same task

    def _update(self, training: Training, batch: Batch, rewards: Array) -> Update:
        """One pass of Algorithm 1."""
        iterate, actor = training.iterate, training.iterate.actor
        assert actor.exploration is not None

        advantages = training.critic.fit(batch, rewards, *self._gamma_and_eta(training))
        estimate = policy_gradient(batch, advantages)
        iterate.curvature = iterate.curvature.updated(estimate)
        direction = self._inverse_metric(batch, estimate)
        step_size = self._step_size(training, batch, estimate, direction)
        step = step_size * direction

        iterate.actor = actor.moved(actor.exploration @ step @ batch.to_weights)
        return Update(actor, batch, float(rewards.mean()), estimate, step)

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
        noise_gain = iterate.correlation_time * batch.exploration_share
        return scale * adaptive_step_size(estimate, direction, iterate.curvature, noise_gain)

    def _run_iteration(self, samplers: Samplers) -> dict[str, Any]:
        training, scalars = self._state.training, {}
        assert training is not None
        if collected := self._collect_rollouts(training, samplers.training):
            update = self._update(training, *collected)
            training.iterate.add_to_average(update)
            scalars = update.scalars(training.iterate.search)
            self._update_multiplier(training, update, samplers.evaluation)
            self._update_exploration(training, update, samplers.training)
        else:
            training.iterate = training.backtracking.roll_back()
            for sampler in samplers:
                sampler.reset()
        self._deliver_average(training, samplers.training.copies)
        return scalars | {"train/steps_taken_back": self.setbacks}

    def _collect_rollouts(self, training: Training, sampler: Sampler) -> tuple[Batch, Array] | None:
        """A batch and its rewards, or None if it shows that the last step was bad."""
        iterate = training.iterate
        rollout, xi = sampler.collect(iterate.actor, self.batch_size or training.batch_size(sampler.copies))
        rewards = rollout.rewards if iterate.search is None else penalised(rollout, iterate.search.lam)
        if rollout.diverged.any():
            return None
        batch = Batch(rollout, xi, training.prior.target, self.affine)
        if not training.backtracking.accepts(iterate, batch, rewards):
            return None
        iterate.observe_correlation_time(batch.correlation_time)
        training.episodic |= bool(rollout.terminated.any())
        return batch, rewards

    def _update_multiplier(self, training: Training, update: Update, sampler: Sampler) -> None:
        """One pass of Algorithm 3, if there is a delta."""
        iterate = training.iterate
        if iterate.search is not None:
            rollout = sampler.collect(iterate.actor.deterministic(), EVALUATION_SHARE * update.batch.size)[0]
            by_actor = newton_share(update.estimate, update.step, iterate.curvature)
            by_plant = len(rollout.rewards) / (MULTIPLIER_LAG * iterate.correlation_time)
            iterate.search.update(rollout, min(by_actor, by_plant))

    def _update_exploration(self, training: Training, update: Update, sampler: Sampler) -> None:
        if self.exploration is None:
            search = training.iterate.search
            dominates = search is not None and search.exploration_dominates(update.batch.risk)
            reward_std = training.backtracking.reward_std or float(update.estimate.advantages.std())
            adapt_exploration(training.iterate, reward_std, max_exploration(sampler), dominates)

    def _deliver_average(self, training: Training, copies: int) -> None:
        """Deliver the average of the iterates, and judge from the data whether it has converged."""
        iterate, average = training.iterate, training.iterate.average
        self.converged, self.verdict = training.has_converged(copies), None
        if not average.samples:
            self._deliver(iterate.actor, training.prior)
            return
        weights = average.of_best() if self.average == "best" else average.means["weights"]
        self._deliver(Actor(weights, iterate.actor.exploration), training.prior)
        self.lam = None if iterate.search is None else average.means["lam"]

    def _deliver(self, actor: Actor, prior: PriorKnowledge) -> None:
        K, offset = self._state.delivered = actor.law(prior)
        self._state.plant = prior.plant
        assign(self.policy, K=K, offset=offset, exploration=actor.exploration, limits=prior.input_limit)
        assign(self.policy, target=prior.target if self.history else None)

    def _setup_training(self, samplers: Samplers) -> None:
        training, prior, controller = self._state.training, samplers.training.prior, self.controller
        self.delta = None if self.delta is None else risk_levels(self.delta, None)  # `load` may have replaced it
        objective = repr((prior.task, np.asarray(self.delta).tolist(), self.affine, self.critic, self.schedule))
        untouched = self._policy_is_delivered()
        if training is None:
            actor = find_start(samplers.training, self.initial_gain if untouched else controller.K, self.exploration)
        elif untouched and training.objective == objective:
            training.prior = prior
            return
        else:  # another objective, or parameters set from outside: what was averaged no longer counts
            actor = Actor.from_law(controller.K, controller.offset, training.iterate.actor.exploration, prior)
        critic = CRITICS[self.critic](len(prior.target), int(self._seed(CRITIC).generate_state(1)[0]))
        search = None if self.delta is None else MultiplierSearch(self.delta, self.schedule)
        if search is not None:
            search.update(samplers.evaluation.collect(actor.deterministic(), critic.min_batch_size)[0], 0.0)
        iterate = Iterate.first(actor, search)
        self._state.training = Training(prior, objective, critic, iterate, Backtracking([iterate.copy()]))
        self._deliver_average(self._state.training, samplers.training.copies)

    def _finish(self, sampler: Sampler) -> None:
        training = self._state.training
        assert training is not None
        if (search := training.iterate.search) is None:
            return
        self._deliver_average(training, sampler.copies)  # an earlier `learn` may have trimmed it
        K, offset = self._state.delivered
        actor = Actor.from_law(K, offset, training.iterate.actor.exploration, training.prior)
        lam = search.lam if self.lam is None else self.lam
        thorough = self.converged and isinstance(sampler, BatchedSampler)
        budget = int((THOROUGH_TEST if thorough else QUICK_TEST) * training.iterate.average.samples)
        actor, self.verdict = calibrate(sampler, actor, lam, search.delta, self.affine, budget)
        self._deliver(actor, training.prior)
