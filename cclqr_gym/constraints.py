"""The public names of the chance constraints."""

from .problem.constraints import Constraint, FunctionConstraint, InputConstraint, QuadraticConstraint, StateConstraint

__all__ = ["Constraint", "FunctionConstraint", "InputConstraint", "QuadraticConstraint", "StateConstraint"]
