"""Shares, quantiles and standard deviations from the units' predictive distributions.

The estimate of F(t) is the weighted mean over all units of 1[y ≤ t] where y is observed, and of
P(y ≤ t | sample) where it is not (Chambers and Dunstan 1986; Weaver 1996, equation 10). Its error
comes from a formula after kriging, and otherwise from populations simulated given the sample.
"""

from math import ceil, sqrt

import numpy as np

from fpcore._progress import progress
from fpcore._types import Booleans, Floats
from fpcore.estimate import Results
from fpcore.intervals import from_draws, without_errors
from fpcore.kernels.cdf import moments_pay
from fpcore.kernels.groups import group_order
from fpcore.population.cdf import GroupedMixture, PopulationDistribution
from fpcore.population.model_variance import ModelVariance
from fpcore.population.quantities import Quantiles, Quantity, Shares
from fpcore.population.query import Method
from fpcore.population.thinning import ThinnedUnits
from fpcore.population.true_values import TrueValues, true_quantiles, true_shares
from fpcore.population.weighted_units import WeightedUnits
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.predictor import Predictor
from fpcore.runtime.machine import require_memory

# A large domain is simulated on this many units for each observation that informs it, but on no
# fewer than _LEAST_UNITS. Leaving out the other units adds a few percent to a variance at most.
_UNITS_PER_OBSERVATION = 30
_LEAST_UNITS = 3000
_ENTRIES_PER_BATCH = 2**22


