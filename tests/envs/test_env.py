import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from random_plants import real_plant, simulate
from stable_baselines3.common import env_checker

from cclqr_gym import Controller, InputError, load_problem, solve
from cclqr_gym.envs.dynamics import Dynamics
from cclqr_gym.envs.simulator import Simulator
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv
from cclqr_gym.wrappers import History, SafetyGymnasiumStep, StabilisedActions

ID = "ChanceConstrainedLQR-v0"


@pytest.mark.parametrize("check", [check_env, env_checker.check_env])
def test_both_libraries_accept_the_environment(check):
    with warnings.catch_warnings():
        for expected in ("observation space m..imum value is -?infinity", "symmetric and normalized"):
            warnings.filterwarnings("ignore", f"(?s).*{expected}")
        check(gym.make(ID).unwrapped)


def test_importing_loads_nothing_heavy():
    code = "import sys, cclqr_gym; print(*{'torch', 'cvxpy', 'matplotlib', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_a_step_is_the_papers(uav):
    env = gym.make(ID, problem=uav.replace(noise=0), lam=10)
    env.reset(options={"state": [4, 2, 0, 0]})
    x, reward, terminated, truncated, info = env.step(np.array([0, 2.0]))
    assert x.tolist() == [5, 2, 0.25, 1]
    assert (info["quadratic_cost"], info["cost"]) == pytest.approx((16 + 0.4 + 4, 1))
    assert (reward, terminated, truncated) == (pytest.approx(-20.4 - 10 * 0.9), False, False)


def test_the_three_environments_agree():
    limits = [{"state": "air", "lower": 20.9, "delta": 0.1}, {"input": "heat", "upper": 6, "delta": 0.2}]
    limits.append({"quadratic": [1, 0, 0], "epsilon": 36**2, "delta": 0.3})
    arguments = {"problem": load_problem("building").replace(noise=0, constraints=limits), "lam": [3, 5, 7]}
    single, vector = gym.make(ID, **arguments), gym.make_vec(ID, 2, **arguments)
    vec = ChanceConstrainedLQRVecEnv(2, **arguments)
    single.reset(), vector.reset(), vec.reset()
    for u in np.random.default_rng(0).uniform(-6, 10, (40, 2, 1)):
        x, reward, _, _, info = single.step(u[1])
        xs, rewards, _, _, infos = vector.step(u)
        ys, returns, _, dicts = vec.step(u)
        np.testing.assert_allclose([xs[1], ys[1]], [x, x])
        np.testing.assert_allclose([rewards[1], returns[1]], reward)
        assert infos["cost"][1] == dicts[1]["cost"] == info["cost"]


@pytest.mark.parametrize(("name", "sign", "limit"), [("building", 1, 7), ("uav-wind", 1, None), ("uav", -3, 50)])
def test_the_compiled_rollout_matches_the_definition(name, sign, limit):
    problem = load_problem(name)
    K, L = sign * problem.lqr_gain, 5 * np.tril(np.ones((problem.m, problem.m)))
    fast, plain = (Simulator(Dynamics(problem, 4), 5, limit, seed=1) for _ in range(2))
    found, xi = fast.run_linear(K, problem.linear_offset(K), L, 60)
    plain.rng.integers(2**64, size=xi.size // 2, dtype=np.uint64)  # the draws that made xi
    push = (L @ xi + problem.linear_offset(K)[:, None]).reshape(problem.m, 60, 5)
    expected = plain.run(lambda t, x: push[:, t] - K @ x, 60)
    assert found.diverged.any() == (sign < 0)
    for field in ("states", "actions", "rewards", "done", "final_states", "diverged", "violations"):
        np.testing.assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-9, atol=1e-9)


def test_time_limits_truncate_and_reset_as_each_library_expects(scalar):
    problem, u = scalar.replace(noise=0), np.ones((2, 1))
    vector, vec = (
        gym.make_vec(ID, 2, problem=problem, max_episode_steps=3),
        ChanceConstrainedLQRVecEnv(2, 3, problem),
    )
    vector.reset(), vec.reset()
    steps = [vector.step(u) for _ in range(8)]
    assert [step[0][0, 0] for step in steps] == [1, 2, 3, 0] * 2
    assert [step[3][0] for step in steps] == [False, False, True, False] * 2
    assert not any(step[2].any() for step in steps) and steps[3][1].tolist() == [0, 0]
    x, _, done, infos = [vec.step(u) for _ in range(3)][-1]
    assert (x[1], done[1], infos[1]["terminal_observation"], infos[1]["TimeLimit.truncated"]) == (
        0,
        True,
        3,
        True,
    )


def test_divergence_truncates_with_finite_numbers_and_a_bad_return(scalar):
    env = gym.make(ID, problem=scalar.replace(A=1.5))

    def episode(gain):
        x, total = env.reset(seed=0)[0], 0
        for _ in range(300):
            x, reward, terminated, truncated, info = env.step(-gain * x)
            total += reward
            assert not terminated
            if truncated:
                break
        return total, info["diverged"]

    (unstable, diverged), (barely_stable, also) = episode(0), episode(0.51)
    assert diverged and not also and -np.inf < unstable < barely_stable


@pytest.mark.parametrize(("action", "message"), [([np.nan, 0], "NaN"), ([1], "shape"), ([[1, 2]], "shape")])
def test_bad_actions(action, message):
    for env, given in (
        (gym.make(ID), action),
        (gym.make_vec(ID, 1), [action]),
        (ChanceConstrainedLQRVecEnv(), [action]),
    ):
        env.reset()
        with pytest.raises(InputError, match=message):
            env.step(np.array(given))


