"""Chance-constrained LQR as the semidefinite program of Schildbach, Goulart and Morari (2015).

    minimise    tr(QX) + tr(RU)
    subject to  [U, Y; Y', X] >= 0,    [X - W, AX + BY; (AX + BY)', X] >= 0,    q'Xq + r'Ur <= bound

X and U bound the covariances of the state and the input, W is the noise's, and u = +YX⁻¹x. The paper's P
is R^½·U·R^½. It takes no part of its answer from the Riccati search, so that each can check the other.
"""

import math
import warnings

import cvxpy as cp
import numpy as np

from cclqr_gym import Controller, InputError, Problem, solve
from cclqr_gym.core.linalg import factor, lyapunov
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.optimum import require_linear
from cclqr_gym.exact.progress import report, searching
from cclqr_gym.exact.proof import Goal, Solution
from cclqr_gym.exact.scoring import stable_loop
from cclqr_gym.exact.search.ceilings import ceiling
from cclqr_gym.exact.search.gaussian import has_mean
from cclqr_gym.exact.signals import Signals
from cclqr_gym.problem.plant import Plant

# The program keeps this share below each bound on a variance, so that its tolerance cannot cross one.
MARGIN = 1e-7
# How closely, as a share, the true cost of the gain must agree with the program's objective.
AGREEMENT = 1e-5
# Each attempt is scaled by the gain of the one before.
ATTEMPTS = 4
# Time grows as the sixth power of the states. Past LARGE a cheaper form is used; MAX_STATES takes minutes.
LARGE, MAX_STATES = 32, 64
# A constraint within this share of its bound binds.
BINDING = 1e-3
# The scaling lets inputs reach the state with this share of the gain's cost, so that no reachable state drops out.
INPUT_REACH = 0.01
SINGULAR = 1e-7  # a variance below this share of the largest is the solver's tolerance
OPTIONS = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10, "accept_unknown": True}
REMEDY = "Use --method riccati"


@searching("the best linear gain by the SDP")
def solve_sdp(problem: Problem, *, affine: bool = False) -> Solution:
    """The cheapest u = -Kx with every risk within its delta, checked by the Lyapunov equation.

    Noise is taken to be Gaussian and inputs unlimited. `Solution.score` has the true risks, or says why not.

    Raises:
        InfeasibleError: No gain meets the deltas. It gives the least reachable risk.
        InputError: The program cannot express the problem, or the solver's answer fails the check.
    """
    require_linear(problem, "the SDP")
    if affine:
        raise InputError(f"the SDP cannot design an offset. {REMEDY}, which can")
    if has_mean(problem):
        raise InputError(f"the SDP cannot handle noise with a mean. {REMEDY}, which can")
    plant = problem.reduction.plant
    signals, K = Signals(plant), plant.lqr_gain
    still = np.zeros(plant.m), np.zeros((plant.m, plant.m))
    if (loop := stable_loop(plant, K, *still)) is not None and (loop.risk <= problem.deltas).all():
        return _solution(problem, K, np.zeros(len(problem.deltas)))

    limits = zip(signals.lower, signals.upper, problem.deltas, strict=True)
    bounds = np.array([max(ceiling(*limit)[0], 0.0) ** 2 for limit in limits])
    left = bounds * (1 - MARGIN) - plant.error_variance
    for attempt in range(ATTEMPTS):
        report(f"the solver is at work on attempt {attempt + 1}, of at most {ATTEMPTS}")
        if left.min() <= 0 or (answer := _program(plant, left, K)) is None:
            break
        K, objective, duals = answer
        if (loop := stable_loop(plant, K, *still)) is None:
            break
        if (loop.risk <= problem.deltas).all() and abs(loop.cost - objective) <= AGREEMENT * loop.cost:
            # A dual multiplies a variance, and lam a risk. An interior-point dual is never quite zero.
            slopes = signals.risk_derivatives(loop.mean, loop.variance)[1]
            binding = loop.variance > (1 - BINDING) * bounds
            return _solution(problem, K, np.divide(duals, slopes, out=np.zeros(len(duals)), where=binding))

    solve(problem, gaussian=True)  # raises InfeasibleError, with the least reachable risk, if that is the cause
    if (signals.upper < 0).any() or (signals.lower > 0).any():
        raise InputError(f"the SDP cannot handle a set point that lies beyond a limit. {REMEDY}, which can")
    raise InputError(f"the SDP solver failed on this problem: it gave no answer that checks out. {REMEDY}")


