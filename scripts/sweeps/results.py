"""What the results of a sweep's jobs say, for its table and its exit status."""

from typing import Any

from cclqr_gym import InfeasibleError
from cclqr_gym.core.formatting import numbers


def require_no_failures(results: list[dict[str, Any]]) -> None:
    if failed := [result for result in results if "error" in result]:
        raise InfeasibleError(
            f"{len(failed)} of {len(results)} runs failed; the same command tries them again. "
            f"The first: {failed[0]['error']}"
        )


def status(result: dict[str, Any]) -> str:
    """ "ok", or the worst that can be said of a result."""
    training = result.get("training", {})
    if "error" in result:
        return f"failed: {result['error']}"
    if result.get("missed") or (training.get("verdict") and not training["verdict"]["met"]):
        return "delta not met"
    if result["simulated"]["diverged"]:
        return "diverges"
    return "ok" if training.get("converged", True) else "not converged"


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
    return row | {"gap": result.get("training", {}).get("gap"), "file": result["file"]}
