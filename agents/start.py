"""Where learning starts: the size of the exploration noise and a stabilising gain, found by trying the plant.

This is the one place where a gain comes from regressing next states on states and inputs. The regression is used
with neutral weights, never the task's, and is then thrown away: the gain is a stable start, and no more.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cclqr_gym import InputError
from cclqr_gym.briefing import Briefing
from cclqr_gym.linalg import lqr_gain, spectral_radius
from cclqr_gym.problem import exploration_std
from cclqr_gym.validation import Array, matrix

from .multiplier import unpenalised
from .sampling import Actor, Sampler

# Episodes start this short, so that an unstable plant has no time to run away.
BURST = 8
SAMPLES = 2048


@dataclass
class _Trial:
    x: Array
    u: Array
    x_next: Array
    rewards: Array  # without fines, whose price may have nothing to do with the size of the costs
    diverged: bool
    terminated: bool

    def growth(self) -> float:
        """The factor by which the fastest-growing pattern in the data grows each step."""
        return math.inf if self.diverged else spectral_radius(_regress(self.x_next, self.x))

    def settles(self) -> bool:
        return self.growth() < 1 - 2 * self.doubt()

    def doubt(self) -> float:
        """A bound on the sampling error of `growth` near 1."""
        return 1 / math.sqrt(self.x.shape[1])


def given_start(briefing: Briefing, gain: Any, exploration: Any) -> tuple[Array | None, Array | None]:
    """The starting gain and the exploration that the user gave, to the learner or else in the problem."""
    m, n = len(briefing.operating_input), len(briefing.target)
    return (
        briefing.initial_gain if gain is None else matrix("initial_gain", gain, m, n),
        briefing.exploration if exploration is None else exploration_std(exploration, m),
    )


def untrained(briefing: Briefing, gain: Array | None, exploration: Array | None) -> Actor:
    """The actor before any interaction: zero, but for what the user gave."""
    m, n = len(briefing.operating_input), len(briefing.target)
    return _actor(np.zeros((m, n)) if gain is None else gain, np.zeros(m) if exploration is None else exploration)


def find_start(sampler: Sampler, gain: Array | None, exploration: Array | None) -> Actor:
    """An actor to start from. A given gain is checked, and a given exploration (standard deviations) is kept."""
    m, n = len(sampler.briefing.operating_input), len(sampler.briefing.target)
    K = np.zeros((m, n)) if gain is None else gain
    std = exploration
    if gain is None or std is None:
        spread, reach = _scales(sampler, K)
        std = reach / 4 if std is None else std
        if gain is None:
            K = _stabilise(sampler, spread, reach)
    if gain is not None:
        _require_stable(sampler, gain, std)
    if exploration is None:
        std = _noticeable(sampler, K, std)
    sampler.reset()
    return _actor(K, std)


def largest_exploration(sampler: Sampler) -> Array:
    """Noise beyond this would mostly be clipped."""
    limit = sampler.briefing.input_limit
    return np.full(len(sampler.briefing.operating_input), np.inf) if limit is None else (limit[1] - limit[0]) / 4


def _actor(K: Array, std: Array) -> Actor:
    return Actor(np.column_stack([-K, np.zeros(len(K))]), np.diag(std))


def _try(sampler: Sampler, K: Array, std: Array, steps: int) -> _Trial:
    rollouts = []
    for _ in range(math.ceil(max(SAMPLES, 50 * K.shape[1]) / (steps * sampler.copies))):
        sampler.reset()
        rollouts.append(sampler.run(_actor(K, std), steps)[0])
    parts = [(r.before(), r.actions.reshape(len(K), -1), r.after()) for r in rollouts]
    x, u, x_next = (np.hstack(columns) for columns in zip(*parts, strict=True))
    ends = any(r.diverged.any() for r in rollouts), any(r.terminated.any() for r in rollouts)
    return _Trial(x, u, x_next, np.hstack([unpenalised(r).ravel() for r in rollouts]), *ends)


def _regress(outputs: Array, inputs: Array) -> Array:
    """The least-squares slopes of outputs on inputs, with an intercept."""
    scale = inputs.std(axis=1)
    scale = np.where(scale > 1e-10 * np.abs(inputs).max(axis=1), scale, np.inf)
    centred = (inputs.T - inputs.mean(axis=1)) / scale
    return np.linalg.lstsq(centred, outputs.T - outputs.mean(axis=1), rcond=1e-9)[0].T / scale


def _scales(sampler: Sampler, K: Array) -> tuple[Array, Array]:
    """Each state's natural spread, and for each input the size that moves some state by about its spread."""
    largest, n = largest_exploration(sampler), K.shape[1]
    spread = _try(sampler, K, np.zeros(len(K)), BURST).x_next.std(axis=1)
    stirred = spread > 1e-10 * np.abs(sampler.briefing.target)
    reach = guess = np.minimum(1.0, largest)
    for _ in range(12):
        trial = _try(sampler, K, reach, BURST)
        if not stirred.any():
            break
        B = _regress(trial.x_next, np.vstack([trial.x, trial.u]))[:, n:]
        effect = (np.abs(B[stirred]) * reach / spread[stirred, None]).max(axis=0)
        reach, before = np.minimum(reach / np.maximum(effect, 1e-2), largest), reach
        if (np.abs(np.log(reach / before)) < 1).all():
            break
    else:
        reach = np.where(reach > 2 * before, guess, reach)  # an input that seems to do nothing
    return np.where(stirred, spread, trial.x_next.std(axis=1)), reach


