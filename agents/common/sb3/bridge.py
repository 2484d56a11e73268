"""Tell Stable-Baselines3 of the steps that a sampler takes: the step count, callbacks, episodes and monitors."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecMonitor

from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.episodes import VIOLATING_STEPS

from .callbacks import NEVER, idle_steps, skip

EPISODE = 1000  # the steps that count as an episode where there is no time limit

Episode = dict[str, Any]  # as a `Monitor` reports one


class Stop(Exception):
    """A callback has asked for the end."""


@dataclass(frozen=True)
class Episodes:
    """The episodes that are under way, one for each of the user's environments, on the batched path."""

    age: int = 0
    returns: Array = field(default_factory=lambda: np.zeros(1))
    violations: Array = field(default_factory=lambda: np.full(1, np.nan))  # earlier releases did not count them


@dataclass
class CallbackBridge:
    """The batched sampler has many copies behind each of the model's environments, and their steps are dealt out
    to those in turn. So an episode is a time limit's worth of steps that one environment was dealt.

    `monitors` has, for each environment, those that would have recorded its episodes.
    """

    model: BaseAlgorithm
    callback: BaseCallback
    monitors: list[list[Monitor | VecMonitor]]
    time_limit: int | None
    episodes: Episodes

    def step(self, step: dict[str, Any]) -> None:
        """One step of the environment itself."""
        self.model._update_info_buffer(step["infos"], step["dones"])
        self._call(step)

    def rollout(self, rollout: Rollout) -> None:
        """A whole rollout of the batched sampler. Raises `Stop` at the step at which a callback does."""
        model, length = self.model, self.time_limit or EPISODE
        rewards, age = rollout.rewards.reshape(-1, model.n_envs), self.episodes.age % length
        hits = rollout.violations
        assert hits is not None
        crossed = (hits[0] if len(hits) == 1 else hits.max(axis=0)).reshape(rewards.shape)
        sums, counts = _by_episode(rewards, age, length), _by_episode(crossed, age, length)
        if age:
            sums[0] += self.episodes.returns if len(self.episodes.returns) == model.n_envs else 0.0
            counts[0] += self.episodes.violations if len(self.episodes.violations) == model.n_envs else np.nan
        taken = ended = 0
        may_idle = idle_steps(self.callback, 0) != NEVER
        while taken < len(rewards):
            idle = 0
            if may_idle:  # but for the last step, so that callbacks find `locals` when the rollout ends
                before_end = length - 1 - (age + taken) % length
                idle = int(np.clip(idle_steps(self.callback, before_end), 0, len(rewards) - taken - 1))
            if idle:
                model.num_timesteps += idle * model.n_envs
                skip(self.callback, idle)
            taken, finished = taken + idle + 1, None
            before, ended = ended, (age + taken) // length
            if ended > before:
                self._record(sums[before:ended], counts[before:ended], length)
                if not (age + taken) % length:
                    finished = partial(self._episodes, sums[ended - 1], counts[ended - 1], length)
            self._call(_Step(rollout, taken - 1, model.n_envs, finished).locals())
        self.episodes = Episodes((age + taken) % length, sums[-1], counts[-1])

    def _call(self, step: dict[str, Any]) -> None:
        self.model.num_timesteps += self.model.n_envs
        self.callback.update_locals(step)
        if not self.callback.on_step():
            raise Stop

    def _episodes(self, returns: Array, counts: Array, length: int) -> list[Episode]:
        elapsed = round(time.time() - self.model.start_time / 1e9, 6)
        return [
            {"r": total, "l": length, "t": elapsed} | ({} if math.isnan(count) else {VIOLATING_STEPS: int(count)})
            for total, count in zip(returns.round(6).tolist(), counts.tolist(), strict=True)
        ]

    def _record(self, returns: Array, counts: Array, length: int) -> None:
        """Episodes, with a row of `returns` and of violation `counts` for each round of the environments."""
        buffer = self.model.ep_info_buffer
        assert buffer is not None and buffer.maxlen is not None
        buffer.extend(self._episodes(returns.ravel()[-buffer.maxlen :], counts.ravel()[-buffer.maxlen :], length))
        for monitors, own in zip(self.monitors, returns.round(6).T, strict=False):
            for monitor in monitors:
                _write(monitor, own.tolist(), length)


def _by_episode(steps: Array, age: int, length: int) -> Array:
    """The sums of the rows within each episode, of which the first is `age` steps old and the last is unfinished."""
    first_end = min(length - age, len(steps) + 1)
    whole = max((len(steps) - first_end) // length, 0)
    middle, rest = np.split(steps[first_end:], [whole * length])
    parts = [steps[:first_end].sum(axis=0), middle.reshape(whole, length, steps.shape[1]).sum(axis=1)]
    return np.vstack([*parts, rest.sum(axis=0)] if first_end <= len(steps) else parts, dtype=float)


def _write(monitor: Monitor | VecMonitor, returns: list[float], length: int) -> None:
    elapsed = round(time.time() - monitor.t_start, 6)
    if isinstance(monitor, VecMonitor):
        monitor.episode_count += len(returns)
    else:
        monitor.episode_returns += returns
        monitor.episode_lengths += [length] * len(returns)
        monitor.episode_times += [elapsed] * len(returns)
        monitor.total_steps += length * len(returns)
    if monitor.results_writer is not None:
        for total in returns:
            monitor.results_writer.write_row({"r": total, "l": length, "t": elapsed})


class _Step:
    """One vector step of a finished rollout, as callbacks expect to find it. It is its own infos, made when read."""

    def __init__(self, rollout: Rollout, index: int, n_envs: int, episodes: Callable[[], list[Episode]] | None) -> None:
        self.t, first = divmod(index * n_envs, rollout.rewards.shape[1])
        self.rollout, self.copies, self.episodes = rollout, slice(first, first + n_envs), episodes

    def locals(self) -> dict[str, Any]:
        rollout, t, copies = self.rollout, self.t, self.copies
        return {
            "new_obs": rollout.states[:, t + 1, copies].T,
            "actions": rollout.actions[:, t, copies].T,
            "rewards": rollout.rewards[t, copies],
            "dones": (np.zeros if self.episodes is None else np.ones)(len(self), bool),
            "infos": self,
        }

    @cached_property
    def _episodes(self) -> list[Episode]:
        return [] if self.episodes is None else self.episodes()

    def __len__(self) -> int:
        return self.copies.stop - self.copies.start

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self[:])

    def __getitem__(self, index: Any) -> Any:
        lanes = range(len(self))[index]
        if isinstance(lanes, int):
            copy = self.copies.start + lanes
            return self._completed(self.rollout.infos(self.t, slice(copy, copy + 1))[0], lanes)
        infos = self.rollout.infos(self.t, self.copies)
        return [self._completed(infos[lane], lane) for lane in lanes]

    def _completed(self, info: dict[str, Any], lane: int) -> dict[str, Any]:
        last = info.pop("terminal_observation", self.rollout.states[:, self.t + 1, self.copies.start + lane])
        if self.episodes is None:
            return info | {"TimeLimit.truncated": False}
        return info | {
            "TimeLimit.truncated": True,
            "episode": self._episodes[lane],
            "terminal_observation": last.copy(),
        }
