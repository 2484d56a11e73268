"""What every learner adds to Stable-Baselines3's `BaseAlgorithm`: one state, its findings, and how it is saved."""

import io
import zipfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from gymnasium.vector import VectorEnv
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import VecEnv

from cclqr_gym import Controller, InputError
from cclqr_gym.benchmark.envs import TaskVectorEnv
from cclqr_gym.benchmark.vec_env import TaskVecEnv
from cclqr_gym.certification.budget import Budget
from cclqr_gym.certification.delivery import Delivery, Milestones, Status, deliver
from cclqr_gym.certification.frontier import Frontier
from cclqr_gym.certification.verdict import Verdict
from cclqr_gym.core import validation as check
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.vec_env import ChanceConstrainedLQRVecEnv
from cclqr_gym.envs.vector_env import ChanceConstrainedLQRVectorEnv
from cclqr_gym.exact.reference import ExactReference
from cclqr_gym.problem.prior import MAX_HISTORY, NO_INTEGRAL, PriorKnowledge
from cclqr_gym.sampling.actor import Actor
from cclqr_gym.sampling.base import Sampler
from cclqr_gym.sampling.residuals import Residuals

from . import format1, serialization
from .sb3.adjustments import outer_normaliser
from .sb3.files import read_file, write_file
from .sb3.samplers import COPIES, make_sampler, plant_digest, task_digest
from .start import given_start, windowed_start

T = TypeVar("T")
# These are saved beside the state, as JSON and arrays. SB3 saves the other attributes.
ARRAY_SETTINGS = ("delta", "initial_gain", "initial_offset", "exploration")


@dataclass(kw_only=True)
class LearnerState:
    """All that learning changes, besides the policy's parameters and SB3's counters. Each learner extends it."""

    delivered: tuple[Array, ...] = ()  # K and offset of the policy that the findings below are about
    plant: str = ""  # the digest of the plant that they are about, if it is known
    goal: tuple[str, ...] = ()  # the delta and the digest of the reward that the status is about
    converged: bool = False
    verdict: Verdict | None = None
    lam: Array | None = None
    check_steps: int = 0
    status: Status | None = None
    status_reason: str = ""
    violations: int = 0  # the steps of training that crossed a limit
    milestones: Milestones = field(default_factory=Milestones)
    residuals: Residuals = field(default_factory=Residuals)
    normalisation: Array | None = None  # the mean and the deviation by which `VecNormalize` scales the observations


