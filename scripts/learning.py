"""From a run's settings to a learner, and from a trained learner to its results. `train` and `sweep` share this."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from cclqr_gym import Controller, InputError, Problem, score
from cclqr_gym.briefing import Scorecard
from cclqr_gym.problem import multipliers
from cclqr_gym.scripts.judging import judge

if TYPE_CHECKING:
    from cclqr_gym.agents import NPG, LinearDDPG

ALGORITHMS = ("npg", "gnpg", "ddpg")
MOST_STEPS = 120_000_000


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

    def budget(self) -> int:
        """The steps to take."""
        usual = 50_000_000 if self.critic == "mlp" else 30_000_000 if self.lam is None else 20_000_000
        return self.steps or (1_000_000 if self.algo == "ddpg" else usual)

    def overtime(self, problem: Problem) -> float:
        """The multiple of the budget that a run may take if it has not converged. Large plants step slowly."""
        return 1.0 if self.steps else max(1.0, MOST_STEPS / max(1, problem.n / 12) ** 2 / self.budget())

    def checked(self, problem: Problem) -> "Settings":
        """The settings with their defaults filled in. Those that do not fit together are refused."""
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
    from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv

    copies, time_limit = (64, 1000) if settings.algo == "ddpg" else (512, None)
    return ChanceConstrainedLQRVecEnv(copies, time_limit, problem, settings.lam or 0.0)


def learner_class(settings: Settings) -> Any:
    from cclqr_gym.agents import GNPG, NPG, LinearDDPG

    return {"npg": NPG, "gnpg": GNPG, "ddpg": LinearDDPG}[settings.algo]


def make_learner(problem: Problem, settings: Settings) -> "NPG | LinearDDPG":
    """An untrained learner on its environment."""
    options = settings.model_dump(include={"affine", "seed", "schedule"})
    if settings.algo != "ddpg":
        options |= settings.model_dump(include={"critic", "step_size", "average"}, exclude_none=True)
        options["overtime"] = settings.overtime(problem)
    delta = problem.deltas if settings.lam is None else None
    return learner_class(settings)("LinearPolicy", make_env(problem, settings), delta=delta, **options)


def delivered(problem: Problem, model: "NPG | LinearDDPG") -> Controller:
    """The learner's controller, with the problem's names."""
    return Controller.for_problem(problem, model.controller.K, model.controller.offset)


def scorecard(problem: Problem, settings: Settings) -> Scorecard:
    """The exact optimum that the run is held against, where there is one."""
    exploration = 0.0 if problem.exploration is None else problem.exploration**2
    return Scorecard(
        problem, settings.lam, problem.deltas if settings.lam is None else None, settings.affine, exploration
    )


def results(problem: Problem, settings: Settings, model: "NPG | LinearDDPG") -> dict[str, Any]:
    """What a finished run has achieved."""
    controller, card = delivered(problem, model), scorecard(problem, settings)
    found = judge(problem, controller) | {"gap": card.gap(controller)}
    exploring = score(problem, controller, exploration=card.exploration)
    if np.any(card.exploration) and not exploring.caveats:
        found["exploring"] = {"cost": exploring.cost, "risk": exploring.risk}
    return found | {
        "lam": model.lam if settings.lam is None else multipliers(settings.lam, len(problem.constraints)),
        "converged": model.converged,
        "verdict": None if model.verdict is None else asdict(model.verdict),
        "steps": model.num_timesteps,
        "check_steps": model.check_steps,
        "setbacks": model.setbacks,
    }
