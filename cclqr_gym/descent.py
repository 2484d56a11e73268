"""The public name of the known-model policy gradient."""

from .exact.descent import descend

__all__ = ["descend"]
