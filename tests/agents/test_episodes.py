"""The batched path looks to callbacks, monitors and the logger as if the environment had been stepped."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common import callbacks as sb3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor

from cclqr_gym import score, solve
from cclqr_gym.agents import NPG
from cclqr_gym.agents.common.sb3.callbacks import NEVER, idle_steps
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv

ID = "ChanceConstrainedLQR-v0"


class Idle(sb3.BaseCallback):
    def _on_step(self):
        """Nothing."""
        return True


class Times(sb3.BaseCallback):
    def __init__(self):
        super().__init__()
        self.seen = []

    def _on_step(self):
        self.seen.append(self.num_timesteps)
        return True


def test_passing_over_idle_steps_changes_nothing_that_a_callback_can_see(tmp_path):
    def run(folder, *watching):
        evaluated, triggered, idle = Times(), Times(), Idle()
        evaluator = sb3.EvalCallback(
            Monitor(gym.make(ID, max_episode_steps=2)), eval_freq=3001, callback_after_eval=evaluated, verbose=0
        )
        stock = [evaluator, sb3.CheckpointCallback(4999, folder), sb3.EveryNTimesteps(7777, triggered), idle]
        model = NPG("LinearPolicy", make_vec_env(ID, 3), seed=0).learn(40_000, [*stock, *watching])
        episodes = [episode["r"] for episode in model.ep_info_buffer]
        return evaluated.seen, triggered.seen, sorted(f.name for f in folder.iterdir()), idle.n_calls, episodes

    skipped, watched = run(tmp_path / "one"), run(tmp_path / "other", Times())
    assert skipped == watched and skipped[0][:2] == [9003, 18006] and all(skipped)


def test_only_a_callback_that_is_understood_is_passed_over():
    class Improvement(sb3.CheckpointCallback):
        def _on_step(self):
            return super()._on_step()

    assert idle_steps(Idle(), 0) == idle_steps(sb3.ConvertCallback(lambda *_: True), 0) == np.inf
    assert idle_steps(sb3.CheckpointCallback(10, "."), 0) == 9
    for callback in (Times(), Improvement(10, "."), sb3.ConvertCallback(lambda *_: False)):
        assert idle_steps(sb3.CallbackList([Idle(), callback]), 0) == NEVER


def test_five_episodes_are_five_thousand_steps():
    assert NPG("LinearPolicy", gym.make(ID)).learn(1e7, sb3.StopTrainingOnMaxEpisodes(5)).num_timesteps == 5000


@pytest.mark.parametrize("limit", [None, 300])
def test_an_episodes_return_is_the_sum_of_the_rewards_that_were_announced(limit):
    class Sums(sb3.BaseCallback):
        total, returns = 0.0, ()

        def _on_step(self):
            self.total += self.locals["rewards"][1]
            if self.locals["dones"][1]:
                assert self.locals["infos"][1]["episode"]["r"] == pytest.approx(self.total)
                self.total, self.returns = 0.0, (*self.returns, self.total)
            return True

    model = NPG("LinearPolicy", ChanceConstrainedLQRVecEnv(4, limit), seed=0).learn(40_000, sums := Sums())
    assert len(sums.returns) == model.num_timesteps // (4 * (limit or 1000))
    assert model.ep_info_buffer[-3]["r"] == pytest.approx(sums.returns[-1])


def test_a_monitors_file_is_written_on_the_batched_path(tmp_path, uav):
    env = Monitor(gym.make(ID), str(tmp_path))
    model = NPG("LinearPolicy", env, seed=0).learn(2e6)
    env.close()
    table = np.genfromtxt(tmp_path / "monitor.csv", delimiter=",", skip_header=1, names=True)
    assert len(table) == len(env.get_episode_rewards()) == model.num_timesteps // 1000 and (table["l"] == 1000).all()
    expected = 1 - solve(uav, lam=10, exploration=1).score.lagrangian(10)
    assert table["r"][-500:].mean() == pytest.approx(1000 * expected, rel=0.03)


def test_a_lam_that_a_callback_sets_takes_effect(uav):
    env = ChanceConstrainedLQRVecEnv(512, None, lam=0)
    callback = sb3.EveryNTimesteps(200_000, sb3.ConvertCallback(lambda *_: env.set_attr("lam", 100.0) or True))
    model = NPG("LinearPolicy", env, seed=0).learn(3e6, callback)
    assert score(uav, model.controller).risk[0] == pytest.approx(0.082, abs=0.01)  # LQR's is 0.173


def test_a_run_that_a_callback_stopped_resumes_exactly(tmp_path):
    def fresh():
        return NPG("LinearPolicy", gym.make_vec(ID, 512, problem="dcdc"), delta=0.09, seed=3)

    fresh().learn(1e9, lambda locals_, _: locals_["self"].num_timesteps < 800_000).save(tmp_path / "half")
    resumed = NPG.load(tmp_path / "half", gym.make_vec(ID, 512, problem="dcdc"))
    resumed.learn(300_000, reset_num_timesteps=False)
    whole = fresh().learn(resumed.num_timesteps)
    assert (whole.controller.K == resumed.controller.K).all() and whole.violations == resumed.violations
