"""The difference estimator of a distribution function (Rao, Kovar and Mantel 1990).

It is the Chambers-Dunstan sum plus Σ (w − 1) (1[y ≤ t] − P(y ≤ t)) over the sample. That second
sum is the design-based estimate of the model's error on the unobserved units.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats
from fpcore.kernels.cdf import Mixture
from fpcore.kernels.groups import group_order
from fpcore.population.all_rows import MissedMass
from fpcore.population.cdf import GroupedMixture, Moments, PopulationDistribution
from fpcore.population.evidence import Prediction
from fpcore.population.inversion import REACHED, Brackets, invert, narrow
from fpcore.population.weighted_units import WeightedRows
from fpcore.predictive.distributions import UnitDistributions


class _Gaps(NamedTuple):
    """The ranges between a domain's sorted observations, and beyond the first and the last.

    A domain of m observations has m + 1 gaps. Each includes the observation at which it starts.
    """

    starts: Floats
    ends: Floats  # the last value before the next observation
    highest_before: Floats  # the raw CDF's highest value up to the start
    lowest_after: Floats  # its lowest value from the end on
    start_shares: Floats  # the monotone CDF at the start
    end_shares: Floats


class DifferenceDistribution:
    """The model's distribution in each domain, corrected by the errors that it makes in the sample.

    `sample`, `response` and the `predictions` list the observed units in the fit's order. If
    the `model` is of a subsample of the unobserved rows, `missed` makes up the difference.
    """

    def __init__(
        self,
        model: PopulationDistribution,
        sample: WeightedRows,
        response: Floats,
        predictions: Sequence[Prediction],
        missed: MissedMass | None,
    ) -> None:
        self.model = model
        self._missed = missed
        self._size = sample.size
        order, self._offsets = group_order(sample.domains, sample.size)
        self._domains = sample.domains[order]
        self._values = response[order]

        # The correction adds the observed values and subtracts their predictions. The kernel takes
        # no negative mass, so it is a sum of mixtures with a sign each.
        actual = UnitDistributions(response, np.zeros(len(response)))
        all_factors = sum(
            (prediction.factors for prediction in predictions), np.zeros(len(response))
        )
        terms = [Prediction(actual, all_factors)]
        terms += [Prediction(distributions, -factors) for distributions, factors in predictions]
        self._correction: list[tuple[int, GroupedMixture]] = []
        for distributions, factors in terms:
            for sign in (1, -1):
                mass = np.maximum(sign * factors * sample.weights, 0)[order]
                if mass.any():
                    mixture = GroupedMixture(
                        distributions.take(order), mass, self._offsets, len(mass)
                    )
                    self._correction.append((sign, mixture))

        self._count_up_to = Mixture(self._values, np.zeros(len(response)), None, self._offsets)
        self._first_gaps = self._offsets + np.arange(self._size + 1)
        self._gaps = self._find_gaps()

    def cdf(self, at: Floats) -> Floats:
        """Return the corrected CDF, made monotone and kept within [0, 1].

        The raw sum rises at each observed value and may sag between them. The result is the mean
        of the least monotone function above it and the greatest one below it.
        """
        at = self.by_domain(at)
        correction = sum(sign * part.mixture(at) for sign, part in self._correction)
        if self._missed is not None:
            correction += self._missed(at, np.arange(self._size)[:, np.newaxis])
        raw = (self.model.masses(at)[0] + correction) / self.model.sizes

        gaps = self._first_gaps[:-1, np.newaxis] + self._count_up_to(at).astype(np.intp)
        above = np.maximum(raw, self._gaps.highest_before[gaps])
        below = np.minimum(raw, self._gaps.lowest_after[gaps])
        shares = (above + below) / 2

        order = np.argsort(at, axis=1)
        rising = np.maximum.accumulate(np.take_along_axis(shares, order, 1), axis=1)
        np.put_along_axis(shares, order, rising, 1)
        return np.where(shares > 1 - 1e-13, 1.0, np.maximum(shares, 0))[np.newaxis]

    def quantile(self, shares: Floats) -> Floats:
        """Return the least value at which the corrected CDF reaches each share."""
        shares = self.by_domain(shares)
        gaps = self._gaps
        if self.model.unobserved.distributions.residuals is not None:
            # Empirical errors make the raw CDF jagged within a gap, so its ends say too little.
            return invert(self.cdf, shares[np.newaxis], gaps.ends[-1] / 2, 0.0)
        chosen = np.array(
            [
                start + np.searchsorted(gaps.end_shares[start:end], own * REACHED)
                for (start, end), own in zip(pairwise(self._first_gaps), shares, strict=True)
            ]
        )
        # Most quantiles are observed values, at which the CDF steps over the share.
        is_at_start = gaps.start_shares[chosen] >= shares * REACHED
        brackets = Brackets(
            low=gaps.starts[chosen],
            high=np.where(is_at_start, gaps.starts[chosen], gaps.ends[chosen]),
            low_shares=gaps.start_shares[chosen],
            high_shares=gaps.end_shares[chosen],
        )
        return narrow(self.cdf, shares, brackets)[np.newaxis]

    def standard_deviation(self) -> Floats:
        """Return the standard deviation that the corrected first two moments give."""
        return self._moments(self.means()).standard_deviation()

    def means(self) -> Floats:
        """Return the corrected mean of each domain."""
        return self._moments(np.zeros(self._size)).first.ravel()

    def by_domain(self, values: Floats) -> Floats:
        """Return thresholds or shares with the shape (domains, k)."""
        return np.asarray(np.broadcast_to(values, (1, self._size, values.shape[-1]))[0])

    def _find_gaps(self) -> _Gaps:
        """Evaluate the raw CDF at both ends of each gap, and make it monotone there."""
        steps = self._values[np.lexsort((self._values, self._domains))]
        before_steps = np.nextafter(steps, -np.inf)
        reach = max([self.model.reach(), *(part.reach() for _, part in self._correction)])
        far = 2 * reach + 1e-300
        firsts = self._offsets[:-1]
        lasts = self._offsets[1:]
        starts = np.insert(steps, firsts, -far)
        ends = np.insert(before_steps, lasts, far)
        at_starts = np.insert(self._raw_cdf(steps), firsts, 0)
        at_ends = np.insert(self._raw_cdf(before_steps), lasts, 1)

        highest = np.empty(len(starts))
        lowest = np.empty(len(starts))
        end_shares = np.empty(len(starts))
        for start, end in pairwise(self._first_gaps):
            own = slice(start, end)
            highest[own] = np.maximum.accumulate(at_starts[own])
            lowest[own] = np.minimum.accumulate(at_ends[own][::-1])[::-1]
            shares = (np.maximum(at_ends[own], highest[own]) + lowest[own]) / 2
            # Between tied observations a gap is empty, and no quantile can lie in it.
            end_shares[own] = np.maximum.accumulate(shares * (ends[own] >= starts[own]))
        start_shares = (highest + np.minimum(at_starts, lowest)) / 2
        return _Gaps(starts, ends, highest, lowest, start_shares, end_shares)

    def _raw_cdf(self, at: Floats) -> Floats:
        """Return the raw CDF at one threshold for each observed unit, ascending in each domain."""
        model = self.model
        masses = np.zeros(len(at)) if self._missed is None else self._missed(at, self._domains)
        for sign, part in [(1, model.observed), (1, model.unobserved), *self._correction]:
            masses += sign * part.mixture.at_sorted_thresholds(at, self._offsets)
        return np.asarray(np.clip(masses / model.sizes[self._domains, 0], 0, 1))

    def _moments(self, origins: Floats) -> Moments:
        """Return the model's first two moments about each domain's origin, corrected."""
        first, second = self.model.moments(origins)
        for sign, part in self._correction:
            own = part.row_moments(origins)
            first = first + sign * part.sums(own.first)[:, np.newaxis] / self.model.sizes
            second = second + sign * part.sums(own.second)[:, np.newaxis] / self.model.sizes
        return Moments(first, second)
