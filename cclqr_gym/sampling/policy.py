"""Any policy with Stable-Baselines3's `predict`, on copies of this package's plant."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from cclqr_gym.core.normals import generator
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.dynamics import Dynamics, checked_action
from cclqr_gym.envs.simulator import Rollout, Simulator
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.prior import PriorKnowledge

from .base import Sampler


class PolicySampler(Sampler):
    """It is for whoever has the model, so its rollouts hold the plant's states and not its outputs."""

    is_cheap = has_own_copies = True

    def __init__(self, problem: Problem, copies: int, seed: Any) -> None:
        self.simulator, self.copies = Simulator(Dynamics(problem, 0.0), copies, None, seed), copies
        self.prior = PriorKnowledge.of(problem, self.simulator.dynamics.lam)
        self._act: Callable[[int, Array], Array] | None = None

    @property
    def width(self) -> int:
        return self.simulator.dynamics.n

    @property
    def rarity(self) -> float:
        """By the noise's law. A tail that is heavy all along has no one kind of disturbance to wait for."""
        skewness = self.simulator.dynamics.problem.noise.cost_skewness()
        return skewness**2 if np.isfinite(skewness) else 0.0

    def resize(self, copies: int) -> None:
        self.copies = self.simulator.copies = copies
        self.reset()

    def reset(self) -> None:
        self.simulator.reset()
        self._act = None

    def restart(self, seed: Any) -> None:
        self.simulator.rng = generator(seed)
        self.reset()

    def run(self, actor: Any, steps: int) -> tuple[Rollout, Array]:
        """The policy's memory lasts until the next reset."""
        self._act = self._act or acting(actor, (self.copies, self.simulator.dynamics.problem.m))
        self._count(rollout := self.simulator.run(self._act, steps))
        return rollout, np.empty((0, rollout.rewards.size))


def acting(policy: Any, shape: tuple[int, ...]) -> Callable[[int, Array], Array]:
    """`predict` as the simulator calls it, on columns, carrying any state from one call to the next."""
    state, has_state = None, is_recurrent(policy)

    def act(t: int, y: Array) -> Array:
        nonlocal state
        carried = {"state": state, "episode_start": np.full(shape[0], state is None)} if has_state else {}
        u, state = policy.predict(y.T, deterministic=True, **carried)
        return checked_action(u, shape).T

    return act


def is_recurrent(policy: Any) -> bool:
    """Whether `predict` takes a state."""
    return "episode_start" in inspect.signature(policy.predict).parameters
