"""Simulators as users write them, for `--simulator plants.py:NAME`. Most are x' = x + u + w."""

import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np

PLANTS = Path(__file__)
TASK = {"outputs": ["x"], "inputs": ["u"], "Q": 1, "R": 1, "constraints": {"output": "x", "upper": 2, "delta": 0.05}}


class Plain(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float32)
    action_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float32)
    total = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.age = 0.0, 0
        return self.observation(), {}

    def step(self, action):
        self.x, self.age, self.total = self.following(float(action[0])) + self.noise(), self.age + 1, self.total + 1
        return self.observation(), 123.0, self.has_failed(), self.is_over(), {"age": self.age}

    def following(self, u):
        return self.x + u

    def noise(self):
        return self.np_random.standard_normal()

    def observation(self):
        return np.array([self.x], np.float32)

    def has_failed(self):
        return False

    def is_over(self):
        return False


gym.register("Plain-v0", Plain, max_episode_steps=5)


def registered():
    return gym.make("Plain-v0")


class Leaking(Plain):
    """The input 2 holds it at 10."""

    def following(self, u):
        return 0.8 * self.x + u


class Lagging(Plain):
    """Its input arrives a step late, which the measurement does not show."""

    def following(self, u):
        late, self.late = self.late if self.age else 0.0, u
        return self.x + late


class Loaded(Plain):
    """Each episode has a steady load of its own."""

    def noise(self):
        self.load = self.load if self.age else self.np_random.normal(0, 0.4)
        return self.load + super().noise()


class SeldomLoaded(Plain):
    """One episode in ten has a load."""

    def noise(self):
        self.load = self.load if self.age else 1.5 * (self.np_random.random() < 0.1)
        return self.load + super().noise()


class SeldomLoadedShift(SeldomLoaded):
    def is_over(self):
        return self.age >= 300


class ShortShift(SeldomLoaded):
    def is_over(self):
        return self.age >= 80


class Replaying(Plain):
    """Each episode has the same weather, from a start of its own."""

    def noise(self):
        self.weather = self.weather if self.age else np.random.default_rng(1)
        return self.weather.standard_normal() + (0 if self.age else super().noise())


class Stuck(Plain):
    """Its input is too weak for its load."""

    def following(self, u):
        return 0.5 * self.x + 0.1 * np.tanh(u) - 10


class Wandering(Plain):
    """Its load takes a hundred steps to change."""

    def noise(self):
        self.load = 0.99 * self.load + self.np_random.normal(0, 0.03) if self.age else 0.0
        return self.load + super().noise()


class Brief(Plain):
    def is_over(self):
        return self.age >= 4


class Episodic(Plain):
    def is_over(self):
        return self.age >= 200


class Failing(Plain):
    def has_failed(self):
        return abs(self.x) > 3


class Silent(Plain):
    def noise(self):
        return np.sin(self.age)


class Legacy(Plain):
    def noise(self):
        return random.gauss(0, 1)


class SelfSeeded(Plain):
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def noise(self):
        return self.rng.standard_normal()


class Fragile(Plain):
    """It raises after as many steps as the file `broken` says."""

    def __init__(self):
        self.most = int(Path("broken").read_text()) if Path("broken").exists() else np.inf

    def noise(self):
        if self.total > self.most:
            raise ZeroDivisionError("no flow")
        return super().noise()


class Hanging(Plain):
    """It hangs in the call that the file `hang` names, deaf to SIGTERM, and beside a program that it has started."""

    def __init__(self):
        self.call, _, self.after = (Path("hang").read_text() if Path("hang").exists() else "").partition(" ")
        self.enter("start")

    def enter(self, call):
        if call == self.call and self.total >= int(self.after or 0):
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            solver = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            Path("hung").write_text(f"{os.getpid()} {solver.pid}")
            time.sleep(600)

    def reset(self, **options):
        self.enter("reset")
        return super().reset(**options)

    def step(self, action):
        self.enter("step")
        return super().step(action)

    def close(self):
        self.enter("close")


class Leisurely(Plain):
    def noise(self):
        time.sleep(0.01)
        return super().noise()


class Undefined(Plain):
    def noise(self):
        return np.nan if self.age == 3 else 0.0


class Wide(Plain):
    def observation(self):
        return np.zeros(3)


class Old(Plain):
    def step(self, action):
        return super().step(action)[:4]


class Exiting(Plain):
    def noise(self):
        os._exit(7)
