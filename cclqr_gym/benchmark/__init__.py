"""Score any agent against the best policy that is known, on the tasks or on `ChanceConstrainedLQR-v0`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .callback import GapCallback
    from .scoring import AgentEvaluation, evaluate_agent

__all__ = ["AgentEvaluation", "GapCallback", "evaluate_agent"]

_MODULES = {"AgentEvaluation": ".scoring", "GapCallback": ".callback", "evaluate_agent": ".scoring"}


def __getattr__(name: str) -> Any:
    # On first use, so that a task can be made without loading torch.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name], __name__), name)
