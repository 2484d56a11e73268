"""The fast path: compiled rollouts of this package's own plant."""

from typing import Any

from cclqr_gym.core.normals import generator
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.dynamics import Dynamics
from cclqr_gym.envs.env import AdjustableLam
from cclqr_gym.envs.simulator import Rollout, Simulator
from cclqr_gym.exact.reference import ExactReference
from cclqr_gym.problem.prior import PriorKnowledge

from .actor import Actor
from .base import Sampler, Snapshot
from .stated import StatedTask


class BatchedSampler(Sampler):
    """Whole rollouts of this package's plant, with no Python work for each environment and step.

    The rewards follow the `lam` of the environment that it stands in for, its `source`.
    """

    is_cheap = has_own_copies = True

    def __init__(self, source: AdjustableLam, copies: int, time_limit: int | None, history: int, seed: Any) -> None:
        self._source, self._dynamics = source, (dynamics := source.dynamics)
        self.prior = PriorKnowledge.of(dynamics.problem, dynamics.lam).windowed(history)
        self.copies, self.time_limit, self.stated = copies, time_limit, StatedTask.of(dynamics.problem, dynamics.lam)
        self.can_pair = copies % 2 == 0
        if history:  # the window becomes part of the plant, which the compiled rollout then needs to know nothing of
            dynamics = Dynamics(dynamics.problem, dynamics.lam, self.prior.window())
        self._simulator = Simulator(dynamics, copies, time_limit, seed)

    def resize(self, copies: int) -> None:
        self.copies = self._simulator.copies = copies
        self.can_pair = copies % 2 == 0
        self.reset()

    def reset(self) -> None:
        self._simulator.reset()

    def restart(self, seed: Any) -> None:
        self._simulator.rng = generator(seed)
        self.reset()

    def run(self, actor: Actor, steps: int) -> tuple[Rollout, Array]:
        simulator = self._simulator
        if self._source.dynamics is not self._dynamics:
            self._dynamics = self._source.dynamics
            simulator.dynamics = simulator.dynamics.with_lam(self._dynamics.lam)
        rollout, xi = simulator.run_linear(*actor.law(self.prior), actor.exploration, steps, self.paired)
        rollout = rollout.observed(simulator.dynamics.plant.observe)
        self._count(rollout)
        if self.listener is not None:
            self.listener.rollout(rollout.observed(lambda known: known[: len(self.prior.output_target)]))
        return rollout, xi

    def fork(self, seed: Any) -> Sampler:
        return BatchedSampler(self._source, self.copies, None, self.prior.history, seed)

    def snapshot(self) -> Snapshot:
        simulator = self._simulator
        rng = dict(simulator.rng.bit_generator.state)
        return Snapshot(simulator.x.copy(), simulator.age.copy(), simulator.bound, rng)

    def restore(self, snapshot: Snapshot | None) -> None:
        simulator = self._simulator
        if snapshot is not None and snapshot.x.shape == simulator.x.shape:
            simulator.x, simulator.age, simulator.bound = snapshot.x.copy(), snapshot.age.copy(), snapshot.bound
            simulator.rng.bit_generator.state = snapshot.rng

    def exact_reference(self, delta: Any, affine: bool, exploration: Any) -> ExactReference:
        dynamics = self._source.dynamics
        return ExactReference(dynamics.problem, dynamics.lam, delta, affine, exploration)
