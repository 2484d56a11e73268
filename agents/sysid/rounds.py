"""One round of identification: explore around the latest controller, fit, and design the next."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cclqr_gym import InputError
from cclqr_gym.agents.common.initialization import max_exploration
from cclqr_gym.certification.pilot import Pilot
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler

from . import diagnosis
from .design import Design, design, headroom
from .estimate import Estimate, Goal
from .experience import BURST, Experience, Round, distances, explore, within_memory

# A round has so many samples for each coefficient of a reading, or this share of those before it.
SAMPLES_PER_COEFFICIENT, MIN_SAMPLES, ROUND_GROWTH = 12, 128, 0.5
# What the exploration costs, beside the plant's own noise: where the plant may be curved, and at most once it has
# proved straight. Only the package's own is known to stay so.
LOCAL_SHARE, WIDE_SHARE, WIDEST_SHARE, SHARE_GROWTH = 0.2, 8.0, 1e4, 4.0
WIDEN_AFTER = 1500  # calm samples, which can show a curve
RESCALING = 1 / 4, 6.0  # of the exploration from one round to the next
FAINTEST = 1e-3  # of the widest exploration so far: on a plant without noise there is no other scale
FIRST_EXPLORATION = 0.2  # of the input that would cost as much as the state does
STRAYED = 20.0  # times the spread of the last round, beyond which a loop has run away
CALM_ROUNDS = 2  # after which the loop counts as held, and earlier samples are dropped
LOCAL_ROUNDS = 3  # that are kept on a plant that is not linear
FIRST_BURSTS = 64  # samples without exploration
BURN_IN = 4  # correlation times: a run that only steers needs less than a test
UNCLIPPED = 3.5  # deviations from an input's limit, beyond which clipping changes no risk


@dataclass(frozen=True)
class Rounds:
    """What one round hands to the next. `held` are the latest weights under which the loop stayed calm."""

    actor: Actor
    kept: tuple[Round, ...] = ()
    held: Array | None = None
    spread: Array | None = None  # the usual distance from the set point, with the next round's exploration
    share: float = LOCAL_SHARE
    widest: Array | float = 0.0
    is_linear: bool = True
    calm: int = 0  # rounds in a row
    calm_steps: int = 0
    count: int = 0
    steps: int = 0
    chosen_at: int = 0  # the steps when the window was last chosen
    correlation_time: float = 1.0
    arrival: int = 0

    @property
    def is_held(self) -> bool:
        return self.calm >= CALM_ROUNDS

    @property
    def burn_in(self) -> int:
        return self.arrival + math.ceil(BURN_IN * self.correlation_time)

    def size(self, most: float) -> float:
        """The samples of the next round."""
        least = max(SAMPLES_PER_COEFFICIENT * sum(self.actor.weights.shape), MIN_SAMPLES)
        return max(least, min(ROUND_GROWTH * self.steps, most))


def first_rounds(sampler: Sampler, weights: Array, given: Array | None) -> Rounds:
    """Ready to explore around the weights, with a `given` noise or else a cautious one."""
    steps = 0 if given is not None else max(math.ceil(FIRST_BURSTS / sampler.copies), BURST)
    std = _first_exploration(sampler, weights, steps) if given is None else given
    return Rounds(Actor(weights, np.diag(std)), widest=std, steps=steps * sampler.copies)


def _first_exploration(sampler: Sampler, weights: Array, steps: int) -> Array:
    """A cautious size for each input's noise, from a few bursts without any. Later rounds correct it quickly."""
    runs, stated = explore(sampler, Actor(weights, None), steps, None)[0], sampler.stated
    p, m, largest = len(sampler.prior.output_target), len(weights), max_exploration(sampler)
    costs = [run.quadratic_costs[~run.diverged] for run in runs if run.quadratic_costs is not None]
    if stated is None or not costs or not (cost := np.median(np.concatenate([*costs, [0.0]]))):
        return FIRST_EXPLORATION * np.minimum(largest, 1.0)
    return FIRST_EXPLORATION * np.minimum(np.sqrt(cost / np.diag(stated.cost)[p:].reshape(2, m).sum(0)), largest)


def explored(
    sampler: Sampler, rounds: Rounds, goal: Goal, samples: float, is_plain: bool
) -> tuple[Rounds, list[Rollout]]:
    """After a further round, and its rollouts. A round that `is_plain` does not explore."""
    prior, actor, p = sampler.prior, rounds.actor, len(sampler.prior.output_target)
    steps = max(math.ceil(samples / sampler.copies), (BURST + 2 * prior.history) * (rounds.spread is None))
    bound = None if rounds.spread is None else STRAYED * np.where(rounds.spread > 0, rounds.spread, np.inf)
    runs, is_calm = explore(sampler, actor.deterministic() if is_plain else actor, steps, bound)
    lam = None if goal.stated is None else goal.stated.lam
    latest = Round.of(runs, p, lam, goal.delta is not None, 0.0 if is_plain else rounds.share, is_calm)
    changes: dict[str, Any] = {"calm": 0, "count": rounds.count + 1, "steps": rounds.steps + steps * sampler.copies}
    if is_calm:
        pilot = Pilot.of(runs[0])
        changes |= {"calm": rounds.calm + 1, "calm_steps": rounds.calm_steps + len(latest.starts)}
        changes |= {"correlation_time": pilot.correlation_time, "arrival": pilot.arrival}
        changes |= {"held": actor.weights} if pilot.is_stable else {}
    if not is_plain:
        changes["spread"] = np.sqrt(np.mean(np.vstack([distances(run, prior) for run in runs]) ** 2, axis=0))
    rounds = replace(rounds, **changes, kept=within_memory([*rounds.kept, latest]))
    if rounds.is_held:
        rounds = replace(rounds, kept=tuple(each for each in rounds.kept if each.is_calm))
    if any(run.diverged.any() or run.terminated.any() for run in runs) and rounds.share > LOCAL_SHARE:
        rounds = _local(rounds)
    return rounds if rounds.is_linear else _local(rounds), runs


