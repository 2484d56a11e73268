"""What TensorBoard gets besides curves: the charts of its Custom Scalars tab, and a run's row in its HParams tab."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch.utils.tensorboard.summary import custom_scalars

from cclqr_gym.core.formatting import numbers

# Each chart's tags, as regular expressions. TensorBoard merges the runs' layouts by title, so all runs have the same.
CHARTS = {
    "Exact, beside the best linear or affine controller and LQR": {
        "cost": ["exact/cost$", "reference/cost/"],
        "risk": ["exact/risk", "reference/risk"],
        "gap (%)": ["exact/gap_percent$", "reference/gap_percent/"],
        "spectral radius (stable below 1)": ["(exact|iterate)/spectral_radius$"],
    },
    "As the learner sees it": {
        "risk beside delta": ["(rollout|expected)/risk", "reference/risk/delta"],
    },
}


def describe_run(logger: Logger, settings: Mapping[str, Any]) -> None:
    """Write the layout and the settings to those of the logger's outputs that are TensorBoard's."""
    outputs = [
        each.writer.file_writer if isinstance(each, TensorBoardOutputFormat) else each for each in logger.output_formats
    ]
    for add_summary in (each.add_summary for each in outputs if each is not None and hasattr(each, "add_summary")):
        layout = {
            category: {title: ["Multiline", tags] for title, tags in charts.items()}
            for category, charts in CHARTS.items()
        }
        add_summary(custom_scalars(layout))
        # No list of columns is written, as by SB3's `HParam`: TensorBoard would take one run's list for all. And with
        # no trial_id of its own, a row is named after the run and not merged with others of the same settings.
        cells = {name: _cell(value) for name, value in settings.items() if value is not None}
        add_summary(hparams_pb(cells, trial_id=""))


def _cell(value: Any) -> bool | float | str:
    if isinstance(value, bool | str):
        return value
    if callable(value):
        return "schedule"
    entries = np.ravel(value)
    return float(entries[0]) if len(entries) == 1 else numbers(entries)
