"""The predictive distributions of single units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Floats, Integers
from fpcore.mcmc.summaries import moments


class UnitDistributions(NamedTuple):
    """One distribution for each row: that of mean + sd × e.

    The error e is standard normal, or else one of the `residuals` at random. If `mean` and `sd`
    have a second axis, a row's distribution is an equal mixture of the components along it.
    """

    mean: Floats
    sd: Floats
    residuals: Floats | None = None

    def take(self, rows: Integers | slice) -> "UnitDistributions":
        """Return the distributions of some rows."""
        return UnitDistributions(self.mean[rows], self.sd[rows], self.residuals)

    def pooled(self) -> "UnitDistributions":
        """Return a single component for each row, with its mixture's mean and variance."""
        if self.mean.ndim == 1:
            return self
        return UnitDistributions(*moments(self.mean.T, self.sd.T))

    def moments(self) -> tuple[Floats, Floats]:
        """Return each row's mean and standard deviation."""
        mean, sd, residuals = self.pooled()
        if residuals is None:
            return mean, sd
        return mean + sd * residuals.mean(), sd * residuals.std()

    def checks(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each row's mean, and the standardised distance of its value from that mean."""
        mean, sd = self.moments()
        return mean, (values - mean) / np.where(sd > 0, sd, np.inf)

    def exceedance(self, limit: float) -> Floats:
        """Return each row's probability of a value above the limit."""
        without_spread = np.where(self.mean > limit, -np.inf, np.inf)
        scores = np.divide(limit - self.mean, self.sd, without_spread, where=self.sd > 0)
        if self.residuals is not None:
            at_or_below = np.searchsorted(np.sort(self.residuals), scores, "right")
            return np.asarray(1 - at_or_below / len(self.residuals))
        probabilities = special.ndtr(-scores)
        return np.asarray(probabilities if probabilities.ndim == 1 else probabilities.mean(axis=1))


# Batches of the rows' distributions given a draw of all that they have in common: the parameters,
# and any spatial field. Given such a draw the rows are independent. In a batch, `mean` and `sd`
# have the shape (draws, rows). A batch with residuals holds a single draw.
ConditionalDraws = Iterator[UnitDistributions]
