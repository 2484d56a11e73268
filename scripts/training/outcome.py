"""From a trained learner to its controller and its results. `train` and `sweep` share this."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cclqr_gym import Controller, Problem, score
from cclqr_gym.core.formatting import percent
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.exact.scoring import RUNS_AWAY
from cclqr_gym.problem.arguments import multipliers
from cclqr_gym.scripts.common.performance import ABOVE_DELTA, delta_status, performance
from cclqr_gym.scripts.common.simulation import Simulation

from .learners import Settings

if TYPE_CHECKING:
    from .learners import AnyLearner

# A last run of a simulator gives the picture, and the figures too where no test has. These are its least steps, and
# its shares of those of learning.
PICTURE_STEPS, PICTURE_SHARE, FIGURES_SHARE = 2000, 0.01, 0.2
FAR_OFF, NEAR_ENOUGH = 5, 1e-3  # from a target: in the output's deviations, and for one without noise as a share
FRESH_SEED = 2**32  # beyond those that a user can give, so that `evaluate` does not meet the same noise


@dataclass(frozen=True)
class Outcome:
    """The content of `results.json`, and for a simulator a `stretch` of the controller's run."""

    controller: Controller
    results: dict[str, Any]
    stretch: Rollout | None = None


def delivered(plant: Problem | Simulation, model: "AnyLearner") -> Controller:
    """The learner's controller, with the problem's names."""
    learned, problem = model.controller, plant.outline if isinstance(plant, Simulation) else plant
    return Controller.for_problem(problem, learned.K, learned.offset, learned.filter)


def outcome(plant: Problem | Simulation, settings: Settings, model: "AnyLearner") -> Outcome:
    """What a finished run has achieved."""
    controller = delivered(plant, model)
    results = {
        "lam": model.lam if settings.lam is None else multipliers(settings.lam, len(plant.constraints)),
        "converged": model.converged,
        "status": model.status,
        "status_reason": model.status_reason,
        "violations": model.violations,
        "verdict": None if model.verdict is None else asdict(model.verdict),
        "steps": model.num_timesteps,
        "check_steps": model.check_steps,
        "setbacks": model.setbacks,
        "history": model.history,
    }
    if isinstance(plant, Simulation):
        return _on_simulator(plant, settings, controller, results)
    reference = model.exact_reference
    assert reference is not None
    found: dict[str, Any] = performance(plant, controller) | {"gap": reference.gap(controller)}
    exploring = score(plant, controller, exploration=reference.exploration)
    if np.any(reference.exploration) and not exploring.caveats:
        found["exploring"] = {"cost": exploring.cost, "risk": exploring.risk}
    return Outcome(controller, found | _unless(results, "by the model", _contradiction(plant, found)))


def _on_simulator(plant: Simulation, settings: Settings, controller: Controller, results: dict[str, Any]) -> Outcome:
    from cclqr_gym.scripts.common.assessment import assess

    verdict = results["verdict"]
    is_tested = verdict is not None and not verdict["reason"]
    steps = max(PICTURE_STEPS, int((PICTURE_SHARE if is_tested else FIGURES_SHARE) * results["steps"]))
    ((found, stretch, taken),) = assess(plant, [controller], steps, FRESH_SEED + settings.seed)
    figures = {key: getattr(found, key) for key in ("cost", "cost_ci", "risk", "risk_ci")} | {"notes": found.caveats}
    if is_tested and not found.diverged:
        figures = {"cost": verdict["cost"], "risk": verdict["risk"], "notes": plant.notes}
    if not found.diverged:
        figures["notes"] = (*figures["notes"], *_off_target(plant.outline, stretch))
    more: dict[str, Any] = {
        "basis": "diverges" if found.diverged else "simulated",
        "gap": None,
        "simulator": plant.simulator,
        "operating_input": plant.outline.operating_input,
        "steps": results["steps"] + plant.steps,
        "check_steps": results["check_steps"] + taken,
    }
    results = _unless(results, "in a further run", "the loop diverged" * found.diverged)
    return Outcome(controller, figures | results | more, stretch)


def _off_target(task: Problem, stretch: Rollout) -> list[str]:
    """A note if an output that has a weight stays away from its target, as a pendulum does that hangs."""
    outputs = stretch.after()[: task.n]
    distance = np.abs((mean := outputs.mean(axis=1)) - task.target)
    is_off = distance > np.maximum(FAR_OFF * outputs.std(axis=1), NEAR_ENOUGH * np.maximum(np.abs(task.target), 1))
    far = [
        f"{task.outputs[i]} stays near {mean[i]:.4g}, not {task.target[i]:.4g}"
        for i in np.flatnonzero(is_off & task.Q.any(axis=0))
    ]
    return [f"the loop does not reach its target: {', '.join(far)}"] if far else []


def _unless(results: dict[str, Any], witness: str, truth: str) -> dict[str, Any]:
    """The test errs one time in twenty. Where something shows that it has, that is what gets reported."""
    if not ((verdict := results["verdict"]) and verdict["met"] and truth):
        return results
    return results | {
        "verdict": verdict | {"met": False, "reason": f"the test on fresh steps passed, but {witness} {truth}"}
    }


def _contradiction(problem: Problem, figures: dict[str, Any]) -> str:
    if figures["basis"] == "diverges":
        return "the loop diverges"
    if RUNS_AWAY in figures.get("notes", ()):
        return RUNS_AWAY
    is_over = delta_status(problem.deltas, figures) in ABOVE_DELTA
    return f"the risk is {percent(figures['risk'])}" if is_over else ""
