"""Short runs of several actors on the same fresh noise, and which of them is best: by stability, delta, then cost."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import CHUNK, Sampler, correlation_time
from cclqr_gym.sampling.batch import ROUND_OFF, Batch
from cclqr_gym.sampling.rewards import size_of_cost, violations

from .budget import TOLERANCE
from .estimate import REPLICAS, Estimate, measure
from .intervals import SURE, standard_error

# In correlation times: the burn-in, and the least after which a loop that spreads from its start is not flattered.
BURN_IN, MIN_BURN_IN = 3, 2
MAX_BURN_IN = 4000  # steps; on a slower loop the trials would take longer than the training


@dataclass(frozen=True)
class Trial:
    """An actor's estimate. With a delta, the cost is without the penalty."""

    actor: Actor
    estimate: Estimate
    is_stable: bool
    has_settled: bool

    @property
    def cost(self) -> float:
        """The size of the cost, beside which a difference is judged."""
        return size_of_cost(self.estimate.latest[-1])

    def excess(self, delta: Array) -> tuple[float, float]:
        """The least and the most by which the worst risk may be above its delta."""
        excess, error = self.estimate.risk - delta, SURE * self.estimate.standard_error()
        return float((excess - error).max()), float((excess + error).max())


@dataclass(frozen=True)
class Trials:
    """Each trial counts about `steps` steps of that many `copies`, and keeps exploring if `noisy`.

    `is_stable` tells of some weights whether the learner's own model allows them.
    """

    sampler: Sampler
    seed: np.random.SeedSequence
    steps: float
    copies: int
    correlation_time: float
    delta: Array | None
    noisy: bool
    is_stable: Callable[[Array], bool]

    def run(self, actor: Actor, holder: Trial | None = None) -> Trial:
        """An actor that cannot beat the `holder` is spared the test of its stability, and counts as not settled."""
        sampler, time = self.sampler, self.correlation_time
        sampler.resize(self.copies)
        sampler.restart(self.seed)
        # On any other plant the start of an episode may be all that there is to compare.
        burn_in = min(math.ceil(BURN_IN * time), MAX_BURN_IN) if sampler.prior.is_linear else 0
        steps = max(self.steps, burn_in // BURN_IN * sampler.copies)
        found = measure(
            sampler, actor if self.noisy else actor.deterministic(), steps, burn_in, time, self.delta is None
        )
        if found.diverged or not self.is_stable(actor.weights):
            return Trial(actor, found, False, False)
        if self.delta is not None:
            violations(found.latest[-1], len(self.delta))
        elif holder is not None and holder.is_stable and _is_no_better(found, holder.estimate):
            return Trial(actor, found, True, False)
        is_stable, own_time = (True, 0.0) if found.terminated else self._growth(actor)
        return Trial(actor, found, is_stable, not burn_in or burn_in + found.length / 2 >= MIN_BURN_IN * own_time)

    def beats(self, challenger: Trial, holder: Trial, holder_met: bool) -> bool:
        """Whether the samples show that the challenger is better. `holder_met` says that it has passed its test."""
        if not (challenger.is_stable and holder.is_stable):
            return challenger.is_stable
        if not challenger.has_settled:
            return False
        if self.delta is not None:
            (least, _), (_, most) = holder.excess(self.delta), challenger.excess(self.delta)
            if least > 0 and not holder_met:
                return most < least
            if most > 0:
                return False
        # Where episodes can end early, it is their return that counts.
        is_episodic = challenger.estimate.terminated or holder.estimate.terminated
        own, other = (
            each.costs * (each.episode_length if is_episodic else 1) for each in (challenger.estimate, holder.estimate)
        )
        worthwhile = 0.0 if is_episodic else TOLERANCE * holder.cost
        return float(np.mean(other - own)) > SURE * float(standard_error(other - own)) + worthwhile

    def _growth(self, actor: Actor) -> tuple[bool, float]:
        """Whether the loop is stable, and its correlation time. Exploration stirs the modes that noise does not."""
        sampler = self.sampler
        rollout, xi = sampler.collect(actor, max(REPLICAS * sampler.copies, min(self.steps / 4, CHUNK / 8)))
        if rollout.diverged.any():
            return False, np.inf
        if sampler.stated is not None:  # a task is to hold a set point, which a loop that chatters does not
            xi = _departures(rollout, *actor.law(sampler.prior))
        batch = Batch(rollout, xi, sampler.prior.target, False)
        # On a plant that is not linear, an output may well drift through each episode.
        grows = batch.is_unstable and (sampler.prior.is_linear or batch.decay[0] > 1 + 1 / math.sqrt(batch.size))
        return not grows, correlation_time(batch.decay[0])


def _is_no_better(found: Estimate, other: Estimate) -> bool:
    return not (found.terminated or other.terminated) and found.cost >= other.cost


def _departures(rollout: Rollout, K: Array, offset: Array) -> Array:
    """How far the inputs were from the linear law's, by exploring or by being clipped, in their standard deviations.

    A regression of the next state on the state and on these shows the loop as it would be without its input limits.
    """
    x, applied = rollout.before(), rollout.actions.reshape(len(K), -1)
    departures = applied + K @ x - offset[:, None]
    round_off = ROUND_OFF * (np.abs(K) @ np.abs(x).max(axis=1) + np.abs(offset))
    # An input that stays at its limit shows nothing of its effect.
    is_seen = (departures.std(axis=1) > round_off) & (applied.std(axis=1) > round_off)
    return departures / np.where(is_seen, departures.std(axis=1), np.inf)[:, None]
