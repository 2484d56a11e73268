"""The user's own simulator, in worker processes that each run a whole rollout."""

from typing import Any

import numpy as np

from cclqr_gym.core.normals import generator
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.problem.filter import Filter
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.simulators.pool import SimulatorPool

from .actor import Actor
from .base import Sampler
from .stated import StatedTask


class PooledSampler(Sampler):
    """Rollouts of a pool, for actors that see the output and the state of `memory`."""

    def __init__(self, pool: SimulatorPool, prior: PriorKnowledge, memory: Filter | None, seed: Any) -> None:
        self._pool, self._memory, self.prior, self.copies = pool, memory, prior, pool.copies
        self.stated = StatedTask.of(pool.objective.outline, pool.objective.lam)
        self.restart(seed)

    def reset(self) -> None:
        self._is_running = False  # a reset can be slow, so it waits until there are steps to take

    def restart(self, seed: Any) -> None:
        self._rng = generator(seed)
        self._pool.seed(int(self._rng.integers(2**63)))
        self.reset()

    def run(self, actor: Actor, steps: int) -> tuple[Rollout, Array]:
        if not self._is_running or self._pool.memory is not self._memory:
            self._pool.reset(self._memory)
            self._is_running = True
        K, offset = actor.law(self.prior)
        xi = self._rng.standard_normal((len(K), steps, self.copies))
        noise = 0 * xi if actor.exploration is None else np.tensordot(actor.exploration, xi, 1)
        rollout = self._pool.run(K, offset[:, None, None] + noise, self.prior.input_limit)
        self._count(rollout)
        if self.listener is not None:
            self.listener.rollout(rollout.observed(lambda known: known[: len(self.prior.output_target)]))
        return rollout, xi.reshape(len(K), -1)
