"""Where learning starts: the size of the exploration noise and a stabilising gain, found by trying the plant.

This is the one place where a gain comes from regressing next states on states and inputs. The regression is used
with neutral weights, never the task's, and is then thrown away: the gain is a stable start, and no more.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from cclqr_gym import Controller, InputError, InputWarning
from cclqr_gym.core.linalg import r_factor, spectral_radius
from cclqr_gym.core.riccati import lqr_gain
from cclqr_gym.core.validation import Array, matrix
from cclqr_gym.problem.arguments import exploration_std
from cclqr_gym.problem.prior import PriorKnowledge
from cclqr_gym.problem.windows import as_window, steady_offset
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler
from cclqr_gym.sampling.batch import Batch

# Episodes start this short, so that an unstable plant has no time to run away.
BURST = 8
# A trial takes this many samples, or so many for each state: enough for a regression.
SAMPLES, SAMPLES_PER_STATE = 2048, 50
TRIAL_SHARE = 1 / 250  # of the budget at most, since a search takes some dozens of trials
# Trials lengthen, so that a gain which only just fails is seen to before it can run far.
STABILISING_LENGTHS, CHECKING_LENGTHS = (16, 32, 64, 128, 128, 256), (BURST, 32, 128)
RUNAWAY = 1e4  # a longer trial of a given gain is not risked if the state would grow by this factor in it
# Trials that compare rewards are long enough for the state to spread: for exploration, and for gains.
EXPLORATION_LENGTH, COMPARISON_LENGTH = 32, 128
# Growth is clearly below or above 1 at this many standard errors: for a found gain, and for the user's.
SETTLED, CONCLUSIVE = 2, 6
# A quarter of the input's range, as a standard deviation, is clipped in one step of twenty.
RANGE_SHARE = 1 / 4
# Exploration of this share of an input's scale shows its effect, and leaves the state's spread much as it is.
EXPLORATION_SHARE = 1 / 4
# Excitation of this multiple of an input's scale stands far out of the noise, so that B is fitted well.
EXCITATION = 10
# An input's scale is sought in this many rounds of at most this factor, which covers any choice of units.
SCALE_ROUNDS, MAX_RESCALING = 12, 100
# The regression uses this many of the latest trials: earlier ones are dominated by states that ran away.
RECENT_TRIALS = 3
# Neutral input weights: the first tried, which is moderate, and ever gentler ones for plants sampled finely.
INPUT_WEIGHT, GENTLER_WEIGHTS = 10, 10.0 ** np.arange(3, 17, 2)
EPISODIC_WEIGHTS = 10.0 ** np.arange(1, 8)  # where episodes terminate, each is tried
# A gain that barely settles is tried for these many steps, a stretch at a time, until one is surely stable.
PATIENT_LENGTHS, PATIENT_STRETCH = (256, 256, 256, 512, 512, 1024, 1024, 2048), 128
# If even the best of them grew, so many more follow, whose loops are designed to fit so many time constants in a trial.
HASTENED_TRIALS, TIME_CONSTANTS = 5, 5
FAINT = 1e-7  # a direction that moves less than this, beside the largest, is left out of that regression
# In the reward's deviations: a loss that ends the search, and the gain needed if a loop settles, or barely does.
WORSE, BETTER, FAR_BETTER = 0.1, 0.3, 10
# Exploration grows by this factor, at most so often, until it lowers the reward by this share of its deviation.
GROWTH, GROWTH_ROUNDS, NOTICEABLE = 4, 8, 0.4


@dataclass
class _Trial:
    x: Array
    u: Array
    x_next: Array
    rewards: Array  # without penalties, whose price may have nothing to do with the size of the costs
    diverged: bool
    terminated: bool
    episodes: int

    def growth(self) -> float:
        """The factor by which the fastest-growing pattern in the data grows each step."""
        return math.inf if self.diverged else spectral_radius(_regress(self.x_next, self.x))

    def settles(self) -> bool:
        return self.growth() < 1 - SETTLED * self.standard_error()

    def standard_error(self) -> float:
        """A bound on the sampling error of `growth` near 1."""
        return 1 / math.sqrt(self.x.shape[1])


def given_start(prior: PriorKnowledge, gain: Any, exploration: Any) -> tuple[Array | None, Array | None]:
    """The starting gain and the exploration that the user gave, to the learner or else in the problem."""
    m, n, readings = len(prior.operating_input), len(prior.target), len(prior.output_target)
    if gain is None and prior.unusable_gain:
        note = "the problem's initial_gain is on states that are not all measured, so the learner finds its own start"
        warnings.warn(note, InputWarning, stacklevel=4)
    if gain is not None:  # on the latest reading, or on the window too
        gain = matrix("initial_gain", gain, m, n if np.array(gain, dtype=object).size == m * n else readings)
        gain = np.pad(gain, ((0, 0), (0, n - gain.shape[1])))
    return (
        prior.initial_gain if gain is None else gain,
        prior.exploration if exploration is None else exploration_std(exploration, m),
    )


def windowed_start(
    controller: Controller, prior: PriorKnowledge, history: int | None, affine: bool
) -> tuple[int, Array, Array | None]:
    """The history, the gain on its window and the offset at the set point, for a controller to start from."""
    steps, K, offset = as_window(controller, prior.output_target, prior.operating_input, history)
    history = steps or prior.default_history if history is None else history
    shift = steady_offset(K, offset, prior.windowed(steps).target, prior.operating_input)
    if shift.any() and not affine:
        note = "the controller to start from has an offset, which is left out; give affine=True to keep it"
        warnings.warn(note, InputWarning, stacklevel=4)
    return history, prior.lengthened(K, history), shift if affine else None


def untrained(prior: PriorKnowledge, gain: Array | None, exploration: Array | None, offset: Array | None) -> Actor:
    """The actor before any interaction: zero, but for what the user gave."""
    m, n = len(prior.operating_input), len(prior.target)
    return _actor(
        np.zeros((m, n)) if gain is None else gain, np.zeros(m) if exploration is None else exploration, offset
    )


def find_start(sampler: Sampler, gain: Array | None, exploration: Array | None, offset: Array | None = None) -> Actor:
    """An actor to start from. A given gain is checked with its offset, and a given exploration is kept."""
    m, n = len(sampler.prior.operating_input), len(sampler.prior.target)
    K = np.zeros((m, n)) if gain is None else gain
    std = exploration
    if gain is None or std is None:
        spread, input_scale = _scales(sampler, K)
        std = EXPLORATION_SHARE * input_scale if std is None else std
        if gain is None:
            K = _stabilise(sampler, spread, input_scale)
    if gain is not None:
        _require_stable(sampler, gain, std, offset)
    if exploration is None:
        std = _raise_exploration(sampler, K, std)
    sampler.reset()
    return _actor(K, std, offset)


def max_exploration(sampler: Sampler) -> Array:
    """Noise beyond this would mostly be clipped."""
    limit = sampler.prior.input_limit
    return np.full(len(sampler.prior.operating_input), np.inf) if limit is None else (limit[1] - limit[0]) * RANGE_SHARE


def _actor(K: Array, std: Array, offset: Array | None = None) -> Actor:
    return Actor(np.column_stack([-K, np.zeros(len(K)) if offset is None else offset]), np.diag(std))


def _try(sampler: Sampler, K: Array, std: Array, steps: int, offset: Array | None = None) -> _Trial:
    rollouts, samples = [], sampler.affordable(max(SAMPLES, SAMPLES_PER_STATE * K.shape[1]), TRIAL_SHARE)
    for _ in range(math.ceil(samples / (steps * sampler.copies))):
        sampler.reset()
        rollouts.append(sampler.run(_actor(K, std, offset), steps)[0])
    parts = [(r.before(), r.actions.reshape(len(K), -1), r.after()) for r in rollouts]
    x, u, x_next = (np.hstack(columns) for columns in zip(*parts, strict=True))
    ends = any(r.diverged.any() for r in rollouts), any(r.terminated.any() for r in rollouts)
    rewards = [(r.rewards if r.quadratic_costs is None else -r.quadratic_costs).ravel() for r in rollouts]
    episodes = sum(int(r.done[:-1].sum()) + sampler.copies for r in rollouts)
    return _Trial(x, u, x_next, np.hstack(rewards), *ends, episodes)


def _regress(outputs: Array, inputs: Array) -> Array:
    """The least-squares slopes of outputs on inputs, with an intercept."""
    scale = inputs.std(axis=1)
    scale = np.where(scale > 1e-10 * np.abs(inputs).max(axis=1), scale, np.inf)
    centred = (inputs.T - inputs.mean(axis=1)) / scale
    return np.linalg.lstsq(centred, outputs.T - outputs.mean(axis=1), rcond=1e-9)[0].T / scale


def _scales(sampler: Sampler, K: Array) -> tuple[Array, Array]:
    """Each state's natural spread, and for each input the size that moves some state by about its spread."""
    largest, n = max_exploration(sampler), K.shape[1]
    spread = _try(sampler, K, np.zeros(len(K)), BURST).x_next.std(axis=1)
    disturbed = spread > 1e-10 * np.abs(sampler.prior.target)
    input_scale = guess = np.minimum(1.0, largest)
    for _ in range(SCALE_ROUNDS):
        trial = _try(sampler, K, input_scale, BURST)
        if not disturbed.any():
            break
        B = _regress(trial.x_next, np.vstack([trial.x, trial.u]))[:, n:]
        effect = (np.abs(B[disturbed]) * input_scale / spread[disturbed, None]).max(axis=0)
        input_scale, before = np.minimum(input_scale / np.maximum(effect, 1 / MAX_RESCALING), largest), input_scale
        if (np.abs(np.log(input_scale / before)) < 1).all():
            break
    else:
        input_scale = np.where(input_scale > 2 * before, guess, input_scale)  # an input that seems to do nothing
    return np.where(disturbed, spread, trial.x_next.std(axis=1)), input_scale


