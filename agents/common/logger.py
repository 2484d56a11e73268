"""What the learners log."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger

from cclqr_gym.certification.verdict import Verdict
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.reference import ExactReference
from cclqr_gym.sampling.episodes import VIOLATING_STEPS

from .multiplier import MultiplierSearch

TEXT_OUTPUTS = ("stdout", "log", "json", "csv")


def tagged(scalars: dict[str, Any]) -> dict[str, Any]:
    """One number for each tag. A value with an entry for each of several constraints becomes key_1, key_2, ..."""
    lists = {key: np.ravel(value).tolist() for key, value in scalars.items() if value is not None}
    return {
        key if len(entries) == 1 else f"{key}_{i + 1}": entry
        for key, entries in lists.items()
        for i, entry in enumerate(entries)
    }


def record(logger: Logger, scalars: dict[str, Any], exclude: tuple[str, ...] | None = None) -> None:
    """Log each value, under its `tagged` names."""
    for tag, value in tagged(scalars).items():
        logger.record(tag, value, exclude)


def record_lines(logger: Logger, reference: ExactReference | None, delta: Array | None) -> None:
    """Log the constants that the curves are drawn beside. A table of text has no use for them."""
    if reference is None:
        record(logger, {"reference/risk/delta": delta}, TEXT_OUTPUTS)
    else:
        record(logger, reference.lines | {"reference/risk/delta": reference.problem.deltas}, TEXT_OUTPUTS)


def episode_scalars(episodes: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """The mean count of violations, over the episodes that have one."""
    counts = [episode[VIOLATING_STEPS] for episode in episodes if VIOLATING_STEPS in episode]
    return {"rollout/ep_violations_mean": np.mean(counts)} if counts else {}


def delivered_scalars(exact: dict[str, Any], verdict: Verdict | None, has_converged: bool) -> dict[str, Any]:
    """A run's result, for the HParams tab: the `exact` figures where there are any, or else those of its test."""
    tested = {} if verdict is None or verdict.reason else {"cost": verdict.cost, "risk": verdict.risk}
    figures = {name: exact.get(f"exact/{name}", tested.get(name)) for name in ("cost", "risk", "gap_percent")}
    # The tab shows its first metrics by the alphabet, and these names come after the figures'.
    is_met = None if verdict is None else float(verdict.met)
    status = {"status/converged": float(has_converged), "status/delta_met": is_met}
    return {f"delivered/{name}": value for name, value in (figures | status).items()}


def search_scalars(search: MultiplierSearch | None) -> dict[str, Any]:
    """The curves of the search for a delta, if there is one."""
    return {} if search is None else {"multiplier/lam": search.lam, "multiplier/risk_without_exploration": search.risk}
