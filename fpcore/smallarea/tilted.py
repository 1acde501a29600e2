"""The nonsample's distribution, from the sample's and a model of the weight given the response."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from fpcore._types import Floats
from fpcore.smallarea.linear_draws import LinearDraws
from fpcore.smallarea.nonsample import FittedDistributions

_LARGEST_LOG_WEIGHT = 300  # keeps exp finite
_FARTHEST_CUT = 8  # standard deviations, beyond which a normal tail holds no unit


@dataclass(frozen=True, eq=False)
class TiltedDistributions:
    """The sample's distributions, weighted by E[w | y] − 1, or by 0 where that is negative.

    This is equation 20 of Parker, Janicki and Holan (2019), with E[w | y] = exp(c + a y). Where
    every unit of a cell would have been sampled, the sample's distribution is kept.
    """

    fitted: FittedDistributions
    intercepts: LinearDraws  # c
    slopes: Floats  # a, in each draw
    is_informative: NDArray[np.bool_] | bool = True  # a is 0 for the other cells

    @property
    def entries_per_draw(self) -> int:
        return self.fitted.entries_per_draw

    def moments(self, draws: slice) -> tuple[Floats, Floats]:
        mean, variance = self.fitted.moments(draws)
        c = self.intercepts.at(draws)
        a = self.slopes[draws] * self.is_informative
        response_model = self.fitted.response_model
        if response_model.is_normal:
            return _tilted_normal(mean, variance, c, a)
        probabilities = _tilted_bernoulli(mean, c, a)
        return probabilities, response_model.variance_function(probabilities)


def _tilted_bernoulli(p: Floats, c: Floats, a: Floats) -> Floats:
    """Return an unobserved unit's probability of being 1, given a sampled unit's p."""
    per_zero = np.expm1(np.clip(c, 0, _LARGEST_LOG_WEIGHT))
    per_one = np.expm1(np.clip(c + a, 0, _LARGEST_LOG_WEIGHT))
    unobserved = per_one * p + per_zero * (1 - p)
    return np.asarray(np.divide(per_one * p, unobserved, p.copy(), where=unobserved > 0))


def _tilted_normal(mean: Floats, variance: Floats, c: Floats, a: Floats) -> tuple[Floats, Floats]:
    """Return an unobserved unit's mean and variance, given those of a normal sampled unit.

    Let z be y in standard units, signed so that the weight rises with it. Then E[w | y] − 1 is
    exp(k (z − t)) − 1 beyond the cut t. Its integral against φ(z) is A − Φ(−t), with
    A = exp(k² / 2 − k t) Φ(k − t). With m = 1 − Φ(−t) / A, the moments of z are
    E z = k / m and E z² = 1 + (k + φ(t) / A) E z.
    """
    sd = np.sqrt(variance)
    k = np.maximum(np.abs(a) * sd, 1e-9)
    t = -(c + a * mean) / k
    log_a = k * (k / 2 - t) + special.log_ndtr(k - t)
    m = -np.expm1(np.minimum(special.log_ndtr(-t) - log_a, 0))
    has_unobserved = (t < _FARTHEST_CUT) & (m > 1e-9)
    first = np.divide(k, m, np.zeros(m.shape), where=has_unobserved)
    density_ratio = np.exp(np.minimum(stats.norm.logpdf(t) - log_a, 50))
    second = 1 + first * (k + density_ratio)
    return mean + np.sign(a) * sd * first, variance * np.maximum(second - first**2, 0)
