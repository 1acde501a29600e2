"""What a cross-fitted learner says about unobserved units."""

from collections.abc import Sequence

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.models.cross_fitted_folds import Folds
from fpcore.models.cross_fitted_learner import is_classifier
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.predictor import Draw

ONLY_MEANS = (
    "After a classifier, only totals and means are estimated. The mean() of a response of 0 and 1 "
    "is the share of 1s, and the column 'mean' of units() is each unit's probability. For the "
    "share of another class, fit its indicator, as in \"I(y == 2) ~ x\"."
)


class _ClassMoments(UnitDistributions):
    """The mean and the spread of a classifier's response, which are not those of a normal one."""

    def exceedance(self, limit: float) -> Floats:
        raise InputError(ONLY_MEANS)


class CrossFittedPredictor:
    """The `Predictor` of rows with these `features`, an `offset` and `counts` of units.

    A unit's value is its prediction plus one of the out-of-fold residuals. That leaves out the
    errors that units share, which only the design can measure. So this predictor can assist the
    difference estimator, and cannot stand alone.
    """

    def __init__(
        self, folds: Folds, response: Floats, features: Floats, offset: Floats, counts: Floats
    ) -> None:
        self._folds = folds
        self._response = response
        self._features = features
        self._offset = offset
        self._counts = counts
        self._predictions: Floats | None = None

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """Return each domain's predicted total, and the variance of its units' own noise."""
        totals = np.bincount(domains, self._counts * weights * self._mean(), size)
        return totals.astype(float), self._noise(weights, domains, size)

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the covariance of the units' own noise, which no two domains share."""
        return np.diag(self._noise(weights, domains, size))

    def distributions(self) -> UnitDistributions:
        """Return the distribution of one unit of each row."""
        return _around(self._mean(), self._folds)

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        """Return each observed unit's distribution, from the folds that it is not in."""
        folds = self._folds.keeping_whole(clusters)
        return _around(self._response - folds.residuals, folds)

    def sample_distributions(self) -> UnitDistributions:
        """Return the out-of-fold distributions. A learner's fitted values may be the data."""
        return self.left_out_distributions()

    def residual_sd(self) -> Floats:
        """Return the out-of-fold root mean squared error, for each row."""
        return np.full(len(self._counts), np.sqrt(self._folds.mean_squared_error))

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        """Yield the same distributions for every draw, since a learner has no parameters."""
        own = self.distributions().take(rows)
        for count in batches:
            yield own._replace(mean=np.tile(own.mean, (count, 1)), sd=np.tile(own.sd, (count, 1)))

    def simulator(self, neighbors: int) -> Draw:
        """Refuse to simulate populations, which would vary too little."""
        raise InputError(
            "A learner does not say how the errors of different units depend on each other, so it "
            "cannot simulate a population. Use Kriging or Regression for that."
        )

    def _mean(self) -> Floats:
        """Return the rows' predictions, which are made once, when they are first needed."""
        if self._predictions is None:
            self._predictions = self._folds.predict(self._features) + self._offset
        return self._predictions

    def _noise(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the variance of each domain's weighted total of independent residuals."""
        squared_weights = np.bincount(domains, self._counts * weights**2, size)
        return np.asarray(self._folds.mean_squared_error * squared_weights)


def _around(mean: Floats, folds: Folds) -> UnitDistributions:
    """Return distributions with these means, and with the shape of the out-of-fold residuals."""
    residuals = folds.residuals
    sd = np.full(len(mean), np.sqrt(folds.mean_squared_error))
    if is_classifier(folds.training.template):
        return _ClassMoments(mean, sd)
    if not np.ptp(residuals):
        return UnitDistributions(mean, sd)
    return UnitDistributions(mean, sd, (residuals - residuals.mean()) / residuals.std())
