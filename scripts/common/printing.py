"""How the commands print numbers, tables and controllers."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from cclqr_gym import Controller
from cclqr_gym.core.validation import shape_text

MAX_COLUMNS = 8  # of a gain, which then fits a terminal


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A table whose first column names the rows. Cells are plain text, never markup."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for i, header in enumerate(headers):
        table.add_column(header, justify="right" if i else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    width = None if sys.stdout.isatty() else 400
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


def print_controller(controller: Controller, folder: Path | None) -> None:
    """The control law or, if it is too large to read, where to find it."""
    where = f"it is in {folder / 'controller.json'}" if folder else "add --out DIR to get it in DIR/controller.json"
    if controller.filter is not None:
        print(f"The controller has a memory of {controller.filter.size} number(s): {where}\n")
        return
    if controller.K.shape[1] > MAX_COLUMNS:
        print(f"The gain is {shape_text(controller.K.shape)}, which is too wide to print: {where}\n")
        return
    has_offset = bool(controller.offset.any())
    columns = np.column_stack([controller.K, controller.offset]) if has_offset else controller.K
    headers = ["K of u = -Kx" + " + offset" * has_offset, *controller.states, *["offset"] * has_offset]
    rows = [[name, *(f"{value:.6g}" for value in row)] for name, row in zip(controller.inputs, columns, strict=True)]
    print_table(headers, rows)
    print()
