"""The study's files: tables, figures, and one HTML page that needs none of them."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from cclqr_gym import Problem
from cclqr_gym.core.figures import render
from cclqr_gym.core.storage import csv_bytes
from cclqr_gym.scripts.sweeps.jobs import Job
from cclqr_gym.scripts.sweeps.results import status, summary_row

from .claims import claims
from .design import Budget, Results
from .figures import FIGURE_NAMES, StudyFigure, study_figures

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
img { max-width: 100%; max-height: 28rem }
figure { margin: 2rem 0 0.5rem }
table { border-collapse: collapse; font-size: 0.9rem }
th, td { text-align: left; vertical-align: top; padding: 0.3rem 0.8rem 0.3rem 0; border-bottom: 1px solid #ddd }
summary { cursor: pointer; color: #0072B2 }
"""
FILES = (
    "results.csv",
    "claims.csv",
    "report.html",
    *(f"figure-{name}.{suffix}" for name in FIGURE_NAMES for suffix in ("png", "pdf", "csv")),
)


def files(problem: Problem, budget: Budget, jobs: list[Job], outcomes: list[dict[str, Any]]) -> dict[str, bytes]:
    """The content of each of `FILES`."""
    results = Results(outcomes)
    figures, measured = list(study_figures(problem, results)), claims(problem, results)
    content = {"results.csv": csv_bytes([summary_row(outcome) for outcome in outcomes])}
    for figure in figures:
        content |= {f"figure-{figure.name}.{suffix}": render(figure.figure, suffix) for suffix in ("png", "pdf")}
        content[f"figure-{figure.name}.csv"] = csv_bytes(figure.rows)
    content["claims.csv"] = csv_bytes([{"paper": claim, "measured": found} for claim, found in measured])
    notes = [f"{job}: {status(found)}" for job, found in zip(jobs, outcomes, strict=True) if status(found) != "ok"]
    return content | {"report.html": _page(str(budget), measured, figures, content, notes).encode()}


def _page(
    budget: str,
    claims: Sequence[tuple[str, str]],
    figures: Sequence[StudyFigure],
    pictures: dict[str, bytes],
    problems: Sequence[str],
) -> str:
    """The report, with the figures' PNG files inside it."""
    title = "Chance-constrained LQR: the study of Naha and Dey, rerun"
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{STYLE}</style><h1>{title}</h1>',
        f"<p>The UAV of arXiv 2403.16767. {escape(budget)}</p>",
        *(f"<p><strong>Note:</strong> {escape(problem)}</p>" for problem in problems),
        "<h2>Claims</h2>",
        _table(("The paper reports", "Measured here"), claims),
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


def _table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        texts = ("" if cell is None else f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    return "<table>" + "\n".join([line("th", headers), *(line("td", row) for row in rows)]) + "</table>"
