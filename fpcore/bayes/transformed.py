"""The posterior of a response's totals, under a Bayesian model of its transform.

The estimates are sums of all units' posterior means. Their errors come from simulating a random
subset of each domain's units, so the work of that does not grow with the population.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats, Integers
from fpcore.bayes.predictor import RegionalPredictor
from fpcore.errors import warn
from fpcore.estimate import Results
from fpcore.intervals import from_draws
from fpcore.kernels.groups import group_order, group_totals
from fpcore.mcmc.summaries import of_normals
from fpcore.population.thinning import ThinnedUnits
from fpcore.predictive.transformed import TransformedDraws
from fpcore.runtime.machine import require_memory

_DRAWS = 2000  # for standard errors and intervals
# The subsets hold this many units for each observation in all, and at least so many in a domain.
_UNITS_PER_OBSERVATION = 10
_LEAST_UNITS = 2000
_LEAST_UNITS_PER_DOMAIN = 100
_ENTRIES_PER_BATCH = 2**21


class _Simulated(NamedTuple):
    """Draws of the domains' totals over a subset of units, of shape (draws, domains)."""

    deviations: Floats  # of y + shift from its posterior mean, relative to that mean
    linear: Floats  # of the transform of y


@dataclass(frozen=True, eq=False)
class TransformedRegionalPredictor(TransformedDraws):
    """A predictor that `HasPosterior` on the data's scale, around that of the transform."""

    inner: RegionalPredictor

    def predictions(self, level: float) -> Results:
        """Predict a new unit of each row. The limits are those of its transform, carried back."""
        distributions = self.distributions()
        of_model = of_normals(distributions.mean.T, distributions.sd.T, level)
        lower, upper = self.transform.to_data(np.array([of_model.lower, of_model.upper]))
        return Results(*distributions.moments(), lower, upper)

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """Return the posterior mean and variance of each domain's weighted total."""
        estimates = self._estimates(weights, domains, size)
        errors = self._repeatable_draws(weights, domains, size) - estimates
        return estimates, np.mean(errors**2, axis=0)

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the posterior covariance matrix (size, size) of the domains' weighted totals."""
        estimates = self._estimates(weights, domains, size)
        errors = self._repeatable_draws(weights, domains, size) - estimates
        return np.asarray(errors.T @ errors / len(errors))

    def total_results(self, weights: Floats, domains: Integers, size: int, level: float) -> Results:
        """Return each domain's posterior mean total, its sd and its central credible interval."""
        estimates = self._estimates(weights, domains, size)
        draws = self._repeatable_draws(weights, domains, size)
        is_uncertain = np.ptp(draws, axis=0) > 1e-9 * np.abs(estimates)
        if np.any(is_uncertain & (np.mean(draws < estimates, axis=0) > 0.975)):
            warn(
                "A total's posterior mean lies above 97.5% of its posterior, so it rests on a few "
                "draws of a very large variance. Give the variances firmer priors, or report the "
                "median of draws('total')."
            )
        return from_draws(estimates, draws, level)

    def total_draws(
        self, weights: Floats, domains: Integers, size: int, count: int, rng: np.random.Generator
    ) -> Floats:
        """Return joint posterior draws of the domains' weighted totals, of shape (count, size).

        A subset varies a little more than its whole domain. The draws are scaled by the factor that
        gives the subset's total of the transform, with the same weights, its exact variance.
        """
        estimates = self._estimates(weights, domains, size)
        sizes = weights * np.maximum(self._means + self.transform.shift, 1e-300)
        if not (self.counts * sizes).any():
            return np.tile(estimates, (count, 1))
        require_memory(48 * _DRAWS * size, f"Drawing {size:,} domains", "Ask for fewer domains.")
        in_all = max(_UNITS_PER_OBSERVATION * self.inner.data.layout.size, _LEAST_UNITS)
        most = max(in_all // size, _LEAST_UNITS_PER_DOMAIN)
        simulated = self._simulate(sizes, domains, size, most, max(count, _DRAWS), rng)
        deviations = simulated.deviations

        is_thinned = np.bincount(domains, self.counts, size) > most
        if is_thinned.any():
            _, exact = self.inner.totals(sizes * is_thinned[domains], domains, size)
            found = simulated.linear.var(axis=0)
            is_scaled = is_thinned & (found > 0)
            deviations *= np.sqrt(np.divide(exact, found, np.ones(size), where=is_scaled))
        draws = estimates + rng.permutation(deviations)[:count]
        return np.asarray(np.maximum(draws, self._floor(weights, domains, size, estimates)))

    @cached_property
    def _means(self) -> Floats:
        """The posterior mean of a unit of each row."""
        return self.distributions().moments()[0]

    def _estimates(self, weights: Floats, domains: Integers, size: int) -> Floats:
        return np.bincount(domains, self.counts * weights * self._means, size).astype(float)

    def _repeatable_draws(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return draws from the fit's own seed, so that a question always gets the same answer."""
        rng = np.random.default_rng(self.inner.posterior.seed)
        return self.total_draws(weights, domains, size, _DRAWS, rng)

    def _simulate(
        self,
        sizes: Floats,
        domains: Integers,
        size: int,
        most: int,
        count: int,
        rng: np.random.Generator,
    ) -> _Simulated:
        """Simulate about `most` units of each domain, chosen in proportion to their `sizes`."""
        order, offsets = group_order(domains, size)
        subset = ThinnedUnits.of(self.counts[order], np.abs(sizes[order]), offsets, most, rng)
        rows = np.arange(len(sizes))[order][subset.rows]
        units = rows[subset.picks]
        masses = subset.mass * np.sign(sizes[units])
        shift = self.transform.shift
        means = np.maximum(self._means[units] + shift, 1e-300)

        def totals_of(values: Floats) -> Floats:
            return group_totals(np.ascontiguousarray((masses * values).T), subset.offsets).T

        batches = np.array_split(np.arange(count), ceil(count * len(units) / _ENTRIES_PER_BATCH))
        draws = self.conditional_draws(rows, [len(batch) for batch in batches if len(batch)], rng)
        deviations = []
        linear = []
        for batch in progress(draws, "Drawing"):
            drawn = subset.simulated(batch, 0, rng).distributions
            values = drawn.moments()[0].reshape(-1, len(units)) + shift
            deviations.append(totals_of(values / means - 1))
            linear.append(totals_of(drawn.mean.reshape(-1, len(units))))
        return _Simulated(np.concatenate(deviations), np.concatenate(linear))
