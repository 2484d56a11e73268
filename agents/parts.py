"""The parts that `NPG` is put together from, their base classes, and the objects that a part is handed."""

from cclqr_gym.sampling.batch import Batch

from .common.estimation.advantages import Critic, advantages
from .common.estimation.gradient import GradientEstimate
from .common.estimation.mlp_critic import MLPCritic
from .common.estimation.quadratic_critic import QuadraticCritic
from .common.multiplier import ClippedAscent, DualAscent, MultiplierRule, MultiplierSearch, PIControl
from .npg.averaging import Averaging, BestAverage, IterateAverage, LastIterate, TailAverage
from .npg.choice import Parts
from .npg.estimators import LikelihoodRatio, PairedNoise, SmoothedRisk
from .npg.exploration import AdaptiveExploration, ExplorationRule, FixedExploration
from .npg.iterate import Iterate
from .npg.steps import Fisher, GaussNewton, Metric, NewtonStep, NormalisedStep, StepRule
from .npg.update import Update

__all__ = ["LikelihoodRatio", "PairedNoise", "SmoothedRisk"]
__all__ += ["Critic", "QuadraticCritic", "MLPCritic", "advantages"]
__all__ += ["Metric", "Fisher", "GaussNewton"]
__all__ += ["StepRule", "NewtonStep", "NormalisedStep"]
__all__ += ["ExplorationRule", "AdaptiveExploration", "FixedExploration"]
__all__ += ["Averaging", "TailAverage", "BestAverage", "LastIterate"]
__all__ += ["MultiplierRule", "PIControl", "DualAscent", "ClippedAscent"]
__all__ += ["Parts", "Batch", "GradientEstimate", "Update", "Iterate", "IterateAverage", "MultiplierSearch"]
