"""What TensorBoard is given, read back from its files."""

import json
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

from cclqr_gym import Controller, Filter, score, solve
from cclqr_gym.agents import GNPG, NPG, LinearDDPG, SysID
from cclqr_gym.envs.vec_env import ChanceConstrainedLQRVecEnv
from cclqr_gym.exact import reference
from cclqr_gym.exact.reference import ExactReference
from cclqr_gym.scripts.common import performance

ID = "ChanceConstrainedLQR-v0"


class Rows(KVWriter):
    """Keeps every dump of a model."""

    def __init__(self, model):
        self.rows = []
        model.set_logger(Logger(None, [self]))

    def write(self, key_values, key_excluded, step=0):
        self.rows.append(dict(key_values, step=step))

    def curve(self, tag):
        return [row[tag] for row in self.rows if tag in row]


class Each(BaseCallback):
    """Calls a function of the callback at every step, and stops when that returns True."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def _on_step(self):
        return not self.function(self)


def read(folder):
    return EventAccumulator(str(folder), {"scalars": 0}).Reload()


def settings(events):
    content = events.SummaryMetadata(SESSION_START_INFO_TAG).plugin_data.content
    cells = parse_session_start_info_plugin_data(content).hparams
    return {name: getattr(cell, cell.WhichOneof("kind")) for name, cell in cells.items()}


def radius(problem, K):
    return np.abs(np.linalg.eigvals(problem.A - problem.B @ K)).max()


def assert_ends_on(events, problem, controller, step):
    found = score(problem, controller)
    figures = {"cost": found.cost, "risk": found.risk[0], "spectral_radius": radius(problem, controller.K)}
    for name, value in figures.items():
        last = events.Scalars(f"exact/{name}")[-1]
        assert (last.step, last.value) == (step, pytest.approx(value, rel=1e-6))
    assert events.Scalars("delivered/cost")[-1].value == pytest.approx(found.cost, rel=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "steps", "options"),
    [
        (GNPG, 100_000, {"delta": 0.1, "affine": True}),
        (SysID, 3000, {"delta": 0.1, "test_steps": 2000}),
        pytest.param(LinearDDPG, 3200, {"learning_starts": 200}, marks=pytest.mark.slow),
    ],
)
def test_the_curves_end_on_the_delivered_controller(algorithm, steps, options, uav, tmp_path):
    env = ChanceConstrainedLQRVecEnv(32, 20, uav, 100) if algorithm is LinearDDPG else gym.make(ID)
    model = algorithm("LinearPolicy", env, seed=0, tensorboard_log=str(tmp_path), **options)
    model.learn(steps, log_interval=3)
    events = read(*tmp_path.iterdir())
    assert_ends_on(events, uav, model.controller, model.num_timesteps)
    gaps = [point.value for point in events.Scalars("exact/gap_percent")]
    assert gaps[-1] == pytest.approx(100 * model.exact_reference.gap(model.controller), rel=1e-6)
    assert algorithm is SysID or gaps[-1] != gaps[-2]  # the others end with an average, trials or a trim
    assert settings(events)["algorithm"] == algorithm.__name__
    assert settings(events)["goal"] == ("delta = 10 %" if "delta" in options else "lam = 100")
    assert events.Scalars("rollout/ep_violations_mean")[-1].value > 0


@pytest.mark.slow
def test_train_draws_its_lines_and_ends_on_its_table_also_when_resumed(cclqr, uav):
    for steps in (60_000, 120_000):
        status, out, _ = cclqr("train", "--lam", 100, "--affine", "--steps", steps, "--out", "o", "--resume")
        events, results = read("o/tensorboard"), json.loads(Path("o/results.json").read_text())
        assert status == 0 and "best affine" in out and "best linear" not in out
        assert_ends_on(events, uav, Controller.load("o"), results["steps"])
        assert events.Scalars("delivered/gap_percent")[-1].value == pytest.approx(100 * results["gap"], rel=1e-6)
    best = score(uav, solve(uav, lam=100, affine=True, exploration=1).controller)
    lines = {"cost/best_affine": best.cost, "risk/best_affine": best.risk[0], "cost/lqr": 84.47314, "risk/delta": 0.1}
    for name, value in lines.items():
        points = events.Scalars(f"reference/{name}")
        assert [point.step for point in points] == [point.step for point in events.Scalars("exact/cost")]
        assert [point.value for point in points] == pytest.approx([value] * len(points), rel=1e-6)
    assert settings(events).items() >= {"class": "affine", "training/lam": 100, "problem": "uav", "seed": 0}.items()
    assert settings(events).items() >= {"training/estimator": "PairedNoise", "training/paper": False}.items()

    layout = Layout.FromString(events.Tensors("custom_scalars__config__")[-1].tensor_proto.string_val[0])
    drawn = {
        chart.title: {tag for tag in events.Tags()["scalars"] if any(re.match(p, tag) for p in chart.multiline.tag)}
        for chart in layout.category[0].chart
    }
    assert drawn["cost"] == {"exact/cost", "reference/cost/lqr", "reference/cost/best_affine"}
    assert drawn["risk"] == {"exact/risk", *(f"reference/risk/{name}" for name in ("lqr", "best_affine", "delta"))}
    assert drawn["gap (%)"] == {"exact/gap_percent", "reference/gap_percent/lqr", "reference/gap_percent/best_affine"}


@pytest.mark.slow
def test_where_nothing_is_exact_the_result_is_that_of_the_table(cclqr, saved, scalar, monkeypatch):
    monkeypatch.setattr(performance, "steps_in_a_second", lambda problem: 50_000)
    cclqr("train", "--problem", saved(scalar.replace(input_limit=1)), "--lam", 10, "--steps", 30_000, "--out", "o")
    events, results = read("o/tensorboard"), json.loads(Path("o/results.json").read_text())
    assert results["basis"] == "simulated"
    delivered = [events.Scalars(f"delivered/{name}")[-1].value for name in ("cost", "risk")]
    assert delivered == pytest.approx([results["cost"], *results["risk"]], rel=1e-6)


def test_a_stopped_run_with_a_slow_integral_ends_on_its_controller(scalar, monkeypatch):
    monkeypatch.setattr(reference, "SLOW_SECONDS", 0)
    monkeypatch.setattr(reference, "SCORING_SHARE", 1e-9)
    problem = scalar.replace(noise={"law": "uniform", "low": -2, "high": 2}, initial_gain=0.3)
    log = Rows(model := NPG("LinearPolicy", ChanceConstrainedLQRVecEnv(512, None, problem, 10), seed=0))
    model.learn(1e7, Each(lambda _: len(log.rows) == 3))
    assert model.status == "interrupted" and len(log.curve("exact/spectral_radius")) == 4
    first, last = log.curve("exact/risk")
    assert last == score(problem, model.controller).risk[0] != first and log.rows[-1]["step"] == model.num_timesteps


def test_a_figure_that_is_no_longer_exact_ends_on_nan_even_after_loading(scalar, tmp_path):
    gentle = scalar.replace(input_limit=3, initial_gain=0.1)  # which a gain near LQR's reaches, and this one does not
    env = ChanceConstrainedLQRVecEnv(512, None, gentle, 10)
    log = Rows(model := NPG("LinearPolicy", env, step_size=1e-6, seed=0))
    model.learn(10_000).save(tmp_path / "model")
    assert np.isfinite(log.curve("exact/cost")).all() and log.curve("exact/cost")

    log = Rows(model := NPG.load(tmp_path / "model", env))
    model.policy.K[:] = 0.9
    model.learn(10_000, reset_num_timesteps=False)
    assert score(gentle, model.controller).caveats
    assert np.isnan(log.curve("exact/cost")).tolist() == np.isnan(log.curve("exact/risk")).tolist() == [True]
    assert np.isnan(log.rows[-1]["delivered/cost"]) and log.rows[-1]["exact/spectral_radius"] < 1


def test_the_spectral_radius_of_unstable_loops_and_of_memory(scalar):
    exact = ExactReference(scalar, 1, None, False)
    assert exact.scalars(Controller(2.5)) == {"exact/spectral_radius": 1.5}
    # x' = x + u with u = -0.5x - 0.81 times the last x has z² - 0.5z + 0.81 = 0.
    delayed = Controller([[0.5, 0.81]], filter=Filter(0, 1, 0))
    assert exact.scalars(delayed)["exact/spectral_radius"] == pytest.approx(0.9)


def test_the_iterate_has_a_radius_of_its_own(uav):
    log = Rows(model := NPG("LinearPolicy", gym.make(ID), seed=0))
    model.learn(200_000)
    assert log.curve("iterate/spectral_radius")[-1] == pytest.approx(radius(uav, model.iterate))
    assert log.curve("iterate/spectral_radius")[-1] != pytest.approx(log.curve("exact/spectral_radius")[-2])


@pytest.mark.parametrize("path", ["batched", "stepped", pytest.param("ddpg", marks=pytest.mark.slow)])
def test_an_episodes_violations_are_counted(path, uav):
    limits = [{"q": q, "epsilon": 1, "delta": 0.1} for q in ([1, 0, 0, 0], [1, 0, 1, 0])]  # often crossed together
    problem, crossed, counts = uav.replace(constraints=limits), [[], []], []
    env = ChanceConstrainedLQRVecEnv(2, 37, problem, 1)
    if path == "stepped":
        env = gym.Wrapper(gym.make(ID, problem=problem, max_episode_steps=37))

    def count(callback):
        for steps, info, done in zip(crossed, callback.locals["infos"], callback.locals["dones"], strict=False):
            steps.append(info["violations"].any())
            if done:
                counts.append(sum(steps[-37:]))

    options = {"learning_starts": 100, "train_freq": 8} if path == "ddpg" else {"batch_size": 300}
    model = (LinearDDPG if path == "ddpg" else NPG)("LinearPolicy", env, seed=0, stats_window_size=10, **options)
    log = Rows(model)
    model.learn(1200, Each(count))
    assert len(set(counts)) > 3 and [each["violating_steps"] for each in model.ep_info_buffer] == counts[-10:]
    assert log.curve("rollout/ep_violations_mean")[-1] == pytest.approx(np.mean(counts[-10:]))
