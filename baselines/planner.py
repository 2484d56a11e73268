"""Scenario MPC's optimisation, condensed to a distance from the unconstrained plan plus staircases."""

import numpy as np
import scipy

from cclqr_gym import Controller, InputError, Problem
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.scoring import closed_loop
from cclqr_gym.exact.signals import Signals
from cclqr_gym.problem.plant import Plant

from .staircase import search

# The optimum sits on a limit, and reaching a limit is a violation, so plans keep this share of the signal's
# scale away from it. That also survives rounding an input to single precision.
MARGIN = 1e-6
TOLERANCE = 1e-10  # of the QP solver, far inside that margin
# Predictions that grow more than this over the horizon lose the margin to round-off.
MAX_GROWTH = 1e8


class Planner:
    """Finds the inputs u₀ … u_{T-1}, shared by all scenarios, that minimise the mean over scenarios of

        Σᵢ xᵢ'Qxᵢ + uᵢ'Ruᵢ + 2xᵢ'Nuᵢ + lam·violations(xᵢ₊₁, uᵢ).

    x is the state of the problem's reduction. Only the mean scenario matters to the quadratic part.
    Each limit at each step is a row: a scalar that
    the plan moves alike in every scenario, so that its violations are a staircase in that scalar.
    Everything is measured from the set point, and `known` stands for the stack [x₀; w₀; …; w_{T-1}].
    """

    def __init__(self, problem: Problem, lam: Array, horizon: int, node_limit: int) -> None:
        plant = problem.reduction.plant
        self.input_limit = problem.input_limit
        self.plant, self.horizon, self.node_limit = plant, horizon, node_limit
        states, inputs = _predictions(plant, horizon)
        size = horizon * plant.m

        # The cost is |weighted·[plan; known]|². QR avoids squaring its condition number.
        weighted = np.vstack(plant.cost_root @ np.concatenate([states[:-1], inputs], axis=1))
        R = scipy.linalg.qr(weighted, mode="r")[0][:size]
        inverse = scipy.linalg.solve_triangular(R[:, :size], np.eye(size))
        # plan = free·known + whitening·v costs |v|²/2 more than the unconstrained plan.
        self._free, whitening = -inverse @ R[:, size:], inverse / np.sqrt(2)

        rows, limits, penalties = _rows(plant, self.input_limit, lam, states[1:], inputs)
        reach = np.linalg.norm(rows[:, :size] @ whitening, axis=1)
        # A signal that no input can move yet costs every plan the same.
        keep = (reach > 0) & (penalties > 0) & np.isfinite(limits)
        rows, limits = rows[keep] / reach[keep, None], limits[keep] / reach[keep]
        directions = rows[:, :size] @ whitening
        self._gram, self._by_dual = directions @ directions.T, -directions @ whitening.T
        self._by_plan, self._by_known, self._penalties = rows[:, :size], rows[:, size:], penalties[keep]

        # Rows are now in units of the root of a cost, whatever the units of the states and inputs.
        usual = closed_loop(problem, Controller.from_design(problem))
        assert usual is not None
        scale = np.abs(limits) + np.sqrt(usual.cost or lam.max() or 1.0)
        self._limits = limits - MARGIN * scale * np.isfinite(self._penalties)
        self._tolerance = TOLERANCE * scale

    def plan(self, x: Array, w: Array) -> tuple[Array, Array]:
        """The best plans (batch x horizon x m), and whether each is proven to be.

        Args:
            x: The states, batch x n, or batch x scenarios x n where they are only estimated.
            w: Their scenarios, batch x scenarios x horizon x n.
        """
        plant, (batch, scenarios) = self.plant, w.shape[:2]
        known = np.empty((batch, scenarios, (self.horizon + 1) * plant.n))
        known[:, :, : plant.n] = (x - plant.target).reshape(batch, -1, plant.n)
        known[:, :, plant.n :] = w.reshape(batch, scenarios, -1)
        plans = known.sum(axis=1) @ self._free.T / scenarios
        slack = self._limits - plans @ self._by_plan.T
        steps = slack[:, :, None] - self._by_known @ known.transpose(0, 2, 1)
        steps.sort()

        duals, proven = np.empty(slack.shape), np.empty(batch, dtype=bool)
        search(self._gram, steps, self._penalties / scenarios, self._tolerance, self.node_limit, duals, proven)
        plans = (plans + duals @ self._by_dual).reshape(batch, self.horizon, -1) + plant.operating_input
        return (plans if self.input_limit is None else plans.clip(*self.input_limit)), proven


def _predictions(plant: Plant, horizon: int) -> tuple[Array, Array]:
    """The matrices that give x₀ … x_T, and u₀ … u_{T-1}, from [plan; known]."""
    n, m = plant.n, plant.m
    radius = np.abs(np.linalg.eigvals(plant.A)).max()
    if radius > 1 and horizon > (longest := max(int(np.log(MAX_GROWTH) / np.log(radius)), 1)):
        raise InputError(
            f"a horizon of {horizon} is too long for a plant that grows {radius:.4g}-fold a step: "
            f"its predictions drown in round-off. Use at most {longest}"
        )
    entries = np.eye(horizon * m + (horizon + 1) * n)
    inputs = entries[: horizon * m].reshape(horizon, m, -1)
    states = entries[horizon * m :].reshape(horizon + 1, n, -1)
    for i in range(horizon):
        states[i + 1] += plant.A @ states[i] + plant.B @ inputs[i]
    return states, inputs


def _rows(
    plant: Plant, input_limit: Array | None, lam: Array, states: Array, inputs: Array
) -> tuple[Array, Array, Array]:
    """Every limit at every step as row·[plan; known] < limit, with the penalty of crossing it."""
    signals = Signals(plant)
    values = signals.q @ states + signals.r @ inputs
    sides = [(values, signals.upper, lam), (-values, -signals.lower, lam)]
    if input_limit is not None:
        lower, upper = input_limit - plant.operating_input
        hard = np.full(plant.m, np.inf)
        sides += [(inputs, upper, hard), (-inputs, -lower, hard)]
    rows, limits, penalties = zip(*sides, strict=True)
    return (
        np.concatenate(rows, axis=1).reshape(-1, states.shape[-1]),
        np.tile(np.concatenate(limits), len(states)),
        np.tile(np.concatenate(penalties), len(states)),
    )
