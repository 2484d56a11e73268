"""Many copies of the plant, stepped at once. Both vector environments and the learners run on this."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import validation as check
from .dynamics import Dynamics
from .validation import Array


@dataclass
class Rollout:
    """What a policy met in T steps of N copies. Vectors have their entries first: states is n × (T+1) × N.

    Where an episode ended (`done`), the next entry of `states` starts a new episode, and the state
    that the step led to is a column of `final_states`, in the order of `done.nonzero()`.
    """

    states: Array
    actions: Array
    rewards: Array
    done: Array
    final_states: Array
    terminated: Array
    diverged: Array
    quadratic_costs: Array | None
    violations: Array | None

    def before(self) -> Array:
        """The state before each step, as columns in time order."""
        return self.states[:, :-1].reshape(len(self.states), -1)

    def after(self) -> Array:
        """The state after each step, as columns in time order."""
        after = self.states[:, 1:].reshape(len(self.states), -1)
        if self.final_states.size:
            after = after.copy()
            after[:, self.done.ravel()] = self.final_states
        return after

    def infos(self, t: int, copies: slice = slice(None)) -> list[dict[str, Any]]:
        """The info dicts that an SB3 `VecEnv` would return from step t."""
        assert self.violations is not None and self.quadratic_costs is not None
        violations = self.violations[:, t, copies].T
        columns = (
            violations.sum(axis=1),
            self.quadratic_costs[t, copies],
            self.diverged[t, copies],
            self.done[t, copies],
        )
        infos: list[dict[str, Any]] = [
            {
                "cost": total,
                "violations": row,
                "quadratic_cost": cost,
                "diverged": diverged,
                "TimeLimit.truncated": done,
            }
            for row, total, cost, diverged, done in zip(
                violations, *(c.tolist() for c in columns), strict=True
            )
        ]
        for i in np.flatnonzero(self.done[t, copies]):
            earlier = self.done[:t].sum() + self.done[t, : (copies.start or 0) + i].sum()
            infos[i]["terminal_observation"] = self.final_states[:, earlier].copy()
        return infos


def generator(seed: Any) -> np.random.Generator:
    """A random generator on SFC64, the fastest of NumPy's: drawing noise is half the cost of a step."""
    return np.random.Generator(np.random.SFC64(seed))


class Simulator:
    """`copies` independent plants, whose episodes end at `time_limit` steps (if any) or on divergence."""

    def __init__(self, dynamics: Dynamics, copies: int, time_limit: int | None, seed: Any = None) -> None:
        self.dynamics = dynamics
        self.copies = check.count("the number of environments", copies)
        self.time_limit = None if time_limit in (None, -1) else check.count("max_episode_steps", time_limit)
        self.rng = generator(seed)
        self.reset()

    def reset(self, state: Any = None) -> None:
        """Start every copy afresh, at `state` (one for all, or a row for each) if it is given."""
        n = self.dynamics.n
        if state is None:
            self.x = self.dynamics.starts(self.rng, self.copies)
        elif np.size(state) == n:
            self.x = np.repeat(check.vector("state", state, n)[:, None], self.copies, axis=1)
        else:
            self.x = check.matrix("state", state, self.copies, n).T.copy()
        self.bound = self.dynamics.divergence_bound(self.x)
        self.age = np.zeros(self.copies, dtype=int)

    def place(self, copy: int, state: Any) -> None:
        """Put one copy at `state`."""
        self.x[:, copy] = check.vector("state", state, self.dynamics.n)
        self.bound = max(self.bound, self.dynamics.divergence_bound(self.x[:, copy]))

    def restart(self, which: Array) -> None:
        """Start new episodes in the copies that a mask selects."""
        self.x[:, which] = self.dynamics.starts(self.rng, int(which.sum()))
        self.age[which] = 0

    def step(self, u: Array) -> Rollout:
        """One step under the given columns of inputs."""
        return self.run(lambda t, x: u, 1)

    def run(self, policy: Callable[[int, Array], Array], steps: int) -> Rollout:
        """`steps` steps, in which `policy(t, x)` gives a column of inputs for each column of states."""
        dynamics, n, copies = self.dynamics, self.dynamics.n, self.copies
        z = np.empty((dynamics.AB.shape[1], steps + 1, copies))
        w = dynamics.disturbances(self.rng, steps * copies).reshape(n, steps, copies)
        done, diverged, never = np.zeros((3, steps, copies), dtype=bool)
        finals = [np.empty((n, 0))]
        now = np.empty((len(z), copies))
        now[:n] = self.x
        longest = (self.time_limit or np.inf) - 1
        next_end, counted = longest - self.age.max(), 0
        for t in range(steps):
            now[n:] = policy(t, now[:n])
            dynamics.saturate(now[n:])
            z[:, t] = now
            now[:n] = self.x = dynamics.advance(now, w[:, t])
            flat = self.x.ravel()
            if t >= next_end or not flat.dot(flat) < self.bound**2:  # rare, so the usual step stays cheap
                self.age += t + 1 - counted
                diverged[t] = ~(np.einsum("ij,ij->j", self.x, self.x) < self.bound**2)
                done[t] = diverged[t] | (self.age > longest)
                finals.append(self.x[:, done[t]])
                self.restart(done[t])
                now[:n] = self.x
                next_end, counted = t + 1 + longest - self.age.max(), t + 1
        z[:n, steps] = self.x
        self.age += steps - counted

        rollout = Rollout(
            z[:n], z[n:, :-1], np.empty(0), done, np.hstack(finals), never, diverged, None, None
        )
        pairs = z[:, :-1].reshape(len(z), -1)
        costs, violations = dynamics.quadratic_cost(pairs), dynamics.violations(rollout.after(), pairs[n:])
        rollout.rewards = dynamics.reward(costs, violations).reshape(steps, copies)
        rollout.quadratic_costs = costs.reshape(steps, copies)
        rollout.violations = violations.reshape(-1, steps, copies)
        return rollout
