"""The general path: any `VecEnv`, stepped as Stable-Baselines3 steps it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.normals import generator
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.problem.prior import PriorKnowledge

from .actor import Actor
from .base import Sampler
from .episodes import EpisodeCounter
from .stated import StatedTask

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv, VecNormalize

# Someone else's plant need not stop itself. Beyond this, a state's square would overflow single precision.
DIVERGED = 1e15


def require_finite(rewards: Array, observations: Array) -> None:
    """Name what an environment got wrong, before it turns up in the actions."""
    if not np.isfinite(rewards).all():
        raise InputError(f"the environment returned a reward of {rewards[~np.isfinite(rewards)][0]}; it must be finite")
    if np.isnan(observations).any():
        raise InputError("the environment returned an observation that holds NaN")


def reported_violations(infos: list[dict[str, Any]]) -> Array | None:
    """Each constraint's indicator in each copy, or None unless every info tells.

    A risk is a share of steps, whatever the size of a cost. A cost that no entry of "violations" accounts for counts
    against every constraint.
    """

    def crossed(key: str) -> Array | None:
        entries = [info.get(key) for info in infos]
        if not all(issubclass(kind, int | float | np.ndarray | np.generic) for kind in set(map(type, entries))):
            return None
        return ~(np.array(entries, dtype=float).reshape(len(infos), -1) <= 0)

    each, cost = crossed("violations"), crossed("cost")
    if each is None or cost is None:
        return cost if each is None else each
    return each | (cost.any(axis=1, keepdims=True) & ~each.any(axis=1, keepdims=True))


class SteppingSampler(Sampler):
    """Rollouts of any `VecEnv`, one step at a time. A `twin` is the same plant, where that is known.

    The work of the `normaliser` is undone.
    """

    def __init__(
        self,
        env: "VecEnv",
        normaliser: "VecNormalize | None",
        prior: PriorKnowledge,
        seed: Any,
        stated: StatedTask | None = None,
        twin: Sampler | None = None,
    ) -> None:
        self._env, self._rng, self.copies, self.stated = env, generator(seed), env.num_envs, stated
        self.prior, self._twin, self._window = prior, twin, prior.window()
        self._normaliser = normaliser
        self.reset()

    def reset(self) -> None:
        y = self._observations(self._env.reset())
        self._x = np.hstack([y, np.tile(self.prior.target[y.shape[1] :], (self.copies, 1))])
        self._episodes = EpisodeCounter(self.copies)

    def restart(self, seed: Any) -> None:
        self._rng = generator(seed)
        self._env.seed(int(self._rng.integers(2**31)))
        self.reset()

    def fork(self, seed: Any) -> Sampler:
        return self if self._twin is None else self._twin.fork(seed)

    def _observations(self, observations: Any) -> Array:
        """In the plant's own units: a running normalisation would change the plant under the learner."""
        original = observations if self._normaliser is None else self._normaliser.get_original_obs()
        return np.array(original, dtype=float).reshape(self.copies, -1)

    def _last_observation(self, info: dict[str, Any]) -> Array:
        last: Any = info["terminal_observation"]
        last = last if self._normaliser is None else self._normaliser.unnormalize_obs(last)
        return np.ravel(last)

    def _observe(self, observations: Any, u: Array, done: Array) -> Array:
        """Take in a step's observations. It returns each copy's window as the step left it, before any reset."""
        y = self._observations(observations)
        if self._window is None:
            self._x = y
            return y[:, :0]
        past = self._window.advance(self._x[:, y.shape[1] :], self._x[:, : y.shape[1]], u)
        self._x = np.hstack([y, np.where(done[:, None], self._window.start, past)])
        return past

    def run(self, actor: Actor, steps: int) -> tuple[Rollout, Array]:
        env, (K, offset), bounds = self._env, actor.law(self.prior), self.prior.input_limit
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
            observations, given_rewards, done[t], infos = env.step(given)
            rewards[t] = given_rewards if self._normaliser is None else self._normaliser.get_original_reward()
            past = self._observe(observations, u, done[t])
            require_finite(rewards[t], self._x)
            states[:, t + 1], actions[:, t] = self._x.T, u.T
            violations.append(reported_violations(infos))
            self._episodes.step(rewards[t], violations[-1], done[t], infos)
            for i, info in enumerate(infos):
                costs.append(info.get("quadratic_cost"))
                if done[t, i]:
                    finals.append(np.r_[self._last_observation(info), past[i]][:, None])
                    terminated[t, i], diverged[t, i] = (
                        not info.get("TimeLimit.truncated"),
                        info.get("diverged", False),
                    )
            if self.listener is not None:
                step = {"new_obs": observations, "actions": given, "rewards": given_rewards}
                self.listener.step(step | {"dones": done[t], "infos": infos})
            if not np.abs(self._x).max() < DIVERGED:
                diverged[t] = True
                self.reset()
        rollout = Rollout(states, actions, rewards, done, np.hstack(finals), terminated, diverged, None, None, True)
        if all(cost is not None for cost in costs):
            rollout.quadratic_costs = np.array(costs, dtype=float).reshape(rewards.shape)
        if all(entry is not None for entry in violations):
            rollout.violations = np.array(violations, dtype=float).transpose(2, 0, 1)
        self._count(rollout)
        return rollout, xi.reshape(len(K), -1)
