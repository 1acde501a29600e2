"""Every way in which an estimate and its error become an interval."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from fpcore._types import Floats, Integers
from fpcore.estimate import Results

Interval: TypeAlias = Literal["standard", "normal", "adjusted"]
INTERVALS = ("standard", "normal", "adjusted")


def normal_quantile(level: float) -> float:
    """Return the z for which a standard normal variable lies within ±z with this probability."""
    return NormalDist().inv_cdf(0.5 + level / 2)


def student(freedom: Integers, level: float) -> Floats:
    """Return the same quantile of Student's t for each domain, of shape (domains, 1)."""
    return np.asarray(special.stdtrit(freedom, 0.5 + level / 2), dtype=float)[:, None]


def normal_interval(values: Floats, variances: Floats, level: float) -> Results:
    """Return the estimates ± z standard errors."""
    se = np.sqrt(np.maximum(variances, 0))  # Rounding can leave an exact zero just below it.
    return symmetric_interval(values, se, normal_quantile(level) * se)


def student_interval(
    values: Floats, se: Floats, degrees_of_freedom: Integers, level: float
) -> Results:
    """Return the estimates ± t standard errors. Each domain has its own degrees of freedom."""
    return symmetric_interval(values, se, student(degrees_of_freedom, level) * se)


def symmetric_interval(values: Floats, se: Floats, margins: Floats) -> Results:
    """Return the estimates ± their margins of error."""
    return Results(values, se, values - margins, values + margins)


def widened(results: Results, degrees_of_freedom: Floats, level: float) -> Results:
    """Lengthen both arms of intervals of shape (domains, k) by the ratio of Student's t to z."""
    ratios = special.stdtrit(degrees_of_freedom, 0.5 + level / 2) / normal_quantile(level)
    excess = ratios[:, np.newaxis] - 1
    return results._replace(
        lower=results.lower - excess * (results.estimate - results.lower),
        upper=results.upper + excess * (results.upper - results.estimate),
    )


def without_errors(values: Floats) -> Results:
    """Return estimates whose errors were not asked for, and are NaN."""
    se, lower, upper = np.full((3, *values.shape), np.nan)
    return Results(values, se, lower, upper)


def from_draws(values: Floats, truths: Floats, level: float) -> Results:
    """Return errors from simulated true values, which run along the first axis of `truths`.

    The standard error is the root mean square distance of the truths from the estimate. The
    interval is their central one, widened to reach the estimate if need be.
    """
    lower, upper = np.quantile(truths, [0.5 - level / 2, 0.5 + level / 2], axis=0, method="weibull")
    se = np.sqrt(np.mean((truths - values) ** 2, axis=0))
    return Results(values, se, np.minimum(lower, values), np.maximum(upper, values))


class Skew(NamedTuple):
    """The two skewness terms of Hall's (1992) interval, each divided by se³."""

    third: Floats  # the third cumulant of the estimate's error
    coupling: Floats  # the covariance of that error with the estimated variance


def adjusted_interval(
    values: Floats, variances: Floats, freedom: Floats, skew: Skew, level: float
) -> Results:
    """Return Student's interval, widened on one side by Hall's (1992) transformation.

    For the studentised error T, the cubic T + a T² + a² T³ / 3 + b has no skew to first order, and
    inverting it gives the limits. A sample that misses a tail understates the skew too, so the
    other side is never made shorter than Student's.
    """
    se = np.sqrt(np.maximum(variances, 0))
    t = special.stdtrit(freedom, 0.5 + level / 2)
    a = (3 * skew.coupling - skew.third) / 6
    b = skew.third / 6

    def arm(side: int) -> Floats:
        # This form of (root − 1) / a stays accurate as a nears zero.
        root = np.cbrt(1 + 3 * a * (side * t - b))
        return np.asarray(np.maximum(3 * (t - side * b) / (root**2 + root + 1), t))

    return Results(values, se, values - arm(1) * se, values + arm(-1) * se)