def _local(rounds: Rounds) -> Rounds:
    """With only the latest samples from near where the controller will run."""
    near = [each for each in rounds.kept if each.share <= LOCAL_SHARE][-LOCAL_ROUNDS:]
    return replace(rounds, is_linear=False, kept=tuple(near or rounds.kept[-1:]))


def fitted(
    rounds: Rounds, prior: PriorKnowledge, goal: Goal, least_history: int | None
) -> tuple[Rounds, Estimate | None]:
    """The estimate from the rounds, if they give one. `prior` has no window; one of `least_history` steps or more is
    chosen, or else the actor's is kept.
    """
    p, history = len(prior.output_target), prior.history_of(rounds.actor.weights)
    is_known = prior.is_linear and not prior.hidden_state  # to be linear, and to show its state in the usual window
    if sum(len(each.starts) for each in rounds.kept) <= 2 * sum(rounds.actor.weights.shape):
        return rounds, None
    try:
        experience = Experience.of(rounds.kept, p)
        if least_history is not None and not is_known and (rounds.steps > 2 * rounds.chosen_at or not rounds.calm):
            is_exact = goal.stated is not None and not prior.hidden_state
            history = diagnosis.shortest_window(experience, prior, goal, least_history, is_exact)
            rounds = replace(rounds, chosen_at=rounds.steps)
        estimate = Estimate(experience, prior.windowed(history), goal)
    except (InputError, np.linalg.LinAlgError):
        return rounds, None
    if rounds.is_linear and rounds.is_held and not is_known and not diagnosis.is_linear(estimate, experience):
        return fitted(replace(_local(rounds), chosen_at=0), prior, goal, least_history)
    return rounds, estimate


def designed(
    rounds: Rounds, estimate: Estimate | None, sampler: Sampler, given: Array | None
) -> tuple[Rounds, Design | None]:
    """With the actor for the next round. The limits count once the loop is held. A `given` exploration is kept."""
    assert rounds.actor.exploration is not None
    found, before = None, np.diag(rounds.actor.exploration)
    if estimate is not None:
        try:
            is_free = not rounds.is_held or estimate.goal.seek_rest
            found = design(estimate, lam=np.zeros(len(estimate.limits)) if is_free else None)
        except (InputError, np.linalg.LinAlgError):
            found = None
    if estimate is None or found is None:
        weights, share, wanted = rounds.actor.weights if rounds.held is None else rounds.held, rounds.share, before
    else:
        weights, share = found.weights, _share(rounds, estimate) if given is None else LOCAL_SHARE
        wanted = _exploration(estimate, found, share)
    if rounds.count == 1:  # bursts show too little of a slow plant, so the start has to fail before it is replaced
        weights = rounds.actor.weights
    std = np.maximum(np.clip(wanted, *np.outer(RESCALING, before)), FAINTEST * rounds.widest)
    std = np.minimum(std, max_exploration(sampler)) if given is None else given
    spread = None if rounds.spread is None else rounds.spread * max(float((std / before).max()), 1.0)
    actor, widest = Actor(weights, np.diag(std)), np.maximum(rounds.widest, std if share <= LOCAL_SHARE else 0.0)
    return replace(rounds, actor=actor, share=share, spread=spread, widest=widest), found


def _share(rounds: Rounds, estimate: Estimate) -> float:
    """Wide exploration shows a linear plant far better. It grows for as long as the plant stays linear under it."""
    prior, is_known = estimate.prior, estimate.prior.is_linear and estimate.pricing.is_exact
    if not rounds.is_linear or estimate.goal.seek_rest:
        return LOCAL_SHARE
    if not rounds.is_held or rounds.calm_steps < WIDEN_AFTER * (not is_known):
        return rounds.share
    return min(SHARE_GROWTH * rounds.share, WIDEST_SHARE if is_known and prior.input_limit is None else WIDE_SHARE)


def _exploration(estimate: Estimate, found: Design, share: float) -> Array:
    """Each input's noise, at an equal part of that share of the cost."""
    plant, loop = estimate.problem.plant, found.loop
    curvature = np.diag(loop.curvature_and_error(plant.Q, plant.R, plant.N)[0])
    return np.sqrt(share * loop.covariance_cost / (plant.m * curvature))


def is_trusted(rounds: Rounds, estimate: Estimate, found: Design) -> bool:
    """Whether the model's own cost and risks can stand for the plant's."""
    is_straight = rounds.is_linear and estimate.pricing.is_exact and headroom(estimate, found.loop) >= UNCLIPPED
    has_no_risk = estimate.goal.delta is None and not found.lam.any()
    return is_straight and (has_no_risk or diagnosis.is_gaussian(estimate))
