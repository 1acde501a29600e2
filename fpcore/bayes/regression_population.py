"""The population of a Bayesian regression, whose posterior is Student's t if the scale is unknown.

Under the prior 1 / scale, the scale's posterior is s² ν / χ²(ν), for the residual mean square s² on
ν degrees of freedom. Given the scale, everything is normal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
from scipy import stats

from fpcore._types import Floats, Integers
from fpcore.estimate import Results
from fpcore.intervals import normal_interval
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.population.in_memory import InMemoryPopulation
from fpcore.population.totals import adjusted_totals
from fpcore.population.weighted_units import WeightedUnits
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.offset import OffsetPredictor
from fpcore.predictive.predictor import Draw

_HELD = 2**22  # entries in the mixtures of all rows
_MOST_SCALES = 256


def t_variances(variances: Floats, freedom: int) -> Floats:
    """Return posterior variances, from those that take the estimated scale as known."""
    if freedom > 2:
        return variances * freedom / (freedom - 2)
    return np.where(variances > 0, np.inf, 0.0)


@dataclass(frozen=True, eq=False)
class RegressionPredictor:
    """Predicts by an `estimator`, whose errors are measured under the full `posterior`.

    The two differ for the empirical method, where taking β as known would understate the error.
    Both take the scale as known. `freedom` is None if it is.
    """

    posterior: OffsetPredictor
    estimator: OffsetPredictor
    freedom: int | None

    def total_results(self, weights: Floats, domains: Integers, size: int, level: float) -> Results:
        """Return each domain's total, its posterior root mean square error and its limits."""
        means, variances = self.posterior.totals(weights, domains, size)
        variances = np.maximum(variances, 0)
        totals = means
        if self.estimator is not self.posterior:
            totals = self.estimator.totals(weights, domains, size)[0]
        gaps = (totals - means) ** 2
        if self.freedom is None:
            return normal_interval(totals, variances + gaps, level)
        margin = stats.t.ppf(0.5 + level / 2, self.freedom) * np.sqrt(variances + gaps)
        se = np.sqrt(t_variances(variances, self.freedom) + gaps)
        return Results(totals, se, totals - margin, totals + margin)

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        totals, se, _, _ = self.total_results(weights, domains, size, 0.5)
        return totals, se**2

    def simulator(self, neighbors: int) -> Draw:
        given_scale = self.posterior.simulator(neighbors)
        freedom = self.freedom
        if freedom is None:
            return given_scale
        means = self.posterior.distributions().mean

        def draw(count: int, rng: np.random.Generator) -> Floats:
            deviations = given_scale(count, rng) - means
            stretches = np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
            return np.asarray(means + stretches * deviations)

        return draw

    def distributions(self) -> UnitDistributions:
        """Return each row's t distribution as a mixture of normal ones."""
        distributions = self.estimator.distributions()
        if self.freedom is None:
            return distributions
        affordable = _HELD // max(len(distributions.mean), 1)
        count = int(np.clip(min(ceil(2000 / self.freedom), affordable), 2, _MOST_SCALES))
        sd = np.outer(distributions.sd, np.sqrt(_scale_factors(self.freedom, count)))
        return UnitDistributions(np.repeat(distributions.mean[:, np.newaxis], count, axis=1), sd)

    def residual_sd(self) -> Floats:
        return self.posterior.residual_sd()

    def sample_distributions(self) -> UnitDistributions:
        return self.posterior.sample_distributions()

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        """Return the posterior's scenarios, each of which draws whatever scale is estimated."""
        return self.posterior.conditional_draws(rows, batches, rng)


def _scale_factors(freedom: int, count: int) -> Floats:
    """Return `count` equally likely values that stand for the distribution of ν / χ²(ν).

    They are the means of its slices, which keeps the variance of t, or the medians if t has none.
    """
    if freedom <= 2:
        return np.asarray(freedom / stats.chi2.ppf((np.arange(count) + 0.5) / count, freedom))
    edges = stats.chi2.ppf(np.linspace(0, 1, count + 1), freedom)
    return np.asarray(count * freedom / (freedom - 2) * np.diff(stats.chi2.cdf(edges, freedom - 2)))


class RegressionPopulation(InMemoryPopulation):
    """Estimates have posterior standard deviations, and central credible intervals."""

    _predictor: RegressionPredictor

    def _unit_table(self, above: float | None) -> pd.DataFrame:
        table = super()._unit_table(above)
        freedom = self._predictor.freedom
        if freedom is not None and freedom <= 2:
            table["sd"] = t_variances(table["sd"].to_numpy(), freedom)
        return table

    def _adjusted_totals(self, units: WeightedUnits, level: float) -> Results:
        """Return kriging's adjusted interval under a covariance function, or else the exact one."""
        posterior = self._predictor.posterior
        if not isinstance(posterior.inner, KrigingPredictor):
            return self._standard_totals(units, level)
        kriged = adjusted_totals(posterior.inner, self._response, units, level)
        kriged = kriged.shifted(posterior.offset_totals(*units.nonsample))
        if self._predictor.estimator is posterior:
            return kriged
        totals = self._standard_totals(units, level).estimate
        return Results(
            estimate=totals,
            se=np.hypot(kriged.se, totals - kriged.estimate),
            lower=np.minimum(kriged.lower, totals),
            upper=np.maximum(kriged.upper, totals),
        )
