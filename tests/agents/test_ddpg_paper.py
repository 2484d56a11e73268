"""`LinearDDPG(paper=True)` is Algorithm 2, and with a delta Algorithm 3, and nothing else steers it."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.logger import KVWriter, Logger

from cclqr_gym import InputError, score
from cclqr_gym.agents import LinearDDPG
from cclqr_gym.agents.ddpg.variants import Printed
from cclqr_gym.scripts.runs import checkpoints
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv

STEPS = 6400  # a hundred epochs of one update each


class Watched(KVWriter):
    """A run's logs, with the actor and what must not move beside each."""

    def __init__(self, problem, steps=STEPS, lam=5, **options):
        env = ChanceConstrainedLQRVecEnv(64, 1000, problem.replace(initial_gain=0.3, exploration=1), lam)
        self.model, self.rows = LinearDDPG("LinearPolicy", env, paper=True, seed=0, learning_starts=0, **options), []
        self.model.set_logger(Logger(None, [self]))
        self.model.learn(steps)

    def write(self, key_values, key_excluded, step=0):
        model = self.model
        rates = [each.optimizer.param_groups[0]["lr"] for each in (model.actor, model.critic)]
        units = model.policy.frame.K.item(), model.replay_buffer.centre, model.replay_buffer.scale
        if "rollout/return" in key_values:
            self.rows.append(key_values | {"K": model.controller.K.item(), "rates": rates, "units": units})

    def __getitem__(self, key):
        return np.array([row[key] for row in self.rows])


@pytest.fixture(scope="module")
def run(scalar):
    return Watched(scalar)


def test_the_networks_the_rates_and_the_exploration_are_those_printed(run):
    assert sum(each.numel() for each in run.model.critic.parameters()) == 3 * 10 + 11 * 50 + 51
    assert (run["rates"] == 0.001).all() and (run["units"] == run["units"][0]).all()
    assert run["K"][0] != pytest.approx(0.3, abs=1e-4)  # the actor does not wait for the critic
    np.testing.assert_allclose(run["train/exploration"] ** 2, np.linspace(5, 0.01, 101)[1:])


def test_the_result_is_the_mean_of_the_ten_best_actors(run):
    best = np.argsort(run["rollout/return"])[-10:]
    assert run.model.controller.K.item() == pytest.approx(run["K"][best].mean(), abs=1e-6)


def test_it_goes_on_as_printed_after_loading(run, tmp_path):
    run.model.save(tmp_path / "model")
    model = LinearDDPG.load(tmp_path / "model", run.model.env)
    assert model.paper and (model.controller.K == run.model.controller.K).all()
    model.learn(64, reset_num_timesteps=False)  # too short for an epoch, so the best ones are those that were saved
    assert (model.controller.K == run.model.controller.K).all()
    assert model.actor.optimizer.param_groups[0]["lr"] == 0.001


def test_the_discount_is_not_adapted_and_arguments_hold(scalar):
    env = ChanceConstrainedLQRVecEnv(8, None, scalar.replace(initial_gain=0.02))
    assert LinearDDPG("LinearPolicy", env, paper=True, seed=0).learn(8).gamma == 0.95
    model = LinearDDPG("LinearPolicy", env, paper=True, gamma=0.5, tau=0.3, actor_learning_rate=0.1)
    assert (model.gamma, model.tau, model.actor_learning_rate) == (0.5, 0.3, 0.1)
    with pytest.raises(InputError, match="leave out schedule"):
        LinearDDPG("LinearPolicy", env, paper=True, delta=0.1, schedule="paper")


@pytest.mark.slow
def test_lam_moves_by_algorithm_3_and_the_result_is_tested_as_it_is(scalar):
    run = Watched(scalar, delta=0.01)
    lam, risk = run["multiplier/lam"], run["multiplier/risk_without_exploration"]
    moves = np.flatnonzero(np.diff(lam)) + 1
    assert lam[0] == 0 and len(moves) == 8 and set(np.diff(moves)) == {10}
    alphas = (lam[moves] - lam[moves - 1]) / (risk[moves] - 0.01)
    np.testing.assert_allclose(alphas, alphas[0] / np.sqrt(np.arange(1, 9)))
    best = np.argsort(run["rollout/return"] - lam[-1] * risk)[-10:]
    assert run.model.controller.K.item() == pytest.approx(run["K"][best].mean(), abs=1e-6)
    assert not run.model.verdict.met and run.model.lam == lam[-1]
    assert run.model.verdict.risk == pytest.approx(score(scalar, run.model.controller).risk, abs=0.005)


@pytest.mark.slow
def test_it_learns(scalar):
    assert score(scalar, Watched(scalar, 38_400, lam=0).model.controller).cost < 1.03 * 1.618  # the start costs 2.14


def test_a_late_divergence_is_reported_though_the_best_actors_are_stable(run, scalar, tmp_path):
    run.model.save(tmp_path / "model")
    model = LinearDDPG.load(tmp_path / "model", run.model.env)
    model.policy.theta[...] += model.policy.in_frame(np.array([[5.0, 0.0]]))
    model.learn(640, reset_num_timesteps=False)
    assert (model.status, model.setbacks) == ("unstable", 0) and score(scalar, model.controller).stable
    assert np.abs(model.replay_buffer.observations).max() < 1e4  # a runaway ends the episodes


class Integrator(gym.Env):
    """Someone else's plant, which nothing stops but the bounds of its actions."""

    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (1,)), gym.spaces.Box(-1e4, 1e4, (1,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.zeros(1, np.float32)
        return self.x, {}

    def step(self, u):
        cost, self.x = float(self.x @ self.x + u @ u), self.x + u + np.float32(self.np_random.normal())
        return self.x, -cost, False, False, {}


@pytest.mark.slow
def test_a_loop_that_chatters_between_the_bounds_of_its_actions_has_diverged():
    model = LinearDDPG("LinearPolicy", Integrator(), paper=True, seed=0, initial_gain=0.5, exploration=1).learn(1)
    model.policy.theta[...] += model.policy.in_frame(np.array([[-40.0, 0.0]]))
    assert model.learn(1).status == "unstable"


@pytest.mark.slow
def test_the_command_resumes_and_says_that_it_diverged(cclqr, monkeypatch):
    monkeypatch.setattr(Printed, "actor_learning_rate", 30.0)
    command = ["train", "--algo", "ddpg", "--paper", "--delta", 0.1, "--out", "run", "--steps"]
    cclqr(*command, 10_240)
    status, out, _ = cclqr(*command, 14_080, "--resume")
    results = json.loads(Path("run/results.json").read_text())
    assert (status, results["status"], results["setbacks"]) == (3, "unstable", 0)
    assert "resuming at 10,240" in out and "nan" not in out.lower()
    model = checkpoints.load(Path("run"), LinearDDPG, None)[0]
    assert model.paper and (model.batch_size, model.num_timesteps) == (256, 14_080)