def _solution(problem: Problem, K: Array, lam: Array) -> Solution:
    """The gain is the program's own. The bound that it is tested against is the Riccati search's."""
    return Goal(problem).tested(Controller.from_design(problem, K), lam, solve(problem, gaussian=True).lower_bound)


class _Units:
    """Coordinates that suit a stable gain K: x = to_x·z and u = -Kx + to_v·v.

    Under K, z has about unit covariance, and a v of unit variance adds `cost`, which is K's own.
    """

    def __init__(self, plant: Plant, K: Array) -> None:
        B, W = plant.B, plant.W
        closed = plant.A - B @ K
        P = lyapunov(closed.T, plant.Q + K.T @ plant.R @ K - plant.N @ K - K.T @ plant.N.T)
        self.cost = float(np.sum(P * W)) or 1.0
        self.to_v = np.linalg.inv(np.linalg.cholesky(plant.R + B.T @ P @ B)).T * math.sqrt(self.cost)
        pushes = B @ self.to_v
        # Another gain can move states that K leaves still. What neither noise nor input reaches drops out.
        to_x = factor(lyapunov(closed, W + pushes @ pushes.T * INPUT_REACH))
        std = np.linalg.norm(to_x, axis=1)
        std[std == 0] = np.inf
        self.to_z = np.linalg.pinv(to_x / std[:, None]) / std
        # x, u and the change of z over a step as functions of [z; v], and a factor of the noise on z.
        self.x, self.u = np.hstack([to_x, np.zeros_like(B)]), np.hstack([-K @ to_x, self.to_v])
        self.change = self.to_z @ np.hstack([(closed - np.eye(plant.n)) @ to_x, pushes])
        self.noise = self.to_z @ factor(W)


def _program(plant: Plant, bounds: Array, K: Array) -> tuple[Array, float, Array] | None:
    """The program's gain, objective and duals, found in units that suit K. None if the solver has none."""
    units, signals = _Units(plant, K), Signals(plant)
    n = len(units.to_z)
    if n > MAX_STATES:
        raise InputError(f"the SDP is too large with {n} states; its limit is {MAX_STATES}. {REMEDY}")
    moments = cp.Variable((n + plant.m, n + plant.m), PSD=True)  # [X, Y'; Y, U]
    bounded = np.flatnonzero(np.isfinite(bounds))
    rows = (signals.q @ units.x + signals.r @ units.u)[bounded] / np.sqrt(bounds[bounded, None])
    variances = [row @ moments @ row <= 1 for row in rows]
    cross = units.x.T @ plant.N @ units.u
    weight = (units.x.T @ plant.Q @ units.x + units.u.T @ plant.R @ units.u + cross + cross.T) / units.cost
    cost = cp.sum(cp.multiply(weight, moments))
    program = cp.Problem(cp.Minimize(cost), [_stationarity(units, moments), *variances])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the caller checks it
        try:
            program.solve(solver=cp.CLARABEL, **OPTIONS)
        except cp.SolverError:
            return None
    if (found := moments.value) is None or not np.isfinite(found).all():
        return None
    duals = np.zeros(len(bounds))
    duals[bounded] = np.ravel([variance.dual_value for variance in variances]) * units.cost / bounds[bounded]
    # Where the state does not go, X is singular and the program leaves the gain open. There K stands.
    gain = found[n:, :n] @ np.linalg.pinv(found[:n, :n], rtol=SINGULAR, hermitian=True)
    objective = float(np.sum(weight * found)) * units.cost + plant.error_cost
    return K - units.to_v @ gain @ units.to_z, objective, duals


def _stationarity(units: _Units, moments: cp.Variable) -> cp.Constraint:
    """The second inequality, which says that X covers its own image and the noise.

    It is written for the change over a step, with each direction scaled by its speed, because otherwise
    a slow mode is the small difference of large numbers. That is a congruence, so it means the same.
    """
    n = len(units.to_z)
    directions, speeds, _ = np.linalg.svd(units.change[:, :n])
    scaling = (directions / np.sqrt(speeds)).T
    change, noise = scaling @ units.change, scaling @ units.noise
    D = change @ moments[:, :n]
    growth = noise @ noise.T + D @ scaling.T + scaling @ D.T
    if n <= LARGE:
        return cp.bmat([[-growth, D], [D.T, moments[:n, :n]]]) >> 0
    # Its Schur complement, which is tight at the optimum, is less robust but has no cone of size 2n.
    return (growth + change @ moments @ change.T)[np.triu_indices(n)] == 0
