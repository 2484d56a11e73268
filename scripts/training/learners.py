"""From a run's settings to a learner. `train` and `sweep` share this."""

from typing import TYPE_CHECKING, Any, Literal

from pydantic import BaseModel, ConfigDict

from cclqr_gym import Controller, InputError, Problem
from cclqr_gym.core.formatting import round_count
from cclqr_gym.exact.reference import ExactReference
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.problem.prior import NO_INTEGRAL
from cclqr_gym.scripts.common.simulation import SimulatedTask, Simulation

if TYPE_CHECKING:
    from cclqr_gym.agents import NPG, LinearDDPG, SysID

    AnyLearner = NPG | LinearDDPG | SysID

ALGORITHMS = ("npg", "gnpg", "ddpg", "sysid")
Ablation = Literal[
    "estimator", "critic", "step_rule", "exploration_rule", "backtracking", "averaging", "multiplier_rule", "units"
]
# The default steps. The mlp critic is the paper's, and has its budget; a delta also has a multiplier to find.
LAM_STEPS, DELTA_STEPS, PAPER_STEPS, DDPG_STEPS = 20_000_000, 30_000_000, 50_000_000, 5_000_000
SYSID_STEPS = 300_000
LAM_TOLERANCE = 2e-5  # of the cost: a predicted improvement below this ends a default run, at a gap under 0.01 %
# A simulator gets the steps that it takes in these seconds, within limits. The test may take twice as long again.
SIMULATOR_SECONDS, MIN_SIMULATOR_STEPS = 120, 20_000
SYSID_SECONDS, MIN_SYSID_STEPS, MAX_SYSID_STEPS = 60, 5000, 3_000_000
# SysID's checks may take the first of these multiples of its learning that fits the seconds, or else the last. They are
# far apart, so that the scatter of a measured speed seldom changes a run. Most take two thirds of that.
TEST_MULTIPLES, TEST_SECONDS, MIN_TEST_STEPS = (50, 10, 3), 180, 20_000
# A run that has not converged goes on for up to a minute or so. Above so many states, steps cost their square.
MAX_STEPS, SMALL_PLANT = 120_000_000, 12
# NPG fills the compiled rollout's loops. DDPG updates once for each vector step, and so needs fewer copies.
# SysID sees more in a few long runs.
COPIES, DDPG_COPIES, SYSID_COPIES = 512, 64, 4
DDPG_UPDATE_STEPS = 128  # to an update: they are cheap beside it, and it is noise that limits the result
# So a run that has this many updates gives further steps to each: more copies, and a batch of twice the new steps.
DDPG_UPDATES, DDPG_MAX_WIDTH, DDPG_LEAST_BATCH = 9000, 4, 512
DDPG_TIME_LIMIT = 1000  # the environment's own


