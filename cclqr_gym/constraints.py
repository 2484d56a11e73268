"""The public names of the chance constraints."""

from .problem.constraints import (
    Constraint,
    FunctionConstraint,
    InputConstraint,
    OutputConstraint,
    QuadraticConstraint,
    RateConstraint,
    StateConstraint,
)

__all__ = [
    "Constraint",
    "FunctionConstraint",
    "InputConstraint",
    "OutputConstraint",
    "QuadraticConstraint",
    "RateConstraint",
    "StateConstraint",
]
