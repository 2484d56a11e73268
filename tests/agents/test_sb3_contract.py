"""What Stable-Baselines3 asks of its own algorithms, for each of ours."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecFrameStack, VecMonitor, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cclqr_gym import InputError, score
from cclqr_gym.agents import GNPG, NPG, LinearDDPG, SysID
from cclqr_gym.agents.common.sb3.samplers import make_sampler
from cclqr_gym.sampling.batched import BatchedSampler
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv

ID = "ChanceConstrainedLQR-v0"
every = pytest.mark.parametrize("algorithm", [NPG, GNPG, LinearDDPG, SysID])


def trained(algorithm, seed=0, env=None, callback=None, **options):
    quick = {"learning_starts": 500, "batch_size": 32} if algorithm is LinearDDPG else {}
    model = algorithm("LinearPolicy", env or gym.make_vec(ID, 32), seed=seed, **quick | options)
    return model.learn(3200 if quick or algorithm is SysID else 60_000, callback)


@every
def test_seeds_and_parameters(algorithm):
    first, same, other = (trained(algorithm, seed, delta=0.5) for seed in (0, 0, 1))
    assert (first.controller.K == same.controller.K).all() and (first.controller.K != other.controller.K).any()
    assert first.verdict.met and first.status in ("converged", "budget", "stalled")
    first.set_parameters(other.get_parameters())
    assert (first.controller.K == other.controller.K).all()
    assert first.verdict is None and first.status is None and not first.converged


@every
def test_save_load_predict_and_go_on(algorithm, tmp_path):
    model, x = trained(algorithm, affine=True, delta=0.2), np.arange(12.0).reshape(3, 4)
    model.save(tmp_path / "model")
    loaded = algorithm.load(tmp_path / "model")
    expected = model.controller.offset - x @ model.controller.K.T
    assert (loaded.predict(x, deterministic=True)[0] == expected.astype(np.float32)).all()
    assert loaded.action_space.contains(loaded.predict(x[0])[0]) and loaded.verdict.met == model.verdict.met
    assert not loaded.action_space.contains(loaded.predict(1e6 * x[0])[0])  # there is no input_limit
    assert (loaded.status, loaded.violations) == (model.status, model.violations)
    assert np.isfinite(evaluate_policy(loaded, Monitor(gym.make(ID, max_episode_steps=20)))[0])
    loaded.set_env(ChanceConstrainedLQRVecEnv(32, lam=50))
    assert loaded.learn(3200, reset_num_timesteps=False).num_timesteps > model.num_timesteps
    assert (loaded.controller.K != model.controller.K).any()


@pytest.mark.parametrize("problem", ["dcdc", "shower"])
@pytest.mark.parametrize("options", [{}, {"delta": 0.2}, {"affine": True, "average": "best"}])
def test_a_model_with_no_given_start_loads_and_goes_on_alike(problem, options, tmp_path):
    model = NPG("LinearPolicy", env := gym.make(ID, problem=problem), seed=0, **options).learn(100_000)
    model.save(tmp_path / "model")
    pair = [each.learn(50_000, reset_num_timesteps=False) for each in (model, NPG.load(tmp_path / "model", env))]
    np.testing.assert_array_equal(*(each.controller.K for each in pair))


@every
def test_a_callback_is_called_throughout_and_counts_the_violations_that_are_logged(algorithm, tmp_path):
    class Counter(BaseCallback):
        violations = rollouts = 0

        def _on_step(self):
            self.violations += sum(info["cost"] for info in self.locals["infos"])
            return True

        def _on_rollout_end(self):
            self.rollouts += 1

    env = VecMonitor(ChanceConstrainedLQRVecEnv(32, 20))
    model = trained(algorithm, env=env, callback=(counter := Counter()), tensorboard_log=str(tmp_path))
    assert counter.n_calls * 32 == model.num_timesteps and counter.rollouts and counter.violations == model.violations
    model.logger.close()
    events = EventAccumulator(str(next(tmp_path.iterdir()))).Reload()
    assert events.Scalars("safety/total_violations")[-1].value == model.violations
    assert events.Scalars("rollout/ep_len_mean")[-1].value == 20 and events.Scalars("rollout/ep_rew_mean")


@every
def test_a_callback_can_stop_the_run(algorithm):
    model = trained(algorithm, callback=lambda locals_, _: locals_["self"].num_timesteps < 1000, delta=0.5)
    assert (model.num_timesteps, model.status, model.verdict, model.converged) == (1024, "interrupted", None, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "steps", "bound"), [(NPG, 6e5, 1.02), (GNPG, 6e5, 1.02), (LinearDDPG, 2e5, 1.3), (SysID, 3e4, 1.02)]
)
def test_under_vec_normalize_the_policy_takes_normalised_observations(algorithm, steps, bound, uav, tmp_path):
    env = VecNormalize(ChanceConstrainedLQRVecEnv(64))
    algorithm("LinearPolicy", env, seed=0).learn(steps).save(tmp_path / "model")
    model, x = algorithm.load(tmp_path / "model"), np.array([3.0, -2, 1, 0.5])
    assert score(uav, model.controller).cost < bound * 84.5  # the start costs 205
    found = model.predict(env.normalize_obs(x), deterministic=True)[0]
    np.testing.assert_allclose(found, model.controller.predict(x)[0], rtol=1e-4)
    model.set_env(env.venv)
    np.testing.assert_allclose(model.predict(x, deterministic=True)[0], found, rtol=1e-4)


@every
@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"action_noise": NormalActionNoise(np.zeros(2), np.ones(2))}, "give exploration"),
        ({"policy_kwargs": {"net_arch": [64, 64]}}, "one matrix"),
        ({"net_arch": [64, 64]}, "one matrix"),
    ],
)
def test_what_cannot_be_honoured_is_refused_with_what_to_use(algorithm, options, remedy):
    with pytest.raises(InputError, match=remedy):
        algorithm("LinearPolicy", ID, **options)


@every
def test_what_can_be_honoured_is(algorithm):
    model = trained(algorithm, stats_window_size=7, policy_kwargs=None, action_noise=None, device="auto")
    assert model.ep_info_buffer.maxlen == 7
    with pytest.raises(InputError, match='one policy, "LinearPolicy"'):
        algorithm("MlpPolicy", ID)
    with pytest.raises(TypeError, match="did you mean affine"):
        algorithm("LinearPolicy", ID, afine=True)


def test_each_familys_own_habits():
    assert NPG("LinearPolicy", gym.make_vec(ID, 8), n_steps=2048).batch_size == 16384
    with pytest.raises(InputError, match="give step_size"):
        NPG("LinearPolicy", ID, learning_rate=3e-4)
    with pytest.raises(InputError, match="give buffer_size"):
        LinearDDPG("LinearPolicy", ID, optimize_memory_usage=True)
    layers = {"net_arch": {"pi": [], "qf": [7]}, "activation_fn": torch.nn.ReLU}
    first, activation, _ = LinearDDPG("LinearPolicy", ID, policy_kwargs=layers, n_steps=1).critic.q_networks[0]
    assert first.out_features == 7 and isinstance(activation, torch.nn.ReLU)
    matrix = gym.wrappers.TransformAction(gym.make(ID), np.ravel, gym.spaces.Box(-99, 99, (1, 2)))
    assert NPG("LinearPolicy", matrix).predict(np.zeros(4))[0].shape == (1, 2)
    with pytest.raises(InputError, match="Flatten"):
        LinearDDPG("LinearPolicy", matrix)


@every
def test_a_reward_that_is_not_a_number_is_named(algorithm):
    rewards = iter([-1.0] * 50 + [np.nan] + [-1.0] * 10**6)
    env = gym.wrappers.TransformReward(gym.make(ID), lambda _: next(rewards))
    with pytest.raises(InputError, match="a reward of nan"):
        algorithm("LinearPolicy", env).learn(1000)


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "critic"), [(NPG, "quadratic"), (GNPG, "mlp")])
def test_ten_and_ten_updates_are_twenty(algorithm, critic, tmp_path):
    def update(model, count):
        for _ in range(count):
            model.learn(1, reset_num_timesteps=False)
        return model

    def fresh():
        return algorithm("LinearPolicy", gym.make(ID, problem="dcdc"), delta=0.09, critic=critic, seed=3)

    half = fresh().learn(800_000)
    half.save(tmp_path / "half")
    resumed = update(algorithm.load(tmp_path / "half", gym.make(ID, problem="dcdc")), 10)
    whole = fresh().learn(resumed.num_timesteps)
    assert (whole.controller.K == resumed.controller.K).all() and whole.lam == resumed.lam


@pytest.mark.filterwarnings("ignore:rich is experimental")
@pytest.mark.parametrize("wrap", [lambda env: env, gym.Wrapper])
def test_callbacks_count_steps(wrap, tmp_path):
    evaluator = EvalCallback(Monitor(gym.make(ID, max_episode_steps=5)), eval_freq=5000, verbose=0)
    saver = CheckpointCallback(8000, tmp_path)
    model = NPG("LinearPolicy", wrap(gym.make(ID)), seed=0).learn(17_000, [evaluator, saver], progress_bar=True)
    assert evaluator.n_calls == model.num_timesteps >= 17_000 and np.isfinite(evaluator.best_mean_reward)
    assert (tmp_path / "rl_model_16000_steps.zip").exists()


@pytest.mark.parametrize("wrap", [lambda env: env, gym.Wrapper])
def test_a_callback_sees_each_step_and_can_stop_the_run(wrap):
    class Stop(BaseCallback):
        def _on_step(self):
            info = self.locals["infos"][0]
            assert self.locals["rewards"][0] == pytest.approx(1 - info["quadratic_cost"] - 10 * info["cost"], rel=1e-5)
            return self.n_calls < 100

    stop = Stop()
    assert NPG("LinearPolicy", wrap(gym.make(ID)), seed=0).learn(10**9, stop).num_timesteps == 100
    assert stop.n_calls == 100


def test_only_an_unaltered_environment_is_batched():
    def is_batched(env):
        return isinstance(make_sampler(NPG("LinearPolicy", env).env, 0), BatchedSampler)

    assert all(map(is_batched, (ID, gym.make(ID), gym.make_vec(ID, 3), make_vec_env(ID, 3))))
    assert not is_batched(gym.wrappers.TransformReward(gym.make(ID), abs))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Pendulum-v1", "MountainCarContinuous-v0"])
def test_nonlinear_environments_give_finite_actions_within_bounds(name):
    model = GNPG("LinearPolicy", name, seed=0).learn(40_000)
    assert model.action_space.contains(model.predict(model.observation_space.sample())[0])


def test_tensorboard(tmp_path):
    model = trained(NPG, tensorboard_log=str(tmp_path), delta=0.1)
    model.logger.close()
    events = EventAccumulator(str(tmp_path / "NPG_1")).Reload()
    names = "rollout/return rollout/cost rollout/risk train/gradient_norm train/critic_loss train/step_size"
    for name in (*names.split(), "exact/gap_percent", "multiplier/lam"):
        assert events.Scalars(name)[-1].step == model.num_timesteps


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ("CartPole-v1", {}, "continuous actions"),
        (ID, {"critic": "mpl"}, "mlp"),
        (ID, {"delta": 10}, "10%"),
        (ID, {"initial_gain": [1]}, "2 x 4"),
    ],
)
def test_bad_arguments(env, options, message):
    with pytest.raises(InputError, match=message):
        NPG("LinearPolicy", env, **options)


def test_a_logging_wrapper_keeps_the_set_point(scalar):
    problem = scalar.replace(A=0.5, target=10, constraints={"q": 1, "epsilon": 12, "delta": 0.1})
    env = VecMonitor(ChanceConstrainedLQRVecEnv(128, problem=problem, lam=0), info_keywords=("cost",))
    controller = NPG("LinearPolicy", env, seed=0).learn(200_000).controller
    assert score(problem, controller).cost < 1.01 * score(problem, problem.lqr_gain).cost
    with pytest.warns(UserWarning, match="leave VecNormalize out"):
        NPG("LinearPolicy", VecFrameStack(VecNormalize(env), 2))


def test_load_can_change_the_goal(tmp_path):
    trained(NPG).save(tmp_path / "model")
    model = NPG.load(tmp_path / "model", gym.make(ID), delta=0.12).learn(3e6)
    assert model.verdict.met and score("uav", model.controller).risk[0] == pytest.approx(0.12, abs=0.005)


def test_the_search_for_a_start_is_counted_but_leaves_steps_to_learn_with():
    model = NPG("LinearPolicy", gym.make(ID, problem="dcdc"), seed=0).learn(40_000)
    assert model.num_timesteps > 60_000 and model._n_updates >= 2


@pytest.mark.parametrize("copies", [3, 64])
@pytest.mark.parametrize("size", [1600, 6400])
def test_a_replay_buffer_goes_to_another_number_of_environments(copies, size, tmp_path):
    def steps(buffer):
        parts = buffer.observations, buffer.actions, buffer.next_observations, buffer.rewards[..., None]
        rows = np.roll(np.concatenate(parts, axis=2)[: buffer.size()], -buffer.pos, axis=0)
        return rows.reshape(-1, rows.shape[2])

    model = LinearDDPG("LinearPolicy", gym.make_vec(ID, 32), seed=0, buffer_size=size).learn(2240)
    model.save(tmp_path / "model"), model.save_replay_buffer(tmp_path / "buffer")
    other = LinearDDPG.load(tmp_path / "model", gym.make_vec(ID, copies))
    other.load_replay_buffer(tmp_path / "buffer")
    kept = min(size, 2240) // copies * copies
    np.testing.assert_array_equal(steps(other.replay_buffer), steps(model.replay_buffer)[-kept:])
    other.learn(copies, reset_num_timesteps=False)
    np.testing.assert_array_equal(
        steps(other.replay_buffer)[-2 * copies : -copies], steps(model.replay_buffer)[-copies:]
    )