class Settings(BaseModel):
    """All that decides a training run, given its problem. Without `lam`, the problem's deltas are the goal.

    `init` holds a controller's law. `simulator` is a name for the record, and is never run. An `ablation`, which has
    no flag, names one part of NPG or GNPG to replace by the paper's. With `paper`, "units" standardises nothing.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    algo: Literal["npg", "gnpg", "ddpg", "sysid"] = "npg"
    lam: list[float] | None = None
    critic: Literal["quadratic", "mlp"] | None = None
    affine: bool = False
    steps: int | None = None
    seed: int = 0
    schedule: Literal["pi", "paper"] = "pi"
    step_size: float | None = None
    average: Literal["tail", "best"] | None = None
    history: int | None = None
    test_steps: int | None = None
    init: dict[str, Any] | None = None
    simulator: str | None = None
    paper: bool = False
    ablation: Ablation | None = None

    def budget(self) -> int:
        """The steps to take."""
        if self.paper and self.algo != "ddpg":  # which would need half an hour
            return self.steps or PAPER_STEPS
        usual = PAPER_STEPS if self.critic == "mlp" else DELTA_STEPS if self.lam is None else LAM_STEPS
        return self.steps or {"ddpg": DDPG_STEPS, "sysid": SYSID_STEPS}.get(self.algo, usual)

    def ddpg_width(self) -> int:
        """The multiple of DDPG's usual copies, and of its usual steps to an update, that the budget affords."""
        if self.paper:  # its small, constant steps need every update
            return 1
        return min(max(self.budget() // (DDPG_UPDATES * DDPG_UPDATE_STEPS), 1), DDPG_MAX_WIDTH)

    def at_speed(self, speed: float) -> "Settings":
        """With the steps for a simulator that takes so many a second, unless they are given."""
        if self.algo != "sysid":
            usual = max(min(SIMULATOR_SECONDS * speed, self.budget()), MIN_SIMULATOR_STEPS)
            return self.model_copy(update={"steps": self.steps or round_count(usual)})
        steps = self.steps or round_count(max(min(SYSID_SECONDS * speed, MAX_SYSID_STEPS), MIN_SYSID_STEPS))
        multiple = next((each for each in TEST_MULTIPLES if each * steps <= TEST_SECONDS * speed), TEST_MULTIPLES[-1])
        test_steps = self.test_steps or max(multiple * steps, MIN_TEST_STEPS)
        return self.model_copy(update={"steps": steps, "test_steps": test_steps})

    def stopping(self, problem: Problem | SimulatedTask) -> dict[str, Any]:
        """How far past a default budget a run may go if it has not converged, and when it may end before it."""
        if self.steps or self.paper or self.algo == "sysid" or not isinstance(problem, Problem):
            return {"overtime": 1.0, "tolerance": None}
        most = MAX_STEPS / max(1, problem.n / SMALL_PLANT) ** 2  # large plants step slowly
        return {"overtime": max(1.0, most / self.budget()), "tolerance": None if self.lam is None else LAM_TOLERANCE}

    def checked(self, problem: Problem | SimulatedTask) -> "Settings":
        """The settings with their defaults filled in. Those that do not fit together are refused."""
        if problem.integral:
            raise InputError(NO_INTEGRAL)
        if self.lam is not None:
            multipliers(self.lam, len(problem.constraints))
            if self.schedule != "pi":
                raise InputError("--schedule steers the search for a delta, so it does not go with --lam")
        if self.paper:
            self._require_printed()
        if self.algo == "ddpg" and (self.critic == "quadratic" or self.step_size or self.average):
            raise InputError("ddpg always has the mlp critic; --critic, --step-size and --average are for npg and gnpg")
        if self.algo == "sysid" and (self.critic or self.step_size or self.average or self.schedule != "pi"):
            raise InputError(
                "sysid solves its model, so it takes none of --critic, --step-size, --average and --schedule"
            )
        if self.algo != "sysid" and self.test_steps:
            raise InputError("--test-steps is for sysid; the other learners size their tests by --steps")
        if self.paper or self.algo in ("ddpg", "sysid"):
            return self.model_copy(update={"critic": None})
        return self.model_copy(update={"critic": self.critic or "quadratic", "average": self.average or "tail"})

    def _require_printed(self) -> None:
        if self.algo == "sysid":
            raise InputError("the paper has no sysid, so --paper is for npg, gnpg and ddpg")
        given = {"--critic": self.critic, "--step-size": self.step_size, "--average": self.average}
        if flags := [flag for flag, value in (given | {"--schedule": self.schedule != "pi"}).items() if value]:
            raise InputError(f"--paper chooses every part of the algorithm, so leave out {' and '.join(flags)}")


def make_env(plant: Problem | Simulation, settings: Settings) -> Any:
    """Only DDPG runs with a time limit: without one, slow plants reach their long-run variance."""
    from cclqr_gym.envs.vec_env import ChanceConstrainedLQRVecEnv
    from cclqr_gym.simulators.vec_env import SimulatorVecEnv

    if isinstance(plant, Simulation):
        plant.pool.objective.set_lam(settings.lam or 0.0)
        return SimulatorVecEnv(plant.pool)
    copies = {"ddpg": DDPG_COPIES * settings.ddpg_width(), "sysid": SYSID_COPIES}.get(settings.algo, COPIES)
    return ChanceConstrainedLQRVecEnv(
        copies, DDPG_TIME_LIMIT if settings.algo == "ddpg" else None, plant, settings.lam or 0.0
    )


def learner_class(settings: Settings) -> Any:
    from cclqr_gym.agents import GNPG, NPG, LinearDDPG, SysID

    return {"npg": NPG, "gnpg": GNPG, "ddpg": LinearDDPG, "sysid": SysID}[settings.algo]


def make_learner(plant: Problem | Simulation, settings: Settings) -> "AnyLearner":
    """An untrained learner on its environment."""
    env, options = make_env(plant, settings), settings.model_dump(include={"affine", "seed", "history"})
    if settings.algo == "ddpg":
        steps = DDPG_UPDATE_STEPS * settings.ddpg_width()
        options |= {"train_freq": max(steps // env.num_envs, 1), "schedule": settings.schedule}
        options |= {} if settings.paper else {"batch_size": max(2 * steps, DDPG_LEAST_BATCH)}
    elif settings.algo == "sysid":
        options["test_steps"] = settings.test_steps
    else:
        options |= settings.model_dump(include={"critic", "step_size", "average", "schedule"}, exclude_none=True)
        options |= settings.stopping(plant)
    if settings.paper:
        options = {key: value for key, value in options.items() if key != "schedule"} | {"paper": True}
    if settings.init is not None:
        options["initial_gain"] = Controller(**settings.init)
    options["delta"] = plant.deltas if settings.lam is None else None
    if settings.ablation is not None:
        return _ablated(env, settings, options)
    return learner_class(settings)("LinearPolicy", env, **options)


def _ablated(env: Any, settings: Settings, options: dict[str, Any]) -> "NPG":
    from cclqr_gym.agents import parts

    paper = parts.Parts.paper(settings.algo == "gnpg")
    if (name := str(settings.ablation)) != "units":
        options.pop({"averaging": "average", "multiplier_rule": "schedule"}.get(name, name), None)
        return learner_class(settings)("LinearPolicy", env, **options, **{name: getattr(paper, name)})
    model = learner_class(settings)("LinearPolicy", env, **options)
    model.critic = parts.MLPCritic(printed=True, standardise=False)
    model.metric = parts.GaussNewton(damping=0.0, standardise=False) if settings.algo == "gnpg" else None
    return model


def exact_reference(problem: Problem, settings: Settings) -> ExactReference:
    """What a run is scored against, for when its learner, which holds the same, is not at hand."""
    is_standard = settings.algo != "ddpg" and (settings.paper or settings.ablation == "exploration_rule")
    variance = float(is_standard) if problem.exploration is None else problem.exploration**2
    delta = problem.deltas if settings.lam is None else None
    return ExactReference(problem, settings.lam, delta, settings.affine, variance)
