"""Random problems with every key, and their loop written out step by step as the manual defines it."""

import numpy as np
import scipy

from cclqr_gym import Controller, Problem, score
from cclqr_gym.certification.evaluation import time_constant


def real_plant(seed, **changes):
    """Each of the keys for sensors, delays and weights is there in about half of the problems, and the limits bind."""
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(2, 5), rng.integers(1, 3), rng.integers(1, 3)
    A, root = rng.normal(size=(n, n)), rng.normal(size=(n + m, n + m + 2))
    weights = root @ root.T
    optional = {
        "sensor_noise": rng.uniform(0, 0.5, p) * (rng.random(p) < 0.8),
        "delay": rng.integers(0, 4, m),
        "N": weights[:n, n:],
        "rate_weight": rng.uniform(0, 2, m),
        "target": rng.normal(size=n) * 10,
        "integral": {"y1": 0.05},
    }
    keys = {key: value for key, value in optional.items() if rng.random() < 0.6}
    A *= rng.uniform(0.5, 1.05) / np.abs(np.linalg.eigvals(A)).max()
    signals = [{"q": rng.normal(size=n)}, {"output": "y1"}, {"rate": "u1"}, {"input": "u1"}]
    signals = [signals[i] for i in rng.choice(4, 2, replace=False)]
    plant = A, rng.normal(size=(n, m)), weights[:n, :n], weights[n:, n:], rng.uniform(0.1, 1, n)
    keys |= {"C": rng.normal(size=(p, n)), "operating_input": rng.normal(size=m)} | changes
    problem = Problem(*plant, [signal | {"upper": 1e9, "delta": 0.1} for signal in signals], **keys)
    if time_constant(problem) > 50:  # an integrator that the inputs hardly move would outlast the simulations
        problem = problem.replace(integral=None)
    lqg = Controller.from_design(problem)
    values = simulate(problem, lqg, 1000, 20, seed)[1].reshape(2, -1)
    limits = values.mean(axis=1) + values.std(axis=1)
    problem = problem.replace(
        constraints=[s | {"upper": e, "delta": 0.1} for s, e in zip(signals, limits, strict=True)]
    )
    return problem.with_delta(score(problem, lqg).risk * [0.97, 1.5])


def hard_plant(name):
    """A problem of the kinds that benchmark collections hold, and its least cost by SciPy's solvers alone.

    The limit is the one that the LQR gain for a further weight on the signal just keeps, so that gain is the optimum.
    """
    if name == "stiff drive":  # two inertias on a shaft that rings at 200 rad/s, sampled at 1 kHz; the twist is limited
        rates = np.array([[0, 1, -1, 0], [-3e4, -0.5, 0.4, 50], [1e4, 0.1, -0.2, 0], [0, 0, 0, 0]])
        A, B = np.hsplit(scipy.linalg.expm(1e-3 * rates)[:3], [3])
        Q, W, q, weight = np.diag([0, 0, 1.0]), np.diag([0, 1e-2, 1e-4]), np.eye(3)[0], 1e6
    elif name == "slow tanks":  # with a time constant of 100,000 steps
        A, B = (1 - 1e-5) * np.eye(3) + 1e-5 * np.eye(3, k=-1), 1e-5 * np.eye(3, 1)
        Q, W, q, weight = np.diag([0, 0, 1.0]), np.eye(3), np.eye(3)[1], 5.0
    else:  # 40 nodes that conduct heat, and are heated at both ends
        A, B = 0.2 * np.eye(40) + 0.4 * (np.eye(40, k=1) + np.eye(40, k=-1)), np.eye(40)[:, [0, -1]]
        Q, W, q, weight = 1e-3 * np.eye(40), 1e4 * np.eye(40), np.eye(40)[5], 3.0
    R = np.eye(B.shape[1])
    P = scipy.linalg.solve_discrete_are(A, B, Q + weight * np.outer(q, q), R)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    S = scipy.linalg.solve_discrete_lyapunov(A - B @ K, W)
    limit = {"q": q, "upper": -scipy.special.ndtri(0.05) * np.sqrt(q @ S @ q), "delta": 0.05}
    return Problem(A, B, Q, R, W, limit), np.trace((Q + K.T @ K) @ S)


def simulate(problem, controller, steps, copies, seed, load=0.0):
    """The cost of each step and copy after a burn-in, each constraint's signal, and the measurements."""
    rng, found = np.random.default_rng(seed), []
    x, state = (
        np.zeros((copies, problem.n)),
        np.tile(controller.initial_state(), (copies, 1)) if controller.filter else None,
    )
    past = [np.zeros((copies, problem.m))] * (problem.delay.max() + 2)

    def read():
        v = rng.multivariate_normal(np.zeros(len(problem.C)), problem.sensor_noise, copies)
        return (x + problem.target) @ problem.C.T + v

    y = read()
    for _ in range(steps + steps // 2):
        command, state = controller.predict(y, state)
        u = command - problem.operating_input
        change, past = u - past[0], [u, *past[:-1]]
        terms = (x, problem.Q, x), (u, problem.R, u), (2 * x, problem.N, u), (change, problem.rate_weight, change)
        cost = sum(np.sum(a @ weight * b, axis=1) for a, weight, b in terms)
        due, late = (np.array([past[d + more][:, i] for i, d in enumerate(problem.delay)]).T for more in (0, 1))
        x = x @ problem.A.T + due @ (problem.B - problem.late_B).T + late @ problem.late_B.T
        x = x + problem.noise.sample(rng, copies).T + load
        y, signals = read(), []
        for limit in problem.constraints:
            if (key := getattr(limit, "key", None)) is None:
                signals.append(limit.signal((x + problem.target).T, command.T))
            else:
                signals.append(
                    y[:, problem.outputs.index(limit.of)]
                    if key == "output"
                    else change[:, problem.inputs.index(limit.of)]
                )
        found.append((cost, signals, y))
    costs, signals, measurements = (np.array(each[-steps:]) for each in zip(*found, strict=True))
    return costs, signals.swapaxes(0, 1), measurements
