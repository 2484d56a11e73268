import copy
import math
import threading
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from honest_intervals import TWO_SIDED, assert_wide_enough
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cclqr_gym import Controller, Filter, InputError, evaluate, score, solve
from cclqr_gym.agents import NPG
from cclqr_gym.baselines import LQR, DynamicProgramming
from cclqr_gym.benchmark import GapCallback, evaluate_agent
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv
from cclqr_gym.wrappers import History, SafetyGymnasiumStep, StabilisedActions

BARE, UAV = "ChanceConstrainedLQR-v0", "cclqr/UAV-v0"
BEST = solve("uav", lam=100, affine=True)
K, OFFSET = 0.9 * BEST.controller.K, 0.5 * BEST.controller.offset
STEPS = 6400


def law(x):
    return OFFSET - K @ x


def bare(**options):
    return gym.make(BARE, lam=100, max_episode_steps=7, **options)


def figures(found):
    return found.cost, *found.risk, found.gap


@pytest.fixture(scope="module")
def plain():
    """The law on the bare plant. Any wrappers that the agent undoes must give the same steps."""
    return figures(evaluate_agent(law, bare(), STEPS))


def linear_module():
    module = torch.nn.Sequential(torch.nn.Linear(4, 2), torch.nn.Dropout(0.5))
    module[0].weight.data, module[0].bias.data = torch.tensor(-K).float(), torch.tensor(OFFSET).float()
    return module


class Exploring(torch.nn.Module):
    def forward(self, x, deterministic=False):
        return torch.tensor(OFFSET) - x.double() @ torch.tensor(K).T + (0 if deterministic else torch.randn(len(x), 2))


def behind_scalings():
    env = wrappers.RescaleAction(bare(), np.float32(-1), np.float32(1))
    env = wrappers.TransformObservation(wrappers.TransformReward(Monitor(env), lambda r: 0.0), lambda x: x / 7, None)
    return lambda seen: law(7 * seen) / env.unwrapped.action_space.high, env


def behind_a_running_normaliser():
    env = wrappers.NormalizeObservation(bare())
    env.obs_rms.update(np.random.default_rng(0).normal(3, 5, (100, 4)))
    mean, std = env.obs_rms.mean.copy(), np.sqrt(env.obs_rms.var + 1e-8)
    return lambda seen: law(mean + std * seen), env


def behind_vec_wrappers():
    env = VecNormalize(VecMonitor(DummyVecEnv([bare])), clip_obs=1e9)
    env.obs_rms.update(np.random.default_rng(0).normal(3, 5, (100, 4)))
    return lambda seen: law(env.unnormalize_obs(seen[-4:])), VecFrameStack(env, 3)


def behind_a_closure():
    inner = bare()
    return lambda seen: OFFSET, wrappers.TransformAction(inner, lambda a: a - K @ inner.unwrapped._stepper.z[:4], None)


def behind_a_dict():
    space = gym.spaces.Dict(x=bare().observation_space)
    return lambda seen: law(seen["x"]), wrappers.TransformObservation(bare(), lambda x: {"x": x}, space)


def behind_stabilised_actions():
    env = StabilisedActions(bare(), scale=100)
    return lambda x: (law(x) + env.controller.K @ x) / 100, env


SETUPS = {
    "scalings": behind_scalings,
    "running normaliser": behind_a_running_normaliser,
    "VecNormalize and VecFrameStack": behind_vec_wrappers,
    "a closure on the environment": behind_a_closure,
    "a dict": behind_a_dict,
    "StabilisedActions": behind_stabilised_actions,
    "frame stack": lambda: (lambda seen: law(seen[-1]), wrappers.FrameStackObservation(bare(), 3)),
    "History": lambda: (lambda seen: law(seen[:4]), SafetyGymnasiumStep(History(bare(), 2))),
    "a forward method": lambda: (linear_module().forward, bare()),
    "a module that can explore": lambda: (Exploring(), bare()),
    "scikit-learn's predict": lambda: (SimpleNamespace(predict=lambda X: OFFSET - X @ K.T), bare()),
    "torch module": lambda: (linear_module(), bare()),
    "Controller": lambda: (Controller.for_problem(bare().unwrapped.problem, K, OFFSET), gym.make(UAV)),
}


@pytest.mark.parametrize("setup", SETUPS)
def test_wrappers_are_seen_through(setup, plain):
    assert figures(evaluate_agent(*SETUPS[setup](), STEPS)) == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make_vec(BARE, 5, lam=100),
        lambda: wrappers.vector.ClipAction(gym.make_vec(BARE, 4, "sync", lam=100)),
        lambda: VecNormalize(ChanceConstrainedLQRVecEnv(40, lam=100), norm_obs=False),
    ],
    ids=["batched", "sync", "sb3"],
)
def test_environments_of_several_copies(make):
    found, exact = evaluate_agent(law, make(), STEPS), score("uav", Controller(K, OFFSET)).lagrangian(100)
    assert abs(found.gap - (exact / BEST.score.lagrangian(100) - 1)) < np.ptp(found.gap_ci) < 0.04


