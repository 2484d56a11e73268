import pickle

import gymnasium as gym
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from cclqr_gym import InputError
from cclqr_gym.scripts.common.stored_agents import normalised


def test_other_statistics_are_refused_by_no_assert_of_a_library(tmp_path):
    path, tank = tmp_path / "statistics.pkl", gym.make("cclqr/Tank-v0")
    VecNormalize(DummyVecEnv([lambda: tank]), clip_obs=3).save(str(path))
    assert normalised(tank, path).clip_obs == 3
    with pytest.raises(InputError, match=r"shape \(1,\), not \(4,\)"):
        normalised(gym.make("cclqr/UAV-v0"), path)
    for content in (pickle.dumps({}), b"no pickle"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="holds no VecNormalize"):
            normalised(tank, path)
