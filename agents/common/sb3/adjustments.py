"""Settings of the user's environment that a learner changes for a while, and then puts back."""

from collections.abc import Iterator
from contextlib import contextmanager

from stable_baselines3.common.vec_env import VecCheckNan, VecEnv, VecMonitor, VecNormalize, unwrap_vec_normalize


def outer_normaliser(env: VecEnv | None) -> VecNormalize | None:
    """The `VecNormalize` whose work can be undone, because no wrapper around it changes the steps."""
    while isinstance(env, VecMonitor | VecCheckNan):
        env = env.venv
    return env if isinstance(env, VecNormalize) else None


@contextmanager
def without_penalty(env: VecEnv) -> Iterator[None]:
    """Let the reward be the cost alone, as the user's wrappers shape it, for a learner that has its own multiplier.

    The penalty cannot be taken out afterwards, since a wrapper may have scaled or clipped it. `VecNormalize` is
    kept from rescaling the reward, which would move the cost against that multiplier.
    """
    before = env.get_attr("lam") if env.has_attr("set_lam") else []
    if before:
        env.env_method("set_lam", 0.0)
    try:
        with _normaliser_set(env, "norm_reward", False):
            yield
    finally:
        for index, lam in enumerate(before):
            env.env_method("set_lam", lam, indices=index)


@contextmanager
def frozen_normalisation(env: VecEnv) -> Iterator[None]:
    """Hold `VecNormalize`'s statistics still, since they are part of the controller that is being tested."""
    with _normaliser_set(env, "training", False):
        yield


@contextmanager
def _normaliser_set(env: VecEnv, name: str, value: bool) -> Iterator[None]:
    if (normaliser := unwrap_vec_normalize(env)) is None:
        yield
        return
    before = getattr(normaliser, name)
    setattr(normaliser, name, value)
    try:
        yield
    finally:
        setattr(normaliser, name, before)
