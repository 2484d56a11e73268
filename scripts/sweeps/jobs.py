"""One run of a sweep. It takes and returns plain data, so that it can run on a machine with no shared disk."""

import hashlib
import json
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict
from threadpoolctl import threadpool_limits

from cclqr_gym import Controller, InputError, InputWarning, Problem, evaluate, load_problem, solve
from cclqr_gym.certification.evaluation import Evaluation
from cclqr_gym.core.storage import plain
from cclqr_gym.problem.files.task import load_task
from cclqr_gym.scripts.common.performance import lqr
from cclqr_gym.scripts.common.simulation import SimulatedTask, Simulation, to_stderr
from cclqr_gym.scripts.training import learners
from cclqr_gym.scripts.training.outcome import FIGURES_SHARE, PICTURE_STEPS, outcome
from cclqr_gym.simulators.checked import SimulatorTimeout

from . import shipping, stock

FORMAT = 1
FIRST_RELEASE = "0.1.0"  # it is part of every job's name, and its results do not say which release they are from
METHODS = (*learners.ALGORITHMS, *stock.STEPS, "lqr", "clqr", "mpc")
FIGURES = ("cost", "cost_ci", "risk", "risk_ci", "diverged")
# The test record: short, since it is replayed often, and on a seed that no sweep is likely to train on.
TEST_RECORD = {"steps": 200_000, "seed": 10**6, "burn_in": 100}
# Tests are evenly spaced on a logarithmic axis, and never further apart than this many steps.
TEST_GROWTH, MAX_TEST_SPACING = 1.15, 500_000
# DDPG draws from process-wide random streams, so the threads of one worker must take turns.
_ONE_AT_A_TIME = threading.Lock()


class Job(BaseModel):
    """A method with all that decides its result. `training` holds a learner's `Settings` but for lam and seed, or a
    stock algorithm's task and steps.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    method: str
    lam: list[float] | None = None
    delta: list[float] | None = None
    seed: int = 0
    affine: bool = False
    training: dict[str, Any] = {}
    mpc: dict[str, int] = {}
    evaluation_steps: int = 1_000_000
    test_curve: bool = False

    def key(self, problem: dict[str, Any]) -> str:
        """A name that no job with another problem or other settings has."""
        identity = [FORMAT, FIRST_RELEASE, problem, self.model_dump()]
        return f"{self.method}-{hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:20]}"

    def settings(self) -> learners.Settings:
        return learners.Settings.model_validate(
            self.training | {"algo": self.method, "lam": self.lam, "seed": self.seed, "affine": self.affine}
        )

    def __str__(self) -> str:
        goals = {"lam": self.lam, "delta": self.delta}
        words = [f"{name} {','.join(f'{v:.4g}' for v in values)}" for name, values in goals.items() if values]
        variant = ["as printed"] * self.training.get("paper", False)
        variant += [f"ablating {self.training.get('ablation')}"] * ("ablation" in self.training)
        return " ".join([self.method, *variant, *words, f"seed {self.seed}"])


class Launch(NamedTuple):
    """How a worker runs a simulator. `code` is the digest of the user's own, and `say` reaches their console."""

    code: str
    timeout: float | None = None
    say: Callable[[str], None] = to_stderr


class CannotStart(InputError):
    """The simulator or its task is wrong, whatever the job."""


def run_job(
    problem: dict[str, Any],
    job: dict[str, Any],
    release: str,
    launch: Launch | None = None,
    parcel: shipping.Parcel | None = None,
) -> dict[str, Any]:
    """The job's result, or {"error": ...}: one failure must not end a sweep.

    For a simulator, which has a `launch`, `problem` has its source beside the task, and on a cluster the `parcel` has
    its files.
    """
    try:
        if release != version("cclqr-gym"):
            raise RuntimeError(f"this worker has cclqr-gym {version('cclqr-gym')}, but the sweep has {release}")
        if job["method"] not in ("lqr", "clqr"):
            import torch

            torch.set_num_threads(1)
        with _ONE_AT_A_TIME, threadpool_limits(1):
            start, checked = time.monotonic(), Job(**job)
            if launch is not None:
                result = _on_simulator(problem, checked, launch, parcel) | {"code": launch.code}
            else:
                result = _result(load_problem(problem).with_delta(checked.delta), checked)
            return plain(
                {"format": FORMAT, "release": release, "job": job, "seconds": time.monotonic() - start} | result
            )
    except Exception as error:
        is_bad_input = isinstance(error, CannotStart | SimulatorTimeout)
        return {"error": str(error) or type(error).__name__, "is_bad_input": is_bad_input}


