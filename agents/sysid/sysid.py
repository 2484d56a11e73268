"""The learner that identifies the plant and solves for it."""

import inspect
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv

from cclqr_gym import Controller, InputError
from cclqr_gym.agents.common.checking.calibration import DIVERGED, FIXED_WORK, OVERDRAFT, Verdict
from cclqr_gym.agents.common.checking.delivery import MAX_MARGIN_PRICE, Status
from cclqr_gym.agents.common.checking.measurement import REPLICAS
from cclqr_gym.agents.common.checking.pilot import Pilot, run_pilot
from cclqr_gym.agents.common.checking.sequential import sequential_verdict
from cclqr_gym.agents.common.estimation.improvement import TOLERANCE
from cclqr_gym.agents.common.initialization import untrained
from cclqr_gym.agents.common.on_policy_algorithm import TEST, TRAINING, OnPolicyAlgorithm, OnPolicyState, Samplers
from cclqr_gym.agents.common.sb3 import arguments as sb3_arguments
from cclqr_gym.core import validation as check
from cclqr_gym.problem.arguments import risk_levels
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler

from .estimate import Goal
from .progress import Plan, Progress
from .stages import iterate

# The final test's budget on someone else's simulator: a multiple of the steps of learning, and a least. A test that
# may go on for long lets the design aim close to delta, and mostly ends early all the same.
TEST_BUDGET, MIN_TEST_BUDGET = 20, 20_000
PILOT_SHARE = 1 / 8  # of that, for the run that shows whether the loop is stable
DOUBT = 1.5  # times the saving that the model's errors make likely, which a true one may well reach


@dataclass(kw_only=True)
class SysIDState(OnPolicyState):
    """The whole state of SysID. `progress` is None until the first `learn`, and is made anew for a new `objective`."""

    progress: Progress | None = None
    objective: str = ""


class SysID(OnPolicyAlgorithm):
    """Learning by identification: explore, fit a linear model, solve for it, and repeat around that controller.

    It needs far fewer steps than NPG. Where the samples show that the model falls short, as on a plant that is not
    linear, it tunes the design on the simulator. A verdict always comes from fresh steps of the frozen controller,
    which `check_steps` counts. Every other step counts in `num_timesteps`.

    Args:
        policy: "LinearPolicy".
        env: An environment, its id, or a `VecEnv`. A few long runs show more than many short ones.
        initial_gain: A K or a `Controller` to start from. By default the problem's, or else none.
        exploration: The noise's standard deviation on each input. By default a task's, or else adapted. With a lam,
            this or the problem's own is part of the objective.
        affine: Learn an offset too: u = -Kx + offset.
        delta: Ignore the environment's multiplier, and keep the risk within this.
        history: The past steps whose observations and actions the policy sees too. By default the samples decide.
        test_steps: The most that the final test may take, by default 20 times those of learning. With fewer, the
            controller keeps further inside delta and costs more.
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
        noise = 0.0 if self.exploration is None or self.delta is not None else self.exploration**2
        goal = Goal(sampler.stated, self.delta, self.affine, noise * np.eye(len(progress.start)))
        budgets = self._total_timesteps, self._total_timesteps - self.num_timesteps, self._test_budget(sampler)
        plan = Plan(goal, *budgets, self.least_history, self.exploration if self.keeps_exploration else None, seed)
        self._state.progress, scalars = iterate(sampler, progress, plan)
        samplers.training.violations += sampler.violations * (sampler is not samplers.training)
        self._deliver_weights(self._state.progress.weights, sampler)
        self.lam = None if self.delta is None else self._state.progress.outlook.lam
        return scalars | {"multiplier/lam": self.lam, "train/history": self.history}

    def _test_budget(self, sampler: Sampler) -> float:
        if self.test_steps is not None:
            return self.test_steps
        if sampler.fork(0).is_cheap:
            return OVERDRAFT / (len(sampler.prior.target) + FIXED_WORK)
        return max(TEST_BUDGET * self._total_timesteps, MIN_TEST_BUDGET)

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
        outlook, (pilot, verdict, steps) = progress.outlook, self._tested(progress.weights, sampler, 0)
        is_latest = pilot.is_stable or np.array_equal(progress.tried, progress.weights)
        if not is_latest:  # these samples have then changed the controller
            self.num_timesteps += steps
            pilot, verdict, steps = self._tested(progress.tried, sampler, 1)
        sampler.taken += steps
        status: tuple[Status, str] = "budget", ""
        if not pilot.is_stable:
            status = "unstable", "no controller that was tried is stable"
        elif not is_latest:
            status = "stalled", "the last design was not stable on fresh samples, so an earlier one is delivered"
        elif verdict is not None and not verdict.met:
            status = ("stalled", "no controller seems to reach delta") if outlook.is_out_of_reach else status
        elif DOUBT * outlook.saving <= TOLERANCE and outlook.margin_price <= MAX_MARGIN_PRICE:
            status = "converged", ""
        self._conclude(*status, verdict)

    def _tested(self, weights: Any, sampler: Sampler, attempt: int) -> tuple[Pilot, Verdict | None, int]:
        """Deliver an actor, and run it on fresh steps. It returns their count too."""
        progress = self._state.progress
        assert progress is not None
        self._deliver_weights(weights, sampler)
        seed, actor = self._seed(TEST, self._n_updates, attempt), Actor(weights, None)
        tester = self._make_sampler(seed, copies=REPLICAS).fork(seed)
        tester.restart(seed)
        budget, verdict = self._test_budget(tester), None
        pilot = run_pilot(tester, actor, math.ceil(PILOT_SHARE * budget))
        if self.delta is not None:
            margin = self.delta - progress.outlook.risk
            verdict = sequential_verdict(tester, actor, pilot, self.delta, margin, budget)
            if verdict.reason == DIVERGED:
                pilot = replace(pilot, is_stable=False)
        return pilot, verdict, tester.taken
