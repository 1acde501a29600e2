"""Tests of a model by its standardised leave-one-out residuals.

Each returns a `Finding`, or None if the sample cannot show that departure. The residuals are
correlated, and each p-value allows for that.
"""

from enum import Enum
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Floats, Integers
from fpcore.population import significance
from fpcore.population.left_out_residuals import UNKNOWN_REDUNDANCY, LeftOutResiduals, standardize
from fpcore.population.significance import Cumulants

_ROUNDING = 1e-9  # A relative difference below this is no difference.
_ABSORBED = 1e-6  # A sum that keeps less than this share of its variance is a term of the model.
# The covariances of the domains' sums are found exactly while they take no more than this.
_MOST_EXACT_DOMAINS = 400
_MOST_EXACT_ENTRIES = 2**22
# A variance power comes from the logarithms of the squared residuals, whose variance is π² / 2
# against 2 for the efficient score. Its error leaves that score with the excess, π² / 4 − 1.
_AFTER_ESTIMATED_POWER = np.pi**2 / 4 - 1


class Departure(Enum):
    """A way in which a sample can depart from a model. The value labels its row in a table."""

    SHAPE = "shape"
    SKEWNESS = "skewness"
    SKEWNESS_BY_PREDICTION = "skewness by prediction"
    TIES = "ties"
    ERROR_SIZE = "size of errors"
    VARIANCE_BY_PREDICTION = "variance by prediction"
    VARIANCE_BY_DOMAIN = "variance by domain"
    DOMAIN_EFFECTS = "domain effects"
    WEIGHTS = "weights"


class Finding(NamedTuple):
    """The result of one test."""

    departure: Departure
    statistic: float
    p_value: float
    size: float  # how large the departure is, in the terms that its test describes
    domain: int | None = None  # the domain that departs most


def shape(residuals: LeftOutResiduals) -> Finding | None:
    """Test for normal errors by Anderson and Darling's A².

    The size is the largest distance between the residuals' distribution function and the normal.
    """
    if residuals.standardized is None:
        return None
    n = residuals.n
    ascending = residuals.standardized[residuals.order] * sqrt((n - 1) / n)
    statistic = significance.anderson_darling(ascending)
    p_value = significance.anderson_darling_p_value(statistic / residuals.shape_redundancy, n)
    distance = np.abs(special.ndtr(ascending) - np.arange(0.5, n) / n).max() + 0.5 / n
    return Finding(Departure.SHAPE, statistic, p_value, float(distance))


def skewness(residuals: LeftOutResiduals) -> Finding | None:
    """Test for symmetric errors. The statistic and the size are the coefficient of skewness."""
    if residuals.standardized is None:
        return None
    coefficient = residuals.cumulants.third
    p_value = significance.skewness_p_value(coefficient, residuals.n)
    return Finding(Departure.SKEWNESS, coefficient, p_value, coefficient)


def skewness_by_prediction(residuals: LeftOutResiduals) -> Finding | None:
    """Test for skew that changes with the prediction, as it does between a response's two bounds.

    Skew of both signs cancels in the whole sample, yet it biases shares. A residual's skew is
    scored by the part of −tanh z that is not linear in z, which is like z³ but has short tails.
    The statistic is a normal score, and the size is the skewness's slope in the standardised
    predictions.
    """
    z = residuals.standardized
    trend = residuals.trend
    if z is None or trend is None:
        return None
    bent = np.tanh(z)
    skews = standardize(z * (z @ bent) / residuals.n - bent, _ROUNDING)
    if skews is None:
        return None
    score = float(trend @ skews) / sqrt(residuals.n * residuals.shape_redundancy)
    slope = float((trend * z) @ (z * z - 3)) / residuals.n
    p_value = significance.two_sided(score, skewness=0)
    return Finding(Departure.SKEWNESS_BY_PREDICTION, score, p_value, slope)


def ties(residuals: LeftOutResiduals) -> Finding | None:
    """Look for a value that many units share, which a continuous model cannot produce.

    A smooth distribution function misses such a step by half its height. That exceeds the standard
    error of a share, at most 1 / (2 √n), if more than √n units are tied. Fewer are put down to
    rounding. The statistic is the number of tied units, and the size is half their share.
    """
    ascending = np.sort(residuals.response)
    run = int(sqrt(residuals.n))
    if not (ascending[run:] == ascending[:-run]).any():
        return None
    count = int(np.unique(ascending, return_counts=True)[1].max())
    return Finding(Departure.TIES, count, 0.0, count / (2 * residuals.n))


