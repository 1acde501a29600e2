"""Design-based estimators by domain, each written in terms of totals and ratios."""

from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Booleans, Floats
from fpcore.design.quantiles import WeightedQuantiles
from fpcore.design.skew import skew_of
from fpcore.design.standard_errors import CheckedTotals
from fpcore.design.totals import DomainEstimates
from fpcore.errors import gathering_warnings, warn
from fpcore.estimate import Estimate, Results, tabulate, with_details
from fpcore.intervals import (
    Interval,
    adjusted_interval,
    korn_graubard,
    normal_interval,
    student,
    student_interval,
    woodruff_interval,
)

_ZERO_VARIANCE = 1e-24  # A share's variance below this is zero but for rounding.


class DomainEstimator:
    """The estimators for given domains, with intervals of a given kind and coverage.

    The arrays that the methods take have a row for each of the domains' members. If `is_joint`,
    each estimate also gets the covariance of its rows.
    """

    def __init__(
        self, checked: CheckedTotals, level: float, interval: Interval, is_joint: bool = False
    ) -> None:
        self.domains = checked.domains
        self.members = checked.members
        self._checked = checked
        self._level = level
        self._interval = interval
        self._is_joint = is_joint

    def total(self, y: Floats, divisors: Floats | float = 1.0) -> Estimate:
        """Estimate the total of y in each domain, divided by a known number."""
        totals, variances, method = self._checked.totals(y[:, None])
        self._checked.warn_of_equal_values(y, variances)
        divisors = np.reshape(divisors, (-1, 1))
        divided = DomainEstimates(totals / divisors, variances / divisors**2, method)
        return self._with_intervals(divided, y, None, self._covariance(y[:, None], x=None))

    def mean(self, y: Floats) -> Estimate:
        """Estimate the mean of y in each domain by Hájek's estimator, Σ w y / Σ w."""
        if self._interval != "normal" and y[0] in (0, 1) and np.all((y == 0) | (y == 1)):
            return self.shares(y[:, None], columns=None)
        means, variances, _, method = self._checked.means(y[:, None])
        self._checked.warn_of_equal_values(y, variances)
        estimates = DomainEstimates(means, variances, method)
        covariance = self._covariance_of_means(y[:, None])
        if self._interval == "adjusted":
            # The skew of a mean does not depend on the origin, and a near one keeps its digits.
            y = y - y[0]
        return self._with_intervals(estimates, y, self.members.ones[:, 0], covariance)

    def ratio(self, y: Floats, x: Floats) -> Estimate:
        """Estimate the ratio of the totals of y and x in each domain."""
        ratios, variances, _, method = self._checked.ratios(y[:, None], x)
        covariance = self._covariance(y[:, None], x[:, None])
        return self._with_intervals(DomainEstimates(ratios, variances, method), y, x, covariance)

    def shares(self, indicators: Floats, columns: "pd.Index[Any] | None") -> Estimate:
        """Estimate the mean of each column of zeros and ones, with Korn-Graubard intervals."""
        shares, variances, is_fixed, method = self._checked.means(indicators)
        lower, upper = korn_graubard(
            shares,
            variances,
            self.effective_sizes(),
            self._checked.degrees_of_freedom,
            self.members.counts(),
            self._level,
        )
        is_unknown = np.isinf(variances)
        results = Results(
            estimate=shares,
            se=np.sqrt(variances),
            lower=np.select([is_unknown, is_fixed], [0.0, shares], lower),
            upper=np.select([is_unknown, is_fixed], [1.0, shares], upper),
        )
        return self._labelled(results, method, self._covariance_of_means(indicators), columns)

    def quantiles(self, y: Floats, shares: Floats, columns: "pd.Index[Any] | None") -> Estimate:
        """Estimate quantiles, with the intervals of Woodruff (1952).

        Those map an interval for the share below the quantile through the inverse of the estimated
        distribution function. The standard error is the interval's length over 2 t. To first order,
        the quantiles' errors have the correlations of those shares (Francisco and Fuller 1991).
        """
        members = self.members
        inverse_cdf = WeightedQuantiles(y, self._checked.weights, members)
        quantiles = inverse_cdf(np.tile(shares, (members.domain_count, 1)))
        is_below = (y[:, None] <= members.spread(quantiles)).astype(float)
        below = self._checked.means(is_below, check_ties=False)

        # Where the variance vanishes, as at the largest value, a simple random sample's stands in.
        is_sampled = ~self.domains.is_census
        simple_variances = np.outer(is_sampled / self.effective_sizes(), shares * (1 - shares))
        variances = np.where(below.variances > _ZERO_VARIANCE, below.variances, simple_variances)
        t = student(self._checked.degrees_of_freedom, self._level)
        _, se, lower, upper = woodruff_interval(
            quantiles, shares, np.sqrt(variances), inverse_cdf, t
        )

        # The sample cannot say how far the population reaches beyond a lone extreme value.
        is_lone = members.sums(1.0 * (y[:, None] == members.spread(quantiles))) == 1
        is_degenerate = (lower == upper) | (shares == 0) | (shares == 1)
        is_unbounded = is_sampled[:, None] & is_lone & is_degenerate
        least = inverse_cdf(np.zeros((members.domain_count, 1)))
        greatest = inverse_cdf(np.ones((members.domain_count, 1)))
        lower[np.isinf(variances) | (is_unbounded & (quantiles == least))] = -np.inf
        upper[np.isinf(variances) | (is_unbounded & (quantiles == greatest))] = np.inf
        se[np.isinf(upper - lower)] = np.inf
        is_short = self._stops_short(y, lower, extremes=least, inner_shares=1 - shares)
        is_short |= self._stops_short(y, upper, extremes=greatest, inner_shares=shares)
        if is_short.any():
            warn(
                f"{self.domains.naming(is_short)} has too few observations to bound a quantile. "
                "Its interval stops at the sample's extreme value, and the quantile may lie beyond."
            )
        covariance = self._covariance_of_means(is_below)
        return self._labelled(
            Results(quantiles, se, lower, upper), below.method, covariance, columns
        )

    def _stops_short(
        self, y: Floats, limits: Floats, extremes: Floats, inner_shares: Floats
    ) -> Booleans:
        """Return whether each domain has a limit at its extreme, with the quantile maybe beyond.

        If the share p of the population is on the inner side of a quantile, all of n independent
        values lie there with probability pⁿ. An extreme that several units share is taken as the
        response's own bound.
        """
        members = self.members
        is_likely = inner_shares ** members.counts()[:, None] > 2 * (1 - self._level)
        is_open = (inner_shares > 0) & (inner_shares < 1) & ~self.domains.is_census[:, None]
        is_doubtful = (is_open & is_likely & (limits == extremes)).any(axis=1)
        if not is_doubtful.any():
            return np.asarray(is_doubtful)
        is_lone = self._sums(1.0 * (y == members.spread(extremes[:, 0]))) == 1
        return np.asarray(is_doubtful & is_lone)

    def standard_deviation(self, y: Floats) -> Estimate:
        """Estimate the standard deviation of y in each domain, as the root of a mean square.

        To first order, estimating the centre adds no variance.
        """
        centred = self._centred(y)
        scale = np.abs(centred).max() or 1.0  # This keeps fourth powers from overflowing.
        squares = (centred[:, None] / scale) ** 2
        mean_squares, variances, _, method = self._checked.means(squares)
        mean_squares = np.maximum(mean_squares, 0)

        # Two values of equal weight lie equally far from their mean, whatever the population.
        is_typical = np.isclose(squares, self.members.spread(mean_squares), rtol=1e-9, atol=0)
        varies = self.members.any(~is_typical[:, 0])
        is_exact = self.domains.is_census | self._checked.is_design_variable
        is_equidistant = (~varies & ~is_exact)[:, None] & (mean_squares > 0)
        variances = self._checked.mark_unknown(
            variances, is_equidistant, "has values all equally far from their mean"
        )

        # By the delta method, the root of m has the variance Var(m) / 4m.
        se = np.sqrt(variances / np.where(mean_squares > 0, 4 * mean_squares, 1))
        results = student_interval(
            scale * np.sqrt(mean_squares), scale * se, self._checked.degrees_of_freedom, self._level
        )
        return self._labelled(
            results.clipped(0, np.inf), method, self._covariance_of_means(squares)
        )

    def effective_sizes(self) -> Floats:
        """Return Kish's (1965) effective sample size, (Σw)² / Σw², for each domain."""
        return self._checked.sizes**2 / self._checked.squared_weights

    def design_effects(self, y: Floats) -> Floats:
        """Return the variance of each domain's mean over that from a simple random sample.

        The simple sample is drawn without replacement if the design gives the population's size.
        Weights alone do not, since they may have been scaled.
        """
        w = self._checked.weights
        n = self.members.counts()
        sizes = self._checked.sizes
        squares = self._sums(w * self._centred(y) ** 2)
        is_constant = squares == 0
        self.domains.report(is_constant, "has no spread, and so no design effect")
        simple_variances = np.where(is_constant, np.nan, squares) / sizes / np.maximum(n - 1, 1)

        design = self._checked.design
        if design.structure.is_finite:
            if not design.is_calibrated_to_size:
                sizes = sizes * design.structure.population_size() / design.structure.weights.sum()
            simple_variances *= np.where(sizes > n, 1 - n / sizes, 1)
        return np.asarray(self._checked.means(y[:, None]).variances[:, 0] / simple_variances)

    def _sums(self, values: Floats) -> Floats:
        """Sum values of shape (members,) by domain."""
        return self.members.sums(values[:, None])[:, 0]

    def _centred(self, y: Floats) -> Floats:
        """Return y less its domain's mean. A constant gives exact zeros."""
        shifted = self.members.less_example(y)
        means = self._sums(self._checked.weights * shifted) / self._checked.sizes
        return np.asarray(shifted - self.members.spread(means))

    def _covariance(self, y: Floats, x: Floats | None) -> Floats | None:
        """Return the covariance of the totals of y, or of their ratios to x, if it is wanted."""
        return self._checked.design.covariance(y, self.members, x) if self._is_joint else None

    def _covariance_of_means(self, y: Floats) -> Floats | None:
        """Return the covariance of the means of the columns of y, if it is wanted."""
        if not self._is_joint:
            return None
        # A mean is taken about one of its values, which keeps a constant exact.
        return self._covariance(self.members.less_example(y), self.members.ones)

    def _with_intervals(
        self, estimates: DomainEstimates, y: Floats, x: Floats | None, covariance: Floats | None
    ) -> Estimate:
        """Add intervals to estimates of the total of y, or of its ratio to the total of x."""
        values, variances, method = estimates
        if self._interval == "normal":
            results = normal_interval(values, variances, self._level)
            return self._labelled(results, method, covariance)

        degrees = self._checked.degrees_of_freedom
        if self._interval == "standard":
            results = student_interval(values, np.sqrt(variances), degrees, self._level)
            return self._labelled(results, method, covariance)

        denominators = None if x is None else x[:, None]
        with gathering_warnings():  # The variance has already given them.
            skew = skew_of(self._checked.design, y[:, None], denominators, self.members)
        results = adjusted_interval(values, variances, 1.0 * degrees[:, None], skew, self._level)
        return self._labelled(results, f"{method}, adjusted", covariance)

    def _labelled(
        self,
        results: Results,
        method: str,
        covariance: Floats | None,
        columns: "pd.Index[Any] | None" = None,
    ) -> Estimate:
        """Label the results, and add a row of NaN for each domain that has no observed value.

        Only the correlations of the `covariance` count, so its rows may have any positive scales.
        """
        domains = self.domains
        padded = Results._make(domains.padded(part) for part in results)
        if self._interval == "normal":
            degrees = np.full(self.members.domain_count, np.inf)
        else:
            degrees = 1.0 * self._checked.degrees_of_freedom
        return with_details(
            tabulate(padded, method, self._level, domains.own_index(), columns),
            n=domains.padded(self.members.counts(), fill=0),
            df=domains.padded(degrees),
            covariance=None if covariance is None else domains.padded_matrix(covariance),
        )
