"""The vector environment's resets, beside those of Gymnasium's own `SyncVectorEnv`."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from cclqr_gym import InputError

ID = "ChanceConstrainedLQR-v0"


def flat(info):
    return {
        key: flat(value)
        if isinstance(value, dict)
        else [None if x is None else np.ravel(x + 0.0).round(9).tolist() for x in value]
        for key, value in info.items()
    }


@pytest.mark.parametrize("mode", AutoresetMode)
def test_each_mode_steps_as_gymnasiums_own(scalar, mode):
    settings = {"problem": scalar.replace(noise=0), "max_episode_steps": 3}
    ours = gym.make_vec(ID, 3, autoreset_mode=mode, **settings)
    theirs = gym.make_vec(ID, 3, "sync", vector_kwargs={"autoreset_mode": mode}, **settings)
    assert ours.metadata["autoreset_mode"] is mode

    def path(env):
        found = [env.reset(seed=[1, None, 3])[0].tolist()]
        for t in range(9):
            *step, info = env.step(np.array([[0.5], [1.0], [2.0]]))
            found.append([(part + 0.0).round(9).tolist() for part in step] + [flat(info)] * bool(info))
            if (mask := step[3] & (mode is AutoresetMode.DISABLED) | (np.arange(3) == t)).any() and t != 2:
                found.append(env.reset(options={"reset_mask": mask})[0].tolist())
            elif mode is AutoresetMode.DISABLED and step[3].any():
                found.append(env.reset(options={"reset_mask": step[3]})[0].tolist())
        return found

    assert path(ours) == path(theirs)


def test_a_copys_own_seed_decides_its_noise():
    def path(seeds):
        env = gym.make_vec(ID, len(seeds), max_episode_steps=2)
        return np.array([env.reset(seed=seeds)[0], *(env.step(np.zeros((len(seeds), 2)))[0] for _ in range(5))])

    one, other = path([7, 8, 7]), path([8, None])
    assert (one[:, 0] == one[:, 2]).all() and (one[:, 1] == other[:, 0]).all() and (one[:, 0] != one[:, 1]).all()


def test_bad_resets_are_refused():
    env = gym.make_vec(ID, 2, autoreset_mode="Disabled", max_episode_steps=1)
    with pytest.raises(InputError, match="one for each"):
        env.reset(seed=[1])
    with pytest.raises(InputError, match="2 booleans"):
        env.reset(options={"reset_mask": np.array([1, 0])})
    env.reset()
    env.step(np.zeros((2, 2)))
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros((2, 2)))
