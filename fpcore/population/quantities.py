"""The quantities that come from a distribution, and their intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Floats
from fpcore.errors import InputError
from fpcore.estimate import Results
from fpcore.population.cdf import DistributionFunction, search_steps
from fpcore.population.difference import Difference
from fpcore.tables.labels import several

# The variance of a quantity's simulated values.
Simulated = Callable[["Quantity"], Floats]


class Quantity(Protocol):
    @property
    def thresholds(self) -> int:
        """How many points of the distribution function it takes."""

    @property
    def labels(self) -> "pd.Index[Any] | None":
        """The thresholds or shares as an index, or None if there is a single value."""

    @property
    def limits(self) -> tuple[float, float]: ...

    def __call__(self, shape: DistributionFunction) -> Floats: ...

    def by_design(self, shape: Difference, simulated: Simulated, z: float) -> Results:
        """From the design's variance, or the model's where that is larger, as in a thin tail."""


@dataclass(frozen=True, eq=False)
class Shares:
    at: Floats
    labels: "pd.Index[Any] | None" = None
    limits = 0.0, 1.0

    @classmethod
    def of(cls, at: ArrayLike) -> "Shares":
        """Return the shares at a caller's thresholds."""
        return cls(*several("at", at))

    @property
    def thresholds(self) -> int:
        return int(self.at.shape[-1])

    def __call__(self, shape: DistributionFunction) -> Floats:
        return shape.cdf(self.at)

    def by_design(self, shape: Difference, simulated: Simulated, z: float) -> Results:
        """Wilson's interval at the effective sample size."""
        p, variance = self(shape)[0], np.maximum(shape.cdf_variance(self.at), simulated(self))
        pull = z**2 * variance / np.maximum(p * (1 - p), np.sqrt(variance) + 1e-300)
        pull = np.maximum(pull, z**2 * shape.blind_share(self.at))
        margin = np.sqrt(z**2 * variance + pull**2 / 4)
        lower, upper = ((p + pull / 2 + side * margin) / (1 + pull) for side in (-1, 1))
        return Results(p, np.sqrt(variance), np.clip(lower, 0, p), np.clip(upper, p, 1))


@dataclass(frozen=True, eq=False)
class Quantiles:
    shares: Floats
    labels: "pd.Index[Any] | None" = None
    limits = -np.inf, np.inf

    @classmethod
    def of(cls, shares: ArrayLike, argument: str = "q") -> "Quantiles":
        """Return the quantiles at a caller's shares."""
        return cls(*several(argument, shares))

    def __post_init__(self) -> None:
        if self.shares.min() <= 0 or self.shares.max() >= 1:
            raise InputError("q must lie between 0 and 1, and be neither: a model has no extremes.")

    @property
    def thresholds(self) -> int:
        return search_steps(len(self.shares))

    def __call__(self, shape: DistributionFunction) -> Floats:
        return shape.quantile(self.shares)

    def by_design(self, shape: Difference, simulated: Simulated, z: float) -> Results:
        """Woodruff's (1952) interval."""
        values = self(shape)[0]
        margin = z * Shares(values).by_design(shape, simulated, z)[1]
        least, most = self.shares / 100, 1 - (1 - self.shares) / 100
        lower, upper = (
            shape.quantile(np.clip(self.shares + side * margin, least, most))[0] for side in (-1, 1)
        )
        return Results(values, (upper - lower) / (2 * z), lower, upper)


class StandardDeviation:
    thresholds = 0
    labels = None
    limits = 0.0, np.inf

    def __call__(self, shape: DistributionFunction) -> Floats:
        return shape.standard_deviation()

    def by_design(self, shape: Difference, simulated: Simulated, z: float) -> Results:
        values, se = (
            self(shape)[0],
            np.sqrt(np.maximum(shape.deviation_variance(), simulated(self))),
        )
        return Results(values, se, np.maximum(values - z * se, 0), values + z * se)
