"""Choose the target and operating input about which a fitted plant becomes a problem."""

import numpy as np
import scipy

from cclqr_gym.core.errors import InfeasibleError
from cclqr_gym.core.linalg import factor, whitener
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.files.task import Task

from .identification.model import Model

# A drift counts as real if chance alone would give one as large less often than this.
CHANCE = 1e-3
# A value is near the log if it lies within this share of the logged range from that range.
NEAR = 0.25


def set_point(task: Task, model: Model, notes: list[str]) -> tuple[Array, Array, Array]:
    """The target, the operating input, and the drift that remains there, which is the noise's mean.

    A drift that the log cannot tell from zero is given as zero: it would only slow the exact solver.
    """
    record, outline = model.record, task.outline
    n, m = outline.n, outline.m
    x, u, origin = task.target, task.operating_input, np.zeros(n)
    if x is None and not _far(model, origin).any():
        x = origin
        u = np.zeros(m) if u is None and holds(model, x, np.zeros(m)) and _allowed(task, np.zeros(m)) else u
    if x is None:
        x, u = _nearest_steady(task, model, record.mean[:n], u)
        notes.append(
            f"the task has no target and the log is far from zero, so the target is the steady state "
            f"{_listed(outline.states, x)}. Give target to hold another"
        )
    elif u is None:
        mean = record.mean[n : n + m]
        weight, scale = _weight(model), record.std[n : n + m]
        u = mean - scale * np.linalg.lstsq(weight @ model.B * scale, weight @ _drift(model, x, mean))[0]
        if not holds(model, x, u):
            x, u = _nearest_steady(task, model, x, None)
            notes.append(
                f"no steady input holds the target, so it is moved to the nearest state that one does, "
                f"as Q measures distance: {_listed(outline.states, x)}"
            )
    if not _allowed(task, u):
        raise InfeasibleError(
            f"holding {_listed(outline.states, x)} takes {_listed(outline.inputs, u)}, which is outside "
            "input_limit. Choose another target, or widen the limit"
        )
    for i in np.flatnonzero(_far(model, x))[:1]:
        notes.append(
            f"the target of {outline.states[i]!r} is {x[i]:.4g}, but the log covers only "
            f"{record.range[0, i]:.4g} to {record.range[1, i]:.4g}. The plant may behave otherwise there"
        )
    if holds(model, x, u):
        return x, u, origin
    notes.append(
        "operating_input does not hold the target, so the noise has a mean and the plant settles elsewhere. "
        "Leave operating_input out to have it computed, or use --affine"
    )
    return x, u, _drift(model, x, u)


def _drift(model: Model, x: Array, u: Array) -> Array:
    return model.A @ x + model.B @ u + model.c - x


def _weight(model: Model) -> Array:
    """Whitens the residuals. A direction that they never take is known to round-off, not ignored."""
    covariance = np.atleast_2d(np.cov(model.residuals, rowvar=False))
    return whitener(covariance + np.diag(1e-8 * np.diag(covariance) + model.record.round_off**2))


def holds(model: Model, x: Array, u: Array) -> bool:
    """Whether (x, u) is a steady state, as far as the model can tell."""
    distance = np.sum((_weight(model) @ _drift(model, x, u)) ** 2) / model.leverage(x, u)
    return bool(distance <= scipy.special.chdtri(len(x), CHANCE))


def _allowed(task: Task, u: Array) -> bool:
    limit = task.outline.input_limit
    return limit is None or bool(((limit[0] <= u) & (u <= limit[1])).all())


def _far(model: Model, x: Array) -> Array:
    low, high = model.record.range[:, : len(x)]
    return np.maximum(low - x, x - high) > NEAR * (high - low)


def _nearest_steady(task: Task, model: Model, x: Array, u: Array | None) -> tuple[Array, Array]:
    """The steady state nearest to x by Q. Moving there changes every controller's cost by one constant."""
    record, n, m = model.record, task.outline.n, task.outline.m
    start = np.r_[x, record.mean[n : n + m] if u is None else u]
    scale = record.std[: n + m] * np.r_[np.ones(n), np.full(m, u is None)]
    balance = np.hstack([model.A - np.eye(n), model.B]) * scale / scale[:n, None]
    move = -np.linalg.lstsq(balance, _drift(model, start[:n], start[n:]) / scale[:n])[0]
    if u is None:
        free = scipy.linalg.null_space(balance)
        root = factor(task.outline.Q).T * scale[:n]
        move -= free @ np.linalg.lstsq(root @ free[:n], root @ move[:n])[0]
    steady = start + scale * move
    return steady[:n], steady[n:]


def _listed(names: tuple[str, ...], values: Array) -> str:
    shown = ", ".join(f"{name} = {value:.5g}" for name, value in zip(names[:8], values, strict=False))
    return shown + ", ..." * (len(names) > 8)
