"""What the results of a sweep's jobs say, for its table and its exit status."""

from typing import Any

from cclqr_gym import InfeasibleError, InputError
from cclqr_gym.core.formatting import numbers
from cclqr_gym.scripts.common.performance import ABOVE_DELTA, MET, MISSED, UNCONFIRMED, delta_status


def require_no_failures(results: list[dict[str, Any]]) -> None:
    if failed := [result for result in results if "error" in result]:
        bad_input = [result for result in failed if result.get("is_bad_input")]
        raise (InputError if bad_input else InfeasibleError)(
            f"{len(failed)} of {len(results)} runs failed; the same command tries them again. "
            f"{'One' if bad_input else 'The first'}: {(bad_input or failed)[0]['error']}"
        )


def status(result: dict[str, Any]) -> str:
    """The word "ok", or the worst that can be said of a result."""
    training, job = result.get("training", {}), result["job"]
    if "error" in result:
        return f"failed: {result['error']}"
    if training.get("verdict") and not training["verdict"]["met"]:
        return MISSED
    if result["simulated"]["diverged"]:
        return "diverges"
    is_untested = job["method"] in ("clqr", "mpc") or "agent" in result
    if is_untested and job["lam"] is None:
        found = delta_status(result["deltas"], result.get("exact") or result["simulated"])
        if found != MET:  # MPC only borrows a delta's multiplier and a stock agent only aims at it: neither promises
            return "above delta" if job["method"] != "clqr" and found != UNCONFIRMED else found
    if training.get("verdict") and delta_status(result["deltas"], result["simulated"]) in ABOVE_DELTA:
        return UNCONFIRMED  # its own test passed, but this second look disagrees
    if not training.get("converged", True):
        return "not converged"
    return "uncertain: see its file's notes" if result.get("notes") and "exact" not in result else "ok"


def summary_row(result: dict[str, Any]) -> dict[str, Any]:
    """A result as one row of a CSV file."""
    job, simulated, exact = result["job"], result.get("simulated", {}), result.get("exact", {})
    row = {"method": job["method"], "seed": job["seed"], "affine": job["affine"]}
    row |= {
        key: job[key] and (job[key][0] if len(job[key]) == 1 else numbers(job[key], 12)) for key in ("lam", "delta")
    }
    row |= {"status": status(result), "cost": simulated.get("cost"), "exact_cost": exact.get("cost")}
    row |= dict(zip(("cost_low", "cost_high"), simulated.get("cost_ci", ()), strict=False))
    for i, risk in enumerate(simulated.get("risk", [])):
        name, (low, high) = f"risk_{i + 1}" if len(simulated["risk"]) > 1 else "risk", simulated["risk_ci"][i]
        row |= {
            name: risk,
            f"{name}_low": low,
            f"{name}_high": high,
            f"exact_{name}": exact["risk"][i] if exact else None,
        }
    gap = result["agent"]["gap"] if "agent" in result and job["lam"] else result.get("training", {}).get("gap")
    return row | {"gap": gap, "file": result["file"]}
