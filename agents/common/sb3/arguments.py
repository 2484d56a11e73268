"""The arguments that Stable-Baselines3's users pass by habit and that a learner cannot honour, with what to use."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from cclqr_gym import InputError, InputWarning
from cclqr_gym.core import validation as check

MIN_BATCH_SIZE = 16  # anything less is a slip of the hand
_NOISE = "give exploration, the noise's standard deviation on each input"
_STEPS = "the steps size themselves; give step_size for the paper's fixed ones"
_CRITIC = 'the actor is one matrix; give critic="mlp" for a network as the critic, or history for memory'
_ON_POLICY = "each batch is used once and then dropped; give batch_size or n_steps for its size"
ON_POLICY = {
    **dict.fromkeys(("learning_rate", "clip_range", "clip_range_vf", "target_kl", "max_grad_norm"), _STEPS),
    **dict.fromkeys(("policy_kwargs", "net_arch", "vf_coef"), _CRITIC),
    **dict.fromkeys(("action_noise", "ent_coef", "use_sde", "sde_sample_freq"), _NOISE),
    **dict.fromkeys(("n_epochs", "buffer_size", "learning_starts", "train_freq", "gradient_steps"), _ON_POLICY),
    **dict.fromkeys(("rollout_buffer_class", "rollout_buffer_kwargs", "tau"), _ON_POLICY),
    "normalize_advantage": "no step depends on the advantages' scale, so leave it out",
}
_ROUNDS = "it fits a model to all its samples and solves for that, in rounds that size themselves. Leave it out"
MODEL_BASED = dict.fromkeys((*ON_POLICY, "n_steps", "batch_size", "gamma", "gae_lambda"), _ROUNDS)
MODEL_BASED |= {name: remedy for name, remedy in ON_POLICY.items() if remedy == _NOISE}
MODEL_BASED |= dict.fromkeys(("policy_kwargs", "net_arch"), "the policy is one matrix; give history for memory")
_BUFFER = "the replay buffer is this package's own, which keeps the violations; give buffer_size to make it smaller"
OFF_POLICY = {
    "action_noise": _NOISE,
    **dict.fromkeys(("optimize_memory_usage", "replay_buffer_class", "replay_buffer_kwargs"), _BUFFER),
    "n_steps": "its targets look one step ahead; give train_freq for the steps between updates",
    "net_arch": 'give policy_kwargs={"net_arch": {"pi": [], "qf": [64, 64]}} for the critic. The actor is one matrix',
}


def require_linear(learner: str, policy: Any, linear: type) -> None:
    """Raise for a network, such as "MlpPolicy". A subclass of the learner's own `linear` policy will do."""
    if not (issubclass(policy, linear) if isinstance(policy, type) else policy == "LinearPolicy"):
        raise InputError(f'{learner} has one policy, "LinearPolicy", but found {policy!r}')


def warn_of_device(learner: str, device: Any) -> None:
    """The policies are too small to gain from a GPU."""
    if str(device) not in ("auto", "cpu"):
        warnings.warn(f"{learner} runs on the CPU alone, so device={device!r} is not used", InputWarning, stacklevel=3)


def batch_size(size: int | None, n_steps: int | None, n_envs: Callable[[], int]) -> int | None:
    """An on-policy batch's size, which may be given in steps of each environment."""
    if n_steps is None:
        return None if size is None else check.count("batch_size", size, MIN_BATCH_SIZE)
    if size is not None:
        raise InputError("there are no minibatches, so batch_size is n_steps times the environments; give one")
    if (size := check.count("n_steps", n_steps) * n_envs()) < MIN_BATCH_SIZE:
        note = f"n_steps gives batches of {size} steps, so the least, {MIN_BATCH_SIZE}, is used instead"
        warnings.warn(note, InputWarning, stacklevel=3)
    return max(size, MIN_BATCH_SIZE)


def warn_of_schedule(schedule: str | None, delta: Any) -> None:
    """With a fixed lam, there is no search for it."""
    if schedule != "pi" and delta is None:
        warnings.warn("schedule steers the search for a delta, and is not used without one", InputWarning, stacklevel=3)


def refuse(learner: str, options: Mapping[str, Any], instead: Mapping[str, str], known: Iterable[str]) -> None:
    """Raise for the first option that is not `known`. One of `instead` may be given where it asks for nothing."""
    for name, value in options.items():
        if name in instead and not (value is None or value is False or (isinstance(value, dict) and not value)):
            raise InputError(f"{learner} does not take {name}: {instead[name]}")
        if name not in instead and name not in known:
            hint = "".join(f"; did you mean {near}?" for near in get_close_matches(name, known, 1))
            raise TypeError(f"{learner} got an unexpected keyword argument {name!r}{hint}")
