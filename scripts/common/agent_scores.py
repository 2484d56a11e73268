"""`evaluate` on an environment: saved models, with any baselines beside them, each by `evaluate_agent`."""

import argparse
import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import gymnasium as gym

from cclqr_gym import InputError, Problem
from cclqr_gym.benchmark import evaluate_agent
from cclqr_gym.benchmark.matching import OtherEnvironment
from cclqr_gym.benchmark.registration import BARE, CUSTOM
from cclqr_gym.benchmark.replicas import Blueprint, layers
from cclqr_gym.benchmark.scoring import STEPS
from cclqr_gym.core.storage import plain
from cclqr_gym.simulators.sources import make_env

from . import options, stored_agents


def report(
    names: list[str], problem: Problem, args: argparse.Namespace, designed: Callable[[str, Problem, Any], Any]
) -> None:
    """Print each one's figures. `designed` makes the policy of a name that is no model, for a problem and a lam."""
    models = {name: stored_agents.load_agent(Path(name)) for name in names if options.is_model(name)}
    env = make_env(args.env) if args.env else _usual_env(problem, list(models.values()), args)
    if args.vec_normalize:
        env = stored_agents.normalised(env, args.vec_normalize)
    for layer in layers(env) if args.lam else ():
        if hasattr(type(layer), "set_lam"):
            layer.set_lam(args.lam)
    dynamics = Blueprint(env).dynamics
    problem, found = dynamics.problem.with_delta(args.delta), []
    bare = gym.make(BARE, problem=problem, lam=dynamics.lam)
    for name in names:
        agent = models[name] if name in models else designed(name, problem, dynamics.lam)
        # A file's controller may be in either's units, which evaluate_agent tells apart or refuses.
        where = env if Path(name).exists() else bare
        try:
            found.append(evaluate_agent(agent, where, args.steps or STEPS, args.seed))
        except InputError as error:
            flags = ": name it with --env, and a VecNormalize's statistics with --vec-normalize"
            raise InputError(f"{name}: {error}{flags * isinstance(error, OtherEnvironment)}") from None
        if not args.json:
            print("\n" * (len(found) > 1) + f"{name} on {found[-1]}", flush=True)
    if args.json:
        print(json.dumps(plain([{"name": a} | asdict(b) for a, b in zip(names, found, strict=True)]), indent=2))


def _usual_env(problem: Problem, models: list[Any], args: argparse.Namespace) -> gym.Env[Any, Any]:
    """The problem's bare environment or, if the models' spaces are not that one's, its task."""
    task, bare = options.task_of(args.problem), gym.make(BARE, problem=problem)
    spaces = bare.observation_space, bare.action_space
    if task != args.problem and all((each.observation_space, each.action_space) == spaces for each in models):
        return bare
    if args.problem is None:  # tasks can have the same spaces, so a guess could be wrong without a sign
        raise InputError("name the environment that the model was trained on, as in --env cclqr/UAV-v0")
    if task == CUSTOM and not args.lam:
        raise InputError(f"give --lam as in training, since the constants of {CUSTOM} follow from it")
    return gym.make(task, problem=problem, lam=args.lam) if task == CUSTOM else gym.make(task)