def test_the_environment_and_the_agent_are_left_as_they_were():
    (agent, env), module = behind_a_running_normaliser(), linear_module()
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    evaluate_agent(agent, env, 100)
    evaluate_agent(module, bare(), 100)
    assert np.array_equal(env.step(OFFSET)[0], twin.step(OFFSET)[0]) and module[1].training


class Smoothing(torch.nn.Module):
    def forward(self, x, state=None):
        state = x if state is None else 0.2 * state + 0.8 * x
        return -state @ torch.tensor(K).float().T, state


def smoothing_closure():
    state = np.zeros(4)

    def act(x):
        state[:] = 0.2 * state + 0.8 * x
        return -K @ state

    return act


@pytest.mark.parametrize("make", [Smoothing, smoothing_closure])
def test_a_memory_is_carried_for_each_copy(make):
    memory = Filter(0.2 * np.eye(4), 0.8 * np.eye(4), np.zeros((4, 2)))
    same = Controller(np.hstack([0.8 * K, 0.2 * K]), filter=memory)
    expected = figures(evaluate_agent(same, bare(), STEPS))
    assert figures(evaluate_agent(make(), bare(), STEPS)) == pytest.approx(expected, rel=1e-4)
    assert evaluate("uav", make(), steps=20_000).cost == pytest.approx(score("uav", same).cost, rel=0.08)


@pytest.mark.slow
def test_a_latch_that_seldom_trips_is_not_shared_among_the_copies(scalar):
    def thermostat():
        u = np.zeros(1)

        def act(x):
            u[:] = -1.5 * np.sign(x) if abs(x) > 7 else u * (u * x < 0)
            return u

        return act

    act, x, costs = thermostat(), np.zeros(1), []
    for w in np.random.default_rng(0).normal(size=30_000):
        u = act(x)
        costs.append(x @ x + u @ u)
        x = x + u + w
    found = evaluate_agent(thermostat(), gym.make(BARE, problem=scalar), 10_000)
    assert "memory of its own" in str(found) and found.cost == pytest.approx(np.mean(costs), rel=0.1)
    assert evaluate(scalar, thermostat(), steps=10_000).cost == found.cost


def test_what_the_figures_rest_on_is_noted():
    assert "at random" in str(evaluate_agent(lambda x: law(x) + np.random.default_rng().normal(), bare(), 99))
    assert "is new" in str(evaluate_agent(law, wrappers.NormalizeObservation(bare()), 99))
    assert "without DelayObservation" in str(evaluate_agent(LQR(), wrappers.DelayObservation(bare(), 2), 99))


@pytest.mark.slow
def test_a_run_that_meets_no_bout_of_violations_does_not_certify_the_gap():
    careless, env = solve("tank", lam=0.005, affine=True).controller, gym.make(BARE, problem="tank", lam=0.025)
    found = min((evaluate_agent(careless, env, 1000, seed) for seed in range(5)), key=lambda each: each.gap)
    truth = score("tank", careless).lagrangian(0.025) / found.optimal_value - 1
    assert found.gap < truth / 2 and truth < found.gap_ci[1]


