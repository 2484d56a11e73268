"""Short runs of several actors on the same fresh noise, and which of them is best: by stability, delta, then cost."""

import math
from dataclasses import dataclass

import numpy as np

from cclqr_gym.core.validation import Array
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import CHUNK, Sampler
from cclqr_gym.sampling.batch import Batch, correlation_time
from cclqr_gym.sampling.rewards import size_of_cost, unpenalised, violations

REPLICAS = 16  # copies, or stretches of one, whose scatter gives the errors
SURE = 3.0  # standard errors, by which one actor is taken to beat another
WORTHWHILE = 1e-3  # of the cost; for less, the latest actor is kept
# In correlation times: the burn-in, and the least after which a loop that spreads from its start is not flattered.
BURN_IN, MIN_BURN_IN = 3, 2
MAX_BURN_IN = 4000  # steps; on a slower loop the trials would take longer than the training
GROWTH_STEPS = 32  # of each copy, with exploration, which also stirs an unstable mode that the noise does not


@dataclass(frozen=True)
class Trial:
    """An actor's mean reward and risks in each replica. With a delta, the reward is without the penalty."""

    actor: Actor
    is_stable: bool
    has_settled: bool
    rewards: Array
    risks: Array  # constraints × replicas
    cost: float  # the size of the cost
    episode_length: float  # the mean one; the trial's own length if no episode ended
    terminated: bool

    def excess(self, delta: Array) -> tuple[float, float]:
        """The least and the most by which the worst risk may be above its delta."""
        excess, error = self.risks.mean(axis=1) - delta, SURE * _error(self.risks)
        return float((excess - error).max()), float((excess + error).max())


@dataclass(frozen=True)
class Trials:
    """Each trial counts about `steps` steps of a loop with that `correlation_time`, and keeps exploring if `noisy`."""

    sampler: Sampler
    seed: np.random.SeedSequence
    steps: float
    correlation_time: float
    delta: Array | None
    noisy: bool

    def run(self, actor: Actor, rival: Trial | None = None) -> Trial:
        """An actor that cannot beat the `rival` is spared the test of its stability, and counts as not settled."""
        sampler = self.sampler
        sampler.restart(self.seed)
        acting, blocks = actor if self.noisy else actor.deterministic(), math.ceil(REPLICAS / sampler.copies)
        burn_in = min(math.ceil(BURN_IN * self.correlation_time), MAX_BURN_IN) if sampler.prior.is_linear else 0
        length = max(math.ceil(self.steps / (blocks * sampler.copies)), burn_in // (BURN_IN * blocks), 1)
        rewards, risks, ends, terminated, chunk = [], [], 0, False, max(CHUNK // sampler.copies, 1)
        for steps in (burn_in, *[length] * blocks):
            reward, hits = np.zeros(sampler.copies), np.zeros((1, sampler.copies))
            for first in range(0, steps, chunk):
                rollout = sampler.run(acting, min(chunk, steps - first))[0]
                if rollout.diverged.any():
                    return Trial(actor, False, False, np.full(2, -np.inf), np.ones((1, 2)), np.inf, 1.0, False)
                reward += (rollout.rewards if self.delta is None else unpenalised(rollout)).sum(axis=0)
                if self.delta is not None or rollout.violations is not None:
                    hits = hits + violations(rollout, 1 if self.delta is None else len(self.delta)).sum(axis=1)
                ends, terminated = ends + int(rollout.done.sum()), terminated or bool(rollout.terminated.any())
            rewards.append(reward / length)
            risks.append(hits / length)
        replicas = np.hstack(rewards[1:]), np.hstack(risks[1:])
        is_beaten = False
        if self.delta is None and rival is not None and rival.is_stable and not (terminated or rival.terminated):
            is_beaten = replicas[0].mean() <= rival.rewards.mean()
        is_stable, own_time = (True, 0.0) if terminated or is_beaten else self._growth(actor)
        has_settled = not is_beaten and (not burn_in or burn_in + length / 2 >= MIN_BURN_IN * own_time)
        episode_length = (burn_in + length * blocks) * sampler.copies / max(ends, sampler.copies)
        return Trial(actor, is_stable, has_settled, *replicas, size_of_cost(rollout), episode_length, terminated)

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
        is_episodic = challenger.terminated or holder.terminated
        one, other = (each.rewards * (each.episode_length if is_episodic else 1) for each in (challenger, holder))
        worthwhile = 0.0 if is_episodic else WORTHWHILE * holder.cost
        return float(np.mean(one - other)) > SURE * float(_error(one - other)) + worthwhile

    def _growth(self, actor: Actor) -> tuple[bool, float]:
        """Whether the loop is stable, and its correlation time."""
        sampler = self.sampler
        rollout, xi = sampler.collect(actor, max(GROWTH_STEPS * sampler.copies, min(self.steps / 4, CHUNK / 8)))
        if rollout.diverged.any():
            return False, np.inf
        batch = Batch(rollout, xi, sampler.prior.target, False)
        # On a plant that is not linear, a reading may well drift through each episode.
        grows = batch.is_unstable and (sampler.prior.is_linear or batch.decay[0] > 1 + 1 / math.sqrt(batch.size))
        return not grows, correlation_time(batch.decay[0])


def _error(replicas: Array) -> Array:
    return replicas.std(axis=-1, ddof=1) / math.sqrt(replicas.shape[-1])
