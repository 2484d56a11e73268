"""Anti-windup for `integral`: each input gets an integrator of its own, which follows it while it is limited.

The commands hold E·integrators + Z·shares, for the outputs' integrators. With as many of those as inputs there are no
shares. Otherwise Z spans the ways to move a load between the inputs that leave the integrators alone, and the shares
rest at zero until an input is limited. Its shortfall is then taken off its own command alone, so that the others go on
integrating.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import scipy

from cclqr_gym.core.linalg import lyapunov, spectral_radius
from cclqr_gym.core.validation import Array
from cclqr_gym.problem.filter import Filter, Handover
from cclqr_gym.problem.plant import Plant

# A hundred of the loop's time constants count as long. The shares return to zero at full pace only after so long
# without a limit in the way, or they would whenever noise takes an input off its limit, which moves the mean.
LONG = 100
# Standard deviations of a command beyond its limit that are noise, and no windup. The mean is then kept exactly.
DEAD_ZONE = 8
STABLE = 1 + 1e-9  # a pole on the unit circle is that of an integrator which the free inputs do not move
ROUGHLY = 0.03  # the tolerance of the search for a coupling
MAX_COUPLED = 5  # inputs, up to which every set of limited ones is looked at, and a coupling is sought


@dataclass(frozen=True)
class AntiWindup:
    """For a design u = -Ke on a plant whose last states are the integrators. `shares` is Z."""

    plant: Plant
    K: Array
    rate: float  # of the loop's slowest mode
    shares: Array
    back: Array  # how the shortfall of each input moves the integrators and then the shares

    def coupled(self, entries: Array, unit: Array) -> "AntiWindup":
        """With these shares of each input's shortfall, in that `unit` of each, taken off the others' commands too."""
        coupling = np.eye(self.plant.m)
        coupling[coupling == 0] = entries
        return replace(self, back=self.back @ (unit[:, None] * coupling / unit))

    def radii(self) -> Array:
        """The loop's spectral radius for each of the `_patterns`, but for the shares that then rest.

        The last is for every input limited. The plant is then on its own, and only integrators and shares count.
        """
        plant, count, is_free = self.plant, self.shares.shape[1], _patterns(self.plant.m)[:, None]
        gain, A = np.hstack([self.K, self.shares]), scipy.linalg.block_diag(plant.A, np.eye(count))
        B, back = np.pad(plant.B, ((0, count), (0, 0))), np.pad(self.back, ((plant.n - plant.integrators, 0), (0, 0)))
        poles = np.linalg.eigvals(A - np.where(is_free, B, -back) @ gain)
        resting = (is_free.sum(axis=2) - plant.integrators).clip(0, count)
        radii = (np.abs(poles) * (np.abs(poles - 1).argsort().argsort() >= resting)).max(axis=1)
        return np.r_[radii, spectral_radius(np.eye(len(self.back)) + self.back @ gain[:, -len(self.back) :])]

    def added(self, gain: Array, offset: Array, memory: Filter, limits: Array | None) -> tuple[Array, Filter]:
        """The gain and the memory with it. Without a shortfall the inputs are as they were.

        The memory ends in the integrators. The shares and then the timer of their `Handover` go before those.
        """
        p, integrators, count = memory.G.shape[1], self.plant.integrators, self.shares.shape[1]
        first = memory.size - integrators
        places, shares = np.full(count + (count > 0), first), np.arange(first, first + count)
        gain = np.insert(gain, p + places, 0.0, axis=1)
        gain[:, p + shares] = self.shares
        parts = np.insert(memory.F, places, 0.0, axis=1), memory.G, memory.H, memory.drift, memory.start
        F, G, H, drift, start = (np.insert(part, places, 0.0, axis=0) for part in parts)
        F[shares, shares], back = 1 - self.rate, np.zeros_like(H)
        back[-integrators:], back[shares] = np.split(self.back, [integrators])
        handover = self._handover(first, gain, offset, limits) if count else None
        F, G = F + back @ gain[:, p:], G + back @ gain[:, :p]
        return gain, Filter(F, G, H + back, drift - back @ offset, start, handover=handover)

    def _handover(self, first: int, gain: Array, offset: Array, limits: Array | None) -> Handover:
        A, B, K, count = self.plant.A, self.plant.B, self.K, self.shares.shape[1]
        push = self.shares - K @ np.linalg.solve(np.eye(len(A)) - A + B @ K, B @ self.shares)
        std = np.sqrt(np.abs(np.diag(K @ lyapunov(A - B @ K, self.plant.W) @ K.T)))
        # Within its dead zone a limited input is not coupled to the others, so they have to manage without that.
        has_zone = np.array([spectral_radius(A - B * is_free @ K) < STABLE for is_free in ~np.eye(len(K), dtype=bool)])
        round_off = (STABLE - 1) * (np.abs(offset) + np.abs(gain).sum(axis=1))
        dead_zone, tolerance = DEAD_ZONE * has_zone * std, std / LONG + round_off
        return Handover(first, count, self.rate, self.rate / LONG, dead_zone, tolerance, push, gain, offset, limits)


def anti_windup(plant: Plant, K: Array) -> AntiWindup:
    """A command follows its input with a time constant between one step and the loop's own.

    Faster, and every clipped peak of noise would reset it; slower, and it would overshoot. The outputs' integrators
    alone follow the inputs where one for each input would cost a saturated loop its stability.
    """
    closed, effect, weight = plant.A - plant.B @ K, K[:, -plant.integrators :], np.linalg.cholesky(plant.R).T
    rate, lengths = 1 - spectral_radius(closed), np.linalg.norm(weight @ effect, axis=0)
    back = np.linalg.pinv(weight @ effect / lengths) @ weight / lengths[:, None]
    together = AntiWindup(plant, K, rate, np.zeros((plant.m, 0)), -np.sqrt(rate) * back)
    if plant.m == 1:
        return together

    unit = 1 / np.sqrt(np.diag(plant.R))
    steady_effect = np.linalg.solve(np.eye(plant.n) - closed, plant.B)[-plant.integrators :]
    shares = unit[:, None] * np.linalg.svd(lengths[:, None] * steady_effect * unit)[2][plant.integrators :].T
    apart = AntiWindup(plant, K, rate, shares, -np.sqrt(rate) * np.linalg.inv(np.hstack([effect, shares])))
    radii, was_stable = apart.radii(), together.radii() < STABLE
    if plant.m <= MAX_COUPLED and (radii > 1 - rate / LONG).any():
        # An input that did little, or only offset another's side effects, has to step in when that one is limited.
        lasting = np.linalg.norm(lengths[:, None] * steady_effect * unit, axis=0)
        equal = unit / np.maximum(lasting, lasting.max() / LONG**3)  # amounts of the inputs with the same effect
        for counted, tolerance in ((radii < np.inf, ROUGHLY), (was_stable, ROUGHLY), (was_stable, ROUGHLY**2)):
            if ((found := _best_coupling(apart, equal, counted, tolerance)).radii()[counted] < STABLE).all():
                return found
    return apart if (radii[was_stable] < STABLE).all() else together


def _best_coupling(apart: AntiWindup, unit: Array, counted: Array, tolerance: float) -> AntiWindup:
    """A small one that brings the `counted` time constants towards ten times the loop's own."""

    def slowness(entries: Array) -> float:
        rates = 1 - apart.coupled(entries, unit).radii()[counted]
        of_stable = -np.log(rates.clip(STABLE - 1, apart.rate / np.sqrt(LONG)) / apart.rate)
        return float(np.sum(of_stable + LONG * np.maximum(-rates, 0) ** 0.25) + np.log1p(entries @ entries))

    start = np.zeros(apart.plant.m * (apart.plant.m - 1))
    return apart.coupled(scipy.optimize.minimize(slowness, start, method="Powell", tol=tolerance).x, unit)


def _patterns(m: int) -> Array:
    """Rows that say which inputs are free, where some are and some are not."""
    if m <= MAX_COUPLED:
        return np.array([*itertools.product((False, True), repeat=m)][1:-1])
    return np.vstack([np.eye(m, dtype=bool), ~np.eye(m, dtype=bool)])