def on_test_data(problem: Problem, controller: Controller) -> Evaluation:
    """A controller's figures on one fixed record of noise, which no learner trains on."""
    return evaluate(problem, controller, **TEST_RECORD)


def _result(problem: Problem, job: Job) -> dict[str, Any]:
    result: dict[str, Any] = {}
    policy: Any
    if job.method in stock.STEPS:
        result = stock.trained(job.method, problem, job.lam, job.seed, job.evaluation_steps, **job.training)
        return result | {
            "simulated": {key: result["agent"][key] for key in FIGURES},
            "notes": result["agent"]["caveats"],
        }
    if job.method == "mpc":
        from cclqr_gym.baselines import ScenarioMPC

        policy = ScenarioMPC(problem, job.lam or solve(problem, gaussian=True).lam, seed=job.seed, **job.mpc)
    elif job.method in learners.ALGORITHMS:
        policy, result = _learn(problem, job, job.settings())
    elif job.method == "lqr":
        policy = lqr(problem)
    else:
        policy = solve(problem, lam=job.lam, affine=job.affine, gaussian=True).controller
    found = evaluate(problem, policy, steps=job.evaluation_steps, seed=job.seed)
    result["simulated"] = {key: getattr(found, key) for key in FIGURES}
    result["notes"] = found.caveats
    result["seconds_per_decision"] = found.seconds_per_decision
    if found.exact is not None and not found.exact.caveats and found.exact.stable:
        result["exact"] = {"cost": found.exact.cost, "risk": found.exact.risk}
    if job.method == "mpc":
        return result | {"node_limit_hits": policy.node_limit_hits}
    return result | {"controller": policy.to_dict()}


def _on_simulator(problem: dict[str, Any], job: Job, launch: Launch, parcel: shipping.Parcel | None) -> dict[str, Any]:
    """On one copy, since the jobs share the cores. By default a fifth of the steps of learning judge the result."""
    from cclqr_gym.scripts.common.assessment import assess

    with warnings.catch_warnings(action="ignore", category=InputWarning), ExitStack() as stack:
        source, cwd = stack.enter_context(shipping.unpacked(parcel)) if parcel else (problem["simulator"], Path.cwd())
        task = SimulatedTask(source, load_task(problem["task"], job.delta, simulated=True))
        try:
            if shipping.code_digest(source, cwd) != launch.code:
                remedy = "Install the same on every worker" if parcel else "It has changed since the sweep began"
                raise InputError(f"this worker's {task.simulator} is not the one that the sweep has. {remedy}")
            plant = Simulation(task, 1, launch.timeout, lambda line: launch.say(f"{job}: {line}"), cwd)
        except InputError as error:
            raise CannotStart(str(error)) from None
        stack.enter_context(plant)
        plant.find_operating_input()
        settings = job.settings().checked(plant).at_speed(plant.pool.speed)
        controller, result = _learn(plant, job, settings)
        steps = job.evaluation_steps or max(int(FIGURES_SHARE * settings.budget()), PICTURE_STEPS)
        found = assess(plant, [controller], steps, job.seed)[0].evaluation
    result |= {"simulated": {key: getattr(found, key) for key in FIGURES}, "notes": found.caveats}
    return result | {"seconds_per_decision": found.seconds_per_decision, "controller": controller.to_dict()}


def _learn(problem: Problem | Simulation, job: Job, settings: learners.Settings) -> tuple[Any, dict[str, Any]]:
    from stable_baselines3.common.logger import Logger

    from cclqr_gym.scripts.training.curves import Curves

    model, tests = learners.make_learner(problem, settings), []

    class Tested(Curves):
        """Also tries the controller on separate data, often at first and then less so."""

        due = 0.0

        def write(self, key_values: dict[str, Any], key_excluded: dict[str, Any], step: int = 0) -> None:
            super().write(key_values, key_excluded, step)
            if step >= self.due and "delivered/status/converged" not in key_values and isinstance(problem, Problem):
                found = on_test_data(problem, model.controller)
                tests.append({"steps": step, "cost": found.cost, "risk": found.risk})
                self.due = min(TEST_GROWTH * step, step + MAX_TEST_SPACING)

    curves = Tested() if job.test_curve else Curves()
    model.set_logger(Logger(None, [curves]))
    model.learn(settings.budget())
    found = outcome(problem, settings, model)
    return found.controller, {"training": found.results, "curves": curves.rows, "tests": tests}
