"""Take back steps that the data show to be bad."""

from dataclasses import dataclass, field

import numpy as np

from cclqr_gym import InputError
from cclqr_gym.certification.budget import TOLERANCE
from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.batch import Batch

from .averaging import SIGNIFICANT
from .iterate import Iterate

DEPTH = 32  # iterates kept besides the start; a fault that takes longer to show sends the run back to that
PATIENCE = 12  # failures in a row, by which the start itself has failed several times
STD_SAMPLES = 16384  # enough for the reward's standard deviation, which only sets scales
# Steps halve after a failure and grow slowly after a success, so that failures stay rare.
SHRINK, GROWTH, MIN_STEP_SCALE = 0.5, 1.1, 0.01
RISK_CHANGE = 0.5  # a new multiplier may meet a risk that differs this much from the last batch's
MAX_TRANSIENT = 1000  # steps; on a slower loop, waiting longer would leave every update unchecked


@dataclass
class Backtracking:
    """Remembers the start and the recent iterates that did well, and scales the steps down after a failure."""

    history: list[Iterate]
    step_scale: float = 1.0
    failures: int = 0
    streak: int = 0  # failures with no good batch between them
    setbacks: int = 0  # all failures
    age: int = 0  # steps since the episodes were restarted
    reward: float = -np.inf
    reward_std: float = 0.0
    risk: Array = field(default_factory=lambda: np.zeros(1))
    lam: Array = field(default_factory=lambda: np.zeros(1))
    radius: float = np.inf  # the least so far

    def rejects(self, iterate: Iterate, batch: Batch, rewards: Array) -> bool:
        """Whether the batch did clearly worse than the one before."""
        if iterate.risks is not None:  # wide exploration is most of the reward, but it shows growth well
            return batch.is_unstable
        lam = self.lam if iterate.search is None else iterate.search.lam
        reward = float(rewards.mean())
        expected = self.reward - np.sum((lam - self.lam) * self.risk)
        allowed = self.reward_std + RISK_CHANGE * np.abs(lam - self.lam).sum() + TOLERANCE * abs(reward)
        grows = batch.radius > max(1.0, self.radius + SIGNIFICANT / np.sqrt(batch.size))
        return bool(reward < expected - allowed or (grows and not batch.rollout.terminated.any()))

    def remember(self, iterate: Iterate, batch: Batch, rewards: Array) -> None:
        """Keep an iterate whose batch was accepted."""
        self.history = [self.history[0], *self.history[1:][-DEPTH:], iterate.copy()]
        self.step_scale, self.age = min(1.0, GROWTH * self.step_scale), self.age + len(rewards)
        self.streak, self.failures = 0, 0 if self.step_scale == 1 else self.failures
        self.reward_std = float(rewards.ravel()[-STD_SAMPLES:].std())
        self.radius = min(self.radius, batch.radius)
        if iterate.search is not None:
            self.lam, self.risk = iterate.search.lam, batch.risk
        # While the state is still spreading from its start, a falling reward proves nothing.
        self.reward = float(rewards.mean()) if self.age >= min(batch.correlation_time, MAX_TRANSIENT) else -np.inf

    def roll_back(self) -> Iterate:
        """An earlier iterate: one update back at first, and twice as far with each further failure."""
        self.history = self.history[: max(1, len(self.history) - 2**self.failures)]
        self.streak, self.failures, self.setbacks = self.streak + 1, self.failures + 1, self.setbacks + 1
        self.step_scale, self.reward, self.age = max(SHRINK * self.step_scale, MIN_STEP_SCALE), -np.inf, 0
        if len(self.history) == 1:
            self.radius = np.inf
            if self.streak > PATIENCE:
                raise InputError(
                    "the loop keeps diverging, even under the starting gain. "
                    "Give a stabilising initial_gain, and check that input_limit leaves the plant controllable "
                    "and that history covers any delay"
                )
        return self.history[-1].copy()
