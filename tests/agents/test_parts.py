"""NPG's parts: which are chosen, what is refused, and that a user's own work like those that are built in."""

import io
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.callbacks import BaseCallback
from test_compatibility import names_in

from cclqr_gym import InputError, load_problem, score
from cclqr_gym.agents import GNPG, NPG, parts
from cclqr_gym.scripts.training.learners import Settings, exact_reference, make_learner
from cclqr_gym.vec_env import ChanceConstrainedLQRVecEnv


def batched(problem="uav", lam=10.0, copies=512):
    return ChanceConstrainedLQRVecEnv(copies, None, problem, lam)


class Falling(parts.StepRule):
    """Counts its own calls."""

    calls = 0

    def step_size(self, update, direction):
        self.calls += 1
        return 0.1 / np.sqrt(self.calls) / np.linalg.norm(direction)


class RunningSquare(parts.Critic):
    """V(z) = weight·|z|², whose weight is written in place."""

    def reset(self, states, seed):
        self.weight = np.zeros(1, np.float32)

    def fit(self, batch, rewards, gamma, eta):
        found = parts.advantages(batch, rewards, lambda z: self.weight * np.sum(z**2, axis=0), gamma, eta)[0]
        self.weight += 0.01 * np.mean(found * np.sum(batch.z**2, axis=0))
        return found


@pytest.mark.parametrize(
    "options",
    [{}, {"batch_size": 4096}, {"gamma": 0.99}, {"average": "best"}, {"step_size": 0.005}, {"delta": 0.1}],
)
@pytest.mark.parametrize(("problem", "estimator"), [("uav", parts.PairedNoise), ("dcdc", parts.SmoothedRisk)])
def test_no_other_argument_switches_the_estimator(problem, estimator, options):
    model = NPG("LinearPolicy", batched(problem), seed=0, **options)
    assert type(model.parts.estimator) is estimator


@pytest.mark.parametrize(
    ("env", "options", "estimator", "cause"),
    [
        (lambda: gym.Wrapper(gym.make("ChanceConstrainedLQR-v0")), {}, parts.PairedNoise(), "control of the noise"),
        (batched, {"critic": "mlp"}, parts.PairedNoise(), "critic"),
        (batched, {"estimator": parts.LikelihoodRatio()}, parts.SmoothedRisk(), "fixed exploration"),
        (lambda: batched(load_problem("dcdc").replace(sensor_noise=0.1)), {}, parts.SmoothedRisk(), "hide"),
        (lambda: batched(load_problem("dcdc").replace(input_limit=9)), {}, parts.SmoothedRisk(), "input_limit"),
    ],
)
def test_an_estimator_that_cannot_work_is_not_chosen_and_is_refused(env, options, estimator, cause):
    assert type(NPG("LinearPolicy", env(), **options).parts.estimator) is parts.LikelihoodRatio
    with pytest.raises(InputError, match=cause):
        NPG("LinearPolicy", env(), **options | {"estimator": estimator})


@pytest.mark.parametrize(
    ("algorithm", "options", "message"),
    [
        (NPG, {"step_size": 0.01, "step_rule": parts.NewtonStep()}, "step_size is shorthand for step_rule"),
        (NPG, {"average": "tail", "averaging": parts.BestAverage()}, "average is shorthand"),
        (NPG, {"schedule": "pi", "multiplier_rule": parts.DualAscent()}, "schedule is shorthand"),
        (GNPG, {"metric": parts.Fisher()}, "GNPG is shorthand"),
        (NPG, {"paper": True, "critic": "quadratic"}, "does not go with critic"),
        (NPG, {"paper": True, "backtracking": False}, "does not go with backtracking"),
        (NPG, {"step_rule": parts.NewtonStep}, r"write NewtonStep\(\)"),
        (NPG, {"metric": "fisher"}, "subclass cclqr_gym.agents.parts.Metric"),
    ],
)
def test_two_choices_of_a_part_or_none_of_its_kind_are_refused(algorithm, options, message):
    with pytest.raises(InputError, match=message):
        algorithm("LinearPolicy", batched(), **options)


def test_shorthand_is_its_parts():
    short = GNPG("LinearPolicy", batched(), delta=0.1, step_size=0.01, average="best", schedule="paper", seed=0)
    given = {"step_rule": parts.NormalisedStep(0.01), "averaging": parts.BestAverage(), "metric": parts.GaussNewton()}
    long = NPG("LinearPolicy", batched(), delta=0.1, multiplier_rule=parts.ClippedAscent(), seed=0, **given)
    np.testing.assert_array_equal(*(each.learn(150_000).controller.K for each in (short, long)))
    assert (NPG("LinearPolicy", batched(), delta=0.1, seed=0).learn(150_000).iterate != long.iterate).all()
    long.save(content := io.BytesIO())
    with zipfile.ZipFile(content) as archive:
        assert b"parts.NormalisedStep" in archive.read("data")
    assert all(
        name.startswith((b"cclqr_gym.agents.parts", b"cclqr_gym.agents.Lin")) or name == b"cclqr_gym.agents"
        for name in names_in(content.getvalue())
    )


