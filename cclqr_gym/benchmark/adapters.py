"""One way to ask for actions, whether the agent is an SB3 model, a torch module or a function."""

import copy
import inspect
import sys
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array

AS_FUNCTION = "Give a function from one observation to its action instead"
REPLAYED = 4096  # of a function's latest calls, among which even a latch that seldom trips shows


class Adapter(ABC):
    """An agent's actions for several copies of an environment at once, without exploration if it can be told so."""

    is_batched = True  # it keeps each copy's memory apart

    def __init__(self, agent: Any, call: Any) -> None:
        self.agent, self._parameters = agent, _parameters(call)
        self.options = {"deterministic": True} if "deterministic" in self._parameters else {}
        self.state: Any = None  # a recurrent agent's, for all the copies
        self._copies = 1

    @abstractmethod
    def _act(self, observations: Sequence[Any]) -> Sequence[Any]: ...

    def act(self, observations: Sequence[Any]) -> Sequence[Any]:
        """An action for each copy's observation."""
        self._copies = len(observations)
        try:
            return self._act(observations)
        except InputError:
            raise
        except Exception as error:
            shape = "" if isinstance(observations[0], dict) else f" of shape {np.shape(observations[0])}"
            raise InputError(f"the agent failed on an observation{shape}: {error!r}") from error

    def has_hidden_influence(self) -> bool:
        """Whether its actions so far depended on chance, or on a memory that is out of sight."""
        return False

    def predict(
        self, y: Array, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, bool]:
        """SB3's call, for rows of observations. A lone one is repeated for a module, whose own state may have rows."""
        if state is None:
            self.state = None
        rows = list(y) if y.ndim > 1 else [y] * (self._copies if self.is_batched else 1)
        actions = np.array(self.act(rows)).reshape(len(rows), -1)
        return actions if y.ndim > 1 else actions[0], True


class Predicting(Adapter):
    """Anything with `predict`, as SB3 or scikit-learn has it."""

    def _act(self, observations: Sequence[Any]) -> Sequence[Any]:
        starts = np.full(len(observations), self.state is None)
        carried = {"state": self.state, "episode_start": starts} if "episode_start" in self._parameters else {}
        result = self.agent.predict(_stacked(observations), **self.options, **carried)
        actions, self.state = result if isinstance(result, tuple) else (result, None)
        return actions


class Function(Adapter):
    """A function of one observation."""

    is_batched = False

    def __init__(self, agent: Any, call: Any) -> None:
        super().__init__(agent, call)
        self._calls: deque[tuple[Any, Array]] = deque(maxlen=REPLAYED)

    def _act(self, observations: Sequence[Any]) -> Sequence[Any]:
        calls = [(copy.copy(observation), self._action(observation)) for observation in observations]
        self._calls.extend(calls)
        return [action for _, action in calls]

    def has_hidden_influence(self) -> bool:
        """That shows when the observations that it met come again, in another order."""
        calls = list(self._calls)
        order = np.random.default_rng(0).permutation(len(calls))
        return any(not np.array_equal(self._action(calls[i][0]), calls[i][1]) for i in order)

    def _action(self, observation: Any) -> Array:
        result = self.agent(observation, **self.options)
        if isinstance(result, tuple) and len(result) == 2 and result[1] is None:  # as from SB3's `predict`
            result = result[0]
        action = np.array(result.detach().cpu().numpy() if hasattr(result, "detach") else result)
        if action.dtype.kind not in "biuf":
            raise InputError(f"the agent must return an action, but returned {check.brief(result)}")
        return action


class Module(Adapter):
    """A torch module of a batch of observations. It returns the actions, their distribution, or (actions, state)."""

    def __init__(self, agent: Any, call: Any) -> None:
        import torch

        super().__init__(agent, call)
        tensors = (each for each in (*agent.parameters(), *agent.buffers()) if each.is_floating_point())
        self._like, self._rng_state = next(tensors, torch.zeros(0)), torch.get_rng_state()
        # A state is a second argument that is needed, or that is None at first.
        defaults = list(self._parameters.values())[1:2]
        self._takes_state = any(each is None or each is inspect.Parameter.empty for each in defaults)

    def _act(self, observations: Sequence[Any]) -> Sequence[Any]:
        import torch

        batch, modes = _stacked(observations), [(each, each.training) for each in self.agent.modules()]
        as_tensor = self._like.new_tensor
        batch = {key: as_tensor(value) for key, value in batch.items()} if isinstance(batch, dict) else as_tensor(batch)
        if self.state is None and isinstance(first := getattr(self.agent, "initial_state", None), torch.Tensor):
            self.state = first.expand(len(observations), -1)
        try:
            for each, _ in modes:  # dropout is exploration, and a batch norm would go on learning
                each.training = False
            with torch.no_grad():
                result = self.agent(batch, *[self.state] * self._takes_state, **self.options)
        except NotImplementedError:
            raise InputError(f"{type(self.agent).__name__} has no forward method. {AS_FUNCTION}") from None
        finally:
            for each, mode in modes:
                each.training = mode
        if isinstance(result, tuple) and len(result) == 2 and self._takes_state:
            result, self.state = result
        if isinstance(result, torch.distributions.Distribution):
            result = _centre(result)
        if not isinstance(result, torch.Tensor):
            name = type(self.agent).__name__
            raise InputError(f"{name} returns a {type(result).__name__}, of which the action is unclear. {AS_FUNCTION}")
        return list(result.cpu().numpy())

    def has_hidden_influence(self) -> bool:
        return not self._rng_state.equal(sys.modules["torch"].get_rng_state())


def adapter(agent: Any) -> Adapter:
    """The one that suits the agent."""
    if isinstance(agent, type) or not (hasattr(agent, "predict") or callable(agent)):
        kinds = "an SB3 model, a function of the observation or a torch module"
        raise InputError(f"an agent is {kinds}, but found {check.brief(agent)}")
    if getattr(agent, "__name__", "") in ("predict", "forward"):  # a bound method stands for its owner
        agent = getattr(agent, "__self__", agent)
    if hasattr(agent, "predict"):
        return Predicting(agent, agent.predict)
    if "torch" in sys.modules and isinstance(agent, sys.modules["torch"].nn.Module):
        return Module(agent, agent.forward)
    return Function(agent, agent)


def _parameters(call: Any) -> Mapping[str, Any]:
    """The default of each argument that has a name. A `predict` that takes any keyword takes SB3's."""
    if (schema := getattr(call, "schema", None)) is not None:  # TorchScript
        return {each.name: each.default_value for each in schema.arguments[1:]}
    try:
        parameters = inspect.signature(call).parameters.values()
    except (TypeError, ValueError):  # compiled code need not have one
        return {}
    named = {each.name: each.default for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)}
    is_open = getattr(call, "__name__", "") == "predict" and any(each.kind is each.VAR_KEYWORD for each in parameters)
    return named | ({"deterministic": True} if is_open else {})


def _stacked(observations: Sequence[Any]) -> Any:
    if isinstance(observations[0], dict):
        return {key: np.array([each[key] for each in observations]) for key in observations[0]}
    return np.array(observations)


def _centre(distribution: Any) -> Any:
    """The most likely action. A squashed Gaussian has none in closed form, and gives its squashed mean."""
    if not hasattr(distribution, "transforms"):
        return distribution.mode
    centre = _centre(distribution.base_dist)
    for transform in distribution.transforms:
        centre = transform(centre)
    return centre