def test_seeds_repeat_and_adjacent_ones_share_nothing():
    def starts(seed):
        env = ChanceConstrainedLQRVecEnv(8)
        env.seed(seed)
        return set(env.reset()[:, 0])

    assert starts(0) == starts(0) and not starts(0) & starts(1)


def test_rendering_shows_the_limit():
    env, vector = gym.make(ID, render_mode="rgb_array"), gym.make_vec(ID, 2, render_mode="rgb_array")
    env.reset(seed=0), vector.reset(seed=0)
    first = env.render()
    env.step(np.zeros(2))
    assert first.dtype == np.uint8 and (first == (0xD5, 0x5E, 0)).all(axis=2).sum() > 200
    assert (env.render() != first).any()
    assert [frame.shape for frame in vector.render()] == [first.shape] * 2


def test_the_wrappers(uav):
    env = SafetyGymnasiumStep(StabilisedActions(gym.make(ID, problem=uav.replace(noise=0)), scale=10))
    env.reset(options={"state": [10, 0, 0, 0]})
    x, reward, cost, *_ = env.step(np.array([0.5, 7]))
    u = np.array([-2 + 5, 10])
    np.testing.assert_allclose(x, uav.A[:, 0] * 10 + uav.B @ u)
    assert (reward, cost) == (pytest.approx(-100 - u @ u), 1)
    with pytest.raises(InputError, match="does not stabilise"):
        StabilisedActions(gym.make(ID), -uav.lqr_gain)


def test_the_single_environment_meets_the_right_noise(uav):
    env = gym.make(ID, max_episode_steps=-1)
    x, w = env.reset(seed=0)[0], []
    for _ in range(10_000):
        u = -uav.lqr_gain @ x
        after, *_, info = env.step(u)
        assert info["cost"] == (uav.constraints[0].q @ after >= 5)
        w.append(after - uav.A @ x - uav.B @ u)
        x = after
    np.testing.assert_allclose(np.var(w, axis=0), np.diag(uav.noise.w_covariance), rtol=0.05)


def test_lam_can_be_set_on_a_running_environment(scalar):
    problem = scalar.replace(noise=0, constraints={"q": 1, "epsilon": -1, "delta": 0.5})  # every step violates
    single, vector = (make("ChanceConstrainedLQR-v0", problem=problem) for make in (gym.make, gym.make_vec))
    vec = ChanceConstrainedLQRVecEnv(1, problem=problem)
    single.reset(), vector.reset(), vec.reset()
    single.set_wrapper_attr("lam", 4), vector.set_lam(4), vec.set_attr("lam", 4)
    assert single.step(np.zeros(1))[1] == vector.step(np.zeros((1, 1)))[1] == vec.step(np.zeros((1, 1)))[1] == -2


@pytest.mark.parametrize("seed", range(6))
def test_every_environment_follows_the_plain_loop_of_a_real_plant(seed):
    problem = real_plant(seed).replace(noise={"covariance": 0, "mean": 0.5}, sensor_noise=0, input_limit=3)
    controller, start = Controller.from_design(real_plant(seed).replace(input_limit=3)), {"state": problem.target}
    costs, signals, measurements = simulate(problem, controller, 8, 1, 0)
    violations = [limit.epsilon for limit in problem.constraints] <= signals[:, :, 0].T
    single, vector = (make("ChanceConstrainedLQR-v0", problem=problem, lam=0) for make in (gym.make, gym.make_vec))
    vec = ChanceConstrainedLQRVecEnv(1, problem=problem, lam=0)
    vec.set_options(start)
    for env, y in (
        (single, single.reset(options=start)[0]),
        (vector, vector.reset(options=start)[0]),
        (vec, vec.reset()),
    ):
        state, found = controller.initial_state(), []
        for _ in range(12):
            u, state = controller.predict(y, state)
            y, reward, *_, info = env.step(u)
            found.append(np.r_[y.ravel(), -reward, np.ravel((info[0] if env is vec else info)["violations"])])
        np.testing.assert_allclose(found[4:], np.hstack([measurements[:, 0], costs, violations]), atol=1e-8)


def test_a_limit_on_an_output_tests_the_observation(scalar):
    problem = scalar.replace(A=0, sensor_noise=4, constraints={"output": "x1", "upper": 1, "delta": 0.1})
    env = gym.make("ChanceConstrainedLQR-v0", problem=problem, render_mode="rgb_array")
    env.reset(seed=0)
    steps = [env.step(np.zeros(1)) for _ in range(900)]
    assert all(info["cost"] == (y[0] >= 1) for y, *_, info in steps) and env.render().ndim == 3
    assert np.var([step[0] for step in steps]) == pytest.approx(5, rel=0.15)
    assert np.mean([step[-1]["quadratic_cost"] for step in steps]) == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("name", ["shower", "Pendulum-v1"])
def test_the_history_wrapper(name):
    inner = gym.make(name) if "-v" in name else gym.make("ChanceConstrainedLQR-v0", problem=name)
    env, top = History(inner, 2), inner.action_space.high
    first = env.reset(seed=0)[0]
    second, third = (env.step(u)[0] for u in (top + 1, top / 2))
    p = inner.observation_space.shape[0]
    np.testing.assert_allclose(third[p:], np.r_[second[:p], first[:p], top / 2, top])
    assert (
        first[p:].tolist() == ([38, 38, 7.7, 7.7] if name == "shower" else [0] * 8) and third in env.observation_space
    )


def test_a_controller_with_memory_can_stabilise_the_actions(sensed):
    lqg = solve(sensed, lam=0)
    env = History(StabilisedActions(gym.make("ChanceConstrainedLQR-v0", problem=sensed, lam=0), lqg.controller), 3)
    env.reset(seed=0)
    assert -np.mean([env.step(np.zeros(2))[1] for _ in range(1000)]) == pytest.approx(lqg.score.cost, rel=0.25)
