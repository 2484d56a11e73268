"""Score and solve from a model."""

from .scoring import Score, gradient, score

__all__ = ["Score", "gradient", "score"]
