"""Log an agent's gap while it trains."""

import copy
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize

from cclqr_gym.core import validation as check
from cclqr_gym.core.api import public

from .replicas import layers
from .scoring import AgentEvaluation, run_agent, with_gap


@public("cclqr_gym.benchmark")
class GapCallback(BaseCallback):
    """Logs `evaluate_agent`'s cost, risks and gap under `eval/`, for any SB3 algorithm. It never steers the run.

    It scores the untrained agent, the trained one, and those between. Each meets the same noise.

    Args:
        eval_freq: The steps of training between two scores, over all of the model's environments.
        steps: The steps of each score.
        seed: Seeds their noise.
        env: What to score on. By default, copies of the model's own environment as it is at the time. Another's
            `VecNormalize` is given the model's statistics.
        verbose: At 1, each score is printed too.

    Attributes:
        evaluations: The steps of training so far, with the `AgentEvaluation` then. These have no `excess`.
    """

    def __init__(
        self, eval_freq: int = 10_000, steps: int = 20_000, seed: int = 0, env: Any = None, verbose: int = 0
    ) -> None:
        super().__init__(verbose)
        self.eval_freq, self.steps = check.count("eval_freq", eval_freq), check.count("steps", steps)
        self.seed, self.env = check.count("seed", seed, 0), env
        self.evaluations: list[tuple[int, AgentEvaluation]] = []

    def _on_training_start(self) -> None:
        self._score()

    def _on_step(self) -> bool:
        if self.model.num_timesteps >= self.evaluations[-1][0] + self.eval_freq:
            self._score()
        return True

    def _on_training_end(self) -> None:
        self._score()

    def _score(self) -> None:
        env = self.training_env if self.env is None else self.env
        own = self.model.get_vec_normalize_env()
        for layer in layers(env):
            if isinstance(layer, VecNormalize) and own is not None and own is not layer and own.norm_obs:
                layer.obs_rms = copy.deepcopy(own.obs_rms)
        found = with_gap(*run_agent(self.model, env, self.steps, self.seed))
        self.evaluations.append((self.model.num_timesteps, found))
        if self.verbose:
            print(f"After {self.model.num_timesteps:,} steps on {found}")
        risks = {f"risk_{i + 1}" if len(found.risk) > 1 else "risk": risk for i, risk in enumerate(found.risk)}
        scalars = {"cost": found.cost, **risks, "diverged": found.diverged}
        if found.gap is not None and found.gap_ci is not None:
            low, high = found.gap_ci
            scalars |= {"gap_percent": 100 * found.gap, "gap_percent_low": 100 * low, "gap_percent_high": 100 * high}
        for key, value in scalars.items():
            self.logger.record(f"eval/{key}", float(value))
        self.logger.dump(self.model.num_timesteps)
