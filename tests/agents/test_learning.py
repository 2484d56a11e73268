"""What the learners reach. Every bound here is one that LQR, or the starting gain, would fail."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

from cclqr_gym import InputError, Problem, evaluate, load_problem, score, solve
from cclqr_gym.agents import GNPG, NPG, LinearDDPG
from cclqr_gym.agents.common.estimation.advantages import advantages
from cclqr_gym.agents.common.estimation.gradient import policy_gradient
from cclqr_gym.agents.common.estimation.kernels import paired_td_equations, quadratic_form, td_equations
from cclqr_gym.agents.common.estimation.quadratic_critic import QuadraticCritic
from cclqr_gym.agents.common.sb3.samplers import make_sampler
from cclqr_gym.constraints import FunctionConstraint
from cclqr_gym.core.linalg import spectral_radius
from cclqr_gym.exact import gradient
from cclqr_gym.exact.reference import ExactReference
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.batch import Batch
from cclqr_gym.sampling.kernels import mean_products, moments, whitened
from cclqr_gym.sampling.stepping import SteppingSampler
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv


def batched(problem, lam=0.0, time_limit=None):
    return ChanceConstrainedLQRVecEnv(512, time_limit, problem, lam)


def uav_batch(uav, samples):
    sampler = make_sampler(batched(uav, 100), 0)
    actor = Actor.from_law(uav.lqr_gain, np.zeros(2), 3 * np.eye(2), sampler.prior)
    sampler.run(actor, 30)
    return Batch(*sampler.collect(actor, samples), uav.target, False)


def test_the_sampled_gradient_is_the_exact_one(uav):
    batch = uav_batch(uav, 2e6)
    found = policy_gradient(batch, QuadraticCritic().fit(batch, batch.rollout.rewards, 1.0, 0.0))
    exact = gradient(uav, uav.lqr_gain, 100, exploration=9)
    assert np.linalg.norm((found.products @ batch.lift.T)[:, :4] / 3 - exact) < 0.08 * np.linalg.norm(exact)


def test_both_ways_of_fitting_the_critic_agree(uav):
    batch, direct, free = uav_batch(uav, 1e5), QuadraticCritic(), QuadraticCritic()
    rewards = batch.rollout.rewards.ravel().astype(np.float32)
    direct._fit_directly(batch, rewards, 1.0), free._fit_matrix_free(batch, rewards)
    assert np.std(direct.predict(batch.z) - free.predict(batch.z)) < 0.02 * np.std(direct.predict(batch.z))


def test_the_compiled_critic_sums_match_their_formula():
    z, after, (rewards, discounts) = np.random.default_rng(0).normal(size=(3, 2, 1000)).astype(np.float32)
    phi, later = (np.array([a, b, a**0, a * a, a * b, b * b]) for a, b in (z, after))
    expected = phi @ np.vstack([phi - discounts * later, rewards]).T
    np.testing.assert_allclose(td_equations(z, after, rewards, discounts), expected, rtol=1e-3, atol=1e-2)
    P, p = np.array([[1.0, 2], [-3, 4]]), np.array([5.0, 6])
    np.testing.assert_allclose(quadratic_form(z, P, p, 7.0), np.sum(P @ z * z, axis=0) + p @ z + 7, atol=1e-4)
    for pairs in 50, 500:
        phis, changes = (
            np.diff(each.reshape(len(each), -1, 2, pairs), axis=2).reshape(len(each), -1)
            for each in (phi, np.vstack([phi - 0.9 * later, rewards]))
        )
        np.testing.assert_allclose(
            paired_td_equations(z, after, rewards, pairs, np.float32(0.9)), phis @ changes.T, rtol=1e-3, atol=1e-2
        )


def test_pairs_give_the_exact_gradient_with_far_less_noise(uav):
    errors, exact = {False: [], True: []}, gradient(uav, uav.initial_gain, 100, exploration=1)
    for paired, seed in itertools.product(errors, range(4)):
        sampler = make_sampler(batched(uav, 100, 530), seed)
        actor, sampler.paired = Actor.from_law(uav.initial_gain, np.zeros(2), np.eye(2), sampler.prior), paired
        sampler.run(actor, 30)
        batch = Batch(*sampler.run(actor, 500), uav.target, False)
        found = policy_gradient(batch, QuadraticCritic().fit(batch, batch.rollout.rewards, 1.0, 0.2))
        errors[paired].append(np.linalg.norm((found.products @ batch.lift.T)[:, :4] - exact) / np.linalg.norm(exact))
    assert max(errors[True]) < 0.08 and np.mean(errors[True]) < np.mean(errors[False]) / 2


def test_a_direction_too_flat_to_measure_is_not_called_converged():
    limit = {"q": [1, 0], "epsilon": 2, "delta": 0.1}
    problem = Problem(
        0.8 * np.eye(2),
        np.eye(2),
        [1, 0.05],
        [1, 0.05],
        1,
        limit,
        exploration=[0.1, 0.01],
        initial_gain=[[0.5, 0], [0, 0.3]],
    )
    model = NPG("LinearPolicy", batched(problem, 1), seed=0).learn(2_000_000)
    assert not model.converged and model.exact_reference.gap(model.controller) > 0.002


def test_a_tolerance_ends_a_run_that_has_reached_it(uav):
    model = NPG("LinearPolicy", batched(uav, 10), tolerance=2e-5, seed=30).learn(20_000_000)
    assert model.converged and model.num_timesteps < 4e6 and model.exact_reference.gap(model.controller) < 1e-4


def test_the_compiled_whitening_matches_its_formula():
    x, white = np.random.default_rng(0).normal(1e6, 1, (3, 1000)), np.arange(9.0).reshape(3, 3)
    mean, covariance = moments(x, 700)
    np.testing.assert_allclose(covariance, np.cov(x[:, :700], bias=True), atol=1e-9)
    z = (x - 1e6).astype(np.float32)
    np.testing.assert_allclose(mean_products(z[:2], z, 700), z[:2, :700] @ z[:, :700].T / 700, atol=1e-5)
    np.testing.assert_allclose(whitened(x, mean, white), white @ (x.T - x[:, :700].mean(axis=1)).T, atol=1e-5)


@pytest.mark.parametrize("stepping", [False, True])
def test_no_transition_or_advantage_spans_a_reset(uav, stepping):
    env = ChanceConstrainedLQRVecEnv(2, 3, uav.replace(noise=0))
    sampler = SteppingSampler(env, None, make_sampler(env, 0).prior, 0) if stepping else make_sampler(env, 0)
    rollout, xi = sampler.run(Actor(np.ones((2, 5)), np.eye(2)), 9)
    predicted = uav.A @ rollout.before() + uav.B @ rollout.actions.reshape(2, -1)
    np.testing.assert_allclose(rollout.after(), predicted, atol=1e-5)
    batch = Batch(rollout, xi, uav.target, False)
    found = advantages(batch, rollout.rewards, lambda z: z[0], 0.9, 0.5)[0].reshape(3, 3, -1)
    d = (rollout.rewards.ravel() + 0.9 * batch.z_next[0] - batch.z[0]).reshape(3, 3, -1)
    np.testing.assert_allclose(found[:, 0], d[:, 0] + 0.45 * d[:, 1] + 0.45**2 * d[:, 2], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("algorithm", "critic", "bound"),
    [(NPG, "quadratic", 6e-4), (GNPG, "quadratic", 6e-4), (NPG, "mlp", 1e-2)],
)
def test_the_papers_optimum_is_reached_through_stable_gains(uav, algorithm, critic, bound):
    radii = []
    model = algorithm("LinearPolicy", batched(uav, 100), critic=critic, seed=1)
    model.learn(5e6, lambda *_: radii.append(spectral_radius(uav.A - uav.B @ model.iterate)) or True)
    assert ExactReference(uav, 100, None, False, 1.0).gap(model.controller) < bound  # LQR's is 0.049
    assert max(radii) < 1 and (model.converged or critic == "mlp")


@pytest.mark.slow
def test_the_papers_step_size_and_average(uav):
    model = NPG("LinearPolicy", batched(uav, 100), step_size=0.005, average="best", seed=0).learn(2e7)
    assert ExactReference(uav, 100, None, False, 1.0).gap(model.controller) < 0.01


def test_a_short_run_says_that_it_has_not_converged_and_overtime_goes_on(uav):
    assert not NPG("LinearPolicy", batched(uav, 100), seed=0).learn(1e5).converged
    assert NPG("LinearPolicy", batched(uav, 100), seed=0, overtime=100).learn(1e5).converged


def test_bad_steps_are_taken_back(uav):
    model = NPG("LinearPolicy", batched(uav, 10), step_size=30, seed=0).learn(2e6)
    assert model.setbacks > 0 and score(uav, model.controller).cost < score(uav, uav.initial_gain).cost


def test_an_unstable_start_is_refused_early(uav):
    model = NPG("LinearPolicy", batched(uav), initial_gain=-uav.initial_gain)
    with pytest.raises(InputError, match="does not stabilise"):
        model.learn(1e9)


def test_short_episodes_learn_the_same_gain(scalar):
    gains = [
        NPG("LinearPolicy", batched(scalar, 10, limit), seed=0).learn(2e6).controller.K.item() for limit in (5, 500)
    ]
    assert gains == pytest.approx([solve(scalar, lam=10).controller.K.item()] * 2, abs=0.02)
    assert gains[0] == pytest.approx(gains[1], abs=0.01)


@pytest.mark.parametrize("algorithm", [NPG, GNPG])
def test_a_state_that_nothing_reaches(algorithm):
    problem = Problem([[1, 0], [0, 0.5]], [1, 0], 1, 1, [1, 0], {"q": [1, 0], "epsilon": 2, "delta": 0.1})
    K = algorithm("LinearPolicy", batched(problem), seed=0).learn(1e6).controller.K
    np.testing.assert_allclose(K, [[0.618, 0]], atol=0.02)


@pytest.mark.parametrize(("x", "u"), [(1e-6, 1e4), (1e5, 1e-5)])
def test_other_units_learn_the_same_controller(scalar, x, u):
    problem = Problem(1.2, x / u, 1e-3 / x**2, 1e-3 / u**2, x**2, {"q": 1 / x, "epsilon": 2, "delta": 0.1})
    K = NPG("LinearPolicy", batched(problem), seed=0).learn(1e6).controller.K
    assert K.item() * x / u == pytest.approx(scalar.replace(A=1.2).lqr_gain.item(), abs=0.02)


class Cart(gym.Env):
    """Someone else's plant, in single precision and with nothing in `info`."""

    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (2,)), gym.spaces.Box(-10, 10, (1,))
    problem = Problem([[1.05, 0.2], [0, 1]], [0, 0.2], 1, 0.3, 0.01, {"q": [1, 0], "epsilon": 1, "delta": 0.1})

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(size=2)
        return self.x.astype(np.float32), {}

    def step(self, u):
        reward = -float(self.x @ self.x + 0.3 * u @ u)
        self.x = self.problem.A @ self.x + self.problem.B @ u + 0.1 * self.np_random.normal(size=2)
        return self.x.astype(np.float32), reward, False, False, {}


