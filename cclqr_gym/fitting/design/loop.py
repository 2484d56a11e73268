"""A controller closed around a model: its moments under other coefficients, and a replay of the recorded noise."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from cclqr_gym.certification.estimate import burn_in_for
from cclqr_gym.certification.evaluation import EXTRA_BURN_IN
from cclqr_gym.core.linalg import spectral_radius
from cclqr_gym.core.validation import Array
from cclqr_gym.exact.signals import Signals
from cclqr_gym.fitting.identification.model import Model
from cclqr_gym.problem.controller import Controller
from cclqr_gym.problem.definition import Problem
from cclqr_gym.problem.plant import Plant
from cclqr_gym.sampling.base import correlation_time

from .draws import STACK
from .kernels import replayed

# A loop's powers have died out below the first, and blown up beyond the second. After this many squarings, which are
# a billion steps, one that has done neither counts as unstable.
DEAD, BLOWN_UP, SQUARINGS = 1e-12, 1e60, 36


@dataclass(frozen=True)
class Replay:
    """The constraints' `signals`, a row a step, in distances from the set point. They are NaN if the loop ran away.

    `outside` is the share of steps in which each output and input is beyond the log's range. `pace` is the size
    of each input's changes from step to step, over that in the log.
    """

    signals: Array
    cost: float
    saturated: float
    outside: Array
    pace: Array


class Loop:
    """`plant` has the state s = [outputs; what the task needs of past inputs; the model's memory; the controller's].

    The input is u = `shift` - `K`·s. The `outline` gives the weights, the limits and the set point.
    """

    def __init__(self, outline: Problem, model: Model, controller: Controller) -> None:
        self.model, self.controller, self.p = model, controller, outline.n
        p, m, known, space = outline.n, outline.m, outline.plant.n, model.state_space
        step, reads = (np.insert(rows, [p] * (known - p), 0.0, axis=1) for rows in (space.step, space.reads))
        plant = outline.plant.lengthened(step[:, :-m], step[:, -m:], np.zeros(len(step))).with_filter(controller.filter)
        reads = np.insert(reads, [known + len(step)] * (plant.n - known - len(step)), 0.0, axis=1)
        at_rest = plant.output_matrix @ plant.target
        plant, copies = _without_copies(plant, known)
        self._reads = np.hstack([reads[:, :-m] @ copies, reads[:, -m:]])
        self._at_rest = model.at_rest(outline.target, outline.operating_input)
        self.plant = plant
        A, B = self.dynamics(model.coefficients)
        drift = np.r_[model.coefficients @ self._at_rest - outline.target, plant.w_mean[p:]]
        self.plant = plant = replace(plant, A=A, B=B, w_mean=drift, W=np.pad(model.noise_covariance, (0, plant.n - p)))
        self.signals, self.K = Signals(plant), controller.K @ plant.output_matrix
        self.shift = controller.offset - plant.operating_input - controller.K @ at_rest
        self.radius = spectral_radius(plant.A - plant.B @ self.K)

    def moments(self, coefficients: Array) -> Array:
        """At [draw, 0] the signals' means and at [draw, 1] their standard deviations, without the input limits.

        They are NaN where those coefficients make the loop unstable.
        """
        stacks = np.array_split(
            coefficients, min(1 + len(coefficients) * self.plant.A.size // STACK, len(coefficients))
        )
        return np.concatenate([self._moments(stack) for stack in stacks])

    def dynamics(self, coefficients: Array) -> tuple[Array, Array]:
        """A and B under other coefficients, or stacks of them for a stack."""
        plant = self.plant
        step = np.tile(np.hstack([plant.A, plant.B]), (*coefficients.shape[:-2], 1, 1))
        step[..., : self.p, :] = coefficients[..., :-1] @ self._reads
        return step[..., : plant.n], step[..., plant.n :]

    def closed_under(self, coefficients: Array) -> Array:
        """A - BK under other coefficients."""
        A, B = self.dynamics(coefficients)
        return A - B @ self.K

    def _moments(self, coefficients: Array) -> Array:
        plant, signals, p = self.plant, self.signals, self.p
        closed, of_input = self.closed_under(coefficients), self._reads[:, plant.n :]
        drift = np.tile(plant.w_mean + plant.B @ self.shift, (len(coefficients), 1))
        drift[:, :p] = coefficients @ (self._at_rest + np.r_[of_input @ self.shift, 0.0]) - plant.target[:p]
        S = _stationary(closed, plant.W)
        stable, reads = np.isfinite(S[:, 0, 0]), signals.q - signals.r @ self.K
        closed[~stable] = 0.0
        mean = np.linalg.solve(np.eye(plant.n) - closed, drift[..., None])[..., 0] @ reads.T + signals.r @ self.shift
        std = np.sqrt(np.maximum(np.sum(reads @ S * reads, axis=2), 0))
        return np.where(stable[:, None, None], np.stack([mean, std], axis=1), np.nan)

    def replay(self) -> Replay:
        """The loop under the recorded noise, in its order, and with the input limits."""
        plant, p, noise, limit = self.plant, self.p, self.model.noise, self.controller.input_limit
        settling = correlation_time(self.radius) if self.radius < 1 else 0
        burn_in, seen = burn_in_for(settling, plant.n + EXTRA_BURN_IN), np.flatnonzero(self._watched())
        low, high = limits = (
            np.outer([-np.inf, np.inf], np.ones(plant.m)) if limit is None else limit - plant.operating_input
        )
        step, law = scipy.sparse.csr_array(np.hstack([plant.A, plant.B])), np.column_stack([-self.K, self.shift])
        kept = np.r_[seen, plant.n : plant.n + plant.m]
        path = replayed((step.data, step.indices, step.indptr), plant.w_mean, law, limits, noise, burn_in, kept)
        # A saturated unstable plant runs away, and is then judged unstable.
        after, u = np.hsplit(np.where(np.abs(path) < 1e100, path, np.nan), [len(seen)])
        weighted = np.hstack([after[:-1], u[1:]]) @ plant.cost_root[:, kept].T
        logged = np.hstack([after[:, :p] + plant.target[:p], u + plant.operating_input])
        least, greatest = self.model.record.range[:, : p + plant.m]
        return Replay(
            after @ self.signals.q[:, seen].T + u @ self.signals.r.T,
            cost=float(np.sum(weighted**2) / len(weighted)),
            saturated=float(((u == low) | (u == high)).any(axis=1).mean()),
            outside=((logged < least) | (logged > greatest)).mean(axis=0),
            pace=np.diff(u, axis=0).std(axis=0) / self.model.record.input_changes,
        )

    def _watched(self) -> Array:
        """The states that are outputs, or have a cost or a limit."""
        return (np.arange(self.plant.n) < self.p) | self.plant.Q.any(axis=0) | self.signals.q.any(axis=0)


def _without_copies(plant: Plant, first: int) -> tuple[Plant, Array]:
    """The plant without those states, from the `first` on, that always equal an earlier one; and the map to them all.

    A model and its controller each keep the past inputs, which under a long dead time is most of both.
    """
    rows, copies = np.column_stack([plant.A, plant.B, plant.w_mean]), np.eye(plant.n)
    seen: dict[bytes, int] = {}
    for i in range(first, plant.n):
        if (original := seen.setdefault((rows[i] + 0.0).tobytes(), i)) != i:
            for matrix in (rows, copies):
                matrix[:, original] += matrix[:, i]
                matrix[:, i] = 0.0
    kept = np.flatnonzero(copies.any(axis=0))
    copies = copies[:, kept]
    parts = {name: getattr(plant, name)[kept] for name in ("B", "N", "w_mean", "sensor_root", "target")}
    parts |= {name: getattr(plant, name)[kept] @ copies for name in ("A", "Q", "W")}
    return replace(plant, C=plant.output_matrix @ copies, **parts), copies


def _stationary(closed: Array, W: Array) -> Array:
    """The covariance of each of a stack of loops, by the doubling of `linalg.lyapunov`; NaN for an unstable one.

    The powers show stability at no further cost, where eigenvalues would take most of the time.
    """
    found, left = np.full(closed.shape, np.nan), np.arange(len(closed))
    power, S = closed, np.broadcast_to(W, closed.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(SQUARINGS):
            S, power = S + power @ S @ power.swapaxes(1, 2), power @ power
            size = np.abs(power).max(axis=(1, 2))
            found[left[size < DEAD]] = S[size < DEAD]
            going = (size >= DEAD) & (size < BLOWN_UP)
            if not going.all():
                left, S, power = left[going], S[going], power[going]
            if not len(left):
                break
    return found
