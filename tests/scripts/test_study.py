import base64
import csv
import re
from pathlib import Path

import pytest

from cclqr_gym import load_problem, solve
from cclqr_gym.scripts.study import ablations, claims, design

TINY = design.Budget(
    (10, 100),
    (0.1,),
    long_steps=40_000,
    delta_steps=40_000,
    steps=40_000,
    ddpg_steps=10_500,
    mpc_steps=500,
    seeds=1,
    convergence_seeds=2,
    ddpg_seeds=1,
    delta_seeds=1,
    ablation_steps=100_000,
    ablation_seeds=1,
)


def rows(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_reproduce_writes_six_figures_and_a_self_contained_report(cclqr, monkeypatch):
    monkeypatch.setattr(design, "QUICK", TINY)
    monkeypatch.setattr(ablations, "CASES", ablations.CASES[:2])  # each plant takes seconds to start its worker
    assert cclqr("reproduce", "--quick", "--workers", 1, "--out", "study")[0] == 0
    page = Path("study/report.html").read_text()
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    pictures = [base64.b64decode(source.removeprefix("data:image/png;base64,")) for source in sources]
    assert pictures == [path.read_bytes() for path in sorted(Path("study").glob("figure-*.png"))] and len(pictures) == 6
    drawn = {(row["method"], row["variant"]) for row in rows("study/figure-2-lam.csv")}
    assert drawn == {(m, "as printed") for m in ("npg", "gnpg", "ddpg")} | {(m, "") for m in ("mpc", "clqr", "lqr")}
    assert not [row for row in rows("study/claims.csv") if "not measured" in row["measured"] + row["default"]]
    table = rows("study/ablations.csv")
    assert [row["problem"] for row in table] == ["uav", "dcdc"]
    assert all(row["gap_with"] != row["gap_without"] and f"{float(row['gap_without']):.3g}" in page for row in table)


def outcome(job, cost=90.0, risk=0.1, gap=0.0, radius=0.5, near_at=1000):
    """What a job's worker might send back."""
    figures = {"cost": cost, "risk": [risk]}
    training = {"gap": gap, "exploring": figures, "status": "converged", "steps": 10**6, "setbacks": 0}
    curves = [{"steps": near_at, "exact/gap_percent": 100 * gap, "exact/spectral_radius": radius}]
    simulated = figures | {"cost_ci": [cost - 0.1, cost + 0.1], "risk_ci": [[risk, risk]], "diverged": False}
    found = {"job": job.model_dump(), "training": training, "curves": curves, "simulated": simulated}
    return found | {"seconds_per_decision": cost * 1e-6} | ({} if job.method == "mpc" else {"exact": figures})


def falling(job):
    return 0.12 - 1e-4 * (job.lam or [0])[0]


def judged(figures_of):
    """The claims by their words, where each job of the full study ends with `figures_of(job)`."""
    results = design.Results(
        outcome(job, **({"risk": falling(job)} | figures_of(job))) for job in design.jobs(design.FULL)
    )
    return {row["paper"]: row for row in claims.claims(load_problem("uav"), results)}


def test_claims_are_judged_on_the_printed_algorithms_and_the_defaults_only_stand_beside_them():
    def spoiled(is_printed):
        def figures(job):
            is_chosen = job.training and job.training.get("paper", False) == is_printed
            return {"cost": 200.0, "risk": falling(job) + 0.04, "gap": 0.5, "radius": 1.5} if is_chosen else {}

        return judged(figures)

    sound, bad_printed, bad_defaults = judged(lambda job: {}), spoiled(True), spoiled(False)
    for claim, row in sound.items():
        assert row["measured"] == bad_defaults[claim]["measured"] != bad_printed[claim]["measured"]
        assert row["default"] == bad_printed[claim]["default"] != bad_defaults[claim]["default"]
        assert row["outcome"] == bad_defaults[claim]["outcome"]
    stable = "NPG and GNPG stay stable in training"
    assert (sound[stable]["outcome"], bad_printed[stable]["outcome"]) == ("agrees", "disagrees")


@pytest.mark.parametrize(("delay", "expected"), [(100, "agrees"), (1, "cannot tell"), (-100, "disagrees")])
def test_a_ranking_needs_seeds_that_do_not_overlap(delay, expected):
    found = judged(lambda job: {"near_at": job.seed + delay * (job.method == "gnpg")})
    assert found["NPG converges marginally faster than GNPG"]["outcome"] == expected


@pytest.mark.parametrize(
    ("repeats", "expected"), [(0, "agrees"), (1, "cannot tell"), (design.FULL.ddpg_seeds, "disagrees")]
)
def test_a_trend_is_judged_in_each_repeat(repeats, expected):
    def figures(job):
        return {} if job.seed % design.SEED_BLOCK < repeats else {"risk": 0.24 - falling(job)}

    assert judged(figures)["DDPG shows no clear trend in lam"]["outcome"] == expected


def test_a_claim_whose_runs_failed_is_not_judged():
    found = claims.claims(load_problem("uav"), design.Results([{"error": "its process died"}]))
    assert {(row["measured"], row["outcome"]) for row in found} == {(claims.NOT_MEASURED, "cannot tell")}


def additions(figures_of):
    planned = ablations.jobs(design.FULL)
    outcomes = {plant: [outcome(job, **figures_of(job)) for job in jobs] for plant, jobs in planned.items()}
    return ablations.table(design.FULL, outcomes)


@pytest.mark.parametrize("part", ["estimator", "averaging"])
def test_a_row_of_the_table_follows_its_own_ablation_alone(part):
    table = additions(lambda job: {"cost": 90.0 + (job.training.get("ablation") == part)})
    assert [row["outcome"] for row in table] == ["helps" if row["part"] == part else "changes nothing" for row in table]
    best = solve(load_problem("uav"), lam=100).score.lagrangian(100)
    (row,) = (row for row in table if (row["part"], row["problem"]) == (part, "uav"))
    assert (row["gap_with"], row["gap_without"]) == pytest.approx((100 * (100 / best - 1), 100 * (101 / best - 1)))


def test_an_ablation_that_is_cheaper_by_missing_delta_does_not_win():
    table = additions(lambda job: {"cost": 80.0, "risk": 0.11} if "ablation" in job.training else {"risk": 0.099})
    found = {row["addition"]: (row["outcome"], row["misses_without"]) for row in table}
    assert found["PI multiplier"] == ("helps", design.FULL.ablation_seeds) and found["pairs"] == ("harms", 0)


def test_the_sign_test_needs_nine_seeds_of_ten():
    assert [ablations.outcome(wins, 10 - wins) for wins in (1, 2, 8, 9)] == ["harms", *["cannot tell"] * 2, "helps"]
