"""The difference estimator of a distribution function (Rao, Kovar and Mantel 1990).

It is the Chambers-Dunstan sum plus Σ (1/π − 1) (1[y ≤ t] − P(y ≤ t)) over the sample: the design's
estimate of the model's error on the nonsample.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels.cdf import Mixture
from fpcore.population.cdf import GroupedMixture, PopulationDistribution, deviation, invert
from fpcore.predictive.distributions import UnitDistributions


class InclusionProbabilities(NamedTuple):
    """Each observed unit's inclusion probability, and the stratum that it was drawn from."""

    probabilities: Floats
    strata: Integers


class Difference:
    """`laws`, `chances` and `strata` are the sample's, in the order of `model.seen`."""

    def __init__(
        self,
        model: PopulationDistribution,
        distributions: UnitDistributions,
        chances: Floats,
        strata: Integers,
    ) -> None:
        self._model, self._chances, self._strata = model, chances, strata
        seen, offsets = model.seen, model.seen.offsets
        mass, self._domains = seen.mass * (1 / chances - 1), _codes(offsets)
        self._values = GroupedMixture.of_values(seen.distributions.mean, mass, offsets)
        self._distributions = GroupedMixture(distributions, mass, offsets, len(mass))
        self._ranks = Mixture(*seen.distributions[:2], None, offsets)

        # The sum rises at each observation and may sag between them. These are its highest value
        # up to each gap, and its lowest beyond.
        knots = seen.distributions.mean[np.lexsort((seen.distributions.mean, self._domains))]
        after, before = (self._at_knots(at) for at in (knots, np.nextafter(knots, -np.inf)))
        domains = [slice(*ends) for ends in pairwise(offsets)]
        self._peaks = np.concatenate([np.maximum.accumulate(np.r_[0, after[d]]) for d in domains])
        self._troughs = np.concatenate(
            [np.minimum.accumulate(np.r_[before[d], 1][::-1])[::-1] for d in domains]
        )

    def cdf(self, at: Floats) -> Floats:
        """The mean of the monotone functions just above and just below the sum."""
        model = self._model
        at = np.broadcast_to(at, (1, len(model.sizes), at.shape[-1]))[0]
        raw = (
            model.masses(at)[0] + self._values.mixture(at) - self._distributions.mixture(at)
        ) / model.sizes
        starts = model.seen.offsets[:-1] + np.arange(len(at))
        gaps = starts[:, np.newaxis] + self._ranks(at).astype(np.intp)
        middle = (np.maximum(raw, self._peaks[gaps]) + np.minimum(raw, self._troughs[gaps])) / 2
        order = np.argsort(at, axis=1)
        rising = np.maximum.accumulate(np.take_along_axis(middle, order, 1), axis=1)
        np.put_along_axis(middle, order, rising, 1)
        return np.where(middle > 1 - 1e-13, 1.0, np.maximum(middle, 0))[np.newaxis]

    def quantile(self, shares: Floats) -> Floats:
        wanted = np.broadcast_to(shares, (1, len(self._model.sizes), shares.shape[-1]))
        return invert(self.cdf, wanted, max(self._model.reach(), self._distributions.reach()), 0.0)

    def standard_deviation(self) -> Floats:
        return deviation(*self._moments(self._mean()))

    def cdf_variance(self, at: Floats) -> Floats:
        mean, sd, residuals = self._distributions.distributions
        own = np.broadcast_to(at, (1, len(self._model.sizes), at.shape[-1]))[0, self._domains]
        expected = Mixture(mean, sd, None, np.arange(len(mean) + 1), residuals)(own)
        return self._variance((self._values.distributions.mean[:, np.newaxis] <= own) - expected)

    def deviation_variance(self) -> Floats:
        mean, spread = self._mean(), self.standard_deviation()[0]
        errors = self._values.powers(mean)[1] - self._distributions.powers(mean)[1]
        slopes = np.where(spread > 0, 2 * spread, np.inf)[self._domains]
        return self._variance(errors[:, np.newaxis] / slopes)

    def blind_share(self, at: Floats) -> Floats:
        """1 over Kish's effective size where a domain's sample is all on one side, and else 0."""
        seen, size, chances = self._model.seen, len(self._model.sizes), self._chances
        below = self._ranks(np.broadcast_to(at, (1, size, at.shape[-1]))[0])
        one_sided = (below == 0) | (below == np.diff(seen.offsets)[:, np.newaxis])
        weights = seen.mass / chances
        squares = np.bincount(self._domains, weights**2 * (1 - chances), size)
        totals = np.bincount(self._domains, weights, size) ** 2
        shares = np.divide(squares, totals, np.ones(size), where=totals > 0)
        return np.asarray(one_sided * shares[:, np.newaxis])

    def _at_knots(self, knots: Floats) -> Floats:
        model, offsets = self._model, self._model.seen.offsets
        seen, unseen, values, distributions = (
            part.mixture.ascending(knots, offsets)
            for part in (model.seen, model.unseen, self._values, self._distributions)
        )
        return np.asarray(
            np.clip((seen + unseen + values - distributions) / model.sizes[self._domains, 0], 0, 1)
        )

    def _mean(self) -> Floats:
        return self._moments(np.zeros(len(self._model.sizes)))[0].ravel()

    def _moments(self, origin: Floats) -> tuple[Floats, Floats]:
        model, values, distributions = self._model, self._values, self._distributions
        parts = zip(
            model.moments(origin), values.powers(origin), distributions.powers(origin), strict=True
        )
        first, second = (m + values.sums(a - b)[:, np.newaxis] / model.sizes for m, a, b in parts)
        return first, second

    def _variance(self, errors: Floats) -> Floats:
        """Hájek's (1964) approximation within strata, for each domain's weighted mean of errors."""
        sizes, strata, spare = self._model.sizes, self._strata, 1 - self._chances
        z = errors * (self._model.seen.mass / self._chances)[:, np.newaxis]
        counts, room = np.bincount(strata), np.bincount(strata, spare)
        factors = counts / np.maximum(counts - 1, 1)
        cells, within = np.unique(self._domains * len(counts) + strata, return_inverse=True)
        domain, stratum = np.divmod(cells, len(counts))
        sums, out = np.zeros((len(cells), z.shape[1])), np.zeros((len(sizes), z.shape[1]))
        np.add.at(sums, within, spare[:, np.newaxis] * z)
        np.add.at(out, self._domains, (factors[strata] * spare)[:, np.newaxis] * z**2)
        centring = factors / np.where(room > 0, room, np.inf)
        np.subtract.at(out, domain, centring[stratum, np.newaxis] * sums**2)
        return np.asarray(np.maximum(out, 0) / sizes**2)


def _codes(offsets: Integers) -> Integers:
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
