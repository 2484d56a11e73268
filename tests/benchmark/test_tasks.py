import copy
import hashlib
import pickle
import subprocess
import sys
import warnings
from importlib.resources import files

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from random_plants import real_plant
from stable_baselines3.common.env_checker import check_env as check_for_sb3
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from cclqr_gym import Controller, InputError, InputWarning, Problem, evaluate, load_problem, score, solve
from cclqr_gym.agents import NPG
from cclqr_gym.baselines import LQR, DynamicProgramming
from cclqr_gym.benchmark.vec_env import TaskVecEnv
from cclqr_gym.problem.files.loading import BUILT_IN, TASK_IDS
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv
from cclqr_gym.wrappers import StabilisedActions

BARE, CUSTOM = "ChanceConstrainedLQR-v0", "cclqr/Custom-v0"
tasks = pytest.mark.parametrize("id", TASK_IDS.values())


def base_of(env):
    task = env.unwrapped.task
    return Controller(task.K, task.offset, filter=task.filter)


@pytest.mark.parametrize("id", [*TASK_IDS.values(), CUSTOM])
def test_both_checkers_pass_without_a_warning(id):
    check_env(gym.make(id).unwrapped, skip_render_check=id != "cclqr/Shower-v0")
    check_for_sb3(gym.make(id))


@tasks
def test_a_task_is_worth_learning(id):
    env = gym.make(id)
    problem, lam = env.unwrapped.problem, env.unwrapped.lam
    best = solve(problem, lam=lam, affine=True).score.lagrangian(lam)
    assert score(problem, base_of(env)).lagrangian(lam) > 1.5 * best
    assert score(problem, LQR(problem).controller).lagrangian(lam) > 1.1 * best


def test_the_tanks_best_policy_is_not_affine_and_fits_the_actions():
    env = gym.make("cclqr/Tank-v0", max_episode_steps=-1)
    lam, best = env.unwrapped.lam, DynamicProgramming(env)
    assert best.value < 0.85 * solve("tank", lam=lam, affine=True).score.lagrangian(lam)
    task, levels = env.unwrapped.task, np.linspace(-0.7, 0.7, 29)[:, None]
    applied = task.input(levels, best.predict(task.observation(levels))[0])
    np.testing.assert_allclose(applied, best.on_plant.predict(levels)[0], atol=1e-5)


@tasks
def test_the_best_affine_controller_is_within_reach_of_the_observation_and_the_actions(id):
    """A regression of its inputs on the observation leaves nothing over, and the box seldom clips it."""
    env = gym.make(id, max_episode_steps=-1)
    plant = env.unwrapped
    best = solve(plant.problem, lam=plant.lam, affine=True, gaussian=True).controller
    seen, memory, rows = env.reset(seed=0)[0], best.initial_state(), []
    for _ in range(1500):
        known, task = plant._values[: len(seen)].copy(), plant.task
        y = known[: len(plant.problem.outputs)]
        wanted = np.linalg.solve(task.action_scale, best.predict(y, memory)[0] - task.input(known, 0 * task.offset))
        memory = best.advance(y, memory, task.input(known, wanted))
        rows.append((np.r_[seen, 1], wanted))
        seen = env.step(wanted)[0]
    observations, actions = map(np.array, zip(*rows, strict=True))
    fitted = observations @ np.linalg.lstsq(observations, actions)[0]
    assert np.abs(fitted - actions).max() < 1e-3 and (np.abs(actions) > 1).mean() < 0.04


def test_the_constants_never_change():
    """Results on an id are comparable only while these hold. A new recipe needs new ids."""
    digest, returns = hashlib.sha256(), []
    for name, id in TASK_IDS.items():
        digest.update((files("cclqr_gym.benchmark") / "tasks" / f"{name}.json").read_text().encode())
        env = gym.make(id)
        env.reset(seed=0)
        returns.append(sum(env.step(np.full(env.action_space.shape, np.sin(t)))[1] for t in range(200)))
    assert digest.hexdigest()[:16] == "99fbc5496baaf2b5"
    assert returns == pytest.approx([-9.6757, 0.9983, -8.008, -12.6043, -3.3465, -20.775, 1.2288, -17.5685], abs=1e-3)
    assert set(TASK_IDS) == set(BUILT_IN) and gym.make("cclqr/UAV-v0").unwrapped.lam == 100


@pytest.mark.parametrize("id", ["cclqr/UAV-v0", "cclqr/Building-v0", "cclqr/Shower-v0"])
def test_a_task_is_the_bare_environment_in_other_units(id):
    env = gym.make(id, lam=3.0)
    task, problem, base = env.unwrapped.task, env.unwrapped.problem, base_of(env)
    bare, rng = gym.make(BARE, problem=problem, lam=3.0), np.random.default_rng(0)
    env.reset(seed=5)
    y, memory = bare.reset(seed=5)[0], base.initial_state()
    for step in range(200):
        action = rng.uniform(-1.2, 1.2, problem.m)
        u = base.predict(y, memory)[0] + task.action_scale @ action.clip(-1, 1)
        memory = base.advance(y, memory, u if problem.input_limit is None else u.clip(*problem.input_limit))
        y, papers, _, _, plain = bare.step(u)
        seen, reward, terminated, truncated, info = env.step(action)
        known = y if memory is None else np.r_[y, memory]
        np.testing.assert_allclose(seen, (task.whitening @ (known - task.centre)).clip(-10, 10), atol=1e-4)
        assert reward == pytest.approx(task.reward_shift + task.reward_scale * papers)
        assert info["quadratic_cost"] == pytest.approx(plain["quadratic_cost"]) and info["cost"] == plain["cost"]
        assert all(isinstance(value, np.generic | np.ndarray) for value in info.values())
        assert (terminated, truncated) == (False, step == 199)


