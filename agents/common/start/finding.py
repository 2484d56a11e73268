"""A start for a learner that keeps no model: the search with a neutral design, whose regression is then thrown away."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cclqr_gym import InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler

from .given import untrained
from .neutral import Regression
from .search import BURST, Search, max_exploration

# A round takes this many samples, or so many for each state, but at most this share of the budget.
SAMPLES, SAMPLES_PER_STATE, ROUND_SHARE = 2048, 50, 1 / 250
# Of an episode: enough steps for a loop to show how it does, and the most that a slow plant gets, memory permitting.
LONG, LONGEST, MAX_NUMBERS = 64, 2048, 2**24
MAX_ROUNDS = 14  # of any one search; so many rescalings cover any choice of units
# Of an input's scale: noise that stands far out of the plant's own, and noise that leaves the loop much as it is.
EXCITATION, EXPLORATION = 10, 1 / 4
GROWTH = 4  # of the exploration, from one trial to the next
TIME_CONSTANTS = 5  # of a design, in an episode of the longest kind
# Changes in the mean reward, in the rewards' standard deviations: one that decides, and one that is worth following.
NOTICEABLE, PROMISING = 1 / 3, 0.05
CONCLUSIVE = 6  # standard errors, by which the user's gain is accepted or refused
RUNAWAY = 1e4  # a longer trial of that gain is not risked if the state would grow by this factor in it


def find_start(sampler: Sampler, gain: Array | None, exploration: Array | None, offset: Array | None = None) -> Actor:
    """An actor to start from. A given gain is checked with its offset, and a given exploration is kept."""
    actor = untrained(sampler.prior, gain, exploration, offset)
    if gain is None or exploration is None:
        scale = _input_scale(sampler, actor.weights)
        actor = replace(actor, exploration=np.diag(EXPLORATION * scale if exploration is None else exploration))
    if gain is None:
        excitation = np.minimum(EXCITATION * scale, max_exploration(sampler))
        found = _stable_weights(sampler, replace(actor, exploration=np.diag(excitation)), np.diag(EXPLORATION * scale))
        actor = replace(actor, weights=np.column_stack([found[:, :-1], actor.weights[:, -1]]))
    else:
        _require_stable(sampler, actor)
    if exploration is None:
        actor = _with_raised_exploration(sampler, actor)
    sampler.reset()
    return actor


def _samples(sampler: Sampler, steps: int) -> float:
    """Of a round whose episodes may last that many steps once their window is full."""
    enough = sampler.affordable(max(SAMPLES, SAMPLES_PER_STATE * len(sampler.prior.target)), ROUND_SHARE)
    return max(enough, (steps + 2 * sampler.prior.history) * sampler.copies)


def _input_scale(sampler: Sampler, weights: Array) -> Array:
    """For each input, the size that moves some state in one step by as much as the plant's own noise does."""
    first = search = Search.first(sampler, weights, None)

    def bursts(actor: Actor) -> Regression:
        return Regression.of(first.run(sampler, actor, _samples(sampler, BURST))[0], sampler.prior)

    state_std = bursts(first.actor.deterministic()).state_std
    if not state_std.any():
        return first.std
    for _ in range(MAX_ROUNDS):
        before, search = search.std, search.rescaled(bursts(search.actor).input_scale(state_std), sampler)
        if not (is_moving := np.abs(np.log(search.std / before)) > 1).any():
            break
    return np.where(is_moving, first.std, search.std)  # an input whose size still moves seems to do nothing


