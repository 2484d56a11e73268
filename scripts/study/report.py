"""The study's files: tables, figures, and one HTML page that needs none of them."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from cclqr_gym import load_problem
from cclqr_gym.core.figures import render
from cclqr_gym.core.storage import csv_bytes
from cclqr_gym.scripts.sweeps.jobs import Job
from cclqr_gym.scripts.sweeps.results import status, summary_row

from . import ablations
from .claims import claims
from .design import FULL, PLANT, Budget, Results, Run, jobs, variant_of
from .figures import FIGURE_NAMES, Rows, StudyFigure, study_figures

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
img { max-width: 100%; max-height: 28rem }
figure { margin: 2rem 0 0.5rem }
table { border-collapse: collapse; font-size: 0.9rem }
th, td { text-align: left; vertical-align: top; padding: 0.3rem 0.8rem 0.3rem 0; border-bottom: 1px solid #ddd }
summary { cursor: pointer; color: #0072B2 }
"""
JUDGING = (
    "Each claim is judged on the algorithms as printed. The printed step depends on the reward's unit, so they "
    "standardise the critic's values and GNPG's advantages, but for the one row that says otherwise. A range is over "
    'the runs, and where they differ on a rule the outcome is "cannot tell".'
)
TOO_SHORT = "These runs are too short and too few to judge the paper by."
CLAIM_COLUMNS = {
    "paper": "The paper reports",
    "measured": "As printed",
    "outcome": "Outcome",
    "rule": "Agrees if",
    "default": "With this package's defaults",
}
ADDITION_COLUMNS = ("Addition", "Case", "Steps", "Gap with (%)", "Gap without (%)", "Seeds better, worse", "Outcome")
FILES = (
    "results.csv",
    "claims.csv",
    "ablations.csv",
    "report.html",
    *(f"figure-{name}.{suffix}" for name in FIGURE_NAMES for suffix in ("png", "pdf", "csv")),
)


def files(budget: Budget, outcomes: Mapping[str, list[Run]]) -> dict[str, bytes]:
    """The content of each of `FILES`, from the outcomes of each plant's jobs."""
    problem, own = load_problem(PLANT), [job.model_dump() for job in jobs(budget)]
    results = Results(run for run in outcomes[PLANT] if run["job"] in own)
    figures, judged = list(study_figures(problem, results)), claims(problem, results)
    additions = ablations.table(budget, outcomes)
    runs = [(plant, run) for plant, found in outcomes.items() for run in found]
    content = {
        "results.csv": csv_bytes([_summary(plant, run) for plant, run in runs]),
        "claims.csv": csv_bytes(judged),
        "ablations.csv": csv_bytes(additions),
    }
    for figure in figures:
        content |= {f"figure-{figure.name}.{suffix}": render(figure.figure, suffix) for suffix in ("png", "pdf")}
        content[f"figure-{figure.name}.csv"] = csv_bytes(figure.rows)
    # A printed run often misses its delta or does not converge. That is a finding, which the claims report.
    lost = [(plant, run) for plant, run in runs if "error" in run or run["simulated"]["diverged"]]
    notes = [f"{Job(**run['job'])}, on {plant}: {status(run)}" for plant, run in lost]
    return content | {"report.html": _page(budget, judged, additions, figures, content, notes).encode()}


def _summary(plant: str, run: Run) -> dict[str, Any]:
    more = {"problem": plant, "variant": variant_of(run), "steps": run.get("training", {}).get("steps")}
    return summary_row(run) | more | {"seconds": run.get("seconds")}


def _addition(row: dict[str, Any]) -> list[str]:
    """The cells of a row of the ablations."""
    case = [row["addition"], f"{row['problem']}, {row['goal']}"]
    if "seeds" not in row:
        return [*case, "", "", "", "", row["outcome"]]
    gaps = (
        "{:.3g} ({:.3g} to {:.3g})".format(*(row[f"gap_{side}{end}"] for end in ("", "_low", "_high")))
        + f"; {row[f'misses_{side}']} missed delta" * bool(row[f"misses_{side}"])
        for side in ("with", "without")
    )
    seeds = f"{row['seeds_better']}, {row['seeds_worse']} of {row['seeds']}"
    return [*case, f"{row['steps']:,}", *gaps, seeds, row["outcome"]]


def _page(
    budget: Budget,
    judged: Rows,
    additions: Rows,
    figures: Sequence[StudyFigure],
    pictures: dict[str, bytes],
    problems: Sequence[str],
) -> str:
    """The report, with the figures' PNG files inside it."""
    title = "Chance-constrained LQR: the study of Naha and Dey, rerun"
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{STYLE}</style><h1>{title}</h1>',
        f"<p>The UAV of arXiv 2403.16767. {escape(str(budget))}</p>",
        *(
            f"<p><strong>Note:</strong> {escape(problem)}</p>"
            for problem in [TOO_SHORT] * (budget != FULL) + [*problems]
        ),
        "<h2>Claims</h2>",
        f"<p>{escape(JUDGING)}</p>",
        _table(CLAIM_COLUMNS.values(), ([row[key] for key in CLAIM_COLUMNS] for row in judged)),
        "<h2>What each addition buys</h2>",
        f"<p>{escape(ablations.RULE)} Gaps are the median over the seeds, with their range.</p>",
        _table(ADDITION_COLUMNS, map(_addition, additions)),
        "<h2>Figures</h2>",
    ]
    for number, figure in enumerate(figures, 1):
        image = base64.b64encode(pictures[f"figure-{figure.name}.png"]).decode()
        caption, keys = escape(figure.caption), list(dict.fromkeys(key for row in figure.rows for key in row))
        parts += [
            f'<figure><img alt="{caption}" src="data:image/png;base64,{image}">',
            f"<figcaption><strong>Figure {number}.</strong> {caption}</figcaption></figure>",
            "<details><summary>Numbers</summary>",
            _table(keys, ([row.get(key) for key in keys] for row in figure.rows)),
            "</details>",
        ]
    return "\n".join(parts) + "\n</html>\n"


def _table(headers: Iterable[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(tag: str, cells: Iterable[Any]) -> str:
        texts = ("" if cell is None else f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    return "<table>" + "\n".join([line("th", headers), *(line("td", row) for row in rows)]) + "</table>"
