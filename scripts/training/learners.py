"""From a run's settings to a learner, and from a trained learner to its results. `train` and `sweep` share this."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from cclqr_gym import Controller, InputError, Problem, score
from cclqr_gym.core.formatting import percent
from cclqr_gym.exact.reference import ExactReference
from cclqr_gym.exact.scoring import RUNS_AWAY
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.problem.prior import NO_INTEGRAL
from cclqr_gym.scripts.common.performance import EXCEEDED, MISSED, delta_status, performance

if TYPE_CHECKING:
    from cclqr_gym.agents import NPG, LinearDDPG

ALGORITHMS = ("npg", "gnpg", "ddpg")
# The default steps. The mlp critic is the paper's, with its budget; a delta also has a multiplier to find.
LAM_STEPS, DELTA_STEPS, MLP_STEPS, DDPG_STEPS = 20_000_000, 30_000_000, 50_000_000, 1_500_000
# A run that has not converged goes on for up to a minute or so. Above so many states, steps cost their square.
MAX_STEPS, SMALL_PLANT = 120_000_000, 12
# NPG fills the compiled rollout's loops. DDPG updates once for each vector step, and so needs fewer copies.
COPIES, DDPG_COPIES = 512, 64
DDPG_TRAIN_FREQ = 2  # vector steps to an update: they are cheap beside it, and it is noise that limits the result
DDPG_TIME_LIMIT = 1000  # the environment's own


class Settings(BaseModel):
    """All that decides a training run, given its problem. Without `lam`, the problem's deltas are the goal."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    algo: Literal["npg", "gnpg", "ddpg"] = "npg"
    lam: list[float] | None = None
    critic: Literal["quadratic", "mlp"] | None = None
    affine: bool = False
    steps: int | None = None
    seed: int = 0
    schedule: Literal["pi", "paper"] = "pi"
    step_size: float | None = None
    average: Literal["tail", "best"] | None = None
    history: int | None = None

    def budget(self) -> int:
        """The steps to take."""
        usual = MLP_STEPS if self.critic == "mlp" else DELTA_STEPS if self.lam is None else LAM_STEPS
        return self.steps or (DDPG_STEPS if self.algo == "ddpg" else usual)

    def overtime(self, problem: Problem) -> float:
        """The multiple of the budget that a run may take if it has not converged. Large plants step slowly."""
        return 1.0 if self.steps else max(1.0, MAX_STEPS / max(1, problem.n / SMALL_PLANT) ** 2 / self.budget())

    def checked(self, problem: Problem) -> "Settings":
        """The settings with their defaults filled in. Those that do not fit together are refused."""
        if problem.integral:
            raise InputError(NO_INTEGRAL)
        if self.lam is not None:
            multipliers(self.lam, len(problem.constraints))
            if self.schedule != "pi":
                raise InputError("--schedule steers the search for a delta, so it does not go with --lam")
        if self.algo == "ddpg" and (self.critic == "quadratic" or self.step_size or self.average):
            raise InputError("ddpg always has the mlp critic; --critic, --step-size and --average are for npg and gnpg")
        if self.algo == "ddpg":
            return self.model_copy(update={"critic": None})
        return self.model_copy(update={"critic": self.critic or "quadratic", "average": self.average or "tail"})


def make_env(problem: Problem, settings: Settings) -> Any:
    """NPG and GNPG run without a time limit, so that slow plants reach their long-run spread."""
    from cclqr_gym.envs.vec_env import ChanceConstrainedLQRVecEnv

    copies, time_limit = (DDPG_COPIES, DDPG_TIME_LIMIT) if settings.algo == "ddpg" else (COPIES, None)
    return ChanceConstrainedLQRVecEnv(copies, time_limit, problem, settings.lam or 0.0)


def learner_class(settings: Settings) -> Any:
    from cclqr_gym.agents import GNPG, NPG, LinearDDPG

    return {"npg": NPG, "gnpg": GNPG, "ddpg": LinearDDPG}[settings.algo]


def make_learner(problem: Problem, settings: Settings) -> "NPG | LinearDDPG":
    """An untrained learner on its environment."""
    options = settings.model_dump(include={"affine", "seed", "schedule", "history"})
    if settings.algo != "ddpg":
        options |= settings.model_dump(include={"critic", "step_size", "average"}, exclude_none=True)
        options["overtime"] = settings.overtime(problem)
    else:
        options["train_freq"] = DDPG_TRAIN_FREQ
    delta = problem.deltas if settings.lam is None else None
    return learner_class(settings)("LinearPolicy", make_env(problem, settings), delta=delta, **options)


def delivered(problem: Problem, model: "NPG | LinearDDPG") -> Controller:
    """The learner's controller, with the problem's names."""
    learned = model.controller
    return Controller.for_problem(problem, learned.K, learned.offset, learned.filter)


def exact_reference(problem: Problem, settings: Settings) -> ExactReference:
    """What a run is scored against, for when its learner, which holds the same, is not at hand."""
    variance = 0.0 if problem.exploration is None else problem.exploration**2
    delta = problem.deltas if settings.lam is None else None
    return ExactReference(problem, settings.lam, delta, settings.affine, variance)


def results(problem: Problem, settings: Settings, model: "NPG | LinearDDPG") -> dict[str, Any]:
    """What a finished run has achieved."""
    controller, reference = delivered(problem, model), model.exact_reference
    assert reference is not None
    found: dict[str, Any] = performance(problem, controller) | {"gap": reference.gap(controller)}
    exploring = score(problem, controller, exploration=reference.exploration)
    if np.any(reference.exploration) and not exploring.caveats:
        found["exploring"] = {"cost": exploring.cost, "risk": exploring.risk}
    verdict = None if model.verdict is None else asdict(model.verdict)
    # The test errs one time in twenty. Where the model shows that it has, that is what gets reported.
    if verdict and verdict["met"] and (truth := _contradiction(problem, found)):
        verdict |= {"met": False, "reason": f"the test on fresh steps passed, but by the model {truth}"}
    return found | {
        "lam": model.lam if settings.lam is None else multipliers(settings.lam, len(problem.constraints)),
        "converged": model.converged,
        "status": model.status,
        "status_reason": model.status_reason,
        "violations": model.violations,
        "verdict": verdict,
        "steps": model.num_timesteps,
        "check_steps": model.check_steps,
        "setbacks": model.setbacks,
        "history": model.history,
    }


def _contradiction(problem: Problem, figures: dict[str, Any]) -> str:
    if figures["basis"] == "diverges":
        return "the loop diverges"
    if RUNS_AWAY in figures.get("notes", ()):
        return RUNS_AWAY
    is_over = delta_status(problem.deltas, figures) in (EXCEEDED, MISSED)
    return f"the risk is {percent(figures['risk'])}" if is_over else ""