def error_size(residuals: LeftOutResiduals) -> Finding | None:
    """Test that the errors are as large as the model says, which a given variance need not be.

    The statistic and the size are the root mean square of the standardised residuals.
    """
    if residuals.standardized is None:
        return None
    relative_variance = (2 + max(residuals.cumulants.fourth, 0)) * residuals.mean_redundancy
    freedom = 2 * residuals.n / relative_variance
    below = float(special.chdtr(freedom, freedom * residuals.mean_square))
    above = float(special.chdtrc(freedom, freedom * residuals.mean_square))
    ratio = sqrt(residuals.mean_square)
    return Finding(Departure.ERROR_SIZE, ratio, 2 * min(below, above), ratio)


class Magnitudes(NamedTuple):
    """The standardised absolute residuals, on which tests of equal variance rest (Levene 1960)."""

    values: Floats
    cumulants: Cumulants

    @classmethod
    def of(cls, residuals: LeftOutResiduals) -> "Magnitudes | None":
        """Return the magnitudes, or None if they are all the same.

        If errors are skewed, an error in the fitted mean shifts |z|. Subtracting z times the mean
        sign cancels that (Im 2000; Machado and Santos Silva 2000).
        """
        z = residuals.scores
        mean_sign = float(np.sign(z).sum()) / residuals.n
        values = standardize(np.abs(z) - mean_sign * z, _ROUNDING)
        return None if values is None else cls(values, Cumulants.of(values))


