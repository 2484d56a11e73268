"""What every learner logs of its run: at the start, beside each update's own curves, and on delivery.

Exact values go from here to the logger, and nowhere else.
"""

from typing import Any

import numpy as np

from cclqr_gym.core.formatting import numbers, percent
from cclqr_gym.sampling.base import Sampler

from .base_class import Learner
from .dashboard import describe_run
from .logger import delivered_scalars, episode_scalars, record, record_lines, tagged


def log_start(model: Learner, sampler: Sampler, **settings: Any) -> None:
    """Write TensorBoard's layout and the run's settings."""
    if not model.num_timesteps:
        model._scored_tags = ()
    reference, stated = model.exact_reference, sampler.stated
    lam = None if stated is None or model.delta is not None else stated.lam
    goal = "the environment's reward" if lam is None else f"lam = {numbers(lam)}"
    # The tab shows five settings at first: those that differ, and then by the alphabet. So these come before the rest.
    shared = {
        "algorithm": type(model).__name__,
        "class": "affine" if model.affine else "linear",
        "goal": goal if model.delta is None else f"delta = {percent(model.delta)}",
        "problem": None if reference is None else reference.problem.name,
        "seed": model.seed,
    }
    own = {"lam": lam, "delta": model.delta} | {name: getattr(model, name) for name in model._hyperparameters}
    describe_run(model.logger, shared | {f"training/{name}": value for name, value in (own | settings).items()})


def record_progress(model: Learner, sampler: Sampler) -> None:
    """Add the present controller's exact figures and the violations to the next dump."""
    if model.logger.output_formats:
        reference = model.exact_reference
        _record(model, sampler, {} if reference is None else reference.scalars(model.controller))
        record(model.logger, episode_scalars(model.ep_info_buffer or ()))


def log_delivery(model: Learner, sampler: Sampler) -> None:
    """End every `exact/` curve on the delivered controller, or on NaN where its figure is not exact."""
    if model.logger.output_formats:
        reference = model.exact_reference
        exact = {} if reference is None else reference.scalars(model.controller, may_skip=False)
        record(model.logger, dict.fromkeys(model._scored_tags, np.nan))
        _record(model, sampler, exact | delivered_scalars(exact, model.verdict, model.converged))
        model.logger.dump(step=model.num_timesteps)


def _record(model: Learner, sampler: Sampler, scores: dict[str, Any]) -> None:
    record(model.logger, scores)
    model._scored_tags = sorted({*model._scored_tags, *tagged(scores)})
    record_lines(model.logger, model.exact_reference, model.delta)
    if sampler.prior.is_linear or model.violations:  # of the whole training, as papers on safe RL report them
        model.logger.record("safety/total_violations", model.violations)
        model.logger.record("safety/violation_rate", model.violations / max(model.num_timesteps, 1))
