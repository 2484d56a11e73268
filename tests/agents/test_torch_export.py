"""Policies that leave through torch: traced, exported, or saved on their own."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from cclqr_gym import InputError
from cclqr_gym.agents import NPG, LinearDDPG, LinearPolicy
from cclqr_gym.agents.common.policies import assign
from cclqr_gym.baselines import CLQR, LQR, ScenarioMPC

pytestmark = [
    pytest.mark.filterwarnings(r"ignore:.*torch\.jit\..*(deprecated|not supported)"),
    # Torch 2.4 says these of any constant tensor in an export.
    pytest.mark.filterwarnings("ignore:(Attempted to insert a get_attr Node|Node .* does not reference an nn.Module)"),
]
READINGS = 3 * torch.randn(7, 4, generator=torch.Generator().manual_seed(0))


def exported(module, example):
    shapes = [{0: torch.export.Dim("batch")}] * len(example)
    # Older releases are strict by default, and then wrap a refusal in an error of their own.
    return torch.export.export(module, example, dynamic_shapes=shapes, strict=False).module()


WAYS = pytest.mark.parametrize("record", [torch.jit.trace, pytest.param(exported, marks=pytest.mark.slow)])


def learner(problem, algorithm=NPG, history=0):
    """Its policy, with every weight in use."""
    policy = algorithm("LinearPolicy", gym.make("ChanceConstrainedLQR-v0", problem=problem), history=history).policy
    holder = getattr(policy, "frame", policy)
    assign(holder, K=np.random.default_rng(0).normal(0, 0.3, holder.K.shape), offset=[0.3, -0.2])
    return policy


@pytest.fixture
def limited(uav):
    return uav.replace(input_limit=2)


@WAYS
@pytest.mark.parametrize("make", [learner, LQR, lambda problem: CLQR(problem, affine=True)])
def test_an_export_is_the_policy_without_exploration(record, make, limited):
    policy = make(limited)
    expected = policy.controller.predict(READINGS.numpy())[0]
    assert 0 < (np.abs(expected) == 2).mean() < 1
    np.testing.assert_allclose(record(policy, (READINGS[:2],))(READINGS), expected, atol=1e-12)
    np.testing.assert_allclose(policy.as_module().float()(READINGS[0]), expected[0], atol=1e-5)


def test_a_call_still_explores(uav):
    policy = learner(uav)
    mean = policy.controller.predict(READINGS.numpy())[0]
    np.testing.assert_allclose(policy(READINGS, deterministic=True), mean)
    assert (policy(READINGS).numpy() != mean).all()


def test_spaces_that_are_not_vectors():
    policy = LinearPolicy(spaces.Box(-9, 9, (2, 2)), spaces.Box(-9, 9, ()))
    assign(policy, K=[[1, 2, 3, 4]])
    squares = READINGS.reshape(-1, 2, 2)
    expected = -READINGS.double().numpy() @ [1, 2, 3, 4]
    np.testing.assert_allclose(torch.jit.trace(policy, squares[:2])(squares), expected)


@WAYS
@pytest.mark.parametrize("kind", ["npg", "lqg", pytest.param("ddpg", marks=pytest.mark.slow)])
def test_memory_goes_in_and_out_of_the_module(record, kind, limited, sensed):
    policy = LQR(sensed) if kind == "lqg" else learner(limited, NPG if kind == "npg" else LinearDDPG, history=2)
    module, readings = policy.as_module(), READINGS[:, : len(policy.controller.states)]
    state, expected_state = module.initial_state.repeat(len(readings), 1), None
    step = record(module, (readings[:2].clone(), state[:2].clone()))
    for t in range(4):
        reading = readings.roll(t, 0)
        action, state = step(reading, state)
        expected, expected_state = policy.predict(reading.numpy(), expected_state, t == 0, deterministic=True)
        np.testing.assert_allclose(action, expected, atol=1e-12)
    with pytest.raises(InputError, match="has memory"):
        module(readings)


@WAYS
def test_what_would_be_wrong_is_refused(record, uav, sensed):
    class Predicting(torch.nn.Module):
        def forward(self, observation):
            return torch.as_tensor(plain.predict(observation)[0])

    plain = LQR(uav)
    for policy, size, message in [
        (learner(uav, history=1), 4, "has memory.*as_module"),
        (LQR(sensed), 2, "has memory.*as_module"),
        (ScenarioMPC(uav), 4, "ScenarioMPC computes its actions in NumPy"),
        (Predicting(), 4, "predict works in NumPy"),
    ]:
        with pytest.raises(InputError, match=message):
            record(policy, (torch.ones(2, size),))


@pytest.mark.parametrize("kind", ["npg", "lqg", "clqr", pytest.param("ddpg", marks=pytest.mark.slow)])
def test_a_saved_policy_is_the_same(kind, limited, sensed, tmp_path):
    policy = {
        "npg": lambda: learner(limited, history=2),
        "ddpg": lambda: learner(limited, LinearDDPG, history=2),
        "lqg": lambda: LQR(sensed),
        "clqr": lambda: CLQR(sensed, delta=0.2, affine=True),
    }[kind]()
    policy.save(tmp_path / "policy")
    loaded = type(policy).load(tmp_path / "policy")
    state = loaded_state = None
    for t, reading in enumerate(READINGS.numpy()[:, : len(policy.controller.states)]):
        expected, state = policy.predict(reading, state, t == 0, deterministic=True)
        action, loaded_state = loaded.predict(reading, loaded_state, t == 0, deterministic=True)
        np.testing.assert_array_equal(action, expected)
