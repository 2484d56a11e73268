"""One way to ask for actions, whether the agent is an SB3 model, a torch module or a function."""

import inspect
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from cclqr_gym.core import validation as check
from cclqr_gym.core.errors import InputError
from cclqr_gym.core.validation import Array
from cclqr_gym.envs.evaluation import is_recurrent

AS_FUNCTION = "Give a function from one observation to its action instead"


class Adapter(ABC):
    """An agent's actions for several copies of an environment at once, without exploration."""

    def __init__(self, agent: Any) -> None:
        self.agent = agent
        self.state: Any = None  # a recurrent agent's, for all the copies

    @abstractmethod
    def act(self, observations: Sequence[Any]) -> Sequence[Any]:
        """An action for each copy's observation."""

    def keeps_copies_apart(self, observations: Sequence[Any]) -> bool:
        """Whether what it sees of one copy has no bearing on what it does in another."""
        return True

    def predict(
        self, y: Array, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, bool]:
        """SB3's call, for one vector or for rows of them."""
        if state is None:
            self.state = None
        return np.array(self.act(list(np.atleast_2d(y)))).reshape(*y.shape[:-1], -1), True


class Predicting(Adapter):
    """Anything with SB3's `predict`."""

    def __init__(self, agent: Any) -> None:
        super().__init__(agent)
        self._is_recurrent = is_recurrent(agent)

    def act(self, observations: Sequence[Any]) -> Sequence[Any]:
        starts = np.full(len(observations), self.state is None)
        carried = {"state": self.state, "episode_start": starts} if self._is_recurrent else {}
        actions, self.state = self.agent.predict(_stacked(observations), deterministic=True, **carried)
        return actions


class Function(Adapter):
    """A function of one observation."""

    def act(self, observations: Sequence[Any]) -> Sequence[Any]:
        return [self._action(self.agent(observation)) for observation in observations]

    def keeps_copies_apart(self, observations: Sequence[Any]) -> bool:
        """It may hold a memory of its own, which shows when the same observations come in another order."""
        return np.array_equal(self.act(observations), self.act(observations[::-1])[::-1])

    @staticmethod
    def _action(result: Any) -> Array:
        if isinstance(result, tuple) and len(result) == 2 and result[1] is None:  # as from SB3's `predict`
            result = result[0]
        try:
            return np.array(result.detach().cpu().numpy() if hasattr(result, "detach") else result)
        except ValueError:
            raise InputError(f"the agent must return an action, but returned {check.brief(result)}") from None


class Module(Adapter):
    """A torch module of a batch of observations. It returns the actions, their distribution, or (actions, state)."""

    def __init__(self, agent: Any) -> None:
        import torch

        super().__init__(agent)
        tensors = (each for each in (*agent.parameters(), *agent.buffers()) if each.is_floating_point())
        self._like = next(tensors, torch.zeros(0))

    def act(self, observations: Sequence[Any]) -> Sequence[Any]:
        import torch

        batch, modes = _stacked(observations), [(each, each.training) for each in self.agent.modules()]
        as_tensor = self._like.new_tensor
        batch = {key: as_tensor(value) for key, value in batch.items()} if isinstance(batch, dict) else as_tensor(batch)
        try:
            for each, _ in modes:  # dropout is exploration, and a batch norm would go on learning
                each.training = False
            with torch.no_grad():
                result = self.agent(batch, *self._carried(len(observations)))
        except NotImplementedError:
            raise InputError(f"{type(self.agent).__name__} has no forward method. {AS_FUNCTION}") from None
        finally:
            for each, mode in modes:
                each.training = mode
        if isinstance(result, tuple) and len(result) == 2 and self._takes_state():
            result, self.state = result
        if isinstance(result, torch.distributions.Distribution):
            result = _centre(result)
        if not isinstance(result, torch.Tensor):
            name = type(self.agent).__name__
            raise InputError(f"{name} returns a {type(result).__name__}, of which the action is unclear. {AS_FUNCTION}")
        return list(result.cpu().numpy())

    def _takes_state(self) -> bool:
        if (schema := getattr(self.agent.forward, "schema", None)) is not None:  # TorchScript
            return len(schema.arguments) > 2
        return len(inspect.signature(self.agent.forward).parameters) > 1

    def _carried(self, copies: int) -> tuple[Any, ...]:
        if self.state is None and hasattr(first := getattr(self.agent, "initial_state", None), "expand"):
            return (first.expand(copies, -1),)  # type: ignore[union-attr]
        if self.state is None and not isinstance(self.agent, sys.modules["torch"].jit.ScriptModule):
            needed = [p for p in inspect.signature(self.agent.forward).parameters.values() if p.default is p.empty]
            return (None,) * (sum(p.kind is p.POSITIONAL_OR_KEYWORD for p in needed) == 2)
        return () if self.state is None else (self.state,)


def adapter(agent: Any) -> Adapter:
    """The one that suits the agent."""
    if isinstance(agent, type) or not (hasattr(agent, "predict") or callable(agent)):
        kinds = "an SB3 model, a function of the observation or a torch module"
        raise InputError(f"an agent is {kinds}, but found {check.brief(agent)}")
    if hasattr(agent, "predict"):
        return Predicting(agent)
    is_module = "torch" in sys.modules and isinstance(agent, sys.modules["torch"].nn.Module)
    return Module(agent) if is_module else Function(agent)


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
