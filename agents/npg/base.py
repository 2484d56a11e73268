"""All of NPG but its update: the arguments, the start and the end of a run, and what can be read from the model."""

import inspect
import warnings
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv

from cclqr_gym import Controller, InputError, InputWarning
from cclqr_gym.agents.common.estimation.advantages import Critic, usual_eta
from cclqr_gym.agents.common.estimation.smoothing import SmoothedRisks
from cclqr_gym.agents.common.multiplier import SCHEDULES, MultiplierRule, MultiplierSearch
from cclqr_gym.agents.common.on_policy_algorithm import CRITIC, TRIALS, OnPolicyAlgorithm, Samplers
from cclqr_gym.agents.common.sb3 import arguments as sb3_arguments
from cclqr_gym.agents.common.start import find_start, untrained
from cclqr_gym.certification.budget import Budget
from cclqr_gym.certification.delivery import Milestones, deliver
from cclqr_gym.core import validation as check
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.arguments import risk_levels
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler

from .averaging import Averaging
from .backtracking import Backtracking
from .choice import AVERAGES, CRITICS, Parts, choose_parts, given_parts, own_copy
from .ending import Ending
from .estimators import LikelihoodRatio, PairedNoise, SmoothedRisk
from .exploration import ExplorationRule
from .iterate import Iterate
from .state import NPGState, Training
from .steps import Metric, StepRule

STEP_SIZES = 1e-12, 100  # anything beyond these is a slip of the hand
# γ and η for tasks that can terminate, and for the paper, which gives none. Other tasks are not discounted: that would
# move their optimum.
DISCOUNTED = 0.99, 0.9
SHORTHAND = {"step_size": "step_rule", "average": "averaging", "schedule": "multiplier_rule"}


