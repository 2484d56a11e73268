"""Take back steps that the data show to be bad."""

from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from cclqr_gym import InputError
from cclqr_gym.validation import Array

from .averaging import Average
from .batch import Batch
from .multiplier import MultiplierSearch
from .pacing import Pace
from .sampling import Actor

DEPTH = 32
PATIENCE = 12
SPREAD_SAMPLES = 16384  # enough for the reward's standard deviation, which only sets scales


@dataclass
class Progress:
    """All that an update changes, and that is taken back with it."""

    actor: Actor
    pace: Pace
    average: Average
    search: MultiplierSearch | None
    memory: float = 1.0

    def copy(self) -> "Progress":
        # Shallow copies will do: the parts replace their arrays, and never write into them.
        return replace(self, pace=copy(self.pace), average=copy(self.average), search=copy(self.search))


@dataclass
class Guard:
    """Remembers the start and the recent updates that did well. `trust` scales the steps, and halves on a retreat."""

    history: list[Progress]
    trust: float = 1.0
    failures: int = 0
    streak: int = 0  # failures with no good batch between them
    taken_back: int = 0
    age: int = 0  # steps since the episodes were restarted
    reward: float = -np.inf
    reward_std: float = 0.0
    risk: Array = field(default_factory=lambda: np.zeros(1))
    lam: Array = field(default_factory=lambda: np.zeros(1))
    radius: float = np.inf  # the least so far

    def accepts(self, progress: Progress, batch: Batch, rewards: Array) -> bool:
        """Whether the batch did about as well as the one before, or better. If so, its state is remembered."""
        lam = self.lam if progress.search is None else progress.search.lam
        reward = float(rewards.mean())
        expected = self.reward - np.sum((lam - self.lam) * self.risk)
        allowed = self.reward_std + 0.5 * np.abs(lam - self.lam).sum() + 1e-3 * abs(reward)
        grows = batch.radius > max(1.0, self.radius + 2 / np.sqrt(batch.size))
        if reward < expected - allowed or (grows and not batch.rollout.terminated.any()):
            return False
        self.history = [self.history[0], *self.history[1:][-DEPTH:], progress.copy()]
        self.trust, self.age = min(1.0, 1.1 * self.trust), self.age + len(rewards)
        self.streak, self.failures = 0, 0 if self.trust > 0.9 else self.failures
        self.reward_std, self.radius = (
            float(rewards.ravel()[-SPREAD_SAMPLES:].std()),
            min(self.radius, batch.radius),
        )
        self.lam, self.risk = lam, self.risk if progress.search is None else batch.risk
        # While the state is still spreading from its start, a falling reward proves nothing.
        self.reward = reward if self.age >= min(batch.memory, 1000) else -np.inf
        return True

    def retreat(self) -> Progress:
        """An earlier state: one update back at first, and twice as far with each further failure."""
        self.history = self.history[: max(1, len(self.history) - 2 ** min(self.failures, 6))]
        self.streak, self.failures, self.taken_back = self.streak + 1, self.failures + 1, self.taken_back + 1
        self.trust, self.reward, self.age = max(self.trust / 2, 0.01), -np.inf, 0
        if len(self.history) == 1:
            self.radius = np.inf
            if self.streak > PATIENCE:
                raise InputError(
                    "the loop keeps diverging, even under the starting gain. "
                    "Give a stabilising initial_gain, and check that input_limit leaves the plant controllable"
                )
        return self.history[-1].copy()
