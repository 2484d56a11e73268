"""Time to a gap of 0.1 % at lam = 100, beside TRPO, PPO and ARS with bias-free linear actors from K0.

Each peer runs on the batched `VecEnv` with scaled states, is tried at the three best of several settings, and is
credited with the better of its last iterate and the mean of its later half. Scoring is not timed.
"""

import time
from collections.abc import Iterator

import numpy as np
import torch
from common import Row
from sb3_contrib import ARS, TRPO
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

from cclqr_gym import Controller, load_problem
from cclqr_gym.agents import NPG
from cclqr_gym.exact.reference import ExactReference
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv

UAV = load_problem("uav")
CARD = ExactReference(UAV, 100, None, False, 1.0)
TARGET, LIMIT_SECONDS = 0.001, 20
SCALE = np.array([6.0, 6.0, 2.0, 2.0])


class Scaled(FlattenExtractor):
    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return observations / torch.tensor(SCALE, dtype=torch.float32)


class Clock(BaseCallback):
    """Stops at the target or at the time limit."""

    def __init__(self, gain) -> None:
        super().__init__()
        self.gain, self.gains, self.best, self.elapsed, self.since = (
            gain,
            [],
            np.inf,
            0.0,
            time.perf_counter(),
        )

    def _on_rollout_start(self) -> None:
        if not self.finished():
            self.elapsed += time.perf_counter() - self.since
            self.gains.append(self.gain())
            for K in (self.gains[-1], np.mean(self.gains[len(self.gains) // 2 :], axis=0)):
                self.best = min(self.best, CARD.gap(Controller(K)))
            self.since = time.perf_counter()

    def finished(self) -> bool:
        return self.best <= TARGET or self.elapsed > LIMIT_SECONDS

    def _on_step(self) -> bool:
        if self.finished():
            raise StopIteration  # ARS ignores a callback's False
        return True


def race(model, gain) -> Clock:
    clock = Clock(gain)
    try:
        model.learn(10**10, clock)
    except StopIteration:
        return clock
    raise RuntimeError("the run ended by itself")


def gradient_peer(algorithm, **settings) -> Clock:
    env = VecNormalize(ChanceConstrainedLQRVecEnv(512, 1000, lam=100), norm_obs=False, gamma=0.95, clip_reward=100)
    networks = {"net_arch": {"pi": [], "vf": [10, 50]}, "features_extractor_class": Scaled}
    model = algorithm("MlpPolicy", env, gamma=0.95, gae_lambda=0.8, policy_kwargs=networks, seed=0, **settings)
    policy = model.policy
    policy.action_net = torch.nn.Linear(4, 2, bias=False)
    policy.action_net.weight.data[:] = torch.tensor(-UAV.initial_gain * SCALE)
    del policy.log_std
    policy.register_buffer("log_std", torch.zeros(2))
    policy.optimizer = torch.optim.Adam(policy.parameters(), lr=model.lr_schedule(1))
    return race(model, lambda: -policy.action_net.weight.detach().numpy() / SCALE)


def random_search(episodes, **settings) -> Clock:
    env = VecMonitor(ChanceConstrainedLQRVecEnv(episodes, 50, lam=100))
    model = ARS("LinearPolicy", env, n_delta=8, n_eval_episodes=episodes, zero_policy=False, seed=0, **settings)
    model.weights = torch.tensor(-UAV.initial_gain.ravel(), dtype=torch.float32)
    return race(model, lambda: -model.weights.numpy().reshape(2, 4))


def ours(seed: int) -> float:
    model = NPG("LinearPolicy", ChanceConstrainedLQRVecEnv(512, 1000, lam=100), seed=seed)
    return race(model, lambda: model.controller.K).elapsed


def measure() -> Iterator[Row]:
    ours(99)  # loads the compiled code
    own = float(np.median([ours(seed) for seed in range(5)]))
    trpo = {"n_steps": 16, "batch_size": 1024, "n_critic_updates": 1, "learning_rate": 0.01}
    ppo = {"batch_size": 1024, "n_epochs": 1, "max_grad_norm": 5}
    trials = {
        "TRPO": (gradient_peer(TRPO, target_kl=kl, **trpo) for kl in (0.01, 0.02, 0.08)),
        "PPO": (
            gradient_peer(PPO, n_steps=n, learning_rate=rate, clip_range=clip, **ppo)
            for n, rate, clip in ((8, 0.03, 0.5), (16, 0.03, 2.0), (16, 0.06, 5.0))
        ),
        "ARS": (
            random_search(n, learning_rate=rate, delta_std=0.1) for n, rate in ((256, 0.1), (256, 0.05), (64, 0.05))
        ),
    }
    for name, clocks in trials.items():
        best = min(clocks, key=lambda clock: (max(clock.best, TARGET), clock.elapsed))
        reached, ratio = best.best <= TARGET, best.elapsed / own
        peer = (
            f"{best.elapsed:.1f} s"
            if reached
            else f"not within {LIMIT_SECONDS} s; its least gap is {100 * best.best:.2g} %"
        )
        outcome = f"{'' if reached else 'over '}{ratio:.0f}×"
        yield "time to a gap of 0.1 % at lam = 100", f"{own:.2f} s", f"{name}: {peer}", outcome
