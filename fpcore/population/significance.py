"""The p-values of the statistics by which a sample's residuals are tested.

They are closed-form approximations that stay accurate in small samples, and cost microseconds.
"""

from math import asinh, exp, log, sqrt
from typing import NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Floats

_NEARLY_SYMMETRIC = 1e-3  # A smaller skewness is taken as none.
_LARGEST_ANDERSON_DARLING = 100.0  # Its p-value is below 1e-160, and the formula fails beyond it.


class Cumulants(NamedTuple):
    """The third, fourth and sixth cumulants of a variable whose variance is 1."""

    third: float
    fourth: float
    sixth: float

    @classmethod
    def of(cls, standardized: Floats) -> "Cumulants":
        """Return the cumulants of values that have mean 0 and mean square 1."""
        n = len(standardized)
        squares = standardized * standardized
        cubes = squares * standardized
        third = float(cubes.sum()) / n
        fourth = float(squares @ squares) / n - 3
        sixth = float(cubes @ cubes) / n - 15 * fourth - 10 * third**2 - 15
        return cls(third, fourth, sixth)


def upper_tail(score: float, skewness: float) -> float:
    """Return P(Z ≥ score), for a gamma variable Z with mean 0, variance 1 and this skewness."""
    if abs(skewness) < _NEARLY_SYMMETRIC:
        return float(special.ndtr(-score))
    shape = 4 / skewness**2
    point = max(shape + 2 * score / skewness, 0)
    tail = special.gammaincc if skewness > 0 else special.gammainc
    return float(tail(shape, point))


def two_sided(score: float, skewness: float) -> float:
    """Return the two-sided p-value of a standardised sum that has this skewness.

    The gamma distribution stands for the long tail. The short one is taken as normal, because a
    gamma variable has a bound there that the sum may not have.
    """
    is_in_long_tail = score * skewness > 0
    return min(2 * upper_tail(abs(score), abs(skewness) if is_in_long_tail else 0), 1)


def sum_of_squares(
    scores: Floats, traces: tuple[float, float], sizes: Floats, of_unit: Cumulants
) -> float:
    """Return the p-value of Σ t², for standardised sums t of `sizes` units each.

    `traces` are those of the square and the cube of the sums' correlation matrix. The statistic is
    matched to a gamma variable by three cumulants (Pearson 1959). Sums of few units are not normal,
    so the cumulants `of_unit` are added wherever they lengthen the tail.
    """
    inverse_sizes = 1 / sizes
    first_order = float(inverse_sizes.sum())
    second_order = float(inverse_sizes @ inverse_sizes)
    fourth = max(of_unit.fourth, 0)
    variance = 2 * traces[0] + fourth * first_order
    third = 8 * traces[1] + (12 * fourth + 10 * of_unit.third**2) * first_order
    third += max(of_unit.sixth, 0) * second_order
    excess = float(scores @ scores) - len(scores)
    return upper_tail(excess / sqrt(variance), third / variance**1.5)


def skewness_p_value(skewness: float, n: int) -> float:
    """Return the two-sided p-value of the skewness of 8 or more normal values (D'Agostino 1970)."""
    y = skewness * sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    kurtosis = 3.0 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3)
    kurtosis /= (n - 2) * (n + 5) * (n + 7) * (n + 9)
    w_squared = sqrt(2 * (kurtosis - 1)) - 1
    score = asinh(y * sqrt((w_squared - 1) / 2)) / sqrt(log(w_squared) / 2)
    return float(2 * special.ndtr(-abs(score)))


def anderson_darling(ascending: Floats) -> float:
    """Return the A² of sorted, standardised values against the normal distribution."""
    n = len(ascending)
    log_tails = special.log_ndtr(ascending) + special.log_ndtr(-ascending[::-1])
    return -n - float(np.arange(1.0, 2 * n, 2) @ log_tails) / n


def anderson_darling_p_value(statistic: float, n: int) -> float:
    """Return the p-value of A² when the mean and the variance were estimated.

    The formulas are those of D'Agostino and Stephens (1986).
    """
    a = min(statistic * (1 + 0.75 / n + 2.25 / n**2), _LARGEST_ANDERSON_DARLING)
    if a < 0.2:
        return 1 - exp(-13.436 + 101.14 * a - 223.73 * a**2)
    if a < 0.34:
        return 1 - exp(-8.318 + 42.796 * a - 59.938 * a**2)
    if a < 0.6:
        return exp(0.9177 - 4.279 * a - 1.38 * a**2)
    return exp(1.2937 - 5.709 * a + 0.0186 * a**2)
