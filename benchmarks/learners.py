"""DDPG's accuracy, and what callbacks and monitors cost NPG."""

import tempfile
import time
from collections.abc import Iterator

import gymnasium as gym
from accuracy import UAV, train
from common import Row, seconds, verdict
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, EvalCallback
from stable_baselines3.common.monitor import Monitor

from cclqr_gym import load_problem, score, solve
from cclqr_gym.agents import NPG

ID, STEPS = "ChanceConstrainedLQR-v0", 5_000_000
SEED = 200  # not one that DDPG's settings were chosen on


class Idle(BaseCallback):
    def _on_step(self) -> bool:
        return True


class Reader(BaseCallback):
    def _on_step(self) -> bool:
        return "rewards" in self.locals


def ddpg() -> Iterator[Row]:
    others = [(problem, solve(problem).lam[0]) for problem in map(load_problem, ("dcdc", "wind-turbine"))]
    for problem, lam in (*((UAV, lam) for lam in (20, 50, 100)), *others):
        (model, elapsed), variance = train(problem, algo="ddpg", lam=[lam], seed=SEED), float(problem is UAV)
        found, best = score(problem, model.controller, exploration=variance), model.exact_reference.optimum.score
        gap, risk = 100 * model.exact_reference.gap(model.controller), 100 * (found.risk - best.risk)[0]
        here = f"gap {gap:.2f} %, risk {risk:+.2f} points, {elapsed:.0f} s"
        yield (
            f"DDPG on `{problem.name}`, lam = {lam:.3g}",
            here,
            "0.4 %, 1 point",
            verdict(gap <= 0.4 and abs(risk) <= 1),
        )


def watched() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def learn(callback=None, wrap=lambda env: env, steps=STEPS) -> None:
            NPG("LinearPolicy", wrap(gym.make(ID)), seed=0).learn(steps, callback)

        works = {
            "a callback that does nothing": lambda: learn(Idle()),
            "`CheckpointCallback`, saving once": lambda: learn(CheckpointCallback(STEPS, folder)),
            "`EvalCallback`, evaluating once": lambda: learn(
                EvalCallback(Monitor(gym.make(ID)), n_eval_episodes=1, eval_freq=STEPS, verbose=0)
            ),
            "a `Monitor` with a file": lambda: learn(wrap=lambda env: Monitor(env, folder)),
        }
        plain, *times = seconds(learn, *works.values(), repeats=3)
        for name, taken in zip(works, times, strict=True):
            yield f"NPG with {name}", f"{taken:.2f} s", f"without: {plain:.2f} s", f"{taken / plain:.2f}× the time"
        start = time.perf_counter()
        learn(Reader(), steps=STEPS // 10)
        taken = 10 * (time.perf_counter() - start)
        work = "NPG with a callback that reads each step of one environment"
        yield work, f"{taken:.0f} s", f"without: {plain:.2f} s", f"{taken / plain:.0f}× the time"


def measure() -> Iterator[Row]:
    yield from watched()
    yield from ddpg()
