"""The package's Gymnasium ids."""

import gymnasium

from cclqr_gym.problem.files.loading import TASK_IDS

from .task import EPISODE_STEPS

BARE, CUSTOM = "ChanceConstrainedLQR-v0", "cclqr/Custom-v0"


def register() -> None:
    """Register them, unless an earlier import has."""
    if BARE in gymnasium.registry:
        return
    gymnasium.register(
        BARE,
        entry_point="cclqr_gym.envs.env:ChanceConstrainedLQREnv",
        vector_entry_point="cclqr_gym.envs.vector_env:ChanceConstrainedLQRVectorEnv",
        max_episode_steps=1000,
    )
    for name, id in (*TASK_IDS.items(), (None, CUSTOM)):
        gymnasium.register(
            id,
            entry_point="cclqr_gym.benchmark.envs:TaskEnv",
            vector_entry_point="cclqr_gym.benchmark.envs:TaskVectorEnv",
            max_episode_steps=EPISODE_STEPS,
            kwargs={} if name is None else {"stored": name},
        )
