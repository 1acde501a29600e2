"""A random subset of the unobserved units, which stands for all of them in a simulation."""

from dataclasses import dataclass

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.population.cdf import GroupedMixture
from fpcore.predictive.distributions import UnitDistributions


@dataclass(frozen=True, eq=False)
class Thinned:
    """Chosen units, by domain. Several may come from one row."""

    rows: Integers  # distinct
    picks: Integers  # each unit's position in `rows`
    mass: Floats
    chance: Floats  # with which it was chosen
    offsets: Integers

    @classmethod
    def of(
        cls,
        counts: Floats,
        weights: Floats,
        offsets: Integers,
        most: int,
        rng: np.random.Generator,
    ) -> "Thinned":
        """Keeps a domain of up to `most` units whole. Of others it picks as many, by weight."""
        size = len(offsets) - 1
        domains = np.repeat(np.arange(size), np.diff(offsets))
        units, masses = (np.bincount(domains, c, size) for c in (counts, counts * weights))
        # Fractional counts are rounded at random, which could leave a tiny domain with no unit.
        is_tiny = (units < 2) & (np.bincount(domains, counts % 1, size) > 0)
        if is_tiny.any():
            shrinkage = np.where(is_tiny, units / 2, 1)[domains]
            counts = counts / shrinkage
            weights = weights * shrinkage
        rates = most / np.where(masses > 0, masses, np.inf)
        chances = np.where((units > most)[domains], weights * rates[domains], weights > 0)
        expected = counts * np.minimum(chances, 1, out=chances)
        certain = expected.astype(np.intp)
        heights = np.cumsum(expected - certain)
        spots = np.arange(np.ceil(heights[-1]))
        spots += rng.random(len(spots))  # not at even steps, which could follow a table's pattern
        lucky = np.searchsorted(heights, spots[spots < heights[-1]], side="right")
        copies = certain + np.bincount(lucky, minlength=len(counts))

        rows = np.flatnonzero(copies)
        chosen = np.repeat(rows, copies[rows])
        mass, within = weights[chosen] / chances[chosen], domains[chosen]
        mass *= masses[within] / np.bincount(within, mass, size)[within]
        picks = np.repeat(np.arange(len(rows)), copies[rows])
        return cls(rows, picks, mass, chances[chosen], np.searchsorted(chosen, offsets))

    def part(self, distributions: UnitDistributions, thresholds: int) -> GroupedMixture:
        """From the laws of `rows`."""
        return GroupedMixture(distributions.take(self.picks), self.mass, self.offsets, thresholds)

    def realized(
        self, batch: UnitDistributions, thresholds: int, rng: np.random.Generator
    ) -> GroupedMixture:
        """A population for each scenario of `rows`.

        A unit that stands for r units gets a value with probability 1/r, and else keeps its law.
        That gives any sum the variance that r independent values would.
        """
        mean, sd = batch.mean.take(self.picks, axis=1), batch.sd.take(self.picks, axis=1)
        drawn = rng.random(mean.shape) < self.chance
        count, residuals = np.count_nonzero(drawn), batch.residuals
        errors = rng.standard_normal(count) if residuals is None else rng.choice(residuals, count)
        mean[drawn] += sd[drawn] * errors
        sd[drawn] = 0
        starts = self.offsets[:-1] + len(self.picks) * np.arange(len(mean))[:, np.newaxis]
        distributions = UnitDistributions(
            mean.ravel(), sd.ravel(), residuals if count < mean.size else None
        )
        return GroupedMixture(
            distributions, np.tile(self.mass, len(mean)), np.append(starts, mean.size), thresholds
        )