class StateField(Generic[T]):
    """An attribute of a learner that is the field of the same name in its state."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, learner: Any, owner: type) -> T:
        return self if learner is None else getattr(learner._state, self.name)  # type: ignore[return-value]

    def __set__(self, learner: Any, value: T) -> None:
        setattr(learner._state, self.name, value)


class Finding(StateField[T]):
    """A field that reads as `lapsed` unless what it is about still `holds`."""

    def __init__(self, lapsed: T, holds: Callable[["Learner"], bool]) -> None:
        self.lapsed, self.holds = lapsed, holds

    def __get__(self, learner: Any, owner: type) -> T:
        return super().__get__(learner, owner) if learner is None or self.holds(learner) else self.lapsed


class Learner(BaseAlgorithm):
    """What every learner shares. Its findings are about the policy that it delivered, on its plant."""

    _state_class: ClassVar[type[LearnerState]]
    _least_copies: ClassVar[int] = COPIES  # of the package's own plant
    _hyperparameters: ClassVar[tuple[str, ...]] = ()  # its own attributes for TensorBoard's HParams tab

    _state: LearnerState
    affine: bool
    history: int = 0
    delta: Array | None
    initial_gain: Array | None = None
    initial_offset: Array | None = None  # from the operating input, at the set point
    exploration: Array | None = None
    exact_reference: ExactReference | None = None  # of the latest `learn`, where the environment has one
    _scored_tags: Sequence[str] = ()  # the `exact/` and `delivered/` tags with points, which a resumed run must end too

    converged = Finding(False, lambda learner: learner._status_holds())
    verdict = Finding[Verdict | None](None, lambda learner: learner._verdict_holds())
    lam = StateField[Array | None]()
    check_steps = StateField[int]()
    violations = StateField[int]()
    status_reason = Finding("", lambda learner: learner._status_holds())

    @property
    def status(self) -> Status | None:
        """Why the last `learn` stopped. It is None before that, and once the policy has been set from outside."""
        if not self._policy_is_delivered() or not (self._state.status or self.num_timesteps):
            return None
        if self._state.status in ("converged", "stalled") and not self._status_holds():
            return "budget"
        return self._state.status or ("converged" if self.converged else "budget")  # as the first release saved it

    @property
    def controller(self) -> Controller:
        """The controller that is delivered: `predict(..., deterministic=True)` as a matrix and an offset."""
        return self.policy.controller  # type: ignore[return-value]

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[Array, Any]:
        """The action, in the action space's type. Under `VecNormalize` it takes normalised observations."""
        self._note_normalisation()
        if (scaling := self._state.normalisation) is not None:
            observation = scaling[0] + scaling[1] * np.asarray(observation)
        action, state = self.policy.predict(observation, state, episode_start, deterministic)
        return action.astype(self.action_space.dtype), state

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        super().set_env(env, force_reset)
        self._forget_other_plants()

    def save(self, path: Any, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        """Save as SB3 does. Of this package's code, the file names only the policy's class."""
        self._note_normalisation()
        left_out, include = set(exclude or ()), set(include or ())
        state = {each.name: getattr(self._state, each.name) for each in fields(self._state)}
        hidden = {name for name in left_out - include if isinstance(getattr(type(self), name, None), StateField)}
        stored = {name: getattr(self, name) for name in ARRAY_SETTINGS if name not in left_out - include}
        stored["state"] = {name: value for name, value in state.items() if name not in hidden}
        super().save(content := io.BytesIO(), left_out, include)
        with zipfile.ZipFile(content, "a") as archive:
            serialization.write(archive, stored)
        write_file(path, "zip", content.getvalue())

    @classmethod
    def load(
        cls,
        path: Any,
        env: GymEnv | None = None,
        device: Any = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Load a model that this or an earlier release saved. The file holds pickles, so load only your own."""
        content, objects = read_file(path, "zip"), dict(custom_objects or {})
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if serialization.TABLES not in archive.namelist():
                    content, objects = format1.upgrade(archive, objects)
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                stored = serialization.read(archive)
        except (zipfile.BadZipFile, KeyError) as error:
            raise InputError(f"{path} is damaged, or is not a saved model: {error}") from None
        attributes = {"_state": serialization.build(cls._state_class, stored.pop("state"))} | stored
        findings = {name for name in dir(cls) if isinstance(getattr(cls, name, None), StateField)}
        attributes |= {name: objects[name] for name in objects.keys() & {*ARRAY_SETTINGS, *findings}} | kwargs
        for name in findings & attributes.keys():
            setattr(attributes["_state"], name, attributes.pop(name))
        model = super().load(io.BytesIO(content), env, device, objects, print_system_info, force_reset, **attributes)
        model._forget_other_plants()
        return model

    def _forget_other_plants(self) -> None:
        """Drop the findings if the environment is known to be another plant than the one that they are about."""
        if (
            self.env is not None
            and self._state.plant
            and (plant := plant_digest(self.env)) not in ("", self._state.plant)
        ):
            self.converged, self.verdict, self._state.plant = False, None, plant
            self._state.status, self.status_reason = "budget", ""

    def _note_normalisation(self) -> None:
        """Follow the environment's. A model that was loaded without one keeps what it was saved with."""
        if (normaliser := outer_normaliser(self.env)) is not None and normaliser.norm_obs:
            moments: Any = normaliser.obs_rms
            self._state.normalisation = np.array([moments.mean, np.sqrt(moments.var + normaliser.epsilon)])
        elif self.env is not None:
            self._state.normalisation = None

    def _delivery(
        self,
        sampler: Sampler,
        seed: np.random.SeedSequence,
        latest: Actor,
        budget: Budget,
        correlation_time: float,
        frontier: Callable[[Actor], Frontier] | None,
        is_tested: bool,
    ) -> Delivery:
        """The best of the run's actors. A given exploration is part of the objective, unless there is a delta."""
        return deliver(
            sampler,
            seed,
            latest,
            self._state.milestones.after(0, latest.weights).candidates(sampler.prior.is_linear),
            budget,
            delta=self.delta,
            correlation_time=correlation_time,
            frontier=frontier,
            is_tested=is_tested,
            is_noisy=self.exploration is not None and self.delta is None,
        )

    def _conclude(self, status: Status, reason: str = "", verdict: Verdict | None = None) -> None:
        self._state.status, self.status_reason, self._state.goal = status, reason, self._goal()
        self.converged, self.verdict = status == "converged", verdict

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), *ARRAY_SETTINGS, "_state", "exact_reference"]

    def _policy_is_delivered(self) -> bool:
        """Whether the policy is still the one that was learned, and not one set from outside."""
        return all(map(np.array_equal, self._state.delivered, ((found := self.controller).K, found.offset)))

    def _verdict_holds(self) -> bool:
        """Whether the policy and the delta are still those that were tested."""
        verdict, delta = self._state.verdict, np.ravel(np.array(self.delta, dtype=object))
        is_same = verdict is None or (len(delta) in (1, len(verdict.delta)) and bool(np.all(delta == verdict.delta)))
        return is_same and self._policy_is_delivered()

    def _status_holds(self) -> bool:
        """Whether, besides, nothing shows that the goal has changed."""
        pairs = zip(self._state.goal, self._goal() if self._state.goal else (), strict=True)
        return all(then == now or not (then and now) for then, now in pairs) and self._verdict_holds()

    def _goal(self) -> tuple[str, str]:
        digest = "" if self.env is None else task_digest(self.env, with_penalty=self.delta is None)
        return repr(np.ravel(np.array(self.delta, dtype=object)).tolist()), digest

    def _require_env(self) -> VecEnv:
        if self.env is None:
            raise InputError("the model has no environment; call set_env first")
        return self.env

    def _choose_start(self, history: int | None, initial_gain: Any, exploration: Any) -> PriorKnowledge:
        """Settle the window, the starting gain and the exploration, from the arguments and the environment."""
        prior = self._make_sampler(0).prior
        history = None if history is None else check.count("history", history, 0, MAX_HISTORY)
        if isinstance(initial_gain, Controller):
            history, initial_gain, self.initial_offset = windowed_start(initial_gain, prior, history, self.affine)
        self.history = prior.default_history if history is None else history
        prior = prior.windowed(self.history)
        self.initial_gain, self.exploration = given_start(prior, initial_gain, exploration)
        return prior

    def _make_sampler(self, seed: Any, history: int | None = None, copies: int | None = None) -> Sampler:
        sampler = make_sampler(self._require_env(), seed, history or self.history, copies or self._least_copies)
        if sampler.prior.integral:
            raise InputError(NO_INTEGRAL)
        if not sampler.is_cheap:  # or else every test is long, and the regressions would be most of the work
            sampler.residuals = self._state.residuals
        return sampler

    def _set_exact_reference(self, sampler: Sampler) -> None:
        variance = 0.0 if self.exploration is None else self.exploration**2
        self.exact_reference = sampler.exact_reference(self.delta, self.affine, variance)

    @staticmethod
    def _wrap_env(env: GymEnv, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        return BaseAlgorithm._wrap_env(_as_sb3(env), verbose, monitor_wrapper)


def _as_sb3(env: Any) -> Any:
    """Our Gymnasium vector environment as the `VecEnv` that SB3 needs. Others pass unchanged."""
    if type(env) is TaskVectorEnv:
        return TaskVecEnv(env)
    if type(env) is ChanceConstrainedLQRVectorEnv:
        simulator = env.simulator
        return ChanceConstrainedLQRVecEnv(env.num_envs, simulator.time_limit, env.problem, simulator.dynamics.lam)
    if isinstance(env, VectorEnv):
        raise InputError(
            "Stable-Baselines3 cannot use a Gymnasium vector environment; give one environment or a VecEnv"
        )
    return env
