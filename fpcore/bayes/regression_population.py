"""The population of a Bayesian regression, whose posterior is Student's t if the scale is unknown.

Under the prior 1 / scale, the scale's posterior is s² ν / χ²(ν), for the residual mean square s² on
ν degrees of freedom. Given the scale, everything is normal.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
import pandas as pd
from scipy import stats

from fpcore._types import Floats, Integers
from fpcore.estimate import Results
from fpcore.intervals import normal_interval, student_interval
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.population.answer import Answer
from fpcore.population.in_memory import InMemoryPopulation
from fpcore.population.totals import adjusted_totals
from fpcore.population.weighted_units import WeightedUnits
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.offset import OffsetPredictor
from fpcore.predictive.predictor import Draw

# A t distribution on ν degrees of freedom is represented by a mixture of about 2000 / ν normal
# ones, since it needs the more the heavier its tails. These limits cap that number.
_COMPONENTS_TIMES_FREEDOM = 2000
_MOST_COMPONENTS = 256
_HELD_ENTRIES = 2**22  # over all rows


def t_variances(variances: Floats, degrees_of_freedom: int | None) -> Floats:
    """Return posterior variances, from those that take the scale as known. None means it is."""
    if degrees_of_freedom is None:
        return variances
    if degrees_of_freedom > 2:
        return variances * degrees_of_freedom / (degrees_of_freedom - 2)
    return np.where(variances > 0, np.inf, 0.0)


@dataclass(frozen=True, eq=False)
class RegressionPredictor:
    """Predicts by an `estimator`, whose errors are measured under the full `posterior`.

    The two differ for the empirical method, where taking β as known would understate the error.
    Both take the scale as known. `degrees_of_freedom` is None if it is.
    """

    posterior: OffsetPredictor
    estimator: OffsetPredictor
    degrees_of_freedom: int | None

    def total_results(self, weights: Floats, domains: Integers, size: int, level: float) -> Results:
        """Return each domain's total, its posterior root mean square error and its limits."""
        means, variances = self.posterior.totals(weights, domains, size)
        estimates = means
        if self.estimator is not self.posterior:
            estimates, _ = self.estimator.totals(weights, domains, size)
        return self._results(estimates, means, np.maximum(variances, 0), level)

    def unit_results(self, level: float) -> Results:
        """Return the prediction of one unit of each row, with its error and its limits."""
        means, sds = self.posterior.distributions().moments()
        estimates = means
        if self.estimator is not self.posterior:
            estimates, _ = self.estimator.distributions().moments()
        return self._results(estimates, means, sds**2, level)

    def _results(
        self, estimates: Floats, means: Floats, variances: Floats, level: float
    ) -> Results:
        """Add errors and limits to estimates, from the posterior's moments given the scale."""
        squared_biases = (estimates - means) ** 2
        if self.degrees_of_freedom is None:
            return normal_interval(estimates, variances + squared_biases, level)
        t_scales = np.sqrt(variances + squared_biases)
        interval = student_interval(
            estimates[:, np.newaxis],
            t_scales[:, np.newaxis],
            np.array([self.degrees_of_freedom]),
            level,
        )
        se = np.sqrt(t_variances(variances, self.degrees_of_freedom) + squared_biases)
        return interval.column(0)._replace(se=se)

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """Return each domain's total and its posterior mean square error."""
        results = self.total_results(weights, domains, size, level=0.5)  # Any level would do.
        return results.estimate, results.se**2

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the posterior mean products of the errors of the domains' totals."""
        given_scale = self.posterior.total_covariance(weights, domains, size)
        np.fill_diagonal(given_scale, np.maximum(np.diagonal(given_scale), 0))
        covariance = np.sign(given_scale) * t_variances(abs(given_scale), self.degrees_of_freedom)
        if self.estimator is not self.posterior:
            means, _ = self.posterior.totals(weights, domains, size)
            biases = self.estimator.totals(weights, domains, size)[0] - means
            covariance += np.outer(biases, biases)
        return np.asarray(covariance)

    def simulator(self, neighbors: int) -> Draw:
        """Return a function that simulates all rows, with a draw of the scale for each time."""
        given_scale = self.posterior.simulator(neighbors)
        nu = self.degrees_of_freedom
        if nu is None:
            return given_scale
        means = self.posterior.distributions().mean

        def draw(count: int, rng: np.random.Generator) -> Floats:
            deviations = given_scale(count, rng) - means
            stretches = np.sqrt(nu / rng.chisquare(nu, (count, 1)))
            return np.asarray(means + stretches * deviations)

        return draw

    def distributions(self) -> UnitDistributions:
        """Return each row's t distribution as a mixture of normal ones."""
        distributions = self.estimator.distributions()
        nu = self.degrees_of_freedom
        if nu is None:
            return distributions
        wanted = ceil(_COMPONENTS_TIMES_FREEDOM / nu)
        affordable = _HELD_ENTRIES // max(len(distributions.mean), 1)
        count = int(np.clip(min(wanted, affordable), 2, _MOST_COMPONENTS))
        sd = np.outer(distributions.sd, np.sqrt(_scale_factors(nu, count)))
        return UnitDistributions(np.repeat(distributions.mean[:, np.newaxis], count, axis=1), sd)

    def residual_sd(self) -> Floats:
        return self.posterior.residual_sd()

    def sample_distributions(self) -> UnitDistributions:
        return self.posterior.sample_distributions()

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        """Return each observed unit's posterior given the others, at the estimated scale."""
        return self.posterior.left_out_distributions(clusters)

    def left_out_covariances(self, columns: Floats) -> Floats | None:
        """Return the covariance of the leave-one-out errors times columns, if it is known."""
        return self.posterior.left_out_covariances(columns)

    @property
    def assisting(self) -> "RegressionPredictor | None":
        """The posterior's own predictor, if that is not this one. It predicts the left-out too."""
        return None if self.estimator is self.posterior else replace(self, estimator=self.posterior)

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        """Return the posterior's conditional draws, each with its own draw of an unknown scale."""
        return self.posterior.conditional_draws(rows, batches, rng)


