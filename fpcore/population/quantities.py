"""The quantities that come from a distribution function: shares, quantiles and the spread."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Floats
from fpcore.errors import InputError
from fpcore.population.cdf import DistributionFunction
from fpcore.population.inversion import BISECTION_STEPS
from fpcore.tables.labels import several


class Quantity(Protocol):
    """Something to estimate from a distribution function, with k values in each domain."""

    @property
    def thresholds(self) -> int:
        """How many points of the distribution function it takes to find the quantity."""

    @property
    def labels(self) -> "pd.Index[Any] | None":
        """The k thresholds or shares as an index, or None if there is a single value."""

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that the quantity can have."""

    def __call__(self, distribution: DistributionFunction) -> Floats:
        """Return the quantity, of shape (versions, domains, k)."""


@dataclass(frozen=True, eq=False)
class Shares:
    """The shares of the weight at or below the thresholds `at`."""

    at: Floats
    labels: "pd.Index[Any] | None" = None
    limits = (0.0, 1.0)

    @classmethod
    def of(cls, at: ArrayLike) -> "Shares":
        """Return the shares at a caller's thresholds."""
        return cls(*several("at", at))

    @property
    def thresholds(self) -> int:
        return int(self.at.shape[-1])

    def __call__(self, distribution: DistributionFunction) -> Floats:
        return distribution.cdf(self.at)


@dataclass(frozen=True, eq=False)
class Quantiles:
    """The least values at which the distribution function reaches the `shares`."""

    shares: Floats
    labels: "pd.Index[Any] | None" = None
    limits = (-np.inf, np.inf)

    @classmethod
    def of(cls, shares: ArrayLike, argument: str = "q") -> "Quantiles":
        """Return the quantiles at a caller's shares, which messages call `argument`."""
        return cls(*several(argument, shares))

    def __post_init__(self) -> None:
        if self.shares.min() <= 0 or self.shares.max() >= 1:
            raise InputError("q must lie between 0 and 1, and be neither: a model has no extremes.")

    @property
    def thresholds(self) -> int:
        return BISECTION_STEPS * len(self.shares)

    def __call__(self, distribution: DistributionFunction) -> Floats:
        return distribution.quantile(self.shares)


class StandardDeviation:
    """The standard deviation of the response among the units."""

    thresholds = 0
    labels = None
    limits = (0.0, np.inf)

    def __call__(self, distribution: DistributionFunction) -> Floats:
        return distribution.standard_deviation()
