"""Pass over the steps in which a callback is known to do nothing. A call costs as much as a hundred batched steps."""

import dis
import math
from collections.abc import Callable
from functools import lru_cache
from types import CodeType

from stable_baselines3.common import callbacks as sb3
from stable_baselines3.common.callbacks import BaseCallback

NEVER = -1  # below every count, so that it holds for a whole list


def idle_steps(callback: BaseCallback, before_episode_end: int) -> float:
    """The coming calls of `on_step` that would only count, or `NEVER` for a callback that is not understood."""
    if type(callback).on_step is not BaseCallback.on_step or {"on_step", "_on_step"} & vars(callback).keys():
        return NEVER
    match callback:
        case sb3.CallbackList() if _is_stock(callback, sb3.CallbackList):
            return min((idle_steps(each, before_episode_end) for each in callback.callbacks), default=math.inf)
        case sb3.CheckpointCallback() if _is_stock(callback, sb3.CheckpointCallback):
            return _before_multiple(callback.n_calls, callback.save_freq)
        case sb3.EvalCallback() if _is_stock(callback, sb3.EvalCallback):
            return _before_multiple(callback.n_calls, callback.eval_freq) if callback.eval_freq > 0 else math.inf
        case sb3.EveryNTimesteps() if _is_stock(callback, sb3.EveryNTimesteps):
            left = callback.last_time_trigger + callback.n_steps - callback.model.num_timesteps
            return max(math.ceil(left / callback.training_env.num_envs) - 1, 0)
        case sb3.StopTrainingOnMaxEpisodes() if _is_stock(callback, sb3.StopTrainingOnMaxEpisodes):
            return before_episode_end
        case sb3.ProgressBarCallback() if _is_stock(callback, sb3.ProgressBarCallback):
            return math.inf
        case sb3.ConvertCallback() if _is_stock(callback, sb3.ConvertCallback):
            return math.inf if callback.callback is None or _does_nothing(callback.callback) else NEVER
    return math.inf if _does_nothing(callback._on_step) else NEVER


def skip(callback: BaseCallback, steps: int) -> None:
    """Count idle steps as `on_step` would have. The model has counted them already."""
    callback.n_calls, callback.num_timesteps = callback.n_calls + steps, callback.model.num_timesteps
    if isinstance(callback, sb3.ProgressBarCallback) and _is_stock(callback, sb3.ProgressBarCallback):
        callback.pbar.update(steps * callback.training_env.num_envs)
    if isinstance(callback, sb3.CallbackList) and _is_stock(callback, sb3.CallbackList):
        for each in callback.callbacks:
            skip(each, steps)


def _is_stock(callback: BaseCallback, kind: type[BaseCallback]) -> bool:
    return type(callback)._on_step is kind._on_step


def _before_multiple(calls: int, period: float) -> int:
    return int(-(calls + 1) % period) if period == int(period) and period > 0 else NEVER


def _does_nothing(function: Callable[..., object]) -> bool:
    code = getattr(function, "__code__", None)
    return code is not None and _only_returns_true(code)


@lru_cache(maxsize=64)
def _only_returns_true(code: CodeType) -> bool:
    steps = [each for each in dis.get_instructions(code) if each.opname not in ("RESUME", "NOP", "RETURN_VALUE")]
    return len(steps) == 1 and steps[0].opname in ("LOAD_CONST", "RETURN_CONST") and steps[0].argval is True