def _stable_weights(sampler: Sampler, actor: Actor, exploration: Array) -> Array:
    """Excite the plant in ever longer episodes, and replace the gain until it is surely stable. Then choose among
    the regression's other gains.
    """
    prior, search, regression, steps = sampler.prior, Search(actor), None, BURST
    longest = np.clip(
        MAX_NUMBERS // (sampler.copies * len(prior.target)), LONG, LONGEST if prior.is_linear else 2 * LONG
    )
    for _ in range(MAX_ROUNDS if prior.is_linear else MAX_ROUNDS // 2):
        search, runs = search.tried(sampler, _samples(sampler, steps))
        regression = Regression.of(runs, prior, regression)
        if search.count == 1:
            # As a unit, it gives a slow state its due. A weight on a window's past inputs would rule out bold gains.
            burst_std = regression.state_std * (np.arange(len(prior.target)) < len(prior.output_target))
        if any(run.terminated.any() for run in runs):
            return _best_return(sampler, search, regression, exploration)
        # Short episodes leave directions unvisited, in which the regression may show growth where there is none.
        is_sure = steps >= LONG and regression.radius(search.actor.weights) < 1
        if is_sure and search.is_held:
            break
        if not search.calm or (steps >= LONG and not is_sure):
            # LQR barely moves a mode near 1 that is hard to reach, so the least error would leave it growing.
            radius = 1 - TIME_CONSTANTS / steps if steps == LONGEST else 1.0
            # In the samples' own units a gain asks no more of the inputs than they had, however faint some states are.
            search = search.redesigned(regression.design(regression.state_std, radius=radius))
        steps = min(2 * steps, int(longest))
    assert regression is not None
    weights = _best_rewarded(sampler, search, regression, burst_std)
    if prior.is_linear:
        return weights
    # The regression may mean nothing on someone else's plant, so its gain has to beat none.
    (found, _), (idle, is_calm) = (_trial(sampler, search, Actor(each, exploration)) for each in (weights, 0 * weights))
    return 0 * weights if is_calm and found.mean() <= idle.mean() + NOTICEABLE * found.std() else weights


def _rewards(runs: Sequence[Rollout]) -> Array:
    """Without penalties, whose price may have nothing to do with the size of the costs."""
    return np.hstack([(run.rewards if run.quadratic_costs is None else -run.quadratic_costs).ravel() for run in runs])


def _trial(sampler: Sampler, search: Search, actor: Actor, steps: int = LONG) -> tuple[Array, bool]:
    """An actor's rewards under the search's guard, and whether the loop stayed calm."""
    runs, is_calm = search.run(sampler, actor, _samples(sampler, steps))
    return _rewards(runs), is_calm


def _best_rewarded(sampler: Sampler, search: Search, regression: Regression, state_std: Array) -> Array:
    """Neutral weights can be far too bold or too gentle. Go by powers of ten while that pays, then by a half."""
    held = search.actor.weights
    bound = max(regression.radius(held), 1.0)

    def long_run_reward(weights: Array | None) -> tuple[float, float]:
        """Roughly, and the least gain on it that is worth following."""
        if weights is None or (radius := regression.radius(weights)) > bound:
            return -math.inf, 0.0
        rewards, is_calm = _trial(sampler, search, Actor(weights, None))
        # A trial from rest flatters a slow loop, whose costs go on to grow in proportion to its time constant.
        growth_to_come = max(1 / (LONG * max(1 - radius, 1 / LONGEST)) - 1, 0.0)
        reward = rewards.mean() - growth_to_come * rewards.std()
        return reward if is_calm else -math.inf, PROMISING * rewards.std()

    best, power = regression.design(state_std), 0.0
    most, enough = long_run_reward(best)
    for stride in 1, 1 / 2:
        first = power
        for step in stride, -stride:
            for _ in range(MAX_ROUNDS if stride == 1 else 1):
                reward, margin = long_run_reward(weights := regression.design(state_std, 10 ** (power + step)))
                if reward <= most + enough:
                    break
                best, power, most, enough = weights, power + step, reward, margin
            if power != first:  # gentler ones paid, so bolder ones will not
                break
    return held if best is None or long_run_reward(held)[0] >= most else best


def _best_return(sampler: Sampler, search: Search, regression: Regression, exploration: Array) -> Array:
    """Where episodes terminate, stability is not the aim: the gain whose episodes earn most, which may be zero."""

    def mean_return(weights: Array) -> float:
        runs = search.run(sampler, Actor(weights, exploration), _samples(sampler, 2 * LONG))[0]
        episodes = sum(int(run.done[:-1].sum()) + sampler.copies for run in runs)
        return -math.inf if any(run.diverged.any() for run in runs) else _rewards(runs).sum() / episodes

    designs = [regression.design(regression.state_std, 10.0**power) for power in range(-1, MAX_ROUNDS // 2 - 1)]
    return max([0 * search.actor.weights, *(each for each in designs if each is not None)], key=mean_return)


def _with_raised_exploration(sampler: Sampler, actor: Actor) -> Actor:
    """Each input's noise, raised until once more would clearly lower the reward. If nothing would, it stays."""
    unguarded = Search(actor, distance=np.zeros(1))
    std, largest = unguarded.std.copy(), max_exploration(sampler)

    def rewards(std: Array) -> Array:
        return _trial(sampler, unguarded, replace(actor, exploration=np.diag(std)), LONG // 2)[0]

    for j in range(len(std)):
        usual, raised = rewards(std), std.copy()
        for _ in range(MAX_ROUNDS // 2):
            raised[j] *= GROWTH
            if raised[j] > largest[j]:
                break
            if not rewards(raised).mean() > usual.mean() - NOTICEABLE * usual.std():
                std[j] = raised[j] / GROWTH
                break
    return replace(actor, exploration=np.diag(std))


def _require_stable(sampler: Sampler, actor: Actor) -> None:
    """A stable loop also grows while its window fills and its transients rise, so moderate growth has to last."""
    search, lengths = Search(actor), (BURST, LONG // 2, 2 * LONG)
    for steps, longer in zip(lengths, [*lengths[1:], math.inf], strict=True):
        search, runs = search.tried(sampler, _samples(sampler, steps))
        regression, has_diverged = Regression.of(runs, sampler.prior), any(run.diverged.any() for run in runs)
        growth, error = math.inf if has_diverged else regression.growth(), CONCLUSIVE / math.sqrt(regression.samples)
        if any(run.terminated.any() for run in runs) or growth < 1 - error:
            return
        window = 2 * sampler.prior.history
        if growth > 1 + error * BURST / (steps + window) and math.log(growth) * (longer + window) > math.log(RUNAWAY):
            how = "runs away" if has_diverged else f"grows by a factor of {growth:.4g} a step"
            raise InputError(
                f"the gain to start from (initial_gain, or --init) does not stabilise the plant: the state {how}. "
                "Check its sign (u = -Kx), or leave it out and the learner finds one"
            )
