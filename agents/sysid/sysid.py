"""The learner that identifies the plant and solves for it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv

from cclqr_gym import Controller, InputError
from cclqr_gym.agents.common.on_policy_algorithm import TEST, TRAINING, OnPolicyAlgorithm, OnPolicyState, Samplers
from cclqr_gym.agents.common.sb3 import arguments as sb3_arguments
from cclqr_gym.agents.common.start import untrained
from cclqr_gym.certification.budget import TOLERANCE, Budget
from cclqr_gym.certification.delivery import deliver
from cclqr_gym.certification.estimate import REPLICAS
from cclqr_gym.certification.frontier import Frontier
from cclqr_gym.core import validation as check
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.arguments import risk_levels
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler

from .design import frontier
from .model import Goal
from .progress import Plan, Progress
from .rounds import fitted
from .stages import iterate

# The checks' budget on someone else's simulator: a multiple of the steps of learning, and a least.
TEST_BUDGET, MIN_TEST_BUDGET = 50, 20_000
EFFORT = 100  # cheap steps that take as long as one of learning, with its fits and designs
ALLOWANCE = 1.5  # times the improvement that the model's errors make likely, which a true one may well reach


@dataclass(kw_only=True)
class SysIDState(OnPolicyState):
    """The whole state of SysID. `progress` is None until the first `learn`, and is made anew for a new `objective`."""

    progress: Progress | None = None
    objective: str = ""


class SysID(OnPolicyAlgorithm):
    """Learning by identification: explore, fit a linear model, solve for it, and repeat around that controller.

    It needs far fewer steps than NPG. Where the samples show that the model falls short, as on a plant that is not
    linear, it tunes the design on the simulator. The steps that back the result off to
    delta, and then test it, count in `check_steps`. Every other step counts in `num_timesteps`.

    Args:
        policy: "LinearPolicy".
        env: An environment, its id, or a `VecEnv`. A few long runs show more than many short ones.
        initial_gain: A K or a `Controller` to start from. By default the problem's, or else none.
        exploration: The noise's standard deviation on each input. By default a task's, or else adapted. With a lam,
            this or the problem's own is part of the objective.
        affine: Learn an offset too: u = -Kx + offset.
        delta: Ignore the environment's multiplier, and keep the risk within this.
        history: The past steps whose observations and actions the policy sees too. By default the samples decide.
        test_steps: The budget of the back-off and the test, by default 50 times the steps of learning. With fewer, the
            controller keeps further inside delta and costs more. The test exceeds it only to meet rare disturbances.
    """

    _state_class = SysIDState
    _state: SysIDState
    _least_copies, _hyperparameters = 1, ("test_steps",)
    overtime, setbacks = 1.0, 0

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        *,
        initial_gain: ArrayLike | Controller | None = None,
        exploration: ArrayLike | None = None,
        affine: bool = False,
        delta: Any = None,
        history: int | None = None,
        test_steps: int | None = None,
        seed: int | None = None,
        tensorboard_log: str | None = None,
        verbose: int = 0,
        device: Any = "cpu",
        stats_window_size: int = 100,
        _init_setup_model: bool = True,
        **others: Any,
    ) -> None:
        sb3_arguments.refuse("SysID", others, sb3_arguments.MODEL_BASED, inspect.signature(SysID.__init__).parameters)
        sb3_arguments.warn_of_device("SysID", device)
        logging = {"tensorboard_log": tensorboard_log, "verbose": verbose}
        super().__init__(
            policy, env, seed=seed, stats_window_size=check.count("stats_window_size", stats_window_size), **logging
        )
        self.affine, self.delta = (
            check.flag("affine", affine or False),
            None if delta is None else risk_levels(delta, None),
        )
        self.test_steps = None if test_steps is None else check.count("test_steps", test_steps)
        self._state = SysIDState(entropy=np.random.SeedSequence(self.seed).entropy)
        if _init_setup_model:
            if self.env is None:
                raise InputError("SysID needs an environment")
            prior = self._choose_start(history, initial_gain, exploration)
            # The problem's own sets the objective. On the package's plant it need not hold the learner back as well.
            self.keeps_exploration = exploration is not None or (self.exploration is not None and not prior.is_linear)
            self.least_history = self.history if history is None else None
            self._setup_model()
            self._deliver(untrained(prior, self.initial_gain, self.exploration, self.initial_offset), prior)

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        super().set_env(env, force_reset)
        if not self._make_sampler(0).prior.is_linear:
            self._state.objective = ""  # nothing tells whether it is the same plant

    def _setup_training(self, samplers: Samplers) -> None:
        state, sampler, controller = self._state, samplers.training, self.controller
        lam = None if sampler.stated is None or self.delta is not None else sampler.stated.lam.tolist()
        objective = repr((*self._goal(), lam, self.affine))
        if state.progress is None or objective != state.objective or not self._policy_is_delivered():
            start = Actor.from_law(controller.K, controller.offset, None, sampler.prior).weights
            start[:, -1] *= self.affine
            state.progress, state.objective = Progress(start), objective
        self.converged, self.verdict = False, None

    def _run_iteration(self, samplers: Samplers) -> dict[str, Any]:
        progress = self._state.progress
        assert progress is not None
        seed, sampler = self._seed(TRAINING, self._n_updates), samplers.training
        if sampler.prior.history != self.history:
            sampler = self._make_sampler(seed)
            sampler.listener = samplers.training.listener
        sampler.restart(seed)
        goal, budgets = self._objective(sampler), (self._total_timesteps, self._total_timesteps - self.num_timesteps)
        plan = Plan(goal, *budgets, self.least_history, self.exploration if self.keeps_exploration else None, seed)
        self._state.progress, scalars = iterate(sampler, progress, plan)
        samplers.training.violations += sampler.violations * (sampler is not samplers.training)
        self._deliver_weights(self._state.progress.weights, sampler)
        self.lam = None if self.delta is None else self._state.progress.outlook.lam
        return scalars | {"multiplier/lam": self.lam, "train/history": self.history}

    def _objective(self, sampler: Sampler) -> Goal:
        noise = 0.0 if self.exploration is None or self.delta is not None else self.exploration**2
        return Goal(sampler.stated, self.delta, self.affine, noise * np.eye(len(sampler.prior.operating_input)))

    def _deliver_weights(self, weights: Any, sampler: Sampler) -> None:
        progress = self._state.progress
        assert progress is not None
        prior = sampler.prior.unwindowed()
        if (history := prior.history_of(weights)) != self.history:
            self.history = history
            self._setup_policy()
        self._deliver(Actor(weights, progress.exploration), prior.windowed(history))

    def _finish(self, sampler: Sampler, is_interrupted: bool) -> None:
        progress = self._state.progress
        if is_interrupted or progress is None or progress.rounds is None:
            if progress is not None and progress.rounds is not None:
                self._deliver_weights(progress.tried, sampler)
            self._conclude("interrupted")
            return
        seed, outlook = self._seed(TEST, self._n_updates), progress.outlook
        tester = self._make_sampler(seed, copies=REPLICAS).fork(seed)
        usual = None if tester.is_cheap else max(TEST_BUDGET * self.num_timesteps, MIN_TEST_BUDGET)
        frontier, is_stable = self._own_model(progress, tester)
        delivery = deliver(
            tester,
            seed,
            Actor(progress.weights, progress.exploration),
            progress.earlier(tester.prior),
            Budget.after(tester, self.num_timesteps, EFFORT, self.test_steps or usual),
            delta=self.delta,
            correlation_time=progress.rounds.correlation_time,
            arrival=progress.rounds.arrival,
            frontier=frontier,
            is_noisy=self.exploration is not None and self.delta is None,
            is_stable=is_stable,
        )
        sampler.taken += tester.taken
        self._deliver_weights(delivery.trial.actor.weights, sampler)
        status = delivery.status(ALLOWANCE * outlook.improvement <= TOLERANCE, self.lam)
        if status[0] == "budget" and outlook.is_out_of_reach and delivery.verdict and not delivery.verdict.met:
            status = "stalled", "no controller seems to reach delta"
        self._conclude(*status, delivery.verdict)

    def _own_model(
        self, progress: Progress, sampler: Sampler
    ) -> tuple[Callable[[Actor], Frontier | None] | None, Callable[[Array], bool]]:
        """What gives the frontier at an actor, and what tells whether weights are stable on the model."""
        assert progress.rounds is not None
        if (tuning := progress.tuning) is not None:
            return None if self.delta is None else partial(tuning.frontier, delta=self.delta), tuning.is_stable
        model = fitted(progress.rounds, sampler.prior.unwindowed(), self._objective(sampler), None)[1]
        if model is None:
            return None, lambda weights: True
        return partial(frontier, model), lambda weights: model.loop(weights) is not None