def variance_by_prediction(
    residuals: LeftOutResiduals, magnitudes: Magnitudes, has_estimated_power: bool
) -> Finding | None:
    """Test for a trend of the absolute residuals in the predictions (Glejser 1969).

    The statistic is a normal score. The size is the root mean square residual in the upper or the
    lower half of the predictions, whichever is larger, relative to that of all units.
    """
    z = residuals.standardized
    trend = residuals.trend
    if z is None or trend is None:
        return None

    squares = trend * trend
    variance = float(squares @ residuals.redundancy)
    if has_estimated_power:
        variance *= _AFTER_ESTIMATED_POWER
    score = float(trend @ magnitudes.values) / sqrt(variance)
    skew = magnitudes.cumulants.third * float(squares @ trend) / residuals.n**1.5
    middle = np.partition(trend, residuals.n // 2)[residuals.n // 2]
    half = z[trend >= middle if score > 0 else trend <= middle]
    ratio = sqrt(float(half @ half) / len(half))
    p_value = significance.two_sided(score, skew)
    return Finding(Departure.VARIANCE_BY_PREDICTION, score, p_value, ratio)


class SampledDomains(NamedTuple):
    """The domains that have residuals."""

    codes: Integers  # (k,): their numbers among all domains
    sizes: Floats  # (k,): how many residuals each has
    members: Integers  # (n,): each residual's domain, as a number below k

    @classmethod
    def of(cls, domains: Integers) -> "SampledDomains":
        """Return the domains that occur among some codes."""
        counts = np.bincount(domains)
        codes = np.flatnonzero(counts)
        members = domains if len(codes) == len(counts) else (np.cumsum(counts > 0) - 1)[domains]
        return cls(codes, counts[codes].astype(float), members)

    def sums(self, values: Floats) -> Floats:
        """Return each domain's sum of values."""
        return np.asarray(np.bincount(self.members, values), dtype=float)


def variance_by_domain(
    residuals: LeftOutResiduals, magnitudes: Magnitudes, domains: SampledDomains
) -> Finding:
    """Test that the domains have the same mean absolute residual (Levene 1960).

    The statistic is a sum of squared normal scores, one for each domain. The size is the largest
    root mean square residual of a domain, relative to that of all units.
    """
    shares = domains.sizes / residuals.n
    # Each sum is taken about the overall mean, which removes the domain's share of every term.
    own = domains.sums(residuals.redundancy)
    variances = (1 - shares) ** 2 * own + shares**2 * (own.sum() - own)
    scores = domains.sums(magnitudes.values) / np.sqrt(variances)
    traces = _traces_about_mean(shares)
    p_value = significance.sum_of_squares(scores, traces, domains.sizes, magnitudes.cumulants)

    mean_squares = domains.sums(np.square(residuals.scores)) / domains.sizes
    worst = int(np.argmax(scores))
    ratio = sqrt(mean_squares[worst] / residuals.mean_square)
    statistic = float(scores @ scores)
    return Finding(Departure.VARIANCE_BY_DOMAIN, statistic, p_value, ratio, domains.codes[worst])


def _traces_about_mean(shares: Floats) -> tuple[float, float]:
    """Return tr C² and tr C³, for the correlations C of domains' sums about the overall mean.

    With u² = share / (1 − share), the matrix is C = I + diag(u²) − u u'.
    """
    odds = shares / (1 - shares)
    first, second, third = float(odds.sum()), float(odds @ odds), float(odds @ odds**2)
    pairs = first**2 - second
    triples = first**3 - 3 * first * second + 2 * third
    return len(shares) + pairs, len(shares) + 3 * pairs - triples


def domain_effects(residuals: LeftOutResiduals, domains: SampledDomains) -> Finding | None:
    """Test that no domain lies above or below the model's predictions.

    Each domain's Σ z / sd is the score for adding its indicator to the formula. The statistic is
    the sum of the squared standardised scores, and the size is the one that is farthest from 0.
    """
    loadings = residuals.sd.min() / residuals.sd
    sums = domains.sums(loadings * residuals.scores) / sqrt(max(residuals.mean_square, 1))
    if_independent = domains.sums(loadings * loadings)
    covariance = _covariance_of_sums(residuals, domains, loadings)
    variances = if_independent if covariance is None else covariance.diagonal()
    tested = np.flatnonzero(variances > _ABSORBED * if_independent)
    if not len(tested):
        return None

    sd = np.sqrt(variances[tested])
    scores = sums[tested] / sd
    if covariance is None:
        # Residuals that are correlated pull against each other, so the variances are too large.
        redundancy = min(residuals.mean_redundancy, UNKNOWN_REDUNDANCY)
        traces = len(tested) * redundancy, len(tested) * redundancy**2
    else:
        correlation = covariance[tested][:, tested] / sd / sd[:, np.newaxis]
        square = correlation @ correlation
        traces = float(square.trace()), float(np.vdot(square, correlation))
    sizes = domains.sizes[tested]
    p_value = significance.sum_of_squares(scores, traces, sizes, residuals.cumulants)
    worst = int(np.argmax(np.abs(scores)))
    domain = domains.codes[tested[worst]]
    return Finding(Departure.DOMAIN_EFFECTS, float(scores @ scores), p_value, scores[worst], domain)


def _covariance_of_sums(
    residuals: LeftOutResiduals, domains: SampledDomains, loadings: Floats
) -> Floats | None:
    """Return the covariance of the domains' Σ loading × z, if it is known and affordable."""
    k = len(domains.codes)
    if k > _MOST_EXACT_DOMAINS or k * residuals.n > _MOST_EXACT_ENTRIES:
        return None
    columns = np.zeros((residuals.n, k))
    columns[np.arange(residuals.n), domains.members] = loadings
    products = residuals.covariances(columns)
    return None if products is None else columns.T @ products


def dependence_on_weights(residuals: LeftOutResiduals, weights: Floats) -> Finding | None:
    """Test that the errors do not rise or fall with the survey weights.

    The statistic, which is also the size, is the standardised score for adding the weights to the
    formula (DuMouchel and Duncan 1983; Pfeffermann and Sverchkov 1999).
    """
    centred = standardize(weights, _ROUNDING * float(np.abs(weights).max()))
    if centred is None:
        return None
    loadings = centred * (residuals.sd.min() / residuals.sd)
    sum_of_squares = float(loadings @ loadings)
    products = residuals.covariances(loadings[:, np.newaxis])
    if products is None:
        variance = UNKNOWN_REDUNDANCY * sum_of_squares
    else:
        variance = float(loadings @ products[:, 0])
    if variance <= _ABSORBED * sum_of_squares:
        return None
    score = float(loadings @ residuals.scores) / sqrt(variance * max(residuals.mean_square, 1))
    skew = residuals.cumulants.third * float(loadings**2 @ loadings) / sum_of_squares**1.5
    return Finding(Departure.WEIGHTS, score, significance.two_sided(score, skew), score)
