"""Write a controller as code or arrays, for use without this package."""

from .formats import export

__all__ = ["export"]
