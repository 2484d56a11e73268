"""`--init`: the controller of another run, as the start of this one."""

import warnings
from pathlib import Path
from typing import Any

from cclqr_gym import Controller, InputWarning, Problem
from cclqr_gym.core.storage import plain
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.problem.windows import as_window, steady_offset
from cclqr_gym.scripts.common.matching import require_match


def start_settings(run: Path, problem: Problem, history: int | None, affine: bool) -> dict[str, Any]:
    """The settings that start from a run's controller on this problem, or on a task's outline.

    A controller with an offset makes the run affine, since it could not be started from otherwise.
    """
    require_match(str(run), controller := Controller.load(run), problem)
    prior = PriorKnowledge(problem.output_target, problem.operating_input, None)
    steps, K, offset = as_window(controller, prior.output_target, prior.operating_input, history)
    if not affine and (
        affine := bool(steady_offset(K, offset, prior.windowed(steps).target, prior.operating_input).any())
    ):
        warnings.warn(f"the controller of {run} has an offset, so this run is --affine", InputWarning, stacklevel=2)
    law = {key: value for key, value in plain(controller.to_dict()).items() if key in ("K", "offset", "filter")}
    return {"init": law, "affine": affine}
