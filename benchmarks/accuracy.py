"""What the learners reach with their defaults, scored exactly."""

import time
from collections.abc import Iterator

import gymnasium as gym
import numpy as np
from common import Row, verdict
from stable_baselines3.common.callbacks import BaseCallback

from cclqr_gym import Problem, load_problem, score, solve
from cclqr_gym.agents import NPG
from cclqr_gym.core.linalg import spectral_radius
from cclqr_gym.scripts.training import learners

UAV = load_problem("uav")


def train(problem: Problem, callback=None, **settings):
    """A learner trained as `cclqr train` would, and the seconds that took."""
    chosen, start = learners.Settings(**settings), time.perf_counter()
    model = learners.make_learner(problem, chosen).learn(chosen.budget(), callback)
    return model, time.perf_counter() - start


def errors(lam: float, **settings) -> tuple[float, float, float]:
    """The gap in per cent, the risk's distance from the optimum's in points, and the seconds."""
    model, elapsed = train(UAV, lam=[lam], **settings)
    found, best = score(UAV, model.controller, exploration=1), solve(UAV, lam=lam, exploration=1).score
    return (
        100 * (found.lagrangian(lam) / best.lagrangian(lam) - 1),
        100 * abs(found.risk - best.risk)[0],
        elapsed,
    )


class Radius(BaseCallback):
    largest = 0.0

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        self.largest = max(self.largest, spectral_radius(UAV.A - UAV.B @ self.model.iterate))


class Cart(gym.Env):
    """A plain two-state environment that owes nothing to this package."""

    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    observation_space, action_space = (
        gym.spaces.Box(-np.inf, np.inf, (2,), np.float64),
        gym.spaces.Box(-20, 20, (1,)),
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(size=2)
        return self.x, {}

    def step(self, u):
        reward = -(self.x @ self.x + 0.1 * u @ u)
        self.x = self.A @ self.x + self.B @ u + 0.1 * self.np_random.normal(size=2)
        return self.x, reward, False, False, {}


def fixed_multiplier() -> Iterator[Row]:
    for lam in (10, 100):
        for algo in ("npg", "gnpg"):
            gap, risk, _ = np.median([errors(lam, algo=algo, steps=5_000_000, seed=seed) for seed in range(5)], axis=0)
            work = f"{algo.upper()}, lam = {lam}, 5e6 steps, median of 5 seeds"
            yield (
                work,
                f"gap {gap:.4f} %, risk off by {risk:.2f} points",
                "0.03 %, 0.4 points",
                verdict(gap <= 0.03 and risk <= 0.4),
            )
    for lam in (10, 100):
        gap, risk, elapsed = errors(lam, critic="mlp", steps=50_000_000)
        yield (
            f"NPG, `mlp` critic, lam = {lam}, 5e7 steps",
            f"gap {gap:.3f} %, risk off by {risk:.2f} points, {elapsed:.0f} s",
            "0.5 points",
            verdict(risk <= 0.5),
        )
    watch = Radius()
    for lam in (10, 100):
        models = [train(UAV, watch, lam=[lam], seed=seed)[0] for seed in range(100, 120)]
        gaps, steps = np.array([(100 * m.exact_reference.gap(m.controller), m.num_timesteps) for m in models]).T
        here = f"gap {np.median(gaps):.4f} %, at worst {gaps.max():.4f} %, in {np.median(steps):.2g} steps"
        yield f"NPG, lam = {lam}, until it stops, median of 20 seeds", here, "0.01 %", verdict(np.median(gaps) <= 0.01)
    yield (
        "NPG, 20 seeds at each lam: every iterate",
        f"largest spectral radius {watch.largest:.3f}",
        "below 1",
        verdict(watch.largest < 1),
    )
    cart = Problem(Cart.A, Cart.B, 1, 0.1, 0.01, {"q": [1, 0], "epsilon": 1, "delta": 0.1})
    K = NPG("LinearPolicy", gym.wrappers.TimeLimit(Cart(), 200), seed=0).learn(500_000).controller.K
    excess = 100 * (score(cart, K).cost / score(cart, cart.lqr_gain).cost - 1)
    yield (
        "NPG on a plain 2-state environment, 5e5 steps",
        f"cost {excess:.3f} % over LQR's",
        "1 %",
        verdict(excess <= 1),
    )


def fixed_delta() -> Iterator[Row]:
    for delta, affine in ((0.15, False), (0.135, False), (0.125, False), (0.1, False), (0.1, True)):
        problem = UAV.with_delta(delta)
        model, elapsed = train(problem, affine=affine)
        found, best = score(problem, model.controller), solve(problem, affine=affine).score
        excess = 100 * (found.cost / best.cost - 1)
        here = f"risk {100 * found.risk[0]:.2f} %, cost {found.cost:.3f} ({excess:+.2f} %), {elapsed:.0f} s"
        passed = model.verdict.met and found.risk[0] <= delta + 0.001 and excess <= 0.3
        yield (
            f"NPG, delta = {100 * delta:g} %{', affine' * affine}",
            here,
            "delta + 0.1 points, optimum + 0.3 %",
            verdict(passed),
        )


def measure() -> Iterator[Row]:
    yield from fixed_multiplier()
    yield from fixed_delta()
