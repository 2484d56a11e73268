import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from cclqr_gym import InputError, InputWarning
from cclqr_gym.agents import NPG, LagrangianCallback
from cclqr_gym.benchmark import evaluate_agent

UAV = "cclqr/UAV-v0"


def small():
    return {"policy_kwargs": {"net_arch": [8]}, "seed": 0}


class Witness(gym.Wrapper):
    """Keeps each step's cost and indicators."""

    def __init__(self, env):
        super().__init__(env)
        self.steps = []

    def step(self, action):
        result = self.env.step(action)
        self.steps.append([result[4]["quadratic_cost"], *result[4]["violations"]])
        return result


def rewards_at_the_present_lam(env, factor=1.0):
    plant, steps = env.unwrapped, np.array(env.get_wrapper_attr("steps"))
    return factor * plant.task.reward(-steps[:, 0] - (steps[:, 1:] - plant.problem.deltas) @ plant.lam)


@pytest.mark.parametrize("algorithm", [SAC, TD3])
def test_a_replay_buffer_follows_lam_through_wrappers_and_round_its_end(algorithm):
    def make():
        return gym.wrappers.TransformReward(Witness(gym.make("cclqr/WindTurbine-v0")), lambda reward: 3 * reward)

    envs = VecNormalize(make_vec_env(make, 2, seed=0))
    model = algorithm("MlpPolicy", envs, buffer_size=200, learning_starts=280, train_freq=3, **small())
    model.learn(300, callback := LagrangianCallback([0.001, 0.5], deterministic=False))
    assert callback.lam[1] < 4 and np.array_equal(envs.get_attr("lam"), [callback.lam] * 2)
    for copy, env in enumerate(envs.venv.envs):
        stored = np.roll(model.replay_buffer.rewards[:, copy], -model.replay_buffer.pos)
        np.testing.assert_allclose(stored, rewards_at_the_present_lam(env, 3)[-100:], atol=1e-4)


def test_lam_waits_until_the_buffer_shows_the_rewards_scale():
    model = TD3("MlpPolicy", env := Witness(gym.make(UAV)), buffer_size=99, **small())
    for steps in (3, 40):
        model.learn(steps, LagrangianCallback(0.01, deterministic=False))
        assert (env.unwrapped.lam == 100) == (steps == 3)
    np.testing.assert_allclose(model.replay_buffer.rewards[:43, 0], rewards_at_the_present_lam(env), atol=1e-4)


def test_a_saved_buffer_goes_on_following_and_older_rewards_are_named(tmp_path):
    env = Witness(gym.make(UAV))
    model = SAC("MlpPolicy", env, buffer_size=1000, learning_starts=1000, **small()).learn(50)
    with pytest.warns(InputWarning, match="50 rewards"):
        model.learn(100, LagrangianCallback(0.01, deterministic=False), reset_num_timesteps=False)
    model.save_replay_buffer(tmp_path / "buffer.pkl")
    model.load_replay_buffer(tmp_path / "buffer.pkl")
    env.unwrapped.lam = 5
    with pytest.warns(InputWarning, match="50 rewards"):
        model.learn(100, LagrangianCallback(0.01, deterministic=False), reset_num_timesteps=False)
    np.testing.assert_allclose(model.replay_buffer.rewards[50:250, 0], rewards_at_the_present_lam(env)[50:], atol=1e-4)


@pytest.mark.parametrize(("delta", "rises"), [(0.05, True), (0.6, False)])
def test_lam_moves_by_the_risk_without_exploration(delta, rises):
    """The actor does not learn here, and a zero action has a risk of 36 % at a cost of 343."""
    model = PPO("MlpPolicy", env := gym.make(UAV), n_steps=64, n_epochs=1, learning_rate=0.0, **small())
    model.learn(128, callback := LagrangianCallback(delta))
    assert callback.risk == pytest.approx(0.36, abs=0.06) and callback.check_steps > 0
    assert (env.unwrapped.lam > 343) == rises


def test_what_it_cannot_serve_is_refused():
    with pytest.raises(InputError, match="set_lam"):
        PPO("MlpPolicy", "Pendulum-v1", **small()).learn(1, LagrangianCallback(0.1))
    with pytest.raises(InputError, match="delta must be a list of 1"):
        PPO("MlpPolicy", UAV, **small()).learn(1, LagrangianCallback([0.1, 0.2]))
    with pytest.raises(InputError, match="its own search"):
        NPG("LinearPolicy", "ChanceConstrainedLQR-v0").learn(1, LagrangianCallback(0.1))
    clipped = gym.wrappers.ClipReward(gym.make(UAV), 0, 1)
    with pytest.raises(InputError, match="cannot follow lam"):
        SAC("MlpPolicy", clipped, buffer_size=200, learning_starts=200, **small()).learn(
            200, LagrangianCallback(0.1, False)
        )


@pytest.mark.slow
def test_ppo_learns_to_a_delta_from_a_lam_that_misses_it():
    envs = make_vec_env(UAV, 16, seed=0, env_kwargs={"lam": 1.0})
    options = {"n_steps": 128, "batch_size": 512, "gamma": 0.9, "policy_kwargs": {"log_std_init": -1.5}}
    model = PPO("MlpPolicy", envs, learning_rate=lambda left: 2e-3 * left, seed=0, **options)
    found = evaluate_agent(model.learn(60_000, LagrangianCallback(0.05)), envs, 50_000)
    assert found.risk == pytest.approx(0.05, abs=0.02) and found.cost < 170  # a zero action has 36 % and 343