@pytest.mark.slow
def test_someone_elses_environment():
    model = NPG("LinearPolicy", gym.wrappers.TimeLimit(Cart(), 100), seed=0).learn(150_000)
    assert score(Cart.problem, model.controller.K).cost < 1.01 * score(Cart.problem, Cart.problem.lqr_gain).cost
    with pytest.raises(InputError, match='info."cost"'):
        NPG("LinearPolicy", gym.wrappers.TimeLimit(Cart(), 100), delta=0.1).learn(1000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "excess"),
    [
        ("uav", {}, 0.005),
        ("uav", {"schedule": "paper"}, 0.005),
        ("uav", {"affine": True}, 0.005),
        ("laplacian", {}, 0.02),
        ("building", {}, 0.04),
    ],
)
def test_delta_is_kept_at_nearly_the_least_cost(name, options, excess):
    problem = load_problem(name)
    model = NPG("LinearPolicy", batched(problem), delta=problem.deltas, seed=0, **options).learn(8e6)
    found, best = score(problem, model.controller), solve(problem, affine="affine" in options)
    assert model.verdict.met and (found.risk <= problem.deltas).all()
    assert found.cost < (1 + excess) * best.score.cost


@pytest.mark.slow
def test_skewed_wind_is_learned_where_the_gaussian_design_fails():
    model = NPG("LinearPolicy", batched("uav-wind"), delta=0.01, seed=0).learn(6e6)
    assert 0.007 < evaluate("uav-wind", model.controller).risk[0] < 0.011
    assert evaluate("uav-wind", solve("uav-wind", gaussian=True).controller).risk[0] > 0.02


