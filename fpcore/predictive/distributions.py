"""The predictive distributions of single units."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Floats, Integers
from fpcore.mcmc.summaries import moments

if TYPE_CHECKING:
    from fpcore.predictive.response import BoxCox


class UnitDistributions(NamedTuple):
    """One distribution for each row: that of mean + sd × e, on the model's scale.

    The error e is standard normal, or else one of the `residuals` at random. If `mean` and `sd`
    have a second axis, a row's distribution is an equal mixture of the components along it.

    With a `transform`, it is the transform of the response that is so distributed. The methods
    then take and give values on the data's scale, unless they say otherwise. An `excess` is the
    variance that an estimated trend adds to each row, which `moments` takes out of its mean.
    """

    mean: Floats
    sd: Floats
    residuals: Floats | None = None
    transform: "BoxCox | None" = None
    excess: Floats | None = None

    def take(self, rows: Integers | slice) -> "UnitDistributions":
        """Return the distributions of some rows."""
        excess = None if self.excess is None else self.excess[rows]
        return self._replace(mean=self.mean[rows], sd=self.sd[rows], excess=excess)

    def pooled(self) -> "UnitDistributions":
        """Return a single component for each row, with its mixture's mean and variance."""
        if self.mean.ndim == 1:
            return self
        mean, sd = moments(self.mean.T, self.sd.T)
        return self._replace(mean=mean, sd=sd)

    def to_model(self, values: Floats) -> Floats:
        """Return values of the response on the model's scale."""
        return values if self.transform is None else self.transform.to_model(values)

    def model_moments(self) -> tuple[Floats, Floats]:
        """Return each row's mean and standard deviation on the model's scale."""
        pooled = self.pooled()
        if self.residuals is None:
            return pooled.mean, pooled.sd
        return pooled.mean + pooled.sd * self.residuals.mean(), pooled.sd * self.residuals.std()

    def moments(self) -> tuple[Floats, Floats]:
        """Return each row's mean and standard deviation."""
        if self.transform is None:
            return self.model_moments()
        mean, sd = self.transform.data_moments(self.mean, self.sd, self.residuals)
        if self.excess is not None:
            mean = self.transform.data_mean(self.mean, self.sd, self.residuals, self.excess)
        return (mean, sd) if mean.ndim == 1 else moments(mean.T, sd.T)

    def scores(self, values: Floats) -> Floats:
        """Return each row's standardised residual on the model's scale, or 0 without a spread."""
        mean, sd = self.model_moments()
        return (self.to_model(values) - mean) / np.where(sd > 0, sd, np.inf)

    def checks(self, values: Floats) -> tuple[Floats, Floats]:
        """Return each row's mean, and the standardised residual of its value."""
        return self.moments()[0], self.scores(values)

    def cdf(self, at: Floats) -> Floats:
        """Return each row's P(y ≤ t). Both `at` and the result have the shape (rows, k)."""
        limits = self.to_model(at)
        if self.mean.ndim == 1:
            return self._error_cdf(_standardized(limits, self.mean[:, None], self.sd[:, None]))
        total = np.zeros((len(self.mean), at.shape[1]))
        for mean, sd in zip(self.mean.T, self.sd.T, strict=True):
            total += self._error_cdf(_standardized(limits, mean[:, None], sd[:, None]))
        return np.asarray(total / self.mean.shape[1])

    def exceedance(self, limit: float) -> Floats:
        """Return each row's probability of a value above the limit."""
        scores = _standardized(self.to_model(np.array([limit])), self.mean, self.sd)
        # The normal's upper tail is found directly, which keeps the digits of a small probability.
        above = special.ndtr(-scores) if self.residuals is None else 1 - self._error_cdf(scores)
        return np.asarray(above if above.ndim == 1 else above.mean(axis=1))

    def _error_cdf(self, scores: Floats) -> Floats:
        """Return the probability that the error e is at most each score."""
        if self.residuals is None:
            return np.asarray(special.ndtr(scores))
        return np.searchsorted(np.sort(self.residuals), scores, "right") / len(self.residuals)


def _standardized(limits: Floats, mean: Floats, sd: Floats) -> Floats:
    """Return (limit − mean) / sd. Without a spread it is +∞ from the mean upward, and else −∞."""
    without_spread = np.where(mean > limits, -np.inf, np.inf)
    return np.asarray(np.divide(limits - mean, sd, without_spread, where=sd > 0))


# Batches of the rows' distributions given a draw of all that they have in common: the parameters,
# and any spatial field. Given such a draw the rows are independent. In a batch, `mean` and `sd`
# have the shape (draws, rows). A batch with residuals holds a single draw.
ConditionalDraws = Iterator[UnitDistributions]
