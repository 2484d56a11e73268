"""Which parts a learner runs with. Every automatic choice is made in `choose_parts`."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, get_type_hints

import numpy as np

from cclqr_gym import InputError
from cclqr_gym.agents.common.estimation.advantages import Critic
from cclqr_gym.agents.common.estimation.mlp_critic import MLPCritic
from cclqr_gym.agents.common.estimation.quadratic_critic import QuadraticCritic
from cclqr_gym.agents.common.multiplier import RULES, DualAscent, MultiplierRule
from cclqr_gym.core.api import PARTS, public
from cclqr_gym.core.validation import brief
from cclqr_gym.sampling.base import Sampler

from .averaging import Averaging, BestAverage, TailAverage
from .estimators import LikelihoodRatio, PairedNoise, SmoothedRisk
from .exploration import AdaptiveExploration, ExplorationRule, FixedExploration
from .steps import Fisher, GaussNewton, Metric, NewtonStep, NormalisedStep, StepRule

CRITICS = {"quadratic": QuadraticCritic, "mlp": MLPCritic}
AVERAGES: dict[str, type[TailAverage | BestAverage]] = {"tail": TailAverage, "best": BestAverage}
INNER_SOLVE = 100  # updates. The paper gives no number


@public(PARTS)
@dataclass(frozen=True)
class Parts:
    """One of each part, under the name of the argument of `NPG` that takes it."""

    estimator: LikelihoodRatio
    critic: Critic
    metric: Metric
    step_rule: StepRule
    exploration_rule: ExplorationRule
    backtracking: bool
    averaging: Averaging
    multiplier_rule: MultiplierRule

    @classmethod
    def paper(cls, gauss_newton: bool = False) -> "Parts":
        """The parts of `paper=True`, for NPG or for GNPG."""
        return cls(
            estimator=LikelihoodRatio(),
            critic=MLPCritic(printed=True),
            metric=GaussNewton(damping=0.0) if gauss_newton else Fisher(),
            step_rule=NormalisedStep(),
            exploration_rule=FixedExploration(),
            backtracking=False,
            averaging=BestAverage(),
            multiplier_rule=DualAscent(period=INNER_SOLVE),
        )

    def names(self) -> dict[str, str | bool]:
        """Each part's class, by name."""
        return {name: part if isinstance(part, bool) else type(part).__name__ for name, part in vars(self).items()}


KINDS = get_type_hints(Parts)


def own_copy(name: str, part: Any) -> Any:
    """A copy of a part that was given, since it may learn, and be given to another learner too."""
    if part is not None and not isinstance(part, kind := KINDS[name]):
        is_class = isinstance(part, type) and issubclass(part, kind)
        remedy = f"write {part.__name__}()" if is_class else f"subclass {PARTS}.{kind.__name__}"
        raise InputError(f"{name} must be of the class {kind.__name__}, but found {brief(part)}; {remedy}")
    return deepcopy(part)


def returned(part: Any, value: Any, shape: tuple[int, ...]) -> Any:
    """What a part returned, unless that is not of the shape that its base class asks for."""
    if value is None or np.shape(value) != shape:
        wanted = f"an array of shape {shape}" if shape else "one number"
        found = "None" if value is None else f"one of shape {np.shape(value)}"
        raise InputError(f"{type(part).__name__} must return {wanted}, but returned {found}")
    return value


def given_parts(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a learner's arguments that are parts, and not shorthand for one."""
    return {name: arguments[name] for name in KINDS if not isinstance(arguments[name], str | None)}


def choose_parts(arguments: Mapping[str, Any], gauss_newton: bool, sampler: Sampler | None) -> Parts:
    """The parts that were given, then those that the shorthand names, and the best estimator that can work.

    An estimator that was given and cannot work on the `sampler` is refused.
    """
    given, step_size = given_parts(arguments), arguments["step_size"]
    if arguments["paper"]:
        return replace(Parts.paper(gauss_newton), **given)
    shorthand = Parts(
        estimator=LikelihoodRatio(),
        critic=given.get("critic") or CRITICS[arguments["critic"]](),
        metric=GaussNewton() if gauss_newton else Fisher(),
        step_rule=NewtonStep() if step_size is None else NormalisedStep(step_size),
        exploration_rule=AdaptiveExploration() if arguments["exploration"] is None else FixedExploration(),
        backtracking=True,
        averaging=AVERAGES[arguments["average"] or "tail"](),
        multiplier_rule=RULES[arguments["schedule"] or "pi"],
    )
    parts = replace(shorthand, **given)
    if sampler is None:
        return parts
    if obstacle := parts.estimator.obstacle(sampler, parts.critic):
        raise InputError(f"{type(parts.estimator).__name__} cannot be used here: {obstacle}")
    if isinstance(parts.estimator, SmoothedRisk) and parts.exploration_rule.is_fixed:
        raise InputError(
            "SmoothedRisk learns the best gain without exploration, but a fixed exploration is part of the objective; "
            "give exploration_rule=AdaptiveExploration() too"
        )
    # Noise drowns a small exploration's gradient. Smoothing lets it grow, and pairs help where it may not.
    best = PairedNoise() if parts.exploration_rule.is_fixed else SmoothedRisk()
    return parts if "estimator" in given or best.obstacle(sampler, parts.critic) else replace(parts, estimator=best)
