"""The public names of the noise laws."""

from .problem.noise import Gaussian, Mixture, Noise, Recorded, StudentT, Uniform

__all__ = ["Gaussian", "Mixture", "Noise", "Recorded", "StudentT", "Uniform"]