@tasks
def test_random_actions_give_numbers_of_order_one(id):
    envs = gym.make_vec(id, 64)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    seen, rewards = map(np.array, zip(*(envs.step(envs.action_space.sample())[:2] for _ in range(150)), strict=True))
    size = np.sqrt((seen**2).mean(axis=(0, 1)))
    assert seen.dtype == np.float32 and 0.3 < size.min() <= size.max() < 2
    assert abs(rewards.mean()) < 1 and 0.03 < rewards.std() < 3


@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_batched_task_steps_as_copies_of_the_single_one_do(mode):
    quiet = load_problem("shower").replace(noise=0, sensor_noise=0, outputs=None)
    options = {"problem": quiet, "lam": 1.0, "max_episode_steps": 3}
    ours = gym.make_vec(CUSTOM, 2, autoreset_mode=mode, **options)
    theirs = gym.make_vec(CUSTOM, 2, "sync", {"autoreset_mode": mode}, **options)
    start = {"state": quiet.target + 1}
    np.testing.assert_allclose(ours.reset(seed=0, options=start)[0], theirs.reset(seed=0, options=start)[0])
    for actions in np.random.default_rng(0).uniform(-1, 1, (3 if mode is AutoresetMode.DISABLED else 8, 2, 1)):
        (*one, info), (*other, expected) = ours.step(actions), theirs.step(actions)
        for a, b in zip(one, other, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-6)
        if "final_obs" in expected:
            np.testing.assert_allclose(np.stack(info["final_obs"]), np.stack(expected["final_obs"]), atol=1e-6)


def test_sb3s_form_of_a_batched_task_gives_the_last_observation_in_the_tasks_units():
    gymnasiums = gym.make_vec("cclqr/Shower-v0", 3, max_episode_steps=2)
    ours, actions = TaskVecEnv(gymnasiums), np.full((3, 1), 0.5)
    gymnasiums.reset(seed=0)
    ours.reset()
    ours.simulator.x, ours.simulator.rng = gymnasiums.simulator.x.copy(), copy.deepcopy(gymnasiums.np_random)
    for _ in range(2):
        (seen, rewards, *_), (_, own, done, infos) = gymnasiums.step(actions), ours.step(actions)
        np.testing.assert_allclose(own, rewards)
    assert done.all() and np.array_equal([info["terminal_observation"] for info in infos], seen)


def test_a_task_renders_and_pickles():
    env = gym.make("cclqr/Shower-v0", render_mode="rgb_array")
    env.reset(seed=0)
    first, twin = env.render(), pickle.loads(pickle.dumps(env))
    assert np.array_equal(env.step([1.0])[0], twin.step([1.0])[0]) and (env.render() != first).any()


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="Custom-v0"):
        gym.make("cclqr/UAV-v0", problem="dcdc")
    with pytest.raises(InputError, match="lam must not be negative"):
        gym.make(CUSTOM, lam=-1)
    env = gym.make("cclqr/Tank-v0").unwrapped
    env.reset()
    for action, message in (([np.nan], "finite"), ([np.inf], "finite"), ([0, 0], "shape")):
        with pytest.raises(InputError, match=message):
            env.step(np.array(action))
    assert env.reset(options={"state": [1e3]})[0] == env.step(np.zeros(1))[0] == 10  # far out, it is clipped


ROUND = {"quadratic": 1, "epsilon": 30, "delta": 0.1}
AWKWARD = {
    "a round limit": lambda uav: uav.replace(constraints=ROUND),
    "integral action": lambda uav: load_problem("shower").replace(integral={"water": 0.002}),
    "a delta out of reach": lambda uav: uav.replace(
        constraints={"q": [1, 0, 0, 0], "epsilon": 1, "lower": -1, "delta": 1e-3}
    ),
    "a slack limit": lambda uav: uav.with_delta(0.9),
    "a state that nothing moves": lambda uav: Problem(
        np.diag([0.9, 0.5]), [1, 0], 1, 1, [1, 0], {"q": [1, 0], "epsilon": 1, "delta": 0.1}
    ),
    "biased noise and a sensor": lambda uav: Problem(
        0.9, 1, 1, 1, {"covariance": 1, "mean": 2}, {"q": 1, "epsilon": 3, "delta": 0.1}, sensor_noise=1
    ),
}


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.slow
def test_custom_takes_any_problem(kind, uav):
    env = gym.make(CUSTOM, problem=AWKWARD[kind](uav))
    check_for_sb3(env)
    envs = gym.make_vec(CUSTOM, 500, problem=AWKWARD[kind](uav), max_episode_steps=-1)
    envs.reset(seed=0)
    costs = [envs.step(0 * envs.action_space.low)[4]["quadratic_cost"] for _ in range(250)]
    assert np.mean(costs[150:]) == pytest.approx(score(env.unwrapped.problem, base_of(env)).cost, rel=0.1)


