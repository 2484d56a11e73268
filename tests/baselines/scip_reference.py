"""Scenario MPC written out as in the paper, for SCIP to solve and for plans to be judged by."""

import warnings

import cvxpy as cp
import numpy as np

from cclqr_gym.envs.dynamics import Dynamics


def simulate(problem, plan, x, w):
    """Each scenario's states x₀ … x_T (steps x n x scenarios) under a plan, by the environment's own step."""
    dynamics = Dynamics(problem, 0.0)
    drift = problem.target - problem.A @ problem.target - problem.B @ problem.operating_input
    states = [np.tile(x[:, None], len(w))]
    for i, u in enumerate(plan):
        z = np.vstack([states[-1], np.tile(u[:, None], len(w))])
        states.append(dynamics.advance(z, (w[:, i] + drift).T))
    return np.array(states)


def objective(problem, lam, plan, x, w):
    """The mean over scenarios of the plan's quadratic costs and penalised violations."""
    dynamics, states, total = Dynamics(problem, lam), simulate(problem, plan, x, w), 0.0
    for i, u in enumerate(plan):
        inputs = np.tile(u[:, None], len(w))
        total += dynamics.quadratic_cost(np.vstack([states[i], inputs])).mean()
        total += (dynamics.lam @ dynamics.violations(states[i + 1], inputs)).mean()
    return total


def scip_optimum(problem, lam, x, w, reach=300.0):
    """The least objective, and its plan, with a binary for each limit, step and scenario.

    `reach` is the big M: no signal of the best plan may pass its limit by more.
    """
    scenarios, horizon = w.shape[:2]
    lam = np.broadcast_to(lam, len(problem.constraints))
    unplanned = simulate(problem, np.zeros((horizon, problem.m)), x, w)
    plan = cp.Variable((horizon, problem.m))
    moved, total, rules = np.zeros(problem.n), 0.0, []
    for i in range(horizon):
        # The plan moves all scenarios alike, so the mean cost is that of the mean plus that of the deviations.
        mean = unplanned[i].mean(axis=1)
        deviations = unplanned[i] - mean[:, None]
        total += np.sum(deviations * (problem.Q @ deviations)) / scenarios
        total += cp.quad_form(mean + moved - problem.target, problem.Q)
        total += cp.quad_form(plan[i] - problem.operating_input, problem.R)
        moved = problem.A @ moved + problem.B @ plan[i]
        for penalty, constraint in zip(lam, problem.constraints, strict=True):
            q, r = constraint.weights(problem.n, problem.m)
            signal = q @ unplanned[i + 1] + q @ moved + r @ plan[i]
            for sign, limit in ((1, constraint.epsilon), (-1, constraint.lower)):
                if np.isfinite(limit):
                    violated = cp.Variable(scenarios, boolean=True)
                    rules.append(sign * (signal - limit) <= reach * violated)
                    total += penalty * cp.sum(violated) / scenarios
        if problem.input_limit is not None:
            rules += [plan[i] >= problem.input_limit[0], plan[i] <= problem.input_limit[1]]
    program = cp.Problem(cp.Minimize(total), rules)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # between cvxpy and PySCIPOpt
        program.solve(solver=cp.SCIP)
    if program.status != cp.OPTIMAL:
        raise RuntimeError(f"SCIP ended with status {program.status}")
    return program.value, plan.value
