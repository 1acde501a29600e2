"""The covariances of the indicators 1[y ≤ t] of correlated normal variables.

With z = (t − μ) / s, two indicators whose variables have the correlation ρ have the covariance

    Σₖ ρᵏ cₖ c′ₖ,  where  cₖ = φ(z) Heₖ₋₁(z) / √k!

(Mehler's formula; Chilès and Delfiner 2012, section 6.3). The first four terms are kept. The others
matter only as ρ nears 1, and are gathered into one that holds the rest of the variance. It falls
off as 1 − √(1 − ρ⁸), which is within 0.04 of the exact decay at the median.
"""

from collections.abc import Iterator
from math import pi, sqrt
from typing import NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Floats

_FAR = 26  # Beyond so many standard deviations, the square of the normal density would underflow.
_WEAK = 0.6  # Below this correlation, the gathered terms are under 1% of the covariance.


def scores(at: Floats, mean: Floats, sd: Floats) -> Floats:
    """Return z = (t − μ) / s within limits. A unit without a spread is far to one side."""
    gaps = at - mean
    if sd.all():
        return np.asarray(np.clip(gaps / sd, -_FAR, _FAR))
    far = np.where(gaps < 0, -float(_FAR), _FAR)
    return np.asarray(np.clip(np.divide(gaps, sd, far, where=sd > 0), -_FAR, _FAR))


def density(z: Floats) -> Floats:
    """Return the standard normal density."""
    return np.asarray(np.exp(-0.5 * z * z) / sqrt(2 * pi))


class Indicators(NamedTuple):
    """The expansion of indicators. The arrays end in the shape of the scores z."""

    probabilities: Floats
    variances: Floats
    coefficients: Floats  # (5, …): c₁ to c₄, and the root of the variance that they leave

    @classmethod
    def of(cls, z: Floats) -> "Indicators":
        """Expand the indicators that standard normal variables are at most z."""
        tails = special.ndtr(-np.abs(z))
        variances = tails * (1 - tails)
        c = np.empty((5, *z.shape))
        c[0] = density(z)
        c[1] = z * c[0] * sqrt(1 / 2)
        c[2] = z * c[1] * sqrt(1 / 3) - c[0] * sqrt(1 / 6)
        c[3] = z * c[2] * (1 / 2) - c[1] * sqrt(1 / 3)
        c[4] = np.sqrt(np.maximum(variances - np.square(c[:4]).sum(axis=0), 0))
        return cls(np.where(z < 0, tails, 1 - tails), variances, c)


def term_factors(correlations: Floats) -> Iterator[Floats]:
    """Yield the factor of each term in turn. The last is left out if it is negligible."""
    yield correlations
    squares = correlations * correlations
    yield squares
    yield squares * correlations
    is_strong = squares.max(initial=0) > _WEAK**2
    fourth = squares * squares
    yield fourth
    if is_strong:
        yield 1 - np.sqrt(np.maximum(1 - fourth * fourth, 0))


def pair_terms(left: Floats, right: Floats, correlations: Floats) -> Floats:
    """Return the terms (5, pairs, k) of pairs' covariances, from their coefficients."""
    factors = np.zeros((len(left), len(correlations), 1))
    for term, factor in enumerate(term_factors(correlations)):
        factors[term, :, 0] = factor
    return np.asarray(factors * left * right)


def summed_terms(coefficients: Floats, correlations: Floats) -> Floats:
    """Return the terms (5, k) summed over all ordered pairs of m rows.

    The `coefficients` have the shape (5, m, k), and the `correlations` (m, m).
    """
    products = np.zeros(coefficients.shape)
    for term, factors in enumerate(term_factors(correlations)):
        np.matmul(factors, coefficients[term], out=products[term])
    return np.asarray(np.einsum("tmk,tmk->tk", products, coefficients))