def _scale_factors(nu: int, count: int) -> Floats:
    """Return `count` equally likely values that stand for the distribution of ν / χ²(ν).

    They are the means of its slices, which keeps the variance of t, or the medians if t has none.
    """
    if nu <= 2:
        return np.asarray(nu / stats.chi2.ppf((np.arange(count) + 0.5) / count, nu))
    edges = stats.chi2.ppf(np.linspace(0, 1, count + 1), nu)
    return np.asarray(count * nu / (nu - 2) * np.diff(stats.chi2.cdf(edges, nu - 2)))


class RegressionPopulation(InMemoryPopulation):
    """A population whose estimates have posterior standard deviations and credible intervals."""

    _predictor: RegressionPredictor

    def _unit_table(self, above: float | None) -> pd.DataFrame:
        """Return the table of units, whose sds are infinite if the posterior has no variance."""
        table = super()._unit_table(above)
        degrees_of_freedom = self._predictor.degrees_of_freedom
        if degrees_of_freedom is not None and degrees_of_freedom <= 2:
            table["sd"] = np.where(table["sd"] > 0, np.inf, 0.0)
        return table

    @property
    def _degrees_of_freedom(self) -> float:
        """Those of the posterior's Student distribution, which is normal if the scale is known."""
        return self._predictor.degrees_of_freedom or np.inf

    def _adjusted_totals(self, units: WeightedUnits, level: float, label: str) -> Answer:
        """Return kriging's adjusted interval under a covariance function, or else the exact one."""
        posterior = self._predictor.posterior
        if not isinstance(posterior.inner, KrigingPredictor):
            return Answer(self._standard_totals(units, level), label, self._degrees_of_freedom)
        answer = adjusted_totals(posterior.inner, self._response, units, level, label)
        kriged = answer.results.shifted(posterior.offset_totals(*units.nonsample))
        if self._predictor.estimator is posterior:
            return replace(answer, results=kriged)
        totals = self._standard_totals(units, level).estimate
        results = Results(
            estimate=totals,
            se=np.hypot(kriged.se, totals - kriged.estimate),
            lower=np.minimum(kriged.lower, totals),
            upper=np.maximum(kriged.upper, totals),
        )
        return replace(answer, results=results)
