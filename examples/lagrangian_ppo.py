"""Unmodified SB3 PPO learns to a delta, with a callback that moves the environment's multiplier.

The optimum is known, so the result can be scored. Usage: python examples/lagrangian_ppo.py [STEPS]
"""

import sys

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from cclqr_gym import evaluate, load_problem, score, solve
from cclqr_gym.wrappers import StabilisedActions

DELTA = 0.1
steps = int(float(sys.argv[1])) if len(sys.argv) > 1 else 300_000
problem = load_problem("uav").with_delta(DELTA)


class Lagrangian(BaseCallback):
    """Proportional-integral control of lam, on the share of violations in each rollout."""

    def __init__(self, proportional=100.0, integral=25.0):
        super().__init__()
        self.proportional, self.integral = proportional, integral
        self.level, self.violations = 0.0, []

    def _on_step(self):
        self.violations += [info["cost"] > 0 for info in self.locals["infos"]]
        return True

    def _on_rollout_end(self):
        excess, self.violations = np.mean(self.violations) - DELTA, []
        self.level = max(self.level + self.integral * np.clip(excess, -DELTA, DELTA), 0.0)
        lam = max(self.level + self.proportional * excess, 0.0)
        self.training_env.env_method("set_lam", lam)
        self.logger.record("multiplier/lam", lam)


envs = make_vec_env("ChanceConstrainedLQR-v0", 32, 0, wrapper_class=StabilisedActions, env_kwargs={"problem": problem})
envs = VecNormalize(envs)
settings = {
    "n_steps": 128,
    "batch_size": 512,
    "gamma": 0.97,
    "gae_lambda": 0.8,
    "policy_kwargs": {"log_std_init": -1.5},
}
model = PPO("MlpPolicy", envs, learning_rate=lambda left: 1e-3 * left, seed=0, device="cpu", **settings)
model.learn(steps, Lagrangian())


class Deployed:
    """PPO's action in physical units, as the wrapper applies it."""

    wrapper = envs.venv.envs[0]

    def predict(self, x, deterministic=True):
        action = model.predict(envs.normalize_obs(np.asarray(x)), deterministic=deterministic)[0]
        return self.wrapper.controller.predict(x)[0] + self.wrapper.scale * action, None


results = {
    "LQR": score(problem, problem.lqr_gain),
    "best linear": solve(problem).score,
    "best affine": solve(problem, affine=True).score,
    "PPO": evaluate(problem, Deployed(), steps=500_000),
}
for name, found in results.items():
    print(f"{name:12} cost {found.cost:6.2f}, risk {100 * found.risk[0]:5.2f} %")
print(f"lam {envs.get_attr('lam')[0][0]:.1f}")
