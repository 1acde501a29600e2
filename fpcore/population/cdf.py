"""The distribution function of the response in each domain, and its inverse."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels.cdf import NORMAL_REACH, Mixture, moments_pay
from fpcore.kernels.groups import group_totals
from fpcore.population.inversion import invert
from fpcore.predictive.distributions import UnitDistributions

_FARTHEST = 1e300  # Twice this is still finite.


class Moments(NamedTuple):
    """The expected distance of the response from some origin, and its expected square."""

    first: Floats
    second: Floats

    def standard_deviation(self) -> Floats:
        """Return the standard deviation, which does not depend on the origin."""
        return np.sqrt(np.maximum(self.second - self.first**2, 0))


class DataScaleMixture:
    """A mixture on the model's scale, which takes its thresholds on the data's scale."""

    def __init__(self, mixture: Mixture, to_model: Callable[[Floats], Floats]) -> None:
        self._mixture = mixture
        self._to_model = to_model
        self.groups = mixture.groups

    def __call__(self, at: Floats) -> Floats:
        """Return each group's mass up to each of its thresholds, of shape (groups, k)."""
        return self._mixture(self._to_model(at))

    def at_sorted_thresholds(self, at: Floats, offsets: Integers) -> Floats:
        """Return the mass up to each threshold. A group's start at its offset, and ascend."""
        return self._mixture.at_sorted_thresholds(self._to_model(at), offsets)


class GroupedMixture:
    """Rows with a distribution and a mass each, sorted into groups.

    Group g holds the rows from `offsets[g]` up to `offsets[g + 1]`. A row's mass is the summed
    weight of its units. `thresholds` is how many points of the CDF will be asked for, from which
    the kernel chooses between summing rows directly and first gathering them into cells.

    Thresholds and moments are on the data's scale, whatever the distributions' transform.
    """

    def __init__(
        self, distributions: UnitDistributions, mass: Floats, offsets: Integers, thresholds: int
    ) -> None:
        if distributions.mean.ndim == 2:
            # A row that is itself a mixture of k components becomes k rows.
            components = distributions.mean.shape[1]
            distributions = distributions._replace(
                mean=distributions.mean.ravel(), sd=distributions.sd.ravel()
            )
            mass = np.repeat(mass / components, components)
            offsets = components * offsets
        self.distributions = distributions
        self.mass = mass
        self.offsets = offsets
        of_model = Mixture(
            distributions.mean,
            distributions.sd,
            mass,
            offsets,
            residuals=distributions.residuals,
            moments=moments_pay(len(mass), len(offsets) - 1, thresholds),
        )
        # Calling this with thresholds of shape (groups, k) gives Σ mass × P(y ≤ t) in each group.
        self.mixture = DataScaleMixture(of_model, distributions.to_model)

    @classmethod
    def of_values(cls, values: Floats, mass: Floats, offsets: Integers) -> "GroupedMixture":
        """Return the mixture of known values, each a distribution with no spread."""
        return cls(UnitDistributions(values, np.zeros(len(values))), mass, offsets, thresholds=0)

    def sums(self, values: Floats) -> Floats:
        """Return Σ mass × value over the rows of each group."""
        return group_totals(self.mass * values, self.offsets)

    def row_moments(self, origins: Floats) -> Moments:
        """Return each row's first two moments about its group's origin."""
        # These are the moments of the distributions themselves, from which populations are drawn.
        mean, sd = self.distributions._replace(excess=None).moments()
        first = mean - np.repeat(origins, np.diff(self.offsets))
        return Moments(first, first**2 + sd**2)

    def reach(self) -> float:
        """Return a distance from zero beyond which no row has any mass."""
        mean = self.distributions.mean
        sd = self.distributions.sd
        residuals = self.distributions.residuals
        transform = self.distributions.transform
        largest_error = NORMAL_REACH if residuals is None else np.abs(residuals).max()
        reach = float(np.abs(mean).max(initial=0) + largest_error * sd.max(initial=0))
        if transform is None:
            return reach
        return min(float(np.abs(transform.to_data(np.array([-reach, reach]))).max()), _FARTHEST)


class DistributionFunction(Protocol):
    """The distribution of the response in each domain of one or more versions of a population.

    An estimate is one version, and each simulated population is another. Results have the shape
    (versions, domains, k). Thresholds and shares are broadcast to that shape.
    """

    def cdf(self, at: Floats) -> Floats:
        """Return the share of the weight at or below each threshold."""

    def quantile(self, shares: Floats) -> Floats:
        """Return the least value at which the CDF reaches each share."""

    def standard_deviation(self) -> Floats:
        """Return the standard deviation, with k = 1."""


class PopulationDistribution:
    """The observed values and the unobserved rows' distributions, as one distribution by domain.

    `observed` has a group for each domain. `unobserved` has one for each version and domain, with
    the domain varying faster. Quantiles are found to within `tolerance`.
    """

    def __init__(
        self,
        observed: GroupedMixture,
        unobserved: GroupedMixture,
        weight_sums: Floats,
        tolerance: Floats | float = 0.0,
    ) -> None:
        self.observed = observed
        self.unobserved = unobserved
        self.sizes = weight_sums[:, np.newaxis]
        self._domains = len(weight_sums)
        self._versions = unobserved.mixture.groups // self._domains
        self._tolerance = tolerance

    def cdf(self, at: Floats) -> Floats:
        """Return the share of each domain's weight at or below each threshold."""
        shares = self.masses(at) / self.sizes
        return np.where(shares > 1 - 1e-13, 1.0, shares)  # Rounding must not keep it below 1.

    def masses(self, at: Floats) -> Floats:
        """Return the expected weight at or below each threshold: the Chambers-Dunstan sum."""
        k = at.shape[-1]
        at = np.broadcast_to(at, (self._versions, self._domains, k))
        unobserved = self.unobserved.mixture(at.reshape(-1, k)).reshape(at.shape)
        # All versions share the observed values, so each domain takes all versions' thresholds.
        observed = self.observed.mixture(at.swapaxes(0, 1).reshape(self._domains, -1))
        observed = observed.reshape(self._domains, self._versions, k).swapaxes(0, 1)
        return np.asarray(unobserved + observed)

    def quantile(self, shares: Floats) -> Floats:
        """Return the least value at which the CDF reaches each share."""
        wanted = np.broadcast_to(shares, (self._versions, self._domains, shares.shape[-1]))
        return invert(self.cdf, wanted, self.reach(), self._tolerance)

    def standard_deviation(self) -> Floats:
        """Return the standard deviation, from moments about the mean so that no digits are lost."""
        means = self.moments(np.zeros(self._domains)).first.mean(axis=0)
        return self.moments(means[:, 0]).standard_deviation()

    def moments(self, origins: Floats) -> Moments:
        """Return the first two moments about each domain's origin."""
        observed = self.observed.row_moments(origins)
        unobserved = self.unobserved.row_moments(np.tile(origins, self._versions))
        return Moments(
            first=self._mean_of(observed.first, unobserved.first),
            second=self._mean_of(observed.second, unobserved.second),
        )

    def reach(self) -> float:
        """Return a distance from zero beyond which there is no mass."""
        return max(self.observed.reach(), self.unobserved.reach())

    def _mean_of(self, observed: Floats, unobserved: Floats) -> Floats:
        """Return the weighted mean of one value for each row, of shape (versions, domains, 1)."""
        totals = self.unobserved.sums(unobserved).reshape(self._versions, self._domains)
        return np.asarray((self.observed.sums(observed) + totals)[..., np.newaxis] / self.sizes)