def test_a_python_function_as_the_constraint(scalar):
    problem = scalar.replace(constraints=FunctionConstraint(lambda x: x[0] ** 2, 4, 0.055, vectorized=True))
    model = NPG("LinearPolicy", batched(problem), delta=0.055, seed=0).learn(4e6)
    assert model.verdict.met and 0.052 < 2 * score(scalar, model.controller).risk[0] <= 0.055


def test_a_slack_delta_gives_lqr_and_an_unreachable_one_is_not_met(scalar):
    slack = NPG("LinearPolicy", batched(scalar), delta=0.2, seed=0).learn(2e6)
    assert slack.verdict.met and slack.controller.K.item() == pytest.approx(0.618, abs=0.02)
    assert not NPG("LinearPolicy", batched(scalar), delta=0.01, seed=0).learn(2e6).verdict.met


@pytest.mark.parametrize("seed", range(3))
def test_a_duality_gap_never_gives_a_false_met(duality_gap, seed):
    model = NPG("LinearPolicy", batched(duality_gap), delta=0.1, seed=seed).learn(2e6)
    assert not model.verdict.met or score(duality_gap, model.controller).risk[0] <= 0.1


@pytest.mark.slow
def test_ddpg_learns_and_its_actor_is_linear(scalar):
    problem = scalar.replace(initial_gain=0.1)
    model = LinearDDPG(
        "LinearPolicy",
        ChanceConstrainedLQRVecEnv(32, 1000, problem, 0),
        seed=0,
        batch_size=128,
        actor_learning_rate=3e-3,
    ).learn(80_000)
    assert score(problem, model.controller).cost < 1.2 * 1.618  # the start costs 5.3
    x = np.array([[0.0], [700.0], [1400.0]])
    u = model.predict(x)[0]
    assert u[0] == 0 and u[2] == 2 * u[1] and u[1] == np.float32(-model.controller.K[0, 0] * 700)


@pytest.mark.slow
def test_ddpg_survives_instability(scalar):
    env = ChanceConstrainedLQRVecEnv(32, 1000, scalar.replace(initial_gain=0.5))
    model = LinearDDPG("LinearPolicy", env, seed=0, actor_learning_rate=30.0, learning_starts=100, batch_size=32).learn(
        20_000
    )
    assert model.setbacks > 0 and np.isfinite(model.controller.K).all()
