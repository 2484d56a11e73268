"""The fast path: compiled rollouts of this package's own plant."""

from dataclasses import dataclass
from typing import Any

from cclqr_gym.agents.common.actor import Actor
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.dynamics import Dynamics
from cclqr_gym.envs.simulator import Rollout, Simulator
from cclqr_gym.exact.reference import ExactReference
from cclqr_gym.problem.prior import PriorKnowledge

from .base import Sampler, Snapshot


class BatchedSampler(Sampler):
    """Whole rollouts of this package's plant, with no Python work for each environment and step."""

    def __init__(
        self, dynamics: Dynamics, copies: int, n_envs: int, time_limit: int | None, history: int, seed: Any
    ) -> None:
        self.prior = PriorKnowledge.of(dynamics.problem, dynamics.lam).windowed(history)
        self._dynamics, self._n_envs, self.copies = dynamics, n_envs, copies
        if history:  # the window becomes part of the plant, which the compiled rollout then needs to know nothing of
            dynamics = Dynamics(dynamics.problem, dynamics.lam, self.prior.window())
        self._simulator = Simulator(dynamics, copies, time_limit, seed)

    def reset(self) -> None:
        self._simulator.reset()

    def run(self, actor: Actor, steps: int) -> tuple[Rollout, Array]:
        rollout, xi = self._simulator.run_linear(*actor.law(self.prior), actor.exploration, steps)
        rollout = rollout.observed(self._simulator.dynamics.plant.observe)
        self.taken += rollout.rewards.size
        if self.on_step is not None:
            readings = rollout.observed(lambda known: known[: len(self.prior.reading)])
            for t in range(steps):
                for first in range(0, self.copies, self._n_envs):
                    self.on_step(_StepLocals(readings, t, slice(first, first + self._n_envs)))
        return rollout, xi

    def fork(self, seed: Any) -> Sampler:
        return BatchedSampler(self._dynamics, self.copies, self._n_envs, None, self.prior.history, seed)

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
        dynamics = self._simulator.dynamics
        return ExactReference(dynamics.problem, dynamics.lam, delta, affine, exploration)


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
