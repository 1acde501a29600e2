"""Unobserved units gathered into groups of like units, and sums over them by domain."""

from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels.groups import group_totals
from fpcore.predictive.expectations import ExpectedSums


class UnitGroups(NamedTuple):
    """Groups of units that share a domain, a cell and a weight, sorted by domain.

    A cell is a set of units with the same predictive distribution.
    """

    cells: Integers  # the cell of each group
    counts: Floats  # its number of units, which may be fractional
    weights: Floats  # the weight of each of those units
    offsets: Integers  # where each domain's groups start, and where the last domain's end

    @property
    def masses(self) -> Floats:
        """The total weight of each group."""
        return self.counts * self.weights

    def totals(self, values: Floats, power: int = 1) -> Floats:
        """Return each domain's Σ count × weight^power × value, of shape (domains, k).

        `values` has shape (cells, k), or (1, k) if all cells share them. With `power=2` and the
        units' variances, the result is the variance of a total of independent units.
        """
        group_values = values if len(values) == 1 else values[self.cells]
        factors = self.counts * self.weights**power
        return group_totals(factors[:, np.newaxis] * group_values, self.offsets)

    def expected_totals(self, sums: ExpectedSums, mean: Floats, sd: Floats) -> Floats:
        """Return each domain's Σ weight × E h(y), of shape (draws, domains, functions).

        A unit's y is normal, with a `mean` and an `sd` that broadcast to (cells, draws).
        """
        draws = mean.shape[1]
        groups = len(self.cells)
        # The draws are laid end to end, so that one call sums every domain of every draw.
        flat_mean = mean[self.cells].T.ravel()
        flat_sd = np.broadcast_to(sd, mean.shape)[self.cells].T.ravel()
        starts = np.add.outer(groups * np.arange(draws), self.offsets[:-1])
        offsets = np.append(starts, groups * draws)
        totals = sums(flat_mean, flat_sd, np.tile(self.masses, draws), offsets)
        return totals.reshape(draws, len(self.offsets) - 1, -1)

    def draw_successes(self, probabilities: Floats, rng: np.random.Generator) -> Floats:
        """Draw the number of 1s in each group, from probabilities of shape (groups, draws).

        A fractional count takes the share of 1s among the nearest whole number of units. Groups of
        less than one unit are laid end to end in their domain, and those that fall in one unit
        share its uniform variable. So the mean is count × probability, the variance is near the
        binomial one, and no draw exceeds the count.
        """
        trials = np.maximum(np.rint(self.counts), 1)[:, np.newaxis]
        successes = rng.binomial(trials.astype(np.int64), probabilities).astype(float)
        small = np.flatnonzero(self.counts < 1)
        if len(small):
            units = self._whole_units(small)
            uniforms = rng.random((units.max() + 1, probabilities.shape[1]))
            successes[small] = uniforms[units] < probabilities[small]
        return np.asarray(successes * (self.counts[:, np.newaxis] / trials))

    def _whole_units(self, small: Integers) -> Integers:
        """Lay those groups end to end by domain, and number the units that hold their middles."""
        domains = np.searchsorted(self.offsets, small, "right")
        halves = self.counts[small] / 2
        middles = np.cumsum(self.counts[small]) - halves
        domain_starts = (middles - halves)[np.searchsorted(domains, domains)]
        positions = np.floor(middles - domain_starts)
        starts_a_unit = (np.diff(domains) != 0) | (np.diff(positions) != 0)
        return np.append(0, np.cumsum(starts_a_unit))
