"""A rollout's rewards, taken apart into the cost and the penalties."""

import numpy as np

from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.simulator import Rollout

NO_VIOLATIONS = 'delta needs an environment that reports its violations in info["cost"], on every step'


def unpenalised(rollout: Rollout) -> Array:
    """Each step's reward without a penalty. An environment that is stepped has to be `without_penalty`."""
    return rollout.rewards if rollout.stepped or rollout.quadratic_costs is None else -rollout.quadratic_costs


def size_of_cost(rollout: Rollout) -> float:
    """The mean cost or, for a reward that may hold any constant, its standard deviation."""
    rewards, costs = rollout.rewards, rollout.quadratic_costs
    if costs is not None and (not rollout.stepped or np.allclose(rewards, -costs, rtol=1e-5, atol=0)):
        return float(costs.mean()) or 1.0
    return float(rewards.std()) or 1.0


def violations(rollout: Rollout, count: int) -> Array:
    """Each constraint's indicators, which a search for `count` deltas cannot do without."""
    if rollout.violations is None:
        raise InputError(NO_VIOLATIONS)
    if count not in (1, len(rollout.violations)):
        raise InputError(f"delta has {count} entries, but there are {len(rollout.violations)} constraints")
    return rollout.violations


def penalised(rollout: Rollout, lam: Array) -> Array:
    """Each step's reward under the given multipliers."""
    return unpenalised(rollout) - np.tensordot(lam, violations(rollout, len(lam)), 1)


def charged_lam(rollout: Rollout) -> Array:
    """The multipliers that the rewards of a rollout of this package's plant show."""
    assert rollout.violations is not None and rollout.quadratic_costs is not None
    hits = rollout.violations.reshape(len(rollout.violations), -1)
    hits = hits - hits.mean(axis=1, keepdims=True)
    return np.linalg.lstsq(hits @ hits.T, -hits @ (rollout.rewards + rollout.quadratic_costs).ravel())[0].clip(0)
