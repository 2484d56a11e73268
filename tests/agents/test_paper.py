"""NPG and GNPG as the paper prints them, against its formulas written out in the plant's own units."""

import json
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger

from cclqr_gym import score
from cclqr_gym.agents import GNPG, NPG, parts
from cclqr_gym.agents.common.sb3.samplers import make_sampler
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.batched import BatchedSampler
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv

ALPHA, GAMMA, ETA = 0.005, 0.99, 0.9


def batched(problem, lam=100.0):
    return ChanceConstrainedLQRVecEnv(512, None, problem, lam)


def discounted(terms, decay):
    return np.array([decay ** np.arange(len(terms) - k) @ terms[k:] for k in range(len(terms))])


def normalised(gradient, matrix):
    direction = np.linalg.solve(matrix, gradient)
    return np.sqrt(ALPHA / (gradient @ direction)) * direction


class Rows(KVWriter):
    def __init__(self, model):
        self.model, self.rows = model, []
        model.set_logger(Logger(None, [self]))

    def write(self, key_values, key_excluded, step=0):
        if "train/exploration" in key_values:
            self.rows.append(key_values | {"K": self.model.iterate})

    def __getitem__(self, key):
        return np.array([row[key] for row in self.rows])


@pytest.mark.parametrize(("algorithm", "tolerance"), [(NPG, 0.05), (GNPG, 1e-3)])
def test_the_actors_step_is_the_printed_one(uav, algorithm, tolerance, monkeypatch):
    """The critic starts at zero. NPG's F takes ξ's known covariance, and so differs by its sampling error."""
    runs, run = [], BatchedSampler.run
    monkeypatch.setattr(BatchedSampler, "run", lambda *arguments: runs.append(run(*arguments)) or runs[-1])
    model = algorithm("LinearPolicy", batched(uav), paper=True, batch_size=8192, seed=0)
    model.learn(10**6, lambda *_: not model._n_updates)
    (rollout,) = (each for each, _ in runs if len(each.rewards) == 16)

    x, u, K = rollout.before(), rollout.actions.reshape(2, -1), uav.initial_gain
    advantages = discounted(rollout.rewards - rollout.rewards.mean(), GAMMA * ETA).ravel()
    advantages = (advantages - advantages.mean()) / advantages.std()
    scores = -((u + K @ x)[:, None] * x).reshape(8, -1)  # ∇ log N(u; -Kx, I)
    g = scores if algorithm is NPG else advantages * scores
    step = normalised(scores @ advantages / 8192, g @ g.T / 8192)
    error = (model.iterate - K).ravel() - step
    assert np.linalg.norm(error @ scores) < tolerance * np.linalg.norm(step @ scores)


def test_the_critics_step_is_the_printed_one(uav):
    sampler = make_sampler(batched(uav), 0)
    batch = parts.Batch(*sampler.run(Actor.from_law(uav.lqr_gain, np.zeros(2), np.eye(2), sampler.prior), 2), 0, False)
    phi, rewards = np.random.default_rng(0).normal(0, 0.3, 651).astype(np.float32), batch.rollout.rewards

    def value(phi, z):
        first, second, last = phi[:50].reshape(10, 5), phi[50:600].reshape(50, 11), phi[600:]
        return (
            last[:-1] @ np.tanh(second[:, :-1] @ np.tanh(first[:, :-1] @ z + first[:, -1:]) + second[:, -1:]) + last[-1]
        )

    values, ends = value(phi.astype(float), batch.z), value(phi.astype(float), batch.all_z[:, -512:])
    J = np.array([value(phi + change, batch.z) - values for change in 1e-7 * np.eye(651)]).T / 1e-7
    targets = discounted(np.vstack([rewards - rewards.mean(), ends]), GAMMA)[:-1].ravel()
    step = normalised(2 * (values - targets) @ J / len(J), J.T @ J / len(J) + 0.01 * np.eye(651))
    (critic := parts.MLPCritic(printed=True, standardise=False, phi=phi, scale=1.0)).fit(batch, rewards, GAMMA, ETA)
    np.testing.assert_allclose(phi - critic.phi, step, atol=0.01 * np.abs(step).max())


