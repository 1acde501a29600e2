"""Kriging of a transformed response, with intervals that allow for the estimated covariance."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from scipy import special

from fpcore._types import Floats, Integers
from fpcore.estimate import Results
from fpcore.predictive.predictor import Predictor
from fpcore.predictive.transformed import TransformedPredictor
from fpcore.solvers.kriging.sigma_points import adjusted_variances


@dataclass(frozen=True, eq=False)
class TransformedKrigingPredictor(TransformedPredictor):
    """Trans-Gaussian kriging (Cressie 1993, section 3.2.2), which offers adjusted intervals."""

    # The same rows' predictors, with the parameters a standard error away from their estimates.
    at_sigma_points: Callable[[], Iterable[Predictor]]
    scale_freedom: float  # the degrees of freedom of the variances' common factor

    def adjusted_results(
        self, weights: Floats, domains: Integers, size: int, level: float
    ) -> tuple[Results, Floats]:
        """Return totals that allow for the estimated covariance, and their degrees of freedom."""
        moments = self.total_moments(weights, domains, size)
        perturbed = [moved.totals(weights, domains, size) for moved in self.at_sigma_points()]
        variances, freedom = adjusted_variances(
            moments.estimate, moments.variance, perturbed, self.scale_freedom
        )
        critical = special.stdtrit(freedom, 0.5 + level / 2)
        adjusted = moments._replace(variance=variances)
        return self.skewed_interval(adjusted, critical, weights, domains), freedom
