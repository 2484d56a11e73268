"""How often a whole run says "met" falsely, on a plant whose least reachable risk is 2.2750 %."""

from collections.abc import Iterator

from accuracy import train
from common import Row, verdict

from cclqr_gym import Problem, score

PLANT = Problem(1, 1, 1, 1, 1, {"q": 1, "epsilon": 2, "delta": 0.1})
SEEDS = range(2000, 2200)


def row(algo: str, steps: int, delta: float, **settings) -> Row:
    problem, met, false, risks = PLANT.with_delta(delta), 0, 0, []
    for seed in SEEDS:
        model = train(problem, algo=algo, steps=steps, seed=seed, **settings)[0]
        risks.append(100 * (risk := score(problem, model.controller).risk[0]))
        met, false = met + model.verdict.met, false + (model.verdict.met and risk > delta)
    low, middle, high = (sorted(risks)[i * (len(risks) - 1) // 2] for i in range(3))
    here = f"{met} met, {false} falsely; true risks {low:.3f} to {high:.3f} %, median {middle:.3f} %"
    work = f"{algo}, {steps:.0e} steps, delta = {100 * delta:g} %, {len(SEEDS)} seeds"
    return work, here, f"{len(SEEDS) // 20} falsely", verdict(false <= len(SEEDS) // 20)


def measure() -> Iterator[Row]:
    yield row("sysid", 600, 0.02274, test_steps=200_000)  # just out of reach, so that any "met" is false
    yield row("npg", 150_000, 0.0229)  # too near the least risk to back off far, so the risks lie on both sides
    yield row("npg", 150_000, 0.025)
