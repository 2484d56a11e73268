"""One round of identification: explore around the latest controller, fit, and design the next."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cclqr_gym import InputError
from cclqr_gym.agents.common.start import Search
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.sampling.base import Sampler

from . import diagnosis
from .design import ModelOptimum, design, headroom
from .experience import Experience, Round, within_memory
from .model import Goal, IdentifiedModel

# A round has so many samples for each coefficient of an output, or this share of those before it.
SAMPLES_PER_COEFFICIENT, ROUND_GROWTH = 12, 0.5
# What the exploration costs, beside the plant's own noise: where the plant may be curved, and at most once it has
# proved straight. Only the package's own is known to stay so.
LOCAL_SHARE, WIDE_SHARE, WIDEST_SHARE, SHARE_GROWTH = 0.2, 8.0, 1e4, 4.0
WIDEN_AFTER = 1500  # calm samples, which can show a curve
FAINTEST = 1e-3  # of the widest exploration so far: on a plant without noise there is no other scale
LOCAL_ROUNDS = 3  # that are kept on a plant that is not linear
BURN_IN = 4  # correlation times: a run that only steers needs less than a test
UNCLIPPED = 3.5  # deviations from an input's limit, beyond which clipping changes no risk


@dataclass(frozen=True)
class Rounds(Search):
    """The search with SysID's samples. `share` is what the exploration is to cost, beside the plant's own noise."""

    kept: tuple[Round, ...] = ()
    share: float = LOCAL_SHARE
    widest: Array | float = 0.0  # of the explorations at the local share
    is_linear: bool = True
    calm_steps: int = 0
    chosen_at: int = 0  # the steps when the window was last chosen

    @property
    def burn_in(self) -> int:
        return self.arrival + math.ceil(BURN_IN * self.correlation_time)

    def size(self, most: float) -> float:
        """The samples of the next round."""
        return max(SAMPLES_PER_COEFFICIENT * sum(self.actor.weights.shape), min(ROUND_GROWTH * self.steps, most))


def first_rounds(sampler: Sampler, weights: Array, given: Array | None) -> Rounds:
    """Ready to explore around the weights, with a `given` noise or else a cautious one."""
    rounds = Rounds.first(sampler, weights, given)
    return replace(rounds, widest=rounds.std)


def explored(sampler: Sampler, rounds: Rounds, goal: Goal, samples: float) -> tuple[Rounds, list[Rollout]]:
    """After a further round, and its rollouts."""
    rounds, runs = rounds.tried(sampler, samples)
    lam, is_calm = None if goal.stated is None else goal.stated.lam, rounds.calm > 0
    latest = Round.of(runs, len(sampler.prior.output_target), lam, goal.delta is not None, rounds.share, is_calm)
    calm_steps = rounds.calm_steps + is_calm * len(latest.starts)
    rounds = replace(rounds, calm_steps=calm_steps, kept=within_memory([*rounds.kept, latest]))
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
) -> tuple[Rounds, IdentifiedModel | None]:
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
        estimate = IdentifiedModel(experience, prior.windowed(history), goal)
    except (InputError, np.linalg.LinAlgError):
        return rounds, None
    if rounds.is_linear and rounds.is_held and not is_known and not diagnosis.is_linear(estimate, experience):
        return fitted(replace(_local(rounds), chosen_at=0), prior, goal, least_history)
    return rounds, estimate


def designed(
    rounds: Rounds, estimate: IdentifiedModel | None, sampler: Sampler, given: Array | None
) -> tuple[Rounds, ModelOptimum | None]:
    """With the actor for the next round. The limits count once the loop is held. A `given` exploration is kept."""
    found = None
    if estimate is not None:
        is_free = not rounds.is_held or estimate.goal.seek_rest
        with suppress(InputError, np.linalg.LinAlgError):
            found = design(estimate, lam=np.zeros(len(estimate.limits)) if is_free else None)
    rounds = rounds.redesigned(None if found is None else found.weights)
    if given is None and estimate is not None and found is not None:
        share = _share(rounds, estimate)
        rounds = rounds.rescaled(np.maximum(_exploration(estimate, found, share), FAINTEST * rounds.widest), sampler)
        rounds = replace(rounds, share=share, widest=np.maximum(rounds.widest, rounds.std * (share <= LOCAL_SHARE)))
    return rounds, found


def _share(rounds: Rounds, estimate: IdentifiedModel) -> float:
    """Wide exploration shows a linear plant far better. It grows for as long as the plant stays linear under it."""
    prior, is_known = estimate.prior, estimate.prior.is_linear and estimate.objective.is_exact
    if not rounds.is_linear or estimate.goal.seek_rest:
        return LOCAL_SHARE
    if not rounds.is_held or rounds.calm_steps < WIDEN_AFTER * (not is_known):
        return rounds.share
    return min(SHARE_GROWTH * rounds.share, WIDEST_SHARE if is_known and prior.input_limit is None else WIDE_SHARE)


def _exploration(estimate: IdentifiedModel, found: ModelOptimum, share: float) -> Array:
    """Each input's noise, at an equal part of that share of the cost."""
    plant, loop = estimate.problem.plant, found.loop
    curvature = np.diag(loop.curvature_and_error(plant.Q, plant.R, plant.N)[0])
    return np.sqrt(share * loop.covariance_cost / (plant.m * curvature))


def is_trusted(rounds: Rounds, estimate: IdentifiedModel, found: ModelOptimum) -> bool:
    """Whether the model's own cost and risks can stand for the plant's."""
    is_straight = rounds.is_linear and estimate.objective.is_exact and headroom(estimate, found.loop) >= UNCLIPPED
    has_no_risk = estimate.goal.delta is None and not found.lam.any()
    return is_straight and (has_no_risk or diagnosis.is_gaussian(estimate))
