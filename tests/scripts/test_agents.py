"""`evaluate` and `sweep` with stock algorithms."""

import csv
import json
import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import ARS
from stable_baselines3 import PPO, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from cclqr_gym.agents import NPG
from cclqr_gym.benchmark import evaluate_agent
from cclqr_gym.scripts.sweeps.summary import interquartile_mean
from cclqr_gym.wrappers import History

UAV = "cclqr/UAV-v0"
MAKE = f"""
import gymnasium as gym
from cclqr_gym.wrappers import History

def make():
    return History(gym.make("{UAV}"), 1)
"""


@pytest.mark.parametrize(
    "make",
    [
        lambda env: TD3("MlpPolicy", env, buffer_size=9, seed=0),
        lambda env: NPG("LinearPolicy", env),
        lambda env: ARS("LinearPolicy", env),
    ],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:You are using `torch.load`")  # torch 2.4, of the tensor that ARS pickles
def test_evaluate_scores_a_saved_model_beside_a_baseline(cclqr, make):
    (model := make(env := gym.make(UAV))).save("model.zip")
    status, out, _ = cclqr("evaluate", "model.zip", "lqr", "--env", UAV, "--steps", 3000, "--json")
    found, lqr = json.loads(out)
    assert status == 0 and found["gap"] == pytest.approx(evaluate_agent(model, env, 3000).gap)
    assert lqr["gap_ci"][0] < 101.8 / 91.654 - 1 < lqr["gap_ci"][1]
    status, _, err = cclqr("evaluate", "model.zip")
    assert status == 2 and "--env" in err


@pytest.mark.slow
def test_evaluate_takes_wrappers_from_a_file(cclqr):
    env = VecNormalize(make_vec_env(lambda: History(gym.make(UAV), 1), seed=0))
    (model := PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)).save("ppo.zip")
    env.save("statistics.pkl")
    Path("mine.py").write_text(MAKE)
    command = "evaluate", "ppo.zip", "--env", "mine.py:make", "--steps", 2000
    status, out, _ = cclqr(*command, "--vec-normalize", "statistics.pkl")
    assert (status, out) == (0, f"ppo.zip on {evaluate_agent(model, env, 2000)}\n")
    Path("junk.zip").write_text("junk")
    for arguments, message in (
        (command, "--vec-normalize"),
        (("evaluate", "ppo.zip", "--problem", UAV), "space is"),
        ((*command, "--vec-normalize", "mine.py"), "holds no VecNormalize"),
        (("evaluate", "junk.zip", "--env", UAV), "not a Stable-Baselines3 model"),
        (("evaluate", "ppo.zip", "--env", "cclqr/UAW-v0"), "no environment"),
    ):
        status, _, err = cclqr(*arguments)
        assert status == 2 and message in err, err


def test_evaluate_dp(cclqr):
    status, out, _ = cclqr("evaluate", "dp", "--problem", "tank", "--lam", 1, "--steps", 1e4, "--json")
    assert status == 0 and json.loads(out)[0]["value"] == pytest.approx(0.000340, rel=1e-3)
    status, _, err = cclqr("evaluate", "dp")
    assert status == 2 and "one or two states" in err


def test_the_interquartile_mean():
    assert interquartile_mean([1, 2, 4, math.inf])[0] == 3 and math.isnan(interquartile_mean([1])[1])


@pytest.mark.slow
def test_its_interval_covers_as_often_as_it_says(monkeypatch):
    monkeypatch.setattr("cclqr_gym.scripts.sweeps.summary.RESAMPLES", 1000)
    samples = np.random.default_rng(0).normal(size=(2000, 12))
    value, low, high = np.transpose([interquartile_mean(list(each)) for each in samples])
    narrower = 1.695 / 1.960  # a Gaussian's 91 % over its 95 %
    covered = [np.mean((k * (value - low) > value) & (k * (high - value) > -value)) for k in (1, narrower)]
    assert covered[0] >= 0.925 > covered[1]


@pytest.mark.slow
def test_a_sweep_of_stock_algorithms(cclqr):
    command = "sweep --problem cclqr/UAV-v0 --methods ppo sac td3 lqr --steps 110 --evaluation-steps 2000 --workers 1"
    assert cclqr(*command.split(), "--seeds", 0, 1)[0] == 0
    status, out, _ = cclqr(*command.split(), "--seeds", 0, 1)
    assert status == 0 and "8 done before, 0 to do" in out and "interquartile" in out
    runs, summary = (
        list(csv.DictReader(Path(f"runs/sweep/{name}.csv").read_text().splitlines())) for name in ("results", "summary")
    )
    assert [(row["method"], row["seeds"], row["gap_from"]) for row in summary] == [
        (method, "2", "best affine") for method in ("ppo", "sac", "td3", "lqr")
    ]
    gaps = sorted(float(row["gap"]) for row in runs if row["method"] == "ppo")
    assert [float(summary[0][key]) for key in ("gap_low", "gap", "gap_high")] == pytest.approx(
        [gaps[0], np.mean(gaps), gaps[1]]
    )
    assert float(summary[-1]["gap"]) == pytest.approx(0.1107, abs=1e-3)
    assert Path("runs/sweep/summary.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_runs_that_are_named_like_the_new_built_ins_keep_their_names(cclqr):
    for name in ("tank", "dp"):
        assert cclqr("solve", "--problem", "dcdc", "--out", name)[0] == 0
    status, out, _ = cclqr("evaluate", "dp", "--problem", "tank", "--steps", 1000)
    assert status == 0 and out.startswith("dcdc") and "grid" not in out
    assert gym.make("cclqr/Tank-v0").unwrapped.problem.name == "tank"
