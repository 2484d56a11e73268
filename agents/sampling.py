"""Run a linear Gaussian actor on an environment, and hand back the samples. This is a learner's only window."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from cclqr_gym.briefing import Briefing, Scorecard
from cclqr_gym.simulator import Rollout, Simulator, generator
from cclqr_gym.validation import Array

# Called after each vector step, with a function that makes the step's `locals` for callbacks.
OnStep = Callable[[Callable[[], dict[str, Any]]], None]


@dataclass(frozen=True)
class Actor:
    """u = operating input + weights·[x - target; 1] + exploration·ξ, with ξ standard normal."""

    weights: Array
    exploration: Array | None

    def moved(self, change: Array) -> "Actor":
        return replace(self, weights=self.weights + change)

    def quiet(self) -> "Actor":
        """The actor as it is delivered: without exploration."""
        return replace(self, exploration=None)

    def law(self, briefing: Briefing) -> tuple[Array, Array]:
        """K and offset of u = -Kx + offset."""
        K = 0.0 - self.weights[:, :-1]
        return K, briefing.operating_input + K @ briefing.target + self.weights[:, -1]

    @classmethod
    def from_law(cls, K: Array, offset: Array, exploration: Array | None, briefing: Briefing) -> "Actor":
        return cls(np.column_stack([-K, offset - briefing.operating_input - K @ briefing.target]), exploration)


class Sampler(ABC):
    """A source of rollouts. `on_step` hears of every step, and may raise to stop the collection."""

    briefing: Briefing
    copies: int
    on_step: OnStep | None = None
    taken = 0

    @abstractmethod
    def reset(self) -> None:
        """Start new episodes."""

    @abstractmethod
    def run(self, actor: Actor, steps: int) -> tuple[Rollout, Array]:
        """`steps` steps of every copy, and the ξ of each."""

    def collect(self, actor: Actor, samples: float) -> tuple[Rollout, Array]:
        """At least `samples` steps in all."""
        return self.run(actor, math.ceil(samples / self.copies))

    def fork(self, seed: Any) -> "Sampler":
        """A sampler with no time limit that leaves this one undisturbed, if the environment can be copied."""
        return self

    def snapshot(self) -> dict[str, Any] | None:
        """What `restore` needs to go on exactly from here, if that is possible."""
        return None

    def restore(self, snapshot: dict[str, Any] | None) -> None:  # noqa: B027
        """Go on from a snapshot."""

    def scorecard(self, delta: Any, affine: bool, exploration: Any) -> Scorecard | None:
        """Exact scores for the log, if the environment has them."""
        return None


class BatchedSampler(Sampler):
    """Whole rollouts of this package's plant, with no Python work for each environment and step."""

    def __init__(self, simulator: Simulator, n_envs: int) -> None:
        self._simulator, self._n_envs, self.copies = simulator, n_envs, simulator.copies
        self.briefing = Briefing.of(simulator.dynamics.problem, simulator.dynamics.lam)

    def reset(self) -> None:
        self._simulator.reset()

    def run(self, actor: Actor, steps: int) -> tuple[Rollout, Array]:
        rollout, xi = self._simulator.run_linear(*actor.law(self.briefing), actor.exploration, steps)
        self.taken += rollout.rewards.size
        if self.on_step is not None:
            for t in range(steps):
                for first in range(0, self.copies, self._n_envs):
                    self.on_step(_StepLocals(rollout, t, slice(first, first + self._n_envs)))
        return rollout, xi

    def fork(self, seed: Any) -> Sampler:
        return BatchedSampler(Simulator(self._simulator.dynamics, self.copies, None, seed), self._n_envs)

    def snapshot(self) -> dict[str, Any]:
        simulator = self._simulator
        return {
            "x": simulator.x.copy(),
            "age": simulator.age.copy(),
            "bound": simulator.bound,
            "rng": simulator.rng.bit_generator.state,
        }

    def restore(self, snapshot: dict[str, Any] | None) -> None:
        simulator = self._simulator
        if snapshot is not None and snapshot["x"].shape == simulator.x.shape:
            simulator.x, simulator.age, simulator.bound = (
                snapshot["x"].copy(),
                snapshot["age"].copy(),
                snapshot["bound"],
            )
            simulator.rng.bit_generator.state = snapshot["rng"]

    def scorecard(self, delta: Any, affine: bool, exploration: Any) -> Scorecard:
        dynamics = self._simulator.dynamics
        return Scorecard(dynamics.problem, dynamics.lam, delta, affine, exploration)