class BaseNPG(OnPolicyAlgorithm):
    """`NPG` describes the arguments."""

    _state_class = NPGState
    _hyperparameters = ("paper", "average", "schedule", "step_size", "batch_size", "gamma", "gae_lambda", "history")
    _gauss_newton: ClassVar[bool] = False
    _state: NPGState

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        *,
        initial_gain: ArrayLike | Controller | None = None,
        exploration: ArrayLike | None = None,
        critic: str | Critic | None = None,
        affine: bool = False,
        delta: Any = None,
        schedule: str | None = None,
        step_size: float | None = None,
        average: str | None = None,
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
        paper: bool = False,
        estimator: LikelihoodRatio | None = None,
        metric: Metric | None = None,
        step_rule: StepRule | None = None,
        exploration_rule: ExplorationRule | None = None,
        backtracking: bool | None = None,
        averaging: Averaging | None = None,
        multiplier_rule: MultiplierRule | None = None,
        **others: Any,
    ) -> None:
        name = type(self).__name__
        sb3_arguments.refuse(name, others, sb3_arguments.ON_POLICY, inspect.signature(BaseNPG.__init__).parameters)
        sb3_arguments.warn_of_device(name, device)
        logging = {"tensorboard_log": tensorboard_log, "verbose": verbose}
        super().__init__(
            policy, env, seed=seed, stats_window_size=check.count("stats_window_size", stats_window_size), **logging
        )
        self.paper, self.affine = check.flag("paper", paper), check.flag("affine", affine or False)
        self.critic = check.choice("critic", critic, CRITICS) if isinstance(critic, str) else own_copy("critic", critic)
        self.schedule = None if schedule is None else check.choice("schedule", schedule, SCHEDULES)
        self.average = None if average is None else check.choice("average", average, AVERAGES)
        self.step_size = None if step_size is None else check.within("step_size", step_size, *STEP_SIZES)
        self.estimator, self.metric = own_copy("estimator", estimator), own_copy("metric", metric)
        self.step_rule, self.averaging = own_copy("step_rule", step_rule), own_copy("averaging", averaging)
        self.exploration_rule = own_copy("exploration_rule", exploration_rule)
        self.multiplier_rule = own_copy("multiplier_rule", multiplier_rule)
        self.backtracking = None if backtracking is None else check.flag("backtracking", backtracking)
        self._settle_shorthand()
        sb3_arguments.warn_of_schedule("pi" if schedule is None else self.schedule, delta)
        if multiplier_rule is not None and delta is None:
            warnings.warn("multiplier_rule is not used without a delta", InputWarning, stacklevel=2)
        self.delta = None if delta is None else risk_levels(delta, None)
        self.batch_size = sb3_arguments.batch_size(batch_size, n_steps, lambda: self.n_envs)
        self.gamma = None if gamma is None else check.within("gamma", gamma, 0, 1)
        self.gae_lambda = None if gae_lambda is None else check.within("gae_lambda", gae_lambda, 0, 1)
        self.overtime = check.within("overtime", overtime, 1, np.inf)
        self.tolerance = None if tolerance is None else check.within("tolerance", tolerance, 0, 1)
        self._state = NPGState(entropy=np.random.SeedSequence(self.seed).entropy)
        if _init_setup_model:
            if self.env is None:
                raise InputError(f"{name} needs an environment")
            prior = self._choose_start(history, initial_gain, exploration)
            start = self._state.first_exploration = self.exploration
            if not self._choose_parts(self._make_sampler(0)).exploration_rule.is_fixed:
                self.exploration = None  # it is only where the rule starts, and no part of the objective
            elif start is None:
                self.exploration = start = np.ones(len(prior.operating_input))
            self._setup_model()
            self._deliver(untrained(prior, self.initial_gain, start, self.initial_offset), prior)

    @property
    def parts(self) -> Parts:
        """The parts in use, with those that were chosen automatically."""
        if (training := self._state.training) is None:
            return self._choose_parts(None if self.env is None else self._make_sampler(0))
        parts, is_smoothed = self._choose_parts(None), training.iterate.risks is not None
        chosen = SmoothedRisk() if is_smoothed else PairedNoise() if training.paired else LikelihoodRatio()
        return replace(parts, estimator=self.estimator or chosen, critic=training.critic or parts.critic)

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

    def _settle_shorthand(self) -> None:
        """Refuse two choices of one part, and let the shorthand's attributes say what holds where none was made."""
        given = [name for name in (*SHORTHAND, "critic", *given_parts(vars(self))) if getattr(self, name) is not None]
        for short, part in SHORTHAND.items():
            if short in given and part in given:
                raise InputError(f"{short} is shorthand for {part}; give one of them")
        if self._gauss_newton and "metric" in given:
            raise InputError("GNPG is shorthand for metric=GaussNewton(); give another metric to NPG")
        if self.paper and given:
            remedy = "To change one, give the others as they are in Parts.paper()"
            raise InputError(f"paper=True chooses every part, so it does not go with {given[0]}. {remedy}")
        if not self.paper:
            self.critic = self.critic or "quadratic"
            self.average = self.average or (None if self.averaging else "tail")
            self.schedule = self.schedule or (None if self.multiplier_rule else "pi")

    def _choose_parts(self, sampler: Sampler | None) -> Parts:
        return choose_parts(vars(self), self._gauss_newton, sampler)

    def _settings(self) -> dict[str, Any]:
        return self.parts.names() | ({"critic": self.critic} if isinstance(self.critic, str) else {})

    def _snapshot(self) -> dict[str, Any]:
        return super()._snapshot() | deepcopy(given_parts(vars(self)))  # a user's part may learn in place

    def _gamma_and_eta(self, training: Training, critic: Critic) -> tuple[float, float]:
        gamma, eta = DISCOUNTED if training.episodic or self.paper else (1.0, usual_eta(critic, training.prior))
        return gamma if self.gamma is None else self.gamma, eta if self.gae_lambda is None else self.gae_lambda

    def _should_continue(self, total_timesteps: int) -> bool:
        if (training := self._state.training) is not None:
            is_close = self.tolerance and self._state.converged and training.predicted_improvement() <= self.tolerance
            if is_close or training.diverged:
                return False
        return super()._should_continue(total_timesteps)

    def _setup_training(self, samplers: Samplers) -> None:
        training, prior, controller = self._state.training, samplers.training.prior, self.controller
        parts, untouched = self._choose_parts(samplers.training), self._policy_is_delivered()
        # Other parts can change in mid-run, but these decide what the state holds.
        shaping = (self.critic, self.schedule, *filter(None, (self.estimator, self.multiplier_rule)))
        names = (each if isinstance(each, str | None) else type(each).__name__ for each in shaping)
        objective = repr((prior.task, np.asarray(self.delta).tolist(), self.affine, *names))
        if training is None:
            gain = self.initial_gain if untouched else controller.K
            exploration = self._state.first_exploration if self.exploration is None else self.exploration
            actor = find_start(samplers.training, gain, exploration, self.initial_offset)
            training = self._first_training(samplers.evaluation, parts, actor, objective)
        elif not untouched or training.objective != objective:  # what was averaged no longer counts
            actor = Actor.from_law(controller.K, controller.offset, training.iterate.usual_exploration, prior)
            training = self._first_training(samplers.evaluation, parts, actor, objective)
        training.prior, training.paired = prior, isinstance(parts.estimator, PairedNoise)
        self._state.training = training
        self._deliver_average(parts, training, samplers.training.copies)  # an earlier `learn` may have backed it off

    def _first_training(self, sampler: Sampler, parts: Parts, actor: Actor, objective: str) -> Training:
        prior, critic, is_smoothed = sampler.prior, parts.critic, isinstance(parts.estimator, SmoothedRisk)
        critic.reset(len(prior.target), int(self._seed(CRITIC).generate_state(1)[0]))
        search, risks = None if self.delta is None else MultiplierSearch(self.delta), None
        if is_smoothed or search is not None:
            plain = sampler.collect(actor.deterministic(), sampler.affordable(critic.min_batch_size))[0]
            risks = SmoothedRisks.unknown(prior, plain) if is_smoothed else None
            if search is not None:
                search.update(plain, 0.0, parts.multiplier_rule)
        iterate = Iterate.first(actor, search, risks)
        self._state.milestones = Milestones([actor.weights], self.num_timesteps)
        stored: Any = None if critic is self.critic else critic  # one that was given is saved with the arguments
        return Training(prior, objective, stored, iterate, Backtracking([iterate.copy()]))

    def _deliver_average(self, parts: Parts, training: Training, copies: int) -> None:
        """Deliver the average of the iterates, and judge from the data whether it has converged."""
        self._deliver(training.averaged(parts.averaging), training.prior)
        self.converged, self.verdict = training.has_converged(copies), None
        self.lam = training.iterate.average.means.get("lam")

    def _finish(self, sampler: Sampler, is_interrupted: bool) -> None:
        if (training := self._state.training) is None:
            self._conclude("interrupted", "it was stopped in the search for a start, so the controller is untrained")
            return
        ending = Ending(training, sampler, self.lam, self.affine, self.converged)
        latest = replace(training.averaged(self.parts.averaging), exploration=training.iterate.usual_exploration)
        budget, seed = Budget.after(sampler, self.num_timesteps), self._seed(TRIALS, self._n_updates)
        time, frontier, is_tested = (
            training.iterate.correlation_time,
            partial(ending.frontier, budget),
            not is_interrupted,
        )
        if self.paper:  # its result is tested as it is: there is no other candidate, and no back-off
            delivery = deliver(
                sampler, seed, latest, [], budget, delta=self.delta, correlation_time=time, is_tested=is_tested
            )
        else:
            delivery = self._delivery(sampler, seed, latest, budget, time, frontier, is_tested)
        self._deliver(delivery.trial.actor, training.prior)
        if is_interrupted:
            self._conclude("interrupted")
            return
        longer = partial(self._make_sampler, seed) if self.history and training.prior.hidden_state else None
        is_discounted = self._gamma_and_eta(training, self.parts.critic)[0] < 1 and training.prior.is_linear
        self._conclude(*ending.status(delivery, self.exploration is None, is_discounted, longer), delivery.verdict)
