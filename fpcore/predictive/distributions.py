"""What a model says about single units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Floats, Integers
from fpcore.mcmc.summaries import moments


class UnitDistributions(NamedTuple):
    """Each row's value is mean + sd × e, with e standard normal or one of the residuals.

    If the arrays have a second axis, the row's law is an equal mixture along it.
    """

    mean: Floats
    sd: Floats
    residuals: Floats | None = None

    def take(self, rows: Integers | slice) -> "UnitDistributions":
        return UnitDistributions(self.mean[rows], self.sd[rows], self.residuals)

    def pooled(self) -> "UnitDistributions":
        """One law for each row, with its mixture's mean and variance."""
        return self if self.mean.ndim == 1 else UnitDistributions(*moments(self.mean.T, self.sd.T))

    def moments(self) -> tuple[Floats, Floats]:
        mean, sd, residuals = self.pooled()
        return (
            (mean, sd)
            if residuals is None
            else (mean + sd * residuals.mean(), sd * residuals.std())
        )

    def checks(self, values: Floats) -> tuple[Floats, Floats]:
        """The means, and the values' standardised distances from them."""
        mean, sd = self.moments()
        return mean, (values - mean) / np.where(sd > 0, sd, np.inf)

    def exceedance(self, limit: float) -> Floats:
        certain = np.where(self.mean > limit, -np.inf, np.inf)
        scores = np.divide(limit - self.mean, self.sd, certain, where=self.sd > 0)
        if self.residuals is not None:
            below = np.searchsorted(np.sort(self.residuals), scores, "right")
            return np.asarray(1 - below / len(self.residuals))
        shares = special.ndtr(-scores)
        return np.asarray(shares if shares.ndim == 1 else shares.mean(axis=1))


# A scenario is a draw of all that rows have in common: parameters, and any spatial field. Given
# one, they are independent. A batch of scenarios has a mean and an sd of shape (draws, rows), and
# is a single one if it has residuals.
ConditionalDraws = Iterator[UnitDistributions]
