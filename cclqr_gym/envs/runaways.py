"""Advice for whoever trains on the bare plant with code that cannot hold it."""

import warnings

import numpy as np

from cclqr_gym.core.errors import InputWarning
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.files.loading import BUILT_IN, TASK_IDS, load_problem
from cclqr_gym.problem.prior import PriorKnowledge

from .dynamics import DIVERGENCE, Dynamics

FAR = 100  # times the ordinary size of the state, or that of the start. No loop that is stable ends there
IN_A_ROW = 3  # episodes that end so far out, which is then no accident


class Runaways:
    """Counts the episodes that end far from the target, and says once which task to use instead."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._problem = dynamics.problem
        self._in_a_row, self.is_muted = 0, False

    def note(self, last_states: Array, bound: float) -> None:
        """Take in the columns of states on which episodes ended. They would have been cut short at `bound`."""
        if self.is_muted or not last_states.size:
            return
        for size in np.linalg.norm(last_states, axis=0):
            self._in_a_row = 0 if size < bound * FAR / DIVERGENCE else self._in_a_row + 1
            if self._in_a_row == IN_A_ROW:
                self.is_muted = True
                warnings.warn(
                    "episodes keep diverging, as they do under most untrained policies on the bare plant. "
                    f"For stock RL algorithms use gym.make({_task_for(self._problem)}), "
                    "whose actions correct a stable controller",
                    InputWarning,
                    stacklevel=2,
                )
                return


def _task_for(problem: Problem) -> str:
    """The arguments that make its task. A user's problem may well have the name of a built-in one."""
    if problem.name in TASK_IDS:
        own, built_in = (
            PriorKnowledge.of(p, np.zeros(1)).task for p in (problem, load_problem(BUILT_IN[problem.name]))
        )
        if own == built_in:
            return f'"{TASK_IDS[problem.name]}"'
    return '"cclqr/Custom-v0", problem=problem, lam=lam'
