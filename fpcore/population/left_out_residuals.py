"""A sample's standardised leave-one-out residuals, and how the model says they are correlated."""

from functools import cached_property, lru_cache
from math import sqrt

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.population.significance import Cumulants
from fpcore.predictive.left_out_covariance import left_out_covariances
from fpcore.predictive.predictor import Predictor

# If the correlations are unknown, each residual is taken to be mirrored by one other. So it is for
# close pairs of sites without a nugget, and for areas with two observations and a large effect.
UNKNOWN_REDUNDANCY = 2.0
_PROBE_ENTRIES = 2**12  # The random vectors that measure the correlations hold about this many.
_FEWEST_PROBES = 2
_MOST_PROBES = 16
_NO_SPREAD = 1e-9  # Standardised residuals with a smaller standard deviation are all the same.
_NO_TREND = (
    1e-3  # Predictions that keep less than this share of their sd only mirror the residuals.
)


class LeftOutResiduals:
    """The residuals z = (y − prediction from the others) / its sd, on the model's scale.

    Under the model they are standard, but not independent. Units that the model predicts without
    error say nothing about it, so the arrays hold only the other `rows`.
    """

    def __init__(self, response: Floats, predictor: Predictor) -> None:
        left_out = predictor.left_out_distributions()
        self.has_empirical_errors = left_out.residuals is not None
        self.is_transformed = left_out.transform is not None
        left_out = left_out._replace(residuals=None)
        predictions, sd = left_out.model_moments()
        scores = left_out.scores(response)

        self.rows: Integers = np.flatnonzero((sd > 0) & np.isfinite(scores))
        self.response = response[self.rows]
        self.predictions = predictions[self.rows]
        self.sd = sd[self.rows]
        self.scores = scores[self.rows]
        self.n = len(self.rows)
        self._predictor = predictor
        self._sample_size = len(response)

    @cached_property
    def mean_square(self) -> float:
        """The mean of z², which the model expects to be 1."""
        return float(self.scores @ self.scores) / self.n

    @cached_property
    def standardized(self) -> Floats | None:
        """The residuals with mean 0 and mean square 1, or None if they do not vary."""
        return standardize(self.scores, _NO_SPREAD)

    @cached_property
    def cumulants(self) -> Cumulants:
        """The cumulants of the standardised residuals."""
        if self.standardized is None:
            return Cumulants(0, 0, 0)
        return Cumulants.of(self.standardized)

    @cached_property
    def order(self) -> Integers:
        """The positions of the residuals from the least to the greatest."""
        return np.argsort(self.scores)

    @cached_property
    def trend(self) -> Floats | None:
        """The standardised predictions, or None if they do not vary.

        Leaving a unit out moves its prediction away from it, so the part that is linear in z is
        removed. Where a mean is all that the model has, nothing else remains.
        """
        z = self.standardized
        predictions = standardize(self.predictions, _NO_SPREAD * float(self.sd.max()))
        if z is None or predictions is None:
            return None
        return standardize(predictions - z * (z @ predictions) / self.n, _NO_TREND)

    def covariances(self, columns: Floats) -> Floats | None:
        """Return the covariance matrix of z times columns (n, k), if the model gives it."""
        sd = self.sd[:, np.newaxis]
        if self.n == self._sample_size:
            products = left_out_covariances(self._predictor, columns / sd)
            return None if products is None else products / sd
        of_sample = np.zeros((self._sample_size, columns.shape[1]))
        of_sample[self.rows] = columns / sd
        products = left_out_covariances(self._predictor, of_sample)
        return None if products is None else products[self.rows] / sd

    @cached_property
    def redundancy(self) -> Floats:
        """Each residual's sum of squared correlations with all residuals, itself included.

        Correlation multiplies the variance of a sum of even functions of z by at most this. With R
        the correlation matrix and g random signs, (R g − g)² estimates the sum over the others
        without bias. The signs go to the residuals by rank, so the order of the rows is immaterial.
        """
        count = min(max(_PROBE_ENTRIES // self.n, _FEWEST_PROBES), _MOST_PROBES)
        probes = np.empty((self.n, count))
        probes[self.order] = _random_signs(self.n, count)
        products = self.covariances(probes)
        if products is None:
            return np.full(self.n, UNKNOWN_REDUNDANCY)
        from_others = products - probes
        return np.asarray(1 + np.einsum("nk,nk->n", from_others, from_others) / count)

    @cached_property
    def mean_redundancy(self) -> float:
        """The number of residuals that are worth one independent residual in a test of variance."""
        return float(self.redundancy.sum()) / self.n

    @cached_property
    def shape_redundancy(self) -> float:
        """A bound on the mean sum of the correlations' fourth powers, for tests of shape.

        The sum of their cubes bears on skewness. It is below 1, for leaving one out makes the
        strong correlations negative.
        """
        squares = self.redundancy - 1
        return 1 + float(squares @ np.minimum(squares, 1)) / self.n


def standardize(values: Floats, least_sd: float) -> Floats | None:
    """Return values with mean 0 and mean square 1, or None if their sd is `least_sd` or less."""
    centred = values - values.sum() / len(values)
    sd = sqrt(float(centred @ centred) / len(values))
    return centred / sd if sd > least_sd else None


@lru_cache(maxsize=4)
def _random_signs(rows: int, columns: int) -> Integers:
    """Return a matrix of ±1, which is the same at every call."""
    return 2 * np.random.default_rng(0).integers(2, size=(rows, columns), dtype=np.int8) - 1
