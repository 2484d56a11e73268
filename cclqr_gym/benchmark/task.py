"""A task's constants: how a problem's outputs, inputs and reward become what stock RL code expects."""

import json
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from cclqr_gym.core.linalg import whitener
from cclqr_gym.core.validation import Array
from cclqr_gym.exact import detuning
from cclqr_gym.exact.scoring import closed_loop
from cclqr_gym.exact.stationary import ClosedLoop
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.filter import Filter, as_filter, at_rest

EPISODE_STEPS = 200
OBSERVATION_BOUND = 10.0
REWARD_SIZE = 0.1  # of a step that costs nothing. Returns under a discount of 0.99 are then of order one too
ACTION_NOISE = 0.5  # the standard deviation of the actions under which the observations have unit variance
# The box of actions holds the best correction's mean and so many of its standard deviations, and is never empty.
DEVIATIONS, LEAST_ROOM = 2.5, 0.1


@dataclass(frozen=True)
class Task:
    """With `known` for the measurement and then the state of `filter`, in the plant's units:

    input = offset - K·known + action_scale·action, for an action within ±1;
    observation = whitening·(known - centre), clipped to ±10;
    reward = reward_shift + reward_scale·(the paper's reward).
    """

    lam: Array
    K: Array
    offset: Array
    filter: Filter | None
    action_scale: Array
    whitening: Array
    centre: Array
    reward_scale: float
    reward_shift: float

    def spaces(self) -> tuple[Box, Box]:
        """The observation space and the action space."""
        return Box(-OBSERVATION_BOUND, OBSERVATION_BOUND, self.centre.shape), Box(-1.0, 1.0, self.offset.shape)

    def observation(self, known: Array) -> Array:
        """For one `known`, or for each row of them."""
        white = (known - self.centre).dot(self.whitening.T)
        return np.minimum(np.maximum(white, -OBSERVATION_BOUND), OBSERVATION_BOUND).astype(np.float32)

    def input(self, known: Array, action: Array) -> Array:
        """For one of each, or for rows of them."""
        return self.offset - known.dot(self.K.T) + np.minimum(np.maximum(action, -1.0), 1.0).dot(self.action_scale.T)

    def reward(self, reward: Any) -> Any:
        """From the paper's."""
        return self.reward_shift + self.reward_scale * reward

    def known(self, observation: Array) -> Array:
        """The inverse of `observation`, where that has not been clipped."""
        return self.centre + observation @ np.linalg.pinv(self.whitening).T

    def action(self, known: Array, input: Array) -> Array:
        """The action that comes nearest to giving an input."""
        return np.linalg.solve(self.action_scale, (input - self.offset + known @ self.K.T).T).T.clip(-1, 1)

    def to_dict(self) -> dict[str, Any]:
        """The content of a stored task's file."""
        content = {each.name: np.asarray(getattr(self, each.name)).tolist() for each in fields(self)}
        return content | {"filter": None if self.filter is None else self.filter.to_dict()}


@cache
def stored_task(name: str) -> Task:
    """The task of a built-in problem. Its constants are stored, so that no later change of the recipe moves them."""
    content = json.loads((Path(__file__).with_name("tasks") / f"{name}.json").read_text())
    arrays = {key: np.array(value) for key, value in content.items() if isinstance(value, list)}
    for array in arrays.values():
        array.flags.writeable = False
    return Task(**content | arrays | {"filter": as_filter(content["filter"])})


def derived_task(problem: Problem, lam: Array, room: float = 1.0) -> Task:
    """The constants for any problem without `integral`. `room` widens the box, for a policy that is not linear."""
    best = detuning.best_gaussian_loop(problem, lam)
    base = detuning.poor_loop(problem, lam, best)
    size = detuning.lagrangian(base, lam) or 1.0
    scale = room * _action_scale(base, best, size)

    memory, K = problem.reduction.memory(), base.K @ problem.reduction.estimate
    rest = at_rest(problem.output_target, memory)
    offset = problem.operating_input + K @ rest + base.shift
    # Where the actions move a state that the noise does not, the base's standard deviation is far too small a unit.
    loop = closed_loop(problem, Controller(K, offset, filter=memory), ACTION_NOISE**2 * scale @ scale.T)
    assert loop is not None
    C = loop.plant.output_matrix
    mean = C @ loop.x
    whitening = whitener(C @ loop.S @ C.T + np.outer(mean, mean))
    shift = REWARD_SIZE * (1 - float(lam @ problem.deltas) / size)
    return Task(lam, K, offset, memory, scale, whitening, rest, REWARD_SIZE / size, shift)


def _action_scale(base: ClosedLoop, best: ClosedLoop, size: float) -> Array:
    """Each action gets the room that the best correction needs. More would only make its errors dearer."""
    unit = detuning.unit_corrections(base) * np.sqrt(size / base.plant.m)  # together these cost as much as the base
    gain = np.linalg.solve(unit, base.K - best.K)
    mean = np.linalg.solve(unit, best.shift - base.shift) + gain @ best.x
    std = np.sqrt(np.abs(np.diag(gain @ best.S @ gain.T)))
    return unit * np.maximum(np.abs(mean) + DEVIATIONS * std, LEAST_ROOM)
