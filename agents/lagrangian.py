"""A delta for Stable-Baselines3's own algorithms: a callback that moves the environment's multiplier."""

import warnings
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv

from cclqr_gym import InputError, InputWarning
from cclqr_gym.agents.common.base_class import Learner
from cclqr_gym.agents.common.logger import record
from cclqr_gym.agents.common.multiplier import MultiplierSearch
from cclqr_gym.benchmark.adapters import adapter
from cclqr_gym.benchmark.long_run import advance
from cclqr_gym.benchmark.replicas import Blueprint, Unseen
from cclqr_gym.core import validation as check
from cclqr_gym.core.api import public
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.arguments import risk_levels

UPDATES = 50  # of the multiplier in a run, if the algorithm's rollouts are short enough
# The share of its way that the agent is taken to go between two updates. The first updates wait for it to begin.
PROGRESS, WARM_UP = 0.3, 0.15
# The trial of the policy without exploration: copies, the steps of each that do not count, and the least that do.
COPIES, BURN_IN, TRIAL_STEPS = 12, 150, 350
LEAST_SEEN = 20  # violations that it should see at a risk of delta, if a copy needs no more steps than training took
LEAST_REWARDS = 32  # in a replay buffer, before they show how the reward is scaled
ROUND_OFF = 1e-4  # of the rewards' size: they are stored in single precision
NOT_OURS = (
    "LagrangianCallback needs one of this package's environments, or another behind TaskReward: "
    "it calls set_lam, and reads info['violations'] and info['quadratic_cost']"
)


@public("cclqr_gym.agents")
class LagrangianCallback(BaseCallback):
    """Moves the environment's lam while PPO, SAC, TD3 or the like trains, until the agent's risk is delta.

    The risk is that of the agent without exploration, as it will be deployed. It is measured by short trials on copies
    of the environment, so it comes from samples alone. Rewards that a replay buffer holds follow each new lam.
    Nothing is certified: score the result with `evaluate_agent`.

    Args:
        delta: The risk to aim at: one for every constraint, or one for each.
        deterministic: If False, the risk is that of the training steps, exploration and all, and there are no trials.
            That is also so, with a warning, where the environment cannot be copied.
        verbose: At 1, each update is printed.

    Attributes:
        lam: The present multipliers. They start from the environment's, or from the cost's size if that is more.
        risk: The risks that were measured last.
        check_steps: The steps of the trials, which the model's `num_timesteps` does not count.
    """

    def __init__(self, delta: Any, deterministic: bool = True, verbose: int = 0) -> None:
        super().__init__(verbose)
        self.delta, self.deterministic = risk_levels(delta, None), check.flag("deterministic", deterministic)
        self.lam = self.risk = np.full(len(self.delta), np.nan)
        self.check_steps = 0
        self._search: MultiplierSearch | None = None

    def _on_training_start(self) -> None:
        if isinstance(self.model, Learner):
            raise InputError(f"{type(self.model).__name__} has its own search: give it delta={self.delta.tolist()}")
        if self.parent is not None:
            raise InputError("LagrangianCallback has to see every step, so give it to learn itself, or in a list")
        if not self.training_env.has_attr("set_lam"):
            raise InputError(NOT_OURS)
        lam = np.array(self.training_env.get_attr("lam", 0)[0])
        self.delta = risk_levels(self.delta, len(lam))
        if not np.array_equal(lam, self.lam):  # or else it goes on from an earlier `learn`
            self.lam, self._search = lam, None
        self._recent: list[Array] = []
        self._first = self._last = self.model.num_timesteps
        buffer = getattr(self.model, "replay_buffer", None)
        self._terms = None if buffer is None else _RewardTerms(buffer, lam, _own_deltas(self.training_env))

    def _on_step(self) -> bool:
        if "infos" not in self.locals:
            raise InputError(f"{type(self.model).__name__} does not show its steps to callbacks, as this one needs")
        try:
            steps = np.array([[info["quadratic_cost"], *info["violations"]] for info in self.locals["infos"]])
        except KeyError:
            raise InputError(NOT_OURS) from None
        self._recent.append(steps.mean(axis=0))
        if self._terms is not None:
            self._terms.note(steps)
        return True

    def _on_rollout_end(self) -> None:
        steps, length = self.model.num_timesteps, self.model._total_timesteps - self._first
        if steps - self._last < length / UPDATES * (1 - 1 / UPDATES):
            return
        progress = min(PROGRESS * UPDATES * (steps - self._last) / length, 1.0)
        means, self._last = self._measured(steps - self._last), steps
        if means is not None:
            cost, self.risk = float(means[0]) or 1.0, means[1:]
            is_due = self._search is not None or steps - self._first >= WARM_UP * length
            if is_due and (self._terms is None or self._terms.known >= LEAST_REWARDS):
                self._move(cost, progress)
        record(self.logger, {"multiplier/lam": self.lam, "multiplier/risk": self.risk})
        if self.verbose:
            print(f"After {steps:,} steps the risk is {self.risk}, and lam {self.lam}")

    def _on_training_end(self) -> None:
        if self._terms is not None:
            self._terms.settle()

    def _move(self, cost: float, progress: float) -> None:
        if self._search is None:
            level = np.log(np.maximum(self.lam / cost, 1))  # a far smaller lam does nothing, and is slow to rise from
            self._search = MultiplierSearch(self.delta, level=level)
        self._search.observe(self.risk, cost, progress)
        self.lam = self._search.lam
        self.training_env.env_method("set_lam", self.lam)
        if self._terms is not None:
            self._terms.relabel(self.lam)

    def _measured(self, interval: int) -> Array | None:
        """The mean cost and the risks, or None if the loop diverges."""
        exploring, self._recent = np.mean(self._recent, axis=0), []
        if not self.deterministic:
            return exploring
        try:
            seed = np.random.SeedSequence([self.model.seed or 0, self.model.num_timesteps])
            replicas = Blueprint(self.training_env).replicas(COPIES, seed)
            length = BURN_IN + max(TRIAL_STEPS, min(int(LEAST_SEEN / self.delta.min() / COPIES), interval))
            trial = advance(adapter(self.model), replicas, length)
        except Unseen as error:
            warnings.warn(f"delta is kept with exploration, and so by a margin: {error}", InputWarning, stacklevel=2)
            self.deterministic = False
            return exploring
        self.check_steps += length * sum(len(replica.tallies) for replica in replicas)
        return None if trial is None else trial[:, BURN_IN:].mean(axis=(0, 1))