def test_nothing_else_steers_the_run_and_the_best_ten_are_delivered(scalar):
    model = NPG(
        "LinearPolicy", batched(problem := scalar.replace(initial_gain=0.3), 10), paper=True, batch_size=1024, seed=0
    )
    log, usual = Rows(model), Rows(NPG("LinearPolicy", batched(problem, 10), seed=0))
    model.learn(36_000), usual.model.learn(36_000)
    assert log.rows[-1].keys() >= usual.rows[-1].keys() and len(log.rows) > 12
    np.testing.assert_allclose(log["train/exploration"], 1)
    np.testing.assert_allclose(log["train/step_size"], np.sqrt(ALPHA))
    collecting = np.array([problem.initial_gain, *log["K"][:-1]])
    np.testing.assert_allclose(model.controller.K, collecting[np.argsort(log["rollout/return"])[-10:]].mean(axis=0))


def test_algorithm_3_moves_lam_as_printed_after_each_inner_solve(uav):
    rule = parts.DualAscent(step_size=300, period=3)
    log = Rows(model := NPG("LinearPolicy", batched(uav), delta=0.25, multiplier_rule=rule, seed=0, batch_size=8192))
    model.learn(300_000)
    lam, expected = 0.0, []
    for k, risk in enumerate(log["rollout/risk"], 1):
        expected.append(lam)
        lam = lam if k % 3 else max(0.0, lam + 300 / np.sqrt(k / 3) * (risk - 0.25))
    np.testing.assert_allclose(log["multiplier/lam"], expected)
    assert max(expected) > 0 == expected[-1]


def test_a_delta_is_tested_with_no_back_off_and_no_other_candidate(uav):
    class Averaged(BaseCallback):
        def _on_step(self):
            return True

        def _on_training_end(self):
            self.K = self.model.controller.K

    model = NPG("LinearPolicy", batched(uav), paper=True, delta=0.1, seed=0).learn(150_000, averaged := Averaged())
    np.testing.assert_array_equal(model.controller.K, averaged.K)
    assert not model.verdict.met and model.verdict.risk == pytest.approx(score(uav, averaged.K).risk, abs=0.02)


def test_divergence_ends_the_run_and_is_reported(scalar):
    problem = scalar.replace(initial_gain=0.5)
    model = NPG("LinearPolicy", batched(problem), backtracking=False, step_size=30, exploration=1, seed=0).learn(10**7)
    assert model.num_timesteps < 10**6 and not model.setbacks and not model.converged
    assert "diverged in training" in model.status_reason
    assert model.status == ("stalled" if score(problem, model.controller).stable else "unstable")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train --paper --algo sysid", "no sysid"),
        ("train --paper --critic mlp --schedule paper", "leave out --critic and --schedule"),
        ("sweep --paper --methods npg --step-size 0.1", "leave out --step-size"),
        ("sweep --paper --methods npg sysid", "no sysid"),
        ("sweep --paper --methods lqr", "none of them"),
    ],
)
def test_flags_that_contradict_it_are_refused(cclqr, command, message):
    status, _, errors = cclqr(*command.split())
    assert status == 2 and message in errors


@pytest.mark.slow
def test_a_run_resumes_exactly_and_beats_lqr(cclqr, uav):
    def train(steps, *flags):
        assert cclqr("train", "--paper", "--lam", 100, "--steps", steps, *flags)[0] == 0
        return json.loads(Path(flags[1], "controller.json").read_text())["K"]

    train(2e5, "--out", "a")
    assert train(4e5, "--out", "a", "--resume") == train(4e5, "--out", "b")
    assert "with --paper" in cclqr("train", "--lam", 100, "--steps", 4e5, "--out", "a", "--resume")[2]
    K = NPG.load("a/model.zip", batched(uav)).learn(3e6).controller.K
    assert score(uav, K, exploration=1).lagrangian(100) < 1.02 * (93.037327 + 8.7428)  # LQR's is 1.049 times that