def _stabilise(sampler: Sampler, spread: Array, input_scale: Array) -> Array:
    """Alternate between a gain that suits the data so far and a longer trial of it. Then try gentler gains."""
    n, m = len(spread), len(input_scale)
    excitation, unit = np.minimum(EXCITATION * input_scale, max_exploration(sampler)), np.where(spread > 0, spread, 1.0)
    trials = [_try(sampler, np.zeros((m, n)), excitation, BURST)]

    def neutral_lqr(input_weight: float) -> Array:
        try:
            return (
                input_scale[:, None]
                * lqr_gain(AB[:, :n] * unit, AB[:, n:] * input_scale, np.eye(n), input_weight * np.eye(m))
                / unit
            )
        except np.linalg.LinAlgError:
            return np.zeros((m, n))

    for steps in STABILISING_LENGTHS:
        regressors = np.hstack([np.vstack([trial.x, trial.u]) for trial in trials[-RECENT_TRIALS:]])
        AB = _regress(np.hstack([trial.x_next for trial in trials[-RECENT_TRIALS:]]), regressors) / unit[:, None]
        trials.append(_try(sampler, K := neutral_lqr(INPUT_WEIGHT), excitation, steps))
        if trials[-1].terminated:
            gains = [np.zeros((m, n)), *map(neutral_lqr, EPISODIC_WEIGHTS)]
            return _best_rewarded(sampler, gains, EXPLORATION_SHARE * input_scale)
        if trials[-1].settles():
            break
    # Neutral weights can be far too aggressive. A gentler gain is taken if it is stable and much better rewarded.
    best = _try(sampler, K, EXPLORATION_SHARE * input_scale, COMPARISON_LENGTH)
    for input_weight in GENTLER_WEIGHTS:
        trial = _try(sampler, gentler := neutral_lqr(input_weight), EXPLORATION_SHARE * input_scale, COMPARISON_LENGTH)
        if not trial.growth() < 1 or trial.rewards.mean() < best.rewards.mean() - WORSE * best.rewards.std():
            break
        # A short trial flatters a loop that barely settles, so such a one has to win by far.
        if (
            trial.rewards.mean()
            > best.rewards.mean() + (BETTER if trial.settles() else FAR_BETTER) * trial.rewards.std()
        ):
            K, best = gentler, trial
    if not sampler.prior.is_linear:  # it need not be linear, and then the regression may mean nothing
        idle = _try(sampler, 0 * K, EXPLORATION_SHARE * input_scale, COMPARISON_LENGTH)
        grows = idle.growth() > 1 + SETTLED * idle.standard_error()
        return K if grows or best.rewards.mean() > idle.rewards.mean() + BETTER * best.rewards.std() else 0 * K
    return K if best.settles() else _patiently_stabilised(sampler, K, excitation)


