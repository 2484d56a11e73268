"""Saved Stable-Baselines3 models and their statistics, as the command line names them."""

import inspect
import json
import pickle
import zipfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from cclqr_gym import InputError, agents


def load_agent(path: Path) -> Any:
    """The model of any algorithm on SB3's API, with all that scoring needs. The file holds pickles."""
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    try:
        with zipfile.ZipFile(path) as archive:
            settings = json.loads(archive.read("data"))
        if (learner := _learner_class(settings)) is not None:
            return learner.load(path)
        data, parameters, _ = load_from_zip_file(path, device="cpu")
        assert data is not None
        options = data["policy_kwargs"] | ({"use_sde": True} if data.get("use_sde") else {})
        if "lr_schedule" in inspect.signature(data["policy_class"]).parameters:
            options["lr_schedule"] = lambda _: 0.0
        policy = data["policy_class"](data["observation_space"], data["action_space"], **options)
        policy.load_state_dict(parameters["policy"])
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} is not a Stable-Baselines3 model that loads here: {error!r}") from None
    return SimpleNamespace(**data | {"predict": policy.predict})


def _learner_class(settings: dict[str, Any]) -> Any:
    """This package's learner that has these settings, if one does. GNPG's policy is NPG's."""
    known = {"actor_learning_rate": agents.LinearDDPG, "least_history": agents.SysID, "overtime": agents.NPG}
    return next((learner for key, learner in known.items() if key in settings), None)


def normalised(env: Any, path: Path) -> VecNormalize:
    """The environment behind the statistics that `VecNormalize.save` wrote."""
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    venv = env if isinstance(env, VecEnv) else DummyVecEnv([lambda: env])
    refusal = f"{path} holds no VecNormalize for this environment"
    try:
        statistics = pickle.loads(path.read_bytes())
    except Exception as error:  # what is no pickle can raise anything
        raise InputError(f"{refusal}: {error}") from None
    if not isinstance(statistics, VecNormalize):
        raise InputError(f"{refusal}, but a {type(statistics).__name__}")
    # SB3 checks this by an assert, which `python -O` leaves out.
    if (found := statistics.observation_space.shape) != (needed := venv.observation_space.shape):
        raise InputError(f"{refusal}: its observations have shape {found}, not {needed}")
    statistics.set_venv(venv)
    return statistics