@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.slow
def test_customs_zero_action_is_stable_and_poor_in_any_units(seed):
    problem = real_plant(seed)
    env = gym.make(CUSTOM, problem=problem).unwrapped
    best = solve(problem, lam=env.lam, affine=True).score.lagrangian(env.lam)
    assert 3.5 * best < score(problem, base_of(env)).lagrangian(env.lam) < 10 * best


@pytest.mark.slow
def test_a_baseline_that_is_made_from_a_task_acts_in_it(tmp_path):
    env = Monitor(gym.make("cclqr/Shower-v0", max_episode_steps=4000))
    env.reset(seed=0)
    policy, task, problem = LQR(env), env.unwrapped.task, env.unwrapped.problem
    exact = score(problem, policy.controller).lagrangian(env.unwrapped.lam)
    mean = evaluate_policy(policy, env, n_eval_episodes=1)[0] / 4000
    assert (0.1 - mean) / task.reward_scale == pytest.approx(exact, rel=0.25)
    assert evaluate(problem, policy, steps=1000).exact.cost == score(problem, policy.controller).cost
    with pytest.raises(InputError, match="on_plant"):
        policy.save(tmp_path / "lqr.pth")


@pytest.mark.slow
def test_npg_learns_a_task():
    env = gym.make_vec("cclqr/UAV-v0", 64)
    model = NPG("LinearPolicy", env, affine=True, seed=0).learn(400_000)
    task, found = env.task, model.controller
    gain = task.action_scale @ found.K @ task.whitening
    learned = Controller(task.K + gain, task.offset + task.action_scale @ found.offset + gain @ task.centre)
    assert score("uav", learned).lagrangian(100) < 1.05 * 91.654  # LQR has 1.11


@pytest.mark.slow
def test_making_a_task_loads_no_heavy_library():
    code = "import sys, gymnasium; gymnasium.make('cclqr_gym:cclqr/UAV-v0').reset(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "cclqr_gym.benchmark.envs" in loaded and not {"torch", "cvxpy", "matplotlib", "numba"} & set(loaded)


@pytest.mark.parametrize("name", BUILT_IN)
def test_stabilised_actions_works_on_every_built_in_problem(name):
    env = StabilisedActions(gym.make(BARE, problem=name))
    env.reset(seed=0)
    assert score(name, env.controller).stable
    assert not any(env.step(env.action_space.sample())[4]["diverged"] for _ in range(50))


@pytest.mark.parametrize("make", [gym.make, lambda id: gym.make_vec(id, 2)], ids=["single", "batched"])
@pytest.mark.parametrize("id", [BARE, "cclqr/UAV-v0"])
def test_copies_follow_their_own_generators_at_once(make, id):
    env = make(id)
    env.reset(seed=0)
    env.step(action := np.zeros(env.action_space.shape))
    copies = [copy.deepcopy(env) for _ in range(3)]
    for each, seed in zip(copies, (1, 1, 2), strict=True):
        each.np_random = np.random.default_rng(seed)
    one, same, other = (each.step(action)[0] for each in copies)
    assert np.array_equal(one, same) and not np.array_equal(one, other)


def single_episodes(K):
    env = gym.make(BARE, max_episode_steps=300)
    for seed in range(8):
        x = env.reset(seed=seed)[0]
        for _ in range(300):
            x = env.step(-K @ x)[0]


def batched_episodes(K):
    envs = gym.make_vec(BARE, 8, max_episode_steps=300)
    x = envs.reset(seed=0)[0]
    for _ in range(700):
        x = envs.step(-x @ K.T)[0]


def sb3_episodes(K):
    envs = ChanceConstrainedLQRVecEnv(8, 300)
    envs.seed(0)
    x = envs.reset()
    for _ in range(700):
        x = envs.step(-x @ K.T)[0]


@pytest.mark.parametrize("episodes", [single_episodes, batched_episodes, sb3_episodes])
def test_the_bare_environment_names_the_task_once_when_episodes_keep_diverging(episodes, uav):
    with warnings.catch_warnings(record=True, action="always") as caught:
        episodes(uav.initial_gain)
        assert not caught
        episodes(0 * uav.initial_gain)
    assert [(each.category, "cclqr/UAV-v0" in str(each.message)) for each in caught] == [(InputWarning, True)]


def test_a_users_problem_is_not_taken_for_the_built_in_one_of_its_name(scalar):
    envs = ChanceConstrainedLQRVecEnv(8, 300, scalar.replace(A=1.5, name="uav"))
    envs.reset()
    with pytest.warns(InputWarning, match="Custom-v0"):
        for _ in range(300):
            envs.step(np.zeros((8, 1)))