def _best_rewarded(sampler: Sampler, gains: list[Array], std: Array) -> Array:
    """The gain whose episodes have the highest return."""
    trials = [_try(sampler, K, std, COMPARISON_LENGTH) for K in gains]
    return gains[int(np.argmax([-np.inf if t.diverged else t.rewards.sum() / t.episodes for t in trials]))]


def _patiently_stabilised(sampler: Sampler, K: Array, excitation: Array) -> Array:
    """K if long trials show that it is stable, or else the first gain that they do.

    A slow mode shows only in a long trial. Each gain is LQR for the spreads that the trials have had, and so asks no
    more of the inputs than the excitation did, however faint some states are.
    """
    n, m, best, best_grew = K.shape[1], len(K), (np.inf, K), False
    triangle, trial_gain = np.zeros((0, 2 * n + m)), K
    for steps in PATIENT_LENGTHS:
        triangle, (radius, error) = _long_trial(sampler, _actor(trial_gain, excitation), steps, triangle)
        if (doubt := radius + SETTLED * error) < 1:
            return trial_gain
        if doubt < best[0]:
            best, best_grew = (doubt, trial_gain), radius - SETTLED * error > 1
        all_diverged = np.isinf(best[0])  # the regression then shows only the mode that ran away
        trial_gain = np.zeros((m, n)) if all_diverged else _gain_for_spreads(triangle, n, 1.0)
    if not best_grew:
        return best[1]
    # Such a gain barely moves the modes that are near 1, so that the least error in the regression leaves them growing.
    for _ in range(HASTENED_TRIALS):
        trial_gain = _gain_for_spreads(triangle, n, 1 - TIME_CONSTANTS / steps)
        triangle, (radius, _) = _long_trial(sampler, _actor(trial_gain, excitation), steps, triangle)
        if np.isinf(radius):
            return best[1]
    return trial_gain


