"""`evaluate`: choose between the bare plant, which is fast, and the wrappers that a model was trained behind."""

import sys
from typing import Any

from cclqr_gym.certification.estimate import REPLICAS
from cclqr_gym.certification.evaluation import Evaluation, evaluate_on_plant
from cclqr_gym.core import validation as check
from cclqr_gym.envs.env import ChanceConstrainedLQREnv
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.files.loading import ProblemSource, load_problem

from .adapters import Predicting, adapter


def evaluate(
    problem: ProblemSource, policy: Any, *, steps: int = 1_000_000, seed: int = 0, burn_in: int | None = None
) -> Evaluation:
    """Simulate a policy without exploration noise, on independent replicas of the plant.

    The noise depends on `steps`, `seed` and `burn_in` alone, so policies that share them meet the same noise. The
    exceptions are a model behind wrappers, and a function with a memory or with chance in it. They run as in
    `evaluate_agent`, which is slower and has other noise.

    Args:
        problem: A name, a path or a `Problem`.
        policy: A `Controller`, a baseline, anything with SB3's `predict`, a function of one observation or a torch
            module. An SB3 model that still has its environment is scored through that one's wrappers.
        steps: The steps that count, over all replicas.
        seed: Seeds the noise.
        burn_in: The steps to discard at the start of each replica; by default five time constants or more.
    """
    problem, policy = load_problem(problem), getattr(policy, "on_plant", policy)
    acting = adapter(policy)
    if (blueprint := _wrappers_of(acting.agent, problem)) is None:
        is_sb3s = isinstance(acting, Predicting) and acting.options
        found = evaluate_on_plant(problem, acting.agent if is_sb3s else acting, steps, seed, burn_in)
        if acting.is_batched or not acting.has_hidden_influence():
            return found
    from .long_run import MAX_STEPS, long_run
    from .replicas import Blueprint

    blueprint = blueprint or Blueprint(ChanceConstrainedLQREnv(problem))
    steps, seed = check.count("steps", steps, 1, MAX_STEPS), check.count("seed", seed, 0)
    burn_in = None if burn_in is None else check.count("burn_in", burn_in, 0, MAX_STEPS / REPLICAS)
    return long_run(acting, blueprint, steps, seed, burn_in).evaluation


def _wrappers_of(model: Any, problem: Problem) -> Any:
    """The `Blueprint` of a model's environment around this problem, unless the model acts in the plant's units."""
    if "stable_baselines3" not in sys.modules or not hasattr(model, "action_space") or hasattr(model, "on_plant"):
        return None
    from .matching import wrappers_of

    return wrappers_of(model, problem)
