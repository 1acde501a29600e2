"""Subsets of the unobserved units, which stand for all of them in a simulation or a formula."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.population.cdf import GroupedMixture
from fpcore.predictive.distributions import UnitDistributions


@dataclass(frozen=True, eq=False)
class ThinnedUnits:
    """The chosen units, sorted by domain. A row that stands for many units may give several."""

    rows: Integers  # the distinct rows from which some unit was chosen
    picks: Integers  # each chosen unit's position in `rows`
    mass: Floats  # the weight that each chosen unit stands for
    probabilities: Floats  # with which each was chosen
    offsets: Integers  # where each domain's chosen units start

    @classmethod
    def of(
        cls,
        counts: Floats,
        weights: Floats,
        offsets: Integers,
        most: int,
        rng: np.random.Generator,
    ) -> "ThinnedUnits":
        """Keep each domain of up to `most` units whole, and choose about that many from others.

        Units are chosen in proportion to their weights. The rows must be sorted by domain.
        """
        size = len(offsets) - 1
        domains = np.repeat(np.arange(size), np.diff(offsets))
        units = np.bincount(domains, counts, size)
        masses = np.bincount(domains, counts * weights, size)

        # Fractional counts are rounded at random, which could leave a tiny domain with no unit.
        is_tiny = (units < 2) & (np.bincount(domains, counts % 1, size) > 0)
        if is_tiny.any():
            shrinkage = np.where(is_tiny, units / 2, 1)[domains]
            counts = counts / shrinkage
            weights = weights * shrinkage

        rates = most / np.where(masses > 0, masses, np.inf)
        probabilities = np.where((units > most)[domains], weights * rates[domains], weights > 0)
        np.minimum(probabilities, 1, out=probabilities)
        copies = _round_at_random(counts * probabilities, rng)
        rows = np.flatnonzero(copies)
        chosen = np.repeat(rows, copies[rows])

        # The chosen units' masses are scaled so that each domain keeps exactly its own.
        mass = weights[chosen] / probabilities[chosen]
        own_domains = domains[chosen]
        mass *= masses[own_domains] / np.bincount(own_domains, mass, size)[own_domains]
        return cls(
            rows=rows,
            picks=np.repeat(np.arange(len(rows)), copies[rows]),
            mass=mass,
            probabilities=probabilities[chosen],
            offsets=np.searchsorted(chosen, offsets),
        )

    def mixture(self, distributions: UnitDistributions, thresholds: int) -> GroupedMixture:
        """Return the chosen units' mixture, given the distributions of `rows`."""
        return GroupedMixture(distributions.take(self.picks), self.mass, self.offsets, thresholds)

    def simulated(
        self, batch: UnitDistributions, thresholds: int, rng: np.random.Generator
    ) -> GroupedMixture:
        """Return one simulated population for each conditional draw, of shape (draws, rows).

        A chosen unit that stands for r units is given a value with probability 1 / r, and
        otherwise keeps its distribution. Any sum then has the variance that r independent values
        would give it.
        """
        mean = batch.mean.take(self.picks, axis=1)
        sd = batch.sd.take(self.picks, axis=1)
        is_drawn = rng.random(mean.shape) < self.probabilities
        count = np.count_nonzero(is_drawn)
        if batch.residuals is None:
            errors = rng.standard_normal(count)
        else:
            errors = rng.choice(batch.residuals, count)
        mean[is_drawn] += sd[is_drawn] * errors
        sd[is_drawn] = 0

        draws = len(mean)
        residuals = batch.residuals if count < mean.size else None
        starts = self.offsets[:-1] + len(self.picks) * np.arange(draws)[:, np.newaxis]
        return GroupedMixture(
            UnitDistributions(mean.ravel(), sd.ravel(), residuals, batch.transform),
            np.tile(self.mass, draws),
            np.append(starts, mean.size),
            thresholds,
        )


class Panel(NamedTuple):
    """Rows that are chosen in proportion to some sizes. The same sizes give the same choice."""

    rows: Integers
    expansions: Floats  # 1 over each one's probability of being chosen

    @classmethod
    def poisson(cls, sizes: Floats, domains: Integers, size: int, most: int) -> "Panel":
        """Keep each domain of up to `most` rows with a size whole, and about that many of others.

        The rows are chosen independently, so near pairs are as likely as any others.
        """
        has_size = sizes > 0
        is_large = np.bincount(domains, has_size, size) > most
        if not is_large.any():
            return cls(np.flatnonzero(has_size), np.ones(np.count_nonzero(has_size)))
        rates = most / (np.bincount(domains, sizes, size) + 1e-300 * most)
        probabilities = np.where(is_large[domains], sizes * rates[domains], has_size)
        rows = np.flatnonzero(np.random.default_rng(0).random(len(sizes)) < probabilities)
        return cls(rows, 1 / np.minimum(probabilities[rows], 1))

    @classmethod
    def systematic(cls, sizes: Floats, values: Floats, most: int) -> "Panel":
        """Keep up to `most` rows with a size whole, or else choose that many evenly by value."""
        rows = np.flatnonzero(sizes)
        if len(rows) <= most:
            return cls(rows, np.ones(len(rows)))
        rows = rows[np.argsort(values[rows])]
        probabilities = np.minimum(sizes[rows] * (most / sizes.sum()), 1)
        is_chosen = np.diff(np.floor(np.cumsum(probabilities) + 0.5), prepend=0) > 0
        return cls(rows[is_chosen], 1 / probabilities[is_chosen])


def _round_at_random(expected: Floats, rng: np.random.Generator) -> Integers:
    """Return whole numbers with these expected values, whose running sum stays close to theirs.

    The fractional parts are laid end to end, and one point falls at random in each unit of length.
    Evenly spaced points could follow a pattern in the table's order.
    """
    whole = expected.astype(np.intp)
    ends = np.cumsum(expected - whole)
    points = np.arange(np.ceil(ends[-1]))
    points += rng.random(len(points))
    hit = np.searchsorted(ends, points[points < ends[-1]], side="right")
    return np.asarray(whole + np.bincount(hit, minlength=len(expected)))
