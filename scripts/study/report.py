"""The study as one HTML page that needs no other file."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from .figures import StudyFigure

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
img { max-width: 100%; max-height: 28rem }
figure { margin: 2rem 0 0.5rem }
table { border-collapse: collapse; font-size: 0.9rem }
th, td { text-align: left; vertical-align: top; padding: 0.3rem 0.8rem 0.3rem 0; border-bottom: 1px solid #ddd }
summary { cursor: pointer; color: #0072B2 }
"""


def page(
    budget: str,
    claims: Sequence[tuple[str, str]],
    study_figures: Sequence[StudyFigure],
    folder: Path,
    problems: Sequence[str],
) -> str:
    """The report, with the figures' PNG files from `folder` inside it."""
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
    for number, figure in enumerate(study_figures, 1):
        image = base64.b64encode((folder / f"figure-{figure.name}.png").read_bytes()).decode()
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