def _own_deltas(env: VecEnv) -> Array:
    """Those that the environment's reward allows for, which need not be the ones that are aimed at."""
    if env.has_attr("objective"):
        return env.get_attr("objective", 0)[0].outline.deltas
    return env.get_attr("problem", 0)[0].deltas


class _RewardTerms:
    """What each reward in a replay buffer was made of, so that it can follow lam.

    A row has the step's cost, its indicators, and last the reward that they came to at `lam`. The table is an attribute
    of the buffer, so that it is saved and loaded with it.
    """

    def __init__(self, buffer: Any, lam: Array, allowed: Array) -> None:
        self._buffer, self._allowed, self._noted = buffer, allowed, -1
        if not hasattr(buffer, "cclqr_steps"):
            buffer.cclqr_steps, buffer.cclqr_lam = np.zeros((*buffer.rewards.shape, 2 + len(lam))), lam
            buffer.cclqr_steps[: buffer.size()] = np.nan
        rows = buffer.cclqr_steps[: buffer.size()]
        rows[rows[..., -1] != buffer.rewards[: buffer.size()]] = np.nan  # stored since, with no callback to see it
        if unknown := np.isnan(rows[..., 0]).sum():
            note = f"{unknown:,} rewards were put in the replay buffer without LagrangianCallback, and keep their lam"
            warnings.warn(note, InputWarning, stacklevel=2)
        if not np.array_equal(lam, buffer.cclqr_lam):
            self.relabel(lam)

    @property
    def known(self) -> int:
        """How many of the buffer's rewards can follow."""
        return int(np.isfinite(self._buffer.cclqr_steps[: self._buffer.size(), :, 0]).sum())

    def note(self, steps: Array) -> None:
        """Take in the rows of [cost, indicators] that the buffer is about to store."""
        self.settle()
        self._noted = self._buffer.pos
        self._buffer.cclqr_steps[self._noted, :, :-1] = steps

    def settle(self) -> None:
        """Take in the rewards of the rows that were noted last, if the buffer has stored them by now."""
        if self._noted not in (-1, self._buffer.pos):
            self._buffer.cclqr_steps[self._noted, :, -1] = self._buffer.rewards[self._noted]
        elif self._noted >= 0:
            self._buffer.cclqr_steps[self._noted] = np.nan
        self._noted = -1

    def relabel(self, lam: Array) -> None:
        """A task or a wrapper may have shifted and scaled the paper's reward, which a regression on it shows."""
        self.settle()
        buffer = self._buffer
        rows, rewards = buffer.cclqr_steps[: buffer.size()], buffer.rewards[: buffer.size()]
        if (known := ~np.isnan(rows[..., 0])).any():
            costs, excess, stored = rows[known, 0], rows[known, 1:-1] - self._allowed, rewards[known].astype(float)
            papers = -costs - excess @ buffer.cclqr_lam
            centred = papers - papers.mean()
            scale = centred @ stored / (centred @ centred or 1.0)
            if np.abs(stored - stored.mean() - scale * centred).max() > ROUND_OFF * np.abs(stored).max():
                raise InputError(
                    "a wrapper does more than shift and scale the reward, so the replay buffer cannot follow lam. "
                    "Leave it out: a task's reward needs none, and VecNormalize's does no harm"
                )
            rewards[known] = stored - scale * excess @ (lam - buffer.cclqr_lam)
            rows[known, -1] = rewards[known]
        buffer.cclqr_lam = lam
