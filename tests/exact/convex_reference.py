"""Random problems with mixed limits, and their optimum by a cone program that shares no code with `solve`.

On a stable plant, every linear controller is a filter of what the outputs would have been without inputs. With a
filter of finite length, each signal's response is affine in its taps. The program's controller exists, so its cost
is an upper bound, and it is near the optimum if the plant is quick.
"""

import cvxpy as cp
import numpy as np
import scipy

from cclqr_gym import Problem

TAPS, STEPS = 30, 70


def mixed_problem(seed, affine=True, radius=0.7):
    """Delays, rates, single and double limits, sensors and, if `affine`, biased noise. Some controller keeps delta."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 4), rng.integers(1, 4)
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.3, 1) * radius / np.abs(np.linalg.eigvals(A)).max()
    noise = {"covariance": rng.uniform(0.1, 1, n), "mean": rng.normal(size=n) * 0.3 * affine * (rng.random() < 0.6)}
    keys = {"delay": rng.integers(0, 3, m), "rate_weight": rng.uniform(0, 1, m) * (rng.random() < 0.3)}
    if rng.random() < 0.4:
        keys |= {"C": rng.normal(size=(2, n)), "sensor_noise": rng.uniform(0.05, 0.5, 2)}
    signals = [{"q": rng.normal(size=n)}, {"q": rng.normal(size=n)}, {"rate": "u1"}, {"input": f"u{m}"}]
    signals = [signals[i] for i in rng.choice(4, rng.integers(1, 5), replace=False)]
    plant = A, rng.normal(size=(n, m)), rng.uniform(0.1, 2, n), 10 ** rng.uniform(-2, 1, m), noise
    responses = Responses(Problem(*plant, [each | {"upper": 1, "delta": 0.1} for each in signals], **keys))

    # The limits are those that one controller, which narrows some of the signals, just keeps.
    rows = [responses.cost, *(10 ** rng.uniform(-1, 2) * each for each in responses.signals)]
    rows = np.vstack(rows)
    taps = np.r_[np.linalg.lstsq(rows[:, :-1], -rows[:, -1])[0], 1]
    steady, limits = np.r_[rng.normal(size=m) * 0.2 * affine, 1], []
    for signal, response, level in zip(signals, responses.signals, responses.means, strict=True):
        mean, std = level @ steady, np.linalg.norm(response @ taps) + 1e-3
        below, above = rng.uniform(0.7, 3, 2)
        sides = [{"lower": below}, {"upper": above}, {"lower": below, "upper": above}][rng.integers(3)]
        delta = min(1.001 * scipy.special.ndtr(-np.array([*sides.values()])).sum(), 0.49)
        limit = {side: mean + z * std * (1 if side == "upper" else -1) for side, z in sides.items()}
        limits.append(signal | limit | {"delta": delta})
    return Problem(*plant, limits, **keys)


class Responses:
    """Matrices on [taps; 1], whose products' lengths are the root of the cost and each signal's standard deviation,
    and rows on [steady input; 1] for the same of the means.
    """

    def __init__(self, problem):
        p, n, m, outputs = problem, problem.n, problem.m, len(problem.C)
        w, v = np.sqrt(np.diag(p.noise.w_covariance)), np.sqrt(np.diag(p.sensor_noise))
        free = np.array([np.linalg.matrix_power(p.A, t) @ np.eye(n, n + outputs) * np.r_[w, v] for t in range(STEPS)])
        seen = p.C @ free
        seen[0, :, n:] = np.diag(v)
        u = np.zeros((STEPS, m, n + outputs, TAPS * m * outputs + 1))
        for column, (lag, i, j) in enumerate(np.ndindex(TAPS, m, outputs)):
            u[lag:, i, :, column] = seen[: STEPS - lag, j]
        x = np.zeros((STEPS, n, *u.shape[2:]))
        for t in range(1, STEPS):
            due = np.array([u[t - 1 - d, i] * (t > d) for i, d in enumerate(p.delay)])
            x[t] = np.tensordot(p.A, x[t - 1], 1) + np.tensordot(p.B, due, 1)
        x[..., -1] = free
        rate = np.diff(u, axis=0, prepend=0)
        x_mean, u_mean = np.linalg.solve(np.eye(n) - p.A, np.c_[p.B, p.noise.w_mean]), np.eye(m, m + 1)

        def compact(*parts):
            return np.linalg.qr(np.vstack([part.reshape(-1, u.shape[-1]) for part in parts]), mode="r")

        roots = [np.sqrt(np.diag(weight)) for weight in (p.Q, p.R, p.rate_weight)]
        self.cost = compact(*(root[:, None, None] * each for root, each in zip(roots, (x, u, rate), strict=True)))
        self.mean_cost = np.vstack([roots[0][:, None] * x_mean, roots[1][:, None] * u_mean])
        self.signals, self.means = [], []
        for limit in p.constraints:
            if hasattr(limit, "q"):
                response, mean = np.tensordot(limit.q, x, (0, 1)), limit.q @ x_mean
            elif hasattr(limit, "r"):
                response, mean = np.tensordot(limit.r, u, (0, 1)), limit.r @ u_mean
            else:
                response, mean = rate[:, p.inputs.index(limit.of)], np.zeros(m + 1)
            self.signals.append(compact(response))
            self.means.append(mean)


def least_cost(problem, affine):
    responses = Responses(problem)
    whitening = np.linalg.pinv(responses.cost[:, :-1], rtol=1e-8)
    taps, steady = cp.Variable(whitening.shape[1]), cp.Variable(problem.m)
    limits = [] if affine else [steady == 0]

    def of_taps(matrix):
        return matrix[:, :-1] @ whitening @ taps + matrix[:, -1]

    for limit, response, level in zip(problem.constraints, responses.signals, responses.means, strict=True):
        mean, std, z = level[:-1] @ steady + level[-1], cp.Variable(), -scipy.special.ndtri(limit.delta)
        limits.append(cp.norm(of_taps(response)) <= std)
        if np.isfinite(width := limit.epsilon - limit.lower):  # a polygon inside the set: each corner splits delta
            above, below = -scipy.special.ndtri(limit.delta * scipy.special.expit(np.outer([1, -1], SPLITS)))
            heights = np.r_[0, width / (above + below), 0]
            places = np.r_[limit.epsilon, limit.epsilon - above * heights[1:-1], limit.lower]
            shares = cp.Variable(len(heights), nonneg=True)
            limits += [cp.sum(shares) == 1, mean == places @ shares, std <= heights @ shares]
        else:
            limits.append(mean + z * std <= limit.epsilon if limit.lower == -np.inf else mean - z * std >= limit.lower)
    cost = cp.sum_squares(of_taps(responses.cost))
    cost += cp.sum_squares(responses.mean_cost[:, :-1] @ steady + responses.mean_cost[:, -1])
    return cp.Problem(cp.Minimize(cost), limits).solve(solver=cp.CLARABEL)


SPLITS = np.sinh(np.linspace(-4, 4, 601))
