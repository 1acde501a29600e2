"""One weighting and division of a population: its estimated distribution, and simulated ones."""

from math import ceil, sqrt
from statistics import NormalDist

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats, Integers
from fpcore.intervals import from_draws, without_errors
from fpcore.kernels.groups import group_order
from fpcore.population.cdf import GroupedMixture, PopulationDistribution
from fpcore.population.difference import Difference
from fpcore.population.quantities import Quantity
from fpcore.population.thinning import Thinned
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.predictor import Predictor
from fpcore.runtime.machine import require_memory

# The simulated units of a domain. Leaving out the rest adds a few percent to a variance at most.
_UNITS_PER_OBSERVATION = 30
_LEAST_UNITS = 3000
_ENTRIES_PER_BATCH = 2**22


class ChambersDunstan:
    """`weights` and `domains` list the sample and then the nonsample. `sizes` sums the weights."""

    def __init__(
        self,
        predictor: Predictor,
        distributions: UnitDistributions,
        response: Floats,
        counts: Floats,
        weights: Floats,
        domains: Integers,
        sizes: Floats,
        bearing: int,
        draws: int,
        rng: np.random.Generator,
    ) -> None:
        self._predictor, self._distributions, self._draws, self._rng = (
            predictor,
            distributions,
            draws,
            rng,
        )
        self._sizes, self._n = sizes, len(response)
        self._most = max(_UNITS_PER_OBSERVATION * bearing, _LEAST_UNITS)
        order, offsets = group_order(domains[: self._n], len(sizes))
        self._seen_order = order
        self._seen = GroupedMixture.of_values(response[order], weights[: self._n][order], offsets)
        self._order, self._offsets = group_order(domains[self._n :], len(sizes))
        self._counts, self._weights = counts[self._order], weights[self._n :][self._order]

    def by_model(
        self, quantity: Quantity, distributions: UnitDistributions, level: float
    ) -> list[Floats]:
        """Estimates under `laws`, with their errors under the model's own."""
        values = quantity(self._distribution(distributions, quantity.thresholds))[0]
        if not self._draws:
            return without_errors(values)
        return from_draws(
            values,
            self.truths(quantity, values if distributions is self._distributions else None),
            level,
        )

    def truths(self, quantity: Quantity, centre: Floats | None = None) -> Floats:
        """Draws given the sample. `centre` is the value under the model's laws, if known."""
        if centre is None:
            centre = quantity(self._distribution(self._distributions, quantity.thresholds))[0]
        return np.clip(centre + self._deviations(quantity), *quantity.limits)

    def by_design(
        self, quantity: Quantity, chances: Floats, strata: Integers, level: float
    ) -> list[Floats]:
        order, model = self._seen_order, self._distribution(self._distributions, 2 * self._n)
        sample = self._predictor.sample_distributions().take(order)
        shape = Difference(model, sample, chances[order], strata[order])
        if not self._draws:
            return without_errors(quantity(shape)[0])
        z = NormalDist().inv_cdf(0.5 + level / 2)
        return quantity.by_design(shape, lambda asked: self._deviations(asked).var(axis=0), z)

    def _distribution(
        self, distributions: UnitDistributions, thresholds: int
    ) -> PopulationDistribution:
        masses = self._counts * self._weights
        unseen = GroupedMixture(distributions.take(self._order), masses, self._offsets, thresholds)
        return PopulationDistribution(self._seen, unseen, self._sizes)

    def _deviations(self, quantity: Quantity) -> Floats:
        """Draws of the quantity given the sample, less its value under the model's laws."""
        distributions, draws, rng, thresholds = (
            self._distributions,
            self._draws,
            self._rng,
            quantity.thresholds,
        )
        if not (self._counts * self._weights * distributions.sd[self._order].T).any():
            return np.zeros((draws, 1, 1))
        thinned = Thinned.of(self._counts, self._weights, self._offsets, self._most, rng)
        rows = thinned.rows if isinstance(self._order, slice) else self._order[thinned.rows]
        part = thinned.part(distributions.take(rows), thresholds)
        expected = PopulationDistribution(self._seen, part, self._sizes)
        centre, tolerance = quantity(expected), 1e-5 * expected.standard_deviation()
        require_memory(32 * draws * centre.size, f"Holding {draws:,} draws", "Ask for fewer.")

        batches = _batches(draws, len(thinned.picks) + self._n, distributions.residuals is not None)
        found = []
        for batch in progress(self._predictor.conditional_draws(rows, batches, rng), "Drawing"):
            part = thinned.realized(batch, thresholds, rng)
            found.append(quantity(PopulationDistribution(self._seen, part, self._sizes, tolerance)))
        return np.asarray(np.concatenate(found) - centre)


def _batches(draws: int, units: int, singly: bool) -> list[int]:
    count = draws if singly else max(ceil(sqrt(draws)), ceil(draws * units / _ENTRIES_PER_BATCH))
    return [len(part) for part in np.array_split(np.arange(draws), min(count, draws))]
