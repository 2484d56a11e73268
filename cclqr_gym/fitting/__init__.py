"""From a measured log to a plant, and a design that allows for the plant's uncertainty."""

from cclqr_gym.tables.logs import Log

from .pipeline import fit

__all__ = ["Log", "fit"]
