"""All that reads format 1, in which models and replay buffers pickled classes from private modules.

Those modules are gone. A class that is public is read as today's. Any other is read as a plain record of its
attributes, which are then given format 2's names.
"""

import base64
import importlib
import io
import json
import pickle
import zipfile
from types import SimpleNamespace
from typing import Any

from cclqr_gym.envs.env import ChanceConstrainedLQREnv
from cclqr_gym.envs.vec_env import ChanceConstrainedLQRVecEnv

from . import serialization

# By class name: where the public ones are now.
_PUBLIC = {
    "LinearPolicy": "cclqr_gym.agents:LinearPolicy",
    "LinearTD3Policy": "cclqr_gym.agents:LinearDDPGPolicy",
    "RepricedBuffer": "cclqr_gym.agents.ddpg.buffers:LagrangianReplayBuffer",
    "Verdict": "cclqr_gym.agents:Verdict",
    "Controller": "cclqr_gym:Controller",
    "Problem": "cclqr_gym:Problem",
}
_STILL_THERE = ("cclqr_gym.noise", "cclqr_gym.constraints", "cclqr_gym.wrappers", "cclqr_gym.exact")


class _Record(SimpleNamespace):
    pass


class _Env(ChanceConstrainedLQREnv):
    """An environment that was saved with its model becomes a new one with the same arguments."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        super().__init__(old["problem"], old["dynamics"].lam, render_mode=old["render_mode"])
        self.spec, self.__class__ = old.get("spec"), ChanceConstrainedLQREnv  # type: ignore[assignment]


class _VecEnv(ChanceConstrainedLQRVecEnv):
    def __setstate__(self, old: dict[str, Any]) -> None:
        arguments = old["num_envs"], old["simulator"].time_limit, old["problem"], old["dynamics"].lam
        super().__init__(*arguments, render_mode=old["render_mode"])
        self.__class__ = ChanceConstrainedLQRVecEnv  # type: ignore[assignment]


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if not module.startswith("cclqr_gym.") or (module in _STILL_THERE and name != "Signals"):
            return super().find_class(module, name)
        if name in _PUBLIC:
            module, name = _PUBLIC[name].split(":")
            return getattr(importlib.import_module(module), name)
        return {"ChanceConstrainedLQREnv": _Env, "ChanceConstrainedLQRVecEnv": _VecEnv}.get(name, _Record)


def replay_buffer(content: bytes) -> dict[str, Any]:
    """The attributes of a pickled replay buffer."""
    return vars(_Unpickler(io.BytesIO(content)).load())


def upgrade(old: zipfile.ZipFile, custom_objects: dict[str, Any]) -> tuple[bytes, dict[str, Any]]:
    """A `model.zip` of format 1 in format 2, and `custom_objects` with those that SB3 could not unpickle."""
    data = json.loads(old.read("data"))

    def pickled(value: Any) -> bytes:
        return base64.b64decode(value.get(":serialized:", "")) if isinstance(value, dict) else b""

    def unpickled(value: Any) -> Any:
        return _Unpickler(io.BytesIO(content)).load() if (content := pickled(value)) else value

    def take(key: str, default: Any = None) -> Any:
        return unpickled(data.pop(key, default))

    for key in ("format", "replay_buffer_class", "_first_step", "_stopping"):
        data.pop(key, None)
    attributes = {key: take(key) for key in ("delta", "initial_gain", "exploration")}
    state = {key: take(key) for key in ("converged", "verdict", "lam", "check_steps") if key in data}
    state["delivered"] = take("_delivered", ())
    attributes["state"] = state | (_ddpg(take) if "_briefing" in data else _npg(take))
    if "env" in data:
        data["_last_obs"] = None  # the new environment has to be reset
    left = [key for key in data if key not in custom_objects and b"cclqr_gym" in pickled(data[key])]

    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as new:
        for name in old.namelist():
            new.writestr(name, json.dumps(data) if name == "data" else old.read(name))
        serialization.write(new, attributes)
    return content.getvalue(), custom_objects | {key: unpickled(data[key]) for key in left}


def _table(record: _Record | None, **renamed: str) -> dict[str, Any] | None:
    """A record's attributes, with `renamed` giving old name=new name."""
    return None if record is None else {renamed.get(key, key): value for key, value in vars(record).items()}


def _ddpg(take: Any) -> dict[str, Any]:
    return {
        "prior": _table(take("_briefing")),
        "search": _table(take("search")),
        "setbacks": take("setbacks", 0),
        "stable_actors": take("_good"),
        "recent_steps": take("_recent"),
        "epoch_start": take("_reviewed"),
        "exploration": take("_std"),
        "reward_scale": take("_reward_scale", (0.0, 1.0)),
    }


def _npg(take: Any) -> dict[str, Any]:
    state = {"entropy": take("_entropy"), "start_steps": take("_start_steps"), "snapshots": take("_snapshots")}
    if (training := take("_training")) is None:
        return state
    critic = {}
    if hasattr(training.critic, "phi"):
        critic = {key: getattr(training.critic, key) for key in ("phi", "scale", "updates")}
        critic["gauss_newton"] = training.critic.matrix
    backtracking = _table(training.guard, trust="step_scale", taken_back="setbacks") or {}
    return state | {
        "training": {
            "prior": _table(training.briefing),
            "objective": training.goal,
            "episodic": training.episodic,
            "critic": critic,
            "iterate": _iterate(training.progress),
            "backtracking": backtracking | {"history": [_iterate(each) for each in training.guard.history]},
        }
    }


def _iterate(progress: _Record) -> dict[str, Any]:
    return {
        "actor": _table(progress.actor),
        "curvature": {"matrix": progress.pace.curvature, "error": progress.pace.error},
        "exploration_scale": progress.pace.appetite,
        "average": _table(progress.average, travelling="transient"),
        "search": _table(progress.search),
        "correlation_time": progress.memory,
    }
