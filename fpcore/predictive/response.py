"""How a unit's response y depends on its linear predictor η: by a transform, or by a family.

There are two scales. The data's scale is that of y as it was observed. The model's scale is that
of the transform of y, and is the data's scale where there is no transform.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from fpcore._types import Floats
from fpcore.kernels.groups import group_totals
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.expectations import AnyFunction, Indicator, LognormalMean
from fpcore.predictive.quadrature import (
    Rule,
    censored_terms,
    empirical_rule,
    even_rule,
    hermite_rule,
    moments_of,
)
from fpcore.predictive.unit_groups import UnitGroups

_FAR = 1e100  # stands for infinity on the model's scale, and still has a finite square
_LARGEST_EXPONENT = 700  # exp overflows a little above this


class Response(ABC):
    """The distribution of a unit's response, given its linear predictor.

    On the model's scale the mean is `inverse_link(η)`, and the variance is the dispersion times
    `variance_function(mean)`. Only a normal response has a dispersion to estimate, which is the
    variance of a unit's error. The other families ignore that argument.
    """

    # Whether y is normal on the model's scale, with the mean η.
    is_normal: ClassVar[bool] = False
    # Whether y itself is η plus an error, so that its totals are linear in η.
    is_identity: ClassVar[bool] = False
    # Whether the model's scale differs from the data's.
    is_transformed: ClassVar[bool] = False

    def to_model(self, y: Floats) -> Floats:
        """Return values of the response on the model's scale."""
        return y

    def to_data(self, values: Floats) -> Floats:
        """Return the responses that have these values on the model's scale."""
        return values

    def data_moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Return the mean and sd of y, given its mean and sd on the model's scale."""
        return mean, sd

    def as_indicator(self) -> Indicator:
        """Return y as a function on the model's scale, for the expectations of its totals."""
        return AnyFunction(self.to_data)

    def describe(self) -> list[str]:
        """Return the lines that a fit's summary shows about the response."""
        return []

    def moments(self, eta: Floats, dispersion: Floats | float) -> tuple[Floats, Floats]:
        """Return the mean and variance on the model's scale. The variance broadcasts to η."""
        mean = self.inverse_link(eta)
        return mean, self.variance_function(mean)

    def total_variances(self, groups: UnitGroups, variances: Floats) -> Floats:
        """Return the variance of each domain's total, from those of a unit of each cell."""
        return groups.totals(variances, power=2)

    @abstractmethod
    def inverse_link(self, eta: Floats) -> Floats:
        """Return the mean on the model's scale."""

    @abstractmethod
    def variance_function(self, mean: Floats) -> Floats:
        """Return the variance at a dispersion of 1, which is also the slope of the inverse link."""

    @abstractmethod
    def log_density(self, values: Floats, eta: Floats, dispersion: Floats | float) -> Floats:
        """Return the log density of values on the model's scale, with no transform's Jacobian."""

    @abstractmethod
    def exceedance(self, distributions: UnitDistributions, threshold: float) -> Floats:
        """Return each unit's probability that y exceeds a threshold on the data's scale."""

    @abstractmethod
    def draw_totals(
        self, groups: UnitGroups, mean: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draw each domain's weighted total on the model's scale, of shape (domains, draws).

        The units are independent, with a `mean` and a `variance` that broadcast to (cells, draws).
        """


class NormalResponse(Response):
    """A response that is η plus a normal error, on the model's scale."""

    is_normal = True

    def inverse_link(self, eta: Floats) -> Floats:
        return eta

    def variance_function(self, mean: Floats) -> Floats:
        return np.ones(mean.shape)

    def moments(self, eta: Floats, dispersion: Floats | float) -> tuple[Floats, Floats]:
        return eta, np.asarray(dispersion)

    def log_density(self, values: Floats, eta: Floats, dispersion: Floats | float) -> Floats:
        squares = (values - eta) ** 2 / dispersion
        return np.asarray(-0.5 * (np.log(2 * np.pi * dispersion) + squares))

    def exceedance(self, distributions: UnitDistributions, threshold: float) -> Floats:
        return distributions.exceedance(self.to_model(np.array([threshold])).item())

    def draw_totals(
        self, groups: UnitGroups, mean: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        return rng.normal(groups.totals(mean), np.sqrt(self.total_variances(groups, variance)))


@dataclass(frozen=True)
class Identity(NormalResponse):
    """A normal response with no transform."""

    is_identity = True


@dataclass(frozen=True)
class BoxCox(NormalResponse):
    """A response whose transform (z^power − 1) / power is normal (Box and Cox 1964).

    Here z is (y + shift) / unit, and a unit near the values keeps their digits. At power 0 the
    transform is log z.

    Under a negative power the inverse has a pole, so a normal distribution of the transform gives
    y no mean. The distribution of y + shift is then truncated: all that lies above the `ceiling`
    counts as the ceiling.
    """

    power: float
    shift: float
    unit: float = 1.0
    ceiling: float = np.inf
    is_nonnegative: bool = False  # whether no observation is negative, so that no total should be

    is_transformed = True

    @property
    def is_truncated(self) -> bool:
        """Whether the response has a ceiling."""
        return bool(np.isfinite(self.ceiling))

    @property
    def model_ceiling(self) -> float:
        """The ceiling on the model's scale."""
        return float(special.boxcox(self.ceiling / self.unit, self.power))

    def to_model(self, y: Floats) -> Floats:
        """Return the transform. Values beyond those that are possible go far below or above."""
        shifted = y + self.shift
        values = special.boxcox(np.maximum(shifted / self.unit, 1e-300), self.power)
        values = np.where(shifted > 0, np.clip(values, -_FAR, _FAR), -_FAR)
        return np.where(shifted < self.ceiling, values, _FAR)

    def to_data(self, values: Floats) -> Floats:
        """Return the response. Values beyond the transform's range give the nearest response."""
        if self.power > 0:
            values = np.maximum(values, -1 / self.power)
        elif self.is_truncated:
            values = np.minimum(values, self.model_ceiling)
        shifted = self.unit * special.inv_boxcox(values, self.power)
        return np.asarray(np.minimum(shifted, self.ceiling) - self.shift)

    def data_moments(
        self, mean: Floats, sd: Floats, residuals: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the mean and sd of y, if its transform is mean + sd × e.

        The error e is standard normal, or else one of the `residuals` at random, which gives the
        smearing estimate of Duan (1983).
        """
        if self.power == 0 and residuals is None:
            shifted = self.unit * np.exp(mean + sd**2 / 2)
            return shifted - self.shift, shifted * np.sqrt(np.expm1(sd**2))
        if residuals is not None:
            return moments_of(self.to_data, mean, sd, empirical_rule(residuals).terms())
        data_mean = self.to_data(mean)
        data_sd = np.zeros(data_mean.shape)
        varies = sd > 0
        mean = mean[varies]
        sd = sd[varies]
        terms = hermite_rule().terms()
        if self.is_truncated:
            terms = censored_terms((self.model_ceiling - mean) / sd)
        data_mean[varies], data_sd[varies] = moments_of(self.to_data, mean, sd, terms)
        return data_mean, data_sd

    def data_mean(
        self, mean: Floats, sd: Floats, residuals: Floats | None, excess: Floats
    ) -> Floats:
        """Return the mean of y, if the variance of its transform were less by the `excess`.

        Under the logarithm that is a factor on the mean. Otherwise it stops at a variance of 0.
        """
        if self.power == 0:
            return self.data_moments(mean - excess / 2, sd, residuals)[0]
        return self.data_moments(mean, np.sqrt(np.maximum(sd**2 - excess, 0)), residuals)[0]

    def log_slopes(self, y: Floats) -> Floats:
        """Return the logarithm of the transform's derivative, which is its Jacobian, at each y."""
        shifted = y + self.shift
        return np.asarray(self.power * np.log(shifted / self.unit) - np.log(shifted))

    def normal_rule(self) -> Rule:
        """Return a quadrature rule for expectations of y when its transform is normal."""
        # Gauss-Hermite nodes would step over the rise to the ceiling.
        return even_rule() if self.is_truncated else hermite_rule()

    def as_indicator(self) -> Indicator:
        if self.power == 0 and self.unit == 1:
            return LognormalMean(self.shift)
        return super().as_indicator()

    def describe(self) -> list[str]:
        value = f"(y + {self.shift:g})"
        if self.unit != 1:
            value += f" / {self.unit:.6g}"
        if self.power == 0:
            return [f"Logarithm of {value}"]
        text = f"Box-Cox transform of {value}, with power {self.power:.4g}"
        if self.is_truncated:
            text += f". Predictions are truncated at {self.ceiling - self.shift:.6g}"
        return [text]


@dataclass(frozen=True)
class Bernoulli(Response):
    """A response of 0 or 1, whose probability of being 1 has the logit η."""

    def inverse_link(self, eta: Floats) -> Floats:
        return np.asarray(1 / (1 + np.exp(np.minimum(-eta, _LARGEST_EXPONENT))))

    def variance_function(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def log_density(self, values: Floats, eta: Floats, dispersion: Floats | float) -> Floats:
        return np.asarray(values * eta - np.logaddexp(0, eta))

    def exceedance(self, distributions: UnitDistributions, threshold: float) -> Floats:
        probabilities = distributions.moments()[0]
        if 0 <= threshold < 1:
            return probabilities
        return np.full(len(probabilities), float(threshold < 0))

    def total_variances(self, groups: UnitGroups, variances: Floats) -> Floats:
        """Return the variance of each domain's total, from those of a unit of each cell.

        A domain of less than one unit varies as that fraction of one unit does, since a share
        cannot vary more.
        """
        domain_sizes = group_totals(groups.counts[:, np.newaxis], groups.offsets)
        return super().total_variances(groups, variances) * np.minimum(domain_sizes, 1)

    def draw_totals(
        self, groups: UnitGroups, mean: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        successes = groups.draw_successes(np.minimum(mean[groups.cells], 1), rng)
        return group_totals(groups.weights[:, np.newaxis] * successes, groups.offsets)
