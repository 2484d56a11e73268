"""Many copies of the plant, stepped at once. Both vector environments and the learners run on this."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.normals import generator, standard_normal
from cclqr_gym.core.validation import Array

from .dynamics import Dynamics

_EACH_STEP = ("actions", "rewards", "done", "terminated", "diverged", "quadratic_costs", "violations")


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
    stepped: bool = False  # it comes from an environment's `step`, whose wrappers may have changed the rewards
    pairs: int = 0  # if not 0, half the copies: copy i + pairs met the same noise as copy i

    @classmethod
    def joined(cls, parts: Sequence["Rollout"]) -> "Rollout":
        """Rollouts that follow on from one another, as one."""

        def in_time(name: str) -> Any:
            values = [getattr(part, name) for part in parts]
            return None if any(each is None for each in values) else np.concatenate(values, axis=-2)

        states = np.concatenate([*(part.states[:, :-1] for part in parts), parts[-1].states[:, -1:]], axis=1)
        finals = np.hstack([part.final_states for part in parts])
        return replace(parts[0], states=states, final_states=finals, **{name: in_time(name) for name in _EACH_STEP})

    def since(self, t: int) -> "Rollout":
        """The steps from the t-th on."""
        later: Any = {name: getattr(self, name) for name in ("states", *_EACH_STEP)}
        later = {name: None if values is None else values[..., t:, :] for name, values in later.items()}
        return replace(self, **later, final_states=self.final_states[:, self.done[:t].sum() :])

    def ages(self, first: Any) -> Array:
        """For each of the `states`, the steps before it in its episode, where the first ones had `first`."""
        t, began = np.arange(len(self.done) + 1.0)[:, None], -np.broadcast_to(first, self.done.shape[1])
        if self.done.any():
            began = np.maximum.accumulate(np.vstack([began, np.where(self.done, t[1:], -np.inf)]), axis=0)
        return t - began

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

    def observed(self, observe: Callable[[Array], Array]) -> "Rollout":
        """The same steps, with measurements in the place of the states."""
        return replace(self, states=observe(self.states), final_states=observe(self.final_states))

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
            for row, total, cost, diverged, done in zip(violations, *(c.tolist() for c in columns), strict=True)
        ]
        for i in np.flatnonzero(self.done[t, copies]):
            earlier = self.done[:t].sum() + self.done[t, : (copies.start or 0) + i].sum()
            infos[i]["terminal_observation"] = self.final_states[:, earlier].copy()
        return infos


class Simulator:
    """`copies` independent plants, whose episodes end at `time_limit` steps (if any) or on divergence."""

    def __init__(self, dynamics: Dynamics, copies: int, time_limit: int | None, seed: Any = None) -> None:
        self.dynamics = dynamics
        self.copies = check.count("the number of environments", copies)
        self.time_limit = None if time_limit in (None, -1) else check.count("max_episode_steps", time_limit)
        self.rng = generator(seed)
        self.streams: dict[int, np.random.Generator] = {}  # of the copies that have noise of their own
        # Freeing one large block makes glibc keep later ones for reuse. Otherwise each rollout's arrays
        # come fresh from the system, and the page faults take longer than the arithmetic.
        np.empty(30 << 20, dtype=np.uint8)
        self.reset()

    def reset(self, state: Any = None, which: Array | None = None) -> None:
        """Start the copies that a mask selects, or all, afresh: at `state` (one, or a row for each) if it is given."""
        n, x = self.dynamics.problem.n, None
        which = np.ones(self.copies, dtype=bool) if which is None else which
        if state is not None and np.size(state) == n:
            x = np.repeat(check.vector("state", state, n)[:, None], self.copies, axis=1)
        elif state is not None:
            x = check.matrix("state", state, self.copies, n).T
        if which.all():
            self.x, self.bound = np.empty((self.dynamics.n, self.copies)), 0.0
            self.age = np.zeros(self.copies, dtype=int)
        self.restart(which, x)
        self.bound = max(self.bound, self.dynamics.divergence_bound(self.x[:, which]))

    def observations(self) -> Array:
        """A row of measurements for each copy."""
        return self.dynamics.plant.observe(self.x).T.copy()

    def place(self, copy: int, state: Any) -> None:
        """Put one copy at `state`."""
        n = self.dynamics.problem.n
        self.x[:n, copy] = check.vector("state", state, n)
        self.bound = max(self.bound, self.dynamics.divergence_bound(self.x[:, copy]))

    def restart(self, which: Array, x: Array | None = None) -> None:
        """Start new episodes in the copies that a mask selects, at their columns of x if it is given."""
        self.x[:, which] = self.dynamics.starts(self.rng, int(which.sum()), None if x is None else x[:, which])
        for copy, rng in self.streams.items():
            if which[copy]:
                self.x[:, [copy]] = self.dynamics.starts(rng, 1, None if x is None else x[:, [copy]])
        self.age[which] = 0

    def step(self, u: Array) -> Rollout:
        """One step under the given columns of inputs."""
        return self.run(lambda t, x: u, 1)

    def run(self, policy: Callable[[int, Array], Array], steps: int) -> Rollout:
        """`steps` steps, in which `policy(t, y)` gives a column of inputs for each column of measurements."""
        dynamics, n = self.dynamics, self.dynamics.n

        def one_step(z: Array, costs: Array, w: Array, t: int, last: int) -> int:
            now = np.concatenate([self.x, policy(t, dynamics.plant.observe(self.x))])
            dynamics.saturate(now[n:])
            z[:, t], costs[t], self.x = now, dynamics.quadratic_cost(now), dynamics.advance(now, w[:, t])
            return t + 1

        return self._episodes(one_step, steps)

    def run_linear(
        self, K: Array, offset: Array, exploration: Array | None, steps: int, paired: bool = False
    ) -> tuple[Rollout, Array]:
        """`run` for u = -Ky + offset + exploration·ξ, compiled. It returns the standard normal ξ as well.

        If `paired`, each half of an even number of copies meets the same disturbances, with a ξ of its own.
        """
        from .kernels import linear_steps

        dynamics, problem = self.dynamics, self.dynamics.problem
        exploration = np.empty((problem.m, 0)) if exploration is None else exploration
        xi = standard_normal(self.rng, exploration.shape[1], steps * self.copies)
        limit = np.full((2, problem.m), [[-np.inf], [np.inf]]) if problem.input_limit is None else problem.input_limit
        K = K if dynamics.plant.C is None else K @ dynamics.plant.C
        plant: Any = (*_plain(dynamics.AB, dynamics.root, -dynamics.root @ dynamics.rest, limit), float(self.bound))
        policy: Any = (*_plain(-K, offset, exploration), xi.reshape(len(xi), steps, self.copies))

        def many_steps(z: Array, costs: Array, w: Array, t: int, last: int) -> int:
            (self.x,) = _plain(self.x)
            return linear_steps(z, costs, self.x, t, last, plant, policy, w)

        return self._episodes(many_steps, steps, self.copies // 2 if paired else 0), xi

    def _episodes(self, advance: Callable[[Array, Array, Array, int, int], int], steps: int, pairs: int = 0) -> Rollout:
        """Call `advance`, which may go as far as the next time limit, and restart the episodes that end."""
        dynamics, n, copies = self.dynamics, self.dynamics.n, self.copies
        z, costs = np.empty((dynamics.AB.shape[1], steps + 1, copies)), np.empty((steps, copies))
        w = np.ascontiguousarray(dynamics.disturbances(self.rng, steps * (pairs or copies))).reshape(n, steps, -1)
        for copy, rng in self.streams.items():
            w[:, :, copy] = dynamics.disturbances(rng, steps)
        done, diverged, never = np.zeros((3, steps, copies), dtype=bool)
        finals, t, limit = [np.empty((n, 0))], 0, self.time_limit or 2**62
        while t < steps:
            before, t = t, advance(z, costs, w, t, min(steps, t + max(1, limit - int(self.age.max()))))
            self.age += t - before
            diverged[t - 1] = ~(np.einsum("ij,ij->j", self.x, self.x) < self.bound**2)
            done[t - 1] = ended = diverged[t - 1] | (self.age >= limit)
            if ended.any():
                finals.append(self.x[:, ended])
                self.restart(ended)
                if pairs and ended.all():
                    self.x[:, pairs:] = self.x[:, :pairs]
        z[:n, steps] = self.x

        rollout = Rollout(z[:n], z[n:, :-1], costs, done, np.hstack(finals), never, diverged, costs, None, pairs=pairs)
        violations = dynamics.violations(z[:n, 1:].reshape(n, -1), rollout.actions.reshape(len(z) - n, -1))
        if len(finals) > 1:
            ends = np.flatnonzero(done)
            violations[:, ends] = dynamics.violations(rollout.final_states, z[n:, ends // copies, ends % copies])
        rollout.rewards = dynamics.reward(costs.ravel(), violations).reshape(steps, copies)
        rollout.violations = violations.reshape(-1, steps, copies)
        return rollout


def _plain(*arrays: Array) -> list[Array]:
    """Writable copies in C order, so that the kernel is compiled for one set of types only."""
    return [np.array(array, dtype=float, order="C") for array in arrays]
