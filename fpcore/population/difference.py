"""The difference estimator of a distribution function (Rao, Kovar and Mantel 1990).

It is the Chambers-Dunstan sum plus Σ (1/π − 1) (1[y ≤ t] − P(y ≤ t)) over the sample. That second
sum is the design-based estimate of the model's error on the unobserved units.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels.cdf import Mixture
from fpcore.population.cdf import GroupedMixture, Moments, PopulationDistribution, invert
from fpcore.predictive.distributions import UnitDistributions


class InclusionProbabilities(NamedTuple):
    """Each observed unit's inclusion probability, and the stratum that it was drawn from."""

    probabilities: Floats
    strata: Integers


class DifferenceDistribution:
    """The model's distribution in each domain, corrected by the errors that it makes in the sample.

    `predicted` holds each observed unit's distribution as the model would have predicted it. It
    and the `design` list the units in the order of `model.observed`.
    """

    def __init__(
        self,
        model: PopulationDistribution,
        predicted: UnitDistributions,
        design: InclusionProbabilities,
    ) -> None:
        self._model = model
        self._design = design
        self._size = len(model.sizes)
        self._offsets = model.observed.offsets
        self._domains = np.repeat(np.arange(self._size), np.diff(self._offsets))
        self._values = model.observed.distributions.mean

        # The correction is the first of these two mixtures minus the second.
        mass = model.observed.mass * (1 / design.probabilities - 1)
        self._actual = GroupedMixture.of_values(self._values, mass, self._offsets)
        self._predicted = GroupedMixture(predicted, mass, self._offsets, thresholds=len(mass))
        self._count_up_to = Mixture(self._values, np.zeros(len(mass)), None, self._offsets)
        self._highest_before, self._lowest_after = self._envelopes()

    def cdf(self, at: Floats) -> Floats:
        """Return the corrected CDF, made monotone and kept within [0, 1].

        The raw sum rises at each observed value and may sag between them. The result is the mean
        of the least monotone function above it and the greatest one below it.
        """
        at = self._by_domain(at)
        correction = self._actual.mixture(at) - self._predicted.mixture(at)
        raw = (self._model.masses(at)[0] + correction) / self._model.sizes

        # A domain of m observations has m + 1 gaps, and each threshold lies in one of them.
        first_gaps = self._offsets[:-1] + np.arange(self._size)
        gaps = first_gaps[:, np.newaxis] + self._count_up_to(at).astype(np.intp)
        above = np.maximum(raw, self._highest_before[gaps])
        below = np.minimum(raw, self._lowest_after[gaps])
        shares = (above + below) / 2

        order = np.argsort(at, axis=1)
        rising = np.maximum.accumulate(np.take_along_axis(shares, order, 1), axis=1)
        np.put_along_axis(shares, order, rising, 1)
        return np.where(shares > 1 - 1e-13, 1.0, np.maximum(shares, 0))[np.newaxis]

    def quantile(self, shares: Floats) -> Floats:
        """Return the least value at which the corrected CDF reaches each share."""
        wanted = self._by_domain(shares)[np.newaxis]
        return invert(self.cdf, wanted, max(self._model.reach(), self._predicted.reach()), 0.0)

    def standard_deviation(self) -> Floats:
        """Return the standard deviation that the corrected first two moments give."""
        return self._moments(self._means()).standard_deviation()

    def cdf_variance(self, at: Floats) -> Floats:
        """Return the design variance of the corrected CDF, of shape (domains, k)."""
        mean, sd, residuals, _ = self._predicted.distributions
        thresholds = self._by_domain(at)[self._domains]
        each_unit = Mixture(mean, sd, None, np.arange(len(mean) + 1), residuals)
        return self._design_variance(
            (self._values[:, np.newaxis] <= thresholds) - each_unit(thresholds)
        )

    def standard_deviation_variance(self) -> Floats:
        """Return the design variance of the standard deviation, by linearisation."""
        means = self._means()
        sd = self.standard_deviation()[0]
        errors = self._actual.row_moments(means).second - self._predicted.row_moments(means).second
        derivatives = np.where(sd > 0, 2 * sd, np.inf)  # of the variance by the standard deviation
        return self._design_variance(errors[:, np.newaxis] / derivatives[self._domains])

    def inverse_size_if_one_sided(self, at: Floats) -> Floats:
        """Return 1 over Kish's effective size where a domain's sample is all on one side, else 0.

        Such a sample shows no variance, so the interval's width has to come from its size.
        """
        below = self._count_up_to(self._by_domain(at))
        is_one_sided = (below == 0) | (below == np.diff(self._offsets)[:, np.newaxis])
        probabilities = self._design.probabilities
        weights = self._model.observed.mass / probabilities
        squares = np.bincount(self._domains, weights**2 * (1 - probabilities), self._size)
        squared_sums = np.bincount(self._domains, weights, self._size) ** 2
        inverse = np.divide(squares, squared_sums, np.ones(self._size), where=squared_sums > 0)
        return np.asarray(is_one_sided * inverse[:, np.newaxis])

    def _by_domain(self, values: Floats) -> Floats:
        """Return thresholds or shares with the shape (domains, k)."""
        return np.asarray(np.broadcast_to(values, (1, self._size, values.shape[-1]))[0])

    def _envelopes(self) -> tuple[Floats, Floats]:
        """Return the raw CDF's highest value before each gap, and its lowest value after it.

        The gaps lie between a domain's sorted observations, and beyond the first and the last.
        """
        steps = self._values[np.lexsort((self._values, self._domains))]
        at_steps = self._raw_cdf(steps)
        just_before = self._raw_cdf(np.nextafter(steps, -np.inf))
        highest = []
        lowest = []
        for start, end in pairwise(self._offsets):
            highest.append(np.maximum.accumulate(np.r_[0, at_steps[start:end]]))
            lowest.append(np.minimum.accumulate(np.r_[just_before[start:end], 1][::-1])[::-1])
        return np.concatenate(highest), np.concatenate(lowest)

    def _raw_cdf(self, at: Floats) -> Floats:
        """Return the raw CDF at one threshold for each observed unit, ascending in each domain."""
        model = self._model
        masses = model.observed.mixture.at_sorted_thresholds(at, self._offsets)
        masses += model.unobserved.mixture.at_sorted_thresholds(at, self._offsets)
        masses += self._actual.mixture.at_sorted_thresholds(at, self._offsets)
        masses -= self._predicted.mixture.at_sorted_thresholds(at, self._offsets)
        return np.asarray(np.clip(masses / model.sizes[self._domains, 0], 0, 1))

    def _means(self) -> Floats:
        return self._moments(np.zeros(self._size)).first.ravel()

    def _moments(self, origins: Floats) -> Moments:
        """Return the model's first two moments about each domain's origin, corrected."""
        modelled = self._model.moments(origins)
        actual = self._actual.row_moments(origins)
        predicted = self._predicted.row_moments(origins)

        def correction(errors: Floats) -> Floats:
            return np.asarray(self._actual.sums(errors)[:, np.newaxis] / self._model.sizes)

        return Moments(
            first=modelled.first + correction(actual.first - predicted.first),
            second=modelled.second + correction(actual.second - predicted.second),
        )

    def _design_variance(self, errors: Floats) -> Floats:
        """Return the variance of each domain's weighted mean of errors, given as (units, k).

        This is Hájek's (1964) approximation. With z = error × weight / π and c = 1 − π, a stratum
        of n units adds n / (n − 1) × (Σ c z² − (Σ c z)² / Σ c), where z is 0 outside the domain.
        """
        probabilities, strata = self._design
        c = 1 - probabilities
        z = errors * (self._model.observed.mass / probabilities)[:, np.newaxis]
        sample_sizes = np.bincount(strata)
        factors = sample_sizes / np.maximum(sample_sizes - 1, 1)
        variances = np.zeros((self._size, z.shape[1]))
        np.add.at(variances, self._domains, (factors[strata] * c)[:, np.newaxis] * z**2)

        cells, cell = np.unique(self._domains * len(sample_sizes) + strata, return_inverse=True)
        domain, stratum = np.divmod(cells, len(sample_sizes))
        cell_sums = np.zeros((len(cells), z.shape[1]))
        np.add.at(cell_sums, cell, c[:, np.newaxis] * z)
        c_sums = np.bincount(strata, c)
        centring = factors / np.where(c_sums > 0, c_sums, np.inf)
        np.subtract.at(variances, domain, centring[stratum, np.newaxis] * cell_sums**2)
        return np.asarray(np.maximum(variances, 0) / self._model.sizes**2)