def skew_of_prediction(residuals: Floats, observed: Floats, fractions: Floats) -> Skew:
    """Return the skew of predicted totals, as if each domain had a simple random sample.

    The domains have `observed` units in the sample, which are these `fractions` of their units.
    All domains share the skewness of the `residuals`.
    """
    centred = residuals - residuals.mean()
    skewness = np.mean(centred**3) / (np.mean(centred**2) ** 1.5 + 1e-300)
    # The floor keeps the total's skewness from exceeding that of one unit.
    floor = (1 - 2 * fractions) ** 2 + 1e-300
    effective_sizes = np.maximum(np.maximum(observed, 1) * (1 - fractions), floor)
    return Skew(
        third=skewness * (1 - 2 * fractions) / np.sqrt(effective_sizes),
        coupling=skewness * np.sqrt(effective_sizes) / len(residuals),
    )


def inverse_sizes_of(shares: Floats, variances: Floats) -> Floats:
    """Return variance / (p (1 − p)). A share nearer to 0 or 1 than its error counts as that."""
    return np.asarray(variances / np.maximum(shares * (1 - shares), np.sqrt(variances) + 1e-300))


def wilson_interval(
    shares: Floats, variances: Floats, inverse_sizes: Floats, critical: Floats
) -> Results:
    """Return Wilson's (1927) interval, for samples whose effective sizes have these inverses.

    `critical` is the z or t of the interval.
    """
    shrinkage = critical**2 * inverse_sizes
    centre = shares + shrinkage / 2
    margin = np.sqrt(shrinkage * shares * (1 - shares) + shrinkage**2 / 4)
    lower = (centre - margin) / (1 + shrinkage)
    upper = (centre + margin) / (1 + shrinkage)
    return Results(shares, np.sqrt(variances), np.clip(lower, 0, shares), np.clip(upper, shares, 1))


def korn_graubard(
    shares: Floats,
    variances: Floats,
    kish: Floats,
    freedom: Integers,
    counts: Integers,
    level: float,
) -> tuple[Floats, Floats]:
    """Return the Clopper-Pearson limits at the effective sample size (Korn and Graubard 1998).

    `shares` and `variances` have the shape (domains, k). Each domain has `counts` observations
    and `freedom` degrees of freedom. A share of 0 or 1 has no variance to give the effective size,
    so Kish's size stands in for it.
    """
    p = np.clip(shares, 0, 1)
    has_variance = (variances > 1e-24) & (p > 1e-12) & (p < 1 - 1e-12) & np.isfinite(variances)
    from_variance = p * (1 - p) / np.where(has_variance, variances, 1)
    sizes = np.where(has_variance, from_variance, kish[:, None])
    # Fewer degrees of freedom than a simple random sample would have make the size smaller.
    sizes *= np.minimum(student(np.maximum(counts - 1, 1), level) / student(freedom, level), 1) ** 2
    successes = sizes * p
    failures = sizes * (1 - p)
    tail = (1 - level) / 2
    lower = special.betaincinv(np.maximum(successes, 1e-300), failures + 1, tail)
    upper = 1 - special.betaincinv(np.maximum(failures, 1e-300), successes + 1, tail)
    return np.minimum(lower, p), np.maximum(upper, p)


def woodruff_interval(
    quantiles: Floats,
    shares: Floats,
    share_errors: Floats,
    invert: Callable[[Floats], Floats],
    critical: Floats | float,
) -> Results:
    """Return Woodruff's (1952) interval, which carries an interval for a share to its quantile.

    `share_errors` are the standard errors of the CDF at the quantiles, and `invert` gives the
    quantiles at any shares. `critical` is the z or t of the interval for the share. The standard
    error is the width of the quantile's interval over twice that.
    """
    lower = invert(shares - critical * share_errors)
    upper = invert(shares + critical * share_errors)
    return Results(quantiles, (upper - lower) / (2 * critical), lower, upper)
