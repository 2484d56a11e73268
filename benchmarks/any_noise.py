"""Designs for the gusty wind of `uav-wind` beside the Gaussian one, and each law's risk beside a long simulation."""

import time
from collections.abc import Iterator

import numpy as np
from accuracy import train
from common import Row, seconds

from cclqr_gym import Controller, evaluate, load_problem, score, solve
from cclqr_gym.noise import Recorded, StudentT, Uniform

WIND = load_problem("uav-wind")
STEPS = 300_000_000


def figures(controller: Controller) -> str:
    found = score(WIND, controller)
    return f"risk {100 * found.risk[0]:.5g} %, cost {found.cost:.3f}"


def measure() -> Iterator[Row]:
    for delta in 0.01, 0.001:
        for affine in False, True:
            start, found = time.perf_counter(), solve(WIND, delta=delta, affine=affine).controller
            taken, gaussian = time.perf_counter() - start, solve(WIND, delta=delta, affine=affine, gaussian=True)
            work = f"`solve`, delta = {100 * delta:g} %{', affine' * affine}"
            yield work, figures(found), f"`--gaussian`: {figures(gaussian.controller)}", f"{taken:.1f} s"
    model, taken = train(WIND, seed=100)
    yield "NPG, delta = 1 %", figures(model.controller), "", f"{taken:.0f} s"

    noise, controller = WIND.noise, Controller.from_design(WIND)
    laws = (
        noise,
        StudentT(noise.covariance, 3, matrix=noise.matrix),
        Uniform([-35, -4], [35, 4], matrix=noise.matrix),
        Recorded(noise.draw(np.random.default_rng(0), 10_000).T, matrix=noise.matrix),
    )
    for problem in (WIND.replace(noise=law) for law in laws):
        found, (taken,) = evaluate(problem, controller, steps=STEPS), seconds(lambda p=problem: score(p, controller))
        here = f"{100 * found.exact.risk[0]:.5f} % ± {100 * found.exact.risk_error[0]:.0e}"
        low, high = 100 * found.risk_ci[0]
        yield (
            f"LQR's risk, `{problem.noise.law}`",
            here,
            f"simulated: {low:.4f} to {high:.4f} %",
            f"{1e3 * taken:.2g} ms",
        )
