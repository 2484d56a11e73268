"""Controllers designed from the model, as fixed Stable-Baselines3 policies."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .linear import CLQR, LQR
    from .mpc import ScenarioMPC
    from .programming import DynamicProgramming

__all__ = ["CLQR", "LQR", "DynamicProgramming", "ScenarioMPC"]

_MODULES = {"CLQR": ".linear", "LQR": ".linear", "DynamicProgramming": ".programming", "ScenarioMPC": ".mpc"}


def __getattr__(name: str) -> Any:
    # On first use, so that the solvers in this package can run without loading torch.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name], __name__), name)
