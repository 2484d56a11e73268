"""What the user states, and the controller that is delivered."""

from .definition import Problem

__all__ = ["Problem"]