def test_own_parts_that_learn_are_saved_and_resume_exactly_after_a_stop(tmp_path):
    class Stop(BaseCallback):
        def _on_step(self):  # in the rollout without exploration, which comes after the parts have been called
            return self.model.parts.step_rule.calls < 3

    options = {"step_rule": (rule := Falling()), "critic": RunningSquare(), "delta": 0.1, "seed": 0, "batch_size": 2048}
    stopped = NPG("LinearPolicy", batched(), **options).learn(10**6, Stop())
    assert stopped.status == "interrupted" and stopped.parts.step_rule.calls == 2 and rule.calls == 0
    stopped.save(tmp_path / "model")
    resumed = NPG.load(tmp_path / "model", batched()).learn(20_000, reset_num_timesteps=False)
    whole = NPG("LinearPolicy", batched(), **options).learn(resumed.num_timesteps)
    assert resumed.parts.step_rule.calls == whole.parts.step_rule.calls > 5
    assert (resumed.iterate == whole.iterate).all() and resumed.parts.critic.weight == whole.parts.critic.weight != 0


def test_own_exploration_averaging_and_multipliers_are_followed():
    class Halving(parts.ExplorationRule):
        def stretch(self, update, iterate, reward_scale):
            return 0.5

    class First(parts.Averaging):
        def observe(self, update):
            vars(self).setdefault("first", update.actor.weights)

        def weights(self, average, latest):
            return self.first

    class Seven(parts.MultiplierRule):
        def next_lam(self, search, progress):
            return np.full(len(search.risk), 7.0)

    own = {"exploration_rule": Halving(), "averaging": First(), "multiplier_rule": Seven()}
    model = NPG("LinearPolicy", batched(), exploration=4, delta=0.1, estimator=parts.LikelihoodRatio(), seed=0, **own)
    model.learn(10**6, lambda *_: model._n_updates < 3)
    assert model.lam == pytest.approx(7) and (model.policy.exploration.numpy() == 0.5 * np.eye(2)).all()
    np.testing.assert_array_equal(model.controller.K, load_problem("uav").initial_gain)
    assert (model.iterate != model.controller.K).all()


def test_a_step_that_is_no_number_is_refused():
    class Broken(parts.StepRule):
        def step_size(self, update, direction):
            return np.nan

    with pytest.raises(InputError, match="step is not finite"):
        NPG("LinearPolicy", batched(), step_rule=Broken()).learn(10**5)


def test_the_best_ten_are_ranked_without_the_cost_of_wide_exploration():
    model = NPG("LinearPolicy", batched("dcdc", 5), average="best", seed=0).learn(10**6)
    iterate, problem = model._state.training.iterate, load_problem("dcdc")
    plain, exploring = (
        5 * problem.deltas[0] - score(problem, model.controller, exploration=variance).lagrangian(5)
        for variance in (0, iterate.actor.exploration.item() ** 2)
    )
    ranked = np.mean([reward for reward, _ in iterate.average.best])
    assert isinstance(model.parts.estimator, parts.SmoothedRisk) and abs(ranked - plain) < abs(ranked - exploring) / 4


@pytest.mark.parametrize("name", sorted(vars(parts.Parts.paper()).keys() - {"metric"}))
def test_an_ablation_replaces_one_part(name):
    problem, settings = load_problem("dcdc"), Settings(ablation=name)
    usual, found = (make_learner(problem, each.checked(problem)) for each in (Settings(), settings))
    changed = {key for key, value in found.parts.names().items() if value != usual.parts.names()[key]}
    assert changed == {name} | ({"estimator"} if name == "exploration_rule" else set())
    reference = exact_reference(problem, Settings(ablation=name, lam=[1]))
    assert reference.exploration == (found.exploration or 0) == (name == "exploration_rule")


def test_a_huge_lam_does_not_overflow(uav):
    model = GNPG("LinearPolicy", batched(lam=1e30), seed=0).learn(10**5)
    assert score(uav, model.controller).risk < 0.9 * score(uav, uav.initial_gain).risk


@pytest.mark.parametrize("value", [None, np.zeros((7, 3))], ids=["None", "shape"])
@pytest.mark.parametrize(
    ("argument", "base", "method"),
    [
        ("critic", parts.Critic, "fit"),
        ("metric", parts.Metric, "direction"),
        ("step_rule", parts.StepRule, "step_size"),
        ("averaging", parts.Averaging, "weights"),
    ],
)
def test_a_part_that_returns_the_wrong_thing_is_named(argument, base, method, value):
    wrong = type("Wrong", (base,), {method: lambda *arguments: value})()
    with pytest.raises(InputError, match="Wrong must return"):
        NPG("LinearPolicy", batched("uav", 5), seed=0, **{argument: wrong}).learn(30_000)
