"""Every way in which an estimate and its error become an interval."""

from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Floats, Integers
from fpcore.estimate import Results

Interval = Literal["standard", "normal", "adjusted"]


INTERVALS = "standard", "normal", "adjusted"


class Skew(NamedTuple):
    """Over the cube of the standard error."""

    third: Floats  # the error's third cumulant
    coupling: Floats  # its covariance with the estimated variance


def adjusted_interval(
    values: Floats, variances: Floats, freedom: Floats, skew: Skew, level: float
) -> Results:
    """Student's interval, widened on one side by Hall's (1992) transformation.

    T + a T² + a² T³ / 3 + b has no skew to first order. A sample that misses a tail understates the
    skew too, so the other side is not shortened.
    """
    se, t = np.sqrt(np.maximum(variances, 0)), special.stdtrit(freedom, 0.5 + level / 2)
    a, b = (3 * skew.coupling - skew.third) / 6, skew.third / 6
    arms = []
    for side in (1, -1):
        root = np.cbrt(1 + 3 * a * (side * t - b))
        arms.append(np.maximum(3 * (t - side * b) / (root**2 + root + 1), t))
    return Results(values, se, values - arms[0] * se, values + arms[1] * se)


def skew_of_prediction(residuals: Floats, observed: Floats, fractions: Floats) -> Skew:
    """As for simple random samples of so many units, with the skewness of these residuals."""
    n, gaps = len(residuals), residuals - residuals.mean()
    skewness = np.mean(gaps**3) / (np.mean(gaps**2) ** 1.5 + 1e-300)
    size = np.maximum(np.maximum(observed, 1) * (1 - fractions), (1 - 2 * fractions) ** 2 + 1e-300)
    return Skew(skewness * (1 - 2 * fractions) / np.sqrt(size), skewness * np.sqrt(size) / n)


def normal_interval(values: Floats, variances: Floats, level: float) -> Results:
    se = np.sqrt(np.maximum(variances, 0))  # rounding can leave an exact zero just below it
    margin = NormalDist().inv_cdf(0.5 + level / 2) * se
    return Results(values, se, values - margin, values + margin)


def student(freedom: Integers, level: float) -> Floats:
    return np.asarray(special.stdtrit(freedom, 0.5 + level / 2), dtype=float)[:, None]


def korn_graubard(
    shares: Floats,
    variances: Floats,
    kish: Floats,
    freedom: Integers,
    counts: Integers,
    level: float,
) -> tuple[Floats, Floats]:
    """Clopper-Pearson limits at the effective sample size (Korn and Graubard 1998).

    A share of 0 or 1 has no variance to give that size, so Kish's stands in.
    """
    p = np.clip(shares, 0, 1)
    known = (variances > 1e-24) & (p > 1e-12) & (p < 1 - 1e-12) & np.isfinite(variances)
    sizes = np.where(known, p * (1 - p) / np.where(known, variances, 1), kish[:, None])
    sizes *= np.minimum(student(np.maximum(counts - 1, 1), level) / student(freedom, level), 1) ** 2
    hits, misses, tail = sizes * p, sizes * (1 - p), (1 - level) / 2
    lower = special.betaincinv(np.maximum(hits, 1e-300), misses + 1, tail)
    upper = 1 - special.betaincinv(np.maximum(misses, 1e-300), hits + 1, tail)
    return np.minimum(lower, p), np.maximum(upper, p)


def from_draws(values: Floats, truths: Floats, level: float) -> Results:
    """The RMSE over drawn truths, and their interval, widened to the estimate."""
    lower, upper = np.quantile(truths, [0.5 - level / 2, 0.5 + level / 2], axis=0, method="weibull")
    se = np.sqrt(np.mean((truths - values) ** 2, axis=0))
    return Results(values, se, np.minimum(lower, values), np.maximum(upper, values))


def without_errors(values: Floats) -> Results:
    return Results(values, *np.full((3, *values.shape), np.nan))
