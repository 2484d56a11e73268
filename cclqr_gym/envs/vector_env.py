"""The natively batched Gymnasium vector environment, which `gym.make_vec` makes."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.files.loading import ProblemSource

from .dynamics import checked_action
from .env import RENDER_MODES, RENDERED_STEPS, AdjustableLam, make_dynamics, make_spaces, start_state
from .runaways import Runaways
from .simulator import Simulator


class ChanceConstrainedLQRVectorEnv(AdjustableLam, VectorEnv[Array, Array, Array]):
    """`num_envs` copies of `ChanceConstrainedLQR-v0` in one array.

    By default a copy resets on the step after its end; `autoreset_mode` is as in Gymnasium's `SyncVectorEnv`.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 20, "autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = 1000,
        problem: ProblemSource = "uav",
        lam: Any = 10.0,
        delta: Any = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        dynamics = make_dynamics(problem, lam, delta, render_mode)
        simulator = Simulator(dynamics, num_envs, max_episode_steps)
        self._set_up(simulator, make_spaces(dynamics), render_mode, autoreset_mode)

    def _set_up(
        self, simulator: Simulator, spaces: tuple[Box, Box], render_mode: str | None, autoreset_mode: Any
    ) -> None:
        modes = [mode.value for mode in AutoresetMode]
        self.autoreset_mode = AutoresetMode(
            check.choice("autoreset_mode", getattr(autoreset_mode, "value", autoreset_mode), modes)
        )
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.simulator, self.dynamics, self.problem = simulator, simulator.dynamics, simulator.dynamics.problem
        self.num_envs, self.render_mode, self.runaways = simulator.copies, render_mode, Runaways(self.dynamics)
        self.single_observation_space, self.single_action_space = spaces
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._ended = np.zeros(self.num_envs, dtype=bool)
        self._history: deque[Array] = deque(maxlen=RENDERED_STEPS)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """With a list of seeds, each copy that has one gets its own noise from it, whatever the others do."""
        simulator, options = self.simulator, dict(options or {})
        which = self._checked_mask(options.pop("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if isinstance(seed, int | np.integer) and which.all():
            super().reset(seed=int(seed))
            simulator.streams.clear()
        elif seed is not None:
            seeds = [seed + i for i in range(self.num_envs)] if isinstance(seed, int | np.integer) else list(seed)
            if len(seeds) != self.num_envs:
                raise InputError(
                    f"a list of seeds needs one for each of the {self.num_envs} copies, but has {len(seeds)}"
                )
            own = ((i, seeds[i]) for i in np.flatnonzero(which).tolist())
            simulator.streams |= {i: np.random.default_rng(each) for i, each in own if each is not None}
        simulator.rng = self.np_random
        simulator.reset(start_state(options), which)
        self._ended &= ~which
        if which.all():
            self._history.clear()
            self._remember(simulator.x.T, np.tile(self.problem.operating_input, (self.num_envs, 1)))
        return simulator.observations(), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if self.autoreset_mode is AutoresetMode.DISABLED and self._ended.any():
            raise ResetNeeded('autoreset is disabled: reset the copies that ended, with options={"reset_mask": mask}')
        self.simulator.rng = self.np_random
        step = self.simulator.step(checked_action(actions, (self.num_envs, self.problem.m)).T)
        assert step.violations is not None and step.quadratic_costs is not None
        states, live = step.after().T.copy(), ~self._ended
        if self._ended.any():
            self.simulator.restart(self._ended)
            states[self._ended] = self.simulator.x.T[self._ended]
        self._ended = ended = step.done[0] & live
        self.runaways.note(states[ended].T, self.simulator.bound)
        violations = step.violations[:, 0].T * live[:, None]
        info = {
            "cost": violations.sum(axis=1),
            "violations": violations,
            "quadratic_cost": step.quadratic_costs[0] * live,
            "diverged": step.diverged[0] & live,
        }
        observations = self.dynamics.plant.observe(states.T).T
        self._remember(states, step.actions[:, 0].T)
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            last = np.full(self.num_envs, None)
            for copy in np.flatnonzero(ended):
                last[copy] = observations[copy]
            info = _masked(info, ~ended) | {"final_obs": last, "final_info": _masked(info, ended)}
            info |= {"_final_obs": ended.copy(), "_final_info": ended.copy()}
            observations, self._ended = self.simulator.observations(), np.zeros_like(ended)
        else:
            info |= {f"_{key}": live.copy() for key in info}
            if self.autoreset_mode is AutoresetMode.DISABLED:  # the simulator has restarted them already
                self.simulator.x[:, ended] = states.T[:, ended]
        return observations, step.rewards[0] * live, step.terminated[0], ended.copy(), info

    def render(self) -> tuple[Any, ...] | None:
        """An RGB array for each copy."""
        if self.render_mode is None:
            return None
        from .rendering import frame

        return tuple(frame(self.problem, history) for history in np.stack(self._history, axis=1))

    def set_lam(self, lam: Any) -> None:
        super().set_lam(lam)
        self.simulator.dynamics = self.dynamics

    def _checked_mask(self, mask: Any) -> Array:
        if not (isinstance(mask, np.ndarray) and mask.dtype == bool and mask.shape == (self.num_envs,) and mask.any()):
            raise InputError(f"reset_mask must be an array of {self.num_envs} booleans, at least one of them true")
        return mask

    def _remember(self, states: Array, inputs: Array) -> None:
        if self.render_mode:
            self._history.append(np.hstack([states, inputs]))


def _masked(info: dict[str, Any], kept: Array) -> dict[str, Any]:
    """The info of some copies only, with Gymnasium's masks."""
    values = {key: (value.T * kept).T for key, value in info.items()}
    return values | {f"_{key}": kept.copy() for key in info}