def test_a_wrapper_that_repeats_an_action_has_every_step_counted(scalar):
    class Twice(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(0 * action)

    # The state before an action has a variance of 2, and of 1 after it.
    found = evaluate_agent(lambda x: -x, Twice(gym.make(BARE, problem=scalar)), 20_000)
    assert found.cost == pytest.approx((2 + 2 + 1) / 2, rel=0.05)


def test_the_optimum_on_the_same_noise_narrows_the_gap():
    found = evaluate_agent(law, bare(), 20_000)
    assert found.optimum == "best affine" and found.optimal_value == pytest.approx(91.654, abs=1e-3)
    assert np.ptp(found.gap_ci) < np.ptp(found.cost_ci) / found.cost / 2
    assert all(word in str(found) for word in ("uav, lam = 100", "cost", "risk", "gap", "best affine", "excess"))


@pytest.mark.slow
def test_on_a_small_plant_the_gap_is_from_dynamic_programming():
    env = gym.make("cclqr/Tank-v0")
    found = evaluate_agent(DynamicProgramming(env), env, 30_000)
    assert found.optimum == "dynamic programming" and abs(found.gap) < 1e-3 and found.excess < 0


@pytest.mark.slow
@pytest.mark.parametrize("id", [UAV, "cclqr/Tank-v0"])
def test_the_intervals_cover_as_often_as_they_say(id):
    """A linear policy in a task's units, whose figures are known exactly. The tank's violations are rare."""
    env = gym.make(id)
    task, problem, lam = env.unwrapped.task, env.unwrapped.problem, env.unwrapped.lam
    best = solve(problem, lam=lam, affine=True).controller
    controller = Controller(0.8 * best.K + 0.2 * task.K, 0.8 * best.offset + 0.2 * task.offset)
    exact, hits, widths = score(problem, controller), np.zeros(4), []
    excess = exact.cost - solve(problem, delta=exact.risk, affine=True).score.cost

    class Agent:
        def predict(self, seen, deterministic):
            return task.action(known := task.known(seen), controller.predict(known)[0]), None

    for seed in range(40):
        found = evaluate_agent(Agent(), env, 4000, seed)
        truths = exact.cost, exact.risk[0], exact.lagrangian(lam) / found.optimal_value - 1, excess
        intervals = found.cost_ci, found.risk_ci[0], found.gap_ci, found.excess_ci
        hits += [low <= truth <= high for truth, (low, high) in zip(truths, intervals, strict=True)]
        widths.append(np.ptp(intervals[:3], axis=1) / 2)
    assert (hits >= 35).all(), hits  # a true 95 % gives fewer one time in seventy
    if id == UAV:  # so few runs cannot tell 91 % from 95 %, but their widths can
        own, others = (stretches(problem, each, 125) for each in (controller, best))
        gaps = np.r_[1, lam] @ (own - others) / found.optimal_value
        for width, error in zip(np.transpose(widths), np.std([*own, gaps], axis=1) / np.sqrt(32), strict=True):
            assert_wide_enough(width, 2.04 * error, TWO_SIDED)  # Student's factor, for 32 such stretches


def stretches(problem, controller, steps, count=4000):
    """The mean cost and risk of so many stretches of a plain simulation, on the same noise each time."""
    rng, x, sums = np.random.default_rng(0), np.zeros((problem.n, count)), np.zeros((2, count))
    for t in range(-2 * steps, steps):
        u = controller.offset[:, None] - controller.K @ x
        cost = (x * (problem.Q @ x)).sum(axis=0) + (u * (problem.R @ u)).sum(axis=0)
        x = problem.A @ x + problem.B @ u + problem.noise.sample(rng, count)
        sums += (t >= 0) * np.array([cost, problem.constraints[0].violated(x, u)])
    return sums / steps


@pytest.mark.parametrize("agent", [lambda x: K @ x, lambda x: np.zeros(2)], ids=["fast", "drifting"])
def test_a_diverging_agent_is_reported_as_that(agent):
    found = evaluate_agent(agent, bare(), 1000)
    assert found.diverged and found.cost == found.gap == math.inf and "diverges" in str(found)


@pytest.mark.slow
def test_a_loop_that_is_slower_than_lqrs_gets_a_longer_burn_in(scalar):
    found = evaluate_agent(lambda x: -0.02 * x, gym.make(BARE, problem=scalar), 20_000)
    assert not found.diverged and found.cost_ci[0] < score(scalar, 0.02).cost < found.cost_ci[1] < math.inf


def test_the_weights_of_integral_action_are_no_part_of_the_optimum(uav):
    found = evaluate_agent(law, bare(problem=uav.replace(integral={"x": 1})), 99)
    assert found.optimal_value == pytest.approx(91.654, abs=1e-3)


def test_without_a_known_optimum_there_is_no_gap(uav):
    found = evaluate_agent(
        law, bare(problem=uav.replace(constraints={"quadratic": 1, "epsilon": 99, "delta": 0.1})), 999
    )
    assert (found.gap, found.optimum, found.excess) == (None,) * 3 and "no optimum" in str(found)


class Restarting(gym.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        return (self.env.reset()[0], *result[1:]) if result[4]["cost"] else result


class Locked(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.lock = threading.Lock()


@pytest.mark.parametrize(
    ("agent", "make", "message"),
    [
        (law, lambda: Restarting(bare()), "resets the plant"),
        (law, lambda: Monitor(Locked(bare())), "Locked cannot be copied"),
        (law, lambda: wrappers.TimeAwareObservation(bare()), "TimeAwareObservation"),
        (law, lambda: gym.make("Pendulum-v1"), "PendulumEnv"),
        (law, lambda: DummyVecEnv([bare, lambda: gym.make(BARE)]), "differ"),
        (law, lambda: UAV, "env must be the environment"),
        (smoothing_closure(), lambda: DummyVecEnv([bare, bare]), "one copy"),
        (lambda x: x, bare, r"shape \(2,\)"),
        (PPO, bare, "an agent is"),
        (torch.nn.Linear(3, 2), bare, r"failed on an observation of shape \(4,\)"),
        (lambda x: {"act": x}, bare, "must return an action"),
        (Controller(K), lambda: gym.make(UAV), "plant's units"),
        (torch.nn.Module(), bare, "no forward"),
        (
            Controller(0.5),
            lambda: gym.make(
                "cclqr/Custom-v0",
                problem={
                    "A": 1,
                    "B": 1,
                    "Q": 1,
                    "R": 1,
                    "noise": 1,
                    "constraints": {"q": 1, "epsilon": 2, "delta": 0.01},
                },
            ),
            "plant's units",
        ),
    ],
)
def test_what_cannot_be_seen_through_gives_no_number(agent, make, message):
    with pytest.raises(InputError, match=message):
        evaluate_agent(agent, make(), 1000)


@pytest.fixture(scope="module")
def normalised():
    env = VecNormalize(make_vec_env(lambda: History(StabilisedActions(gym.make(BARE)), 1), 2, seed=0))
    return PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(128), env


@pytest.mark.slow
def test_a_model_without_its_wrappers_is_refused(normalised, tmp_path):
    model, env = normalised
    model.save(tmp_path / "ppo.zip")
    loaded = PPO.load(tmp_path / "ppo.zip")
    for other, message in (
        (bare(), "space is"),
        (env.venv, "lacks"),
        (VecNormalize(env.venv), "next to no statistics"),
    ):
        with pytest.raises(InputError, match=message):
            evaluate_agent(loaded, other)
    (other := VecNormalize(env.venv)).obs_rms.update(np.random.default_rng(0).normal(size=(500, 10)))
    with pytest.raises(InputError, match="other statistics"):
        evaluate_agent(model, other)
    (callback := GapCallback(steps=99, env=other)).init_callback(model)
    callback.on_training_start({}, {})
    assert callback.evaluations[0][1].cost == evaluate_agent(model, env, 99).cost
    with pytest.raises(InputError, match="evaluate_agent"):
        evaluate("uav", loaded)


@pytest.mark.slow
def test_evaluate_goes_through_the_wrappers_that_a_model_has(normalised, uav):
    """Barely trained, it is close to the gain inside its wrappers."""
    assert evaluate("uav", normalised[0], steps=20_000).cost == pytest.approx(
        score(uav, uav.initial_gain).cost, rel=0.1
    )
    calm = uav.replace(noise=uav.noise.w_covariance / 4)
    assert evaluate(calm, normalised[0], steps=10_000).cost == pytest.approx(
        score(calm, uav.initial_gain).cost, rel=0.1
    )
    env = gym.make(UAV)
    untrained, task = NPG("LinearPolicy", env), env.unwrapped.task
    assert evaluate("uav", untrained, steps=20_000).cost == pytest.approx(score(uav, task.K).cost, rel=0.1)


@pytest.mark.parametrize("policy", [law, linear_module()], ids=["function", "module"])
def test_evaluate_takes_functions_and_modules(policy):
    options = {"steps": 5000, "burn_in": 50}
    expected = evaluate("uav", Controller(K, OFFSET), **options).cost
    assert evaluate("uav", policy, **options).cost == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_a_policys_torch_module_is_scored_with_its_memory():
    env = gym.make(BARE, problem="shower")
    expected = figures(evaluate_agent(LQR(env), env, 1000))
    assert figures(evaluate_agent(LQR(env).as_module(), env, 1000)) == pytest.approx(expected)


@pytest.mark.slow
def test_recurrent_models_and_other_processes():
    env = make_vec_env("cclqr_gym:" + UAV, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    try:
        found = evaluate_agent(RecurrentPPO("MlpLstmPolicy", env, seed=0), env, 10_000)
    finally:
        env.close()
    assert found.cost == pytest.approx(score("uav", gym.make(UAV).unwrapped.task.K).cost, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "options"), [(PPO, {"n_steps": 64}), (SAC, {"policy_kwargs": {"net_arch": [8]}})]
)
def test_the_callback_logs_the_same_gap_and_leaves_the_run_as_it_is(algorithm, options, tmp_path):
    alone = algorithm("MlpPolicy", UAV, seed=0, **options).learn(192)
    model = algorithm("MlpPolicy", env := gym.make(UAV), seed=0, tensorboard_log=str(tmp_path), **options)
    model.learn(192, GapCallback(100, steps=2000)).logger.close()
    points = EventAccumulator(str(next(tmp_path.iterdir()))).Reload().Scalars("eval/gap_percent")
    assert [point.step for point in points] == [0, 100, 192]
    assert points[-1].value == pytest.approx(100 * evaluate_agent(model, env, 2000).gap)
    assert np.array_equal(model.policy.parameters_to_vector(), alone.policy.parameters_to_vector())
