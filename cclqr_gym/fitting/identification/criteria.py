"""How models of one record are ranked: by their errors, and a penalty for each coefficient."""

from dataclasses import dataclass

import numpy as np

from cclqr_gym.core.validation import Array

# A combination of outputs can be nearly free of noise. Predicting it better than this share of each output's own
# error variance, or this share of its standard deviation, changes no controller, and only models the logger's rounding.
NEGLIGIBLE_VARIANCE, NEGLIGIBLE_ERROR = 0.01, 1e-6


@dataclass(frozen=True)
class Criteria:
    """For `count` predictions. `floor` is the variance of each output's error below which nothing is gained."""

    count: int
    floor: Array

    @classmethod
    def beside(cls, products: Array, count: int) -> "Criteria":
        """For a record on which a generous model leaves errors with these summed products."""
        return cls(count, NEGLIGIBLE_VARIANCE * np.diag(products) / count + NEGLIGIBLE_ERROR**2)

    def covariance(self, products: Array) -> Array:
        return products / self.count + np.diag(self.floor)

    def deviance(self, products: Array) -> Array:
        """Minus twice the Gaussian log-likelihood of errors with these summed products, or of a stack of such."""
        return self.count * np.linalg.slogdet(self.covariance(products))[1]

    def bic(self, products: Array, coefficients: Array | int) -> Array:
        """Schwarz's criterion, which finds the least model that the data support."""
        return self.deviance(products) + np.log(self.count) * coefficients

    def aicc(self, products: Array, regressors: Array) -> Array:
        """Akaike's criterion with the correction for short records, which errs towards too large a model."""
        p = len(self.floor)
        spare = np.maximum(self.count - regressors - p - 1, 1e-9)
        return self.deviance(products) + self.count * p * (2 * regressors + p + 1) / spare


def nested_products(R: Array, p: int) -> Array:
    """At k, the summed products of the errors that an R factor's first k regressors leave in its last p columns."""
    rows = R[:, -p:]
    return np.cumsum((rows[:, :, None] * rows[:, None, :])[::-1], axis=0)[::-1][: len(R) - p + 1]
