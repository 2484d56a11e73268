"""All in which Algorithm 2 as printed and this package's DDPG differ. `remaining` is the share of the run to come."""

from typing import Any, ClassVar

import numpy as np

from cclqr_gym.agents.common.multiplier import DualAscent, MultiplierSearch
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout

from .buffers import LagrangianReplayBuffer
from .policies import LinearDDPGPolicy
from .state import DDPGState

EPOCHS = 100  # the iterations of a run: each logs, keeps an actor and measures the risks
KEPT = 10  # actors: the best ones, which the paper averages, or the latest stable ones, to go back to
WARM_UP = 0.1  # the actor waits this share of the run for a critic worth following, and the multiplier twice that
MIN_CRITIC_RATE = 0.3  # of the first: the critic has to follow the actor to the end
HORIZON = 5  # correlation times that the discount spans at least, or it would hide a step's effects
PROGRESS = 0.1  # about the share of the way to its optimum that the actor goes in an epoch


class Printed:
    """Algorithm 2, and for a delta Algorithm 3. What the paper leaves open was tuned on the UAV."""

    # The buffer holds only recent steps: in older ones the state is wider, and a risk responds otherwise to the gain.
    options: ClassVar[dict[str, Any]] = {
        "learning_rate": 1e-3,
        "batch_size": 256,
        "tau": 0.05,
        "gamma": 0.95,
        "buffer_size": 300_000,
        "learning_starts": 10_000,
    }
    actor_learning_rate = 1e-3
    quadratic = False  # whether the critic has a sum of squares beside its network
    variance = 5.0, 0.01  # of the exploration at the start and at the end, in units of `exploration`²
    # The networks' units: the start's states have the first size, and the others are in standard deviations of the
    # exploration and of the start's rewards. Larger ones let the actor outrun the critic, which then diverges.
    state_size, action_unit, reward_unit = 2.0, 1, 10

    def discount(self, gamma: float, correlation_time: float) -> float:
        """For a user who gave none."""
        return gamma

    def rates(self, remaining: float) -> tuple[float, float]:
        """The critic's and the actor's learning rates, as shares of those that were given."""
        return 1.0, 1.0

    def move_multipliers(self, search: MultiplierSearch, rollout: Rollout, remaining: float, lam: Array) -> Array:
        """Take in an epoch's rollout, and return the multipliers to report in the place of `lam`."""
        # The first inner solve is longer than the others, since it has the whole way from the start to go.
        search.update(rollout, float(remaining < 1 - 2 * WARM_UP), DualAscent(period=KEPT))
        return search.lam

    def end_epoch(
        self, state: DDPGState, policy: LinearDDPGPolicy, buffer: LagrangianReplayBuffer, remaining: float, mean: float
    ) -> None:
        """Keep what the result needs of an epoch with that `mean` reward."""
        state.epochs.append((mean, np.zeros(1) if state.search is None else state.search.risk, policy.theta.copy()))

    def recover(self, state: DDPGState, policy: LinearDDPGPolicy) -> None:
        """The state has run away, which ends the episodes."""

    def averaged(self, state: DDPGState) -> list[Array]:
        """The actors whose mean is the result. Returns can be compared only at one multiplier, so at the last."""
        lam = np.zeros(1) if state.search is None else state.search.lam
        ranked = sorted(state.epochs, key=lambda epoch: lam @ epoch[1] - epoch[0])
        return [theta for *_, theta in ranked[:KEPT]]


class Improved(Printed):
    """The default, which removes the biases of the printed one, and takes back an actor that is unstable."""

    # The objective is a long-run mean, so there is next to no discount.
    options = Printed.options | {"learning_rate": 3e-3, "batch_size": 512, "tau": 0.15, "gamma": 0.995}
    actor_learning_rate = 2.5e-3
    quadratic = True
    variance = 3.0, 1.0  # less leaves the critic too little to tell the inputs' effect by
    state_size, action_unit, reward_unit = 3.0, 3, 1

    def discount(self, gamma: float, correlation_time: float) -> float:
        return max(gamma, 1 - 1 / (HORIZON * correlation_time))

    def rates(self, remaining: float) -> tuple[float, float]:
        return max(remaining, MIN_CRITIC_RATE), max(remaining, 0) * (remaining < 1 - WARM_UP)

    def move_multipliers(self, search: MultiplierSearch, rollout: Rollout, remaining: float, lam: Array) -> Array:
        search.update(rollout, PROGRESS * (remaining < 1 - 2 * WARM_UP))
        return lam + 2 * PROGRESS * (search.lam - lam)  # the actor follows the mean over a few epochs

    def end_epoch(
        self, state: DDPGState, policy: LinearDDPGPolicy, buffer: LagrangianReplayBuffer, remaining: float, mean: float
    ) -> None:
        shift, theta = policy.recentre(), policy.theta.copy()
        state.stable_actors = [*(each - shift for each in state.stable_actors), theta][-KEPT:]
        state.late_actors = [*(each - shift for each in state.late_actors), theta] if remaining < 1 / 2 else []
        if remaining < 1 - WARM_UP:
            state.milestones = state.milestones.after(state.epoch_start, state.actor(policy).weights)
        # A mean other than zero is multiplied by the discount's horizon, and swamps the critic.
        state.reward_scale = buffer.mean_reward(), state.reward_scale[1]

    def recover(self, state: DDPGState, policy: LinearDDPGPolicy) -> None:
        state.setbacks += 1
        if state.stable_actors:
            policy.theta[...] = state.stable_actors.pop()
        elif state.milestones.weights:
            policy.theta[...] += policy.in_frame(state.milestones.weights[0] - state.actor(policy).weights)
        else:  # the first release never moved its coordinates from the start
            policy.theta[...] = 0
        policy.actor_target.load_state_dict(policy.actor.state_dict())

    def averaged(self, state: DDPGState) -> list[Array]:
        return state.late_actors
