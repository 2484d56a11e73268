"""Chance-constrained LQR: the problem, its Gymnasium environment and its exact solution.

Importing this package registers ``ChanceConstrainedLQR-v0`` and the tasks under ``cclqr/``. The learners are in
`cclqr_gym.agents`, the model-based policies in `cclqr_gym.baselines`, and the scoring of other agents in
`cclqr_gym.benchmark`. The sign convention is u = -Kx + offset.
"""

import pkgutil

# In a checkout this folder hides an installed copy, which alone holds agents, baselines and scripts.
__path__ = pkgutil.extend_path(__path__, __name__)

from . import constraints as constraints  # pickles name classes by these two paths, and cloudpickle imports nothing
from . import noise as noise
from .benchmark.any_policy import evaluate
from .benchmark.registration import register
from .core.errors import InfeasibleError, InputError, InputWarning
from .design.saturation import solve
from .exact.scoring import score
from .problem.controller import Controller
from .problem.definition import Problem
from .problem.files.loading import load_problem
from .problem.filter import Filter

__all__ = [
    "Controller",
    "Filter",
    "InfeasibleError",
    "InputError",
    "InputWarning",
    "Problem",
    "evaluate",
    "load_problem",
    "score",
    "solve",
]

register()
