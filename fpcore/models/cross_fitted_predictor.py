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
    'share of another class, fit its indicator, as in "I(y == 2) ~ x".'
)


class _ClassMoments(UnitDistributions):
    """The mean and the spread of a classifier's response, which are not those of a normal one."""

    def exceedance(self, limit: float) -> Floats:
        raise InputError(ONLY_MEANS)


class CrossFittedPredictor:
    """The `Predictor` of rows with these `features`, an `offset` and `counts` of units.

    A unit's value is a learner's prediction plus one of the out-of-fold residuals. That leaves out
    the errors that units share, which only the design can measure. So this predictor can assist the
    difference estimator, and cannot stand alone.

    If the `folds` keep a design's clusters whole, their residuals stand for the clusters that were
    not drawn. An unobserved unit of a drawn cluster is predicted with that cluster's help, as an
    observed one is by the `unit_folds`.
    """

    def __init__(
        self,
        *,
        folds: Folds,
        unit_folds: Folds,
        response: Floats,
        features: Floats,
        offset: Floats,
        counts: Floats,
    ) -> None:
        self._folds = folds
        self._unit_folds = unit_folds
        self._response = response
        self._features = features
        self._offset = offset
        self._counts = counts
        # The learners predict only when they must, and once.
        self._means: Floats | None = None
        self._by_learner: Floats | None = None

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """Return each domain's predicted total, and the variance of its units' own noise."""
        totals = np.bincount(domains, self._counts * weights * self._mean(), size)
        return totals.astype(float), self._noise(weights, domains, size)

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the covariance of the units' own noise, which no two domains share."""
        return np.diag(self._noise(weights, domains, size))

    def distributions(self) -> UnitDistributions:
        """Return the distribution of one unit of each row.

        It is an equal mixture, with a component for each learner. An observed unit's distribution
        comes from one learner too. Around the learners' mean, which varies less, the difference
        estimator would put too few units in the tails.
        """
        if is_classifier(self._folds.training.template):
            return _around(self._mean(), self._folds)
        if self._by_learner is None:
            self._by_learner = self._folds.predictions(self._features) + self._offset[:, np.newaxis]
        return _around(self._by_learner, self._folds)

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        """Return each observed unit's distribution, from the folds that it is not in."""
        folds = self._unit_folds if clusters is None else self._folds.keeping_whole(clusters)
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
        """Yield the distributions of `rows`, each from a learner that is chosen at random."""
        own = self.distributions().take(rows)
        for count in batches:
            learners = rng.integers(own.mean.shape[1], size=(count, len(rows)))
            chosen = np.arange(len(rows)), learners
            yield own._replace(mean=own.mean[chosen], sd=own.sd[chosen])

    def simulator(self, neighbors: int) -> Draw:
        """Refuse to simulate populations, which would vary too little."""
        raise InputError(
            "A learner does not say how the errors of different units depend on each other, so it "
            "cannot simulate a population. Use Kriging or Regression for that."
        )

    def _mean(self) -> Floats:
        """Return the mean of the learners' predictions of each row."""
        if self._means is None and self._by_learner is not None:
            self._means = self._by_learner.mean(axis=1)
        if self._means is None:
            self._means = self._folds.mean_predictions(self._features) + self._offset
        return self._means

    def _noise(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the variance of each domain's weighted total of independent residuals."""
        squared_weights = np.bincount(domains, self._counts * weights**2, size)
        return np.asarray(self._folds.mean_squared_error * squared_weights)


def _around(mean: Floats, folds: Folds) -> UnitDistributions:
    """Return distributions around the predictions, with the shape of the out-of-fold residuals."""
    residuals = folds.residuals
    sd = np.broadcast_to(np.sqrt(folds.mean_squared_error), mean.shape)
    if is_classifier(folds.training.template):
        return _ClassMoments(mean, sd)
    if not np.ptp(residuals):
        return UnitDistributions(mean, sd)
    return UnitDistributions(mean, sd, (residuals - residuals.mean()) / residuals.std())