class ChambersDunstan:
    """Estimates a CDF, quantile or standard deviation for given weights and domains.

    `distributions` are the predictor's own, one for each unobserved row. Results have the shape
    (domains, k), for k thresholds or shares.
    """

    def __init__(
        self,
        *,
        predictor: Predictor,
        distributions: UnitDistributions,
        response: Floats,
        units: WeightedUnits,
        observations_per_domain: int,
        draws: int,
        rng: np.random.Generator,
    ) -> None:
        self._predictor = predictor
        self._distributions = distributions
        self._draws = draws
        self._rng = rng
        self.model_variance = ModelVariance(predictor, distributions, units)
        # The model's own distribution is kept, by whether its kernel gathers the rows into cells.
        self._own: dict[bool, PopulationDistribution] = {}
        self._true_values: TrueValues | None = None
        self._weight_sums = units.weight_sums
        self._sample_size = len(response)
        self._most_units = max(_UNITS_PER_OBSERVATION * observations_per_domain, _LEAST_UNITS)

        # The kernel sums over runs of rows, so both kinds of row are sorted by domain.
        sample_order, sample_offsets = group_order(units.sample.domains, units.size)
        self._observed = GroupedMixture.of_values(
            response[sample_order], units.sample.weights[sample_order], sample_offsets
        )
        self._order, self._offsets = group_order(units.nonsample.domains, units.size)
        self._counts = units.counts[self._order]
        self._weights = units.nonsample.weights[self._order]

    def by_model(self, quantity: Quantity, assumed: UnitDistributions, level: float) -> Results:
        """Estimate the quantity, with its errors under the model.

        The estimate counts the unobserved rows by their `assumed` distributions. Those are the
        predictor's own, except under the naive and Weaver methods. The errors come from a formula
        in the domains where one holds, and elsewhere from simulated populations.
        """
        estimates = self._value(quantity, assumed)
        if not self._draws:
            return without_errors(estimates)
        is_own = assumed is self._distributions
        centre = estimates if is_own else self._value(quantity, self._distributions)
        self._true_values = self._by_formula(quantity, centre, level)
        if self._true_values is None:
            return from_draws(estimates, self.simulated_values(quantity, centre), level)

        results = self._true_values.around(estimates)
        is_simulated = ~self._true_values.holds
        if is_simulated.any():
            deviations = self._simulated_deviations(quantity, is_simulated)
            simulated = from_draws(estimates, np.clip(centre + deviations, *quantity.limits), level)
            results = Results(*np.where(is_simulated[:, np.newaxis], simulated, results))
        return results

    def freedom(self) -> Floats:
        """Return the degrees of freedom of each domain's variance, after `by_model`."""
        if self._true_values is None:
            return self.model_variance.freedom()
        holds = self._true_values.holds
        if holds.all():
            return self._true_values.freedom
        return np.where(holds, self._true_values.freedom, self.model_variance.freedom())

    def distribution(self, thresholds: int) -> PopulationDistribution:
        """Return the model's distribution in each domain, to be evaluated at so many thresholds."""
        in_cells = moments_pay(len(self._counts), len(self._weight_sums), thresholds)
        if in_cells not in self._own:
            self._own[in_cells] = self._population_distribution(self._distributions, thresholds)
        return self._own[in_cells]

    def variances(self, quantity: Quantity) -> Floats:
        """Return the quantity's variance over populations that are simulated under the model."""
        return np.asarray(self._simulated_deviations(quantity).var(axis=0))

    def simulated_values(self, quantity: Quantity, centre: Floats | None = None) -> Floats:
        """Return the quantity in populations drawn given the sample, of shape (draws, domains, k).

        `centre` is its value under the model's own distributions, if that is known already.
        """
        if centre is None:
            centre = self._value(quantity, self._distributions)
        return np.clip(centre + self._simulated_deviations(quantity), *quantity.limits)

    def _by_formula(self, quantity: Quantity, centre: Floats, level: float) -> TrueValues | None:
        """Return the distribution of the quantity's true value, if there is a formula for it.

        `centre` is the quantity's value under the model's own distributions.
        """
        if self.model_variance.joint_errors is None:
            return None
        distribution = self.distribution(quantity.thresholds)
        if isinstance(quantity, Shares):
            at = np.broadcast_to(quantity.at, centre.shape)
            return true_shares(self.model_variance, distribution, at, level)
        if isinstance(quantity, Quantiles):
            return true_quantiles(self.model_variance, distribution, quantity.shares, centre, level)
        return None

    def _value(self, quantity: Quantity, distributions: UnitDistributions) -> Floats:
        """Return the point estimates (domains, k) if the unobserved rows are so distributed."""
        if distributions is self._distributions:
            population = self.distribution(quantity.thresholds)
        else:
            population = self._population_distribution(distributions, quantity.thresholds)
        return np.asarray(quantity(population)[0])

    def _population_distribution(
        self, distributions: UnitDistributions, thresholds: int
    ) -> PopulationDistribution:
        """Join the observed values to a mixture of the unobserved rows' distributions.

        `thresholds` is how many points of the CDF are needed, which decides the kernel's method.
        """
        unobserved = GroupedMixture(
            distributions.take(self._order), self._counts * self._weights, self._offsets, thresholds
        )
        return PopulationDistribution(self._observed, unobserved, self._weight_sums)

    def _simulated_deviations(self, quantity: Quantity, only: Booleans | None = None) -> Floats:
        """Return the quantity in simulated populations, minus its value under the model.

        A large domain is simulated on a random subset of its units. The deviations are taken from
        that subset's own expected value, so the choice of subset does not shift them. If
        `only` some domains are wanted, the results for the others mean nothing.
        """
        distributions = self._distributions
        thresholds = quantity.thresholds
        weights = self._weights
        if only is not None:
            weights = weights * np.repeat(only, np.diff(self._offsets))
        if not (self._counts * weights * distributions.sd[self._order].T).any():
            return np.zeros((self._draws, 1, 1))  # Nothing is uncertain.

        subset = ThinnedUnits.of(self._counts, weights, self._offsets, self._most_units, self._rng)
        rows = subset.rows if isinstance(self._order, slice) else self._order[subset.rows]
        unobserved = subset.mixture(distributions.take(rows), thresholds)
        expected = PopulationDistribution(self._observed, unobserved, self._weight_sums)
        centre = quantity(expected)
        tolerance = 1e-5 * expected.standard_deviation()
        require_memory(
            32 * self._draws * centre.size, f"Holding {self._draws:,} draws", "Ask for fewer."
        )

        batches = _batch_sizes(
            self._draws,
            units=len(subset.picks) + self._sample_size,
            one_at_a_time=distributions.residuals is not None,
        )
        values = []
        for batch in progress(
            self._predictor.conditional_draws(rows, batches, self._rng), "Drawing"
        ):
            unobserved = subset.simulated(batch, thresholds, self._rng)
            drawn = PopulationDistribution(self._observed, unobserved, self._weight_sums, tolerance)
            values.append(quantity(drawn))
        return np.asarray(np.concatenate(values) - centre)


def distributions_under(
    method: Method, predictor: Predictor, predictive: UnitDistributions
) -> UnitDistributions:
    """Return the distribution by which a method counts each unobserved row."""
    if method == "chambers-dunstan":
        return predictive
    pooled = predictive.pooled()
    if method == "naive":
        # Under a transform, a unit counts at its prediction on the data's scale.
        mean = pooled.mean if predictive.transform is None else predictive.moments()[0]
        return UnitDistributions(mean, np.zeros(len(mean)))
    return pooled._replace(sd=predictor.residual_sd())


def _batch_sizes(draws: int, units: int, one_at_a_time: bool) -> list[int]:
    """Split the draws into batches that fit in memory.

    Kriging draws new covariance parameters for each batch, so there are at least √draws batches.
    Empirical residuals differ from draw to draw, so those draws must come `one_at_a_time`.
    """
    count = max(ceil(sqrt(draws)), ceil(draws * units / _ENTRIES_PER_BATCH))
    count = draws if one_at_a_time else min(count, draws)
    return [len(batch) for batch in np.array_split(np.arange(draws), count)]