def _long_trial(sampler: Sampler, actor: Actor, steps: int, triangle: Array) -> tuple[Array, tuple[float, float]]:
    """The regression's `triangle` with this trial's rows added, and the loop's `Batch.decay` at its end."""
    rest = np.r_[sampler.prior.target, sampler.prior.operating_input, sampler.prior.target]
    sampler.reset()
    for _ in range(math.ceil(steps / PATIENT_STRETCH)):
        rollout, xi = sampler.collect(actor, PATIENT_STRETCH * max(sampler.copies, BURST))
        rows = np.vstack([rollout.before(), rollout.actions.reshape(len(actor.weights), -1), rollout.after()])
        triangle = r_factor(np.vstack([triangle, rows.T - rest]))
        if rollout.diverged.any():
            return triangle, (np.inf, 0.0)
    return triangle, Batch(rollout, xi, sampler.prior.target, False).decay


def _gain_for_spreads(triangle: Array, n: int, radius: float) -> Array:
    """LQR with the trials' spreads as units, and the regression's poles within `radius`; zero if there is none."""
    scale = np.linalg.norm(triangle[:, :-n], axis=0) + 1e-300
    AB = np.linalg.lstsq(triangle[:, :-n] / scale, triangle[:, -n:] / scale[:n], rcond=FAINT)[0].T / radius
    try:
        gain = lqr_gain(AB[:, :n], AB[:, n:], np.eye(n) / n, np.eye(len(scale) - n))
    except np.linalg.LinAlgError:
        gain = np.zeros((len(scale) - n, n))
    return scale[n:, None] * gain / scale[:n]


def _raise_exploration(sampler: Sampler, K: Array, std: Array) -> Array:
    """`std`, raised for each input until a step more would clearly lower the reward."""
    std, largest = std.copy(), max_exploration(sampler)
    for j in range(len(std)):
        usual, raised = _try(sampler, K, std, EXPLORATION_LENGTH).rewards, std.copy()
        for _ in range(GROWTH_ROUNDS):
            raised[j] *= GROWTH
            if raised[j] > largest[j]:
                break
            if (
                not _try(sampler, K, raised, EXPLORATION_LENGTH).rewards.mean()
                > usual.mean() - NOTICEABLE * usual.std()
            ):
                std[j] = raised[j] / GROWTH
                break
    return std


def _require_stable(sampler: Sampler, gain: Array, std: Array, offset: Array | None) -> None:
    """A stable loop also grows while its window fills and its transients rise, so moderate growth has to last."""
    lengths = [steps + 2 * sampler.prior.history for steps in CHECKING_LENGTHS]
    for steps, longer in zip(lengths, [*lengths[1:], math.inf], strict=True):
        trial = _try(sampler, gain, std, steps, offset)
        growth, error = trial.growth(), CONCLUSIVE * trial.standard_error()
        if trial.terminated or growth < 1 - error:
            return
        if growth > 1 + error * BURST / steps and math.log(growth) * longer > math.log(RUNAWAY):
            how = "runs away" if trial.diverged else f"grows by a factor of {growth:.4g} a step"
            raise InputError(
                f"the gain to start from (initial_gain, or --init) does not stabilise the plant: the state {how}. "
                "Check its sign (u = -Kx), or leave it out and the learner finds one"
            )