@dataclass
class _StepLocals:
    """One vector step of a finished rollout, as callbacks expect to find it. Infos are made only if read."""

    rollout: Rollout
    t: int
    copies: slice

    def __call__(self) -> dict[str, Any]:
        rollout, t, copies = self.rollout, self.t, self.copies
        vectors = {"new_obs": rollout.states[:, t + 1, copies].T, "actions": rollout.actions[:, t, copies].T}
        return vectors | {
            "rewards": rollout.rewards[t, copies],
            "dones": rollout.done[t, copies],
            "infos": self,
        }

    def __len__(self) -> int:
        return self.copies.stop - self.copies.start

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self.rollout.infos(self.t, self.copies)[index]
        copy = range(self.copies.start, self.copies.stop)[index]
        return self.rollout.infos(self.t, slice(copy, copy + 1))[0]


class SteppingSampler(Sampler):
    """Rollouts of any `VecEnv`, one step at a time."""

    def __init__(self, env: VecEnv, briefing: Briefing, seed: Any) -> None:
        self._env, self._rng, self.copies = env, generator(seed), env.num_envs
        self.briefing = briefing
        self.reset()

    def reset(self) -> None:
        self._x = np.array(self._env.reset(), dtype=float).reshape(self.copies, -1)

    def run(self, actor: Actor, steps: int) -> tuple[Rollout, Array]:
        env, (K, offset), bounds = self._env, actor.law(self.briefing), self.briefing.input_limit
        xi = self._rng.standard_normal((len(K), steps, self.copies))
        push = offset + (0 * xi.T if actor.exploration is None else xi.T @ actor.exploration.T).swapaxes(0, 1)
        states, actions = np.empty((K.shape[1], steps + 1, self.copies)), np.empty(xi.shape)
        rewards, (done, terminated, diverged) = (
            np.empty(xi.shape[1:]),
            np.zeros((3, *xi.shape[1:]), dtype=bool),
        )
        finals, costs, violations = [np.empty((K.shape[1], 0))], [], []
        states[:, 0] = self._x.T
        for t in range(steps):
            u = push[t] - self._x @ K.T
            u = u if bounds is None else np.minimum(np.maximum(u, bounds[0]), bounds[1])
            given = u.astype(env.action_space.dtype).reshape(self.copies, *(env.action_space.shape or ()))
            observations, rewards[t], done[t], infos = env.step(given)
            self._x = np.array(observations, dtype=float).reshape(self.copies, -1)
            states[:, t + 1], actions[:, t] = self._x.T, u.T
            for i, info in enumerate(infos):
                costs.append(info.get("quadratic_cost"))
                violations.append(info.get("violations", info.get("cost")))
                if done[t, i]:
                    finals.append(np.reshape(info["terminal_observation"], (-1, 1)))
                    terminated[t, i], diverged[t, i] = (
                        not info.get("TimeLimit.truncated"),
                        info.get("diverged", False),
                    )
            self.taken += self.copies
            if self.on_step is not None:
                found = {
                    "new_obs": observations,
                    "actions": given,
                    "rewards": rewards[t],
                    "dones": done[t],
                    "infos": infos,
                }
                self.on_step(found.copy)
            if not np.abs(self._x).max() < 1e15:  # someone else's plant need not stop itself before it overflows
                diverged[t] = True
                self.reset()
        rollout = Rollout(states, actions, rewards, done, np.hstack(finals), terminated, diverged, None, None)
        if all(cost is not None for cost in costs):
            rollout.quadratic_costs = np.array(costs, dtype=float).reshape(rewards.shape)
        if all(isinstance(entry, int | float | np.ndarray | np.generic) for entry in violations):
            rollout.violations = np.array(violations, dtype=float).reshape(*rewards.shape, -1).transpose(2, 0, 1)
        return rollout, xi.reshape(len(K), -1)