def _stabilise(sampler: Sampler, spread: Array, reach: Array) -> Array:
    """Alternate between a gain that suits the data so far and a longer trial of it. Then try gentler gains."""
    n, m = len(spread), len(reach)
    loud, unit = np.minimum(10 * reach, largest_exploration(sampler)), np.where(spread > 0, spread, 1.0)
    trials = [_try(sampler, np.zeros((m, n)), loud, BURST)]

    def suited(effort: float) -> Array:
        try:
            return reach[:, None] * lqr_gain(AB[:, :n] * unit, AB[:, n:] * reach, np.eye(n), effort * np.eye(m)) / unit
        except np.linalg.LinAlgError:
            return np.zeros((m, n))

    for steps in (16, 32, 64, 128, 128, 256):
        regressors = np.hstack([np.vstack([trial.x, trial.u]) for trial in trials[-3:]])
        AB = _regress(np.hstack([trial.x_next for trial in trials[-3:]]), regressors) / unit[:, None]
        trials.append(_try(sampler, K := suited(10), loud, steps))
        if trials[-1].terminated:
            return K
        if trials[-1].settles():
            break
    # Neutral weights can be far too eager. A gentler gain is taken if it is stable and much better rewarded.
    best = _try(sampler, K, reach / 4, 128)
    for effort in 10.0 ** np.arange(3, 17, 2):
        trial = _try(sampler, gentler := suited(effort), reach / 4, 128)
        if not trial.growth() < 1 or trial.rewards.mean() < best.rewards.mean() - 0.1 * best.rewards.std():
            break
        # A short trial flatters a loop that barely settles, so such a one has to win by far.
        if trial.rewards.mean() > best.rewards.mean() + (0.3 if trial.settles() else 10) * trial.rewards.std():
            K, best = gentler, trial
    return K


def _noticeable(sampler: Sampler, K: Array, std: Array) -> Array:
    """`std`, raised for each input until four times as much would clearly lower the reward."""
    std, largest = std.copy(), largest_exploration(sampler)
    for j in range(len(std)):
        usual, louder = _try(sampler, K, std, 32).rewards, std.copy()
        for _ in range(8):
            louder[j] *= 4
            if louder[j] > largest[j]:
                break
            if not _try(sampler, K, louder, 32).rewards.mean() > usual.mean() - 0.4 * usual.std():
                std[j] = louder[j] / 4
                break
    return std


def _require_stable(sampler: Sampler, gain: Array, std: Array) -> None:
    for steps in (BURST, 32, 128):
        trial = _try(sampler, gain, std, steps)
        if trial.terminated or trial.growth() < 1 - 6 * trial.doubt():
            return
        if trial.growth() > 1 + 6 * trial.doubt() * BURST / steps:
            pace = "runs away" if trial.diverged else f"grows by a factor of {trial.growth():.4g} a step"
            raise InputError(
                f"initial_gain does not stabilise the plant: the state {pace}. "
                "Check its sign (u = -Kx), or leave it out and the learner finds one"
            )
